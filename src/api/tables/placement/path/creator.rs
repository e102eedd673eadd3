//! `creator`: the first row at a new path makes its scope, and gives its writer a mode there.
//!
//! The policy sees a row before it is written, and `ON CONFLICT` may yet skip it. So the policy only notes a claim,
//! which is met once the row is there: when the next row needs the scope, or else when the statement ends.

use std::cell::RefCell;

use uuid::Uuid;

use super::search;
use crate::api::act::{Act, Purpose, Rights, latest};
use crate::api::place::{grants, scopes};
use crate::api::tables::catalogue;
use crate::api::tables::protected_table::{Address, Row};
use crate::model::caller::Caller;
use crate::model::facts::error::{Code, Result};
use crate::model::facts::records::{Grant, Scope, WhenNull};
use crate::model::facts::store::Store;
use crate::model::facts::verbs::{Action, Verbs};
use crate::model::guards::context_rules;
use crate::model::place::reach::Reach;
use crate::model::place::tree::Lineage;
use crate::model::placement::PathPlace;
use crate::model::placement::path_rows::Finder;
use crate::model::placement::template::Values;
use crate::model::rule::refusal::out_of_scope;
use crate::model::tables::row::{RowAccess, RowPlace};
use crate::pg::catalog::relation::{Kind, Relation};
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::fmgr::call::{Memo, PolicyView, export};
use crate::pg::fmgr::trigger::Trigger;
use crate::pg::session::view::{self, CallerView, StatementId};
use crate::pg::store::tables::Tables;
use crate::pg::values::value::ObjectId;

export!(after_first_row);

thread_local! {
    static CLAIM: RefCell<Option<Claim>> = const { RefCell::new(None) };
}

struct Claim {
    statement: StatementId,
    agent: Uuid,
    table: u32,
    place: PathPlace,
    values: Values,
}

/// The path down to the first placeholder's segment, which is the scope that the creator gets.
fn claimed_path(place: &PathPlace, values: &[Option<String>]) -> Vec<String> {
    place.template.segments(values).take(place.template.prefix().count() + 1).collect()
}

/// The scope in which a new one would be made. `None` if the first placeholder's segment has a scope, even a deleted one.
fn free_place(store: &dyn Store, finder: &Finder, place: &PathPlace, path: &[String]) -> Option<Scope> {
    let deepest = finder.deepest(store, place.context, path.iter().cloned()).scope?;
    let lineage = Lineage::of(store, deepest.id);
    (lineage.is_live() && lineage.levels() + 1 == path.len()).then_some(deepest)
}

/// Notes that the caller is about to insert the first row at a path. False if it is not, or may not.
///
/// The caller may have made the scope on another connection since the statement began, and that counts too.
pub fn claim(view: &CallerView, oid: u32, table: &ProtectedTable, values: &Values) -> Result<bool> {
    let ends_above = table.place().when_null() == WhenNull::Above;
    let is_whole_enough = values.iter().take(if ends_above { 1 } else { usize::MAX }).all(Option::is_some);
    let place = table.place().path().filter(|_| may_be_first(view, table, values) && is_whole_enough);
    let (Some(caller), Some(identity), Some(place)) = (view.logged_in(), view.identity(), place) else {
        return Ok(false);
    };
    let (store, path) = (latest(), claimed_path(place, values));
    // The statement could still read a row that has been deleted since it began.
    let is_taken = |store| catalogue::path_tables(place.context).any(|table| search::has_row_at(&table, store, &path));
    let may_claim = match free_place(&store, &Finder::default(), place, &path) {
        Some(above) => {
            caller.context == place.context
                && caller.key_allows(&view.store, Verbs::MEMORY_WRITE, above.id)
                && !is_taken(&store)
        }
        None => allows_at(&store, caller, place, values, Action::Write)?,
    };
    if !may_claim || is_taken(&view.store) {
        return Ok(false);
    }
    let (statement, agent) = (view::statement(), identity.agent.id);
    CLAIM.set(Some(Claim { statement, agent, table: oid, place: place.clone(), values: values.clone() }));
    view::catch_up();
    Ok(true)
}

fn allows_at(store: &Tables, caller: &Caller, place: &PathPlace, values: &Values, action: Action) -> Result<bool> {
    let caller = caller.renewed(store)?;
    let scope = caller.finder.place(store, place, WhenNull::Above, values).scope;
    Ok(caller.allows_row(store, action, &RowAccess::at(RowPlace::Scope(scope.map(|scope| scope.id)))))
}

/// Whether a row with these values could be the first at its path, as far as the running statement knows.
pub fn may_be_first(view: &CallerView, table: &ProtectedTable, values: &[Option<String>]) -> bool {
    let place = table.place().path().filter(|_| table.place().creator().is_some());
    view.logged_in().zip(place).is_some_and(|(caller, place)| {
        free_place(&view.store, &caller.finder, place, &claimed_path(place, values)).is_some()
    })
}

/// The answer for a row at the claimed path, of which the statement's snapshot shows no scope. `None` for any other.
///
/// RETURNING reads the new row before it has one, and `ON CONFLICT` can meet the row of whoever came first.
pub fn allows_claimed(view: &CallerView, place: &PathPlace, values: &Values, action: Action) -> Result<Option<bool>> {
    let is_this =
        |claim: &Claim| claim.statement == view::statement() && claim.place == *place && claim.values == *values;
    let claimant = CLAIM.with_borrow(|claim| claim.as_ref().filter(|claim| is_this(claim)).map(|claim| claim.agent));
    let Some(caller) = view.logged_in().filter(|caller| caller.agent_id() == claimant) else { return Ok(None) };
    let store = latest();
    match free_place(&store, &Finder::default(), place, &claimed_path(place, values)) {
        Some(above) => {
            Ok((action == Action::Read && caller.key_allows(&view.store, action.verb(), above.id)).then_some(true))
        }
        None => allows_at(&store, caller, place, values, action).map(Some),
    }
}

/// Makes the scope of the last claim, if its row has been written.
pub fn meet_claim() -> Result<()> {
    let Some(claim) = CLAIM.take().filter(|claim| claim.statement.0 == view::transaction()) else { return Ok(()) };
    let Some(opened) = catalogue::open_protected(claim.table) else { return Ok(()) };
    let ((relation, table), path) = (&opened, claimed_path(&claim.place, &claim.values));
    let is_written = || search::has_own_row_at(&opened, &latest(), &path);
    let Some(mode) = table.place().creator().filter(|_| is_written()) else { return Ok(()) };
    let mut act = Act::on_row(relation, Rights::Present, None)?;
    let above = free_place(&act.store, &Finder::default(), &claim.place, &path);
    let (Some(above), Some(name), true) = (above, path.last(), act.caller.agent_id() == Some(claim.agent)) else {
        return Ok(());
    };
    act.lock_houses(Purpose::Create, &[above.id])?;
    let id = Uuid::new_v4();
    // Whoever loses a race for the name is judged as any other writer, when its statement ends.
    if scopes::insert(&act, &above, id, name, true)? {
        if !act.caller.is_manager() {
            grants::write(&act, Grant::of_mode(claim.agent, id, mode).into(), Some(claim.agent))?;
        }
        if let Some(whole) = claim.place.template.path(&claim.values) {
            scopes::make_path(&mut act, &whole?, |_, _| Ok(()))?;
        }
    }
    Ok(())
}

fn after_first_row(numbered: Memo<bool>, PolicyView(view): PolicyView, trigger: Trigger) -> Result<Trigger> {
    meet_claim()?;
    let table = ProtectedTable::of(&trigger.table)?;
    let Some(new) = trigger.new.as_ref().filter(|_| trigger.table.binds_caller()) else { return Ok(trigger) };
    let (row, caller) = (Row { lists: None, ..table.row(new)? }, view.require_login()?);
    let (Some(place), Address::Values(values)) = (table.place().path(), &row.address) else { return Ok(trigger) };
    let store = latest();
    let deciding = table.access(&store, &Finder::default(), row.clone())?;
    let lineage = deciding.place.scope().map(|scope| Lineage::of(&store, scope)).unwrap_or_default();
    let claimed = lineage.scopes().iter().rev().nth(claimed_path(place, values).len());
    if claimed.is_some_and(|scope| is_anothers_trap(&store, caller, scope))
        && is_numbered(numbered, &trigger.table, &table)
    {
        let fault = Code::Forbidden.error("another agent has made the scope of this id");
        return Err(fault.hint("Insert the row with another id."));
    }
    // A row that a claim let in must have got a scope of its writer's, or one where it may write by now.
    let is_rightful = deciding.place.scope().is_some_and(|scope| is_maker(&store, caller, scope))
        || table.lets(&view.store, caller, Action::Write, row)?
        || caller.renewed(&store)?.allows_row(&store, Action::Write, &deciding);
    if is_rightful { Ok(trigger) } else { Err(out_of_scope(Verbs::MEMORY_WRITE)) }
}

fn is_maker(store: &Tables, caller: &Caller, scope: Uuid) -> bool {
    let own = caller.identity.as_ref().map(|identity| context_rules::maker_behind(store, &identity.agent));
    own.is_some() && store.maker_of(scope) == own
}

/// An agent can take a number before its sequence gets there, open the scope to others, and delete its own row.
/// One that reads the whole house gains nothing by that.
fn is_anothers_trap(store: &Tables, caller: &Caller, scope: &Scope) -> bool {
    let reads_above = |(maker, above)| Reach::of(store, &maker).could_read(store, above);
    !caller.is_manager()
        && !is_maker(store, caller, scope.id)
        && store.maker_of(scope.id).is_some_and(|maker| !store.agent(maker).zip(scope.parent).is_some_and(reads_above))
}

/// Whether the first placeholder is a number that each row gets anew: from a sequence, or as the table's whole key.
fn is_numbered(Memo(known): Memo<bool>, relation: &Relation, table: &ProtectedTable) -> bool {
    let Some(column) = table.columns.named.first().filter(|column| column.kind() == Kind::Integer) else {
        return false;
    };
    *known.borrow_mut().get_or_insert_with(|| {
        let query =
            "SELECT WHERE pg_get_serial_sequence(coalesce(pg_partition_root($1), $1::regclass)::text, $2) IS NOT NULL";
        matches!(relation.primary_key().as_slice(), [key] if key.number == column.number)
            || catalogue::exists(query, &[&ObjectId(relation.oid()), &column.name])
    })
}

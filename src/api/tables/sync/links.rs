//! `sync_grants` and `unsync_grants`: making a membership table the source of grants, and ending that.

use std::collections::BTreeSet;

use uuid::Uuid;

use super::synced_grants;
use crate::api::act::{Act, Operator, latest};
use crate::api::log::Entry;
use crate::api::tables::catalogue::{self, open_table};
use crate::api::tables::install::{installation, lifted_protections};
use crate::api::tables::placement::path::reserved_houses;
use crate::api::tables::placement::protect_arguments;
use crate::api::tables::policy::catalog_objects::{State, Stored, Wanted};
use crate::api::tables::protected_table::column_list;
use crate::model::facts::definitions::Section;
use crate::model::facts::error::{Error, Result, invalid};
use crate::model::facts::records::ContextId;
use crate::model::facts::verbs::Mode;
use crate::model::placement::template::{self, Template};
use crate::model::tables::membership::{self, MEMBER_NAMES, Member, Membership, Modes};
use crate::pg::catalog::relation::{Kind, Relation};
use crate::pg::catalog::table_settings::{SYNC_END_TRIGGER, SYNC_TRIGGER, SyncedTable};
use crate::pg::event_triggers::command_end::Command;
use crate::pg::fmgr::call::{arguments, export};
use crate::pg::session::write_origin::WriteOrigin;
use crate::pg::store::locks::ContextLock;
use crate::pg::store::version::V0_2;
use crate::pg::store::{sql, writes};
use crate::pg::values::value::{Json, ObjectId};

export!(sync_grants, unsync_grants, follow_members);

/// Each name, when it fires, how often, and its function.
const TRIGGERS: [(&str, &str, &str, &str); 3] = [
    ("_ambit_sync", "AFTER INSERT OR UPDATE OR DELETE", "ROW", "_sync_row"),
    (SYNC_END_TRIGGER, "AFTER INSERT OR UPDATE OR DELETE", "STATEMENT", "_sync_end"),
    ("_ambit_sync_truncate", "BEFORE TRUNCATE", "STATEMENT", "_sync_truncate"),
];

arguments! {
    struct SyncOptions {
        agent: String,
        scope: String,
        mode: Option<Mode>,
        role_column: Option<String>,
        modes: Option<Json>,
    }
}

/// Whether each of the triggers that follow the table will fire.
pub fn is_followed(table: &Relation) -> bool {
    TRIGGERS.iter().all(|(name, ..)| table.fires(name))
}

pub fn triggers(SyncedTable { membership, columns }: &SyncedTable) -> Vec<Wanted> {
    let marker = Wanted::marker(SYNC_TRIGGER, "_sync_end", &[Json::of(membership)], &column_list(columns), None);
    let source = [Json::of(membership.source)];
    let following = TRIGGERS.map(|(name, when, each, function)| Wanted::trigger(name, when, each, function, &source));
    [marker].into_iter().chain(following).collect()
}

/// Whether each trigger of a synced table is as Ambit would make it.
pub fn is_sound(table: &Relation) -> bool {
    let stored = Stored::on(table.oid());
    table.synced().is_some_and(|synced| triggers(&synced).iter().all(|part| part.state(table, &stored) == State::Sound))
}

fn sync_grants(Operator(mut act): Operator, ObjectId(oid): ObjectId, options: SyncOptions) -> Result<()> {
    V0_2.require()?;
    let name = catalogue::lock(oid)?;
    let entry =
        Entry::new("sync_grants").with("table", &name).with("agent", &options.agent).with("scope", &options.scope);
    let synced = settings_from(&open_table(oid)?, act.context(), options)?;
    let membership = &synced.membership;
    if membership.names_scope_by_id() {
        act.lock_context(ContextLock::Admins)?;
    } else {
        reserved_houses::reserve(&mut act, &membership.scope)?;
    }
    let mut names = membership::member_names(&act.store, act.context());
    if !names.contains(&membership.agent) {
        names.push(membership.agent.clone());
        writes::contexts::set_definition(act.context(), Section::Settings, MEMBER_NAMES, Some(&Json::of(names).0));
    }
    Stored::drop_all(oid, &name, Stored::is_of_sync);
    triggers(&synced).iter().for_each(|trigger| trigger.create(&name));
    installation::renew_guards(oid)?;
    let protected = open_table(oid)?.protected();
    protected.iter().for_each(|table| _ = table.make_indexes(oid));

    let rows = adopt(&mut act, &open_table(oid)?)?;
    act.log(entry.with("rows", rows));
    Ok(())
}

/// Makes the grants match the rows as they are, and returns how many of those name a member.
fn adopt(act: &mut Act, table: &Relation) -> Result<usize> {
    let synced = SyncedTable::of(table)?;
    let query = format!("SELECT {} FROM ONLY {}", column_list(&synced.columns), table.name());
    let members = sql::scan_as_owner(table, &latest(), &query, &[], |row| synced.member_of(row));
    let members: Vec<Member> = members.into_iter().filter_map(Result::transpose).collect::<Result<_>>()?;
    synced_grants::replace_all(act, &synced.membership, &members).map(|()| members.len())
}

/// After DDL that can change what a membership table's rows mean, or that ends a time in which nothing followed them.
fn follow_members(command: Command) -> Result<()> {
    let origin = WriteOrigin::current();
    if origin.is_internal || origin.may_be_dump() {
        return Ok(());
    }
    let changes: Vec<(u32, String)> = catalogue::written_here(
        "SELECT json_build_array(t.tgrelid::bigint, cause), made_by FROM pg_trigger t, LATERAL (
             SELECT 'family', i.xmin FROM pg_inherits i WHERE t.tgrelid IN (inhrelid, inhparent)
             UNION ALL
             SELECT 'rows', r.xmin FROM pg_trigger r
             WHERE r.tgrelid = t.tgrelid AND r.tgname = $2 AND r.tgenabled <> 'D' AND $3
             UNION ALL
             SELECT 'rows', e.xmin FROM pg_attribute JOIN pg_type y ON y.oid = atttypid
             JOIN pg_enum e ON enumtypid IN (atttypid, typbasetype)
             WHERE attrelid = t.tgrelid AND attnum = ANY (t.tgattr) AND NOT $3) changed (cause, made_by)
         WHERE t.tgname = $1 AND t.tgfoid = 'ambit._sync_end'::regproc",
        &[&SYNC_TRIGGER, &TRIGGERS[0].0, &command.switches_triggers],
    );
    for (oid, cause) in BTreeSet::from_iter(changes) {
        let table = open_table(oid)?;
        if cause == "family" {
            return Err(has_relatives(&table));
        }
        catch_up(&table)?;
    }
    Ok(())
}

/// Makes the grants match rows that the table's owner may have changed unseen.
pub fn catch_up(table: &Relation) -> Result<()> {
    let mut act = Act::by_owner(SyncedTable::of(table)?.membership.context)?;
    act.lock_context(ContextLock::Admins)?;
    adopt(&mut act, table).map(|_| ())
}

fn has_relatives(table: &Relation) -> Error {
    invalid(format!("rows of {} could come and go unseen, with partitions or inheritance", table.name()))
        .hint("Only a plain table can be the source of grants.")
}

/// The grants stay, as ordinary ones.
fn unsync_grants(Operator(act): Operator, ObjectId(oid): ObjectId) -> Result<()> {
    V0_2.require()?;
    let (name, source) = (catalogue::lock(oid)?, open_table(oid)?.sync_source());
    lifted_protections::edit(oid, |lift| lift.synced = None);
    if Stored::drop_all(oid, &name, Stored::is_of_sync) {
        source.into_iter().for_each(|source| _ = writes::grants::delete_counts(source));
        installation::renew_guards(oid)?;
        act.log(Entry::new("unsync_grants").with("table", name));
    }
    Ok(())
}

fn settings_from(table: &Relation, context: ContextId, options: SyncOptions) -> Result<SyncedTable> {
    let relatives = "SELECT FROM pg_inherits WHERE $1 IN (inhrelid, inhparent)";
    if !table.holds_rows() || catalogue::exists(relatives, &[&ObjectId(table.oid())]) {
        return Err(has_relatives(table));
    }
    let mut columns = Vec::new();
    let agent = Template::parse_name(&options.agent, &mut columns)?;
    if agent.placeholders().next().is_none() || agent.placeholders().any(|value| value.split.is_some()) {
        let fault = invalid("agent needs a placeholder, and none that splits");
        return Err(fault.hint("Write a name such as user:{user_id}."));
    }
    let as_name = Template::parse_name(&options.scope, &mut columns)?;
    let is_id = |name: &String| table.column(name).is_some_and(|column| column.kind() == Kind::Id);
    let scope = match as_name.0.as_slice() {
        [template::Part::Value(only)] if is_id(&columns[only.column]) => as_name,
        _ => Template::parse_path(&options.scope, &mut columns)?,
    };
    protect_arguments::check_placeholders(table, &agent, &columns)?;
    protect_arguments::check_placeholders(table, &scope, &columns)?;
    let modes = match (options.mode, options.role_column, options.modes) {
        (Some(mode), None, None) => Modes::Fixed(mode.number()),
        (None, Some(name), Some(Json(modes))) => {
            let kinds = [Kind::Text, Kind::Integer, Kind::Flag, Kind::Id, Kind::Other];
            let role = protect_arguments::column(table, &name, &kinds, "text, integer, boolean, uuid or an enum")?;
            Modes::by_role(template::place_of(role.name, &mut columns), &modes)?
        }
        _ => return Err(invalid("give either mode, or both role_column and modes")),
    };
    let source = table.sync_source().unwrap_or_else(Uuid::new_v4);
    let columns = columns.iter().filter_map(|name| table.column(name)).collect();
    Ok(SyncedTable { membership: Membership { source, context, agent, scope, modes }, columns })
}

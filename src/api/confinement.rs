//! Confining a database role, and opening single relations and functions to it.

use super::act::{Act, Operator};
use super::identity::trust;
use super::log::Entry;
use crate::model::confinement::settings::check_show;
use crate::model::confinement::terms::Terms;
use crate::model::facts::error::{Code, Result, invalid, not_found, quoted};
use crate::model::facts::store::Store;
use crate::model::facts::time::Span;
use crate::pg::catalog::relation::Relation;
use crate::pg::confinement::allow_list::functions;
use crate::pg::confinement::roles::{self, TERMS_SETTING};
use crate::pg::fmgr::call::{Call, FromCall, Rest, export};
use crate::pg::session::settings;
use crate::pg::store::{sql, tables, writes};
use crate::pg::sys::quote::literal;
use crate::pg::sys::{guc, report};
use crate::pg::values::value::{self, Json, ObjectId, Printed};

export!(current_setting);
export!(confine_role, unconfine_role, allow_confined, disallow_confined, unfitness);

const LIBRARY: &str = "ambit";
const PRELOAD: &str = "session_preload_libraries";

/// An act by a superuser. An operator could otherwise change a role in databases where it has no say.
struct Superuser(Act);

impl FromCall<'_> for Superuser {
    fn from_call(call: &mut Call) -> Result<Self> {
        match Operator::from_call(call) {
            Ok(Operator(act)) if act.store.is_superuser(settings::connection().outer_role) => Ok(Self(act)),
            Err(error) if error.code != Code::Forbidden => Err(error),
            _ => Err(Code::Forbidden.error("only a superuser that is not logged in can do this")),
        }
    }
}

fn confine_role(
    Superuser(act): Superuser,
    name: String,
    read_only: bool,
    statement_timeout: Option<Span>,
    transaction_timeout: Option<Span>,
) -> Result<()> {
    let (role, terms) = (trust::find_role(&name)?, Terms::new(read_only, statement_timeout, transaction_timeout)?);
    if let Some(reason) = roles::unfitness(role.0) {
        return Err(invalid(format!("the role {} cannot be confined: {reason}", quoted(&name)))
            .hint("Make a role of its own for agents' SQL."));
    }
    for (database, libraries) in preload_lists(role, &inherited_libraries()) {
        if !libraries.iter().any(|library| library == LIBRARY) {
            store_setting(role, database, PRELOAD, &[libraries, vec![LIBRARY.into()]].concat());
        }
    }
    store_setting(role, None, TERMS_SETTING, &[Json::of(terms).0]);
    warn_of_open_connections(role, &name);
    act.log(Entry::new("confine_role").with("role", &name).with("terms", terms));
    Ok(())
}

fn unconfine_role(Superuser(act): Superuser, name: String) -> Result<()> {
    let role = trust::find_role(&name)?;
    if !roles::stored_values(TERMS_SETTING).iter().any(|(confined, ..)| *confined == role.0) {
        return Ok(());
    }
    let inherited = inherited_libraries();
    for (database, libraries) in preload_lists(role, &inherited) {
        let others: Vec<String> = libraries.iter().filter(|library| *library != LIBRARY).cloned().collect();
        let can_inherit = database.is_none() && (others == inherited || libraries == inherited);
        store_setting(role, database, PRELOAD, if can_inherit { &[] } else { &others });
    }
    store_setting(role, None, TERMS_SETTING, &[]);
    warn_of_open_connections(role, &name);
    act.log(Entry::new("unconfine_role").with("role", &name));
    Ok(())
}

/// What a role with no list of its own preloads. A list of its own replaces that, so it must start from it.
fn inherited_libraries() -> Vec<String> {
    let query = "SELECT to_json(reset_val) FROM pg_settings WHERE name = $1 AND source NOT IN ('user', 'database user', 'client')";
    guc::split_libraries(&sql::query::<String>(query, &[&PRELOAD]).concat())
}

/// A role's `session_preload_libraries` for every database, and each list for a single database, which overrides it there.
fn preload_lists(role: ObjectId, inherited: &[String]) -> Vec<(Option<String>, Vec<String>)> {
    let stored = roles::stored_values(PRELOAD).into_iter().filter(|(owner, ..)| *owner == role.0);
    let mut lists = Vec::from_iter(stored.map(|(_, database, value)| (database, guc::split_libraries(&value))));
    if lists.iter().all(|(database, _)| database.is_some()) {
        lists.push((None, inherited.to_vec()));
    }
    lists
}

/// PostgreSQL has no way to store an empty list, so that removes the setting. The database's name is already quoted.
fn store_setting(role: ObjectId, database: Option<String>, name: &str, values: &[String]) {
    let place = database.map(|database| format!("IN DATABASE {database}")).unwrap_or_default();
    let values = Vec::from_iter(values.iter().map(|value| literal(value))).join(", ");
    let change = if values.is_empty() { format!("RESET {name}") } else { format!("SET {name} = {values}") };
    sql::run_ddl(&format!("ALTER ROLE {} {place} {change}", trust::role_name(role)));
}

fn warn_of_open_connections(role: ObjectId, name: &str) {
    let query =
        "SELECT to_json(count(*)) FROM pg_stat_activity WHERE usesysid = $1 AND backend_type = 'client backend'";
    if let Some(open @ 1..) = sql::query::<u32>(query, &[&role]).pop() {
        let role = quoted(name);
        report::warning(&format!("{open} open connection(s) of {role} stay as they are until they reconnect"));
    }
}

fn allow_confined(
    Superuser(act): Superuser,
    role: String,
    table: Option<ObjectId>,
    function: Option<Printed>,
) -> Result<()> {
    change_allowances(&act, "allow_confined", writes::database_roles::allow, &role, table, function)
}

fn disallow_confined(
    Superuser(act): Superuser,
    role: String,
    table: Option<ObjectId>,
    function: Option<Printed>,
) -> Result<()> {
    change_allowances(&act, "disallow_confined", writes::database_roles::disallow, &role, table, function)
}

fn change_allowances(
    act: &Act,
    action: &'static str,
    write: fn(ObjectId, Option<ObjectId>, Option<&str>) -> bool,
    name: &str,
    table: Option<ObjectId>,
    function: Option<Printed>,
) -> Result<()> {
    if table.is_none() && function.is_none() {
        return Err(invalid("name a relation as tbl, or a function as func"));
    }
    let role = trust::find_role(name)?;
    let relation_name = |ObjectId(oid)| {
        Relation::open(oid).map(|table| table.name()).ok_or_else(|| not_found("relation", &oid.to_string()))
    };
    let entry = || Entry::new(action).with("role", name);
    if let Some(shown) = table.map(relation_name).transpose()?
        && write(role, table, None)
    {
        act.log(entry().with("table", shown));
    }
    // A function is stored by its signature, since pg_upgrade does not keep its OID.
    if let Some(signature) = function.map(|Printed(text)| functions::signature_of(value::function_named(&text).0))
        && write(role, None, Some(&signature))
    {
        act.log(entry().with("function", signature));
    }
    tables::announce_role_change();
    Ok(())
}

/// For `check_setup`.
fn unfitness(ObjectId(role): ObjectId) -> Result<Option<&'static str>> {
    Ok(roles::unfitness(role))
}

/// Stands in for `current_setting` in a confined role's query.
fn current_setting(name: String, Rest(rest): Rest) -> Result<Option<String>> {
    check_show(&name)?;
    Ok(guc::shown(&name, rest.first().map_or(Ok(false), |may_be_missing| may_be_missing.get())?))
}

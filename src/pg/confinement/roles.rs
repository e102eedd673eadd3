//! What the catalogue says about a role: the terms of its confinement, and whether it can be confined.

use crate::model::confinement::terms::Terms;
use crate::model::facts::error::{Result, invalid, quoted};
use crate::model::facts::records::{RoleId, TrustKind};
use crate::model::facts::store::Store;
use crate::pg::catalog::relation::POLICIES;
use crate::pg::store::snapshot::Snapshot;
use crate::pg::store::sql;
use crate::pg::store::tables::{self, Tables};
use crate::pg::sys::{guc, lsyscache, report};
use crate::pg::values::syscache;
use crate::pg::values::value::ObjectId;

/// The role's setting that holds its terms. Only a superuser can store or remove it.
pub const TERMS_SETTING: &str = "ambit._confinement";

/// Reads `pg_db_role_setting` itself. The setting's value in the session could come from a connection option.
pub(super) fn stored_terms(role: RoleId) -> Option<Terms> {
    let in_all_databases = [Some(ObjectId(0)), Some(ObjectId(role))];
    let rows = syscache::scan(guc::STORED_DEFAULTS, None, |row| {
        let is_roles = [1, 2].map(|key| row.column(key).get().ok()) == in_all_databases;
        is_roles.then(|| row.column(3).get::<Vec<String>>().unwrap_or_else(|error| report::raise(error)))
    });
    let stored = rows.iter().flatten().find_map(|setting| setting.strip_prefix(TERMS_SETTING)?.strip_prefix('='))?;
    Some(serde_json::from_str(stored).unwrap_or_default())
}

/// Each value of a setting that is stored with a role, with the quoted name of its database unless it is for all.
pub fn stored_values(setting: &str) -> Vec<(RoleId, Option<String>, String)> {
    sql::query(
        "SELECT json_build_array(setrole::bigint, quote_ident(datname), substr(setting, length($1) + 1))
         FROM pg_db_role_setting LEFT JOIN pg_database d ON d.oid = setdatabase, unnest(setconfig) setting
         WHERE setrole <> 0 AND starts_with(setting, $1)",
        &[&format!("{setting}=")],
    )
}

pub(super) fn name_of(role: RoleId) -> String {
    lsyscache::GetUserNameFromId(role.into(), true)
}

/// Why the role cannot be confined in this database, if it cannot.
pub fn unfitness(role: RoleId) -> Option<&'static str> {
    // That is true of a superuser too.
    if lsyscache::has_bypassrls_privilege(role.into()) {
        return Some("it bypasses row-level security");
    }
    tables::announcer()?;
    let store = Tables::new(Snapshot::latest());
    if let Some(trust) = store.trusts_of(role).find(|trust| trust.kind != TrustKind::Bound) {
        return Some(if trust.is_gateway() { "it is a gateway" } else { "it is an operator" });
    }
    let facts: Vec<(bool, bool)> = sql::query(
        "SELECT json_build_array(rolreplication, EXISTS (
             SELECT FROM pg_policy JOIN pg_class c ON c.oid = polrelid
             WHERE polname = $2 AND pg_has_role(r.oid, relowner, 'USAGE')))
         FROM pg_authid r WHERE r.oid = $1",
        &[&ObjectId(role), &POLICIES[0]],
    );
    match facts.first() {
        Some((true, _)) => Some("it has REPLICATION, with which it can copy every row"),
        Some((_, true)) => Some(OWNS_TABLE),
        _ => None,
    }
}

/// Makes a change, and refuses it if it leaves a confined role unfit, since that role would then get nothing.
pub fn keeping_confined_roles_fit(change: impl FnOnce() -> Result<()>) -> Result<()> {
    let mut fit = stored_values(TERMS_SETTING);
    fit.retain(|(role, database, _)| database.is_none() && unfitness(*role).is_none());
    change()?;
    let Some((role, reason)) = fit.into_iter().find_map(|(role, ..)| Some((role, unfitness(role)?))) else {
        return Ok(());
    };
    Err(invalid(format!("the role {} is confined, and would get nothing once {reason}", quoted(&name_of(role))))
        .hint("Use another role for this, or call ambit.unconfine_role() first."))
}

pub(super) const OWNS_TABLE: &str = "it owns a protected table";

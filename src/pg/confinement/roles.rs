//! What the catalogue says about a role: the terms of its confinement, and whether it can be confined.

use pgrx::pg_sys::{self, Oid};

use crate::model::confinement::terms::Terms;
use crate::model::facts::error::{Result, invalid, quoted};
use crate::model::facts::records::{RoleId, TrustKind};
use crate::model::facts::store::Store;
use crate::pg::catalog::relation::POLICIES;
use crate::pg::owned_string;
use crate::pg::store::snapshot::Snapshot;
use crate::pg::store::sql;
use crate::pg::store::tables::{self, Tables};
use crate::pg::sys::report;
use crate::pg::values::syscache;
use crate::pg::values::value::ObjectId;

/// The role's setting that holds its terms. Only a superuser can store or remove it.
pub const TERMS_SETTING: &str = "ambit._confinement";

const ROLE_SETTINGS: Oid = Oid::from_u32(2964);

/// Reads `pg_db_role_setting` itself. The setting's value in the session could come from a connection option.
pub(super) fn stored_terms(role: RoleId) -> Option<Terms> {
    let settings = syscache::scan(ROLE_SETTINGS, None, |row| {
        let is_roles =
            (row.column(1).get().ok(), row.column(2).get().ok()) == (Some(ObjectId(0)), Some(ObjectId(role)));
        is_roles.then(|| row.column(3).get::<Vec<String>>().unwrap_or_else(|error| report::raise(error)))
    });
    let stored =
        settings.iter().flatten().find_map(|setting| setting.strip_prefix(TERMS_SETTING)?.strip_prefix('='))?;
    Some(serde_json::from_str(stored).unwrap_or(Terms::FALLBACK))
}

pub(super) fn name_of(role: RoleId) -> String {
    // SAFETY: it returns null or a C string.
    unsafe { owned_string(pg_sys::GetUserNameFromId(role.into(), true)) }
}

/// Why the role cannot be confined in this database, if it cannot.
pub fn unfitness(role: RoleId) -> Option<&'static str> {
    // SAFETY: it only reads the catalogue, and is true for a superuser too.
    if unsafe { pg_sys::has_bypassrls_privilege(role.into()) } {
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
    let mut fit: Vec<RoleId> = sql::query(
        "SELECT to_json(setrole::bigint) FROM pg_db_role_setting, unnest(setconfig) setting
         WHERE setdatabase = 0 AND setrole <> 0 AND starts_with(setting, $1)",
        &[&format!("{TERMS_SETTING}=")],
    );
    fit.retain(|role| unfitness(*role).is_none());
    change()?;
    let Some((role, reason)) = fit.into_iter().find_map(|role| Some((role, unfitness(role)?))) else { return Ok(()) };
    Err(invalid(format!("the role {} is confined, and would get nothing once {reason}", quoted(&name_of(role))))
        .hint("Use another role for this, or call ambit.unconfine_role() first."))
}

pub(super) const OWNS_TABLE: &str = "it owns a protected table";

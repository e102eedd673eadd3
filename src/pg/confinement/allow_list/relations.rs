//! Which relations a confined role may use.

use pgrx::pg_sys::{self, Oid};

use crate::model::confinement::lists::{self, Class};
use crate::model::confinement::terms::{HOW_TO_OPEN, confined};
use crate::model::facts::error::{Result, not_found};
use crate::pg::catalog::relation::Relation;
use crate::pg::confinement::roles::{self, OWNS_TABLE};
use crate::pg::confinement::state;
use crate::pg::store::tables;
use crate::pg::{is_built_in, schema};

/// For a view that is open only if all that it uses is, returns it with a copy of its query.
///
/// A rule has the rights of its view's owner, whatever `security_invoker` says.
pub(super) fn check(oid: Oid, is_written: bool, is_in_rule: bool) -> Result<Option<(Relation, *mut pg_sys::Query)>> {
    const AS_OWNER: &str = "a view's rule uses it with the rights of that view's owner";
    let relation = Relation::open(oid.into()).ok_or_else(|| not_found("relation", &u32::from(oid).to_string()))?;
    if relation.is_protected() && relation.caller_owns() {
        state::doubt_fitness();
        return Err(confined("role", &roles::name_of(state::role()), OWNS_TABLE));
    }
    if relation.is_protected() && is_in_rule {
        return Err(confined("relation", &relation.name(), AS_OWNER)
            .hint("Have the rule use a security_invoker view of that table."));
    }
    let class = if is_in_rule { Err(AS_OWNER) } else { class_of(&relation, is_written) };
    let Err(reason) = class else { return Ok(None) };
    if is_allowed(oid) {
        return Ok(None);
    }
    let is_users = !is_built_in(oid) && relation.schema() != schema();
    let query = relation.query_of_invoker_view().filter(|_| is_users);
    let query = query.ok_or_else(|| confined("relation", &relation.name(), reason).hint(HOW_TO_OPEN))?;
    Ok(Some((relation, query)))
}

/// Some catalogues that tools need have one column that can hold secrets.
pub(super) fn check_columns(oid: Oid, is_read: impl Fn(i16) -> bool) -> Result<()> {
    let is_catalogue = oid != Oid::INVALID && is_built_in(oid);
    let Some(relation) = is_catalogue.then(|| Relation::of_statement(oid)).flatten() else { return Ok(()) };
    let secret = lists::secret_column(&relation.bare_name()).and_then(|name| relation.column(name));
    match secret.filter(|column| is_read(column.number) && !is_allowed(oid)) {
        Some(column) => Err(confined("column", &format!("{}.{}", relation.name(), column.name), "it can hold secrets")),
        None => Ok(()),
    }
}

pub(super) fn is_allowed(oid: Oid) -> bool {
    tables::allowances(state::role()).iter().any(|allowance| allowance.relation == Some(oid.into()))
}

fn class_of(relation: &Relation, is_written: bool) -> Class {
    if is_built_in(relation.oid().into()) {
        let class = lists::catalogue(&relation.schema_name(), &relation.bare_name());
        return if is_written { class.and(Err("a catalogue can only be read")) } else { class };
    }
    if relation.schema() == schema() && tables::announcer().is_some() {
        return if relation.bare_name().starts_with('_') { Err("it is private") } else { Ok(()) };
    }
    if relation.is_protected() && relation.binds_caller() {
        Ok(())
    } else {
        Err("it is neither a protected table nor a security_invoker view")
    }
}

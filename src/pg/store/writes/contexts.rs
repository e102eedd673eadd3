//! Contexts and their definitions.

use super::run;
use crate::model::facts::definitions::Section;
use crate::model::facts::records::ContextId;

/// With its root scope and its group `*`. False if the name is taken.
pub fn insert(id: ContextId, name: &str) -> bool {
    run(
        "WITH context AS (INSERT INTO ambit._contexts VALUES ($1, $2) ON CONFLICT DO NOTHING RETURNING id),
              root AS (INSERT INTO ambit._scopes (id, context_id, has_children, name)
                       SELECT id, id, true, '' FROM context)
         INSERT INTO ambit._agents (id, context_id, name, kind) SELECT id, id, '*', 'group' FROM context",
        &[&id, &name],
    ) > 0
}

/// Stores one of a context's definitions or, with no body, removes it.
pub fn set_definition(context: ContextId, section: Section, name: &str, body: Option<&str>) {
    let upsert = "INSERT INTO ambit._definitions VALUES ($1, $2, $3, $4::json)
                  ON CONFLICT (context_id, section, name) DO UPDATE SET body = excluded.body";
    let delete = "DELETE FROM ambit._definitions WHERE context_id = $1 AND section = $2 AND name = $3";
    run(if body.is_some() { upsert } else { delete }, &[&context, &section.name(), &name, &body]);
}

/// What hangs on a name goes with it, so that defining the name again does not bring it back.
pub fn delete_dependents(context: ContextId, section: Section, name: &str) {
    let dependents = match section {
        Section::Roles => "ambit._role_assignments WHERE role = $2",
        Section::Elevations => "ambit._elevations WHERE name = $2",
        _ => return,
    };
    let in_context = "agent_id IN (SELECT id FROM ambit._agents WHERE context_id = $1)";
    run(&format!("DELETE FROM {dependents} AND {in_context}"), &[&context, &name]);
}

//! Making the house that a template names, before any agent can.

use uuid::Uuid;

use crate::api::act::{Act, latest};
use crate::api::place::{contexts, scopes};
use crate::model::facts::definitions::Section;
use crate::model::facts::error::{Result, invalid, not_found, quoted};
use crate::model::facts::records::Scope;
use crate::model::facts::store::Store;
use crate::model::place::tree;
use crate::model::tables::houses;
use crate::model::tables::template::Template;
use crate::pg::store::locks::ContextLock;
use crate::pg::store::sql;
use crate::pg::values::value::Json;

/// Makes the scopes before the first placeholder, and marks the house as one in which rows follow names.
pub fn reserve(act: &mut Act, template: &Template) -> Result<()> {
    act.lock_context(ContextLock::Admins)?;
    let (context, house) = (act.context(), template.house());
    let mut templates = houses::templates_in(&act.store, context, house).unwrap_or_default();
    let mut parent = Scope::root(context);
    for (level, name) in template.prefix().enumerate() {
        act.refresh()?;
        let is_vouched_for =
            templates.iter().any(|known| known.prefix().take(level + 1).eq(template.prefix().take(level + 1)));
        let is_new = act.store.child_named(&parent, name).is_none_or(|scope| scope.deleted);
        if is_new {
            scopes::insert(act, &parent, Uuid::new_v4(), name, true)?;
        }
        let store = latest();
        parent = store.child_named(&parent, name).ok_or_else(|| not_found("scope", name))?;
        if !is_new && !is_vouched_for && (store.maker_of(parent.id).is_some() || was_placed_by_agent(&parent)) {
            let fault = format!(
                "an agent made or moved the scope {}, and would get the table's rows",
                quoted(&tree::path_of(&store, parent.id))
            );
            return Err(invalid(fault)
                .hint("Start the path with another name, or delete that scope with ambit.delete_scope()."));
        }
    }
    if !templates.contains(template) {
        templates.push(template.clone());
        contexts::store_definition(
            context,
            Section::Settings,
            &houses::setting_name(house),
            Some(&Json::of(templates).0),
        );
    }
    act.refresh()
}

/// Only the log knows of a move, and of who made a scope under version 0.1.0.
fn was_placed_by_agent(scope: &Scope) -> bool {
    let query = "SELECT to_json(true) FROM ambit._mutations
                 WHERE context_id = $1 AND scope_id = $2 AND action IN ('create_scope', 'move_scope') AND actor_id IS NOT NULL
                   AND NOT EXISTS (SELECT FROM ambit._keys WHERE id = key_id AND kind = 'management')";
    !sql::query::<bool>(query, &[&scope.context, &scope.id]).is_empty()
}

//! Making the house that a template names, before any agent can.

use uuid::Uuid;

use crate::api::act::{Act, latest};
use crate::api::place::scopes;
use crate::api::tables::catalogue;
use crate::model::facts::definitions::Section;
use crate::model::facts::error::{Result, invalid, not_found, quoted};
use crate::model::facts::path::MAX_LEVELS;
use crate::model::facts::records::Scope;
use crate::model::facts::store::Store;
use crate::model::place::tree::{self, Lineage};
use crate::model::placement::houses;
use crate::model::placement::template::Template;
use crate::pg::store::locks::ContextLock;
use crate::pg::store::version::V0_2;
use crate::pg::store::{sql, writes};
use crate::pg::values::value::Json;

/// Makes the scopes before the first placeholder, and marks the house as one in which rows follow names.
pub fn reserve(act: &mut Act, template: &Template) -> Result<()> {
    V0_2.require()?;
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
        let by_agent = "SELECT FROM ambit._placements WHERE (context_id, scope_id) = ($1, $2) AND by_agent";
        if !is_new && !is_vouched_for && catalogue::exists(by_agent, &[&context, &parent.id]) {
            let path = quoted(&tree::path_of(&store, parent.id));
            return Err(invalid(format!("an agent made or moved the scope {path}, and would get the table's rows"))
                .hint("Start the path with another name, or delete that scope with ambit.delete_scope()."));
        }
    }
    if !templates.contains(template) {
        check_scopes_below(&parent, template, &templates)?;
        templates.push(template.clone());
        let setting = houses::setting_name(house);
        writes::contexts::set_definition(context, Section::Settings, &setting, Some(&Json::of(templates).0));
    }
    act.refresh()
}

/// Refuses scopes that agents put where the template's rows will lie, if a grant there leads back to no manager.
///
/// An agent that could only create under `top` may have moved a house of its own there. A deleted scope counts, since it
/// can be restored. Where an earlier template leads, scopes were made under the rules of a reserved house.
fn check_scopes_below(top: &Scope, template: &Template, earlier: &[Template]) -> Result<()> {
    let (store, levels) = (latest(), template.prefix().count());
    let is_fixed = template.placeholders().all(|value| value.split.is_none());
    let reach = if is_fixed { template.0.len() - levels } else { MAX_LEVELS };
    let placed: Vec<Uuid> = sql::query(
        "WITH RECURSIVE below (id, depth) AS (
             SELECT $2, 0 UNION ALL SELECT s.id, depth + 1 FROM below JOIN ambit._scopes s ON parent_id = below.id WHERE depth < $3)
         SELECT to_json(id) FROM below
         WHERE depth > 0 AND id IN (SELECT scope_id FROM ambit._placements WHERE context_id = $1 AND by_agent) ORDER BY depth, id",
        &[&top.context, &top.id, &(reach as i64)],
    );
    let gets_new_rows = |id: &Uuid| {
        let path = Lineage::of(&store, *id).names(&store);
        template.bindings(&path).is_some() && !earlier.iter().any(|known| known.bindings(&path).is_some())
    };
    for id in placed.into_iter().filter(gets_new_rows) {
        let unvouched: Vec<(String, Uuid)> = sql::query(
            "SELECT json_build_array(name, scope_id) FROM ambit._unvouched_grants($1) JOIN ambit._agents ON id = agent_id ORDER BY name",
            &[&id],
        );
        if let Some((agent, scope)) = unvouched.iter().find(|(_, scope)| gets_new_rows(scope)) {
            let (path, agent) = (quoted(&tree::path_of(&store, id)), quoted(agent));
            let fault = format!(
                "an agent made or moved the scope {path}, where {agent} would get the table's rows by a grant that leads back to no manager"
            );
            return Err(invalid(fault).hint(format!(
                "Revoke that grant, or start the path with another name. If the grant is right, confirm it: \
                 UPDATE ambit.permissions SET mode = mode WHERE scope_id = '{scope}'"
            )));
        }
    }
    Ok(())
}

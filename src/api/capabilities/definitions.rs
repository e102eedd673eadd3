//! Defining capabilities, roles, elevations, tools and named policies: one at a time, or as a whole config.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use crate::api::act::{Act, Manager, require_manager};
use crate::api::log::Entry;
use crate::model::capabilities::catalogue::Catalogue;
use crate::model::capabilities::config::{self, Config};
use crate::model::facts::definitions::{Elevation, Policy, Rules, Section, Words};
use crate::model::facts::error::{Result, quoted};
use crate::model::facts::names::Reference;
use crate::model::facts::store::{self, Store};
use crate::model::facts::time::{MICROS_PER_SECOND, Span};
use crate::model::place::groups;
use crate::model::tables::typed_forms;
use crate::pg::fmgr::call::export;
use crate::pg::session::view::CallerView;
use crate::pg::store::locks::ContextLock;
use crate::pg::store::writes;
use crate::pg::sys::report;
use crate::pg::values::value::Json;

export!(define_capability, define_alias, set_capability_rules, use_preset, define_role, define_elevation);
export!(define_tool, define_policy, export_config, apply_config);

fn one<T>(name: String, body: T) -> Option<BTreeMap<String, T>> {
    Some(BTreeMap::from([(name, body)]))
}

fn define_capability(Manager(act): Manager, name: String, description: Option<String>) -> Result<()> {
    let stored = || store::read(&act.store, act.context(), Section::Capabilities, &name);
    let description = description.or_else(stored);
    add(act, &Config { capabilities: one(name, description), ..Default::default() })
}

fn define_alias(Manager(act): Manager, name: String, capabilities: Words) -> Result<()> {
    add(act, &Config { aliases: one(name, capabilities), ..Default::default() })
}

fn set_capability_rules(Manager(act): Manager, write_implies_read: bool, empty_means_all: bool) -> Result<()> {
    add(act, &Config { rules: Some(Rules { write_implies_read, empty_means_all }), ..Default::default() })
}

fn use_preset(Manager(act): Manager, name: String) -> Result<()> {
    add(act, &Config::preset(&name)?)
}

fn define_role(Manager(act): Manager, name: String, capabilities: Words) -> Result<()> {
    add(act, &Config { roles: one(name, capabilities), ..Default::default() })
}

fn define_elevation(
    Manager(act): Manager,
    name: String,
    additional: Words,
    roles: Vec<String>,
    max_ttl: Span,
) -> Result<()> {
    let max_ttl_seconds = max_ttl.0 as f64 / MICROS_PER_SECOND as f64;
    let elevation = Elevation { additional, roles: roles.into_iter().collect(), max_ttl_seconds };
    add(act, &Config { elevations: one(name, elevation), ..Default::default() })
}

fn define_tool(Manager(act): Manager, name: String, capability: String) -> Result<()> {
    add(act, &Config { tools: one(name, capability), ..Default::default() })
}

fn define_policy(
    Manager(act): Manager,
    name: String,
    readers: Option<Vec<Reference>>,
    writers: Option<Vec<Reference>>,
) -> Result<()> {
    let names = |list: Option<Vec<Reference>>| {
        list.iter().flatten().map(|agent| Ok(act.agent(agent)?.name)).collect::<Result<_>>()
    };
    let policy = Policy { readers: names(readers)?, writers: names(writers)? };
    add(act, &Config { policies: one(name, policy), ..Default::default() })
}

fn add(mut act: Act, additions: &Config) -> Result<()> {
    act.lock_context(ContextLock::Definitions)?;
    check_typed_forms(&act, additions)?;
    let stored = |section, name: &str| act.store.definition(act.context(), section, name);
    additions.check(Catalogue::of(&act.store, act.context()), |role| stored(Section::Roles, role).is_some())?;
    for ((section, name), body) in additions.definitions() {
        change(&act, section, &name, stored(section, &name).as_deref(), Some(&body));
    }
    Ok(())
}

fn check_typed_forms(act: &Act, document: &Config) -> Result<()> {
    config::check_each(Section::Policies, &document.policies, |name, policy| {
        typed_forms::check_policy(&act.store, act.context(), name)?;
        policy.listed().try_for_each(|agent| typed_forms::check_listed_name(&act.store, act.context(), agent))
    })
}

fn export_config(view: CallerView) -> Result<Json> {
    let caller = view.caller()?;
    require_manager(caller)?;
    Ok(Json::of(Config::default().or_stored(&view.store, caller.context)))
}

/// Each section that the document has replaces the stored one. The others stay.
fn apply_config(Manager(mut act): Manager, Json(text): Json) -> Result<Json> {
    let document = Config::parse(&text)?;
    act.lock_context(ContextLock::Definitions)?;
    check_typed_forms(&act, &document)?;
    let policies = config::entries(&document.policies).map(|(_, policy)| policy);
    let listed: BTreeSet<&String> = policies.flat_map(Policy::listed).collect();
    for name in listed.into_iter().filter(|name| groups::agent_called(&act.store, act.context(), name).is_none()) {
        report::warning(&format!("a policy names {}, which is not an agent yet", quoted(name)));
    }

    let old = Config::default().or_stored(&act.store, act.context()).definitions();
    let wanted = document.or_stored(&act.store, act.context());
    wanted.check(Catalogue::default(), |_| false)?;
    let new = wanted.definitions();
    let places: BTreeSet<&(Section, String)> = old.keys().chain(new.keys()).collect();
    let changes = places.into_iter().filter_map(|place| {
        change(&act, place.0, &place.1, old.get(place).map(String::as_str), new.get(place).map(String::as_str))
    });
    Ok(Json::of(changes.collect::<Vec<_>>()))
}

/// Stores and logs a definition, and describes the change. `None` if there is none.
fn change(act: &Act, section: Section, name: &str, old: Option<&str>, new: Option<&str>) -> Option<Value> {
    let how = match (old, new) {
        _ if old == new => return None,
        (None, _) => "added",
        (_, None) => "removed",
        _ => "changed",
    };
    writes::contexts::set_definition(act.context(), section, name, new);
    if new.is_none() {
        writes::contexts::delete_dependents(act.context(), section, name);
    }
    let body = new.and_then(|body| serde_json::from_str::<Value>(body).ok());
    let entry = Entry::new("define").with("section", section).with("name", name).with("change", how);
    act.log(entry.with("definition", body));
    Some(json!({ "section": section, "name": name, "change": how }))
}

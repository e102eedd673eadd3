//! `erase_agent`: deleting an agent, and putting a stand-in wherever its name or its id was.
//!
//! The id goes too, since it can be the person's id at a token issuer, with which a newcomer would arrive.
//! The stand-in is a deleted agent, so that the log still tells this person's acts from an operator's.

use serde_json::Value;
use uuid::Uuid;

use super::entries::{self, Stored};
use super::named_rows;
use crate::api::act::{Act, Manager};
use crate::api::log::Entry;
use crate::api::place::agents;
use crate::model::facts::definitions::{Policy, Section};
use crate::model::facts::error::Result;
use crate::model::facts::names::Reference;
use crate::model::facts::records::Agent;
use crate::model::facts::store;
use crate::model::tables::row_lists::Spelling;
use crate::pg::exec::users_rows;
use crate::pg::fmgr::call::export;
use crate::pg::store::locks::ContextLock;
use crate::pg::store::{sql, tables, writes};
use crate::pg::sys::report;
use crate::pg::values::value::Json;

export!(erase_agent);

fn erase_agent(Manager(mut act): Manager, agent: Reference) -> Result<()> {
    // A transaction that is under way may be giving the agent rows.
    users_rows::wait_for_writers();
    ContextLock::Definitions.take(act.context());
    let agent = agents::lock_for_deletion(&mut act, &agent)?;
    let texts = [Spelling::Name, Spelling::Id].map(|spelling| spelling.all_of(&act.store, &agent)).concat();
    let id = Uuid::new_v4();
    let stand_in = Agent { id, name: format!("erased:{id}"), ..agent.clone() };

    // Users' tables come first: their triggers need the caller's identity, which may be this agent.
    named_rows::remove_name(agent.id, &texts, &stand_in)?;
    agents::delete(&act, &agent)?;
    act.log(Entry::new("erase_agent").about(agent.id));
    remove_from_policies(&act, &texts);
    writes::erasure::replace_agent(&agent, &stand_in);
    tables::announce_role_change();
    replace_in_log(&agent, &texts, &stand_in);
    warn_of_scopes(&agent, &texts);
    Ok(())
}

fn remove_from_policies(act: &Act, texts: &[String]) {
    for (name, mut policy) in store::read_all::<Policy>(&act.store, act.context(), Section::Policies) {
        if policy.listed().any(|listed| texts.contains(listed)) {
            policy.readers.retain(|listed| !texts.contains(listed));
            policy.writers.retain(|listed| !texts.contains(listed));
            writes::contexts::set_definition(act.context(), Section::Policies, &name, Some(&Json::of(policy).0));
        }
    }
}

fn replace_in_log(agent: &Agent, texts: &Vec<String>, stand_in: &Agent) {
    writes::erasure::replace_logged_role(agent.context, texts, &stand_in.name);

    // Each text as the end of a JSON string, which finds it in a row's keys too.
    let endings: Vec<String> = texts.iter().map(|text| Json::of(text).0.split_off(1)).collect();
    let may_name_it = "context_id = $1
        AND EXISTS (SELECT FROM unnest($2) ending WHERE strpos(concat(detail, readership), ending) > 0)";
    entries::edit(may_name_it, &[&agent.context, &endings], |entry| {
        replace_in_entry(entry, texts, &stand_in.name);
        true
    });
}

/// Only fields that can name an agent change, since an agent may be called `bot` or `rw-`.
fn replace_in_entry(entry: &mut Stored, texts: &[String], stand_in: &str) {
    let fields: &[&str] = match entry.action.as_str() {
        "insert" | "update" | "delete" => &["key"],
        "define" if entry.detail["section"] == Section::Policies.name() => &["definition"],
        "rename_scope" => &["from", "to"],
        "assign_role" | "unassign_role" => &[],
        _ => &["group", "role"],
    };
    for field in fields {
        entry.detail.get_mut(field).into_iter().for_each(|value| replace_strings(value, texts, stand_in));
    }
    let admits_it =
        |key: &String| texts.iter().any(|text| [Spelling::Name, Spelling::Id].iter().any(|by| by.key(text) == *key));
    entry.readership.iter_mut().flat_map(|row| &mut row.keys).for_each(|keys| keys.retain(|key| !admits_it(key)));
}

fn replace_strings(value: &mut Value, texts: &[String], stand_in: &str) {
    match value {
        Value::String(text) if texts.contains(text) => *text = stand_in.into(),
        Value::Array(items) => items.iter_mut().for_each(|item| replace_strings(item, texts, stand_in)),
        Value::Object(members) => members.values_mut().for_each(|member| replace_strings(member, texts, stand_in)),
        _ => {}
    }
}

/// Renaming such a scope could move other people's rows, so that is left to the caller.
fn warn_of_scopes(agent: &Agent, texts: &Vec<String>) {
    let query = "SELECT to_json(id) FROM ambit._scopes WHERE context_id = $1 AND name = ANY ($2) ORDER BY id LIMIT 20";
    for scope in sql::query::<Uuid>(query, &[&agent.context, texts]) {
        report::warning(&format!("the scope {scope} still bears the agent's name or id; purge it or rename it"));
    }
}

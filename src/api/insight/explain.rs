//! Why an agent has the access that it has, and who has any.
//!
//! `explain` is about a scope and names no table, so it tells of one part of every rule, `Part::Place`. Why the rules of
//! a table refuse a row is in `model::rule::refusal`.

use std::collections::BTreeMap;

use uuid::Uuid;

use crate::model::caller::Caller;
use crate::model::facts::error::{Code, Result, not_found};
use crate::model::facts::names::Reference;
use crate::model::facts::records::{Agent, Grant, KeyKind};
use crate::model::facts::store::Store;
use crate::model::facts::time::Instant;
use crate::model::facts::verbs::Verbs;
use crate::model::place::groups::{self, Subject};
use crate::model::place::reach::{Limits, Reach};
use crate::model::place::tree::{self, Lineage};
use crate::model::place::walk::Walk;
use crate::pg::fmgr::call::{Table, export};
use crate::pg::session::view::CallerView;
use crate::pg::values::value::iso_time;

export!(explain, who_has_access, accessible_scopes);

struct Steps<'call> {
    table: Table<'call>,
    count: i32,
}

impl Steps<'_> {
    fn add(&mut self, subject: &str, scope: Option<String>, access: Option<String>, note: &str) {
        self.count += 1;
        self.table.push(&[&self.count, &subject, &scope, &access, &note]);
    }
}

pub fn shown_path(store: &dyn Store, scope: Uuid) -> String {
    Some(tree::path_of(store, scope)).filter(|path| !path.is_empty()).unwrap_or("(root)".into())
}

pub fn shown_grant(store: &dyn Store, grant: &Grant) -> String {
    let shown = |end: Instant| iso_time(end.to_the_second());
    match grant.expires_at.finite() {
        Some(end) if store.clock().is_future(end) => format!("{grant} until {}", shown(end)),
        Some(end) => format!("{grant} expired {}", shown(end)),
        None => grant.to_string(),
    }
}

fn explain(view: CallerView, agent: Reference, scope: Reference, table: Table) -> Result<Table> {
    let (caller, store) = (view.caller()?, &view.store);
    let agent = caller.agent(store, &agent)?;
    let is_caller = caller.agent_id() == Some(agent.id);
    let mut steps = Steps { table, count: 0 };
    let known = |id: &Uuid| caller.reach(store).sees(store, *id) || caller.manages(store, *id);
    let Some(id) = caller.deciding_scope(store, &scope)?.filter(known) else {
        if !is_caller {
            return Err(not_found("scope", &scope.to_string()));
        }
        steps.add("(result)", None, Some(Verbs::NONE.to_string()), &why_hidden(store, caller));
        return Ok(steps.table);
    };
    if !is_caller && !caller.manages(store, id) {
        return Err(Code::Forbidden.error("only a manager or a holder of grant:manage can ask about another agent"));
    }

    if tree::find(store, caller.context, &scope)?.is_none() {
        let note = "no scope has the path, so the deepest one on it decides";
        steps.add("(path)", Some(shown_path(store, id)), None, note);
    }
    let lineage = Lineage::of(store, id);
    let groups = caller.reach(store).limits().groups.clone().filter(|_| is_caller);
    let unlimited = Reach::of_agent(store, &agent, Limits { groups, ..Limits::NONE }, None);
    for subject in unlimited.subjects() {
        let has_rows = || lineage.scopes().iter().any(|scope| store.grant(subject.id, scope.id).is_some());
        if subject.id == agent.id || has_rows() {
            walk(&mut steps, store, subject, &lineage);
        }
    }
    let reach = if is_caller { caller.reach(store) } else { &unlimited };
    let (granted, held) = (unlimited.held(store, id), reach.held(store, id));
    let allowed = if agent.enabled { reach.allowed(store, id) } else { Verbs::NONE };
    let cut_by_key = match caller.key_kind() {
        _ if !caller.floor_reaches(store, id) => "cut off: the scope is outside the key's floor",
        Some(KeyKind::Supervisor) => "cut off: a supervisor key only reads",
        _ => "cut off: not among the key's verbs",
    };
    let (rule, cut_by_rule) = match id == caller.context {
        true => ("(root)", "cut off: only a manager writes general knowledge"),
        false => ("(lens)", "cut off: the scope is outside the lens"),
    };
    for (source, verbs, note) in [
        ("(key)", granted - held, cut_by_key),
        ("(key)", held - granted, "given by the management key"),
        (rule, held - allowed, cut_by_rule),
        (rule, allowed - held, "every identity reads general knowledge"),
    ] {
        if !verbs.is_empty() {
            steps.add(source, None, Some(verbs.names().join(", ")), note);
        }
    }
    let note = match lineage.scopes().iter().find(|scope| scope.deleted) {
        Some(deleted) => format!("nothing, because {} is deleted", shown_path(store, deleted.id)),
        None if !agent.enabled => "nothing, because the agent is disabled".into(),
        None if allowed.is_empty() => "nothing".into(),
        None => allowed.names().join(", "),
    };
    steps.add("(result)", Some(shown_path(store, id)), Some(allowed.to_string()), &note);
    Ok(steps.table)
}

/// The same words whether the scope is hidden or does not exist.
fn why_hidden(store: &dyn Store, caller: &Caller) -> String {
    let outside = |floor: Vec<String>| format!(", or it is outside the key's floor ({})", floor.join(", "));
    let by_key = caller.floor_paths(store).map(outside).unwrap_or_default();
    format!("the scope does not exist, or nothing is granted there{by_key}")
}

fn walk(steps: &mut Steps, store: &dyn Store, subject: &Subject, lineage: &Lineage) {
    for scope in lineage.inherited() {
        let grant = store.grant(subject.id, scope.id);
        let counted = grant.filter(|grant| store.clock().is_future(grant.expires_at));
        let decides = counted.is_some_and(|grant| grant.mode.is_some());
        let found = match (grant, counted) {
            (None, _) => "no grant",
            (_, None) => "expired, so it does not count",
            _ if decides => "decides: the nearest mode wins",
            _ => "adds its verbs",
        };
        let note = if scope.inherit || decides { found.into() } else { format!("{found}; sealed, so the walk stops") };
        let access = grant.map(|grant| shown_grant(store, &grant));
        steps.add(&subject.name, Some(shown_path(store, scope.id)), access, &note);
        if decides {
            break;
        }
    }
}

fn who_has_access(view: CallerView, scope: Reference, mut table: Table) -> Result<Table> {
    let (caller, store) = (view.caller()?, &view.store);
    let id = caller.scope(store, &scope)?.id;
    caller.require_manages(store, id)?;

    let lineage = Lineage::of(store, id);
    let rows = lineage.inherited().iter().flat_map(|scope| store.grants_on(scope.id));
    let gives = |subject: &Uuid| !Walk::of(store, *subject, &lineage).verbs_at(store.clock().now()).is_empty();
    let mut subjects: Vec<Uuid> =
        rows.map(|grant| grant.agent).filter(gives).chain((id == caller.context).then_some(id)).collect();
    subjects.sort_unstable();
    subjects.dedup();

    let mut holders: BTreeMap<String, (Agent, Vec<String>)> = BTreeMap::new();
    for subject in subjects.into_iter().filter_map(|id| store.agent(id)) {
        for agent in groups::actors(store, subject.id) {
            holders.entry(agent.name.clone()).or_insert((agent, Vec::new())).1.push(subject.name.clone());
        }
    }
    for (name, (agent, mut via)) in holders {
        let verbs = Reach::of(store, &agent).allowed(store, id);
        via.sort();
        table.push(&[&name, &agent.kind.name(), &verbs.to_string(), &via, &verbs.mode(), &verbs, &agent.id]);
    }
    Ok(table)
}

fn accessible_scopes(view: CallerView, verb: Verbs, mut table: Table) -> Result<Table> {
    if let Some(caller) = view.any_caller() {
        let region = caller.reach(&view.store).region(&view.store, verb);
        let mut scopes: Vec<(String, Uuid)> = region.iter().map(|id| (tree::path_of(&view.store, *id), *id)).collect();
        scopes.sort_unstable();
        scopes.iter().for_each(|(path, id)| table.push(&[id, path]));
    }
    Ok(table)
}

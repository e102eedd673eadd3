//! The guards look at a few scopes and moments. On random trees they must agree with rules that look at all of them.

use std::rc::Rc;

use fastrand::Rng;
use uuid::Uuid;

use super::admins;
use super::ceiling::{Ceiling, Change};
use crate::model::facts::memory_store::MemoryStore;
use crate::model::facts::records::{Agent, AgentKind, Grant, Scope};
use crate::model::facts::store::Store;
use crate::model::facts::time::{Clock, Instant};
use crate::model::facts::verbs::{Mode, Verbs};
use crate::model::place::groups;
use crate::model::place::reach::{Limits, Reach};
use crate::model::place::tree::Lineage;

const SEEDS: u64 = 3_000;
/// Scopes and agents are numbered from 0, which is the root and the group `*`. Agent 1 is a group, and 2 is the actor.
const SCOPES: u128 = 6;
const AGENTS: u128 = 5;
/// The present, and each later moment at which a grant may expire.
const MOMENTS: [Instant; 3] = [Instant(0), Instant(10), Instant(20)];

fn id(number: u128) -> Uuid {
    Uuid::from_u128(number)
}

fn random_change(chance: &mut Rng) -> Change {
    let (agent, scope) = (id(chance.u128(..AGENTS)), id(chance.u128(..SCOPES)));
    let mode =
        [None, Some(7), Some(7), Some(chance.i64(0..7))][chance.usize(..4)].map(|n| Mode::from_number(n).unwrap());
    let verbs = Verbs::each().filter(|_| chance.u8(..8) == 0).fold(Verbs::NONE, |all, verb| all | verb);
    let expires_at = MOMENTS.get(chance.usize(..8)).copied().unwrap_or(Instant::NEVER);
    Change { agent, scope, grant: (chance.u8(..4) > 0).then_some(Grant { agent, scope, mode, verbs, expires_at }) }
}

fn with_change(mut store: MemoryStore, change: Change) -> MemoryStore {
    store.grants.retain(|row| (row.agent, row.scope) != (change.agent, change.scope));
    store.grants.extend(change.grant);
    store
}

fn random_store(chance: &mut Rng) -> MemoryStore {
    let mut store = MemoryStore {
        clock: Rc::new(Clock::new(MOMENTS[0])),
        scopes: vec![Scope::root(id(0))],
        agents: Vec::new(),
        members: (2..AGENTS).filter(|_| chance.bool()).map(|member| (id(member), id(1))).collect(),
        grants: Vec::new(),
    };
    for n in 1..SCOPES {
        let (parent, inherit, deleted) = (Some(id(chance.u128(..n))), chance.u8(..6) > 0, chance.u8(..12) == 0);
        store.scopes.push(Scope { id: id(n), parent, inherit, deleted, ..Scope::root(id(0)) });
    }
    for n in 0..AGENTS {
        let (kind, enabled) = (if n < 2 { AgentKind::Group } else { AgentKind::Human }, n == 0 || chance.u8(..8) > 0);
        let (id, context, name) = (id(n), id(0), n.to_string());
        store.agents.push(Agent { id, context, name, kind, enabled, deleted: false, author: None, house: None });
    }
    (0..chance.usize(4..16)).fold(store, |store, _| with_change(store, random_change(chance)))
}

/// Moves, seals or opens a scope, and returns its id. A parent has a lower number, so there is no cycle.
fn reshape(chance: &mut Rng, store: &mut MemoryStore) -> Uuid {
    let number = chance.u128(1..SCOPES);
    let scope = &mut store.scopes[number as usize];
    (scope.parent, scope.inherit) = (Some(id(chance.u128(..number))), chance.u8(..4) > 0);
    scope.id
}

/// What one subject's rows give. With `for_good`, a row that will expire can only take away.
fn verbs(store: &MemoryStore, subject: Uuid, scope: &Scope, at: Instant, for_good: bool) -> Verbs {
    let parent = scope.parent.filter(|_| scope.inherit).and_then(|parent| store.scope(parent));
    let above = parent.map_or(Verbs::NONE, |parent| verbs(store, subject, &parent, at, for_good));
    let Some(row) = store.grant(subject, scope.id).filter(|row| row.expires_at > at) else { return above };
    let here = row.mode.map_or(above, Mode::verbs) | row.verbs;
    if for_good && row.expires_at != Instant::NEVER { here & above } else { here }
}

fn held(store: &MemoryStore, agent: &Agent, scope: &Scope, at: Instant, for_good: bool) -> Verbs {
    let is_member = store.agents[1].enabled && store.members.contains(&(agent.id, id(1)));
    let subjects = [agent.id, id(0)].into_iter().chain(is_member.then_some(id(1))).filter(|_| agent.enabled);
    subjects.fold(Verbs::NONE, |all, subject| all | verbs(store, subject, scope, at, for_good))
}

/// Its key sometimes lacks a verb.
fn random_actor(chance: &mut Rng, store: &MemoryStore) -> Reach {
    let verbs = Verbs::ALL - Verbs::each().nth(chance.usize(..32)).unwrap_or_default();
    Reach::of_agent(store, &store.agents[2], Limits { verbs, ..Limits::NONE }, None)
}

/// Whether the actor has each verb that is gained on a scope, from now until the moment at which it is gained.
fn actor_covers(store: &MemoryStore, key: Verbs, scope: &Scope, gain: impl Fn(Instant) -> Verbs) -> bool {
    let covers = |then, at| (held(store, &store.agents[2], scope, then, false) & key).contains(gain(at));
    MOMENTS.iter().all(|at| MOMENTS.iter().filter(|then| *then <= at).all(|then| covers(*then, *at)))
}

fn stays_below_ceiling(before: &MemoryStore, after: &MemoryStore, key: Verbs) -> bool {
    before.scopes.iter().zip(&after.scopes).all(|(old, new)| {
        let gain = |subject, at| verbs(after, subject, new, at, false) - verbs(before, subject, old, at, false);
        (0..AGENTS).all(|subject| actor_covers(before, key, old, |at| gain(id(subject), at)))
    })
}

fn keeps_admins(before: &MemoryStore, after: &MemoryStore) -> bool {
    let has_admin = |store: &MemoryStore, scope| {
        store.agents[2..].iter().any(|agent| held(store, agent, scope, MOMENTS[0], true).contains(Verbs::GRANT_MANAGE))
    };
    let mut live = before.scopes.iter().zip(&after.scopes).filter(|(_, new)| Lineage::of(after, new.id).is_live());
    live.all(|(old, new)| !has_admin(before, old) || has_admin(after, new))
}

/// `judge` changes the second store, and returns whether the guard and the rule allow that.
fn assert_agreement(judge: impl Fn(&mut Rng, &MemoryStore, &mut MemoryStore) -> (bool, bool)) {
    let mut allowed = 0;
    for seed in 0..SEEDS {
        let chance = &mut Rng::with_seed(seed);
        let before = random_store(chance);
        let (by_guard, by_rule) = judge(chance, &before, &mut before.clone());
        assert_eq!(by_guard, by_rule, "seed {seed}");
        allowed += u64::from(by_rule);
    }
    assert!((30..SEEDS - 30).contains(&allowed), "{allowed} of {SEEDS} were allowed");
}

#[test]
fn a_grant_gives_only_what_the_actor_holds() {
    assert_agreement(|chance, store, _| {
        let (change, actor) = (random_change(chance), &random_actor(chance, store));
        // The row counts by itself too, even where its subject inherits as much.
        let gives =
            |row: Option<Grant>, at| row.filter(|row| row.expires_at > at).map_or(Verbs::NONE, |row| row.gives());
        let added = |at| gives(change.grant, at) - gives(store.grant(change.agent, change.scope), at);
        let by_rule = actor_covers(store, actor.limits().verbs, &store.scope(change.scope).unwrap(), added)
            && stays_below_ceiling(store, &with_change(store.clone(), change), actor.limits().verbs);
        (Ceiling { store, actor }.check_grants(store, &[change]).is_ok(), by_rule)
    });
}

#[test]
fn new_ancestors_give_only_what_the_actor_holds() {
    assert_agreement(|chance, store, after| {
        let (top, actor) = (reshape(chance, after), &random_actor(chance, store));
        let by_rule = stays_below_ceiling(store, after, actor.limits().verbs);
        (Ceiling { store, actor }.check_new_ancestors(store, after, top).is_ok(), by_rule)
    });
}

#[test]
fn a_live_scope_keeps_an_admin_when_a_grant_changes() {
    assert_agreement(|chance, before, _| {
        let change = random_change(chance);
        let after = &with_change(before.clone(), change);
        (admins::check_grant(before, after, change.agent, change.scope).is_ok(), keeps_admins(before, after))
    });
}

#[test]
fn a_live_scope_keeps_an_admin_when_the_tree_changes() {
    assert_agreement(|chance, before, after| {
        let top = reshape(chance, after);
        (admins::check_subtrees(before, after, vec![top]).is_ok(), keeps_admins(before, after))
    });
}

#[test]
fn a_live_scope_keeps_an_admin_when_an_agent_goes() {
    assert_agreement(|chance, before, after| {
        let number = chance.usize(1..AGENTS as usize);
        after.agents[number].enabled = false;
        let subjects = groups::subjects(before, &before.agents[number], None);
        (admins::check_subjects(before, after, &subjects).is_ok(), keeps_admins(before, after))
    });
}

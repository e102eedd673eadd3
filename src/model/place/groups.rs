//! Agents and the groups they belong to.

use foldhash::{HashSet, HashSetExt};
use uuid::Uuid;

use crate::model::facts::error::{Code, Result, check_limit, invalid};
use crate::model::facts::names::{self, Reference};
use crate::model::facts::records::{Agent, AgentKind, ContextId};
use crate::model::facts::store::{Rows, Store};
use crate::model::facts::time::Instant;

pub const EVERYONE: &str = "*";
const MAX_LEVELS: usize = 16;

/// The agent of a context that an id or a name stands for, deleted or not.
pub fn find_agent(store: &dyn Store, context: ContextId, reference: &Reference) -> Option<Agent> {
    let by_id = reference.id().and_then(|id| store.agent(id)).filter(|agent| agent.context == context);
    by_id.or_else(|| agent_called(store, context, reference.text()?))
}

/// The exact spelling comes first, since version 0.1.0 let two agents have one name in different normal forms.
pub fn agent_called(store: &dyn Store, context: ContextId, name: &str) -> Option<Agent> {
    let in_another_form = || names::other_forms(name).iter().find_map(|form| store.agent_named(context, form));
    store.agent_named(context, name).or_else(in_another_form)
}

/// The texts by which a list names an agent: its name, and each normal form of it that is not another agent's.
pub fn spellings(store: &dyn Store, context: ContextId, name: &str) -> Vec<String> {
    let is_own = |form: &String| agent_called(store, context, form).is_some_and(|agent| agent.name == name);
    names::other_forms(name).into_iter().filter(is_own).chain([name.into()]).collect()
}

/// Somebody whose grants, roles and list entries count for an agent: itself or one of its groups.
#[derive(Clone, Debug)]
pub struct Subject {
    pub id: Uuid,
    pub name: String,
    pub spellings: Vec<String>,
    /// For a group that it is in only by a token's claim, when that token expires.
    pub claimed_until: Option<Instant>,
}

/// The groups that a token puts its holder in. Nothing stores that, so the last-admin guard never counts it.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct ClaimedGroups {
    pub ids: Vec<Uuid>,
    pub until: Instant,
}

/// The agent, its groups at any depth, and `*`. A disabled group passes nothing on.
///
/// A token's groups count too, and the groups that those are in.
pub fn subjects(store: &dyn Store, agent: &Agent, claimed: Option<&ClaimedGroups>) -> Vec<Subject> {
    if !agent.enabled {
        return Vec::new();
    }
    let spell = |name: &str| spellings(store, agent.context, name);
    let subject = |id, name: String, claimed_until| Subject { id, spellings: spell(&name), name, claimed_until };
    let mut subjects = vec![subject(agent.id, agent.name.clone(), None)];
    let mut seen = HashSet::new();
    let mut add_groups = |mut pending: Vec<Uuid>, claimed_until| {
        while let Some(id) = pending.pop() {
            if let Some(group) = seen.insert(id).then(|| store.agent(id)).flatten().filter(|group| group.enabled) {
                pending.extend(store.groups_of(id));
                subjects.push(subject(id, group.name, claimed_until));
            }
        }
    };
    // The stored ones come first, so that a group of both kinds counts as stored.
    add_groups(store.groups_of(agent.id).collect(), None);
    if let Some(claimed) = claimed {
        add_groups(claimed.ids.clone(), Some(claimed.until));
    }
    if agent.id != agent.context {
        subjects.push(subject(agent.context, EVERYONE.into(), None));
    }
    subjects
}

/// The enabled people and bots for whom a subject's grants count.
pub fn actors(store: &dyn Store, subject: Uuid) -> impl Iterator<Item = Agent> {
    let mut seen = HashSet::new();
    let mut pending: Vec<Rows<Agent>> = vec![Box::new(store.agent(subject).into_iter())];
    std::iter::from_fn(move || {
        loop {
            let Some(agent) = pending.last_mut()?.next() else {
                pending.pop();
                continue;
            };
            if !agent.enabled || !seen.insert(agent.id) {
                continue;
            }
            match agent.kind {
                AgentKind::Group if agent.id == agent.context => {
                    pending.push(Box::new(store.agents_of(agent.context).filter(Agent::can_act)));
                }
                AgentKind::Group => pending.push(Box::new(store.members_of(agent.id).filter_map(|id| store.agent(id)))),
                _ => return Some(agent),
            }
        }
    })
}

pub fn check_is_editable_group(group: &Agent) -> Result<()> {
    if group.kind != AgentKind::Group {
        return Err(invalid(format!("\"{}\" is not a group", group.name)));
    }
    check_is_not_everyone(group)
}

pub fn check_is_not_everyone(agent: &Agent) -> Result<()> {
    if agent.id == agent.context {
        return Err(invalid("the group * is built in: it holds every agent, and cannot be changed or nested"));
    }
    Ok(())
}

/// Refuses to nest one group in another if that makes a cycle or too many levels.
pub fn check_nesting(store: &dyn Store, group: &Agent, member: &Agent) -> Result<()> {
    let above = levels(group.id, |id| store.groups_of(id));
    if above.iter().any(|level| level.contains(&member.id)) {
        return Err(Code::Cycle.error(format!("the group \"{}\" would contain itself", member.name)));
    }
    let is_group = |id: &Uuid| store.agent(*id).is_some_and(|agent| agent.kind == AgentKind::Group);
    let below = levels(member.id, |id| Box::new(store.members_of(id).filter(is_group)));
    check_limit(above.len() + below.len(), MAX_LEVELS, "levels of groups")
}

fn levels<'a>(start: Uuid, neighbours: impl Fn(Uuid) -> Rows<'a, Uuid>) -> Vec<HashSet<Uuid>> {
    let next = |level: &HashSet<Uuid>| {
        Some(level.iter().flat_map(|id| neighbours(*id)).collect::<HashSet<_>>()).filter(|next| !next.is_empty())
    };
    std::iter::successors(Some(HashSet::from_iter([start])), next).take(MAX_LEVELS + 1).collect()
}

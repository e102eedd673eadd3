//! What Ambit stores.

use uuid::Uuid;

use super::names::keyword_enum;
use super::time::{Instant, Span};
use super::verbs::{Mode, Verbs};

/// A context's id is also the id of its root scope and of its group `*`.
pub type ContextId = Uuid;

/// A database role's OID.
pub type RoleId = u32;

#[derive(Clone, Copy, Debug)]
pub struct Scope {
    pub id: Uuid,
    pub context: ContextId,
    pub parent: Option<Uuid>,
    pub inherit: bool,
    /// Set when a first child arrives and never cleared, so that a descent need not probe leaves.
    pub has_children: bool,
    pub deleted: bool,
}

impl Scope {
    pub fn root(context: ContextId) -> Self {
        Self { id: context, context, parent: None, inherit: true, has_children: true, deleted: false }
    }

    pub fn is_root(&self) -> bool {
        self.parent.is_none()
    }
}

/// A row of `ambit.permissions`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    pub agent: Uuid,
    pub scope: Uuid,
    pub mode: Option<Mode>,
    pub verbs: Verbs,
    pub expires_at: Instant,
}

impl Grant {
    pub fn of_mode(agent: Uuid, scope: Uuid, mode: Mode) -> Self {
        Self { agent, scope, mode: Some(mode), verbs: Verbs::NONE, expires_at: Instant::NEVER }
    }

    /// The rule of resolution: a mode replaces what comes from above, and verbs add to it.
    pub fn over(&self, inherited: Verbs) -> Verbs {
        self.mode.map_or(inherited, Mode::verbs) | self.verbs
    }

    pub fn gives(&self) -> Verbs {
        self.over(Verbs::NONE)
    }

    /// Whether it can take away a verb that comes from above.
    pub fn restricts(&self) -> bool {
        self.mode.is_some_and(|mode| mode.verbs() != Verbs::ALL)
    }

    pub fn makes_admin(&self) -> bool {
        self.expires_at == Instant::NEVER && self.gives().contains(Verbs::GRANT_MANAGE)
    }

    /// The row without some verbs, or `None` if it would say nothing. A broken bundle leaves its other verbs.
    pub fn without(self, verbs: Verbs) -> Option<Self> {
        let mode = self.mode.map(|mode| (mode.verbs() - verbs).mode());
        let verbs = self.gives() - verbs - mode.map_or(Verbs::NONE, Mode::verbs);
        (mode.is_some() || !verbs.is_empty()).then_some(Self { mode, verbs, ..self })
    }
}

impl std::fmt::Display for Grant {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let added = (!self.verbs.is_empty()).then(|| self.verbs.names().join(", "));
        f.write_str(&self.mode.map(|mode| mode.to_string()).into_iter().chain(added).collect::<Vec<_>>().join(" + "))
    }
}

keyword_enum!(AgentKind, "a kind of agent", { Human = "human", Bot = "bot", Group = "group" });
keyword_enum!(KeyKind, "a kind of key", { Agent = "agent", Supervisor = "supervisor", Management = "management" });
keyword_enum!(OnDenied, "a way to deny", { Skip = "skip", Error = "error" });
keyword_enum!(WhenNull, "a place for NULL", { Deny = "deny", Above = "above", General = "general" });
keyword_enum!(TrustKind, "a kind of trust", {
    Operator = "operator", Claims = "claims", Header = "header", Bound = "bound"
});

#[derive(Clone, Debug)]
pub struct Agent {
    pub id: Uuid,
    pub context: ContextId,
    pub name: String,
    pub kind: AgentKind,
    /// False for a deleted agent too.
    pub enabled: bool,
    /// The row stays, so that the name is never reused.
    pub deleted: bool,
    pub author: Option<Uuid>,
    pub house: Option<Uuid>,
}

impl Agent {
    pub fn can_act(&self) -> bool {
        self.enabled && self.kind != AgentKind::Group
    }
}

#[derive(Clone, Debug)]
pub struct Key {
    pub id: Uuid,
    pub agent: Uuid,
    pub context: ContextId,
    /// Rises with each rotation, which ends the logins and tokens of the secret before.
    pub generation: i32,
    pub kind: KeyKind,
    pub floor: Option<Vec<Uuid>>,
    pub verbs: Verbs,
    pub capabilities: Option<Vec<String>>,
    pub expires_at: Instant,
    pub revoked: bool,
    /// Who made a bot's key only by holding `x` on its house. The key works only while that holds.
    pub keeper: Option<Uuid>,
}

/// Which claims of an issuer's or a gateway's tokens say what. `None` is each one's default.
#[derive(Clone, Debug, Default)]
pub struct ClaimNames {
    pub subject_claim: Option<String>,
    pub agent_prefix: Option<String>,
    /// Empty for no claim at all.
    pub capabilities_claim: Option<String>,
    pub groups_claim: Option<String>,
    pub group_prefix: Option<String>,
}

/// What a database role is trusted with.
#[derive(Clone, Debug)]
pub struct Trust {
    pub kind: TrustKind,
    pub context: Option<ContextId>,
    pub header: Option<String>,
    pub agent: Option<Uuid>,
    pub names: ClaimNames,
}

impl Trust {
    pub fn is_gateway(&self) -> bool {
        matches!(self.kind, TrustKind::Claims | TrustKind::Header)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Issuer {
    pub id: Uuid,
    pub context: ContextId,
    pub name: String,
    pub secret: Option<String>,
    pub jwks: Option<String>,
    pub issuer: Option<String>,
    pub audience: Option<String>,
    pub auto_create: bool,
    pub names: ClaimNames,
    pub required_claims: Option<String>,
    pub leeway: Option<Span>,
}

pub struct SigningKey {
    pub secret: String,
    pub role: Option<String>,
}

#[derive(Clone, Debug)]
pub struct Invite {
    pub id: Uuid,
    pub context: ContextId,
    pub scope: Uuid,
    pub mode: Mode,
    /// `None` for an operator.
    pub inviter: Option<Uuid>,
    pub inviter_key: Option<Uuid>,
    /// That key's generation at the time. Version 0.1.0 did not store it.
    pub key_generation: Option<i32>,
    pub by_manager: bool,
    pub expires_at: Instant,
    pub uses_left: Option<i32>,
    pub revoked: bool,
}

/// Whom and what an entry of the log is about.
#[derive(Clone, Copy, Debug)]
pub struct Logged {
    pub context: ContextId,
    pub actor: Option<Uuid>,
    pub key: Option<Uuid>,
    pub scope: Option<Uuid>,
    pub agent: Option<Uuid>,
}

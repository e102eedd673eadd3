//! The caller, with the four layers of the decision. Each is worked out when first asked, and then kept.

use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

use foldhash::HashMap;
use uuid::Uuid;

use crate::model::capabilities::held::Held;
use crate::model::facts::error::{Code, Error, Result, not_found, unauthenticated};
use crate::model::facts::names::Reference;
use crate::model::facts::path::{self, Path};
use crate::model::facts::records::{Agent, ContextId, Key, KeyKind, Logged, Scope};
use crate::model::facts::store::{self, Store};
use crate::model::facts::verbs::{Action, Verbs};
use crate::model::identity::connection::Connection;
use crate::model::identity::credential;
use crate::model::identity::proof::{self, Identity};
use crate::model::place::groups::find_agent;
use crate::model::place::reach::{Limits, Reach};
use crate::model::place::scope_set::ScopeSet;
use crate::model::place::tree::{self, Lineage};
use crate::model::placement::houses;
use crate::model::placement::path_rows::Finder;
use crate::model::tables::row_lists::Memberships;

const MAX_REMEMBERED_PATHS: usize = 1_000;

/// An identity, or an operator that has none.
pub struct Caller {
    pub context: ContextId,
    pub identity: Option<Identity>,
    pub finder: Finder,
    lens: Option<ScopeSet>,
    reach: OnceCell<Reach>,
    capabilities: OnceCell<Held>,
    memberships: OnceCell<Rc<Memberships>>,
    everybody: OnceCell<Option<(Reach, Memberships)>>,
    deciding_scopes: RefCell<HashMap<String, Option<Uuid>>>,
}

impl Caller {
    pub fn of(store: &dyn Store, connection: &Connection) -> Result<Self> {
        let Some(proof) = connection.proof(store)? else {
            proof::is_operator(store, connection.outer_role).then_some(()).ok_or_else(unauthenticated)?;
            return addressed_context(store, connection).map(Self::operator);
        };
        let refusal = if connection.by_connection_key { credential::unknown_credential } else { unauthenticated };
        let identity = Identity::verify(store, proof).ok_or_else(refusal)?;
        let flat = Some(&connection.lens).filter(|lens| !lens.is_empty());
        let lens = flat.and_then(|flat| serde_json::from_str(flat).ok()).and_then(ScopeSet::from_flat);
        let blank = Self::operator(identity.agent.context);
        Ok(Self { identity: Some(identity), lens, ..blank })
    }

    pub fn operator(context: ContextId) -> Self {
        Self {
            context,
            identity: None,
            finder: Finder::default(),
            lens: None,
            reach: OnceCell::new(),
            capabilities: OnceCell::new(),
            memberships: OnceCell::new(),
            everybody: OnceCell::new(),
            deciding_scopes: RefCell::default(),
        }
    }

    /// The same caller, judged afresh.
    pub fn renewed(&self, store: &dyn Store) -> Result<Self> {
        let verify = |identity: &Identity| Identity::verify(store, identity.proof.clone()).ok_or_else(unauthenticated);
        let identity = self.identity.as_ref().map(verify).transpose()?;
        Ok(Self { identity, lens: self.lens.clone(), ..Self::operator(self.context) })
    }

    pub fn reach(&self, store: &dyn Store) -> &Reach {
        self.reach.get_or_init(|| match &self.identity {
            Some(identity) => Reach::of_agent(store, &identity.agent, identity.limits(), self.lens.clone()),
            None => Reach::of_operator(self.context),
        })
    }

    /// The reach without a token's groups, for an act that lasts and needs no `grant:manage`.
    pub fn lasting_reach(&self, store: &dyn Store) -> Reach {
        self.identity.as_ref().map_or(Reach::of_operator(self.context), |identity| {
            Reach::of_agent(store, &identity.agent, Limits { groups: None, ..identity.limits() }, None)
        })
    }

    pub fn capabilities(&self, store: &dyn Store) -> &Held {
        self.capabilities
            .get_or_init(|| Held::by(store, self.context, self.identity.as_ref(), self.reach(store).subjects()))
    }

    pub fn memberships(&self, store: &dyn Store) -> &Rc<Memberships> {
        self.memberships.get_or_init(|| Rc::new(Memberships::of(self.reach(store))))
    }

    /// What the group `*` holds, for telling whether every agent could read a row. `None` where this caller may write
    /// such rows anyway: it is a manager, or the context allows `grants_to_everyone`.
    pub fn everybody_if_out_of_bounds(&self, store: &dyn Store) -> Option<&(Reach, Memberships)> {
        let of_everybody = || {
            let is_bound = !self.is_manager() && !store::context_rules(store, self.context).grants_to_everyone;
            let reach = Reach::of(store, &is_bound.then(|| store.agent(self.context))??);
            let memberships = Memberships::of(&reach);
            Some((reach, memberships))
        };
        self.everybody.get_or_init(of_everybody).as_ref()
    }

    /// False only if nothing that it has worked out can depend on those agents' grants.
    pub fn may_rest_on_grants_of(&self, agents: &[Uuid]) -> bool {
        let has_keeper = self.key().is_some_and(|key| key.keeper.is_some());
        let is_among = |reach: &Reach| reach.subjects().iter().any(|subject| agents.contains(&subject.id));
        has_keeper || agents.contains(&self.context) || self.reach.get().is_none_or(is_among)
    }

    /// Whether working it out again would take more than a few lookups.
    pub fn is_costly(&self) -> bool {
        self.reach.get().is_some_and(Reach::is_costly)
    }

    pub fn agent_id(&self) -> Option<Uuid> {
        self.identity.as_ref().map(|identity| identity.agent.id)
    }

    pub fn key(&self) -> Option<&Key> {
        self.identity.as_ref()?.key.as_ref()
    }

    pub fn key_kind(&self) -> Option<KeyKind> {
        self.key().map(|key| key.kind)
    }

    pub fn is_manager(&self) -> bool {
        self.identity.as_ref().is_none_or(Identity::is_manager)
    }

    pub fn require_identity(&self) -> Result<&Identity> {
        self.identity.as_ref().ok_or_else(unauthenticated)
    }

    pub fn require_not_supervisor(&self) -> Result<()> {
        match self.key_kind() {
            Some(KeyKind::Supervisor) => Err(Code::WrongKeyKind.error("a supervisor key only reads")),
            _ => Ok(()),
        }
    }

    /// The place layer of a table that has no scope column.
    pub fn allows_unscoped(&self, store: &dyn Store, action: Action, table_context: ContextId) -> bool {
        self.reaches_unscoped(store, action, table_context) && (action != Action::Read || self.lens.is_none())
    }

    /// The same, whatever the lens.
    pub fn reaches_unscoped(&self, store: &dyn Store, action: Action, table_context: ContextId) -> bool {
        let limits = self.reach(store).limits();
        self.context == table_context && limits.floor.is_none() && limits.verbs.contains(action.verb())
    }

    pub fn agent(&self, store: &dyn Store, reference: &Reference) -> Result<Agent> {
        let agent = find_agent(store, self.context, reference).filter(|agent| !agent.deleted);
        agent.ok_or_else(|| not_found("agent", &reference.to_string()))
    }

    pub fn visible_scope(&self, store: &dyn Store, reference: &Reference) -> Result<Option<Scope>> {
        Ok(tree::find(store, self.context, reference)?.filter(|scope| self.reach(store).sees(store, scope.id)))
    }

    /// A hidden scope gives the same error as one that does not exist.
    pub fn scope(&self, store: &dyn Store, reference: &Reference) -> Result<Scope> {
        self.visible_scope(store, reference)?.ok_or_else(|| not_found("scope", &reference.to_string()))
    }

    pub fn visible_path(&self, store: &dyn Store, scope: Uuid) -> Option<String> {
        self.reach(store).sees(store, scope).then(|| tree::path_of(store, scope))
    }

    /// The key's floor. A scope where the caller has no verb goes by its id, since it may have been moved.
    pub fn floor_paths(&self, store: &dyn Store) -> Option<Vec<String>> {
        let floor = self.key()?.floor.as_ref()?;
        Some(floor.iter().map(|id| self.visible_path(store, *id).unwrap_or_else(|| id.to_string())).collect())
    }

    /// Whether a scope is inside the key's floor, whatever is granted there.
    pub fn floor_reaches(&self, store: &dyn Store, scope: Uuid) -> bool {
        let limits = self.reach(store).limits();
        limits.floor.is_none() || limits.reaches(&Lineage::of(store, scope))
    }

    /// Whether the key's floor and verbs leave room for `need` on a scope, whatever is granted there.
    pub fn key_allows(&self, store: &dyn Store, need: Verbs, scope: Uuid) -> bool {
        self.reach(store).limits().verbs_along(&Lineage::of(store, scope)).contains(need)
    }

    /// The scope that decides access to what a reference names, with no regard to visibility.
    pub fn deciding_scope(&self, store: &dyn Store, reference: &Reference) -> Result<Option<Uuid>> {
        let Reference::Text(text) = reference else { return Ok(reference.id()) };
        let mut known = self.deciding_scopes.borrow_mut();
        if let Some(id) = known.get(text) {
            return Ok(*id);
        }
        let scope = match tree::find(store, self.context, reference)? {
            None => houses::deciding_scope(store, self.context, &Path::parse(text)?),
            named => named,
        };
        let id = scope.map(|scope| scope.id);
        if known.len() < MAX_REMEMBERED_PATHS && text.len() <= path::MAX_BYTES {
            known.insert(text.clone(), id);
        }
        Ok(id)
    }

    /// Whether grants give the verbs on a scope, inside the key and whatever the lens.
    pub fn holds(&self, store: &dyn Store, need: Verbs, scope: Uuid) -> bool {
        self.reach(store).held(store, scope).contains(need)
    }

    pub fn require_held(&self, store: &dyn Store, need: Verbs, scope: Uuid) -> Result<()> {
        if self.holds(store, need, scope) { Ok(()) } else { Err(lacks(need)) }
    }

    /// With open houses, creating one needs no grant: only a key that reaches the root and has the verbs.
    pub fn require_may_create_under(&self, store: &dyn Store, need: Verbs, parent: Uuid) -> Result<()> {
        let by_open_houses = || {
            parent == self.context
                && self.key_allows(store, need, parent)
                && store::has_open_houses(store, self.context)
        };
        if self.holds(store, need, parent) || by_open_houses() {
            Ok(())
        } else {
            Err(self.cannot_create(store, parent))
        }
    }

    /// It says the same whether the place is closed or a hidden scope has the name.
    pub fn cannot_create(&self, store: &dyn Store, parent: Uuid) -> Error {
        let code = if self.floor_reaches(store, parent) { Code::Forbidden } else { Code::OutOfScope };
        code.error("the caller cannot create a scope there")
            .hint("That needs scope:create on the parent, and a free name.")
    }

    /// Whether an agent's keys are the caller's concern: its own, a bot's that it made or whose house it has `x` on.
    pub fn looks_after(&self, store: &dyn Store, agent: &Agent) -> bool {
        let is_own = self.agent_id().is_some_and(|id| id == agent.id || Some(id) == agent.author);
        let runs = |house| self.holds(store, Verbs::X, house);
        agent.context == self.context && (self.is_manager() || is_own || agent.house.is_some_and(runs))
    }

    /// A manager sees its context's agents. Others see themselves, their groups and the bots whose keys they manage.
    pub fn sees_agent(&self, store: &dyn Store, agent: &Agent) -> bool {
        self.reach(store).subjects().iter().any(|subject| subject.id == agent.id) || self.looks_after(store, agent)
    }

    /// The caller, if it looks after a bot's keys only by holding `x` on the bot's house.
    pub fn as_keeper_of(&self, bot: &Agent) -> Option<Uuid> {
        self.agent_id().filter(|id| !self.is_manager() && *id != bot.id && Some(*id) != bot.author)
    }

    /// A caller sees its own acts and those on scopes that it manages; a manager sees its whole context.
    pub fn sees_logged(&self, store: &dyn Store, entry: &Logged) -> bool {
        let narrowing = self.identity.as_ref().and_then(Identity::narrowing);
        let has_own_floor = narrowing.is_some_and(|only| only.floor.is_some());
        let is_within_key = || match entry.scope {
            Some(scope) => self.floor_reaches(store, scope),
            // An entry with no scope could be about something outside the key's floor. So a key with a floor sees it
            // only if that same key made it, and a token with a floor of its own never does.
            None => !has_own_floor && self.key().is_none_or(|own| own.floor.is_none() || Some(own.id) == entry.key),
        };
        entry.context == self.context
            && (self.is_manager()
                || entry.scope.is_some_and(|scope| self.manages(store, scope))
                || (entry.actor == self.agent_id() && is_within_key()))
    }

    /// Nobody but a manager gets a key with capabilities beyond its own. `list` is the key's.
    pub fn require_may_have_key(&self, store: &dyn Store, agent: &Agent, list: Option<&[String]>) -> Result<()> {
        let Some(holder) = self.agent_id().filter(|_| !self.is_manager()) else { return Ok(()) };
        self.capabilities(store).check_covers_key(store, holder, agent, list)
    }

    /// Whether the caller is a manager with every verb, and the scope, live or deleted, is in its context.
    pub fn governs(&self, store: &dyn Store, scope: Uuid) -> bool {
        self.is_manager()
            && self.reach(store).limits().verbs == Verbs::ALL
            && store.scope(scope).is_some_and(|scope| scope.context == self.context)
    }

    /// Whether the caller may read and change the grants on a scope.
    pub fn manages(&self, store: &dyn Store, scope: Uuid) -> bool {
        self.governs(store, scope) || self.reach(store).allows(store, Verbs::GRANT_MANAGE, scope)
    }

    pub fn require_manages(&self, store: &dyn Store, scope: Uuid) -> Result<()> {
        if self.manages(store, scope) { Ok(()) } else { Err(lacks(Verbs::GRANT_MANAGE)) }
    }
}

pub fn lacks(need: Verbs) -> Error {
    Code::Forbidden.error(format!("this needs {need} on the scope")).with("required_verbs", need.names())
}

pub fn addressed_context(store: &dyn Store, connection: &Connection) -> Result<ContextId> {
    let name = connection.context_name();
    store.context_named(name).ok_or_else(|| not_found("context", name).hint("Check the setting ambit.context."))
}

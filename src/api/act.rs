//! The start of every change to access: who is acting, and the locks that keep the guards true.
//!
//! An act reads the latest committed state, whatever the isolation level, and reads it again after each
//! lock. Changes in one house therefore take turns, and each is judged on what the one before left.

use std::collections::BTreeSet;

use uuid::Uuid;

use super::log::Entry;
use crate::model::caller::{Caller, addressed_context};
use crate::model::facts::error::{Code, Error, Result};
use crate::model::facts::names::Reference;
use crate::model::facts::records::{Agent, ContextId, Scope};
use crate::model::facts::store::Store;
use crate::model::facts::verbs::Action;
use crate::model::guards::admins::{self, Verdict};
use crate::model::guards::ceiling::Ceiling;
use crate::model::place::tree::Lineage;
use crate::pg::catalog::relation::Relation;
use crate::pg::fmgr::call::{Call, FromCall};
use crate::pg::session::settings;
use crate::pg::session::write_origin::WriteOrigin;
use crate::pg::store::locks::ContextLock;
pub use crate::pg::store::locks::Purpose;
use crate::pg::store::snapshot::Snapshot;
use crate::pg::store::tables::Tables;
use crate::pg::store::{batch, sql, writes};
use crate::pg::values::value::ObjectId;

pub fn latest() -> Tables {
    Tables::new(Snapshot::latest())
}

/// Applies the last-admin guard to the rows of `ambit.permissions` that plain DML has changed so far.
///
/// It runs when such a statement ends, and before any other change of access. So each change starts from a
/// state that has passed the guard, however the caller nests them.
pub fn settle_batch() -> Result<()> {
    let rows = batch::rows();
    if !rows.is_empty() {
        let (before, after) = (Tables::before_batch(), latest());
        let checked = rows.into_iter().map(|(agent, scope)| admins::check_grant(&before, &after, agent, scope));
        let verdict = checked.collect::<std::result::Result<Vec<_>, _>>().map(|not_live| not_live.concat());
        keep_admins(verdict, |scope| Caller::of(&before, &settings::connection()).ok()?.visible_path(&before, scope))?;
        batch::close();
    }
    Ok(())
}

/// Acts on the last-admin guard's verdict. A refusal names the scope if the caller saw it before the change.
fn keep_admins(verdict: Verdict, visible_path: impl Fn(Uuid) -> Option<String>) -> Result<()> {
    verdict.map(writes::scopes::note_lost_admins).map_err(|scope| scope.refusal(visible_path(scope.0)))
}

/// The moment at which the caller's rights are judged.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Rights {
    Present,
    /// For plain DML on `ambit.permissions`, so that the order of a statement's rows does not matter.
    BeforeBatch,
}

impl Rights {
    fn store(self) -> Tables {
        if self == Self::Present { latest() } else { Tables::before_batch() }
    }
}

pub struct Act {
    pub store: Tables,
    pub caller: Caller,
    rights: Rights,
}

impl FromCall<'_> for Act {
    fn from_call(_: &mut Call) -> Result<Self> {
        settle_batch()?;
        let store = latest();
        let caller = Caller::of(&store, &settings::connection())?;
        caller.require_not_supervisor()?;
        Ok(Self { store, caller, rights: Rights::Present })
    }
}

/// An act by an operator or by a caller with a management key.
pub struct Manager(pub Act);

impl FromCall<'_> for Manager {
    fn from_call(call: &mut Call) -> Result<Self> {
        let act = Act::from_call(call)?;
        require_manager(&act.caller).map(|()| Self(act))
    }
}

/// An act by an operator that has no identity.
pub struct Operator(pub Act);

impl FromCall<'_> for Operator {
    fn from_call(call: &mut Call) -> Result<Self> {
        match Act::from_call(call) {
            Ok(act) if act.caller.identity.is_none() => Ok(Self(act)),
            Err(error) if error.code == Code::NotFound => Err(error),
            _ => Err(operators_only()),
        }
    }
}

pub fn operators_only() -> Error {
    Code::Forbidden
        .error("only an operator can do this")
        .hint("Connect as a superuser or a role named with ambit.trust_operator(), and do not log in.")
}

pub fn require_manager(caller: &Caller) -> Result<()> {
    if caller.is_manager() {
        return Ok(());
    }
    Err(Code::Forbidden.error("only a manager can do this").hint("Use an operator's role or a management key."))
}

impl Act {
    /// The act behind a trigger. An operator, or a role that bypasses the table's RLS, acts in the row's context.
    pub fn on_row(table: &Relation, rights: Rights, scope: Option<Uuid>) -> Result<Self> {
        if rights == Rights::Present {
            settle_batch()?;
        }
        let (store, connection) = (rights.store(), settings::connection());
        let caller = match Caller::of(&store, &connection) {
            Ok(caller) if caller.identity.is_some() => caller,
            Err(error) if table.binds_caller() || !connection.login.is_empty() => return Err(error),
            _ => Caller::operator(match scope.and_then(|id| latest().scope(id)) {
                Some(scope) => scope.context,
                None => addressed_context(&store, &connection)?,
            }),
        };
        caller.require_not_supervisor()?;
        Ok(Self { store, caller, rights })
    }

    /// For what follows from DDL, which only a table's owner can run.
    pub fn by_owner(context: ContextId) -> Result<Self> {
        settle_batch().map(|()| Self { store: latest(), caller: Caller::operator(context), rights: Rights::Present })
    }

    /// The act behind a change to a membership table. Without an identity it takes an operator, or BYPASSRLS.
    pub fn in_batch(context: ContextId) -> Result<Self> {
        let (rights, connection) = (Rights::BeforeBatch, settings::connection());
        let store = rights.store();
        let bypasses_rls = || {
            let query = "SELECT to_json(true) FROM pg_roles WHERE oid = $1 AND rolbypassrls";
            connection.login.is_empty() && !sql::query::<bool>(query, &[&ObjectId(connection.outer_role)]).is_empty()
        };
        let caller = match Caller::of(&store, &connection) {
            Ok(caller) if caller.identity.is_some() => caller,
            // An operator's erasure runs the table's triggers as their owner, who is no operator.
            Err(error) if !WriteOrigin::current().is_erasure() && !bypasses_rls() => return Err(error),
            _ => Caller::operator(context),
        };
        caller.require_not_supervisor()?;
        if caller.context != context {
            return Err(Code::Forbidden.error("the table gives grants in another context"));
        }
        Ok(Self { store, caller, rights })
    }

    pub fn context(&self) -> ContextId {
        self.caller.context
    }

    pub fn agent(&self, reference: &Reference) -> Result<Agent> {
        self.caller.agent(&self.store, reference)
    }

    pub fn scope(&self, reference: &Reference) -> Result<Scope> {
        self.caller.scope(&self.store, reference)
    }

    pub fn ceiling(&self) -> Ceiling<'_> {
        Ceiling { store: &self.store, actor: self.caller.reach(&self.store) }
    }

    /// A function that changes a table's rows needs the capability that the same change by DML would.
    pub fn require_capability(&self, resource: Option<&str>, action: Action) -> Result<()> {
        match resource.filter(|_| self.caller.identity.is_some()) {
            Some(resource) => self.caller.capabilities(&self.store).require_action(resource, action),
            None => Ok(()),
        }
    }

    pub fn keep_admins(&self, verdict: Verdict) -> Result<()> {
        keep_admins(verdict, |scope| self.caller.visible_path(&self.store, scope))
    }

    pub fn log(&self, entry: Entry) {
        entry.write(self.context(), self.caller.identity.as_ref());
    }

    pub fn refresh(&mut self) -> Result<()> {
        self.store = self.rights.store();
        self.caller = self.caller.renewed(&self.store)?;
        Ok(())
    }

    /// For a change of the grants on the scopes. Who has no right to make it gets no lock.
    pub fn lock_managed(&mut self, scopes: &[Uuid]) -> Result<()> {
        let require = |act: &Self| scopes.iter().try_for_each(|scope| act.caller.require_manages(&act.store, *scope));
        require(self)?;
        self.lock_houses(Purpose::Change, scopes)?;
        require(self)
    }

    pub fn lock_context(&mut self, lock: ContextLock) -> Result<()> {
        lock.take(self.context());
        self.refresh()
    }

    /// Locks the houses that the scopes are in. A change to the root itself reaches every house.
    pub fn lock_houses(&mut self, purpose: Purpose, scopes: &[Uuid]) -> Result<()> {
        let context = self.context();
        if purpose == Purpose::Change && scopes.contains(&context) {
            ContextLock::Admins.take(context);
        } else {
            ContextLock::Admins.share(context);
        }
        let mut locked = BTreeSet::new();
        // A scope may have been moved to another house during the wait.
        loop {
            let store = latest();
            let houses: BTreeSet<Uuid> = scopes.iter().filter_map(|id| Lineage::of(&store, *id).house()).collect();
            if houses.is_subset(&locked) {
                return self.refresh();
            }
            for house in houses {
                writes::scopes::lock_house(context, house, purpose);
                locked.insert(house);
            }
        }
    }
}

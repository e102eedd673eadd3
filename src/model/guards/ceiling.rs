//! The grantor ceiling: no act of an agent leaves anybody with a new verb on an existing scope
//! where the actor does not hold that verb, or for longer than it holds it.
//!
//! Going down from the changed scope, a gain can only shrink, and the actor's verbs shrink only at
//! its own restricting rows. So those rows and the changed scope are all that must be checked.
//! Deleted scopes count, because they can be restored.
//!
//! What the actor holds through the groups of a token, it holds until that token expires.

use foldhash::HashSet;
use uuid::Uuid;

use super::context_rules;
use crate::model::facts::error::{Code, Result};
use crate::model::facts::records::Grant;
use crate::model::facts::store::{self, Store};
use crate::model::facts::time::{Instant, Span};
use crate::model::facts::verbs::Verbs;
use crate::model::place::groups::Subject;
use crate::model::place::reach::Reach;
use crate::model::place::tree::Lineage;
use crate::model::place::walk::{Walk, restricted_below};

/// Setting or, with no grant, removing the row of one agent on one scope.
#[derive(Clone, Copy, Debug)]
pub struct Change {
    pub agent: Uuid,
    pub scope: Uuid,
    pub grant: Option<Grant>,
}

impl From<Grant> for Change {
    fn from(grant: Grant) -> Self {
        Self { agent: grant.agent, scope: grant.scope, grant: Some(grant) }
    }
}

/// The actor, and the state in which its rights are judged.
pub struct Ceiling<'a> {
    pub store: &'a dyn Store,
    pub actor: &'a Reach,
}

impl Ceiling<'_> {
    /// Checks changes that are about to be made to the grants in `current`.
    pub fn check_grants(&self, current: &dyn Store, changes: &[Change]) -> Result<()> {
        if self.actor.is_manager() {
            return Ok(());
        }
        for change in changes {
            let Change { agent, scope: top, grant } = *change;
            let (lineage, authority) = (Lineage::of(current, top), self.manages_until(top));
            // What the row itself adds must be the actor's to give, even if its subject inherits it today.
            let [old, new] = [current.grant(agent, top), grant].map(|row| Walk::of_row(row, &lineage));
            self.check(&self.holdings(top, authority), agent, &old, &new)?;

            let proposed = |scope| match changes.iter().rfind(|other| (other.agent, other.scope) == (agent, scope)) {
                Some(change) => change.grant,
                None => current.grant(agent, scope),
            };
            for scope in self.checkpoints(top) {
                let lineage = Lineage::of(current, scope);
                let (before, after) = (Walk::of(current, agent, &lineage), Walk::through(&lineage, proposed));
                self.check(&self.holdings(scope, authority), agent, &before, &after)?;
            }
        }
        Ok(())
    }

    /// Checks one of several shares that add up to an agent's grant, as if it were the only one.
    pub fn check_share(&self, current: &dyn Store, agent: Uuid, scope: Uuid, old: Verbs, new: Verbs) -> Result<()> {
        if self.actor.is_manager() {
            return Ok(());
        }
        let authority = self.manages_until(scope);
        self.checkpoints(scope).into_iter().try_for_each(|checkpoint| {
            let lineage = Lineage::of(current, checkpoint);
            let [before, after] = [old, new].map(|share| {
                let own = Grant::of_mode(agent, scope, share.mode());
                Walk::through(&lineage, |at| if at == scope { Some(own) } else { current.grant(agent, at) })
            });
            self.check(&self.holdings(checkpoint, authority), agent, &before, &after)
        })
    }

    /// Checks that the actor may have every verb for good on rows that are below a scope already.
    pub fn check_takeover(&self, scope: Uuid) -> Result<()> {
        let (lineage, all) = (Lineage::of(self.store, scope), Grant::of_mode(Uuid::nil(), scope, Verbs::ALL.mode()));
        self.holdings(scope, Instant::NEVER).check(&Walk::of_row(None, &lineage), &Walk::of_row(Some(all), &lineage))
    }

    /// Checks a move, or a reopening of inheritance, that turned `before` into `after`.
    pub fn check_new_ancestors(&self, before: &dyn Store, after: &dyn Store, top: Uuid) -> Result<()> {
        if self.actor.is_manager() {
            return Ok(());
        }
        let authority = self.manages_until(top);
        for scope in self.checkpoints(top) {
            let holdings = self.holdings(scope, authority);
            let (old, new) = (Lineage::of(before, scope), Lineage::of(after, scope));
            let ancestors = new.inherited().iter().skip_while(|ancestor| ancestor.id != top).skip(1);
            let subjects: HashSet<Uuid> = match holdings.has_everything_for_good() {
                // Then only the context's rule about `*` can refuse.
                true => [self.actor.context()].into_iter().collect(),
                false => ancestors.flat_map(|ancestor| after.grants_on(ancestor.id)).map(|grant| grant.agent).collect(),
            };
            for subject in subjects {
                self.check(&holdings, subject, &Walk::of(before, subject, &old), &Walk::of(after, subject, &new))?;
            }
        }
        Ok(())
    }

    /// Where a context keeps grants to `*` for its managers, an agent has nothing that it may give that group.
    fn check(&self, holdings: &Holdings, subject: Uuid, before: &Walk, after: &Walk) -> Result<()> {
        let context = self.actor.context();
        if subject == context && !store::context_rules(self.store, context).grants_to_everyone {
            let nothing = Holdings { now: holdings.now, key_verbs: Verbs::NONE, walks: Vec::new() };
            return nothing.check(before, after).map_err(|_| context_rules::only_managers("give access to everybody"));
        }
        holdings.check(before, after)
    }

    fn checkpoints(&self, top: Uuid) -> Vec<Uuid> {
        let subjects: Vec<Uuid> = self.actor.subjects().iter().map(|subject| subject.id).collect();
        let below = self.store.scope(top).map(|scope| restricted_below(self.store, scope, &subjects));
        std::iter::once(top).chain(below.into_iter().flatten()).collect()
    }

    /// One who may change a scope's grants only by a token cannot give even its own verbs for longer than that.
    fn manages_until(&self, scope: Uuid) -> Instant {
        if self.actor.limits().groups.is_none() {
            return Instant::NEVER;
        }
        let Holdings { now, walks, .. } = self.holdings(scope, Instant::NEVER);
        let managing = walks.iter().filter(|(walk, _)| walk.verbs_at(now).contains(Verbs::GRANT_MANAGE));
        managing.map(|(_, until)| *until).max().unwrap_or(Instant::NEVER)
    }

    /// Nothing counts from `end` on.
    fn holdings(&self, scope: Uuid, end: Instant) -> Holdings {
        let (lineage, now) = (Lineage::of(self.store, scope), self.store.clock().now());
        let walk_of = |subject: &Subject| {
            // A token in its leeway has expired, and still counts for the present moment.
            let until = subject.claimed_until.map_or(end, |until| until.max(now.after(Span(1))));
            (Walk::of(self.store, subject.id, &lineage), until)
        };
        let walks = self.actor.subjects().iter().map(walk_of).collect();
        Holdings { now, key_verbs: self.actor.limits().verbs_along(&lineage), walks }
    }
}

/// What the actor holds on one scope, over time.
struct Holdings {
    now: Instant,
    key_verbs: Verbs,
    /// Each with the moment from which it no longer counts.
    walks: Vec<(Walk, Instant)>,
}

impl Holdings {
    fn verbs_at(&self, moment: Instant) -> Verbs {
        let counted = self.walks.iter().filter(|(_, until)| moment < *until);
        counted.fold(Verbs::NONE, |held, (walk, _)| held | walk.verbs_at(moment)) & self.key_verbs
    }

    fn moments<'a>(&'a self, others: impl Iterator<Item = &'a Walk>) -> Vec<Instant> {
        let ends = self.walks.iter().filter_map(|(_, until)| until.finite());
        let expiries = self.walks.iter().map(|(walk, _)| walk).chain(others).flat_map(Walk::expiries).chain(ends);
        let mut moments: Vec<Instant> = expiries.filter(|moment| *moment > self.now).chain([self.now]).collect();
        moments.sort_unstable();
        moments
    }

    fn has_everything_for_good(&self) -> bool {
        self.moments(std::iter::empty()).into_iter().all(|moment| self.verbs_at(moment) == Verbs::ALL)
    }

    /// Whenever the subject gains a verb, the actor must have held it from now until then.
    fn check(&self, before: &Walk, after: &Walk) -> Result<()> {
        let mut held_throughout = Verbs::ALL;
        for moment in self.moments([before, after].into_iter()) {
            held_throughout &= self.verbs_at(moment);
            let excess = after.verbs_at(moment) - before.verbs_at(moment) - held_throughout;
            if excess.is_empty() {
                continue;
            }
            let (how, hint) = if self.verbs_at(self.now).contains(excess) {
                ("for longer than the grantor holds it", "Set an expiry no later than the grantor's own.")
            } else {
                ("where the grantor does not hold it", "The change reaches every scope below; grant less, or lower.")
            };
            let error = Code::GrantorCeiling.error(format!("this would give {excess} {how}"));
            return Err(error.hint(hint).with("verbs", excess.names()));
        }
        Ok(())
    }
}

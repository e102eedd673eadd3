//! Applies rules to one row in hand, as their SQL would, and says why they refuse it.

use super::{PLACE_AND_LISTS, Part, Rule};
use crate::model::caller::Caller;
use crate::model::facts::error::{Code, Error, Result};
use crate::model::facts::store::Store;
use crate::model::facts::verbs::{Action, Verbs};
use crate::model::tables::row::{RowAccess, RowPlace};

impl Caller {
    /// Passes if one of the rules holds. Otherwise it gives the first rule's reason.
    pub fn require_row(&self, store: &dyn Store, rules: &[Rule], row: &RowAccess) -> Result<()> {
        let mut first_failure = None;
        for rule in rules {
            let action = rule.command.action();
            let Some(part) = rule.parts.iter().find(|part| !self.meets(store, action, **part, row)) else {
                return Ok(());
            };
            first_failure.get_or_insert((action, *part));
        }
        Err(match first_failure {
            Some((action, part)) => self.refusal(store, action, part, Some(row)),
            None => Code::Forbidden.error("no rule of the table allows that"),
        })
    }

    /// Whether the row's place and lists allow an action, whatever else its table asks.
    pub fn allows_row(&self, store: &dyn Store, action: Action, row: &RowAccess) -> bool {
        PLACE_AND_LISTS.iter().all(|part| self.meets(store, action, *part, row))
    }

    fn meets(&self, store: &dyn Store, action: Action, part: Part, row: &RowAccess) -> bool {
        match part {
            Part::Capability(resource) => self.capabilities(store).allows(resource, action),
            Part::Place => self.is_in_place(store, action, &row.place),
            Part::Lists => row.keys(action).all(|keys| self.memberships(store).admit(store, &keys)),
            Part::OwnMembership => row.is_own_membership,
        }
    }

    fn is_in_place(&self, store: &dyn Store, action: Action, place: &RowPlace) -> bool {
        let reach = self.reach(store);
        match place {
            RowPlace::Context(context) => self.allows_unscoped(store, action, *context),
            RowPlace::Set(set) => set.as_ref().is_some_and(|set| reach.allows_set(store, action, set)),
            RowPlace::Scope(scope) | RowPlace::Tree(scope) => {
                scope.is_some_and(|scope| reach.allows(store, need_at(place, action), scope))
            }
        }
    }

    /// Why a part has failed. It can say more if it has the row.
    pub fn refusal(&self, store: &dyn Store, action: Action, part: Part, row: Option<&RowAccess>) -> Error {
        let own_lists_admit =
            |row: &RowAccess| self.meets(store, action, part, &RowAccess { parents_lists: Vec::new(), ..row.clone() });
        match part {
            Part::Capability(resource) => {
                let held = self.capabilities(store);
                held.missing(&held.catalogue.needed(resource, action))
            }
            Part::Place => out_of_scope(row.map_or(action.verb(), |row| need_at(&row.place, action))),
            Part::Lists if row.is_some_and(own_lists_admit) => Code::Forbidden.error(format!(
                "the lists of a row that it follows do not let the caller {} that",
                action.on_parent().name()
            )),
            Part::Lists => Code::Forbidden.error(format!("the row's lists do not let the caller {} it", action.name())),
            Part::OwnMembership => Code::Forbidden.error("the row is not the caller's own"),
        }
    }
}

fn need_at(place: &RowPlace, action: Action) -> Verbs {
    if matches!(place, RowPlace::Tree(_)) { action.bundle() } else { action.verb() }
}

/// It says the same whether or not the scope exists.
pub fn out_of_scope(need: Verbs) -> Error {
    Code::OutOfScope
        .error(format!("the caller does not have {need} on that scope"))
        .with("required_verbs", need.names())
}

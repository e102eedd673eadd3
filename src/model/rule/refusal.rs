//! Why a row is refused: the first part of a rule that fails, in words.

use super::judge::Judge;
use super::{Part, Rule};
use crate::model::caller::Caller;
use crate::model::facts::error::{Code, Error, Result};
use crate::model::facts::store::Store;
use crate::model::facts::verbs::{Action, Verbs};
use crate::model::tables::row::RowAccess;

impl Caller {
    /// Passes if one of the rules holds. Otherwise it gives the first rule's reason.
    pub fn require_row(&self, store: &dyn Store, rules: &[Rule], row: &RowAccess) -> Result<()> {
        let failures =
            rules.iter().map(|rule| Some((rule.command, Judge::Caller(self).failed_part(store, rule, row)?)));
        match failures.collect::<Option<Vec<_>>>().as_deref() {
            None => Ok(()),
            Some([(command, part), ..]) => Err(self.refusal(store, command.action(), *part, Some(row))),
            Some([]) => Err(Code::Forbidden.error("no rule of the table allows that")),
        }
    }

    /// Why a part has failed. It can say more if it has the row.
    pub fn refusal(&self, store: &dyn Store, action: Action, part: Part, row: Option<&RowAccess>) -> Error {
        let own_lists_admit = |row: &RowAccess| {
            Judge::Caller(self).meets(store, action, part, &RowAccess { parents_lists: Vec::new(), ..row.clone() })
        };
        match part {
            Part::Capability(resource) => {
                let held = self.capabilities(store);
                held.missing(&held.catalogue.needed(resource, action))
            }
            Part::Place => out_of_scope(row.map_or(action.verb(), |row| row.place.need(action))),
            Part::Lists if row.is_some_and(own_lists_admit) => Code::Forbidden.error(format!(
                "the lists of a row that it follows do not let the caller {} that",
                action.on_parent().name()
            )),
            Part::Lists => Code::Forbidden.error(format!("the row's lists do not let the caller {} it", action.name())),
            Part::OwnMembership => Code::Forbidden.error("the row is not the caller's own"),
        }
    }
}

/// It says the same whether or not the scope exists.
pub fn out_of_scope(need: Verbs) -> Error {
    Code::OutOfScope
        .error(format!("the caller does not have {need} on that scope"))
        .with("required_verbs", need.names())
}

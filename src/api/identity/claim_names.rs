//! The arguments that `add_issuer` and `trust_gateway` share.

use crate::model::facts::error::{Result, invalid};
use crate::model::facts::names;
use crate::model::facts::records::ClaimNames;
use crate::pg::fmgr::call::arguments;

arguments! {
    /// NULL keeps what is stored, and `''` means none.
    #[derive(Default)]
    pub struct GivenNames {
        subject_claim: Option<String>,
        agent_prefix: Option<String>,
        capabilities_claim: Option<String>,
        groups_claim: Option<String>,
        group_prefix: Option<String>,
    }
}

impl GivenNames {
    pub fn has_any_claim(&self) -> bool {
        [&self.subject_claim, &self.capabilities_claim, &self.groups_claim].iter().any(|claim| claim.is_some())
    }

    pub fn over(self, stored: ClaimNames) -> Result<ClaimNames> {
        let merge = |what, given: Option<String>, stored: Option<String>| {
            given.iter().filter(|text| !text.is_empty()).try_for_each(|text| names::check(what, text))?;
            Ok(given.or(stored))
        };
        let unless_empty = |text: Option<String>| text.filter(|text| !text.is_empty());
        let gives_group_prefix = unless_empty(self.group_prefix.clone()).is_some();
        let names = ClaimNames {
            subject_claim: unless_empty(merge("subject_claim", self.subject_claim, stored.subject_claim)?),
            agent_prefix: unless_empty(merge("agent_prefix", self.agent_prefix, stored.agent_prefix)?),
            capabilities_claim: merge("capabilities_claim", self.capabilities_claim, stored.capabilities_claim)?,
            groups_claim: unless_empty(merge("groups_claim", self.groups_claim, stored.groups_claim)?),
            group_prefix: unless_empty(merge("group_prefix", self.group_prefix, stored.group_prefix)?),
        };
        if gives_group_prefix && names.groups_claim.is_none() {
            return Err(invalid("a group_prefix needs a groups_claim"));
        }
        Ok(names)
    }
}

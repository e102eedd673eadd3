//! A context's catalogue: which capabilities exist, and what a list of them gives.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::facts::definitions::{Rules, Section, Words};
use crate::model::facts::error::{Error, Result, invalid, quoted};
use crate::model::facts::names;
use crate::model::facts::records::ContextId;
use crate::model::facts::store::{self, Store};
use crate::model::facts::verbs::Action;

pub type Capabilities = BTreeSet<String>;

#[derive(Clone, Debug, Default)]
pub struct Catalogue {
    pub rules: Rules,
    pub capabilities: Capabilities,
    pub aliases: BTreeMap<String, Words>,
}

impl Catalogue {
    pub fn of(store: &dyn Store, context: ContextId) -> Self {
        Self {
            rules: store::read(store, context, Section::Rules, "").unwrap_or_default(),
            capabilities: store.definitions(context, Section::Capabilities).map(|(name, _)| name).collect(),
            aliases: store::read_all(store, context, Section::Aliases),
        }
    }

    /// The capabilities that a name stands for: itself, an alias's, or none.
    fn stands_for<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a String> {
        self.capabilities.get(name).into_iter().chain(self.aliases.get(name).into_iter().flat_map(|list| &list.0))
    }

    /// What a list gives. Unknown names give nothing.
    pub fn expand(&self, list: &[String]) -> Capabilities {
        // Not `collect`, which would hold every repeat of a name at once.
        let mut given = Capabilities::new();
        given.extend(names::split_list(list).flat_map(|name| self.stands_for(name)).cloned());
        if self.rules.write_implies_read {
            let reads = given.iter().filter_map(|name| name.strip_suffix(":write")).map(|name| format!("{name}:read"));
            given.extend(reads.filter(|read| self.capabilities.contains(read)).collect::<Vec<_>>());
        }
        given
    }

    /// What the list of a key or a role gives. Only there can an empty list mean everything.
    pub fn expand_stored(&self, list: &[String]) -> Capabilities {
        if list.is_empty() && self.rules.empty_means_all { self.capabilities.clone() } else { self.expand(list) }
    }

    pub fn satisfies(&self, held: &Capabilities, name: &str) -> bool {
        let mut needed = self.stands_for(name).peekable();
        needed.peek().is_some() && needed.all(|capability| held.contains(capability))
    }

    pub fn check_known(&self, list: &[String]) -> Result<()> {
        list.iter().find(|name| !self.knows(name)).map_or(Ok(()), |name| Err(unknown_capability(name)))
    }

    pub fn knows(&self, name: &str) -> bool {
        self.capabilities.contains(name) || self.aliases.contains_key(name)
    }

    /// The capability that an action on a resource needs.
    pub fn needed(&self, resource: &str, action: Action) -> String {
        let exact = format!("{resource}:{}", action.name());
        if action == Action::Delete && !self.capabilities.contains(&exact) {
            return self.needed(resource, Action::Write);
        }
        exact
    }
}

pub fn unknown_capability(name: &str) -> Error {
    invalid(format!("{} is not in the catalogue of capabilities", quoted(name)))
        .hint("See ambit.capabilities; add to it with ambit.define_capability() or ambit.use_preset().")
}

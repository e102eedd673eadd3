//! What a context defines: its rules, capabilities, roles, elevations, tools and named policies.
//!
//! Each definition is stored on its own, as the JSON that it has in the config document.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::error::{Error, Result, invalid};
use super::names::{self, keyword_enum};

/// The two policies of row lists that are built in.
pub const OWNER_ONLY: &str = "owner-only";
pub const PUBLIC: &str = "public";

/// The entries of [`Section::Settings`].
pub const OPEN_HOUSES: &str = "open_houses";
pub const CONTEXT_RULES: &str = "context_rules";

/// Limits on what a context's agents can do to each other. They do not bind managers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ContextRules {
    pub grants_to_everyone: bool,
    pub max_scopes_per_agent: Option<usize>,
}

impl Default for ContextRules {
    fn default() -> Self {
        Self { grants_to_everyone: true, max_scopes_per_agent: None }
    }
}

keyword_enum!(Section, {
    Rules = "rules",
    Capabilities = "capabilities",
    Aliases = "aliases",
    Roles = "roles",
    Elevations = "elevations",
    Tools = "tools",
    Policies = "policies",
    /// Holds `open_houses` and the context's rules, which the document leaves out.
    Settings = "settings"
});

/// Capability names, sorted. They may be typed as a list, or as text with commas or spaces.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "TypedWords")]
pub struct Words(pub Vec<String>);

impl Words {
    pub fn split(list: &[String]) -> Result<Self> {
        names::check_list_length(names::split_list(list).count())?;
        let words: BTreeSet<&str> = names::split_list(list).collect();
        // An empty list can mean everything, so a slip must not turn into one.
        if words.is_empty() && !list.is_empty() {
            return Err(invalid("the list of capabilities holds only blanks").hint("An empty list is written '{}'."));
        }
        Ok(Self(words.into_iter().map(String::from).collect()))
    }
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a list of capability names")]
enum TypedWords {
    Text(String),
    List(Vec<String>),
}

impl TryFrom<TypedWords> for Words {
    type Error = Error;

    fn try_from(typed: TypedWords) -> Result<Self> {
        match typed {
            TypedWords::Text(text) => Self::split(&[text]),
            TypedWords::List(list) => Self::split(&list),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Rules {
    pub write_implies_read: bool,
    pub empty_means_all: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Elevation {
    pub additional: Words,
    pub roles: BTreeSet<String>,
    #[serde(default = "one_hour")]
    pub max_ttl_seconds: f64,
}

fn one_hour() -> f64 {
    3_600.0
}

impl Elevation {
    pub fn is_open_to(&self, roles: &BTreeSet<String>) -> bool {
        !self.roles.is_disjoint(roles)
    }
}

/// A named policy. Its lists hold names of agents and groups.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Policy {
    pub readers: Vec<String>,
    pub writers: Vec<String>,
}

impl Policy {
    pub fn listed(&self) -> impl Iterator<Item = &String> {
        self.readers.iter().chain(&self.writers)
    }
}

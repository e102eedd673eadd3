//! How a membership table's rows turn into grants.
//!
//! The JSON of [`Membership`] is stored with the table, so its form is fixed.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::model::facts::definitions::Section;
use crate::model::facts::error::{Code, Result, quoted};
use crate::model::facts::json;
use crate::model::facts::records::ContextId;
use crate::model::facts::store::{self, Store};
use crate::model::facts::verbs::Mode;
use crate::model::placement::template::{Part, Template, Values};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Membership {
    /// Names the table in Ambit's own rows, across renames and dumps.
    pub source: Uuid,
    pub context: ContextId,
    pub agent: Template,
    /// A path or, with no literal part, one placeholder that holds a scope's id.
    pub scope: Template,
    pub modes: Modes,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Modes {
    Fixed(i32),
    ByRole { column: usize, modes: BTreeMap<String, i32> },
}

/// What one row asks for.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Member {
    pub agent: String,
    /// A path, or an id.
    pub scope: String,
    pub role: Option<String>,
    /// `None` for an unknown role, which gives nothing.
    pub mode: Option<i32>,
}

impl Modes {
    /// Reads `{"owner": "rwx", "viewer": 4}`.
    pub fn by_role(column: usize, json: &str) -> Result<Self> {
        const EXAMPLE: &str = r#"Write an object such as {"owner": "rwx", "member": "rw-"}."#;
        let typed: BTreeMap<String, serde_json::Value> =
            json::parse("modes", json).map_err(|error| error.hint(EXAMPLE))?;
        let parse = |(role, mode): (String, serde_json::Value)| {
            let mode = Mode::parse(&mode.as_str().map_or(mode.to_string(), String::from));
            mode.map(|mode| (role.clone(), mode.number())).map_err(|error| error.at(&format!("modes.{role}")))
        };
        Ok(Self::ByRole { column, modes: typed.into_iter().map(parse).collect::<Result<_>>()? })
    }
}

impl Membership {
    pub fn names_scope_by_id(&self) -> bool {
        self.scope.house().is_empty()
    }

    /// Where an agent's name is one whole column between two literals: that column's place in the table's list.
    pub fn agent_column(&self) -> Option<usize> {
        let [only] = Vec::from_iter(self.agent.placeholders())[..] else { return None };
        only.fields.is_empty().then_some(only.column)
    }

    /// What that column holds in a row for an agent of this name.
    pub fn value_in(&self, name: &str) -> Option<String> {
        let (start, end) = literal_ends(&self.agent);
        name.strip_prefix(start)?.strip_suffix(end).map(String::from)
    }

    /// `None` for a row with a NULL agent or scope.
    pub fn member(&self, agent: &Values, scope: &Values, role: Option<String>) -> Result<Option<Member>> {
        let scope = match self.names_scope_by_id() {
            true => self.scope.name(scope),
            false => self.scope.path(scope).transpose()?.map(|path| path.to_string()),
        };
        let mode = match &self.modes {
            Modes::Fixed(mode) => Some(*mode),
            Modes::ByRole { modes, .. } => role.as_ref().and_then(|role| modes.get(role)).copied(),
        };
        Ok(self.agent.name(agent).zip(scope).map(|(agent, scope)| Member { agent, scope, role, mode }))
    }
}

/// The entry of [`Section::Settings`] that lists the templates of members' names.
pub const MEMBER_NAMES: &str = "member_names";

pub fn member_names(store: &dyn Store, context: ContextId) -> Vec<Template> {
    store::read(store, context, Section::Settings, MEMBER_NAMES).unwrap_or_default()
}

/// What comes before a name's first placeholder, and after its last.
fn literal_ends(Template(parts): &Template) -> (&str, &str) {
    let [start, end] =
        [parts.first(), parts.last()].map(|part| if let Some(Part::Literal(text)) = part { text } else { "" });
    (start, end)
}

/// A name is never used again, so a bot that took a future member's would shut that member out for good.
pub fn check_is_no_members_name(store: &dyn Store, context: ContextId, name: &str) -> Result<()> {
    let fits = |template: &Template| {
        let (start, end) = literal_ends(template);
        start.len() + end.len() > 0 && name.starts_with(start) && name.ends_with(end)
    };
    if member_names(store, context).iter().any(fits) {
        let fault = Code::Forbidden.error(format!("names like {} are kept for members", quoted(name)));
        return Err(fault.hint("Choose another name."));
    }
    Ok(())
}

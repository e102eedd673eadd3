//! A context's definitions as one document: catalogue, roles, elevations, tools and named policies.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::catalogue::{Catalogue, unknown_capability};
use crate::model::facts::definitions::{Elevation, OWNER_ONLY, PUBLIC, Policy, Rules, Section, Words};
use crate::model::facts::error::{Result, check_limit, invalid, not_found, quoted};
use crate::model::facts::records::ContextId;
use crate::model::facts::store::{Store, read, read_all};
use crate::model::facts::{json, names};

const MAX_BYTES: usize = 8 << 20;
const PRESETS: [(&str, &str); 2] =
    [("rekall", include_str!("presets/rekall.json")), ("nenjo", include_str!("presets/nenjo.json"))];

type Named<T> = Option<BTreeMap<String, T>>;

/// A section that is `None` is one that the document says nothing about.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "an object with the sections of a config")]
pub struct Config {
    pub rules: Option<Rules>,
    /// Each with its description.
    #[serde(deserialize_with = "json::without_repeats")]
    pub capabilities: Named<Option<String>>,
    #[serde(deserialize_with = "json::without_repeats")]
    pub aliases: Named<Words>,
    #[serde(deserialize_with = "json::without_repeats")]
    pub roles: Named<Words>,
    #[serde(deserialize_with = "json::without_repeats")]
    pub elevations: Named<Elevation>,
    #[serde(deserialize_with = "json::without_repeats")]
    pub tools: Named<String>,
    #[serde(deserialize_with = "json::without_repeats")]
    pub policies: Named<Policy>,
}

/// The stored form: a body for each section and name.
pub type Definitions = BTreeMap<(Section, String), String>;

impl Config {
    pub fn parse(text: &str) -> Result<Self> {
        check_limit(text.len(), MAX_BYTES, "bytes in a config")?;
        let config = json::parse("config", text)?;
        check_has_no_list_for_object(&json::parse("config", text)?).map(|()| config)
    }

    pub fn preset(name: &str) -> Result<Self> {
        let (_, text) = PRESETS.iter().find(|(preset, _)| *preset == name).ok_or_else(|| {
            not_found("preset", name).hint(format!("Choose from: {}.", PRESETS.map(|(name, _)| name).join(", ")))
        })?;
        Self::parse(text)
    }

    /// This document, with the sections that it leaves out as they are stored.
    pub fn or_stored(self, store: &dyn Store, context: ContextId) -> Self {
        Self {
            rules: self.rules.or_else(|| Some(read(store, context, Section::Rules, "").unwrap_or_default())),
            capabilities: self.capabilities.or_else(|| Some(read_all(store, context, Section::Capabilities))),
            aliases: self.aliases.or_else(|| Some(read_all(store, context, Section::Aliases))),
            roles: self.roles.or_else(|| Some(read_all(store, context, Section::Roles))),
            elevations: self.elevations.or_else(|| Some(read_all(store, context, Section::Elevations))),
            tools: self.tools.or_else(|| Some(read_all(store, context, Section::Tools))),
            policies: self.policies.or_else(|| Some(read_all(store, context, Section::Policies))),
        }
    }

    pub fn definitions(&self) -> Definitions {
        fn stored<T: Serialize>(section: Section, named: &Named<T>) -> Definitions {
            entries(named).map(|(name, body)| ((section, name.clone()), json!(body).to_string())).collect()
        }
        (self.rules.iter().map(|rules| ((Section::Rules, String::new()), json!(rules).to_string())))
            .chain(stored(Section::Capabilities, &self.capabilities))
            .chain(stored(Section::Aliases, &self.aliases))
            .chain(stored(Section::Roles, &self.roles))
            .chain(stored(Section::Elevations, &self.elevations))
            .chain(stored(Section::Tools, &self.tools))
            .chain(stored(Section::Policies, &self.policies))
            .collect()
    }

    /// Checks these definitions as additions to a catalogue and to some roles.
    pub fn check(&self, mut catalogue: Catalogue, role_exists: impl Fn(&str) -> bool) -> Result<()> {
        catalogue.capabilities.extend(entries(&self.capabilities).map(|(name, _)| name.clone()));
        catalogue.aliases.extend(entries(&self.aliases).map(|(name, list)| (name.clone(), list.clone())));
        let check_is_unambiguous = |name: &str| {
            names::check_word("name", name)?;
            if catalogue.capabilities.contains(name) && catalogue.aliases.contains_key(name) {
                return Err(invalid("a name cannot be both a capability and an alias"));
            }
            Ok(())
        };

        check_each(Section::Capabilities, &self.capabilities, |name, description| {
            if description.as_ref().is_some_and(|text| text.contains('\0')) {
                return Err(invalid("a description cannot hold a NUL character"));
            }
            check_is_unambiguous(name)
        })?;
        check_each(Section::Aliases, &self.aliases, |name, list| {
            check_is_unambiguous(name)?;
            let unknown = list.0.iter().find(|capability| !catalogue.capabilities.contains(*capability));
            unknown.map_or(Ok(()), |capability| Err(unknown_capability(capability)))
        })?;
        check_each(Section::Roles, &self.roles, |_, list| catalogue.check_known(&list.0))?;
        check_each(Section::Tools, &self.tools, |_, needed| catalogue.check_known(std::slice::from_ref(needed)))?;
        check_each(Section::Elevations, &self.elevations, |_, elevation| {
            catalogue.check_known(&elevation.additional.0)?;
            if elevation.max_ttl_seconds <= 0.0 {
                return Err(invalid("the longest time of an elevation must be above zero"));
            }
            let is_defined = |role: &str| role_exists(role) || self.roles.iter().any(|roles| roles.contains_key(role));
            let unknown = elevation.roles.iter().find(|role| !is_defined(role));
            unknown.map_or(Ok(()), |role| Err(invalid(format!("{} is not a role", quoted(role)))))
        })?;
        check_each(Section::Policies, &self.policies, |name, policy| {
            if [OWNER_ONLY, PUBLIC].contains(&name) {
                return Err(invalid("this policy is built in, and cannot be redefined"));
            }
            names::check_list_length(policy.readers.len().max(policy.writers.len()))?;
            policy.listed().try_for_each(|agent| names::check("agent name", agent))
        })
    }
}

/// Serde would fill a struct from a list, field by field.
fn check_has_no_list_for_object(document: &Value) -> Result<()> {
    let members = |section: Section| {
        let named = document.get(section.name()).and_then(Value::as_object).into_iter().flatten();
        named.map(move |(name, body)| (format!("{}.{name}", section.name()), body))
    };
    let rules = document.get(Section::Rules.name()).map(|rules| (Section::Rules.name().into(), rules));
    let named = [Section::Elevations, Section::Policies].into_iter().flat_map(members);
    let list = [("config".into(), document)].into_iter().chain(rules).chain(named).find(|(_, value)| value.is_array());
    list.map_or(Ok(()), |(place, _)| Err(invalid("expected an object, not a list").at(&place)))
}

pub fn entries<T>(named: &Named<T>) -> impl Iterator<Item = (&String, &T)> {
    named.iter().flatten()
}

pub fn check_each<T>(section: Section, named: &Named<T>, check: impl Fn(&str, &T) -> Result<()>) -> Result<()> {
    entries(named).try_for_each(|(name, body)| {
        let place = || format!("{}.{}", section.name(), name.chars().take(names::MAX_BYTES).collect::<String>());
        names::check("name", name).and_then(|()| check(name, body)).map_err(|error| error.at(&place()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fault(text: &str) -> String {
        let checked = Config::parse(text).and_then(|config| config.check(Catalogue::default(), |_| false));
        checked.unwrap_err().message
    }

    #[test]
    fn presets_are_valid() {
        for (name, count) in [("rekall", 14), ("nenjo", 16)] {
            let preset = Config::preset(name).unwrap();
            preset.check(Catalogue::default(), |_| false).unwrap();
            assert_eq!(entries(&preset.capabilities).count(), count);
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_place() {
        assert!(fault(r#"{"roles": {"editor": ["nope"]}}"#).starts_with("roles.editor: \"nope\""));
        assert!(fault(r#"{"roles": {"editor": 3}}"#).starts_with("roles.editor: expected a list"));
        assert!(fault(r#"{"roles": {"a": [], "a": []}}"#).starts_with("roles: \"a\" is defined twice"));
        assert!(fault(r#"{"roles": {"a": [" "]}}"#).contains("only blanks"));
        assert!(fault(r#"{"rolls": {}}"#).contains("unknown field `rolls`"));
    }
}

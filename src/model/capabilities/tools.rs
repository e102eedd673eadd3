//! Which capability an MCP tool needs.

use super::catalogue::Catalogue;
use crate::model::facts::definitions::Section;
use crate::model::facts::records::ContextId;
use crate::model::facts::store::{self, Store};
use crate::model::facts::verbs::Action;

/// A defined tool's capability, or else the one that its name implies. `None` denies the tool.
pub fn capability(store: &dyn Store, context: ContextId, catalogue: &Catalogue, tool: &str) -> Option<String> {
    store::read(store, context, Section::Tools, tool).or_else(|| inferred(catalogue, tool))
}

fn inferred(catalogue: &Catalogue, tool: &str) -> Option<String> {
    let resource_first = tool.rsplit_once('_');
    let verb_first = tool.split_once('_').map(|(verb, resource)| (resource, verb));
    [resource_first, verb_first].into_iter().flatten().find_map(|(resource, verb)| {
        let action = match verb {
            "list" | "get" => Action::Read,
            "create" | "update" => Action::Write,
            "delete" => Action::Delete,
            _ => return None,
        };
        Some(catalogue.needed(resource, action)).filter(|needed| catalogue.capabilities.contains(needed))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_imply_only_catalogued_capabilities() {
        let capabilities = ["bug_reports:read", "bug_reports:write"].map(String::from).into();
        let catalogue = Catalogue { capabilities, ..Default::default() };
        for (tool, needed) in [
            ("bug_reports_list", Some("bug_reports:read")),
            ("get_bug_reports", Some("bug_reports:read")),
            ("delete_bug_reports", Some("bug_reports:write")),
            ("bug_reports_purge", None),
            ("list_users", None),
        ] {
            assert_eq!(inferred(&catalogue, tool).as_deref(), needed, "{tool}");
        }
    }
}

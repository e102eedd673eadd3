//! Compiles rules into the conditions of policies.
//!
//! A stored policy is compared with this text once both are parsed, so other nesting or another order makes every
//! protected table look changed. Each result can be joined to another by AND as it stands.

use super::{Command, Part, Rule};

/// The SQL for single parts, which depends on a table's columns. `None` is a part that holds for all of its rows.
pub trait Predicates {
    fn on_stored_row(&self, command: Command, part: Part) -> Option<String>;

    /// On the row that an INSERT or UPDATE is about to write.
    fn on_new_row(&self, command: Command, part: Part) -> Option<String>;

    /// A call that raises the reason why a new row fails the part.
    fn refusal(&self, part: Part) -> String;
}

/// For USING. Parts that every rule starts with are tested once, outside the OR, where the planner finds them.
pub fn allows(table: &impl Predicates, rules: &[Rule]) -> String {
    let Some(first) = rules.first() else { return any([]) };
    let is_shared = |(place, part): &(usize, &Part)| rules.iter().all(|rule| rule.parts.get(*place) == Some(part));
    let shared = first.parts.iter().enumerate().take_while(is_shared).count();
    let rest = (rules.len() > 1).then(|| any(rules.iter().map(|rule| all(stored_tests(table, rule, shared)))));
    all(first.parts.iter().take(shared).filter_map(|part| table.on_stored_row(first.command, *part)).chain(rest))
}

/// For USING under `on_denied => 'error'`, where a row that the caller can only read must reach the trigger that raises.
/// The rules are the last arms of the OR, one each: that is where `pg::enforce::row_locks` finds the strict test.
pub fn allows_or_shows(table: &impl Predicates, rules: &[Rule], for_select: &[Rule]) -> String {
    any([allows(table, for_select)].into_iter().chain(rules.iter().map(|rule| all(stored_tests(table, rule, 0)))))
}

/// For WITH CHECK. PostgreSQL's own error would not say why, so the last rule to be tried raises at the part that fails.
pub fn accepts(table: &impl Predicates, rules: &[Rule]) -> String {
    any(rules.iter().zip(1..).map(|(rule, nth)| {
        all(rule.parts.iter().filter_map(|part| {
            let test = table.on_new_row(rule.command, *part)?;
            Some(if nth == rules.len() { any([test, table.refusal(*part)]) } else { test })
        }))
    }))
}

fn stored_tests(table: &impl Predicates, rule: &Rule, skipped: usize) -> Vec<String> {
    rule.parts.iter().skip(skipped).filter_map(|part| table.on_stored_row(rule.command, *part)).collect()
}

pub fn all(tests: impl IntoIterator<Item = String>) -> String {
    tests.into_iter().reduce(|before, test| format!("{before} AND {test}")).unwrap_or_else(|| "true".into())
}

pub fn any(tests: impl IntoIterator<Item = String>) -> String {
    match Vec::from_iter(tests).as_slice() {
        [] => "false".into(),
        [only] => only.clone(),
        several => format!("({})", several.join(" OR ")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A table with no row lists.
    struct Table;

    impl Predicates for Table {
        fn on_stored_row(&self, command: Command, part: Part) -> Option<String> {
            let name = match part {
                Part::Capability(resource) => resource,
                Part::Place => "place",
                Part::Lists => return None,
                Part::OwnMembership => "own",
            };
            Some(format!("{name}:{}", command.action().name()))
        }

        fn on_new_row(&self, command: Command, part: Part) -> Option<String> {
            self.on_stored_row(command, part).map(|test| format!("new {test}"))
        }

        fn refusal(&self, _: Part) -> String {
            "raise".into()
        }
    }

    fn of_members(command: Command) -> Vec<Rule<'static>> {
        Rule::built_in(command, Some("doc"), true)
    }

    #[test]
    fn a_command_with_no_rule_touches_nothing() {
        assert_eq!(allows(&Table, &[]), "false");
        assert_eq!(accepts(&Table, &[]), "false");
    }

    #[test]
    fn only_a_membership_table_has_a_second_rule() {
        assert_eq!(allows(&Table, &Rule::built_in(Command::Select, None, false)), "place:read");
        assert_eq!(allows(&Table, &Rule::built_in(Command::Delete, Some("doc"), false)), "doc:delete AND place:delete");
    }

    #[test]
    fn a_member_needs_the_capability_to_see_its_row_and_none_to_leave() {
        assert_eq!(allows(&Table, &of_members(Command::Select)), "doc:read AND (place:read OR own:read)");
        assert_eq!(allows(&Table, &of_members(Command::Delete)), "(doc:delete AND place:delete OR own:delete)");
        assert_eq!(allows(&Table, &of_members(Command::Update)), "doc:write AND place:write");
    }

    #[test]
    fn the_strict_rules_are_the_last_arms() {
        assert_eq!(
            allows_or_shows(&Table, &of_members(Command::Delete), &of_members(Command::Select)),
            "(doc:read AND (place:read OR own:read) OR doc:delete AND place:delete OR own:delete)"
        );
    }

    #[test]
    fn only_the_last_rule_raises() {
        let mut rules = of_members(Command::Insert);
        rules.insert(0, Rule { command: Command::Insert, parts: vec![Part::OwnMembership] });
        assert_eq!(
            accepts(&Table, &rules),
            "(new own:write OR (new doc:write OR raise) AND (new place:write OR raise))"
        );
    }
}

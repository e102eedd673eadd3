//! What a table asks of a row, as data.
//!
//! A command may touch a row when one of the table's rules for it holds, and a rule holds when all of its parts do.
//! [`sql`] compiles rules into the conditions of policies. [`judge`] applies them to a row in hand, and [`refusal`] says
//! why one fails. Each matches on every [`Part`], so a new part does not compile until all of them know it.

pub mod judge;
pub mod refusal;
mod row_changes;
pub mod sql;

use crate::model::facts::verbs::Action;

/// As in `CREATE POLICY … FOR`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Select,
    Insert,
    Update,
    Delete,
}

impl Command {
    /// Grants, capabilities and row lists do not tell an insert from an update.
    pub fn action(self) -> Action {
        match self {
            Self::Select => Action::Read,
            Self::Insert | Self::Update => Action::Write,
            Self::Delete => Action::Delete,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part<'a> {
    /// The caller has the command's capability for this resource.
    Capability(&'a str),
    /// The caller has the command's verb where the row is.
    Place,
    /// The row's lists admit the caller, and so do those of the rows that it follows. It holds where there are none.
    Lists,
    /// The row is the caller's own in a membership table, and the credential allows the command there.
    OwnMembership,
}

/// The parts that a row passes on to those which follow it by `via`. Its table's capability is not among them.
const PLACE_AND_LISTS: [Part; 2] = [Part::Place, Part::Lists];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule<'a> {
    pub command: Command,
    /// A refusal names the first that fails.
    pub parts: Vec<Part<'a>>,
}

impl<'a> Rule<'a> {
    /// What a row passes on to those that follow it.
    pub fn of_place_and_lists(command: Command) -> Self {
        Self { command, parts: PLACE_AND_LISTS.into() }
    }

    /// The rules that every protected table has for a command.
    pub fn built_in(command: Command, resource: Option<&'a str>, is_membership_table: bool) -> Vec<Self> {
        let capability = resource.map(Part::Capability);
        let rule = |capability: Option<Part<'a>>, rest: &[Part<'a>]| Self {
            command,
            parts: capability.iter().chain(rest).copied().collect(),
        };
        // A member sees its own row even where its role gives nothing, and may always leave.
        let for_members = match command {
            Command::Select if is_membership_table => Some(rule(capability, &[Part::OwnMembership])),
            Command::Delete if is_membership_table => Some(rule(None, &[Part::OwnMembership])),
            _ => None,
        };
        [rule(capability, &PLACE_AND_LISTS)].into_iter().chain(for_members).collect()
    }
}

/// The resource whose capability all of the rules ask for. A caller without it can touch no row.
pub fn shared_capability<'a>(rules: &[Rule<'a>]) -> Option<&'a str> {
    rules.first()?.parts.iter().find_map(|part| match part {
        Part::Capability(resource) if rules.iter().all(|rule| rule.parts.contains(part)) => Some(*resource),
        _ => None,
    })
}

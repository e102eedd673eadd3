//! Planner support for an agent's own rows in a membership table.
//!
//! Their test is the second arm of the table's policy, and an OR can use indexes only if each arm has one.

use crate::pg::catalog::relation::Relation;
use crate::pg::fmgr::call::export;
use crate::pg::planner::predicates::value_of;
use crate::pg::planner::support_request::{IndexQuestion, Reply, Request};
use crate::pg::sys::nodes::Ptr;
use crate::pg::sys::optimizations::Optimization;
use crate::pg::values::value::ObjectId;

export!(own_membership_support);

/// An agent has a few rows, however large the table is.
const OWN_SHARE: f64 = 1e-5;
/// The action and the table come before the columns.
const FIRST_COLUMN: usize = 2;

fn own_membership_support(request: Request) -> Reply {
    let answer = || request.selectivity(|_| Some(OWN_SHARE)).or_else(|| request.index_condition(index_condition));
    Ok(Optimization::OwnMemberships.is_on().then(answer).flatten())
}

fn index_condition(IndexQuestion { root, call, position, index }: IndexQuestion) -> Option<Ptr> {
    let (build, arguments) = (root.builder(), call.args());
    let ObjectId(table) = value_of(arguments.get(1)?)?;
    let agent_column = Relation::open(table)?.protected()?.synced.as_ref()?.membership.agent_column()?;
    let (held, equals) = index.key_equality().filter(|_| position == FIRST_COLUMN + agent_column)?;
    let values = build.listed_values(c"_own_member_values", arguments.get(0)?, table.into(), held)?;
    Some(build.is_any_of(build.as_type(arguments.get(position)?, held)?, equals, index.first_key().1, values))
}

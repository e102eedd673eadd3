//! The statements other than queries that a confined role may send.

use pgrx::pg_sys::{self, NodeTag::*, PlannedStmt, TransactionStmtKind, VariableSetKind, VariableSetStmt};

use super::queries::{self, ONLY_READS, refuse};
use crate::model::confinement::settings;
use crate::model::confinement::terms::{Terms, confined};
use crate::model::facts::error::Result;
use crate::pg::confinement::{limits, options, state};
use crate::pg::owned_string;
use crate::pg::sys::lsyscache;
use crate::pg::sys::nodes::{List, Ptr};

/// Returns the statement to run, which may be a copy that changes a setting only for the transaction.
pub(in crate::pg) fn check<'a>(terms: &Terms, statement: Ptr<'a, PlannedStmt>) -> Result<Ptr<'a, PlannedStmt>> {
    // Asked for every statement, so that one which ends an agent's transaction is noticed.
    let acts_for_agent = state::acts_for_agent();
    let command = statement.utilityStmt().expect("it is a utility statement");
    // What drivers and poolers send to reset a connection.
    let resets = matches!(command.tag(), T_DeallocateStmt | T_DiscardStmt | T_ClosePortalStmt | T_UnlistenStmt);
    if let Some(control) = command.cast::<pg_sys::TransactionStmt>() {
        match control.get().kind {
            // The three kinds of two-phase commit come last.
            TransactionStmtKind::TRANS_STMT_PREPARE.. => {
                refuse(command, "a prepared transaction outlasts its connection")
            }
            TransactionStmtKind::TRANS_STMT_SAVEPOINT => limits::shared_memory::check_savepoint(),
            _ if control.get().chain && acts_for_agent => {
                refuse(command, "a chained transaction would keep the connection, and lose the login")
            }
            _ => check_modes(terms, control.options()),
        }?;
    } else if let Some(change) = command.cast::<VariableSetStmt>() {
        if check_setting(terms, change, acts_for_agent)? && !change.get().is_local {
            let copy = statement.copy();
            // SAFETY: the copy holds the same kind of command, and nothing else points to it.
            unsafe { (*copy.get().utilityStmt.cast::<VariableSetStmt>()).is_local = true };
            return Ok(copy);
        }
    } else if let Some(copy) = command.cast::<pg_sys::CopyStmt>() {
        if copy.get().is_from || !copy.get().filename.is_null() {
            refuse(command, "only COPY ... TO STDOUT is open")?;
        }
        // The other form holds a query, which is checked when it is analysed.
        if let Some(name) = copy.relation() {
            queries::check_read(terms, lsyscache::RangeVarGetRelid(name, pg_sys::AccessShareLock as _, 0, false))?;
        }
    } else if let Some(show) = command.cast::<pg_sys::VariableShowStmt>() {
        settings::check_show(&show.name())?;
    } else if !resets && command.tag() != T_ConstraintsSetStmt {
        refuse(command, "only queries, changes to rows and transaction control are open")?;
    }
    Ok(statement)
}

/// Returns whether the change must end with the transaction.
fn check_setting(terms: &Terms, change: Ptr<VariableSetStmt>, acts_for_agent: bool) -> Result<bool> {
    let name = change.name().to_lowercase();
    match change.get().kind {
        VariableSetKind::VAR_SET_VALUE | VariableSetKind::VAR_SET_CURRENT => {
            // SAFETY: it takes any such statement, and gives null or a C string.
            let value = unsafe { owned_string(pg_sys::ExtractSetVariableArgs(change.raw())) };
            settings::check_change(terms, &name, options::read(Some(&value)), change.get().is_local, acts_for_agent)
        }
        VariableSetKind::VAR_SET_MULTI if name == "transaction" => check_modes(terms, change.args()).map(|()| false),
        VariableSetKind::VAR_SET_DEFAULT | VariableSetKind::VAR_RESET if settings::may_reset(&name) => {
            Ok(acts_for_agent)
        }
        VariableSetKind::VAR_RESET_ALL if state::has_logged_in() => {
            Err(confined("statement", "RESET ALL", "inside a login it would undo what the pool has set"))
        }
        VariableSetKind::VAR_RESET_ALL => Ok(false),
        _ => Err(confined("setting", &name, "it is closed")),
    }
}

fn check_modes(terms: &Terms, modes: List) -> Result<()> {
    let asks_to_write = modes.iter().filter_map(Ptr::cast::<pg_sys::DefElem>).any(|mode| {
        // SAFETY: the parser gives this mode an integer constant.
        let is_off = |flag: Ptr<pg_sys::A_Const>| unsafe { flag.get().val.ival.ival } == 0;
        mode.defname() == Some(c"transaction_read_only") && mode.arg().and_then(Ptr::cast).is_none_or(is_off)
    });
    if terms.read_only && asks_to_write { Err(confined("mode", "READ WRITE", ONLY_READS)) } else { Ok(()) }
}

//! The statements other than queries that a confined role may send.

use pgrx::pg_sys::{self, Node, NodeTag, PlannedStmt, TransactionStmtKind, VariableSetKind};

use super::queries;
use crate::model::confinement::settings;
use crate::model::confinement::terms::{Terms, confined};
use crate::model::facts::error::Result;
use crate::pg::confinement::{limits, options, state};
use crate::pg::owned_string;
use crate::pg::sys::nodes;

/// Returns the statement to run, which may be a copy that changes a setting only for the transaction.
///
/// # Safety
/// It is a utility statement that is about to run.
pub(in crate::pg) unsafe fn check(terms: &Terms, statement: *mut PlannedStmt) -> Result<*mut PlannedStmt> {
    // Asked for every statement, so that one which ends an agent's transaction is noticed.
    let acts_for_agent = state::acts_for_agent();
    // SAFETY: as the caller promises; each cast follows its tag.
    unsafe {
        let command = (*statement).utilityStmt;
        let refuse = |reason| {
            Err(confined(
                "statement",
                &owned_string(pg_sys::GetCommandTagName(pg_sys::CreateCommandTag(command))),
                reason,
            ))
        };
        match (*command).type_ {
            NodeTag::T_TransactionStmt => {
                let control = &*command.cast::<pg_sys::TransactionStmt>();
                // The three kinds of two-phase commit come last.
                if control.kind >= TransactionStmtKind::TRANS_STMT_PREPARE {
                    return refuse("a prepared transaction outlasts its connection");
                }
                if control.chain && acts_for_agent {
                    return refuse("a chained transaction would keep the connection, and lose the login");
                }
                if control.kind == TransactionStmtKind::TRANS_STMT_SAVEPOINT {
                    limits::shared_memory::check_savepoint()?;
                }
                check_modes(terms, control.options)?;
            }
            NodeTag::T_VariableSetStmt => {
                let change = &mut *command.cast::<pg_sys::VariableSetStmt>();
                if check_setting(terms, change, acts_for_agent)? && !change.is_local {
                    let copy = pg_sys::copyObjectImpl(statement.cast()).cast::<PlannedStmt>();
                    (*(*copy).utilityStmt.cast::<pg_sys::VariableSetStmt>()).is_local = true;
                    return Ok(copy);
                }
            }
            NodeTag::T_CopyStmt => {
                let copy = &*command.cast::<pg_sys::CopyStmt>();
                if copy.is_from || !copy.filename.is_null() {
                    return refuse("only COPY ... TO STDOUT is open");
                }
                // The other form holds a query, which is checked when it is analysed.
                if !copy.relation.is_null() {
                    let lock = pg_sys::AccessShareLock as _;
                    queries::check_read(
                        terms,
                        pg_sys::RangeVarGetRelidExtended(copy.relation, lock, 0, None, std::ptr::null_mut()),
                    )?;
                }
            }
            NodeTag::T_VariableShowStmt => {
                settings::check_show(&owned_string((*command.cast::<pg_sys::VariableShowStmt>()).name))?;
            }
            NodeTag::T_ConstraintsSetStmt => {}
            // What drivers and poolers send to reset a connection.
            NodeTag::T_DeallocateStmt
            | NodeTag::T_DiscardStmt
            | NodeTag::T_ClosePortalStmt
            | NodeTag::T_UnlistenStmt => {}
            _ => return refuse("only queries, changes to rows and transaction control are open"),
        }
    }
    Ok(statement)
}

/// Returns whether the change must end with the transaction.
///
/// # Safety
/// The statement is the parser's.
unsafe fn check_setting(terms: &Terms, change: &mut pg_sys::VariableSetStmt, acts_for_agent: bool) -> Result<bool> {
    // SAFETY: as the caller promises; the name and the value are null or C strings.
    unsafe {
        let name = owned_string(change.name).to_lowercase();
        match change.kind {
            VariableSetKind::VAR_SET_VALUE | VariableSetKind::VAR_SET_CURRENT => {
                let value = owned_string(pg_sys::ExtractSetVariableArgs(change));
                settings::check_change(terms, &name, options::read(Some(&value)), change.is_local, acts_for_agent)
            }
            VariableSetKind::VAR_SET_MULTI if name == "transaction" => check_modes(terms, change.args).map(|()| false),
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
}

/// # Safety
/// The list holds the modes of a transaction, as the parser gives them.
unsafe fn check_modes(terms: &Terms, modes: *mut pg_sys::List) -> Result<()> {
    // SAFETY: as the caller promises. The parser gives this mode an integer constant.
    let asks_to_write = unsafe {
        nodes::items::<pg_sys::DefElem>(modes).any(|mode| {
            owned_string((*mode).defname) == "transaction_read_only"
                && nodes::downcast::<pg_sys::A_Const>((*mode).arg.cast::<Node>(), NodeTag::T_A_Const)
                    .is_none_or(|flag| flag.val.ival.ival == 0)
        })
    };
    if terms.read_only && asks_to_write { Err(confined("mode", "READ WRITE", queries::ONLY_READS)) } else { Ok(()) }
}

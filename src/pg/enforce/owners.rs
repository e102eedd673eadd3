//! A table's owner that has no identity sees no row. A migration must not take that for an empty table.
//!
//! So such an owner gets an error for a statement that changes or copies rows, and a warning for a plain read. An ORM
//! copies rows by a read and then a write for each, so a transaction that writes after such a read cannot commit.

use std::cell::RefCell;

use pgrx::pg_sys::{self, CmdType, CommandDest, Oid, QueryDesc};

use crate::model::facts::error::{Code, Error, Result};
use crate::model::facts::records::RoleId;
use crate::pg::catalog::relation::Relation;
use crate::pg::session::view::{self, CallerView};
use crate::pg::session::{commit, restore, settings};
use crate::pg::sys::nodes::Ptr;
use crate::pg::sys::{backend, report};

const HINT: &str = "Give the role that runs migrations BYPASSRLS, or log in with a management key.";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Read,
    /// To change rows, or to put them somewhere else.
    Write,
    /// To find the rows that refer to a partition which is being detached.
    CheckKey,
}

impl Purpose {
    pub(super) fn of(query: Ptr<QueryDesc>) -> Self {
        match query.dest().map_or(CommandDest::DestNone, |receiver| receiver.get().mydest) {
            CommandDest::DestIntoRel | CommandDest::DestTransientRel | CommandDest::DestCopyOut => Self::Write,
            _ if writes(query) => Self::Write,
            CommandDest::DestSPI if is_key_check(query) => Self::CheckKey,
            _ => Self::Read,
        }
    }
}

pub(super) fn writes(query: Ptr<QueryDesc>) -> bool {
    query.get().operation != CmdType::CMD_SELECT || query.plannedstmt().get().hasModifyingCTE
}

/// PostgreSQL runs this query with no hook before it, so only its text tells it from others.
fn is_key_check(query: Ptr<QueryDesc>) -> bool {
    // Most texts differ within the first few bytes, and so are not measured.
    let (text, start) = (query.get().sourceText, c"SELECT fk.\"");
    // SAFETY: both are C strings.
    (!text.is_null() && unsafe { libc::strncmp(text, start.as_ptr(), start.count_bytes()) } == 0)
        && query.sourceText().is_some_and(|text| text.to_string_lossy().contains("\" fk JOIN \""))
}

/// The reads without an identity of one transaction.
struct BlindReads {
    transaction: u64,
    /// Who made the first, of which table, and in which command.
    first: (RoleId, String, u32),
    /// The client's statement in which each table was last warned of.
    warned: Vec<(u32, pg_sys::TimestampTz)>,
}

thread_local! {
    static BLIND_READS: RefCell<Option<BlindReads>> = const { RefCell::new(None) };
}

/// A table with `on_denied => 'error'` refuses a read too.
pub(super) fn check(table: &Relation, role: Oid, purpose: Purpose, refuses_reads: bool) -> Result<()> {
    if purpose == Purpose::CheckKey && table.binds(role) {
        let fault = format!("a foreign key cannot be checked against the hidden rows of {}", table.name());
        return Err(Code::Forbidden.error(fault).hint("Use a role that has BYPASSRLS."));
    }
    if !table.caller_owns() || !table.binds(role) || CallerView::current().logged_in().is_some() {
        return Ok(());
    }
    if refuses_reads {
        return Err(refusal(Code::Unauthenticated, &table.name(), ""));
    }
    if purpose == Purpose::Write || restore::is_pg_dump() {
        return Err(refusal(Code::Forbidden, &table.name(), ", who can neither change nor copy them"));
    }
    if note_read(table) {
        report::warning_with_hint(&sees_nothing(&table.name()), HINT);
    }
    Ok(())
}

fn sees_nothing(table: &str) -> String {
    format!("nobody is logged in, so row-level security hides all rows of {table} from its owner")
}

fn refusal(code: Code, table: &str, consequence: &str) -> Error {
    code.error(sees_nothing(table) + consequence).hint(HINT)
}

/// It moves on only after a command that has written.
fn command() -> u32 {
    // SAFETY: it only reads the transaction's state.
    unsafe { pg_sys::GetCurrentCommandId(false) }
}

/// False if the client's statement has read the table before, as a loop in a function does.
fn note_read(table: &Relation) -> bool {
    commit::run_before(refuse_writes_after_read);
    let read = (table.oid(), backend::message_time());
    let (transaction, first) = (view::transaction(), (settings::current_role(), table.name(), command()));
    BLIND_READS.with_borrow_mut(|reads| {
        reads.take_if(|reads| reads.transaction != transaction);
        let warned = &mut reads.get_or_insert(BlindReads { transaction, first, warned: Vec::new() }).warned;
        let is_new = !warned.contains(&read);
        warned.retain(|(other, _)| *other != read.0);
        warned.push(read);
        is_new
    })
}

/// A transaction that has logged in or changed its role since is not the work of a blind owner alone.
fn refuse_writes_after_read() -> Result<()> {
    let Some(BlindReads { first: (role, table, read_in), .. }) = BLIND_READS.take() else { return Ok(()) };
    if command() == read_in || role != settings::current_role() || CallerView::current().logged_in().is_some() {
        return Ok(());
    }
    Err(refusal(Code::Forbidden, &table, ", who has read it as empty and then written"))
}

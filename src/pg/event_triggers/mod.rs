//! The DDL command for which an event trigger is called.
//!
//! It is read from the command itself, because `pg_event_trigger_ddl_commands()` is empty for commands that
//! a function runs during `REFRESH MATERIALIZED VIEW`.

pub mod command_end;
pub mod command_start;
mod grant;

use pgrx::pg_sys::{self, AlterTableCmd, AlterTableType};

use crate::model::facts::error::{Result, invalid};
use crate::pg::fmgr::call::{Call, FromCall};
use crate::pg::sys::nodes::{Ptr, node_fields};

node_fields!(unsafe {
    AlterObjectSchemaStmt = T_AlterObjectSchemaStmt { relation: Option<RangeVar> }
    AlterPolicyStmt = T_AlterPolicyStmt { policy_name: String, table: Option<RangeVar> }
    AlterTableCmd { name: String }
    AlterTableStmt = T_AlterTableStmt { relation: Option<RangeVar>, cmds: List<AlterTableCmd> }
    CreateForeignTableStmt = T_CreateForeignTableStmt {}
    CreateStmt = T_CreateStmt {}
    CreateTrigStmt = T_CreateTrigStmt { trigname: String, relation: Option<RangeVar>, funcname: List<String> }
    DropStmt = T_DropStmt { objects: List<Node> }
    EventTriggerData = T_EventTriggerData { parsetree: Ptr<Node> }
    GrantStmt = T_GrantStmt { objects: List<Node> }
    ObjectWithArgs = T_ObjectWithArgs { objargs: List<TypeName> }
    RenameStmt = T_RenameStmt { relation: Option<RangeVar>, subname: String, newname: String }
});

/// As the parser gave it.
struct Statement<'call>(Ptr<'call>);

impl<'call> FromCall<'call> for Statement<'call> {
    fn from_call(call: &mut Call<'call>) -> Result<Self> {
        // SAFETY: a call's context is null or a node. It lasts until the call returns, and so does the call's memory.
        let event = unsafe { Ptr::nullable(call.info().context) }.and_then(Ptr::cast::<pg_sys::EventTriggerData>);
        Ok(Self(event.ok_or_else(|| invalid("this function can only be called as an event trigger"))?.parsetree()))
    }
}

/// Those of an `ALTER TABLE`, and none for any other statement.
fn steps(statement: Ptr<'_>) -> impl Iterator<Item = Ptr<'_, AlterTableCmd>> {
    statement.cast::<pg_sys::AlterTableStmt>().into_iter().flat_map(|alter| alter.cmds().iter())
}

fn switches_triggers(statement: Ptr) -> bool {
    let switches = AlterTableType::AT_EnableTrig..=AlterTableType::AT_DisableTrigUser;
    steps(statement).any(|step| switches.contains(&step.get().subtype))
}

//! The DDL command for which an event trigger is called.
//!
//! It is read from the command itself, because `pg_event_trigger_ddl_commands()` is empty for commands that
//! a function runs during `REFRESH MATERIALIZED VIEW`.

use pgrx::pg_sys::{self, AlterTableType, NodeTag};

use super::call::{Call, FromCall};
use crate::model::facts::error::{Result, invalid};
use crate::pg::{nodes, owned_string};

pub enum Command {
    /// It may have made one table a partition or child of another.
    Adopts,
    CreateTrigger(String),
    Other,
}

impl FromCall for Command {
    fn from_call(call: &mut Call) -> Result<Self> {
        // SAFETY: each tag is checked before its cast, and the command lasts until the trigger returns.
        unsafe {
            let event =
                nodes::downcast::<pg_sys::EventTriggerData>((*call.fcinfo).context, NodeTag::T_EventTriggerData);
            let command =
                event.ok_or_else(|| invalid("this function can only be called as an event trigger"))?.parsetree;
            let adopts = match (*command).type_ {
                NodeTag::T_CreateTrigStmt => {
                    return Ok(Self::CreateTrigger(owned_string((*command.cast::<pg_sys::CreateTrigStmt>()).trigname)));
                }
                // The second begins with the first.
                NodeTag::T_CreateStmt | NodeTag::T_CreateForeignTableStmt => {
                    !(*command.cast::<pg_sys::CreateStmt>()).inhRelations.is_null()
                }
                NodeTag::T_AlterTableStmt => nodes::items::<pg_sys::AlterTableCmd>(
                    (*command.cast::<pg_sys::AlterTableStmt>()).cmds,
                )
                .any(|step| {
                    matches!((*step).subtype, AlterTableType::AT_AttachPartition | AlterTableType::AT_AddInherit)
                }),
                tag => tag == NodeTag::T_CreateSchemaStmt,
            };
            Ok(if adopts { Self::Adopts } else { Self::Other })
        }
    }
}

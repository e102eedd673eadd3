//! The DDL command for which an event trigger is called.
//!
//! It is read from the command itself, because `pg_event_trigger_ddl_commands()` is empty for commands that
//! a function runs during `REFRESH MATERIALIZED VIEW`.

use pgrx::pg_sys::{self, AlterTableType, NodeTag};

use super::call::{Call, FromCall};
use crate::model::facts::error::{Result, invalid};
use crate::pg::{nodes, owned_string};

pub struct Command {
    /// It may have made one table a partition or child of another.
    pub adopts: bool,
    /// It has enabled or disabled a trigger, other than by `ENABLE ALWAYS`.
    pub switches_triggers: bool,
    pub created_trigger: Option<String>,
}

impl FromCall for Command {
    fn from_call(call: &mut Call) -> Result<Self> {
        // SAFETY: each tag is checked before its cast, and the command lasts until the trigger returns.
        unsafe {
            let event =
                nodes::downcast::<pg_sys::EventTriggerData>((*call.fcinfo).context, NodeTag::T_EventTriggerData);
            let command =
                event.ok_or_else(|| invalid("this function can only be called as an event trigger"))?.parsetree;
            let steps: Vec<AlterTableType::Type> =
                nodes::downcast::<pg_sys::AlterTableStmt>(command, NodeTag::T_AlterTableStmt)
                    .map(|alter| {
                        nodes::items::<pg_sys::AlterTableCmd>(alter.cmds).map(|step| (*step).subtype).collect()
                    })
                    .unwrap_or_default();
            let adopts = match (*command).type_ {
                // A `CreateForeignTableStmt` begins with a `CreateStmt`, so one cast serves both.
                NodeTag::T_CreateStmt | NodeTag::T_CreateForeignTableStmt => {
                    !(*command.cast::<pg_sys::CreateStmt>()).inhRelations.is_null()
                }
                NodeTag::T_CreateSchemaStmt => true,
                _ => steps
                    .iter()
                    .any(|step| matches!(*step, AlterTableType::AT_AttachPartition | AlterTableType::AT_AddInherit)),
            };
            let switches = AlterTableType::AT_EnableTrig..=AlterTableType::AT_DisableTrigUser;
            let created = nodes::downcast::<pg_sys::CreateTrigStmt>(command, NodeTag::T_CreateTrigStmt);
            Ok(Self {
                adopts,
                switches_triggers: steps.iter().any(|step| switches.contains(step)),
                created_trigger: created.map(|create| owned_string(create.trigname)),
            })
        }
    }
}

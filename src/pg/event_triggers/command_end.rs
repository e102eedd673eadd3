//! The DDL command for which an event trigger is called.
//!
//! It is read from the command itself, because `pg_event_trigger_ddl_commands()` is empty for commands that
//! a function runs during `REFRESH MATERIALIZED VIEW`.

use std::ops::RangeInclusive;

use pgrx::pg_sys::{self, AlterTableType, NodeTag, ObjectType};

use crate::model::facts::error::{Result, invalid};
use crate::pg::fmgr::call::{Call, FromCall};
use crate::pg::owned_string;
use crate::pg::sys::nodes;

pub struct Command {
    /// It may have made one table a partition or child of another.
    pub adopts: bool,
    /// It has enabled or disabled a trigger, other than by `ENABLE ALWAYS`.
    pub switches_triggers: bool,
    pub created_trigger: Option<String>,
}

/// The statement of an event trigger's call. It lasts until the trigger returns.
pub(in crate::pg) fn statement(call: &Call) -> Result<*mut pg_sys::Node> {
    // SAFETY: the call is in progress, and the tag is checked before the cast.
    let event =
        unsafe { nodes::downcast::<pg_sys::EventTriggerData>(call.info().context, NodeTag::T_EventTriggerData) };
    Ok(event.ok_or_else(|| invalid("this function can only be called as an event trigger"))?.parsetree)
}

pub(super) const TRIGGER_SWITCHES: RangeInclusive<AlterTableType::Type> =
    AlterTableType::AT_EnableTrig..=AlterTableType::AT_DisableTrigUser;

/// Those of an `ALTER TABLE`, and none for any other statement.
///
/// # Safety
/// It is a statement.
pub(super) unsafe fn steps(statement: *mut pg_sys::Node) -> Vec<AlterTableType::Type> {
    // SAFETY: the tag is checked before the cast, and the list holds steps.
    unsafe {
        nodes::downcast::<pg_sys::AlterTableStmt>(statement, NodeTag::T_AlterTableStmt)
            .map(|alter| nodes::items::<pg_sys::AlterTableCmd>(alter.cmds).map(|step| (*step).subtype).collect())
            .unwrap_or_default()
    }
}

impl FromCall for Command {
    fn from_call(call: &mut Call) -> Result<Self> {
        let command = statement(call)?;
        // SAFETY: each tag is checked before its cast.
        unsafe {
            let steps = steps(command);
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
            let created = nodes::downcast::<pg_sys::CreateTrigStmt>(command, NodeTag::T_CreateTrigStmt);
            Ok(Self {
                adopts,
                switches_triggers: steps.iter().any(|step| TRIGGER_SWITCHES.contains(step)),
                created_trigger: created.map(|create| owned_string(create.trigname)),
            })
        }
    }
}

/// What the command did, if it renamed a column or an attribute of a type.
pub struct ColumnRename {
    pub relation: u32,
    pub from: String,
    pub to: String,
}

pub struct RenamedColumn(pub Option<ColumnRename>);

impl FromCall for RenamedColumn {
    fn from_call(call: &mut Call) -> Result<Self> {
        let (command, kinds) = (statement(call)?, [ObjectType::OBJECT_COLUMN, ObjectType::OBJECT_ATTRIBUTE]);
        // SAFETY: the tag is checked before the cast. Such a command has both names, and has locked its relation.
        unsafe {
            let rename = nodes::downcast::<pg_sys::RenameStmt>(command, NodeTag::T_RenameStmt);
            Ok(Self(rename.filter(|rename| kinds.contains(&rename.renameType)).map(|rename| {
                let (lock, flags) = (pg_sys::NoLock as _, pg_sys::RVROption::RVR_MISSING_OK);
                let oid = pg_sys::RangeVarGetRelidExtended(rename.relation, lock, flags, None, std::ptr::null_mut());
                ColumnRename {
                    relation: oid.into(),
                    from: owned_string(rename.subname),
                    to: owned_string(rename.newname),
                }
            })))
        }
    }
}

//! What a DDL command has done.

use pgrx::pg_sys::AlterTableType::{AT_AddInherit, AT_AttachPartition};
use pgrx::pg_sys::{self, NodeTag, ObjectType, RVROption::RVR_MISSING_OK};

use super::{Statement, steps, switches_triggers};
use crate::model::facts::error::Result;
use crate::pg::fmgr::call::{Call, FromCall};
use crate::pg::sys::{lsyscache, nodes::Ptr};

pub struct Command {
    /// It may have made one table a partition or child of another.
    pub adopts: bool,
    /// It has enabled or disabled a trigger, other than by `ENABLE ALWAYS`.
    pub switches_triggers: bool,
    pub created_trigger: Option<String>,
    pub renamed_column: Option<ColumnRename>,
}

/// Of a table's column, or of a type's attribute.
pub struct ColumnRename {
    pub relation: u32,
    pub from: String,
    pub to: String,
}

impl FromCall<'_> for Command {
    fn from_call(call: &mut Call) -> Result<Self> {
        let Statement(statement) = Statement::from_call(call)?;
        let foreign_table = statement.cast::<pg_sys::CreateForeignTableStmt>().map(|create| create.get().base);
        let table = statement.cast::<pg_sys::CreateStmt>().map(|create| create.get()).or(foreign_table);
        Ok(Self {
            adopts: table.is_some_and(|table| !table.inhRelations.is_null())
                || statement.tag() == NodeTag::T_CreateSchemaStmt
                || steps(statement).any(|step| [AT_AttachPartition, AT_AddInherit].contains(&step.get().subtype)),
            switches_triggers: switches_triggers(statement),
            created_trigger: statement.cast::<pg_sys::CreateTrigStmt>().map(|create| create.trigname()),
            renamed_column: statement.cast().and_then(renamed_column),
        })
    }
}

fn renamed_column(rename: Ptr<pg_sys::RenameStmt>) -> Option<ColumnRename> {
    let is_column = matches!(rename.get().renameType, ObjectType::OBJECT_COLUMN | ObjectType::OBJECT_ATTRIBUTE);
    let name = rename.relation().filter(|_| is_column)?;
    // The command has locked it.
    let relation = lsyscache::RangeVarGetRelid(name, pg_sys::NoLock as _, RVR_MISSING_OK, false).into();
    Some(ColumnRename { relation, from: rename.subname(), to: rename.newname() })
}

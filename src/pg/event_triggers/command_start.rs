//! What a DDL command that has yet to run may do to a table's protection.

use std::ffi::{c_char, c_void};

use pgrx::pg_sys::{self, AlterTableType, LOCKMODE, Node, NodeTag, ObjectType, Oid, RangeVar};

use super::command_end::{self, TRIGGER_SWITCHES};
use crate::model::facts::error::Result;
use crate::pg::catalog::relation::Relation;
use crate::pg::fmgr::call::{Call, FromCall};
use crate::pg::owned_string;
use crate::pg::sys::nodes;

unsafe extern "C-unwind" {
    /// Without pgrx's wrapper, since PostgreSQL calls it.
    fn RangeVarCallbackOwnsRelation(name: *const RangeVar, found: Oid, found_before: Oid, argument: *mut c_void);
}

const EXCLUSIVE: LOCKMODE = pg_sys::AccessExclusiveLock as _;

#[cfg(any(feature = "pg15", feature = "pg16"))]
const SET_EXPRESSION: Option<AlterTableType::Type> = None;
#[cfg(not(any(feature = "pg15", feature = "pg16")))]
const SET_EXPRESSION: Option<AlterTableType::Type> = Some(AlterTableType::AT_SetExpression);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    /// It drops a policy or a trigger, or switches triggers. Some dumps do that too.
    Removes,
    /// It changes row-level security, a policy or a trigger, or drops or recomputes a column.
    Alters,
    /// It gives the table another name or schema.
    Renames,
}

pub struct ComingCommand {
    /// `None` for a command that leaves every protection as it is.
    pub effect: Option<Effect>,
    /// It creates a trigger that calls a function of Ambit's.
    pub attaches_own_trigger: bool,
    /// The generated columns that it gives another expression.
    pub recomputed: Vec<String>,
    table: *mut RangeVar,
    lock: LOCKMODE,
    is_for_owners: bool,
}

impl ComingCommand {
    /// Takes the lock that the command is about to take, so that the table stays as it is found.
    pub fn lock_table(&self) -> Option<Relation> {
        let check: pg_sys::RangeVarGetRelidCallback = self.is_for_owners.then_some(RangeVarCallbackOwnsRelation);
        let (name, flags) = (self.effect.map(|_| self.table)?, pg_sys::RVROption::RVR_MISSING_OK);
        // SAFETY: a command with an effect names a table, and lasts as long as this value.
        let oid = unsafe { pg_sys::RangeVarGetRelidExtended(name, self.lock, flags, check, std::ptr::null_mut()) };
        Relation::open(oid.into()).filter(Relation::is_users_table)
    }

    fn of(effect: Option<Effect>, table: *mut RangeVar) -> Self {
        Self {
            effect,
            attaches_own_trigger: false,
            recomputed: Vec::new(),
            table,
            lock: EXCLUSIVE,
            is_for_owners: true,
        }
    }
}

impl FromCall for ComingCommand {
    fn from_call(call: &mut Call) -> Result<Self> {
        let (statement, harmless) = (command_end::statement(call)?, Self::of(None, std::ptr::null_mut()));
        let is_part = |kind| matches!(kind, ObjectType::OBJECT_POLICY | ObjectType::OBJECT_TRIGGER);
        // SAFETY: each tag is checked before its cast. Names are C strings, and qualified ones lists of strings.
        unsafe {
            let if_ambits = |name: *const c_char, effect| owned_string(name).contains("ambit").then_some(effect);
            let text = |word: *mut pg_sys::String| (*word).sval;
            Ok(match (*statement).type_ {
                NodeTag::T_AlterTableStmt => {
                    let alter = &*statement.cast::<pg_sys::AlterTableStmt>();
                    let steps = nodes::items::<pg_sys::AlterTableCmd>(alter.cmds);
                    let recomputing = steps.filter(|step| Some((**step).subtype) == SET_EXPRESSION);
                    let recomputed: Vec<String> = recomputing.map(|step| owned_string((*step).name)).collect();
                    let effect = effect_of(&command_end::steps(statement));
                    Self {
                        lock: pg_sys::AlterTableGetLockLevel(alter.cmds),
                        recomputed,
                        ..Self::of(effect, alter.relation)
                    }
                }
                NodeTag::T_AlterPolicyStmt => {
                    let alter = &*statement.cast::<pg_sys::AlterPolicyStmt>();
                    Self::of(if_ambits(alter.policy_name, Effect::Alters), alter.table)
                }
                NodeTag::T_AlterObjectSchemaStmt => {
                    let alter = &*statement.cast::<pg_sys::AlterObjectSchemaStmt>();
                    Self::of((alter.objectType == ObjectType::OBJECT_TABLE).then_some(Effect::Renames), alter.relation)
                }
                NodeTag::T_RenameStmt => match &*statement.cast::<pg_sys::RenameStmt>() {
                    rename if is_part(rename.renameType) => {
                        Self::of(if_ambits(rename.subname, Effect::Alters), rename.relation)
                    }
                    rename if rename.renameType == ObjectType::OBJECT_TABLE => {
                        Self::of(Some(Effect::Renames), rename.relation)
                    }
                    _ => harmless,
                },
                NodeTag::T_CreateTrigStmt => {
                    let create = &*statement.cast::<pg_sys::CreateTrigStmt>();
                    let schema = nodes::items(create.funcname).map(text).next();
                    Self {
                        attaches_own_trigger: schema.is_some_and(|name| owned_string(name) == "ambit"),
                        lock: pg_sys::ShareRowExclusiveLock as _,
                        is_for_owners: false,
                        ..Self::of(
                            if_ambits(create.trigname, Effect::Alters).filter(|_| create.replace),
                            create.relation,
                        )
                    }
                }
                NodeTag::T_DropStmt if is_part((*statement.cast::<pg_sys::DropStmt>()).removeType) => {
                    // Such a statement drops one object, whose name follows that of its table.
                    let objects = nodes::items::<pg_sys::List>((*statement.cast::<pg_sys::DropStmt>()).objects);
                    let mut words: Vec<*mut Node> = objects.flat_map(|object| nodes::items(object)).collect();
                    let effect = words.pop().and_then(|name| if_ambits(text(name.cast()), Effect::Removes));
                    Self::of(effect, pg_sys::makeRangeVarFromNameList(nodes::list_of(words)))
                }
                _ => harmless,
            })
        }
    }
}

fn effect_of(steps: &[AlterTableType::Type]) -> Option<Effect> {
    use AlterTableType::{AT_DisableRowSecurity, AT_DropColumn, AT_NoForceRowSecurity};
    let altering = [AT_DisableRowSecurity, AT_NoForceRowSecurity, AT_DropColumn];
    if steps.iter().any(|step| altering.contains(step) || Some(*step) == SET_EXPRESSION) {
        return Some(Effect::Alters);
    }
    steps.iter().any(|step| TRIGGER_SWITCHES.contains(step)).then_some(Effect::Removes)
}

//! What a DDL command that has yet to run may do to a table's protection.

use pgrx::pg_sys::AlterTableType::{self, AT_DisableRowSecurity, AT_DropColumn, AT_NoForceRowSecurity};
use pgrx::pg_sys::ObjectType::{OBJECT_POLICY, OBJECT_TABLE, OBJECT_TRIGGER};
use pgrx::pg_sys::{self, LOCKMODE, RVROption::RVR_MISSING_OK, RangeVar};

use super::{Statement, steps, switches_triggers};
use crate::model::facts::error::Result;
use crate::pg::catalog::relation::Relation;
use crate::pg::fmgr::call::{Call, FromCall};
use crate::pg::sys::lsyscache;
use crate::pg::sys::nodes::{List, Ptr};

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

#[derive(Default)]
pub struct ComingCommand<'call> {
    /// `None` for a command that leaves every protection as it is.
    pub effect: Option<Effect>,
    /// It creates a trigger that calls a function of Ambit's.
    pub attaches_own_trigger: bool,
    /// The generated columns that it gives another expression.
    pub recomputed: Vec<String>,
    table: Option<Ptr<'call, RangeVar>>,
    lock: LOCKMODE,
    is_for_owners: bool,
}

impl ComingCommand<'_> {
    /// Takes the lock that the command is about to take, so that the table stays as it is found.
    pub fn lock_table(&self) -> Option<Relation> {
        let oid =
            lsyscache::RangeVarGetRelid(self.effect.and(self.table)?, self.lock, RVR_MISSING_OK, self.is_for_owners);
        Relation::open(oid.into()).filter(Relation::is_users_table)
    }
}

impl<'call> FromCall<'call> for ComingCommand<'call> {
    fn from_call(call: &mut Call<'call>) -> Result<Self> {
        let Statement(statement) = Statement::from_call(call)?;
        let mut command = Self { lock: pg_sys::AccessExclusiveLock as _, is_for_owners: true, ..Self::default() };
        let if_ambits = |name: String, effect| name.contains("ambit").then_some(effect);
        (command.effect, command.table) = if let Some(alter) = statement.cast::<pg_sys::AlterTableStmt>() {
            let recomputing = steps(statement).filter(|step| Some(step.get().subtype) == SET_EXPRESSION);
            command.recomputed = recomputing.map(|step| step.name()).collect();
            // SAFETY: the list holds the steps of an `ALTER TABLE`.
            command.lock = unsafe { pg_sys::AlterTableGetLockLevel(alter.cmds().raw()) };
            let altering = [AT_DisableRowSecurity, AT_NoForceRowSecurity, AT_DropColumn];
            let alters =
                !command.recomputed.is_empty() || steps(statement).any(|step| altering.contains(&step.get().subtype));
            let removal = switches_triggers(statement).then_some(Effect::Removes);
            (alters.then_some(Effect::Alters).or(removal), alter.relation())
        } else if let Some(alter) = statement.cast::<pg_sys::AlterPolicyStmt>() {
            (if_ambits(alter.policy_name(), Effect::Alters), alter.table())
        } else if let Some(alter) = statement.cast::<pg_sys::AlterObjectSchemaStmt>() {
            ((alter.get().objectType == OBJECT_TABLE).then_some(Effect::Renames), alter.relation())
        } else if let Some(rename) = statement.cast::<pg_sys::RenameStmt>() {
            match rename.get().renameType {
                OBJECT_POLICY | OBJECT_TRIGGER => (if_ambits(rename.subname(), Effect::Alters), rename.relation()),
                kind => ((kind == OBJECT_TABLE).then_some(Effect::Renames), rename.relation()),
            }
        } else if let Some(create) = statement.cast::<pg_sys::CreateTrigStmt>() {
            command.attaches_own_trigger = create.funcname().get(0).and_then(|schema| schema.sval()) == Some(c"ambit");
            (command.lock, command.is_for_owners) = (pg_sys::ShareRowExclusiveLock as _, false);
            (if_ambits(create.trigname(), Effect::Alters).filter(|_| create.get().replace), create.relation())
        } else if let Some(drop) = statement.cast::<pg_sys::DropStmt>()
            && matches!(drop.get().removeType, OBJECT_POLICY | OBJECT_TRIGGER)
        {
            // SAFETY: such a statement drops one object. Its name is a list of strings, of which all but the last name the table.
            unsafe {
                let object =
                    drop.objects().get(0).map_or(List::NIL, |name| List::<pg_sys::String>::new(name.raw().cast()));
                let mut words = object.iter();
                let name = words.next_back().and_then(|word| word.sval()).unwrap_or_default().to_string_lossy();
                let table = pg_sys::makeRangeVarFromNameList(List::from_iter(words).raw());
                (if_ambits(name.into(), Effect::Removes), Ptr::nullable(table))
            }
        } else {
            (None, None)
        };
        Ok(command)
    }
}

//! The policies and triggers that Ambit puts on a table: creating one, and telling whether a stored one says the same.

use serde::Deserialize;

use crate::pg::catalog::relation::{POLICIES, Relation};
use crate::pg::exec::deparse;
use crate::pg::store::sql;
use crate::pg::sys::quote::{identifier, literal};
use crate::pg::values::value::{Json, ObjectId};

pub const SELECT_POLICY: &str = POLICIES[0];
pub const PERMIT_POLICY: &str = POLICIES[4];

/// What a wanted and a stored object must agree in, besides a policy's conditions.
///
/// A trigger's arguments are left out. They are the settings themselves, and only a superuser can give others.
#[derive(Clone, PartialEq, Eq, Deserialize)]
#[serde(untagged)]
enum Form {
    Policy { is_permissive: bool, command: String, binds_everybody: bool },
    Trigger { tgtype: u32, own_function: Option<String>, is_conditional: bool },
}

impl Form {
    fn kind(&self) -> &'static str {
        if matches!(self, Self::Policy { .. }) { "policy" } else { "trigger" }
    }
}

/// A policy or a trigger that a table should have.
#[derive(Clone)]
pub struct Wanted {
    pub name: String,
    form: Form,
    /// A policy's USING and WITH CHECK, as SQL.
    conditions: [Option<String>; 2],
    /// What its CREATE says before `ON table`, and after.
    clauses: [String; 2],
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    Sound,
    /// A trigger that says the right thing, and does not fire in every session.
    Disabled,
    ChangedOrMissing,
}

impl Wanted {
    /// All but one are restrictive, so that no other policy can widen them.
    pub fn policy(name: &str, command: &str, using: Option<String>, check: Option<String>) -> Self {
        let is_permissive = name == PERMIT_POLICY;
        let mut after = format!("AS {} FOR {command}", if is_permissive { "PERMISSIVE" } else { "RESTRICTIVE" });
        after.extend(using.iter().map(|test| format!(" USING ({test})")));
        after.extend(check.iter().map(|test| format!(" WITH CHECK ({test})")));
        let form = Form::Policy { is_permissive, command: command.into(), binds_everybody: true };
        Self { name: name.into(), form, conditions: [using, check], clauses: [String::new(), after] }
    }

    /// All that a table has in place of a protection whose settings are lost.
    pub fn closing_policy() -> Self {
        Self::policy(SELECT_POLICY, "ALL", Some("false".into()), None)
    }

    /// `each` is `ROW` or `STATEMENT`, and a WHEN clause may follow it.
    pub fn trigger(name: &str, events: &str, each: &str, function: &str, arguments: &[Json]) -> Self {
        let bits = [("BEFORE", 2), ("INSERT", 4), ("DELETE", 8), ("UPDATE", 16), ("TRUNCATE", 32)];
        let when: u32 = bits.iter().filter(|(word, _)| events.contains(word)).map(|(_, bit)| bit).sum();
        let (tgtype, is_conditional) = (when + u32::from(each == "ROW"), each.contains("WHEN"));
        let arguments = arguments.iter().map(|json| literal(&json.0)).collect::<Vec<_>>().join(", ");
        let clauses = [events.into(), format!("FOR EACH {each} EXECUTE FUNCTION ambit.{function}({arguments})")];
        let form = Form::Trigger { tgtype, own_function: Some(function.into()), is_conditional };
        Self { name: name.into(), form, conditions: [None, None], clauses }
    }

    /// A trigger that never fires, and carries settings. It names the columns that they speak of, as a list in SQL, and
    /// perhaps another table, so that these follow renames.
    pub fn marker(name: &str, function: &str, settings: &[Json], columns: &str, table: Option<String>) -> Self {
        let other = table.map_or(String::new(), |table| format!(" AND {}::regclass IS NULL", literal(&table)));
        let mut marker =
            Self::trigger(name, "AFTER UPDATE", &format!("STATEMENT WHEN (false{other})"), function, settings);
        marker.clauses[0].extend((!columns.is_empty()).then(|| format!(" OF {columns}")));
        marker
    }

    pub fn label(&self) -> String {
        format!("{} {}", self.form.kind(), identifier(&self.name))
    }

    pub fn create(&self, table: &str) {
        let ([before, after], kind) = (&self.clauses, self.form.kind().to_uppercase());
        sql::run_ddl(&format!("CREATE {kind} {} {before} ON {table} {after}", identifier(&self.name)));
        if matches!(self.form, Form::Trigger { .. }) {
            self.enable(table);
        }
    }

    /// Ambit's triggers fire under `session_replication_role = replica` too.
    pub fn enable(&self, table: &str) {
        sql::run_ddl(&format!("ALTER TABLE ONLY {table} ENABLE ALWAYS TRIGGER {}", identifier(&self.name)));
    }

    /// Creates it, in the place of a stored one of its name.
    pub fn replace(&self, table: &str, stored: &[Stored]) {
        self.find(stored).iter().for_each(|before| before.drop_from(table));
        self.create(table);
    }

    pub fn find<'a>(&self, stored: &'a [Stored]) -> Option<&'a Stored> {
        stored.iter().find(|other| other.name == self.name && other.form.kind() == self.form.kind())
    }

    pub fn state(&self, table: &Relation, stored: &[Stored]) -> State {
        let is_trigger = matches!(self.form, Form::Trigger { .. });
        let says_it = || is_trigger || deparse::policy_says(table, &self.name, self.conditions.each_ref());
        match self.find(stored).filter(|found| found.form == self.form && says_it()) {
            Some(found) if found.is_always_enabled => State::Sound,
            Some(_) => State::Disabled,
            None => State::ChangedOrMissing,
        }
    }
}

/// A policy or a trigger that a table has, Ambit's or not.
#[derive(Clone, PartialEq, Eq, Deserialize)]
pub struct Stored {
    pub oid: u32,
    pub name: String,
    is_always_enabled: bool,
    /// A policy's USING and WITH CHECK, as node trees. They tell whether it has changed since it was last seen.
    conditions: [Option<String>; 2],
    form: Form,
}

impl Stored {
    pub fn on(table: u32) -> Vec<Self> {
        sql::query(
            "SELECT json_build_array(oid::bigint, polname, true, json_build_array(polqual, polwithcheck), json_build_object(
                 'is_permissive', polpermissive, 'binds_everybody', polroles = '{0}',
                 'command', CASE polcmd WHEN 'r' THEN 'SELECT' WHEN 'a' THEN 'INSERT' WHEN 'w' THEN 'UPDATE'
                                        WHEN 'd' THEN 'DELETE' ELSE 'ALL' END))
             FROM pg_policy WHERE polrelid = $1
             UNION ALL
             SELECT json_build_array(oid::bigint, tgname, tgenabled = 'A', json_build_array(NULL, NULL), json_build_object(
                 'tgtype', tgtype, 'is_conditional', tgqual IS NOT NULL OR tgconstraint <> 0 OR cardinality(tgattr) > 0,
                 'own_function', (SELECT proname FROM pg_proc WHERE oid = tgfoid AND pronamespace = 'ambit'::regnamespace)))
             FROM pg_trigger WHERE tgrelid = $1 AND NOT tgisinternal",
            &[&ObjectId(table)],
        )
    }

    /// Drops those of the table's that pass a test. False if there were none.
    pub fn drop_all(oid: u32, table: &str, is_unwanted: impl Fn(&Self) -> bool) -> bool {
        let unwanted: Vec<Self> = Self::on(oid).into_iter().filter(is_unwanted).collect();
        unwanted.iter().for_each(|stored| stored.drop_from(table));
        !unwanted.is_empty()
    }

    pub fn is_permissive(&self) -> bool {
        matches!(self.form, Form::Policy { is_permissive: true, .. })
    }

    /// The function of Ambit's that a trigger calls.
    fn own_function(&self) -> Option<&str> {
        if let Form::Trigger { own_function, .. } = &self.form { own_function.as_deref() } else { None }
    }

    pub fn is_of_sync(&self) -> bool {
        self.own_function().is_some_and(|function| function.starts_with("_sync"))
    }

    pub fn is_key_marker(&self) -> bool {
        self.own_function() == Some("_key_marker")
    }

    pub fn is_of_protection(&self) -> bool {
        match self.form {
            Form::Policy { .. } => POLICIES.contains(&self.name.as_str()),
            Form::Trigger { .. } => self.own_function().is_some() && !self.is_of_sync() && !self.is_key_marker(),
        }
    }

    pub fn drop_from(&self, table: &str) {
        sql::run_ddl(&format!("DROP {} {} ON {table}", self.form.kind(), identifier(&self.name)));
    }
}

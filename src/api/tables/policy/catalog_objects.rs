//! The policies and triggers that Ambit puts on a table: creating one, and telling whether a stored one says the same.

use serde::Deserialize;

use crate::pg::catalog::relation::{Column, POLICIES, Relation};
use crate::pg::exec::deparse;
use crate::pg::store::sql;
use crate::pg::sys::quote::{identifier, literal};
use crate::pg::values::value::{Json, ObjectId};

#[derive(Clone)]
pub struct Part {
    pub name: String,
    form: Form,
}

#[derive(Clone)]
enum Form {
    Policy(Policy),
    Trigger { when: &'static str, each: Each, function: &'static str, arguments: Vec<String>, marks: Option<Marks> },
}

/// Its conditions are SQL.
#[derive(Clone)]
pub struct Policy {
    pub is_permissive: bool,
    pub command: &'static str,
    pub using: Option<String>,
    pub check: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Each {
    Row,
    Statement,
}

/// What a trigger that never fires names, so that it follows renames.
#[derive(Clone)]
struct Marks {
    columns: Vec<String>,
    table: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    Sound,
    /// A trigger that says the right thing, and does not fire in every session.
    Disabled,
    Changed,
    Missing,
}

impl Part {
    pub fn policy(name: &str, policy: Policy) -> Self {
        Self { name: name.into(), form: Form::Policy(policy) }
    }

    /// All that a table has in place of a protection whose settings are lost.
    pub fn closing_policy() -> Self {
        Self::policy(
            POLICIES[0],
            Policy { is_permissive: false, command: "ALL", using: Some("false".into()), check: None },
        )
    }

    pub fn trigger(name: &str, when: &'static str, each: Each, function: &'static str, arguments: &[Json]) -> Self {
        let arguments = arguments.iter().map(|json| literal(&json.0)).collect();
        Self { name: name.into(), form: Form::Trigger { when, each, function, arguments, marks: None } }
    }

    /// A trigger that never fires. It carries settings, with the columns and perhaps another table that they speak of.
    pub fn marker<'a>(
        name: &str,
        function: &'static str,
        settings: &[Json],
        columns: impl IntoIterator<Item = &'a Column>,
        table: Option<String>,
    ) -> Self {
        let mut part = Self::trigger(name, "AFTER UPDATE", Each::Statement, function, settings);
        if let Form::Trigger { marks, .. } = &mut part.form {
            *marks = Some(Marks { columns: columns.into_iter().map(Column::quoted).collect(), table });
        }
        part
    }

    fn kind(&self) -> &'static str {
        if matches!(self.form, Form::Policy(_)) { "policy" } else { "trigger" }
    }

    pub fn label(&self) -> String {
        format!("{} {}", self.kind(), identifier(&self.name))
    }

    /// Triggers fire under `session_replication_role = replica` too.
    pub fn create(&self, table: &str) {
        let name = identifier(&self.name);
        match &self.form {
            Form::Policy(Policy { is_permissive, command, using, check }) => {
                let kind = if *is_permissive { "PERMISSIVE" } else { "RESTRICTIVE" };
                let clause = |words, test: &Option<String>| {
                    test.as_ref().map_or(String::new(), |test| format!(" {words} ({test})"))
                };
                let (using, check) = (clause("USING", using), clause("WITH CHECK", check));
                sql::run_ddl(&format!("CREATE POLICY {name} ON {table} AS {kind} FOR {command}{using}{check}"));
            }
            Form::Trigger { when, each, function, arguments, marks } => {
                let listed = marks.as_ref().filter(|marks| !marks.columns.is_empty());
                let columns = listed.map_or(String::new(), |marks| format!(" OF {}", marks.columns.join(", ")));
                let condition = marks.as_ref().map_or(String::new(), |marks| match &marks.table {
                    Some(other) => format!(" WHEN (false AND {}::regclass IS NULL)", literal(other)),
                    None => " WHEN (false)".into(),
                });
                let (each, arguments) = (if *each == Each::Row { "ROW" } else { "STATEMENT" }, arguments.join(", "));
                sql::run_ddl(&format!(
                    "CREATE TRIGGER {name} {when}{columns} ON {table} FOR EACH {each}{condition}
                     EXECUTE FUNCTION ambit.{function}({arguments})"
                ));
                self.enable(table);
            }
        }
    }

    pub fn enable(&self, table: &str) {
        sql::run_ddl(&format!("ALTER TABLE ONLY {table} ENABLE ALWAYS TRIGGER {}", identifier(&self.name)));
    }

    pub fn find<'a>(&self, stored: &'a [Stored]) -> Option<&'a Stored> {
        stored.iter().find(|other| other.name == self.name && other.kind() == self.kind())
    }

    /// A trigger's arguments are not compared. They are the settings themselves, and only a superuser can give others.
    pub fn state(&self, table: &Relation, stored: &[Stored]) -> State {
        match (&self.form, self.find(stored).map(|stored| &stored.says)) {
            (_, None) => State::Missing,
            (Form::Policy(ours), Some(Says::Policy { is_permissive, command, binds_everybody: true, .. }))
                if (ours.is_permissive, ours.command) == (*is_permissive, command)
                    && deparse::policy_says(table, &self.name, [&ours.using, &ours.check]) =>
            {
                State::Sound
            }
            (
                Form::Trigger { when, each, function, marks, .. },
                Some(Says::Trigger { timing, own_function, is_conditional, always_fires }),
            ) if (*timing, own_function.as_deref(), *is_conditional)
                == (timing_bits(when, *each), Some(*function), marks.is_some()) =>
            {
                if *always_fires {
                    State::Sound
                } else {
                    State::Disabled
                }
            }
            _ => State::Changed,
        }
    }
}

/// As `pg_trigger.tgtype` has them.
fn timing_bits(when: &str, each: Each) -> u32 {
    let words = [("BEFORE", 2), ("INSERT", 4), ("DELETE", 8), ("UPDATE", 16), ("TRUNCATE", 32)];
    words.iter().filter(|(word, _)| when.contains(word)).map(|(_, bit)| bit).sum::<u32>() + u32::from(each == Each::Row)
}

/// A policy or a trigger that a table has, Ambit's or not.
#[derive(Clone, PartialEq, Eq, Deserialize)]
pub struct Stored {
    pub oid: u32,
    pub name: String,
    says: Says,
}

#[derive(Clone, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Says {
    Policy { is_permissive: bool, command: String, binds_everybody: bool, using: Option<String>, check: Option<String> },
    Trigger { timing: u32, own_function: Option<String>, is_conditional: bool, always_fires: bool },
}

impl Stored {
    pub fn on(table: u32) -> Vec<Self> {
        sql::query(
            "SELECT json_build_object('oid', oid::bigint, 'name', polname, 'says', json_build_object('policy', json_build_object(
                 'is_permissive', polpermissive, 'binds_everybody', polroles = '{0}', 'using', polqual, 'check', polwithcheck,
                 'command', CASE polcmd WHEN 'r' THEN 'SELECT' WHEN 'a' THEN 'INSERT' WHEN 'w' THEN 'UPDATE'
                                        WHEN 'd' THEN 'DELETE' ELSE 'ALL' END)))
             FROM pg_policy WHERE polrelid = $1
             UNION ALL
             SELECT json_build_object('oid', oid::bigint, 'name', tgname, 'says', json_build_object('trigger', json_build_object(
                 'timing', tgtype, 'always_fires', tgenabled = 'A',
                 'is_conditional', tgqual IS NOT NULL OR tgconstraint <> 0 OR cardinality(tgattr) > 0,
                 'own_function', (SELECT proname FROM pg_proc WHERE oid = tgfoid AND pronamespace = 'ambit'::regnamespace))))
             FROM pg_trigger WHERE tgrelid = $1 AND NOT tgisinternal",
            &[&ObjectId(table)],
        )
    }

    fn kind(&self) -> &'static str {
        if matches!(self.says, Says::Policy { .. }) { "policy" } else { "trigger" }
    }

    pub fn is_permissive(&self) -> bool {
        matches!(self.says, Says::Policy { is_permissive: true, .. })
    }

    /// The function of Ambit's that a trigger calls.
    fn own_function(&self) -> Option<&str> {
        if let Says::Trigger { own_function, .. } = &self.says { own_function.as_deref() } else { None }
    }

    pub fn is_of_sync(&self) -> bool {
        self.own_function().is_some_and(|function| function.starts_with("_sync"))
    }

    pub fn is_key_marker(&self) -> bool {
        self.own_function() == Some("_key_marker")
    }

    pub fn is_of_protection(&self) -> bool {
        match self.says {
            Says::Policy { .. } => POLICIES.contains(&self.name.as_str()),
            Says::Trigger { .. } => self.own_function().is_some() && !self.is_of_sync() && !self.is_key_marker(),
        }
    }

    pub fn drop_from(&self, table: &str) {
        sql::run_ddl(&format!("DROP {} {} ON {table}", self.kind(), identifier(&self.name)));
    }
}

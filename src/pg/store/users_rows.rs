//! Changing a row of a user's table on a caller's behalf, past the table's policies and privileges.
//!
//! The statement is planned as the table's owner, with nothing but `pg_catalog` to find names in. What it sets
//! off, such as the table's triggers, runs as the owner too, unless that code could find something of the
//! caller's by name. Then it runs as the caller, exactly as it does for the caller's own UPDATE.

use std::cell::Cell;

use pgrx::pg_sys::{self, Oid, PlannedStmt};

use super::snapshot::{self, Snapshot};
use super::sql::{self, PINNED_PATH, Role};
use crate::pg::quote::c_string;
use crate::pg::relation::Relation;
use crate::pg::values::value::ObjectId;
use crate::pg::{nodes, rethrow};

/// The role that initdb made, which has every privilege.
const FIRST_SUPERUSER: Oid = Oid::from_u32(10);

thread_local! {
    /// The command that is running through this module.
    static RUNNING: Cell<Option<u32>> = const { Cell::new(None) };
}

/// Whether the running statement is this module's, and not one that it has set off.
pub fn is_running() -> bool {
    RUNNING.get() == Some(Snapshot::command())
}

pub fn change(table: &Relation, statement: &str) {
    let owners_path =
        is_owners_alone(table).then(|| c_string(&format!("pg_catalog, {}, pg_temp", table.schema_name())));
    let plans = {
        let _owner = Role::owner(table, PINNED_PATH, true);
        plan(statement)
    };
    let _owner = owners_path.map(|path| Role::owner(table, &path, true));
    // SAFETY: the plans were just made, under locks that are still held.
    plans.into_iter().for_each(|plan| unsafe { run(plan, statement) });
}

/// Whether code that runs as the owner is safe from finding a caller's object by name. Nobody else may be able to
/// create in the table's schema. The session must have no temporary objects either, since the temporary schema cannot
/// be taken off a search path.
fn is_owners_alone(table: &Relation) -> bool {
    let others: Vec<bool> = sql::query(
        "SELECT to_json(true)
         FROM pg_namespace n, aclexplode(coalesce(nspacl, '{}') || acldefault('n', nspowner)), pg_database d
         WHERE n.oid = $1 AND privilege_type = 'CREATE' AND datname = current_database()
           AND CASE grantee WHEN 0 THEN true
                            WHEN 'pg_database_owner'::regrole::oid THEN NOT pg_has_role(datdba, $2, 'MEMBER')
                            ELSE NOT pg_has_role(grantee, $2, 'MEMBER') END
         UNION ALL
         SELECT to_json(true) FROM pg_depend WHERE refclassid = 'pg_namespace'::regclass AND refobjid = pg_my_temp_schema()",
        &[&ObjectId(table.schema().into()), &ObjectId(table.owner().into())],
    );
    others.is_empty()
}

/// A rule on the table can turn one statement into several.
fn plan(statement: &str) -> Vec<*mut PlannedStmt> {
    let text = c_string(statement);
    let (no_types, no_environment) = (std::ptr::null(), std::ptr::null_mut());
    // SAFETY: these are the steps by which PostgreSQL runs any statement. Each list holds what its step returns.
    unsafe {
        let parsed = nodes::items(pg_sys::pg_parse_query(text.as_ptr())).next().expect("there is one statement");
        let queries = pg_sys::pg_analyze_and_rewrite_fixedparams(parsed, text.as_ptr(), no_types, 0, no_environment);
        let plans: Vec<*mut PlannedStmt> =
            nodes::items(pg_sys::pg_plan_queries(queries, text.as_ptr(), 0, std::ptr::null_mut())).collect();
        for plan in &plans {
            #[cfg(feature = "pg15")]
            let checks = nodes::items::<pg_sys::RangeTblEntry>((**plan).rtable);
            #[cfg(not(feature = "pg15"))]
            let checks = nodes::items::<pg_sys::RTEPermissionInfo>((**plan).permInfos);
            checks
                .filter(|check| (**check).checkAsUser == Oid::INVALID)
                .for_each(|check| (*check).checkAsUser = FIRST_SUPERUSER);
        }
        plans
    }
}

/// Like Ambit's other writes it sees the latest rows, and fails on one that the transaction's own snapshot misses.
///
/// # Safety
/// The plan is valid.
unsafe fn run(plan: *mut PlannedStmt, statement: &str) {
    struct Restore(Option<u32>);
    impl Drop for Restore {
        fn drop(&mut self) {
            RUNNING.set(self.0);
        }
    }

    let (text, latest) = (c_string(statement), Snapshot::latest());
    let (no_parameters, no_environment) = (std::ptr::null_mut(), std::ptr::null_mut());
    // SAFETY: as the caller promises. The snapshot is popped, and the executor ended, here or by an abort.
    unsafe {
        pg_sys::PushCopiedSnapshot(latest.raw);
        let _restore = Restore(RUNNING.replace(Some(Snapshot::command())));
        if (*plan).utilityStmt.is_null() {
            let (active, nowhere) = (pg_sys::GetActiveSnapshot(), pg_sys::None_Receiver);
            let query = pg_sys::CreateQueryDesc(
                plan,
                text.as_ptr(),
                active,
                snapshot::crosscheck(),
                nowhere,
                no_parameters,
                no_environment,
                0,
            );
            rethrow::faithfully(|| rethrow::execute(query));
            pg_sys::FreeQueryDesc(query);
        } else {
            // A rule's NOTIFY.
            let (context, nowhere) = (pg_sys::ProcessUtilityContext::PROCESS_UTILITY_QUERY, pg_sys::None_Receiver);
            pg_sys::ProcessUtility(
                plan,
                text.as_ptr(),
                false,
                context,
                no_parameters,
                no_environment,
                nowhere,
                std::ptr::null_mut(),
            );
        }
        pg_sys::PopActiveSnapshot();
        pg_sys::CommandCounterIncrement();
    }
}

//! Changing rows of users' tables on a caller's behalf, past the tables' policies and privileges.
//!
//! The statement is planned as the table's owner, with nothing but `pg_catalog` to find names in. What it sets
//! off, such as the table's triggers, runs as the owner too, unless that code could find something of the
//! caller's by name. Then it runs as the caller, exactly as it does for the caller's own UPDATE.

use pgrx::pg_sys::{self, Oid};

use super::statement::{Authority, Planned, Statement};
use crate::pg::catalog::relation::Relation;
use crate::pg::store::sql::{self, PINNED_PATH, Parameters, UserContext};
use crate::pg::sys::quote::c_string;
use crate::pg::sys::redaction;
use crate::pg::values::value::ObjectId;

/// The role that initdb made, which has every privilege.
const FIRST_SUPERUSER: Oid = Oid::from_u32(10);

pub fn change(table: &Relation, statement: &str) {
    run_change(table, &[], statement, &[], false);
}

/// For a statement that removes what a purge or an erasure must, from the table and perhaps from others.
pub fn erase(table: &Relation, others: &[&Relation], statement: &str, parameters: Parameters) {
    run_change(table, others, statement, parameters, true);
}

/// No owner's code runs as another owner.
fn run_change(table: &Relation, others: &[&Relation], text: &str, parameters: Parameters, is_erasure: bool) {
    let mut planned = plan(table, text, parameters);
    planned.is_erasure = is_erasure;
    let tables = || others.iter().copied().chain([table]);
    let owners_path = tables().all(|each| each.owner() == table.owner() && is_owners_alone(each)).then(|| {
        let schemas: Vec<String> = tables().map(Relation::schema_name).collect();
        c_string(&format!("pg_catalog, {}, pg_temp", schemas.join(", ")))
    });
    let hides_rows = tables().any(Relation::binds_client);
    let _owner = owners_path.map(|path| UserContext::owner(table, &path, true));
    planned.run(Authority::Ambits, |execute| if hides_rows { redaction::of_errors(execute) } else { execute() });
}

/// How many rows a query of the table finds. It may read other tables too.
pub fn count(table: &Relation, query: &str, parameters: Parameters) -> u64 {
    let planned = plan(table, query, parameters);
    let _owner = UserContext::owner(table, PINNED_PATH, false);
    planned.run(Authority::Ambits, |execute| execute())
}

/// Waits for the transactions that have written a protected table so far. It keeps no later one from writing.
///
/// Waiting for a lock on the tables would do that, and would also wait for a vacuum.
pub fn wait_for_writers() {
    let writers: Vec<u32> = sql::query(
        "WITH held AS MATERIALIZED (SELECT * FROM pg_locks WHERE granted AND pid IS DISTINCT FROM pg_backend_pid())
         SELECT to_json(transactionid::text::bigint) FROM held
         WHERE locktype = 'transactionid' AND mode = 'ExclusiveLock' AND virtualtransaction IN (
             SELECT virtualtransaction FROM held JOIN pg_database d ON d.oid = database
             WHERE datname = current_database() AND mode = 'RowExclusiveLock'
               AND relation IN (SELECT oid FROM ambit._protected_tables))",
        &[],
    );
    let (no_table, no_row) = (std::ptr::null_mut(), std::ptr::null_mut());
    for writer in writers {
        // SAFETY: the id is that of a transaction which was running a moment ago, and this operation names no row.
        unsafe { pg_sys::XactLockTableWait(writer.into(), no_table, no_row, pg_sys::XLTW_Oper::XLTW_None) }
    }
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

fn plan(table: &Relation, text: &str, parameters: Parameters) -> Planned {
    let _owner = UserContext::owner(table, PINNED_PATH, true);
    let (user, flags) = sql::user_and_flags();
    // SAFETY: the user is restored here or by an abort. The entries are the statement's own, and take any role.
    unsafe {
        // A superuser takes the step that looks up names, and that runs none of a user's code.
        pg_sys::SetUserIdAndSecContext(FIRST_SUPERUSER, flags);
        let statement = Statement::analyse(text, parameters);
        pg_sys::SetUserIdAndSecContext(user, flags);
        // Only what the text names is freed from privileges and policies. A rule of the owner's could name any table.
        statement.permissions().iter().for_each(|entry| (*entry.raw()).checkAsUser = FIRST_SUPERUSER);
        statement.plan()
    }
}

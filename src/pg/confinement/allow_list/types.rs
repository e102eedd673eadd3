//! The code that a type runs on its values, and whether an owner has attached that type to something that is open.

use std::cell::RefCell;

use foldhash::HashSet;
use pgrx::PgTupleDesc;
use pgrx::pg_sys::{self, CoercionContext::COERCION_EXPLICIT, Datum, FormData_pg_type, Node, Oid, SysCacheIdentifier};

use super::{functions, operators, relations};
use crate::pg::catalog::relation::POLICIES;
use crate::pg::catalog::table_settings::CatalogueCache;
use crate::pg::confinement::state;
use crate::pg::store::{sql, tables};
use crate::pg::sys::lsyscache;
use crate::pg::values::syscache::{self, PgRange};
use crate::pg::values::value::ObjectId;

const CONSTRAINTS: Oid = Oid::from_u32(2606);
const CONSTRAINTS_BY_DOMAIN: Oid = Oid::from_u32(2666);

/// What has a type as that of a column, an argument or a result, or as a part of such a type.
#[derive(Clone, Copy, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
enum User {
    Protected(u32),
    Relation(u32),
    Function(u32),
}

thread_local! {
    /// `allow_confined` empties it too, so it knows of any function that has been opened.
    static USERS: CatalogueCache<Oid, Vec<User>> = CatalogueCache::default();
    static SUPPORTED: CatalogueCache<Oid, Vec<u32>> = CatalogueCache::default();
    /// The system cache's hashes of the domains whose checks have been read.
    static DOMAINS_READ: RefCell<HashSet<u32>> = RefCell::default();
}

/// The types of what a value of this type holds.
pub(super) fn parts(type_oid: Oid) -> Vec<Oid> {
    match lsyscache::get_typtype(type_oid) as u8 {
        pg_sys::TYPTYPE_DOMAIN => vec![syscache::get::<FormData_pg_type>(type_oid).typbasetype],
        pg_sys::TYPTYPE_COMPOSITE => {
            // SAFETY: the descriptor is a copy, which the wrapper frees.
            let fields = unsafe { PgTupleDesc::from_pg_is_copy(pg_sys::lookup_rowtype_tupdesc_copy(type_oid, -1)) };
            fields.iter().filter(|field| !field.attisdropped).map(|field| field.atttypid).collect()
        }
        pg_sys::TYPTYPE_RANGE => vec![lsyscache::get_range_subtype(type_oid)],
        pg_sys::TYPTYPE_MULTIRANGE => vec![lsyscache::get_multirange_range(type_oid)],
        _ => Vec::from_iter(Some(lsyscache::get_element_type(type_oid)).filter(|element| *element != Oid::INVALID)),
    }
}

/// The functions that make and show its values. Those for the binary format stand or fall with them.
pub(super) fn support_functions(type_oid: Oid) -> Vec<Oid> {
    let (form, mut to_json) = (syscache::get::<FormData_pg_type>(type_oid), Oid::INVALID);
    // `to_json` and its like look this cast up as they run.
    // SAFETY: it only reads the catalogue, and fills in the variable.
    unsafe { pg_sys::find_coercion_pathway(pg_sys::JSONOID, type_oid, COERCION_EXPLICIT, &mut to_json) };
    match form.typtype as u8 {
        // A domain has those of its base type, which is judged by itself.
        pg_sys::TYPTYPE_DOMAIN => Vec::new(),
        pg_sys::TYPTYPE_RANGE => {
            let [class, canonical, difference] = [c"rngsubopc", c"rngcanonical", c"rngsubdiff"]
                .map(|name| Oid::from(syscache::column::<PgRange, ObjectId>(type_oid, name).0));
            let subtype = lsyscache::get_opclass_input_type(class);
            let comparison = operators::comparison(lsyscache::get_opclass_family(class), subtype, subtype);
            vec![form.typinput, form.typoutput, comparison, canonical, difference, to_json]
        }
        _ => vec![form.typinput, form.typoutput, to_json],
    }
}

/// The types for which PostgreSQL calls this function as it reads a type's name or a literal.
pub(super) fn supported_by(function: Oid) -> Vec<Oid> {
    let form: FormData_pg_type = syscache::get(lsyscache::get_func_rettype(function));
    if [form.typinput, form.typreceive].contains(&function) {
        return vec![form.oid];
    }
    if tables::announcer().is_none() {
        return Vec::new();
    }
    let query = "SELECT to_json(oid::bigint) FROM pg_type WHERE typmodin::oid = $1
                 UNION ALL
                 SELECT to_json(rngtypid::bigint) FROM pg_range JOIN pg_opclass c ON c.oid = rngsubopc
                 JOIN pg_amproc ON (amprocfamily, amproclefttype, amprocnum) = (opcfamily, opcintype, 1)
                 WHERE $1 IN (amproc::oid, rngcanonical::oid)";
    let read = || sql::query(query, &[&ObjectId(function.into())]);
    SUPPORTED.with(|known| known.get_or_read(function, read)).into_iter().map(Oid::from).collect()
}

/// The expressions of a domain's own CHECK constraints, as they were written. The type cache has run parts of them.
pub(super) fn checks(type_oid: Oid) -> Vec<*mut Node> {
    if lsyscache::get_typtype(type_oid) as u8 != pg_sys::TYPTYPE_DOMAIN {
        return Vec::new();
    }
    // A prepared statement runs a domain's new constraint without being analysed again, unless Ambit asks for that.
    let (cache, unused) = (SysCacheIdentifier::TYPEOID as _, Datum::null());
    // SAFETY: that cache's only key is an OID.
    let hash = unsafe { pg_sys::GetSysCacheHashValue(cache, type_oid.into(), unused, unused, unused) };
    DOMAINS_READ.with_borrow_mut(|hashes| hashes.insert(hash));
    // SAFETY: `conbin` is NULL or the text of an expression.
    syscache::scan(CONSTRAINTS, Some((CONSTRAINTS_BY_DOMAIN, c"contypid", type_oid)), |row| unsafe {
        let text = row.column(pg_sys::get_attnum(CONSTRAINTS, c"conbin".as_ptr())).datum()?;
        Some(pg_sys::stringToNode(pg_sys::text_to_cstring(text.cast_mut_ptr())).cast())
    })
}

/// Zero stands for every type.
#[pgrx::pg_guard]
pub(in crate::pg) extern "C-unwind" fn type_changed(hash: u32) {
    if DOMAINS_READ.with_borrow(|hashes| if hash == 0 { !hashes.is_empty() } else { hashes.contains(&hash) }) {
        state::doubt_fitness();
    }
}

/// Whether the role cannot use an open table or an allowed function without values of this type.
pub(super) fn is_attached(type_oid: Oid) -> bool {
    let query = "
        WITH RECURSIVE users (catalogue, id) AS (
            SELECT 'pg_type'::regclass::oid, $1::oid
            UNION
            SELECT classid, objid FROM users LEFT JOIN pg_class c ON (catalogue, id) = ('pg_class'::regclass, c.oid)
            JOIN pg_depend ON (refclassid, refobjid) = ('pg_type'::regclass, coalesce(reltype, id))
            WHERE catalogue <> 'pg_proc'::regclass
              AND (classid IN ('pg_type'::regclass, 'pg_proc'::regclass) OR classid = 'pg_class'::regclass AND objsubid > 0))
        SELECT json_build_object(
            CASE WHEN catalogue = 'pg_proc'::regclass THEN 'function'
                 WHEN EXISTS (SELECT FROM pg_policy WHERE polrelid = id AND polname = $2) THEN 'protected'
                 ELSE 'relation' END, id::bigint)
        FROM users WHERE catalogue <> 'pg_type'::regclass ORDER BY catalogue DESC";
    let read = || sql::query(query, &[&ObjectId(type_oid.into()), &POLICIES[0]]);
    tables::announcer().is_some()
        && USERS.with(|known| known.get_or_read(type_oid, read)).into_iter().any(|user| match user {
            User::Protected(table) => is_granted(table.into()),
            User::Relation(relation) => relations::is_allowed(relation.into()) && is_granted(relation.into()),
            User::Function(function) => functions::is_allowed(function.into()),
        })
}

fn is_granted(relation: Oid) -> bool {
    state::depend_on(relation);
    let (role, uses) = (state::role().into(), (pg_sys::ACL_SELECT | pg_sys::ACL_INSERT | pg_sys::ACL_UPDATE) as _);
    // Each is content with any one of the privileges.
    let on_columns = || lsyscache::pg_attribute_aclcheck_all(relation, role, uses, pg_sys::AclMaskHow::ACLMASK_ANY);
    let granted = pg_sys::AclResult::ACLCHECK_OK;
    lsyscache::pg_class_aclcheck(relation, role, uses) == granted || on_columns() == granted
}

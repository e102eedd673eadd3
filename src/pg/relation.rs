//! A user's table, as the relation cache describes it.
//!
//! A protected table carries its own settings, in a trigger that never fires: they are its arguments, and
//! the deciding columns are its `UPDATE OF` list. So they follow renames, dumps and drops with no registry.

use std::ffi::CStr;

use pgrx::PgTupleDesc;
use pgrx::pg_sys::{self, Oid};
use serde::de::DeserializeOwned;

use super::quote::identifier;
use super::{owned_string, schema};
use crate::model::tables::protection::{Columns, Protection};

pub const SETTINGS_TRIGGER: &str = "ambit_settings";

#[derive(Clone, Debug)]
pub struct Column {
    pub number: i16,
    pub name: String,
    type_oid: Oid,
    collation: Oid,
}

/// The types that can have a part in deciding access.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Id,
    Ids,
    Text,
    Texts,
    Json,
    Flag,
    Time,
    Other,
}

impl Column {
    pub fn quoted(&self) -> String {
        identifier(&self.name)
    }

    /// What must follow the column for comparisons with it to go byte by byte, as Ambit's do.
    pub fn exact_collation(&self) -> &'static str {
        // SAFETY: a column's collation exists, where it has one.
        let is_exact =
            self.collation == Oid::INVALID || unsafe { pg_sys::get_collation_isdeterministic(self.collation) };
        if is_exact { "" } else { " COLLATE \"C\"" }
    }

    pub fn kind(&self) -> Kind {
        // SAFETY: a column's type exists.
        match unsafe { pg_sys::getBaseType(self.type_oid) } {
            pg_sys::UUIDOID => Kind::Id,
            pg_sys::UUIDARRAYOID => Kind::Ids,
            pg_sys::TEXTOID | pg_sys::VARCHAROID => Kind::Text,
            pg_sys::TEXTARRAYOID | pg_sys::VARCHARARRAYOID => Kind::Texts,
            pg_sys::JSONBOID => Kind::Json,
            pg_sys::BOOLOID => Kind::Flag,
            pg_sys::TIMESTAMPTZOID | pg_sys::TIMESTAMPOID | pg_sys::DATEOID => Kind::Time,
            _ => Kind::Other,
        }
    }

    /// The type as a cast names it, with no length.
    pub fn type_name(&self) -> String {
        let flags = pg_sys::FORMAT_TYPE_TYPEMOD_GIVEN | pg_sys::FORMAT_TYPE_FORCE_QUALIFY;
        // SAFETY: it returns a C string, or raises for an unknown type.
        unsafe { owned_string(pg_sys::format_type_extended(self.type_oid, -1, flags as u16)) }
    }
}

/// Open until it is dropped.
pub struct Relation(pub(super) pg_sys::Relation);

impl Relation {
    /// Takes the weakest lock, until the transaction ends. `None` if there is no such relation.
    pub fn open(oid: u32) -> Option<Self> {
        // SAFETY: `drop` or an abort closes it.
        let raw = unsafe { pg_sys::try_relation_open(oid.into(), pg_sys::AccessShareLock as _) };
        (!raw.is_null()).then(|| Self(raw))
    }

    /// For a relation that the running statement has locked.
    pub(super) fn of_statement(oid: Oid) -> Option<Self> {
        // SAFETY: as for `open`.
        let raw = unsafe { pg_sys::RelationIdGetRelation(oid) };
        (!raw.is_null()).then(|| Self(raw))
    }

    fn data(&self) -> &pg_sys::RelationData {
        // SAFETY: the entry is valid while the relation is open.
        unsafe { &*self.0 }
    }

    fn class(&self) -> &pg_sys::FormData_pg_class {
        // SAFETY: every cache entry has its catalogue row.
        unsafe { &*self.data().rd_rel }
    }

    pub fn oid(&self) -> u32 {
        self.data().rd_id.into()
    }

    pub(super) fn owner(&self) -> Oid {
        self.class().relowner
    }

    /// Quoted.
    pub fn schema_name(&self) -> String {
        // SAFETY: it returns null or a C string.
        identifier(&unsafe { owned_string(pg_sys::get_namespace_name(self.class().relnamespace)) })
    }

    /// With its schema, and quoted.
    pub fn name(&self) -> String {
        // SAFETY: a catalogue name is a C string.
        let name = unsafe { owned_string(self.class().relname.data.as_ptr()) };
        format!("{}.{}", self.schema_name(), identifier(&name))
    }

    pub fn holds_rows(&self) -> bool {
        self.class().relkind as u8 == pg_sys::RELKIND_RELATION
    }

    pub fn is_users_table(&self) -> bool {
        (self.holds_rows() || self.class().relkind as u8 == pg_sys::RELKIND_PARTITIONED_TABLE)
            && self.oid() >= pg_sys::FirstNormalObjectId
            && self.class().relnamespace != schema()
    }

    /// Whether RLS is enabled, and whether it is forced.
    pub fn rls(&self) -> (bool, bool) {
        (self.class().relrowsecurity, self.class().relforcerowsecurity)
    }

    /// False for superusers, roles with BYPASSRLS and the actions of foreign keys.
    pub fn binds_caller(&self) -> bool {
        self.binds(Oid::INVALID)
    }

    pub(super) fn binds(&self, role: Oid) -> bool {
        // SAFETY: it only reads the catalogue, and an invalid role means the current one.
        let state = unsafe { pg_sys::check_enable_rls(self.data().rd_id, role, true) };
        state == pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
    }

    pub fn caller_owns(&self) -> bool {
        // SAFETY: both only read the catalogue.
        unsafe { pg_sys::has_privs_of_role(pg_sys::GetUserId(), self.owner()) }
    }

    pub fn caller_may_select(&self) -> bool {
        // SAFETY: both only read the catalogue.
        let result =
            unsafe { pg_sys::pg_class_aclcheck(self.data().rd_id, pg_sys::GetUserId(), pg_sys::ACL_SELECT as _) };
        result == pg_sys::AclResult::ACLCHECK_OK
    }

    fn descriptor(&self) -> PgTupleDesc<'_> {
        // SAFETY: the descriptor is valid while the relation is open, and this wrapper does not free it.
        unsafe { PgTupleDesc::from_pg_unchecked(self.data().rd_att) }
    }

    fn column_at(&self, number: i16) -> Option<Column> {
        let descriptor = self.descriptor();
        let column = descriptor.get(usize::try_from(number - 1).ok()?).filter(|column| !column.attisdropped)?;
        Some(Column { number, name: column.name().into(), type_oid: column.atttypid, collation: column.attcollation })
    }

    fn columns(&self) -> impl Iterator<Item = Column> {
        (1..=self.descriptor().len() as i16).filter_map(|number| self.column_at(number))
    }

    pub fn column(&self, name: &str) -> Option<Column> {
        self.columns().find(|column| column.name == name)
    }

    pub fn primary_key(&self) -> Vec<Column> {
        // SAFETY: the result is null or a set of column numbers, offset past the system columns.
        unsafe {
            let key =
                pg_sys::RelationGetIndexAttrBitmap(self.0, pg_sys::IndexAttrBitmapKind::INDEX_ATTR_BITMAP_PRIMARY_KEY);
            let offset = pg_sys::FirstLowInvalidHeapAttributeNumber;
            self.columns().filter(|column| pg_sys::bms_is_member(i32::from(column.number) - offset, key)).collect()
        }
    }

    /// One of the settings trigger's arguments and its column numbers, copied before anything can reload them.
    fn stored<T: DeserializeOwned>(&self, argument: usize) -> Option<(T, Vec<i16>)> {
        // SAFETY: each of the arrays has the count of entries that is stored beside it.
        unsafe {
            let all = self.data().trigdesc.as_ref()?;
            let trigger =
                std::slice::from_raw_parts(all.triggers, all.numtriggers as usize).iter().find(|trigger| {
                    CStr::from_ptr(trigger.tgname).to_bytes() == SETTINGS_TRIGGER.as_bytes()
                        && argument < trigger.tgnargs as usize
                })?;
            let value = serde_json::from_slice(CStr::from_ptr(*trigger.tgargs.add(argument)).to_bytes()).ok()?;
            let numbers = (0..trigger.tgnattr as usize).map(|index| *trigger.tgattr.add(index)).collect();
            // Only Ambit can attach its own function, so a table's owner cannot forge settings.
            let function = trigger.tgfoid;
            (pg_sys::get_func_namespace(function) == schema()).then_some((value, numbers))
        }
    }

    pub fn protection(&self) -> Option<Protection> {
        self.stored(0).map(|(protection, _)| protection)
    }

    pub fn protection_and_columns(&self) -> Option<(Protection, Columns<Column>)> {
        let (protection, numbers) = self.stored(0)?;
        let columns = Columns::from_order(&protection, numbers.into_iter().map_while(|number| self.column_at(number)))?;
        Some((protection, columns))
    }

    /// What `rls` gave before the table was protected.
    pub fn rls_unprotected(&self) -> (bool, bool) {
        self.stored(1).map_or(self.rls(), |(before, _)| before)
    }
}

impl Drop for Relation {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: this value holds one reference to the entry.
            unsafe { pg_sys::RelationClose(self.0) }
        }
    }
}

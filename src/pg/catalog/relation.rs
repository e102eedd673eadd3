//! A user's table, as the relation cache describes it.

use std::ffi::CStr;

use pgrx::PgTupleDesc;
use pgrx::pg_sys::{self, Oid, RowSecurityPolicy};

use crate::pg::sys::frame::Frame;
use crate::pg::sys::nodes::{self, List, Ptr};
use crate::pg::sys::quote::{c_string, identifier};
use crate::pg::sys::{backend, lsyscache};
use crate::pg::{is_ambits_function, schema};

pub const SETTINGS_TRIGGER: &str = "ambit_settings";
pub(in crate::pg) const UPDATE_POLICY: &str = "ambit_update";
pub const POLICIES: [&str; 5] = ["ambit_select", "ambit_insert", UPDATE_POLICY, "ambit_delete", "ambit_permit"];

#[derive(Clone, Debug)]
pub struct Column {
    pub number: i16,
    pub name: String,
    pub(in crate::pg) type_oid: Oid,
    /// Such as the 5 of `varchar(5)`, or -1 for none.
    pub(in crate::pg) modifier: i32,
    pub(in crate::pg) collation: Oid,
    pub generated: Generated,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Generated {
    No,
    /// Computed after the BEFORE triggers.
    Stored,
    /// Computed when read, so no trigger sees it.
    Virtual,
}

/// The types that can have a part in deciding access.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Id,
    Ids,
    Text,
    Texts,
    Json,
    Integer,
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
        if is_exact(self.collation) { "" } else { " COLLATE \"C\"" }
    }

    pub(in crate::pg) fn base_type(&self) -> Oid {
        lsyscache::getBaseType(self.type_oid)
    }

    pub fn kind(&self) -> Kind {
        match self.base_type() {
            pg_sys::UUIDOID => Kind::Id,
            pg_sys::UUIDARRAYOID => Kind::Ids,
            pg_sys::TEXTOID | pg_sys::VARCHAROID => Kind::Text,
            pg_sys::TEXTARRAYOID | pg_sys::VARCHARARRAYOID => Kind::Texts,
            pg_sys::JSONBOID => Kind::Json,
            pg_sys::INT2OID | pg_sys::INT4OID | pg_sys::INT8OID => Kind::Integer,
            pg_sys::BOOLOID => Kind::Flag,
            pg_sys::TIMESTAMPTZOID | pg_sys::TIMESTAMPOID | pg_sys::DATEOID => Kind::Time,
            _ => Kind::Other,
        }
    }

    /// Whether values of the two are equal exactly when their bytes, or the integers that they hold, are.
    pub fn matches_exactly(&self, other: &Self) -> bool {
        match (self.kind(), other.kind()) {
            (Kind::Integer, Kind::Integer) | (Kind::Id, Kind::Id) => true,
            (Kind::Text, Kind::Text) => [self, other].iter().all(|column| column.exact_collation().is_empty()),
            (Kind::Time | Kind::Flag, _) => self.base_type() == other.base_type(),
            _ => self.base_type() == other.base_type() && lsyscache::type_is_enum(self.base_type()),
        }
    }

    /// A type that every value of the column's sort can be cast to from text, with no domain's check in the way.
    pub fn widest_type_name(&self) -> String {
        type_name(if self.kind() == Kind::Integer { pg_sys::INT8OID } else { self.base_type() }, -1)
    }

    /// The type as a cast names it, with no length.
    pub fn type_name(&self) -> String {
        type_name(self.type_oid, -1)
    }
}

/// With its schema, unless SQL has a keyword for it.
pub(in crate::pg) fn type_name(type_oid: Oid, modifier: i32) -> String {
    let flags = pg_sys::FORMAT_TYPE_TYPEMOD_GIVEN | pg_sys::FORMAT_TYPE_FORCE_QUALIFY;
    lsyscache::format_type_extended(type_oid, modifier, flags as u16)
}

/// Open until it is dropped. PostgreSQL closes it when the statement ends, so it works only in the frame that opened it.
///
/// Any read of the catalogue can rebuild a cache entry and free its parts. So the methods give out copies, and never a
/// reference. What the pointers in such a copy lead to lasts only until the catalogue is next read.
pub struct Relation(pg_sys::Relation, Frame);

impl Relation {
    /// Takes the weakest lock, until the transaction ends. `None` if there is no such relation.
    pub fn open(oid: u32) -> Option<Self> {
        // SAFETY: `drop` or an abort closes it.
        let raw = unsafe { pg_sys::try_relation_open(oid.into(), pg_sys::AccessShareLock as _) };
        (!raw.is_null()).then(|| Self(raw, Frame::current()))
    }

    /// The relation for which `name` gives this text, whatever the caller may use.
    pub fn named(name: &str) -> Option<Self> {
        let (mut text, mut parts) = (c_string(name).into_bytes_with_nul(), std::ptr::null_mut());
        // SAFETY: the text is a C string that may be changed, and the parts point into it.
        unsafe {
            pg_sys::SplitIdentifierString(text.as_mut_ptr().cast(), b'.' as _, &mut parts).then_some(())?;
            let [schema, table] = nodes::items(parts).collect::<Vec<_>>()[..] else { return None };
            Self::open(pg_sys::get_relname_relid(table, pg_sys::get_namespace_oid(schema, true)).into())
        }
    }

    /// For a relation that the running statement has locked.
    pub(in crate::pg) fn of_statement(oid: Oid) -> Option<Self> {
        // SAFETY: `drop` or an abort closes it.
        let raw = unsafe { pg_sys::RelationIdGetRelation(oid) };
        (!raw.is_null()).then(|| Self(raw, Frame::current()))
    }

    pub(in crate::pg) fn as_ptr(&self) -> pg_sys::Relation {
        self.1.assert_is_current();
        self.0
    }

    #[inline(always)]
    pub(in crate::pg) fn entry(&self) -> pg_sys::RelationData {
        // SAFETY: the entry is valid while the relation is open.
        unsafe { *self.as_ptr() }
    }

    #[inline(always)]
    pub(in crate::pg) fn class(&self) -> pg_sys::FormData_pg_class {
        // SAFETY: every cache entry has its catalogue row.
        unsafe { *self.entry().rd_rel }
    }

    pub fn oid(&self) -> u32 {
        self.entry().rd_id.into()
    }

    pub(in crate::pg) fn owner(&self) -> Oid {
        self.class().relowner
    }

    pub(in crate::pg) fn schema(&self) -> Oid {
        self.class().relnamespace
    }

    /// Quoted.
    pub fn schema_name(&self) -> String {
        identifier(&lsyscache::get_namespace_name(self.schema()))
    }

    /// With its schema, and quoted.
    pub fn name(&self) -> String {
        format!("{}.{}", self.schema_name(), identifier(&self.bare_name()))
    }

    pub(in crate::pg) fn bare_name(&self) -> String {
        name_text(&self.class().relname)
    }

    /// A copy of a view's query, if the view runs with its reader's rights.
    pub(in crate::pg) fn query_of_invoker_view(&self) -> Option<*mut pg_sys::Query> {
        (self.class().relkind as u8 == pg_sys::RELKIND_VIEW).then_some(())?;
        // SAFETY: a view's options are null or of this type, and it has a query.
        unsafe {
            self.entry()
                .rd_options
                .cast::<pg_sys::ViewOptions>()
                .as_ref()
                .filter(|options| options.security_invoker)?;
            Some(Ptr::new(pg_sys::get_view_query(self.as_ptr())).copy().raw())
        }
    }

    pub fn holds_rows(&self) -> bool {
        self.class().relkind as u8 == pg_sys::RELKIND_RELATION
    }

    /// For a FROM clause: the rows that its unique keys cover, which are not those of children by inheritance.
    pub fn keyed_rows(&self) -> String {
        if self.holds_rows() { format!("ONLY {}", self.name()) } else { self.name() }
    }

    pub fn is_users_table(&self) -> bool {
        (self.holds_rows() || self.class().relkind as u8 == pg_sys::RELKIND_PARTITIONED_TABLE)
            && self.oid() >= pg_sys::FirstNormalObjectId
            && self.schema() != schema()
    }

    /// Whether RLS is enabled, and whether it is forced.
    pub fn rls(&self) -> (bool, bool) {
        (self.class().relrowsecurity, self.class().relforcerowsecurity)
    }

    /// False for superusers, roles with BYPASSRLS and the actions of foreign keys.
    pub fn binds_caller(&self) -> bool {
        self.binds(Oid::INVALID)
    }

    /// The same for the role that gets a statement's errors, whichever role the running code has.
    pub(in crate::pg) fn binds_client(&self) -> bool {
        self.binds(backend::GetOuterUserId())
    }

    /// An invalid role means the current one.
    pub(in crate::pg) fn binds(&self, role: Oid) -> bool {
        lsyscache::check_enable_rls(self.entry().rd_id, role, true) == pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
    }

    pub fn caller_owns(&self) -> bool {
        lsyscache::has_privs_of_role(backend::GetUserId(), self.owner())
    }

    pub fn caller_may_select(&self) -> bool {
        lsyscache::pg_class_aclcheck(self.entry().rd_id, backend::GetUserId(), pg_sys::ACL_SELECT as _)
            == pg_sys::AclResult::ACLCHECK_OK
    }

    fn attribute(&self, number: i16) -> Option<pg_sys::FormData_pg_attribute> {
        // SAFETY: every cache entry has its descriptor, which this wrapper does not free.
        let descriptor = unsafe { PgTupleDesc::from_pg_unchecked(self.entry().rd_att) };
        descriptor.get(usize::try_from(number).ok()?.checked_sub(1)?).copied()
    }

    /// Dropped columns included.
    pub(in crate::pg) fn attributes(&self) -> impl Iterator<Item = pg_sys::FormData_pg_attribute> {
        (1..).map_while(|number| self.attribute(number))
    }

    pub(in crate::pg) fn column_at(&self, number: i16) -> Option<Column> {
        let column = self.attribute(number).filter(|column| !column.attisdropped)?;
        let generated = match column.attgenerated as u8 {
            0 => Generated::No,
            pg_sys::ATTRIBUTE_GENERATED_STORED => Generated::Stored,
            _ => Generated::Virtual,
        };
        let (type_oid, modifier, collation) = (column.atttypid, column.atttypmod, column.attcollation);
        Some(Column { number, name: column.name().into(), type_oid, modifier, collation, generated })
    }

    pub fn columns(&self) -> impl Iterator<Item = Column> {
        self.attributes().filter_map(|column| self.column_at(column.attnum))
    }

    pub fn column(&self, name: &str) -> Option<Column> {
        self.columns().find(|column| column.name == name)
    }

    pub(in crate::pg) fn indexes(&self) -> impl Iterator<Item = Self> + use<> {
        // SAFETY: the list is a copy that holds OIDs.
        let oids = unsafe { nodes::oids(pg_sys::RelationGetIndexList(self.as_ptr())) };
        oids.into_iter().filter_map(|oid| Self::open(oid.into()))
    }

    pub fn primary_key(&self) -> Vec<Column> {
        let kind = pg_sys::IndexAttrBitmapKind::INDEX_ATTR_BITMAP_PRIMARY_KEY;
        // SAFETY: the result is a copy of a set of columns.
        let numbers = unsafe { column_numbers(pg_sys::RelationGetIndexAttrBitmap(self.as_ptr(), kind)) };
        numbers.into_iter().filter_map(|number| self.column_at(number)).collect()
    }

    pub(in crate::pg) fn triggers(&self) -> impl Iterator<Item = pg_sys::Trigger> {
        // SAFETY: the array is found anew for each trigger, and has the count of entries that is stored beside it.
        (0..).map_while(|index| unsafe {
            let all = self.entry().trigdesc.as_ref()?;
            (index < all.numtriggers as usize).then(|| *all.triggers.add(index))
        })
    }

    pub(super) fn trigger_named(&self, name: &str) -> Option<pg_sys::Trigger> {
        // SAFETY: the trigger has just been copied, and its name is a C string.
        self.triggers().find(|trigger| unsafe { CStr::from_ptr(trigger.tgname) }.to_bytes() == name.as_bytes())
    }

    /// The `tgenabled` of the trigger of that name, if it calls a function of Ambit's. Only Ambit can attach those.
    pub(in crate::pg) fn trigger_state(&self, name: &str) -> Option<u8> {
        self.trigger_named(name).filter(|trigger| is_ambits_function(trigger.tgfoid)).map(|own| own.tgenabled as u8)
    }

    /// Whether Ambit's trigger of that name is there, and fires in this session.
    pub fn fires(&self, name: &str) -> bool {
        let is_replica = backend::SessionReplicationRole() == pg_sys::SESSION_REPLICATION_ROLE_REPLICA as i32;
        let in_this_role = if is_replica { pg_sys::TRIGGER_FIRES_ON_REPLICA } else { pg_sys::TRIGGER_FIRES_ON_ORIGIN };
        self.trigger_state(name).is_some_and(|state| [pg_sys::TRIGGER_FIRES_ALWAYS, in_this_role].contains(&state))
    }

    /// Each policy, and whether it has one of these names.
    fn policies(&self, names: &[&str]) -> impl Iterator<Item = (bool, RowSecurityPolicy)> {
        // SAFETY: the list is found anew for each policy, and a policy's name is a C string.
        (0..).map_while(|index| unsafe {
            let policy = List::<RowSecurityPolicy>::new(self.entry().rd_rsdesc.as_ref()?.policies).get(index)?.get();
            let name = CStr::from_ptr(policy.policy_name).to_bytes();
            Some((names.iter().any(|each| each.as_bytes() == name), policy))
        })
    }

    /// A copy of a policy's USING expression. One with a subquery is not Ambit's, whatever its name.
    pub(in crate::pg) fn policy_condition(&self, name: &str) -> Option<*mut pg_sys::Node> {
        let (_, policy) = self.policies(&[name]).find(|(is_named, _)| *is_named)?;
        // SAFETY: the catalogue has not been read since the policy was found.
        unsafe { Ptr::nullable(policy.qual) }.filter(|_| !policy.hassublinks).map(|qual| qual.node().copy().raw())
    }

    pub(in crate::pg) fn has_restrictive_policy_of_its_own(&self) -> bool {
        self.policies(&POLICIES).any(|(is_ambits, policy)| !is_ambits && !policy.permissive)
    }

    /// Whether it has its settings and each of the restrictive policies.
    pub(in crate::pg) fn is_protected(&self) -> bool {
        let restrictive = self.policies(&POLICIES).filter(|(is_ambits, policy)| *is_ambits && !policy.permissive);
        self.trigger_state(SETTINGS_TRIGGER).is_some() && restrictive.count() >= POLICIES.len() - 1
    }
}

impl Drop for Relation {
    fn drop(&mut self) {
        if self.1.may_release() {
            // SAFETY: this value holds one reference to the entry.
            unsafe { pg_sys::RelationClose(self.0) }
        }
    }
}

/// Whether values are equal under a collation only where their bytes are.
pub(in crate::pg) fn is_exact(collation: Oid) -> bool {
    collation == Oid::INVALID || lsyscache::get_collation_isdeterministic(collation)
}

pub(in crate::pg) fn name_text(name: &pg_sys::NameData) -> String {
    let bytes = name.data.map(|byte| byte as u8);
    CStr::from_bytes_until_nul(&bytes).unwrap_or_default().to_string_lossy().into()
}

/// # Safety
/// The set is null or holds column numbers, offset past the system columns.
unsafe fn column_numbers(set: *mut pg_sys::Bitmapset) -> Vec<i16> {
    // SAFETY: null is the empty set.
    let after = |member: &i32| Some(unsafe { pg_sys::bms_next_member(set, *member) }).filter(|next| *next >= 0);
    let members = std::iter::successors(after(&-1), after);
    members.map(|member| (member + pg_sys::FirstLowInvalidHeapAttributeNumber) as i16).collect()
}

impl Ptr<'_> {
    /// The numbers of the columns that it names of the table at that index. It may also be a list or a join tree.
    pub(in crate::pg) fn columns_of(self, index: u32) -> Vec<i16> {
        let mut set = std::ptr::null_mut();
        // SAFETY: the first call walks a valid tree, and makes the set that the second takes.
        unsafe {
            pg_sys::pull_varattnos(self.raw(), index, &mut set);
            column_numbers(set)
        }
    }
}

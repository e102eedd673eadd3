//! A user's table, as the relation cache describes it.

use std::ffi::CStr;

use pgrx::PgTupleDesc;
use pgrx::pg_sys::{self, Oid};

use crate::pg::sys::quote::{c_string, identifier};
use crate::pg::sys::{backend, nodes};
use crate::pg::{is_ambits_function, owned_string, schema};

pub const SETTINGS_TRIGGER: &str = "ambit_settings";
pub(in crate::pg) const UPDATE_POLICY: &str = "ambit_update";
pub const POLICIES: [&str; 5] = ["ambit_select", "ambit_insert", UPDATE_POLICY, "ambit_delete", "ambit_permit"];

#[derive(Clone, Debug)]
pub struct Column {
    pub number: i16,
    pub name: String,
    type_oid: Oid,
    collation: Oid,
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

    pub fn kind(&self) -> Kind {
        // SAFETY: a column's type exists.
        match unsafe { pg_sys::getBaseType(self.type_oid) } {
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
        // SAFETY: a column's type exists.
        let [own_type, other_type] = [self, other].map(|column| unsafe { pg_sys::getBaseType(column.type_oid) });
        match (self.kind(), other.kind()) {
            (Kind::Integer, Kind::Integer) | (Kind::Id, Kind::Id) => true,
            (Kind::Text, Kind::Text) => [self, other].iter().all(|column| column.exact_collation().is_empty()),
            (Kind::Time | Kind::Flag, _) => own_type == other_type,
            // SAFETY: it only reads the catalogue.
            _ => own_type == other_type && unsafe { pg_sys::type_is_enum(own_type) },
        }
    }

    /// A type that every value of the column's sort can be cast to from text, with no domain's check in the way.
    pub fn widest_type_name(&self) -> String {
        // SAFETY: a column's type exists.
        let base = unsafe { pg_sys::getBaseType(self.type_oid) };
        let type_oid = if self.kind() == Kind::Integer { pg_sys::INT8OID } else { base };
        Self { type_oid, ..self.clone() }.type_name()
    }

    /// The type as a cast names it, with no length.
    pub fn type_name(&self) -> String {
        type_name(self.type_oid, -1)
    }
}

/// With its schema, unless SQL has a keyword for it. The modifier is such as the 5 of `varchar(5)`, or -1 for none.
pub(in crate::pg) fn type_name(type_oid: Oid, modifier: i32) -> String {
    let flags = pg_sys::FORMAT_TYPE_TYPEMOD_GIVEN | pg_sys::FORMAT_TYPE_FORCE_QUALIFY;
    // SAFETY: it returns a C string, or raises for an unknown type.
    unsafe { owned_string(pg_sys::format_type_extended(type_oid, modifier, flags as u16)) }
}

/// Open until it is dropped.
pub struct Relation(pub(in crate::pg) pg_sys::Relation);

impl Relation {
    /// Takes the weakest lock, until the transaction ends. `None` if there is no such relation.
    pub fn open(oid: u32) -> Option<Self> {
        // SAFETY: `drop` or an abort closes it.
        let raw = unsafe { pg_sys::try_relation_open(oid.into(), pg_sys::AccessShareLock as _) };
        (!raw.is_null()).then(|| Self(raw))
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

    pub(in crate::pg) fn owner(&self) -> Oid {
        self.class().relowner
    }

    pub(in crate::pg) fn schema(&self) -> Oid {
        self.class().relnamespace
    }

    /// Quoted.
    pub fn schema_name(&self) -> String {
        // SAFETY: it returns null or a C string.
        identifier(&unsafe { owned_string(pg_sys::get_namespace_name(self.class().relnamespace)) })
    }

    /// With its schema, and quoted.
    pub fn name(&self) -> String {
        format!("{}.{}", self.schema_name(), identifier(&self.bare_name()))
    }

    pub(in crate::pg) fn bare_name(&self) -> String {
        // SAFETY: a catalogue name is a C string.
        unsafe { owned_string(self.class().relname.data.as_ptr()) }
    }

    /// A copy of a view's query, if the view runs with its reader's rights.
    pub(in crate::pg) fn query_of_invoker_view(&self) -> Option<*mut pg_sys::Query> {
        // SAFETY: a view's options are null or of this type, and it has a query.
        unsafe {
            let is_view = self.class().relkind as u8 == pg_sys::RELKIND_VIEW;
            let options = is_view.then(|| self.data().rd_options.cast::<pg_sys::ViewOptions>().as_ref()).flatten()?;
            options.security_invoker.then(|| pg_sys::copyObjectImpl(pg_sys::get_view_query(self.0).cast()).cast())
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

    /// The same for the role that gets a statement's errors, whichever role the running code has.
    pub(in crate::pg) fn binds_client(&self) -> bool {
        self.binds(backend::GetOuterUserId())
    }

    pub(in crate::pg) fn binds(&self, role: Oid) -> bool {
        // SAFETY: it only reads the catalogue, and an invalid role means the current one.
        let state = unsafe { pg_sys::check_enable_rls(self.data().rd_id, role, true) };
        state == pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
    }

    pub fn caller_owns(&self) -> bool {
        // SAFETY: both only read the catalogue.
        unsafe { pg_sys::has_privs_of_role(backend::GetUserId(), self.owner()) }
    }

    pub fn caller_may_select(&self) -> bool {
        // SAFETY: both only read the catalogue.
        let result =
            unsafe { pg_sys::pg_class_aclcheck(self.data().rd_id, backend::GetUserId(), pg_sys::ACL_SELECT as _) };
        result == pg_sys::AclResult::ACLCHECK_OK
    }

    fn descriptor(&self) -> PgTupleDesc<'_> {
        // SAFETY: the descriptor is valid while the relation is open, and this wrapper does not free it.
        unsafe { PgTupleDesc::from_pg_unchecked(self.data().rd_att) }
    }

    pub(in crate::pg) fn column_at(&self, number: i16) -> Option<Column> {
        let descriptor = self.descriptor();
        let column = descriptor.get(usize::try_from(number - 1).ok()?).filter(|column| !column.attisdropped)?;
        let generated = match column.attgenerated as u8 {
            0 => Generated::No,
            pg_sys::ATTRIBUTE_GENERATED_STORED => Generated::Stored,
            _ => Generated::Virtual,
        };
        Some(Column {
            number,
            name: column.name().into(),
            type_oid: column.atttypid,
            collation: column.attcollation,
            generated,
        })
    }

    pub fn columns(&self) -> impl Iterator<Item = Column> {
        (1..=self.descriptor().len() as i16).filter_map(|number| self.column_at(number))
    }

    pub fn column(&self, name: &str) -> Option<Column> {
        self.columns().find(|column| column.name == name)
    }

    pub(in crate::pg) fn indexes(&self) -> impl Iterator<Item = Self> + use<> {
        // SAFETY: the list is null or a copy that holds OIDs.
        let oids: Vec<Oid> = unsafe {
            let cells = |list: &pg_sys::List| std::slice::from_raw_parts(list.elements, list.length as usize);
            pg_sys::RelationGetIndexList(self.0)
                .as_ref()
                .map_or(&[][..], cells)
                .iter()
                .map(|cell| cell.oid_value)
                .collect()
        };
        oids.into_iter().filter_map(|oid| Self::open(oid.into()))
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

    /// Reads the trigger of that name, if it calls a function of Ambit's. Only Ambit can attach those.
    ///
    /// # Safety
    /// `read` does not touch the catalogue, since that can reload the triggers and free this one.
    pub(super) unsafe fn own_trigger<T>(
        &self,
        name: &str,
        read: impl FnOnce(&pg_sys::Trigger) -> Option<T>,
    ) -> Option<T> {
        // SAFETY: the array has the count of entries that is stored beside it, and names are C strings.
        let trigger = unsafe {
            let all = self.data().trigdesc.as_ref()?;
            let triggers = std::slice::from_raw_parts(all.triggers, all.numtriggers as usize);
            triggers.iter().find(|trigger| CStr::from_ptr(trigger.tgname).to_bytes() == name.as_bytes())?
        };
        let (function, found) = (trigger.tgfoid, read(trigger));
        found.filter(|_| is_ambits_function(function))
    }

    /// The `tgenabled` of Ambit's trigger of that name.
    pub(in crate::pg) fn trigger_state(&self, name: &str) -> Option<u8> {
        // SAFETY: the closure only copies a field.
        unsafe { self.own_trigger(name, |trigger| Some(trigger.tgenabled as u8)) }
    }

    /// Whether Ambit's trigger of that name is there, and fires in this session.
    pub fn fires(&self, name: &str) -> bool {
        // SAFETY: a plain read of a global of this thread.
        let is_replica = unsafe { pg_sys::SessionReplicationRole } == pg_sys::SESSION_REPLICATION_ROLE_REPLICA as i32;
        let in_this_role = if is_replica { pg_sys::TRIGGER_FIRES_ON_REPLICA } else { pg_sys::TRIGGER_FIRES_ON_ORIGIN };
        self.trigger_state(name).is_some_and(|state| [pg_sys::TRIGGER_FIRES_ALWAYS, in_this_role].contains(&state))
    }

    /// A copy of a policy's USING expression. One with a subquery is not Ambit's, whatever its name.
    pub(in crate::pg) fn policy_condition(&self, name: &str) -> Option<*mut pg_sys::Node> {
        // SAFETY: the list holds the table's policies, and the copy is made before anything can reload them.
        unsafe {
            let policy =
                self.policies().find(|policy| CStr::from_ptr(policy.policy_name).to_bytes() == name.as_bytes())?;
            (!policy.qual.is_null() && !policy.hassublinks).then(|| pg_sys::copyObjectImpl(policy.qual.cast()).cast())
        }
    }

    pub(in crate::pg) fn has_restrictive_policy_of_its_own(&self) -> bool {
        self.restrictive_policies(false) > 0
    }

    /// How many there are of Ambit's, or else of the user's.
    fn restrictive_policies(&self, of_ambit: bool) -> usize {
        // SAFETY: a policy's name is a C string, and nothing here reads the catalogue.
        unsafe {
            let is_ambits = |name: &CStr| POLICIES.iter().any(|ours| ours.as_bytes() == name.to_bytes());
            let restrictive = self.policies().filter(|policy| !policy.permissive);
            restrictive.filter(|policy| is_ambits(CStr::from_ptr(policy.policy_name)) == of_ambit).count()
        }
    }

    /// # Safety
    /// The catalogue is not read while the policies are in use, since that can reload and free them.
    unsafe fn policies(&self) -> impl Iterator<Item = &pg_sys::RowSecurityPolicy> {
        // SAFETY: the descriptor is null or holds a list of policies.
        unsafe {
            let all = self.data().rd_rsdesc.as_ref().map_or(std::ptr::null_mut(), |descriptor| descriptor.policies);
            nodes::items::<pg_sys::RowSecurityPolicy>(all).map(|policy| &*policy)
        }
    }

    /// Whether it has its settings and each of the restrictive policies.
    pub(in crate::pg) fn is_protected(&self) -> bool {
        self.trigger_state(SETTINGS_TRIGGER).is_some() && self.restrictive_policies(true) >= POLICIES.len() - 1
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

/// Whether values are equal under a collation only where their bytes are.
pub(in crate::pg) fn is_exact(collation: Oid) -> bool {
    // SAFETY: it raises for a collation that does not exist.
    collation == Oid::INVALID || unsafe { pg_sys::get_collation_isdeterministic(collation) }
}

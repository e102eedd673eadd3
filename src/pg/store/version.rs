//! Which release's SQL objects the database has. Until `ALTER EXTENSION ambit UPDATE`, they are older than the library.

use pgrx::pg_sys::{self, Oid};

use crate::model::facts::error::{Result, needs_update};
use crate::pg::catalog::table_settings::CatalogueCache;
use crate::pg::values::tuple::Tuple;

/// A major and a minor version.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(u32, u32);

pub const V0_2: Version = Version(0, 2);
pub const V0_3: Version = Version(0, 3);

thread_local! {
    /// Each upgrade script alters some relation, which empties this cache.
    static INSTALLED: CatalogueCache<(), Option<Version>> = CatalogueCache::default();
}

impl Version {
    /// Whether the database has this version or a later one. False where Ambit is not installed.
    pub fn is_installed(self) -> bool {
        INSTALLED.with(|known| known.get_or_read((), Self::read)) >= Some(self)
    }

    pub fn require(self) -> Result<()> {
        if self.is_installed() { Ok(()) } else { Err(needs_update("the extension is older than its library")) }
    }

    fn read() -> Option<Self> {
        let mut text: Option<String> = None;
        // SAFETY: the catalogue is scanned under a lock and its own snapshot, and each value is read with its column's
        // type. The name is a C string.
        unsafe {
            let ambit = pg_sys::get_extension_oid(c"ambit".as_ptr(), true);
            let table = pg_sys::table_open(pg_sys::ExtensionRelationId, pg_sys::AccessShareLock as _);
            let no_keys = std::ptr::null_mut();
            let scan = pg_sys::systable_beginscan(table, Oid::INVALID, false, std::ptr::null_mut(), 0, no_keys);
            while let Some(raw) = pg_sys::systable_getnext(scan).as_mut() {
                if (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_extension>(raw)).oid == ambit {
                    text =
                        Tuple::new(raw, (*table).rd_att).column(pg_sys::Anum_pg_extension_extversion as _).get().ok();
                }
            }
            pg_sys::systable_endscan(scan);
            pg_sys::table_close(table, pg_sys::AccessShareLock as _);
        }
        let mut numbers = text.as_deref()?.split('.').map(|number| number.parse().ok());
        Some(Self(numbers.next()??, numbers.next()??))
    }
}

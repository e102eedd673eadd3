//! Which release's SQL objects the database has. Until `ALTER EXTENSION ambit UPDATE`, they are older than the library.

use pgrx::pg_sys;

use crate::model::facts::error::{Result, needs_update};
use crate::pg::catalog::table_settings::CatalogueCache;
use crate::pg::values::syscache;
use crate::pg::values::value::ObjectId;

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
        let ambit = ObjectId(extension()?.into());
        let text: Option<String> = syscache::scan(pg_sys::ExtensionRelationId, None, |row| {
            (row.column(1).get().ok() == Some(ambit))
                .then(|| row.column(pg_sys::Anum_pg_extension_extversion as _).get().ok())?
        })
        .pop();
        let mut numbers = text.as_deref()?.split('.').map(|number| number.parse().ok());
        Some(Self(numbers.next()??, numbers.next()??))
    }
}

/// `None` where Ambit is not installed.
pub(super) fn extension() -> Option<pg_sys::Oid> {
    // SAFETY: the name is a C string.
    Some(unsafe { pg_sys::get_extension_oid(c"ambit".as_ptr(), true) }).filter(|oid| *oid != pg_sys::Oid::INVALID)
}

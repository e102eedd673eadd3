//! What can have changed, of all that a caller is worked out from.

use std::ffi::CStr;
use std::ops::BitOr;

use uuid::Uuid;

/// The tables that a caller is worked out from. A new one goes at the end, since a standby may have another build.
pub(super) const FACTS: [&CStr; 11] = [
    c"_contexts",
    c"_scopes",
    c"_agents",
    c"_members",
    c"permissions",
    c"_keys",
    c"_issuers",
    c"_trusted_roles",
    c"_definitions",
    c"_role_assignments",
    c"_elevations",
];

/// A set of those tables.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(in crate::pg) struct Changed(pub(super) u32);

impl Changed {
    pub const ALL: Self = Self(u32::MAX);

    /// A table that is not one of them stands for all.
    pub(in crate::pg) fn of(table: &[u8]) -> Self {
        FACTS.iter().position(|name| name.to_bytes() == table).map_or(Self::ALL, |place| Self(1 << place))
    }

    pub fn includes(self, table: &CStr) -> bool {
        self.0 & Self::of(table.to_bytes()).0 != 0
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }
}

impl BitOr for Changed {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// What two snapshots may see differently.
#[derive(Default)]
pub(in crate::pg) struct Difference {
    pub tables: Changed,
    /// Those whose grants have changed, where `tables` does not say that all have.
    pub grantees: Vec<Uuid>,
}

impl From<Changed> for Difference {
    fn from(tables: Changed) -> Self {
        Self { tables, grantees: Vec::new() }
    }
}

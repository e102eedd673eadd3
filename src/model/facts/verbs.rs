//! The seven verbs, and the rwx modes that bundle them.

use std::fmt;

use super::error::{Error, Result, invalid, quoted};
use super::names::{self, keyword_enum};

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct Verbs: u8 {
        const MEMORY_READ = 1;
        const SCOPE_READ = 2;
        const MEMORY_WRITE = 4;
        const SCOPE_CREATE = 8;
        const MEMORY_FORGET = 16;
        const SCOPE_DELETE = 32;
        const GRANT_MANAGE = 64;
    }
}

const NAMES: [(&str, Verbs); 7] = [
    ("memory:read", Verbs::MEMORY_READ),
    ("scope:read", Verbs::SCOPE_READ),
    ("memory:write", Verbs::MEMORY_WRITE),
    ("scope:create", Verbs::SCOPE_CREATE),
    ("memory:forget", Verbs::MEMORY_FORGET),
    ("scope:delete", Verbs::SCOPE_DELETE),
    ("grant:manage", Verbs::GRANT_MANAGE),
];

const BUNDLES: [(char, u8, Verbs); 3] = [('r', 4, Verbs::R), ('w', 2, Verbs::W), ('x', 1, Verbs::X)];

impl Verbs {
    pub const NONE: Self = Self::empty();
    pub const R: Self = Self::MEMORY_READ.union(Self::SCOPE_READ);
    pub const W: Self = Self::MEMORY_WRITE.union(Self::SCOPE_CREATE);
    pub const X: Self = Self::MEMORY_FORGET.union(Self::SCOPE_DELETE).union(Self::GRANT_MANAGE);
    pub const RW: Self = Self::R.union(Self::W);
    pub const ALL: Self = Self::all();

    pub fn each() -> impl Iterator<Item = Self> {
        NAMES.into_iter().map(|(_, verb)| verb)
    }

    pub fn parse(name: &str) -> Result<Self> {
        NAMES.iter().find(|(known, _)| *known == name).map(|(_, verb)| *verb).ok_or_else(|| {
            invalid(format!("{} is not a verb", quoted(name)))
                .hint(format!("The verbs are {}.", Self::ALL.names().join(", ")))
        })
    }

    /// A verb, or a mode's bundles.
    pub fn parse_need(text: &str) -> Result<Self> {
        let bundles = || Mode::parse(text).ok().map(Mode::verbs).filter(|verbs| !verbs.is_empty());
        Self::parse(text).or_else(|error| bundles().ok_or(error))
    }

    pub fn parse_list(list: &[String]) -> Result<Self> {
        names::split_list(list).try_fold(Self::NONE, |verbs, name| Ok(verbs | Self::parse(name)?))
    }

    pub fn names(self) -> Vec<String> {
        NAMES.iter().filter(|(_, verb)| self.contains(*verb)).map(|(name, _)| (*name).into()).collect()
    }

    /// The bits whose verbs are all held.
    pub fn mode(self) -> Mode {
        Mode(BUNDLES.iter().filter(|(_, _, bundle)| self.contains(*bundle)).map(|(_, bit, _)| bit).sum())
    }
}

/// Whole bundles as a mode, then the verbs left over: `r-- + memory:write`.
impl fmt::Display for Verbs {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let rest = (*self - self.mode().verbs()).names().join(", ");
        match (self.mode(), rest.is_empty()) {
            (mode, true) => write!(f, "{mode}"),
            (Mode(0), false) => f.write_str(&rest),
            (mode, false) => write!(f, "{mode} + {rest}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mode(u8);

impl Mode {
    pub fn from_number(number: i64) -> Result<Self> {
        u8::try_from(number).ok().filter(|bits| *bits <= 7).map(Self).ok_or_else(|| not_a_mode(&number.to_string()))
    }

    /// Reads `6`, `rw-` or `rw`.
    pub fn parse(text: &str) -> Result<Self> {
        let is_meant = |mode: &Self| {
            let letters = mode.to_string();
            text == letters || text == mode.0.to_string() || (mode.0 > 0 && text == letters.replace('-', ""))
        };
        (0..=7).map(Self).find(is_meant).ok_or_else(|| not_a_mode(&quoted(text)))
    }

    pub fn number(self) -> i32 {
        self.0.into()
    }

    pub fn verbs(self) -> Verbs {
        BUNDLES.iter().filter(|(_, bit, _)| self.0 & bit != 0).fold(Verbs::NONE, |all, (_, _, bundle)| all | *bundle)
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        BUNDLES.iter().try_for_each(|(letter, bit, _)| write!(f, "{}", if self.0 & bit == 0 { '-' } else { *letter }))
    }
}

fn not_a_mode(shown: &str) -> Error {
    invalid(format!("{shown} is not a mode")).hint("Give a number from 0 to 7, or letters such as 'rw-'.")
}

keyword_enum! {
    /// What a statement does to a protected row.
    Action, { Read = "read", Write = "write", Delete = "delete" }
}

impl Action {
    pub fn parse(name: &str) -> Result<Self> {
        let known = Self::ALL.into_iter().find(|action| action.name() == name);
        known.ok_or_else(|| invalid(format!("{} is not read, write or delete", quoted(name))))
    }

    /// What it needs of the lists of a row that this one follows by `via`.
    pub fn on_parent(self) -> Self {
        if self == Self::Read { Self::Read } else { Self::Write }
    }

    /// What it needs on a row's scope.
    pub fn verb(self) -> Verbs {
        self.bundle() & (Verbs::MEMORY_READ | Verbs::MEMORY_WRITE | Verbs::MEMORY_FORGET)
    }

    /// What it needs on a row that is itself a scope.
    pub fn bundle(self) -> Verbs {
        match self {
            Self::Read => Verbs::R,
            Self::Write => Verbs::W,
            Self::Delete => Verbs::X,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn modes_read_as_numbers_and_letters() {
        for (text, number) in [("rw-", 6), ("rw", 6), ("6", 6), ("---", 0), ("r-x", 5), ("x", 1)] {
            assert_eq!(Mode::parse(text).unwrap().number(), number);
        }
        for text in ["", "8", "-1", "wr-", "rwxx", "RW-"] {
            assert!(Mode::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_bit_is_held_only_with_all_its_verbs() {
        let verbs = Verbs::R | Verbs::MEMORY_WRITE;
        assert_eq!(verbs.mode().number(), 4);
        assert_eq!(verbs.to_string(), "r-- + memory:write");
    }
}

//! Names of agents, contexts and definitions, and lists of them.

use unicode_normalization::{UnicodeNormalization, is_nfc, is_nfd};
use uuid::Uuid;

use super::error::{Result, check_limit, invalid, quoted};

pub const MAX_BYTES: usize = 255;
pub const MAX_LIST_LENGTH: usize = 100_000;

pub fn check(what: &str, name: &str) -> Result<()> {
    check_limit(name.len(), MAX_BYTES, "bytes in a name or path segment")?;
    let fault = if name.is_empty() {
        "is empty"
    } else if name.chars().any(char::is_control) {
        "has a control character"
    } else if name.trim() != name {
        "begins or ends with a space"
    } else {
        return Ok(());
    };
    Err(invalid(format!("the {what} {} {fault}", quoted(name))))
}

/// For names that stand in lists, where commas and spaces separate.
pub fn check_word(what: &str, name: &str) -> Result<()> {
    check(what, name)?;
    if name.contains(is_separator) {
        return Err(invalid(format!("the {what} {} has a comma or a space", quoted(name))));
    }
    Ok(())
}

pub fn check_list_length(length: usize) -> Result<()> {
    check_limit(length, MAX_LIST_LENGTH, "entries in a list")
}

pub fn split_list<S: AsRef<str>>(list: &[S]) -> impl Iterator<Item = &str> {
    list.iter().flat_map(|item| item.as_ref().split(is_separator)).filter(|word| !word.is_empty())
}

fn is_separator(c: char) -> bool {
    c == ',' || c.is_whitespace()
}

/// Whether a name is left as it is, and has no other forms.
///
/// Normalizing also replaces some characters outright, such as the Kelvin sign by `K`. That would let one person
/// pick a name that arrives as another's, even as one in ASCII.
fn keeps_its_spelling(name: &str) -> bool {
    // Composing shrinks text to no less than a quarter, so longer text is no name in any form.
    name.is_ascii() || name.len() > 4 * MAX_BYTES || name.chars().any(|c| !is_nfc(c.encode_utf8(&mut [0; 4])))
}

/// The form in which a new agent's name is stored: Unicode NFC.
pub fn composed(name: &str) -> String {
    if keeps_its_spelling(name) { name.into() } else { name.nfc().collect() }
}

pub fn is_in_normal_form(name: &str) -> bool {
    name.is_ascii() || is_nfc(name) || is_nfd(name)
}

/// The name's normal forms, NFC and then NFD, where they differ from it.
pub fn other_forms(name: &str) -> Vec<String> {
    if name.is_ascii() || keeps_its_spelling(name) {
        return Vec::new();
    }
    let mut forms = vec![composed(name), name.nfd().collect()];
    forms.dedup();
    forms.retain(|form| form != name);
    forms
}

/// Only the hyphenated spelling is an id, so that 32 hex digits can be a name.
pub fn as_id(text: &str) -> Option<Uuid> {
    (text.len() == uuid::fmt::Hyphenated::LENGTH).then(|| Uuid::try_parse(text).ok()).flatten()
}

/// An `agent` or `scope` argument: an id, or text that holds an id, a name or a path.
#[derive(Clone, Debug)]
pub enum Reference {
    Id(Uuid),
    Text(String),
}

impl Reference {
    pub fn id(&self) -> Option<Uuid> {
        match self {
            Self::Id(id) => Some(*id),
            Self::Text(text) => as_id(text),
        }
    }

    pub fn text(&self) -> Option<&str> {
        match self {
            Self::Id(_) => None,
            Self::Text(text) => Some(text),
        }
    }
}

impl std::fmt::Display for Reference {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Id(id) => id.fmt(f),
            Self::Text(text) => text.fmt(f),
        }
    }
}

/// Defines an enum whose values are stored as words. With a description it can also be parsed from a user's word.
macro_rules! keyword_enum {
    ($(#[$doc:meta])* $name:ident, $($what:literal,)? { $($(#[$note:meta])* $variant:ident = $word:literal),+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
        pub enum $name { $($(#[$note])* #[serde(rename = $word)] $variant),+ }

        impl $name {
            #[allow(dead_code, reason = "not every enum is listed or parsed")]
            pub const ALL: [Self; [$($word),+].len()] = [$(Self::$variant),+];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $word),+ }
            }

            $(pub fn parse(word: &str) -> $crate::model::facts::error::Result<Self> {
                $crate::model::facts::names::choose($what, word, Self::ALL.map(|value| (value.name(), value)))
            })?
        }
    };
}
pub(super) use keyword_enum;

pub fn choose<T, const N: usize>(what: &str, word: &str, choices: [(&str, T); N]) -> Result<T> {
    let names = choices.each_ref().map(|(name, _)| *name);
    let unknown =
        || invalid(format!("{} is not {what}", quoted(word))).hint(format!("Choose from: {}.", names.join(", ")));
    choices.into_iter().find(|(name, _)| *name == word).map(|(_, value)| value).ok_or_else(unknown)
}

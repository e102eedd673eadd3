//! Reading JSON that people wrote.

use std::collections::BTreeMap;
use std::marker::PhantomData;

use serde::de::{self, Deserialize, DeserializeOwned, Deserializer};

use super::error::{Result, check_limit, invalid, quoted};

const MAX_ENTRIES: usize = 500_000;

/// Commas bound the number of entries, apart from those that are nested as the only one of a list or an object.
fn entries(text: &str) -> usize {
    count(text, b",").max(count(text, b"[{"))
}

fn count(text: &str, marks: &[u8]) -> usize {
    text.bytes().filter(|byte| marks.contains(byte)).count()
}

/// About the most bytes that `parse` allocates. An entry can be a hundred times the size of its text.
pub fn room_to_parse(text: &str) -> usize {
    const ENTRY: usize = 160;
    const OBJECT: usize = 700;
    if entries(text) > MAX_ENTRIES {
        return 0;
    }
    2 * text.len() + count(text, b",[") * ENTRY + count(text, b"{") * OBJECT
}

/// Parses a document, naming the place of a mistake.
pub fn parse<T: DeserializeOwned>(what: &str, text: &str) -> Result<T> {
    check_limit(entries(text), MAX_ENTRIES, "entries in a JSON document")?;
    let mut reader = serde_json::Deserializer::from_str(text.trim_start_matches('\u{feff}'));
    let value = serde_path_to_error::deserialize(&mut reader).map_err(|error| {
        let fault = invalid(error.inner().to_string().chars().take(400).collect::<String>());
        match error.path().to_string().as_str() {
            "." | "?" => fault.at(what),
            place => fault.at(place),
        }
    })?;
    reader.end().map_err(|error| invalid(error.to_string()).at(what))?;
    Ok(value)
}

/// An object's members in the order written.
pub struct Members<V>(pub Vec<(String, V)>);

impl<'de, V: Deserialize<'de>> Deserialize<'de> for Members<V> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        struct Visitor<V>(PhantomData<V>);

        impl<'de, V: Deserialize<'de>> de::Visitor<'de> for Visitor<V> {
            type Value = Members<V>;

            fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
                f.write_str("an object")
            }

            fn visit_map<A: de::MapAccess<'de>>(self, mut map: A) -> std::result::Result<Self::Value, A::Error> {
                std::iter::from_fn(|| map.next_entry().transpose()).collect::<std::result::Result<_, _>>().map(Members)
            }
        }

        deserializer.deserialize_map(Visitor(PhantomData))
    }
}

/// Reads an object, refusing a repeated key rather than dropping its first value.
pub fn without_repeats<'de, D: Deserializer<'de>, V: Deserialize<'de>>(
    deserializer: D,
) -> std::result::Result<Option<BTreeMap<String, V>>, D::Error> {
    let mut map = BTreeMap::new();
    for (name, value) in Members::deserialize(deserializer)?.0 {
        if map.contains_key(&name) {
            return Err(de::Error::custom(format!("{} is defined twice", quoted(&name))));
        }
        map.insert(name, value);
    }
    Ok(Some(map))
}

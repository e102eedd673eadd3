//! The functions of other extensions, each open or closed by what it does.
//!
//! `IMMUTABLE` is no guide: PostGIS gives that label to functions that run their argument as SQL.

use std::sync::LazyLock;

use foldhash::HashMap;

use super::built_ins::{Class, UNCLASSIFIED, sections};

/// By extension, and by signature or bare name.
static FUNCTIONS: LazyLock<HashMap<(&str, &str), Class>> = LazyLock::new(|| entries().collect());

fn entries() -> impl Iterator<Item = ((&'static str, &'static str), Class)> {
    sections(include_str!("extensions.txt")).flat_map(|(heading, functions)| {
        let (extension, class) = match heading.trim_start_matches("closed: ").split_once(": ") {
            Some(("open", extension)) => (extension, Ok(())),
            Some((extension, reason)) => (extension, Err(reason)),
            None => (heading, UNCLASSIFIED),
        };
        functions.split_whitespace().map(move |function| ((extension, function), class))
    })
}

/// The types are named as in `pg_type`, with no schema, since an extension can be installed in any.
pub fn function(extension: &str, name: &str, argument_types: &[String]) -> Class {
    let signature = format!("{name}({})", argument_types.join(","));
    let closed_name = || FUNCTIONS.get(&(extension, name)).filter(|class| class.is_err());
    FUNCTIONS.get(&(extension, signature.as_str())).or_else(closed_name).copied().unwrap_or(UNCLASSIFIED)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_function_is_listed_twice() {
        assert_eq!(entries().count(), FUNCTIONS.len());
    }

    #[test]
    fn only_the_listed_extension_and_overload_are_open() {
        let texts = ["text".to_owned(), "text".to_owned()];
        assert_eq!(function("pg_trgm", "similarity", &texts), Ok(()));
        assert_eq!(function("pg_trgm", "similarity", &texts[..1]), UNCLASSIFIED);
        assert_eq!(function("citext", "similarity", &texts), UNCLASSIFIED);
        assert_eq!(function("pg_trgm", "similarity(text,text)", &[]), UNCLASSIFIED);
    }
}

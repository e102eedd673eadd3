//! Reads the lists beside this file: PostgreSQL's own functions and catalogues, and the functions of other extensions.
//!
//! Each is open or closed by what it does. `IMMUTABLE` is no guide: PostGIS gives that label to functions that run their
//! argument as SQL.

use std::sync::LazyLock;

use foldhash::HashMap;

/// `Err` has the reason for which it is closed.
pub type Class = std::result::Result<(), &'static str>;

const UNCLASSIFIED: Class = Err("Ambit does not know it");

static FUNCTIONS: LazyLock<HashMap<&str, Class>> = LazyLock::new(|| classes(include_str!("functions.txt")));
static CATALOGUES: LazyLock<HashMap<&str, Class>> = LazyLock::new(|| classes(include_str!("catalogues.txt")));
/// By extension, and by signature or bare name. A heading names the extension before any reason.
static ADDED: LazyLock<HashMap<(&str, &str), Class>> = LazyLock::new(|| {
    let classify = |(function, is_open, heading): (_, _, &'static str)| {
        let (extension, reason) = heading.split_once(": ").unwrap_or((heading, ""));
        ((extension, function), if is_open { Ok(()) } else { Err(reason) })
    };
    entries(include_str!("extensions.txt")).map(classify).collect()
});
/// The functions that have an overload listed on its own, with its argument types.
static OVERLOADED: LazyLock<Vec<&str>> =
    LazyLock::new(|| FUNCTIONS.keys().filter_map(|entry| Some(entry.split_once('(')?.0)).collect());

/// Each name in a list, whether its heading starts with `open`, and the rest of that heading.
fn entries(list: &'static str) -> impl Iterator<Item = (&'static str, bool, &'static str)> {
    list.split("\n[").skip(1).filter_map(|section| section.split_once("]\n")).flat_map(|(heading, names)| {
        let (verdict, rest) = heading.split_once(": ").unwrap_or_default();
        names.split_whitespace().map(move |name| (name, verdict == "open", rest))
    })
}

fn classes(list: &'static str) -> HashMap<&'static str, Class> {
    entries(list).map(|(name, is_open, reason)| (name, if is_open { Ok(()) } else { Err(reason) })).collect()
}

/// `argument_types` is asked only where the name is not enough.
pub fn function(name: &str, argument_types: impl FnOnce() -> Vec<String>) -> Class {
    let form = OVERLOADED.contains(&name).then(|| format!("{name}({})", argument_types().join(",")));
    form.and_then(|form| FUNCTIONS.get(form.as_str())).or(FUNCTIONS.get(name)).copied().unwrap_or(UNCLASSIFIED)
}

/// The types are named as in `pg_type`, with no schema, since an extension can be installed in any.
pub fn added_function(extension: &str, name: &str, argument_types: &[String]) -> Class {
    let signature = format!("{name}({})", argument_types.join(","));
    let closed_name = || ADDED.get(&(extension, name)).filter(|class| class.is_err());
    ADDED.get(&(extension, signature.as_str())).or_else(closed_name).copied().unwrap_or(UNCLASSIFIED)
}

pub fn catalogue(schema: &str, name: &str) -> Class {
    let found =
        if schema == "pg_catalog" { CATALOGUES.get(name) } else { CATALOGUES.get(format!("{schema}.{name}").as_str()) };
    found.copied().unwrap_or(UNCLASSIFIED)
}

/// The column of an open catalogue that is closed.
pub fn secret_column(catalogue: &str) -> Option<&'static str> {
    match catalogue {
        "pg_roles" => Some("rolconfig"),
        "pg_user" => Some("useconfig"),
        "pg_foreign_server" => Some("srvoptions"),
        "pg_foreign_data_wrapper" => Some("fdwoptions"),
        _ => None,
    }
}

/// Whether the function compares or hashes what is inside an array, a row or a range, by that type's operator class.
pub fn compares_elements(function: &str) -> bool {
    const PREFIXES: [&str; 4] = ["hash_array", "hash_multirange", "hash_range", "hash_record"];
    const NAMES: &str = "array_eq array_ge array_gt array_larger array_le array_lt array_ne array_position \
        array_positions array_remove array_replace array_smaller array_sort arraycontained arraycontains arrayoverlap \
        btarraycmp btrecordcmp max min record_eq record_ge record_gt record_larger record_le record_lt record_ne \
        record_smaller width_bucket";
    PREFIXES.iter().any(|prefix| function.starts_with(prefix)) || NAMES.split(' ').any(|name| name == function)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_is_listed_twice() {
        assert_eq!(entries(include_str!("functions.txt")).count(), FUNCTIONS.len());
        assert_eq!(entries(include_str!("catalogues.txt")).count(), CATALOGUES.len());
        assert_eq!(entries(include_str!("extensions.txt")).count(), ADDED.len());
    }

    #[test]
    fn a_name_that_a_later_postgresql_adds_is_closed() {
        assert_eq!(function("lower", Vec::new), Ok(()));
        assert_eq!(function("lower_v2", Vec::new), UNCLASSIFIED);
        assert_eq!(catalogue("pg_catalog", "pg_class"), Ok(()));
        assert_eq!(catalogue("information_schema", "pg_class"), UNCLASSIFIED);
    }

    #[test]
    fn only_the_listed_extension_and_overload_are_open() {
        let texts = ["text".to_owned(), "text".to_owned()];
        assert_eq!(added_function("pg_trgm", "similarity", &texts), Ok(()));
        assert_eq!(added_function("pg_trgm", "similarity", &texts[..1]), UNCLASSIFIED);
        assert_eq!(added_function("citext", "similarity", &texts), UNCLASSIFIED);
        assert_eq!(added_function("pg_trgm", "similarity(text,text)", &[]), UNCLASSIFIED);
    }

    #[test]
    fn one_form_of_a_name_can_be_closed() {
        assert!(function("age", || vec!["xid".into()]).is_err());
        assert!(function("age", || vec!["timestamptz".into()]).is_ok());
    }
}

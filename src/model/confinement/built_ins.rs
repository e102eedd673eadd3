//! PostgreSQL's own functions and catalogues, each open or closed by name.

use std::sync::LazyLock;

use foldhash::HashMap;

/// `Err` has the reason for which it is closed.
pub type Class = std::result::Result<(), &'static str>;

pub(super) const UNCLASSIFIED: Class = Err("Ambit does not know it");

static FUNCTIONS: LazyLock<HashMap<&str, Class>> = LazyLock::new(|| entries(include_str!("functions.txt")).collect());
static CATALOGUES: LazyLock<HashMap<&str, Class>> = LazyLock::new(|| entries(include_str!("catalogues.txt")).collect());
/// The functions that have an overload listed on its own, with its argument types.
static OVERRULED: LazyLock<Vec<&str>> =
    LazyLock::new(|| FUNCTIONS.keys().filter_map(|entry| Some(entry.split_once('(')?.0)).collect());

/// Each heading of a list, without its brackets, and the names below it.
pub(super) fn sections(list: &'static str) -> impl Iterator<Item = (&'static str, &'static str)> {
    list.split("\n[").skip(1).filter_map(|section| section.split_once("]\n"))
}

fn entries(list: &'static str) -> impl Iterator<Item = (&'static str, Class)> {
    sections(list).flat_map(|(heading, names)| {
        let class = if heading.starts_with("open: ") { Ok(()) } else { Err(heading.trim_start_matches("closed: ")) };
        names.split_whitespace().map(move |name| (name, class))
    })
}

/// `argument_types` is asked only where the name is not enough.
pub fn function(name: &str, argument_types: impl FnOnce() -> Vec<String>) -> Class {
    let form = OVERRULED.contains(&name).then(|| format!("{name}({})", argument_types().join(",")));
    form.and_then(|form| FUNCTIONS.get(form.as_str())).or(FUNCTIONS.get(name)).copied().unwrap_or(UNCLASSIFIED)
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
    }

    #[test]
    fn a_name_that_a_later_postgresql_adds_is_closed() {
        assert_eq!(function("lower", Vec::new), Ok(()));
        assert_eq!(function("lower_v2", Vec::new), UNCLASSIFIED);
        assert_eq!(catalogue("pg_catalog", "pg_class"), Ok(()));
        assert_eq!(catalogue("information_schema", "pg_class"), UNCLASSIFIED);
    }

    #[test]
    fn one_form_of_a_name_can_be_closed() {
        assert!(function("age", || vec!["xid".into()]).is_err());
        assert!(function("age", || vec!["timestamptz".into()]).is_ok());
    }
}

//! PostgreSQL's own functions and catalogues, each open or closed by name.

use std::sync::LazyLock;

use foldhash::HashMap;

/// `Err` has the reason for which it is closed.
pub type Class = std::result::Result<(), &'static str>;

const UNCLASSIFIED: Class = Err("Ambit does not know it");

static FUNCTIONS: LazyLock<HashMap<&str, Class>> = LazyLock::new(|| entries(include_str!("functions.txt")).collect());
static CATALOGUES: LazyLock<HashMap<&str, Class>> = LazyLock::new(|| entries(include_str!("catalogues.txt")).collect());
/// The functions that have an overload listed on its own, with its argument types.
static OVERRULED: LazyLock<Vec<&str>> =
    LazyLock::new(|| FUNCTIONS.keys().filter_map(|entry| Some(entry.split_once('(')?.0)).collect());

fn entries(list: &'static str) -> impl Iterator<Item = (&'static str, Class)> {
    list.split("\n[").skip(1).filter_map(|section| section.split_once("]\n")).flat_map(|(heading, names)| {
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

/// It is labelled immutable, and changes the session.
pub fn is_mislabelled_in(extension: &str, name: &str) -> bool {
    (extension, name) == ("isn", "isn_weak")
}

/// An extension's immutable functions are open. These others only read a setting or a dictionary, or are random.
pub fn is_harmless_in(extension: &str, name: &str) -> bool {
    match extension {
        "pg_trgm" => name != "set_limit",
        "unaccent" => name == "unaccent",
        "uuid-ossp" => name == "uuid_generate_v4",
        "pgcrypto" => ["gen_random_uuid", "gen_random_bytes", "gen_salt"].contains(&name),
        _ => false,
    }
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

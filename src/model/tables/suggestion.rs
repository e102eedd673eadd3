//! Works out, from a schema's keys and names, how each table's rows get to their tenant.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::protection::MAX_CHAIN;
use crate::model::facts::error::{Result, invalid};
use crate::model::placement::segment;

const CHOICES: [&str; 5] = ["current", "default", "active", "selected", "last"];

#[derive(Debug, Deserialize)]
pub struct TableFacts {
    pub oid: u32,
    /// As SQL names it, and without its schema or quotes.
    pub name: String,
    pub bare_name: String,
    pub is_protected: bool,
    pub has_policies: bool,
    /// If it is protected by a `scope_path` that ends in its key, what comes before that.
    #[serde(skip)]
    pub path_before_key: Option<String>,
    pub primary_key: Vec<String>,
    pub columns: Vec<ColumnFacts>,
    pub foreign_keys: Vec<ForeignKey>,
}

#[derive(Debug, Deserialize)]
pub struct ColumnFacts {
    pub name: String,
    /// `integer`, `text` or `uuid`, and `None` for a type that cannot be a segment.
    pub family: Option<String>,
    pub is_nullable: bool,
}

#[derive(Debug, Deserialize)]
pub struct ForeignKey {
    pub columns: Vec<String>,
    pub target: u32,
    pub target_columns: Vec<String>,
    pub cascades: bool,
}

impl ForeignKey {
    fn names(&self) -> Vec<&str> {
        self.columns.iter().map(String::as_str).collect()
    }
}

#[derive(Debug)]
pub struct Suggestion {
    pub table: u32,
    /// The named arguments of `protect`. `None` where there is no call to make.
    pub arguments: Option<Vec<(&'static str, String)>>,
    pub note: String,
}

/// One way in which a table's rows could be placed.
#[derive(Clone, Default)]
struct Route<'a> {
    columns: Vec<&'a str>,
    /// `None` where the column holds the tenant's key itself.
    parent: Option<&'a TableFacts>,
    is_declared: bool,
    cascades: bool,
    /// Tables in the chain, this one included.
    length: usize,
    /// How many links of the chain can be NULL.
    nullable_links: usize,
}

impl Route<'_> {
    /// The lowest is the surest. A row that can have no tenant is denied to all, so that weighs most.
    /// A row that names both a user and a project is the project's, since a user may work for several tenants.
    fn doubt(&self) -> impl Ord + use<> {
        let is_by_user = self.parent.is_some_and(TableFacts::holds_users);
        (self.nullable_links, is_by_user, self.parent.is_some(), !self.is_declared, !self.cascades, self.length)
    }
}

impl TableFacts {
    fn column(&self, name: &str) -> Option<&ColumnFacts> {
        self.columns.iter().find(|column| column.name == name)
    }

    fn is_nullable(&self, columns: &[&str]) -> bool {
        columns.iter().any(|name| self.column(name).is_none_or(|column| column.is_nullable))
    }

    /// For the table of tenants: the start of their paths. `None` if it is protected in another way.
    fn tenants_path(&self) -> Option<String> {
        if self.is_protected { self.path_before_key.clone() } else { Some(segment::encode(&self.bare_name)) }
    }

    /// Its one key column, if that can be a segment.
    fn key(&self) -> Option<&ColumnFacts> {
        let [only] = self.primary_key.as_slice() else { return None };
        self.column(only).filter(|column| column.family.is_some())
    }

    /// Whether it is named as `users`, `auth_user` or `App_UserTable` are.
    fn holds_users(&self) -> bool {
        let last_word = self.bare_name.rsplit('_').next().map(folded).unwrap_or_default();
        is_name_for(last_word.trim_end_matches("table"), "user")
    }

    /// Whether a column only remembers a choice, as a user's `current_team_id` does. The row does not belong there.
    fn only_points(&self, columns: &[&str]) -> bool {
        let is_a_choice = |name: &&str| CHOICES.iter().any(|word| folded(name).starts_with(word));
        self.is_nullable(columns) && columns.iter().any(is_a_choice)
    }

    /// Whether its one key column says what its rows are, as `team_id` does in `App_TeamTable`.
    fn is_named_by_key(&self, column: &str) -> bool {
        self.primary_key == [column] && stem(column).is_some_and(|stem| folded(&self.bare_name).contains(&stem))
    }

    /// Whether a column is named as one that refers to this table would be: `team_id` or `teamId` for `teams`.
    fn is_named_by(&self, tables: &[Self], column: &str) -> bool {
        let Some(stem) = &stem(column) else { return false };
        let is_a_table = |word: &str| tables.iter().any(|table| is_name_for(&table.bare_name, word));
        // Django puts the application's name before the table's. A table that joins two others has a name like that too.
        let is_prefixed = |(_, rest): (&str, &str)| is_name_for(rest, stem) && !is_a_table(stem);
        is_name_for(&self.bare_name, stem) || self.bare_name.split_once('_').is_some_and(is_prefixed)
    }
}

fn folded(name: &str) -> String {
    name.to_lowercase().replace('_', "")
}

/// What a column such as `team_id` or `teamUuid` holds the key of.
fn stem(column: &str) -> Option<String> {
    let column = folded(column);
    let stem = column.strip_suffix("uuid").or(column.strip_suffix("id"));
    stem.filter(|stem| !stem.is_empty()).map(String::from)
}

/// Whether a table's name is that of a thing, or its plural.
fn is_name_for(table: &str, thing: &str) -> bool {
    let table = folded(table);
    table.strip_prefix(thing).is_some_and(|ending| ["", "s", "es"].contains(&ending))
        || table.strip_suffix("ies").is_some_and(|stem| thing.strip_suffix('y') == Some(stem))
}

/// The tenant's table comes first, and each other after the one that it depends on.
pub fn suggest(tables: &[TableFacts], tenant: &TableFacts) -> Result<Vec<Suggestion>> {
    let key = tenant.key().ok_or_else(|| {
        invalid(format!("{} has no primary key of one integer, text or uuid column", tenant.name))
            .hint("Name the table that has one row for each tenant.")
    })?;
    let own = Route { columns: vec![&key.name], is_declared: true, cascades: true, length: 1, ..Route::default() };
    let mut routes = BTreeMap::from([(tenant.oid, own)]);
    let mut order = vec![tenant];
    let is_named =
        |route: &Route| route.columns.iter().any(|name| route.parent.unwrap_or(tenant).is_named_by(tables, name));
    // The surest route of all is taken first, so a table never settles for less than a later one could offer it.
    while let Some((table, route)) = (tables.iter().filter(|table| !routes.contains_key(&table.oid)))
        .flat_map(|table| candidates(tables, tenant, &routes, table).into_iter().map(move |route| (table, route)))
        .min_by_key(|(table, route)| (route.doubt(), !is_named(route), &table.name))
    {
        routes.insert(table.oid, route);
        order.push(table);
    }
    let suggestion = |table: &TableFacts| {
        let (arguments, note) = match routes.get(&table.oid) {
            _ if table.is_protected => (None, "It is protected already.".into()),
            Some(route) => (Some(arguments(tenant, table, route)), notes(tenant, table, route).join(" ")),
            None => (None, why_not(tables, &order, table)),
        };
        Suggestion { table: table.oid, arguments, note }
    };
    let unplaced = tables.iter().filter(|table| !routes.contains_key(&table.oid));
    Ok(order.iter().copied().chain(unplaced).map(suggestion).collect())
}

fn candidates<'a>(
    tables: &'a [TableFacts],
    tenant: &'a TableFacts,
    routes: &BTreeMap<u32, Route<'a>>,
    table: &'a TableFacts,
) -> Vec<Route<'a>> {
    let route = |columns: Vec<&'a str>, target: &'a TableFacts, holds_key: bool, is_declared, cascades| {
        let (above, is_direct) =
            (routes.get(&target.oid)?, holds_key && target.oid == tenant.oid && tenant.tenants_path().is_some());
        let length = if is_direct { 1 } else { above.length + 1 };
        let nullable_links = above.nullable_links + usize::from(table.is_nullable(&columns));
        let parent = (!is_direct).then_some(target);
        let route = Route { columns, parent, is_declared, cascades, length, nullable_links };
        (length <= MAX_CHAIN && !table.only_points(&route.columns)).then_some(route)
    };
    let declared = table.foreign_keys.iter().filter_map(|key| {
        let target = tables.iter().find(|other| other.oid == key.target)?;
        route(key.names(), target, key.target_columns == target.primary_key, true, key.cascades)
    });
    // A column is also like-named if other tables declare a key of that name to the tenant.
    let is_tenants_name = |name: &String| {
        let keys = tables.iter().flat_map(|other| other.foreign_keys.iter().map(move |key| (other, key)));
        keys.filter(|(other, key)| {
            key.target == tenant.oid && other.oid != tenant.oid && key.columns != other.primary_key
        })
        .any(|(_, key)| key.columns == std::slice::from_ref(name) && key.target_columns == tenant.primary_key)
    };
    let is_taken = |name: &String| table.foreign_keys.iter().any(|key| key.columns == std::slice::from_ref(name));
    let guessed =
        table.columns.iter().filter(|column| column.family.is_some() && !is_taken(&column.name)).flat_map(|column| {
            let fits = move |target: &&TableFacts| {
                let is_tenant = target.oid == tenant.oid;
                // A path compares text, so there the column may be text where the key is not.
                let has_type = target.key().is_some_and(|key| {
                    key.family == column.family
                        || (is_tenant && tenant.tenants_path().is_some() && column.family.as_deref() == Some("text"))
                });
                // A key such as `team_id` names its own table, unless that only adds to the row that it refers to.
                let is_keys_name = match is_tenant {
                    true => target.primary_key == [column.name.as_str()] && stem(&column.name).is_some(),
                    false => {
                        target.is_named_by_key(&column.name)
                            && !table.is_named_by_key(&column.name)
                            && routes.get(&target.oid).is_some_and(|route| route.columns != target.primary_key)
                    }
                };
                has_type
                    && (is_keys_name
                        || target.is_named_by(tables, &column.name)
                        || (is_tenant && is_tenants_name(&column.name)))
            };
            let placed = tables.iter().filter(|target| routes.contains_key(&target.oid));
            placed.filter(fits).filter_map(move |target| route(vec![&column.name], target, true, false, false))
        });
    declared.chain(guessed).collect()
}

fn arguments(tenant: &TableFacts, table: &TableFacts, route: &Route) -> Vec<(&'static str, String)> {
    let columns = route.columns.join(", ");
    let mut arguments = match route.parent {
        None => vec![("scope_path", format!("{}/{{{columns}}}", tenant.tenants_path().unwrap_or_default()))],
        Some(_) => vec![("via", columns)],
    };
    let is_ambiguous = table.foreign_keys.iter().filter(|key| key.columns == route.columns).count() != 1;
    arguments.extend(route.parent.filter(|_| is_ambiguous).map(|parent| ("via_table", parent.name.clone())));
    arguments.extend((table.oid == tenant.oid).then(|| ("creator", "rwx".into())));
    arguments
}

fn notes(tenant: &TableFacts, table: &TableFacts, route: &Route) -> Vec<String> {
    let (columns, target) = (route.columns.join(", "), route.parent.unwrap_or(tenant));
    let mut notes = vec![match route.is_declared {
        _ if table.oid == tenant.oid => {
            "Each row is a tenant. Any agent may add one, and gets rwx on it; leave out creator to keep that for managers.".into()
        }
        true => format!("Its foreign key {columns} leads to {}.", target.name),
        false => format!("No foreign key says so, but by its name {columns} refers to {}. Check that.", target.name),
    }];
    if table.oid == tenant.oid && tenant.key().is_some_and(|key| key.family.as_deref() == Some("integer")) {
        notes.push(format!("An agent that may insert {columns} can take a number before its sequence gets there."));
    }
    if table.is_nullable(&route.columns) {
        notes.push(format!(
            "Nobody can reach a row whose {columns} is NULL; add when_null => 'general' if all may read those."
        ));
    } else if route.nullable_links > 0 {
        notes.push(format!("Nobody can reach a row whose row in {} has no tenant.", target.name));
    }
    for key in table.foreign_keys.iter().filter(|key| key.target == target.oid && key.columns != route.columns) {
        let note = format!("{} leads there too; check which one owns the row.", key.columns.join(", "));
        notes.extend((table.oid != tenant.oid).then_some(note));
    }
    if route.parent.is_some_and(TableFacts::holds_users) {
        notes.push("All who may read the user's row can then read these. Check that they are not private.".into());
    }
    if table.has_policies {
        notes.push("Its own policies stay, and a row must pass those too.".into());
    }
    let may_list_members =
        route.parent.is_none() && table.oid != tenant.oid && !folded(&table.bare_name).contains("invit");
    if may_list_members && table.columns.iter().any(|column| folded(&column.name).ends_with("role")) {
        notes.push("If it lists the tenant's members, also call ambit.sync_grants on it.".into());
    }
    notes
}

fn why_not(tables: &[TableFacts], placed: &[&TableFacts], table: &TableFacts) -> String {
    let refers_to = |from: &TableFacts, to: &TableFacts| from.foreign_keys.iter().any(|key| key.target == to.oid);
    let names = |from: &TableFacts, to: &TableFacts| {
        refers_to(from, to) || from.columns.iter().any(|column| to.is_named_by(tables, &column.name))
    };
    let is_placed = |oid| placed.iter().any(|parent| parent.oid == oid);
    let points = |key: &&ForeignKey| is_placed(key.target) && table.only_points(&key.names());
    if let Some(key) = table.foreign_keys.iter().find(points) {
        let columns = key.columns.join(", ");
        format!("By its name {columns} only remembers a choice, so the table seems to be shared. It stays unprotected.")
    } else if let Some(parent) = placed.iter().find(|parent| refers_to(table, parent)) {
        format!("It refers to {}, but the chain to a tenant would be longer than {MAX_CHAIN} tables.", parent.name)
    } else if let Some(user) = placed.iter().find(|user| names(user, table)) {
        format!(
            "No column leads to a tenant, and {} refers to it, so it seems to be shared by all tenants. It stays unprotected. If its rows are private, make it a table of tenants too.",
            user.name
        )
    } else {
        "No foreign key or column name leads from it to a tenant.".into()
    }
}

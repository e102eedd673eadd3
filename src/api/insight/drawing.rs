//! The visible tree with its grants, drawn for a terminal.

use foldhash::{HashMap, HashSet};
use uuid::Uuid;

use super::explain::{shown_grant, shown_path};
use crate::model::caller::Caller;
use crate::model::facts::error::Result;
use crate::model::facts::names::Reference;
use crate::model::facts::records::Grant;
use crate::model::facts::store::Store;
use crate::model::facts::verbs::Verbs;
use crate::model::place::tree::Lineage;
use crate::pg::fmgr::call::{Table, export};
use crate::pg::session::view::CallerView;

export!(tree);

struct Drawing<'a> {
    store: &'a dyn Store,
    caller: &'a Caller,
    /// Under the nearest visible ancestor, each with its path from there.
    children: HashMap<Uuid, Vec<(String, Uuid)>>,
    lines: Vec<String>,
}

fn tree(view: CallerView, scope: Reference, table: Table) -> Result<Table> {
    let (caller, store) = (view.caller()?, &view.store);
    let (top, reach) = (caller.scope(store, &scope)?.id, caller.reach(store));
    let visible: HashSet<Uuid> =
        Verbs::each().flat_map(|verb| Vec::from_iter(reach.region(store, verb).iter().copied())).collect();

    let mut children: HashMap<Uuid, Vec<(String, Uuid)>> = HashMap::default();
    for id in visible.iter().filter(|id| **id != top) {
        let lineage = Lineage::of(store, *id);
        let mut ancestors = lineage.scopes().iter().enumerate().skip(1).filter(|_| lineage.contains(top));
        if let Some((hops, parent)) = ancestors.find(|(_, scope)| scope.id == top || visible.contains(&scope.id)) {
            let names: Vec<String> =
                lineage.scopes()[..hops].iter().rev().filter_map(|scope| store.scope_name(scope.id)).collect();
            children.entry(parent.id).or_default().push((names.join("/"), *id));
        }
    }
    let mut drawing = Drawing { store, caller, children, lines: Vec::new() };
    drawing.draw(top, &shown_path(store, top), "");
    Ok(table.with_column(drawing.lines))
}

impl Drawing<'_> {
    fn draw(&mut self, id: Uuid, label: &str, indent: &str) {
        let sealed = if self.store.scope(id).is_some_and(|scope| !scope.inherit) { " (sealed)" } else { "" };
        let grants = self.grants(id);
        let grants = if grants.is_empty() { String::new() } else { format!("  [{}]", grants.join("; ")) };
        self.lines.push(format!("{label}{sealed}{grants}"));

        let mut children = self.children.remove(&id).unwrap_or_default();
        children.sort_unstable();
        for (position, (name, child)) in children.iter().enumerate() {
            let (branch, trunk) =
                if position + 1 == children.len() { ("└── ", "    ") } else { ("├── ", "│   ") };
            self.draw(*child, &format!("{indent}{branch}{name}"), &format!("{indent}{trunk}"));
        }
    }

    /// The rows that the caller would see in `ambit.permissions`.
    fn grants(&self, id: Uuid) -> Vec<String> {
        let rows: Vec<_> = if self.caller.manages(self.store, id) {
            self.store.grants_on(id).collect()
        } else {
            let own = self.caller.agent_id().filter(|_| self.caller.floor_reaches(self.store, id));
            own.and_then(|agent| self.store.grant(agent, id)).into_iter().collect()
        };
        let describe =
            |grant: &Grant| Some(format!("{} {}", self.store.agent(grant.agent)?.name, shown_grant(self.store, grant)));
        let mut described: Vec<String> = rows.iter().filter_map(describe).collect();
        described.sort();
        described
    }
}

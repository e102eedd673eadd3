//! Finds all the code and data that an analysed query can reach: what it names, and what its views, types and
//! operators bring along.
//!
//! The search stops at a protected table and at what a superuser has allowed. Whatever is attached to those is trusted.

use foldhash::HashSet;
use pgrx::pg_sys::{self, CmdType, NodeTag, Oid, Query};

use super::arguments::{self, Needs};
use super::views::{self, View, Write};
use super::{expressions, functions, operators, relations, types};
use crate::model::confinement::costs::QuerySize;
use crate::model::confinement::terms::{Terms, confined};
use crate::model::facts::error::Result;
use crate::pg::confinement::{limits, state};
use crate::pg::sys::nodes::Ptr;
use crate::pg::{is_built_in, owned_string};

pub(super) const ONLY_READS: &str = "the role may only read";

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Source {
    #[default]
    Client,
    /// A view's query or default, or a domain's check.
    Catalogue,
    /// A view's rule for INSERT, UPDATE or DELETE.
    Rule,
}

/// It lasts for one call, during which nothing is freed that PostgreSQL allocates.
#[derive(Default)]
struct Inspection<'a> {
    terms: Terms,
    /// The views that have been opened. In PostgreSQL 15 a view's query names the view itself.
    views: Vec<Oid>,
    /// Those that have been followed. Rules can set each other off in a circle.
    writes: Vec<Write>,
    /// Those that have been checked.
    types: HashSet<Oid>,
    /// The types of all values in the query.
    present: HashSet<Oid>,
    compared: Vec<Oid>,
    /// Of the node that is being checked.
    source: Source,
    /// The nodes still to be checked. Recursion would limit a query's depth.
    pending: Vec<(Ptr<'a>, Source)>,
    /// Of what the client has written.
    size: QuerySize,
}

/// It may change the query's calls of `current_setting` and `set_config`.
pub(in crate::pg) fn check(terms: &Terms, query: Ptr<Query>) -> Result<()> {
    state::require_fit()?;
    let mut inspection = Inspection { pending: vec![(query.node(), Source::Client)], ..Inspection::new(terms) };
    inspection.finish()?;
    limits::check_query(inspection.size)
}

pub(super) fn check_read(terms: &Terms, relation: Oid) -> Result<()> {
    state::require_fit()?;
    let mut inspection = Inspection::new(terms);
    relations::check_columns(relation, |_| true)?;
    inspection.relation(relation, false)?;
    inspection.finish()
}

pub(in crate::pg) fn check_type(terms: &Terms, type_oid: Oid) -> Result<()> {
    Inspection::new(terms).type_and_parts(type_oid)
}

/// Names a statement or a query by its command's tag.
pub(super) fn refuse(statement: Ptr, reason: &str) -> Result<()> {
    // SAFETY: any node has a tag, if only "???", whose name is a C string.
    let command = unsafe { owned_string(pg_sys::GetCommandTagName(pg_sys::CreateCommandTag(statement.raw()))) };
    Err(confined("statement", &command, reason))
}

impl<'a> Inspection<'a> {
    fn new(terms: &Terms) -> Self {
        Self { terms: *terms, ..Self::default() }
    }

    fn finish(&mut self) -> Result<()> {
        while let Some((node, source)) = self.pending.pop() {
            pg_sys::check_for_interrupts!();
            self.source = source;
            if source == Source::Client && !matches!(node.tag(), NodeTag::T_RangeTblEntry | NodeTag::T_SortGroupClause)
            {
                self.size.nodes += 1;
                self.size.items += expressions::planners_items(node);
            }
            // In reverse, so that a refusal names the first thing in the query that is closed.
            let children = self.node(node)?.into_iter().rev();
            self.pending.extend(children.map(|child| (child, source)));
        }
        self.operator_classes()
    }

    /// Gives the nodes below it.
    fn node(&mut self, node: Ptr<'a>) -> Result<Vec<Ptr<'a>>> {
        if let Some(query) = node.cast() {
            self.query(query)?;
            return Ok(query.parts(pg_sys::QTW_EXAMINE_RTES_BEFORE | pg_sys::QTW_EXAMINE_SORTGROUP));
        }
        if let Some(entry) = node.cast::<pg_sys::RangeTblEntry>().map(Ptr::get) {
            if entry.rtekind == pg_sys::RTEKind::RTE_RELATION {
                self.relation(entry.relid, entry.rellockmode != pg_sys::AccessShareLock as i32)?;
            }
            // Its query has given what is below it.
            return Ok(Vec::new());
        }
        #[cfg(not(any(feature = "pg15", feature = "pg16")))]
        super::json_paths::check(node)?;
        match node.cast().map(|call| arguments::check(&self.terms, call, self.source == Source::Client)).transpose()? {
            None | Some(Needs::TheFunction) => self.expression(node)?,
            Some(Needs::Relation(relation)) => self.relation(relation, false)?,
            Some(Needs::Type(type_oid)) => self.type_and_parts(type_oid)?,
            Some(Needs::Nothing) => {}
        }
        Ok(node.children())
    }

    fn query(&mut self, query: Ptr<Query>) -> Result<()> {
        let Query { commandType: command, rowMarks: locks, .. } = query.get();
        if command == CmdType::CMD_UTILITY {
            return refuse(query.node(), "a view's rule may only query and change rows");
        }
        if self.terms.read_only && (command != CmdType::CMD_SELECT || !locks.is_null()) {
            return refuse(query.node(), ONLY_READS);
        }
        for used in query.rteperminfos().iter().map(Ptr::get) {
            // SAFETY: the set is null or a part of the query.
            let has = |number| unsafe {
                pg_sys::bms_is_member(number - pg_sys::FirstLowInvalidHeapAttributeNumber, used.selectedCols)
            };
            // Zero stands for the whole row.
            relations::check_columns(used.relid, |number| has(0) || has(number.into()))?;
        }
        views::writes_of(query).into_iter().try_for_each(|write| self.write(write))
    }

    fn expression(&mut self, node: Ptr) -> Result<()> {
        // A cast through text is judged by its types, as a literal is.
        for function in if node.tag() == NodeTag::T_CoerceViaIO { Vec::new() } else { node.functions() } {
            functions::check(function)?;
            if functions::compares_elements(function) {
                self.compared.extend(expressions::argument_types(node));
            }
        }
        functions::check_support(expressions::support_functions(node))?;
        self.compared.extend(expressions::compared_types(node));
        self.present.extend(node.cast::<pg_sys::Var>().map(|column| column.get().vartype));
        expressions::types(node).into_iter().try_for_each(|type_oid| self.type_and_parts(type_oid))
    }

    /// `None` for a relation that is open in itself.
    fn view(&self, oid: Oid, is_written: bool, source: Source) -> Result<Option<View<'a>>> {
        let view = relations::check(oid, is_written, source == Source::Rule)?;
        // SAFETY: the query is a new copy, which outlasts the inspection.
        Ok(view.map(|(relation, query)| View { relation, query: unsafe { Ptr::new(query) } }))
    }

    fn relation(&mut self, oid: Oid, is_written: bool) -> Result<()> {
        if (is_written || !self.views.contains(&oid))
            && let Some(view) = self.view(oid, is_written, self.source)?
        {
            self.views.push(oid);
            self.pending.push((view.query.node(), Source::Catalogue));
        }
        Ok(())
    }

    /// Follows a write down through views. Each passes it on with the caller's own rights, also from a rule.
    fn write(&mut self, first: Write) -> Result<()> {
        let (mut next, mut source) = (Some(first), self.source);
        while let Some(write) = next.filter(|write| !self.writes.contains(write)) {
            let Some(view) = self.view(write.relation, true, source)? else { break };
            self.writes.push(write);
            view.triggers(write).into_iter().try_for_each(functions::check)?;
            self.pending.extend(view.rules(write).into_iter().map(|node| (node, Source::Rule)));
            self.pending.extend(view.defaults(write).into_iter().map(|node| (node, Source::Catalogue)));
            (next, source) = (view.pass_on(write), Source::Catalogue);
        }
        Ok(())
    }

    fn type_and_parts(&mut self, type_oid: Oid) -> Result<()> {
        self.present.insert(type_oid);
        let mut pending = vec![type_oid];
        while let Some(type_oid) = pending.pop() {
            if is_built_in(type_oid) || !self.types.insert(type_oid) {
                continue;
            }
            match self.code_of_type(type_oid) {
                Ok(()) => pending.extend(types::parts(type_oid)),
                Err(_) if types::is_attached(type_oid) => {}
                Err(refusal) => return Err(refusal),
            }
        }
        Ok(())
    }

    /// It has an inspection of its own, since a refusal is void if the type turns out to be attached.
    fn code_of_type(&self, type_oid: Oid) -> Result<()> {
        functions::check_support(types::support_functions(type_oid))?;
        // SAFETY: each check is a new expression, which outlasts the inspection.
        let pending = Vec::from_iter(
            types::checks(type_oid).into_iter().map(|check| (unsafe { Ptr::new(check) }, Source::Catalogue)),
        );
        if pending.is_empty() {
            return Ok(());
        }
        Self { pending, types: self.types.clone(), ..Self::new(&self.terms) }.finish()
    }

    fn operator_classes(&mut self) -> Result<()> {
        let mut checked = HashSet::default();
        while let Some(type_oid) = self.compared.pop() {
            if !checked.insert(type_oid) {
                continue;
            }
            // A row of no named type can hold any value of the query.
            if [pg_sys::RECORDOID, pg_sys::RECORDARRAYOID].contains(&type_oid) {
                self.compared.extend(&self.present);
            }
            functions::check_support(operators::of_default_classes(type_oid))?;
            self.compared.extend(types::parts(type_oid));
        }
        Ok(())
    }
}

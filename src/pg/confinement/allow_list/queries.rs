//! Finds all the code and data that an analysed query can reach: what it names, and what its views, types and
//! operators bring along.
//!
//! The search stops at a protected table and at what a superuser has allowed. Whatever is attached to those is trusted.

use std::ffi::c_void;

use foldhash::HashSet;
use pgrx::pg_sys::{self, CmdType, Node, NodeTag, Oid, Query};

use super::arguments::{self, Needs};
use super::expressions::Analysed;
use super::relations::{self, Use};
use super::views::Write;
use super::{functions, operators, types};
use crate::model::confinement::terms::{Terms, confined};
use crate::model::facts::error::Result;
use crate::pg::confinement::state;
use crate::pg::sys::nodes;
use crate::pg::{is_built_in, owned_string};

pub(super) const ONLY_READS: &str = "the role may only read";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    Client,
    /// A view's query or default, or a domain's check.
    Catalogue,
    /// A view's rule for INSERT, UPDATE or DELETE.
    Rule,
}

struct Inspection<'a> {
    terms: &'a Terms,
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
    pending: Vec<(*mut Node, Source)>,
}

/// # Safety
/// The query has been analysed, and may be changed.
pub(in crate::pg) unsafe fn check(terms: &Terms, query: *mut Query) -> Result<()> {
    state::require_fit()?;
    let mut inspection = Inspection::new(terms);
    inspection.pending.push((query.cast(), Source::Client));
    inspection.finish()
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

unsafe extern "C-unwind" fn note_child(node: *mut Node, inspection: *mut c_void) -> bool {
    // SAFETY: the context is the inspection that called the walker, which does not use it meanwhile.
    let inspection = unsafe { &mut *inspection.cast::<Inspection>() };
    inspection.pending.extend((!node.is_null()).then_some((node, inspection.source)));
    false
}

impl<'a> Inspection<'a> {
    fn new(terms: &'a Terms) -> Self {
        Self {
            terms,
            views: Vec::new(),
            writes: Vec::new(),
            types: HashSet::default(),
            present: HashSet::default(),
            compared: Vec::new(),
            source: Source::Client,
            pending: Vec::new(),
        }
    }

    fn finish(mut self) -> Result<()> {
        while let Some((node, source)) = self.pending.pop() {
            pg_sys::check_for_interrupts!();
            self.source = source;
            // SAFETY: each pending node is part of an analysed query.
            unsafe {
                self.check_node(node)?;
                let (siblings, inspection) = (self.pending.len(), (&raw mut self).cast());
                match (*node).type_ {
                    NodeTag::T_Query => {
                        let flags = pg_sys::QTW_EXAMINE_RTES_BEFORE | pg_sys::QTW_EXAMINE_SORTGROUP;
                        pg_sys::query_tree_walker(node.cast(), Some(note_child), inspection, flags as _)
                    }
                    // The walker of their query goes on into them.
                    NodeTag::T_RangeTblEntry => false,
                    _ => pg_sys::expression_tree_walker(node, Some(note_child), inspection),
                };
                // A refusal then names the first thing in the query that is closed.
                self.pending[siblings..].reverse();
            }
        }
        self.operator_classes()
    }

    /// # Safety
    /// The node is part of an analysed query.
    unsafe fn check_node(&mut self, node: *mut Node) -> Result<()> {
        // SAFETY: the node is analysed, and each cast follows its tag.
        unsafe {
            match (*node).type_ {
                NodeTag::T_Query => self.query(node.cast()),
                NodeTag::T_RangeTblEntry => match &*node.cast::<pg_sys::RangeTblEntry>() {
                    entry if entry.rtekind == pg_sys::RTEKind::RTE_RELATION => {
                        self.relation(entry.relid, entry.rellockmode != pg_sys::AccessShareLock as i32)
                    }
                    _ => Ok(()),
                },
                NodeTag::T_FuncExpr => {
                    match arguments::check(self.terms, &mut *node.cast(), self.source == Source::Client)? {
                        Needs::Nothing => Ok(()),
                        Needs::TheFunction => self.expression(Analysed::new(node)),
                        Needs::Relation(relation) => self.relation(relation, false),
                        Needs::Type(type_oid) => self.type_and_parts(type_oid),
                    }
                }
                #[cfg(not(any(feature = "pg15", feature = "pg16")))]
                NodeTag::T_JsonExpr | NodeTag::T_TableFunc => {
                    super::json_paths::check(node).and_then(|()| self.expression(Analysed::new(node)))
                }
                _ => self.expression(Analysed::new(node)),
            }
        }
    }

    /// # Safety
    /// The query has been analysed.
    unsafe fn query(&mut self, node: *mut Query) -> Result<()> {
        // SAFETY: an analysed query's lists hold nodes of these types.
        unsafe {
            let query = &*node;
            let refuse = |reason| {
                let command = owned_string(pg_sys::GetCommandTagName(pg_sys::CreateCommandTag(node.cast())));
                Err(confined("statement", &command, reason))
            };
            if query.commandType == CmdType::CMD_UTILITY {
                return refuse("a view's rule may only query and change rows");
            }
            if self.terms.read_only && (query.commandType != CmdType::CMD_SELECT || !query.rowMarks.is_null()) {
                return refuse(ONLY_READS);
            }
            #[cfg(feature = "pg15")]
            let uses = nodes::items::<pg_sys::RangeTblEntry>(query.rtable);
            #[cfg(not(feature = "pg15"))]
            let uses = nodes::items::<pg_sys::RTEPermissionInfo>(query.rteperminfos);
            for used in uses {
                let has = |number| {
                    pg_sys::bms_is_member(number - pg_sys::FirstLowInvalidHeapAttributeNumber, (*used).selectedCols)
                };
                // Zero stands for the whole row.
                relations::check_columns((*used).relid, |number| has(0) || has(number.into()))?;
            }
            Write::all_of(query).into_iter().try_for_each(|write| self.write(write))
        }
    }

    fn expression(&mut self, node: Analysed) -> Result<()> {
        for function in node.functions() {
            functions::check(function)?;
            if functions::compares_elements(function) {
                self.compared.extend(node.argument_types());
            }
        }
        functions::check_support(node.support_functions())?;
        self.compared.extend(node.compared_types());
        self.present.extend(node.column_type());
        node.types().into_iter().try_for_each(|type_oid| self.type_and_parts(type_oid))
    }

    fn relation(&mut self, oid: Oid, is_written: bool) -> Result<()> {
        if self.views.contains(&oid) && !is_written {
            return Ok(());
        }
        if let Some((_, query)) = relations::check(oid, Use { is_written, is_in_rule: self.source == Source::Rule })? {
            self.views.push(oid);
            self.pending.push((query.cast(), Source::Catalogue));
        }
        Ok(())
    }

    /// Follows a write down through views. Each passes it on with the caller's own rights, also from a rule.
    fn write(&mut self, first: Write) -> Result<()> {
        let (mut next, mut is_in_rule) = (Some(first), self.source == Source::Rule);
        while let Some(write) = next.filter(|write| !self.writes.contains(write)) {
            let Some((view, query)) = relations::check(write.relation, Use { is_written: true, is_in_rule })? else {
                break;
            };
            self.writes.push(write);
            write.triggers(&view).into_iter().try_for_each(functions::check)?;
            self.pending.extend(write.rules(&view).into_iter().map(|node| (node, Source::Rule)));
            self.pending.extend(write.defaults(&view).into_iter().map(|node| (node, Source::Catalogue)));
            // SAFETY: the query is a copy of the view's.
            (next, is_in_rule) = (unsafe { write.through(&*query) }, false);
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
        let pending: Vec<_> = types::checks(type_oid).into_iter().map(|check| (check, Source::Catalogue)).collect();
        if pending.is_empty() {
            return Ok(());
        }
        Self { pending, types: self.types.clone(), ..Self::new(self.terms) }.finish()
    }

    fn operator_classes(mut self) -> Result<()> {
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

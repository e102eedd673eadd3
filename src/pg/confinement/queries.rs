//! Finds every relation and function that an analysed query uses, in its views too.

use std::ffi::c_void;

use pgrx::pg_guard;
use pgrx::pg_sys::{self, CmdType, Node, NodeTag, Oid, Query};

use super::{functions, options, relations, state};
use crate::model::confinement::settings;
use crate::model::confinement::terms::{Terms, confined};
use crate::model::facts::error::{Error, Result};
use crate::pg::planner::conditions;
use crate::pg::store::tables;
use crate::pg::values::value::{ObjectId, Value};
use crate::pg::{is_built_in, nodes, owned_string};

pub(super) const ONLY_READS: &str = "the role may only read";

struct Inspection<'a> {
    terms: &'a Terms,
    /// The views that have been opened. In PostgreSQL 15 a view's query names the view itself.
    views: Vec<Oid>,
    is_inside_view: bool,
    /// The nodes still to be checked, each with whether a view holds it. Recursion would limit a query's depth.
    pending: Vec<(*mut Node, bool)>,
}

/// # Safety
/// The query has been analysed, and may be changed.
pub(super) unsafe fn check(terms: &Terms, query: *mut Query) -> Result<()> {
    state::require_fit()?;
    let mut inspection = Inspection::new(terms);
    inspection.pending.push((query.cast(), false));
    inspection.finish()
}

pub(super) fn check_read(terms: &Terms, relation: Oid) -> Result<()> {
    state::require_fit()?;
    let mut inspection = Inspection::new(terms);
    relations::check_columns(relation, |_| true)?;
    inspection.relation(relation, false)?;
    inspection.finish()
}

unsafe extern "C-unwind" fn note_child(node: *mut Node, inspection: *mut c_void) -> bool {
    // SAFETY: the context is the inspection that called the walker, which does not use it meanwhile.
    let inspection = unsafe { &mut *inspection.cast::<Inspection>() };
    inspection.pending.extend((!node.is_null()).then_some((node, inspection.is_inside_view)));
    false
}

#[pg_guard]
unsafe extern "C-unwind" fn visit_function(function: Oid, refusal: *mut c_void) -> bool {
    // SAFETY: the context is the place that `check_node` made for the refusal.
    functions::check(function).map_err(|error| unsafe { *refusal.cast::<Option<Error>>() = Some(error) }).is_err()
}

impl<'a> Inspection<'a> {
    fn new(terms: &'a Terms) -> Self {
        Self { terms, views: Vec::new(), is_inside_view: false, pending: Vec::new() }
    }

    fn finish(mut self) -> Result<()> {
        while let Some((node, is_inside_view)) = self.pending.pop() {
            pg_sys::check_for_interrupts!();
            self.is_inside_view = is_inside_view;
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
        Ok(())
    }

    /// # Safety
    /// The node is part of an analysed query.
    unsafe fn check_node(&mut self, node: *mut Node) -> Result<()> {
        // SAFETY: as the caller promises; each cast follows its tag.
        unsafe {
            match (*node).type_ {
                NodeTag::T_Query => {
                    let query = &*node.cast::<Query>();
                    if self.terms.read_only && (query.commandType != CmdType::CMD_SELECT || !query.rowMarks.is_null()) {
                        let command = owned_string(pg_sys::GetCommandTagName(pg_sys::CreateCommandTag(node)));
                        return Err(confined("statement", &command, ONLY_READS));
                    }
                    #[cfg(feature = "pg15")]
                    let mut uses = nodes::items::<pg_sys::RangeTblEntry>(query.rtable);
                    #[cfg(not(feature = "pg15"))]
                    let mut uses = nodes::items::<pg_sys::RTEPermissionInfo>(query.rteperminfos);
                    uses.try_for_each(|used| {
                        let has = |number| {
                            pg_sys::bms_is_member(
                                number - pg_sys::FirstLowInvalidHeapAttributeNumber,
                                (*used).selectedCols,
                            )
                        };
                        // Zero stands for the whole row.
                        relations::check_columns((*used).relid, |number| has(0) || has(number.into()))
                    })
                }
                NodeTag::T_RangeTblEntry => match &*node.cast::<pg_sys::RangeTblEntry>() {
                    entry if entry.rtekind == pg_sys::RTEKind::RTE_RELATION => {
                        self.relation(entry.relid, entry.rellockmode != pg_sys::AccessShareLock as i32)
                    }
                    _ => Ok(()),
                },
                NodeTag::T_SortGroupClause => {
                    let clause = &*node.cast::<pg_sys::SortGroupClause>();
                    let users = [clause.eqop, clause.sortop].into_iter().filter(|operator| !is_built_in(*operator));
                    users.map(|operator| pg_sys::get_opcode(operator)).try_for_each(functions::check)
                }
                // Other methods count rows, hidden ones too.
                NodeTag::T_TableSampleClause => match (*node.cast::<pg_sys::TableSampleClause>()).tsmhandler {
                    method if is_built_in(method) => Ok(()),
                    method => functions::check(method),
                },
                // A cast through text calls the two types' input and output functions, as any literal or result does.
                NodeTag::T_CoerceViaIO => Ok(()),
                NodeTag::T_FuncExpr if self.is_open_for_its_arguments(&mut *node.cast())? => Ok(()),
                _ => {
                    let mut refusal: Option<Error> = None;
                    pg_sys::check_functions_in_node(node, Some(visit_function), (&raw mut refusal).cast());
                    refusal.map_or(Ok(()), Err)
                }
            }
        }
    }

    fn relation(&mut self, oid: Oid, is_written: bool) -> Result<()> {
        if self.views.contains(&oid) && !is_written {
            return Ok(());
        }
        let Some(query) = relations::check(oid, is_written)? else { return Ok(()) };
        self.views.push(oid);
        self.pending.push((query.cast(), true));
        Ok(())
    }

    /// A name that is not a constant is checked when it is known, by a function of Ambit's that takes the call's place.
    ///
    /// # Safety
    /// As for `check_node`, and the call is one of `current_setting`.
    unsafe fn may_read_setting(&self, call: &mut pg_sys::FuncExpr) -> Result<bool> {
        // SAFETY: as the caller promises. The two functions have the same signatures and results.
        unsafe {
            if let Some(name) = nodes::items(call.args).next().and_then(|name| Value::of_constant(name)) {
                return settings::check_show(&name.get::<Option<String>>()?.unwrap_or_default()).map(|()| true);
            }
            if self.is_inside_view || tables::announcer().is_none() {
                return Ok(false);
            }
            let signature = &[pg_sys::TEXTOID, pg_sys::BOOLOID][..nodes::items::<Node>(call.args).count()];
            call.funcid = conditions::function(c"_current_setting", signature);
        }
        Ok(true)
    }

    /// A few closed functions are open where constant arguments show what they will touch.
    ///
    /// # Safety
    /// As for `check_node`.
    unsafe fn is_open_for_its_arguments(&mut self, call: &mut pg_sys::FuncExpr) -> Result<bool> {
        let is_set_config = u32::from(call.funcid) == pg_sys::F_SET_CONFIG && !self.is_inside_view;
        if [pg_sys::F_CURRENT_SETTING_TEXT, pg_sys::F_CURRENT_SETTING_TEXT_BOOL].contains(&call.funcid.into()) {
            // SAFETY: as the caller promises.
            return unsafe { self.may_read_setting(call) };
        }
        if !is_set_config && !functions::is_readable(call.funcid) {
            return Ok(false);
        }
        // SAFETY: as the caller promises; a constant's datum has the type that is stored with it.
        unsafe {
            let constant =
                |index| nodes::downcast::<pg_sys::Const>(nodes::items(call.args).nth(index)?, NodeTag::T_Const);
            let value = |index| Value::of_constant(nodes::items(call.args).nth(index)?);
            if !is_set_config {
                let Some(ObjectId(table)) = value(0).and_then(|table| table.get().ok()) else { return Ok(false) };
                return self.relation(table.into(), false).map(|()| true);
            }
            // Django sets the time zone like this.
            let text = |index| value(index).and_then(|text| text.get::<String>().ok());
            let (Some(name), Some(is_local)) = (text(0), value(2).and_then(|flag| flag.get().ok())) else {
                return Ok(false);
            };
            let is_local =
                options::check_change(self.terms, &name, text(1).as_deref(), is_local, state::acts_for_agent())?;
            constant(2).into_iter().for_each(|flag| flag.constvalue = is_local.into());
        }
        Ok(true)
    }
}

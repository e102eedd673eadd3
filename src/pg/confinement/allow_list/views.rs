//! What a write to a view sets off. The rewriter adds it after the query has been analysed.

use pgrx::pg_sys::{self, CmdType, Node, NodeTag, Oid, Query};

use super::types;
use crate::pg::catalog::relation::Relation;
use crate::pg::is_built_in;
use crate::pg::sys::nodes;

/// One command on one relation.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Write {
    pub relation: Oid,
    command: CmdType::Type,
    may_use_defaults: bool,
}

impl Write {
    /// # Safety
    /// The query has been analysed.
    pub(super) unsafe fn all_of(query: &Query) -> Vec<Self> {
        // SAFETY: an analysed query's lists hold nodes of these types, and its result relation is in its range table.
        unsafe {
            let Some(relation) = relation_at(query, query.resultRelation) else { return Vec::new() };
            let write = |command, targets| {
                let is_default = |target: *mut pg_sys::TargetEntry| (*(*target).expr).type_ == NodeTag::T_SetToDefault;
                let may_use_defaults = command == CmdType::CMD_INSERT || nodes::items(targets).any(is_default);
                Self { relation, command, may_use_defaults }
            };
            let merged = nodes::items::<pg_sys::MergeAction>(query.mergeActionList)
                .map(|action| write((*action).commandType, (*action).targetList));
            let upsert = query.onConflict.as_ref().filter(|clause| !clause.onConflictSet.is_null());
            let upsert = upsert.map(|clause| write(CmdType::CMD_UPDATE, clause.onConflictSet));
            merged.chain(upsert).chain([write(query.commandType, query.targetList)]).collect()
        }
    }

    /// The same write to the relation that an updatable view passes it on to.
    ///
    /// # Safety
    /// The query is a view's.
    pub(super) unsafe fn through(self, view: &Query) -> Option<Self> {
        // SAFETY: a view's query has a join tree, whose list holds nodes.
        unsafe {
            let [source] = nodes::items::<Node>((*view.jointree).fromlist).collect::<Vec<_>>()[..] else { return None };
            let index = nodes::downcast::<pg_sys::RangeTblRef>(source, NodeTag::T_RangeTblRef)?.rtindex;
            Some(Self { relation: relation_at(view, index)?, ..self })
        }
    }

    /// Copies of the conditions and actions of the view's rules for this command.
    pub(super) fn rules(self, view: &Relation) -> Vec<*mut Node> {
        // SAFETY: the array has the count of rules that is stored beside it, and copying does not read the catalogue.
        unsafe {
            let Some(all) = (*view.as_ptr()).rd_rules.as_ref() else { return Vec::new() };
            let rules = std::slice::from_raw_parts(all.rules, all.numLocks as usize).iter().map(|rule| &**rule);
            rules
                .filter(|rule| rule.event == self.command)
                .flat_map(|rule| nodes::items::<Node>(rule.actions).chain([rule.qual]))
                .filter(|node| !node.is_null())
                .map(|node| pg_sys::copyObjectImpl(node.cast()).cast())
                .collect()
        }
    }

    /// The functions of the view's triggers for this command.
    pub(super) fn triggers(self, view: &Relation) -> Vec<Oid> {
        let event = match self.command {
            CmdType::CMD_INSERT => pg_sys::TRIGGER_TYPE_INSERT,
            CmdType::CMD_UPDATE => pg_sys::TRIGGER_TYPE_UPDATE,
            CmdType::CMD_DELETE => pg_sys::TRIGGER_TYPE_DELETE,
            _ => 0,
        };
        view.triggers().filter(|trigger| trigger.tgtype as u32 & event != 0).map(|trigger| trigger.tgfoid).collect()
    }

    /// The defaults of the view's columns. A column with none has its domain's, which a table's owner may vouch for.
    pub(super) fn defaults(self, view: &Relation) -> Vec<*mut Node> {
        if !self.may_use_defaults {
            return Vec::new();
        }
        view.attributes()
            .map(|column| (column.attnum, column.atthasdef, column.atttypid))
            .filter(|&(_, has_default, type_oid)| {
                has_default || !(is_built_in(type_oid) || types::is_attached(type_oid))
            })
            // SAFETY: the view is open, and has a column of that number.
            .map(|(number, ..)| unsafe { pg_sys::build_column_default(view.as_ptr(), number.into()) })
            .filter(|default| !default.is_null())
            .collect()
    }
}

/// Entries count from one.
///
/// # Safety
/// The query has been analysed.
unsafe fn relation_at(query: &Query, index: i32) -> Option<Oid> {
    // SAFETY: an analysed query's range table holds entries.
    let entry = unsafe { &*nodes::items::<pg_sys::RangeTblEntry>(query.rtable).nth(usize::try_from(index - 1).ok()?)? };
    (entry.rtekind == pg_sys::RTEKind::RTE_RELATION).then_some(entry.relid)
}

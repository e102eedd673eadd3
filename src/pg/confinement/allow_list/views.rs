//! What a write to a view sets off. The rewriter adds it after the query has been analysed.

use pgrx::pg_sys::{self, CmdType, NodeTag, Oid, Query, TargetEntry};

use super::types;
use crate::pg::catalog::relation::Relation;
use crate::pg::is_built_in;
use crate::pg::sys::nodes::{List, Ptr};

/// One command on one relation.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Write {
    pub relation: Oid,
    command: CmdType::Type,
    may_use_defaults: bool,
}

/// A `security_invoker` view, with a copy of its query.
pub(super) struct View<'a> {
    pub relation: Relation,
    pub query: Ptr<'a, Query>,
}

pub(super) fn writes_of(query: Ptr<Query>) -> Vec<Write> {
    let Some(relation) = relation_at(query, query.get().resultRelation) else { return Vec::new() };
    let write = |command, targets: List<TargetEntry>| {
        let sets_default = targets.iter().any(|target| target.expr().tag() == NodeTag::T_SetToDefault);
        Write { relation, command, may_use_defaults: command == CmdType::CMD_INSERT || sets_default }
    };
    let merged = query.mergeActionList().iter().map(|action| write(action.get().commandType, action.targetList()));
    let upsert = query.onConflict().map(|clause| clause.onConflictSet()).filter(|targets| !targets.is_empty());
    let upsert = upsert.map(|targets| write(CmdType::CMD_UPDATE, targets));
    merged.chain(upsert).chain([write(query.get().commandType, query.targetList())]).collect()
}

impl<'a> View<'a> {
    /// The same write to the relation that an updatable view passes it on to.
    pub fn pass_on(&self, write: Write) -> Option<Write> {
        let [source] = self.query.jointree()?.fromlist().exactly()?;
        Some(Write { relation: relation_at(self.query, source.cast::<pg_sys::RangeTblRef>()?.get().rtindex)?, ..write })
    }

    /// Copies of the actions and conditions of its rules for that command.
    pub fn rules(&self, write: Write) -> Vec<Ptr<'a>> {
        // SAFETY: the array has the count of rules that is stored beside it. They last until the catalogue is next read,
        // which copying does not do, and only the copies are kept.
        let rules = unsafe {
            let Some(all) = (*self.relation.as_ptr()).rd_rules.as_ref() else { return Vec::new() };
            std::slice::from_raw_parts(all.rules, all.numLocks as usize).iter().map(|rule| Ptr::new(*rule))
        };
        let rules = rules.filter(|rule| rule.get().event == write.command);
        rules.flat_map(|rule| rule.actions().iter().chain(rule.qual())).map(Ptr::copy).collect()
    }

    /// The functions of its triggers for that command.
    pub fn triggers(&self, write: Write) -> Vec<Oid> {
        let event = match write.command {
            CmdType::CMD_INSERT => pg_sys::TRIGGER_TYPE_INSERT,
            CmdType::CMD_UPDATE => pg_sys::TRIGGER_TYPE_UPDATE,
            CmdType::CMD_DELETE => pg_sys::TRIGGER_TYPE_DELETE,
            _ => 0,
        };
        let fired = self.relation.triggers().filter(|trigger| trigger.tgtype as u32 & event != 0);
        fired.map(|trigger| trigger.tgfoid).collect()
    }

    /// The defaults of its columns. A column with none has its domain's, which a table's owner may vouch for.
    pub fn defaults(&self, write: Write) -> Vec<Ptr<'a>> {
        let is_trusted = |type_oid| is_built_in(type_oid) || types::is_attached(type_oid);
        self.relation
            .attributes()
            .filter(|column| write.may_use_defaults && (column.atthasdef || !is_trusted(column.atttypid)))
            // SAFETY: the view is open, and has a column of that number. The result is null or a new expression.
            .filter_map(|column| unsafe {
                Ptr::nullable(pg_sys::build_column_default(self.relation.as_ptr(), column.attnum.into()))
            })
            .collect()
    }
}

/// Entries count from one.
fn relation_at(query: Ptr<Query>, index: i32) -> Option<Oid> {
    let entry = query.rtable().get(usize::try_from(index - 1).ok()?)?.get();
    (entry.rtekind == pg_sys::RTEKind::RTE_RELATION).then_some(entry.relid)
}

//! Tells a function in a policy where the row that it judges has come from.
//!
//! A scan's rows are those of the statement's snapshot, but a policy meets two other sorts. WITH CHECK sees rows that
//! are about to be written. And under READ COMMITTED, `ON CONFLICT` and the recheck of a locked row (EvalPlanQual) see
//! versions that were committed after the snapshot was taken.
//!
//! PostgreSQL passes a function none of that. But it evaluates each expression in the per-tuple memory of an
//! `ExprContext`, which holds the row. So each statement that writes or locks is noted as it starts, and the first
//! call from each place in it looks for the `ExprContext` whose memory is current.

use std::cell::RefCell;
use std::ffi::c_void;
use std::iter::{once, successors};

use pgrx::pg_sys::{self, ExprContext, MemoryContext, Node, NodeTag, PlanState, QueryDesc};

use crate::pg::session::view::RowOrigin;
use crate::pg::sys::nodes::{List, Ptr};
use crate::pg::sys::{backend, nodes, rethrow};
use crate::pg::values::tuple::evaluate;

thread_local! {
    /// The statements that write or lock: each one's memory and top node. It is not dropped when the backend exits.
    static WRITERS: &'static RefCell<Vec<(MemoryContext, *mut PlanState)>> = Box::leak(Box::default());
}

/// # Safety
/// The query has just been started, and no Rust frame between this and PostgreSQL has anything to drop.
pub(in crate::pg) unsafe fn note_statement(query: &QueryDesc) {
    struct Noted(MemoryContext);
    impl Drop for Noted {
        fn drop(&mut self) {
            WRITERS.with(|all| all.borrow_mut().retain(|(memory, _)| *memory != self.0));
        }
    }

    // SAFETY: a query that has started has its plan and its state, whose memory holds all the nodes.
    unsafe {
        let plan = &*query.plannedstmt;
        if plan.commandType != pg_sys::CmdType::CMD_SELECT || plan.hasModifyingCTE || !plan.rowMarks.is_null() {
            rethrow::guard(|| {
                let memory = (*query.estate).es_query_cxt;
                pgrx::PgMemoryContexts::For(memory).leak_and_drop_on_delete(Noted(memory));
                WRITERS.with(|all| all.borrow_mut().push((memory, query.planstate)));
            });
        }
    }
}

/// Where one place in an expression gets rows that the statement's snapshot may not see.
pub(super) struct RowSource {
    context: *mut ExprContext,
    /// The node that evaluates the expression. It is null for a check option.
    plan: *mut pg_sys::Plan,
    is_recheck: bool,
}

/// Lists a node and all below it. A recheck runs a second copy of the plan below the node that has locked the row.
unsafe extern "C-unwind" fn list_nodes(node: *mut PlanState, found: *mut c_void) -> bool {
    // SAFETY: the node is a running statement's, its tag is checked before each cast, and the context is a vector of
    // nodes. This frame has nothing to drop.
    unsafe {
        (*found.cast::<Vec<*mut PlanState>>()).push(node);
        let recheck = match (*node).type_ {
            NodeTag::T_ModifyTableState => (*node.cast::<pg_sys::ModifyTableState>()).mt_epqstate.recheckplanstate,
            NodeTag::T_LockRowsState => (*node.cast::<pg_sys::LockRowsState>()).lr_epqstate.recheckplanstate,
            _ => std::ptr::null_mut(),
        };
        (!recheck.is_null() && list_nodes(recheck, found))
            || rethrow::guard(|| pg_sys::planstate_tree_walker(node, Some(list_nodes), found))
    }
}

impl RowSource {
    /// `None` for an ordinary scan, and for a call outside a plan.
    ///
    /// # Safety
    /// A call is in progress whose `fn_mcxt` this is, and the result lasts no longer than that memory.
    pub unsafe fn find(memory: MemoryContext) -> Option<Self> {
        // SAFETY: a live context's parents are live, and so is a noted statement until its memory goes. A recheck's
        // memory is made by the same function as its statement's, right below that.
        unsafe {
            let above = |inner: &MemoryContext| {
                Some((**inner).parent).filter(|outer| !outer.is_null() && (**outer).name == (**inner).name)
            };
            let noted = |own| WRITERS.with(|all| all.borrow().iter().rfind(|(memory, _)| *memory == own).copied());
            let (statements, top) = successors(Some(memory), above).find_map(noted)?;
            let (is_recheck, state, mut all) = (memory != statements, &*(*top).state, Vec::new());
            if is_recheck {
                pg_sys::ffi::pg_guard_ffi_boundary(|| list_nodes(top, (&raw mut all).cast()));
            }
            // Only the contexts of a recheck's own nodes have a recheck's memory.
            let writing = nodes::items::<PlanState>(state.es_auxmodifytables).chain([top]);
            let nodes = writing.filter(|node| (**node).type_ == NodeTag::T_ModifyTableState).chain(all);
            let of_nodes = nodes.map(|node| ((*node).ps_ExprContext, (*node).plan));
            let mut candidates = once((state.es_per_tuple_exprcontext, std::ptr::null_mut())).chain(of_nodes);
            let is_calls = |of: &ExprContext| {
                (of.ecxt_per_query_memory, of.ecxt_per_tuple_memory) == (memory, pg_sys::CurrentMemoryContext)
            };
            let (context, plan) = candidates.find(|(context, _)| context.as_ref().is_some_and(is_calls))?;
            Some(Self { context, plan, is_recheck })
        }
    }

    /// The transaction that wrote the row. `None` unless the row is on a page of its table.
    #[inline]
    fn writer(&self) -> Option<pg_sys::TransactionId> {
        // SAFETY: the context and its slots outlast this value. The slot's kind is checked before the cast, and it keeps
        // the row's page pinned.
        unsafe {
            let slot = (*self.context).ecxt_scantuple;
            slot.as_ref().filter(|slot| slot.tts_ops == &raw const pg_sys::TTSOpsBufferHeapTuple)?;
            let slot = &*slot.cast::<pg_sys::BufferHeapTupleTableSlot>();
            Some(pg_sys::htup::HeapTupleHeaderGetXmin(slot.base.tuple.as_ref().filter(|_| slot.buffer != 0)?.t_data))
        }
    }

    /// Above its scans, all that a recheck computes is about the row that has set it off.
    fn is_above_rechecked_row(&self) -> bool {
        // SAFETY: the context outlasts this value.
        self.is_recheck && unsafe { (*self.context).ecxt_scantuple }.is_null()
    }

    /// False if the row is certainly not [`RowOrigin::Concurrent`]. It cannot raise.
    pub fn may_be_concurrent(&self) -> bool {
        let Some(writer) = self.writer() else { return self.is_above_rechecked_row() };
        // SAFETY: a running statement has a snapshot.
        let first_running = unsafe { (*backend::GetActiveSnapshot()).xmin };
        writer != pg_sys::FrozenTransactionId && u32::from(writer).wrapping_sub(first_running.into()) as i32 >= 0
    }

    pub fn origin(&self) -> RowOrigin {
        match self.writer() {
            Some(writer) => RowOrigin::of_writer(writer.into()),
            None if self.plan.is_null() => RowOrigin::New,
            None if self.is_above_rechecked_row() => RowOrigin::Concurrent,
            None => RowOrigin::Snapshot,
        }
    }

    /// The row's value of `subject`, where the scan has a condition `subject = call` or `subject IN (call, …)`.
    ///
    /// # Safety
    /// The call is in progress, from the place for which this was found.
    pub unsafe fn value_compared_with(&self, call: *mut Node) -> Option<Option<pg_sys::Datum>> {
        // SAFETY: tags are checked before each cast. The conditions are over the row that the context holds.
        unsafe {
            let plan = self.plan.as_ref()?;
            let of_index = match plan.type_ {
                NodeTag::T_IndexScan => (*self.plan.cast::<pg_sys::IndexScan>()).indexqualorig,
                NodeTag::T_BitmapHeapScan => (*self.plan.cast::<pg_sys::BitmapHeapScan>()).bitmapqualorig,
                _ => std::ptr::null_mut(),
            };
            let other_side = |condition: Ptr| {
                let [left, right] = condition.operation()?.1.exactly()?;
                let listed = right.cast::<pg_sys::ArrayExpr>().map_or(List::NIL, |array| array.elements());
                listed.iter().chain([right]).any(|item| item.raw() == call).then_some(left.raw())
            };
            let subject =
                [plan.qual, of_index].into_iter().flat_map(|list| List::new(list).iter()).find_map(other_side)?;
            Some(evaluate(pg_sys::ExecInitExpr(subject.cast(), std::ptr::null_mut()), self.context))
        }
    }
}

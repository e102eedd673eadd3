//! The argument and the result of a planner support function.

use pgrx::pg_sys::{Datum, FuncExpr, IndexOptInfo, SupportRequestIndexCondition, SupportRequestSelectivity};

use super::scans::Root;
use crate::model::facts::error::Result;
use crate::pg::fmgr::call::{Call, FromCall, Returned, export};
use crate::pg::sys::nodes::{List, Ptr, node_fields};

node_fields!(unsafe {
    SupportRequestSelectivity = T_SupportRequestSelectivity { root: Option<PlannerInfo>, args: List<Node> }
    SupportRequestIndexCondition = T_SupportRequestIndexCondition {
        root: Ptr<PlannerInfo>, clause = node: Ptr<Node>, index: Ptr<IndexOptInfo>
    }
});

/// A question from the planner about a call of a function.
#[derive(Clone, Copy)]
pub(in crate::pg) struct Request<'a>(Ptr<'a>);

/// `None` leaves the matter to the planner.
pub(in crate::pg) type Reply<'a> = Result<Option<Answer<'a>>>;

pub(in crate::pg) struct Answer<'a>(Ptr<'a>);

/// Whether a call's argument can be looked up in the first column of an index.
pub(in crate::pg) struct IndexQuestion<'a> {
    pub root: Root<'a>,
    pub call: Ptr<'a, FuncExpr>,
    pub position: usize,
    pub index: Ptr<'a, IndexOptInfo>,
}

impl<'a> Request<'a> {
    /// Answers if the planner asks which share of the rows the call accepts.
    pub fn selectivity(
        self,
        share: impl FnOnce(Ptr<'a, SupportRequestSelectivity>) -> Option<f64>,
    ) -> Option<Answer<'a>> {
        let question = self.0.cast::<SupportRequestSelectivity>()?;
        question.set_selectivity(share(question)?);
        Some(Answer(self.0))
    }

    /// Answers if the planner asks for an index condition. The call still checks each row that the index finds.
    pub fn index_condition(self, derive: impl FnOnce(IndexQuestion<'a>) -> Option<Ptr<'a>>) -> Option<Answer<'a>> {
        let question = self.0.cast::<SupportRequestIndexCondition>().filter(|question| question.get().indexcol == 0)?;
        let call = question.clause().cast()?;
        let (root, position, index) = (question.root(), question.get().indexarg as usize, question.index());
        let condition = derive(IndexQuestion { root, call, position, index })?;
        // Each worker would fetch its own list of values, and a shared scan needs them all to be the same.
        index.set_can_parallel(false);
        question.set_lossy(true);
        List::from_iter([condition]).node().map(Answer)
    }
}

impl<'call> FromCall<'call> for Request<'call> {
    fn from_call(call: &mut Call<'call>) -> Result<Self> {
        // SAFETY: support functions are strict and take `internal`, so only the planner can supply the argument.
        Ok(Self(unsafe { Ptr::new((*call.as_ptr()).args.as_slice(1)[0].value.cast_mut_ptr()) }))
    }
}

impl Returned for Option<Answer<'_>> {
    fn into_datum(self, _: &mut Call) -> Result<Option<Datum>> {
        Ok(Some(self.map_or(Datum::null(), |answer| answer.0.raw().into())))
    }
}

export!(loading_support);
// Stored declarations know it by this name too.
export!(loading_support as insert_support);

/// Answers nothing. Being called loads the library, and with it the planner's hooks.
fn loading_support(_: Request) -> Reply {
    Ok(None)
}

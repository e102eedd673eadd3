//! The query that is being planned, and one table's scan in it.

use pgrx::pg_sys::{self, Path, PlannerInfo, Query, RangeTblEntry, RelOptInfo};

use super::functions::{canonicalize_qual, eval_const_expressions, make_ands_implicit};
use crate::pg::catalog::relation::Relation;
use crate::pg::sys::nodes::{self, List, Ptr, node_fields};

node_fields!(unsafe {
    PlannerInfo {
        parse: Ptr<Query>,
        glob: Ptr<PlannerGlobal>,
        parent_root: Option<PlannerInfo>,
        plan_params: List<PlannerParamItem>,
        eq_classes: List<EquivalenceClass>,
        join_info_list: List<SpecialJoinInfo>,
        processed_tlist: List<TargetEntry>,
    }
    RelOptInfo {
        pathlist: List<Path>,
        partial_pathlist: List<Path>,
        indexlist: List<IndexOptInfo>,
        baserestrictinfo: List<RestrictInfo>,
        joininfo: List<RestrictInfo>,
    }
    RestrictInfo = T_RestrictInfo { clause: Ptr<Node>, orclause: Option<Node> }
    EquivalenceClass { ec_sources: List<RestrictInfo> }
});

pub(in crate::pg) type Root<'a> = Ptr<'a, PlannerInfo>;

/// What the planner has for one index of the range table.
pub(in crate::pg) struct BaseRel<'a> {
    pub entry: Ptr<'a, RangeTblEntry>,
    pub rel: Option<Ptr<'a, RelOptInfo>>,
    /// The index of the table or the UNION ALL that it is a child of.
    pub parent: Option<u32>,
}

impl<'a> Root<'a> {
    /// This query's, and then those of the queries around it.
    pub fn and_parents(self) -> impl Iterator<Item = Self> {
        std::iter::successors(Some(self), |root| root.parent_root())
    }

    pub fn at(self, index: u32) -> Option<BaseRel<'a>> {
        let (root, index) = (self.get(), index as usize);
        (1..root.simple_rel_array_size as usize).contains(&index).then_some(())?;
        // SAFETY: each array has that size, and holds null or a node. The last exists once a table has been expanded.
        unsafe {
            let link = root.append_rel_array.as_ref().and_then(|_| (*root.append_rel_array.add(index)).as_ref());
            Some(BaseRel {
                entry: Ptr::nullable(*root.simple_rte_array.add(index))?,
                rel: Ptr::nullable(*root.simple_rel_array.add(index)),
                parent: link.map(|link| link.parent_relid),
            })
        }
    }

    /// A copy of a policy's USING expression, about the table at that index.
    pub fn policy(self, index: u32, table: &Relation, name: &str) -> Option<Ptr<'a>> {
        let condition = table.policy_condition(name)?;
        // SAFETY: the expression is a new copy in the planner's memory. A stored policy calls its table number 1.
        unsafe {
            pg_sys::ChangeVarNodes(condition, 1, index as i32, 0);
            Some(Ptr::new(condition))
        }
    }

    /// A condition in the form that the planner gives it: simplified, and as a list of terms that must all hold.
    pub fn preprocess(self, condition: Ptr<'a>) -> List<'a> {
        make_ands_implicit(canonicalize_qual(eval_const_expressions(self, condition), false))
    }
}

/// One table, or other base relation, of a query whose expressions the planner has preprocessed.
#[derive(Clone, Copy)]
pub(in crate::pg) struct Scan<'a> {
    root: Root<'a>,
    rel: Ptr<'a, RelOptInfo>,
    entry: Ptr<'a, RangeTblEntry>,
}

impl<'a> Scan<'a> {
    /// # Safety
    /// Both are fit for [`Ptr::new`], and `rel` is a base relation of that query.
    pub unsafe fn new(root: *mut PlannerInfo, rel: *mut RelOptInfo) -> Self {
        // SAFETY: both are valid trees.
        let (root, rel) = unsafe { (Ptr::new(root), Ptr::new(rel)) };
        Self { root, rel, entry: root.at(rel.get().relid).expect("a base relation is in the range table").entry }
    }

    pub fn root(self) -> Root<'a> {
        self.root
    }

    pub fn rel(self) -> Ptr<'a, RelOptInfo> {
        self.rel
    }

    pub fn entry(self) -> Ptr<'a, RangeTblEntry> {
        self.entry
    }

    pub fn query(self) -> Ptr<'a, Query> {
        self.root.parse()
    }

    /// In the range table.
    pub fn index(self) -> u32 {
        self.rel.get().relid
    }

    pub fn table(self) -> Option<Relation> {
        Relation::of_statement(self.entry.get().relid)
    }

    /// Whether it is the table that the query writes.
    pub fn is_target(self) -> bool {
        self.query().get().resultRelation as u32 == self.index()
    }

    pub fn paths(self) -> impl Iterator<Item = Ptr<'a, Path>> {
        self.rel.pathlist().iter().chain(self.rel.partial_pathlist().iter())
    }

    /// The conditions of the policies and security barriers, as a list of terms for each security level.
    pub fn security_quals(self) -> Vec<List<'a>> {
        let levels = self.entry.securityQuals();
        (0..levels.len()).map(|level| List::of_terms(levels.get(level))).collect()
    }

    /// It has no effect once the planner has distributed the query's conditions.
    pub fn set_security_quals(self, levels: impl IntoIterator<Item = List<'a>>) {
        // SAFETY: after preprocessing, each level is such a list.
        unsafe { (*self.entry.raw()).securityQuals = nodes::list_of(levels.into_iter().map(List::raw)) }
    }

    /// Has an UPDATE or DELETE evaluate an expression for each row that it is about to change, before it locks the row.
    pub fn add_junk_column(self, expression: Ptr<'a>) {
        let columns = self.root.processed_tlist();
        // SAFETY: the list holds target entries, numbered from one. A junk column is not stored.
        unsafe {
            let column =
                pg_sys::makeTargetEntry(expression.raw().cast(), columns.len() as i16 + 1, std::ptr::null_mut(), true);
            (*self.root.raw()).processed_tlist = columns.iter().chain([Ptr::new(column)]).collect::<List<_>>().raw();
        }
    }
}

impl<'a> Ptr<'a> {
    /// The operator and the operands of `a op b` or `a op ANY (b)`.
    pub fn comparison(self) -> Option<(pg_sys::Oid, List<'a>)> {
        use pg_sys::NodeTag::{T_OpExpr, T_ScalarArrayOpExpr};
        self.operation().filter(|_| matches!(self.tag(), T_OpExpr | T_ScalarArrayOpExpr))
    }

    pub fn without_relabelling(self) -> Self {
        self.cast::<pg_sys::RelabelType>().map_or(self, |relabelled| relabelled.arg())
    }
}

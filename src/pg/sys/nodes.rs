//! Reading PostgreSQL's trees of nodes, and their lists, in safe code.
//!
//! Whoever gets a tree from PostgreSQL vouches for it once, with [`Ptr::new`]. From there a cast checks the node's tag,
//! and a pointer is followed by the method that [`node_fields`] has declared for it. PostgreSQL changes trees in place,
//! so a `Ptr` works like a `&Cell`: it gives out copies of its node, and never a reference.

use std::ffi::c_void;
use std::marker::PhantomData;
use std::ptr::NonNull;

use pgrx::pg_sys::{self, Node, NodeTag, Oid, PgNode};

/// A node, or another struct of PostgreSQL's, that is valid for `'a`. The lifetime cannot be shortened, since a node of a
/// shorter one could then be stored in it.
#[derive(Clone, Copy)]
pub struct Ptr<'a, T = Node>(NonNull<T>, PhantomData<*mut &'a ()>);

/// A list of pointers, which may be NIL.
#[derive(Clone, Copy)]
pub struct List<'a, T = Node>(*mut pg_sys::List, PhantomData<Ptr<'a, T>>);

/// # Safety
/// A node with that tag is such a struct.
pub unsafe trait Tagged: Copy {
    const TAG: NodeTag;
}

impl<'a, T: Copy> Ptr<'a, T> {
    /// # Safety
    /// The pointer is null or leads to a well-formed tree. Nothing is freed during `'a` that a `Ptr` still leads to, in
    /// that tree or in what PostgreSQL allocates meanwhile.
    #[inline]
    pub unsafe fn nullable(pointer: *mut T) -> Option<Self> {
        NonNull::new(pointer).map(|pointer| Self(pointer, PhantomData))
    }

    /// Panics for null.
    ///
    /// # Safety
    /// The pointer is fit for [`Self::nullable`].
    #[inline]
    pub unsafe fn new(pointer: *mut T) -> Self {
        Self(NonNull::new(pointer).expect("PostgreSQL has set this pointer"), PhantomData)
    }

    /// Moves a new node into the current memory context.
    ///
    /// # Safety
    /// The node is well formed, and both that context and what the node points to last for `'a`.
    pub unsafe fn allocate(node: T) -> Self {
        Self(NonNull::new(allocate(node)).expect("`palloc` raises where it has no memory"), PhantomData)
    }

    #[inline]
    pub fn raw(self) -> *mut T {
        self.0.as_ptr()
    }

    /// The node's fields as they are now. An optimised build reads only those that are used.
    #[inline(always)]
    pub fn get(self) -> T {
        // SAFETY: a `Ptr` is valid for its lifetime.
        unsafe { self.0.read() }
    }
}

impl<'a, T: PgNode + Copy> Ptr<'a, T> {
    #[inline]
    pub fn node(self) -> Ptr<'a> {
        Ptr(self.0.cast(), PhantomData)
    }

    #[inline]
    pub fn tag(self) -> NodeTag {
        self.node().get().type_
    }

    #[inline]
    pub fn cast<U: Tagged>(self) -> Option<Ptr<'a, U>> {
        (self.tag() == U::TAG).then_some(Ptr(self.0.cast(), PhantomData))
    }

    /// A deep copy.
    pub fn copy(self) -> Self {
        // SAFETY: it takes any node, and raises for a kind that it cannot copy.
        unsafe { Self::new(pg_sys::copyObjectImpl(self.raw().cast()).cast()) }
    }
}

unsafe extern "C-unwind" fn note_child(child: *mut Node, found: *mut c_void) -> bool {
    // SAFETY: both walkers below pass their vector, and the child is a part of the same tree.
    unsafe { (*found.cast::<Vec<Ptr>>()).extend(Ptr::nullable(child)) };
    false
}

impl<'a> Ptr<'a, pg_sys::Query> {
    /// What `query_tree_walker` visits next, under these `QTW_` flags.
    pub fn parts(self, flags: u32) -> Vec<Ptr<'a>> {
        let mut found = Vec::new();
        // SAFETY: it takes any query.
        unsafe { pg_sys::query_tree_walker(self.raw(), Some(note_child), (&raw mut found).cast(), flags as _) };
        found
    }
}

impl<'a> Ptr<'a> {
    /// What `expression_tree_walker` visits next. That also checks the depth of the stack, for whoever recurses.
    pub fn children(self) -> Vec<Self> {
        let mut found = Vec::new();
        // SAFETY: the walker raises for a kind of node that it does not know.
        unsafe { pg_sys::expression_tree_walker(self.raw(), Some(note_child), (&raw mut found).cast()) };
        found
    }

    /// The functions that this node itself calls.
    pub fn functions(self) -> Vec<Oid> {
        unsafe extern "C-unwind" fn note(function: Oid, found: *mut c_void) -> bool {
            // SAFETY: the context is the vector below.
            unsafe { (*found.cast::<Vec<Oid>>()).push(function) };
            false
        }
        let mut found = Vec::new();
        // SAFETY: it takes any node.
        unsafe { pg_sys::check_functions_in_node(self.raw(), Some(note), (&raw mut found).cast()) };
        found
    }

    /// The type of an expression.
    pub fn type_oid(self) -> Oid {
        // SAFETY: it raises for a node that is no expression.
        unsafe { pg_sys::exprType(self.raw()) }
    }

    /// The operator and the operands of `a op b`, `a op ANY (b)`, `IS DISTINCT FROM` or `NULLIF`.
    pub fn operation(self) -> Option<(Oid, List<'a>)> {
        if matches!(self.tag(), NodeTag::T_OpExpr | NodeTag::T_DistinctExpr | NodeTag::T_NullIfExpr) {
            // The three share one struct.
            let test: Ptr<pg_sys::OpExpr> = Ptr(self.0.cast(), PhantomData);
            return Some((test.get().opno, test.args()));
        }
        self.cast::<pg_sys::ScalarArrayOpExpr>().map(|test| (test.get().opno, test.args()))
    }

    /// Those of a function's call or an [operation](Self::operation). Other nodes have none.
    pub fn arguments(self) -> List<'a> {
        let of_call = self.cast::<pg_sys::FuncExpr>().map(|call| call.args());
        of_call.or_else(|| Some(self.operation()?.1)).unwrap_or(List::NIL)
    }
}

impl<'a, T: Copy> List<'a, T> {
    pub const NIL: Self = Self(std::ptr::null_mut(), PhantomData);

    /// # Safety
    /// The list is NIL or holds pointers to `T`s. It and they are fit for [`Ptr::nullable`].
    #[inline]
    pub unsafe fn new(list: *mut pg_sys::List) -> Self {
        Self(list, PhantomData)
    }

    #[inline]
    pub fn raw(self) -> *mut pg_sys::List {
        self.0
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.0.is_null()
    }

    #[inline]
    pub fn len(self) -> usize {
        // SAFETY: a list that is not NIL has a header.
        if self.is_empty() { 0 } else { unsafe { (*self.0).length as usize } }
    }

    /// `None` past the end, and for a null pointer.
    #[inline]
    pub fn get(self, index: usize) -> Option<Ptr<'a, T>> {
        // SAFETY: the cell is within the list, and a list of pointers uses this member of it.
        (index < self.len()).then(|| unsafe { Ptr::nullable((*(*self.0).elements.add(index)).ptr_value.cast()) })?
    }

    /// Leaves out null pointers.
    #[inline]
    pub fn iter(self) -> impl DoubleEndedIterator<Item = Ptr<'a, T>> + Clone {
        (0..self.len()).filter_map(move |index| self.get(index))
    }

    /// The items, if there are just that many.
    pub fn exactly<const N: usize>(self) -> Option<[Ptr<'a, T>; N]> {
        Vec::from_iter(self.iter()).try_into().ok()
    }
}

impl<'a> List<'a> {
    /// The terms of a condition that the planner has preprocessed, which it keeps as a list in the place of a node.
    pub fn of_terms(condition: Option<Ptr<'a>>) -> Self {
        match condition {
            Some(list) if list.tag() == NodeTag::T_List => Self(list.raw().cast(), PhantomData),
            other => other.into_iter().collect(),
        }
    }

    /// The list in the place of a node.
    pub fn node(self) -> Option<Ptr<'a>> {
        NonNull::new(self.0.cast()).map(|list| Ptr(list, PhantomData))
    }
}

impl<'a, T: Copy> FromIterator<Ptr<'a, T>> for List<'a, T> {
    fn from_iter<Items: IntoIterator<Item = Ptr<'a, T>>>(items: Items) -> Self {
        // SAFETY: the items are valid for `'a`, and so is what PostgreSQL allocates meanwhile.
        unsafe { Self::new(list_of(items.into_iter().map(Ptr::raw))) }
    }
}

/// Whether they are the very same node.
impl<T> PartialEq for Ptr<'_, T> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

/// Declares the tag of each struct, and a method for each of its pointers: `Ptr<T>` if that is never null, `Option<T>`,
/// `List<T>`, `Oids` for a list of those, `Text` for a C string, or `String` for a copy of one. Any module can add to these,
/// and leaves out a tag that is declared elsewhere. `method = field` gives the method another name.
///
/// The word `unsafe` vouches that each line is true of every such struct in a well-formed tree.
macro_rules! node_fields {
    (unsafe { $($node:ident $(= $tag:ident)? { $($field:ident $(= $stored:ident)?: $kind:ident $(<$target:ident>)?),* $(,)? })* }) => {$(
        $(
            // SAFETY: the declaration pairs the struct with its tag.
            unsafe impl $crate::pg::sys::nodes::Tagged for pgrx::pg_sys::$node {
                const TAG: pgrx::pg_sys::NodeTag = pgrx::pg_sys::NodeTag::$tag;
            }
        )?
        #[allow(non_snake_case, reason = "the fields keep PostgreSQL's names")]
        impl<'a> $crate::pg::sys::nodes::Ptr<'a, pgrx::pg_sys::$node> {$(
            #[inline]
            pub fn $field(self) -> node_fields!(@type 'a $kind $($target)?) {
                // SAFETY: the declaration says what the field points to, and that is a part of the same tree.
                unsafe { node_fields!(@read $kind node_fields!(@field self $($stored)? $field)) }
            }
        )*}
    )*};
    (@field $node:ident $field:ident $($method:ident)?) => { (*$node.raw()).$field };
    (@type $a:lifetime Text) => { Option<&$a std::ffi::CStr> };
    (@type $a:lifetime String) => { String };
    (@type $a:lifetime Oids) => { Vec<pgrx::pg_sys::Oid> };
    (@type $a:lifetime Option $target:ident) => { Option<node_fields!(@type $a Ptr $target)> };
    (@type $a:lifetime $kind:ident $target:ident) => { $crate::pg::sys::nodes::$kind<$a, pgrx::pg_sys::$target> };
    (@read Text $text:expr) => { (!$text.is_null()).then(|| std::ffi::CStr::from_ptr($text)) };
    (@read String $text:expr) => { $crate::pg::sys::owned_string($text) };
    (@read Oids $list:expr) => { $crate::pg::sys::nodes::oids($list) };
    (@read Option $pointer:expr) => { $crate::pg::sys::nodes::Ptr::nullable($pointer.cast()) };
    (@read $kind:ident $pointer:expr) => { $crate::pg::sys::nodes::$kind::new($pointer.cast()) };
}
pub(in crate::pg) use node_fields;

node_fields!(unsafe {
    BoolExpr = T_BoolExpr { args: List<Node> }
    Const = T_Const {}
    FuncExpr = T_FuncExpr { args: List<Node> }
    NullTest = T_NullTest { arg: Ptr<Node> }
    OpExpr = T_OpExpr { args: List<Node> }
    Param = T_Param {}
    RelabelType = T_RelabelType { arg: Ptr<Node> }
    RowCompareExpr = T_RowCompareExpr { largs: List<Node>, rargs: List<Node> }
    ArrayExpr = T_ArrayExpr { elements: List<Node> }
    ScalarArrayOpExpr = T_ScalarArrayOpExpr { args: List<Node> }
    String = T_String { sval: Text }
    TargetEntry = T_TargetEntry { expr: Ptr<Node> }
    Var = T_Var {}

    Query = T_Query {
        cteList: List<CommonTableExpr>,
        rtable: List<RangeTblEntry>,
        jointree: Option<FromExpr>,
        mergeActionList: List<MergeAction>,
        targetList: List<TargetEntry>,
        onConflict: Option<OnConflictExpr>,
        withCheckOptions: List<WithCheckOption>,
    }
    CommonTableExpr = T_CommonTableExpr { ctequery: Ptr<Node> }
    FromExpr = T_FromExpr { fromlist: List<Node>, quals: Option<Node> }
    JoinExpr = T_JoinExpr { larg: Ptr<Node>, rarg: Ptr<Node> }
    RangeTblEntry = T_RangeTblEntry { subquery: Option<Query>, securityQuals: List<Node> }
    OnConflictExpr { onConflictWhere: Option<Node> }
    WithCheckOption { polname: Text, qual: Option<Node> }

    PlannedStmt { planTree: Option<Plan>, rtable: List<RangeTblEntry> }
    QueryDesc { plannedstmt: Ptr<PlannedStmt>, sourceText: Text, dest: Option<DestReceiver>, estate: Option<EState> }
});

/// Which privileges a statement needs on one table (`relid`, `selectedCols`), and of whom (`checkAsUser`).
#[cfg(not(feature = "pg15"))]
pub type PermissionInfo = pg_sys::RTEPermissionInfo;
#[cfg(feature = "pg15")]
pub type PermissionInfo = pg_sys::RangeTblEntry;

#[cfg(not(feature = "pg15"))]
node_fields!(unsafe {
    Query { rteperminfos: List<RTEPermissionInfo> }
    PlannedStmt { permInfos: List<RTEPermissionInfo> }
});

#[cfg(feature = "pg15")]
node_fields!(unsafe {
    Query { rteperminfos = rtable: List<RangeTblEntry> }
    PlannedStmt { permInfos = rtable: List<RangeTblEntry> }
});

impl Ptr<'_, PermissionInfo> {
    /// Whether any of these `ACL_` bits is needed.
    #[inline]
    pub fn requires(self, privileges: u32) -> bool {
        self.get().requiredPerms & privileges as pg_sys::AclMode != 0
    }
}

/// # Safety
/// `list` is NIL or a list of OIDs.
pub unsafe fn oids(list: *mut pg_sys::List) -> Vec<Oid> {
    // SAFETY: a list has as many cells as its length says, and a list of OIDs uses this member of each.
    unsafe { (0..List::<Node>::new(list).len()).map(|index| (*(*list).elements.add(index)).oid_value).collect() }
}

/// For a list whose items are no nodes.
///
/// # Safety
/// `list` is NIL or a list of pointers, and outlasts the iterator.
pub unsafe fn items<T: Copy>(list: *mut pg_sys::List) -> impl Iterator<Item = *mut T> {
    // SAFETY: only the list itself is read.
    unsafe { List::<T>::new(list) }.iter().map(Ptr::raw)
}

/// # Safety
/// Each item lives as long as the current memory context.
pub unsafe fn list_of<T>(items: impl IntoIterator<Item = *mut T>) -> *mut pg_sys::List {
    // SAFETY: null is the empty list, and `lappend` only stores the pointer.
    items.into_iter().fold(std::ptr::null_mut(), |list, item| unsafe { pg_sys::lappend(list, item.cast()) })
}

/// Moves a value into the current memory context.
pub fn allocate<T: Copy>(value: T) -> *mut T {
    // SAFETY: the new memory has the value's size, and the alignment of any PostgreSQL struct.
    unsafe {
        let pointer = pg_sys::palloc(size_of::<T>()).cast::<T>();
        pointer.write(value);
        pointer
    }
}

//! PostgreSQL's lists and tagged nodes.

use pgrx::pg_sys::{self, NodeTag};

/// # Safety
/// `list` is null or a list of pointers, and does not change while the iterator is used.
pub unsafe fn items<T>(list: *mut pg_sys::List) -> impl Iterator<Item = *mut T> {
    // SAFETY: as the caller promises.
    let cells = unsafe {
        list.as_ref().map_or(&[][..], |list| std::slice::from_raw_parts(list.elements, list.length as usize))
    };
    // SAFETY: a list of pointers uses this member of each cell.
    cells.iter().map(|cell| unsafe { cell.ptr_value }.cast())
}

/// # Safety
/// `node` is null or a node that lives for `'a`, and `T` is the struct that goes with `tag`.
pub unsafe fn downcast<'a, T>(node: *mut pg_sys::Node, tag: NodeTag) -> Option<&'a mut T> {
    // SAFETY: as the caller promises.
    unsafe { node.as_ref().is_some_and(|node| node.type_ == tag).then(|| &mut *node.cast()) }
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

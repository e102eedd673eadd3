//! How a user's table is protected, and the layer of row lists.

pub mod membership;
pub mod protection;
pub mod row;
pub mod row_lists;
pub mod suggestion;
pub mod typed_forms;

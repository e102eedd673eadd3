//! How a user's table is protected, and the layer of row lists.

pub mod adoption;
pub mod protection;
pub mod row;
pub mod row_lists;

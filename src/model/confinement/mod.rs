//! What a confined role may do. It is an allow-list: whatever is not named here is refused.

pub mod costs;
pub mod lists;
pub mod settings;
pub mod terms;

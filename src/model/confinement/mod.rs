//! What a confined role may do. It is an allow-list: whatever is not named here is refused.

pub mod built_ins;
pub mod costs;
pub mod extensions;
pub mod settings;
pub mod terms;

//! Defining a context's capabilities, and giving them to agents.

mod definitions;
mod holdings;

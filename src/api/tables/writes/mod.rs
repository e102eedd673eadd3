//! Judging a row that is being written.

mod checks;
mod moves;
mod new_rows;

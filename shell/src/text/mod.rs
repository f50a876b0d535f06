//! The small languages of commands: patterns, sizes, modes, times, escapes and formats.

pub mod clock;
pub mod escape;
pub mod mode;
mod pattern;
pub mod regexp;
pub mod size;
mod specifier;

pub use pattern::Pattern;
pub use specifier::{Piece, Specifier, pieces};

//! Trees of an image, reached with many requests in flight.

mod cursor;
mod metadata;
mod pipeline;
mod prune;
mod reader;
mod visited;
mod walk;
mod writer;

pub use pipeline::{if_present, read_xattr};
pub use reader::ImageReader;
pub use walk::walk;
pub use writer::{ImageWriter, Settings, warn_if_root_is_closed};

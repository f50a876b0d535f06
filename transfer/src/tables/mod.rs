//! Files that people write to say what a tree cannot: owners, nodes and labels.

mod capabilities;
mod device_table;
mod file_contexts;
mod lines;
mod nodes;
mod pcre;

pub use device_table::{DeviceTable, DeviceTableFormat};
pub use file_contexts::FileContexts;
#[cfg(any(test, feature = "fuzz"))]
pub use lines::Text;
pub use nodes::apply_table;

//! Files that people write to say what a tree cannot: owners, nodes, labels and mounts.

mod capabilities;
mod device_table;
mod file_contexts;
mod fstab;
mod lines;
mod nodes;
mod pcre;

pub use device_table::{DeviceTable, DeviceTableFormat};
pub use file_contexts::FileContexts;
pub use fstab::{FstabLine, write_fstab};
pub use lines::{Location, Text};
pub use nodes::apply_table;

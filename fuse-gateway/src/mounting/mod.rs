//! Making a mount, and removing that one and no other.

mod helper;
mod site;
pub mod table;

pub use site::{Found, Options, Site, identify, mount, mount_directly, unmount};

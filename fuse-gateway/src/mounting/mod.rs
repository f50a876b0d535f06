//! Making a mount, and removing that one and no other.

mod helper;
mod mount_point;
pub mod table;

pub use mount_point::{Found, MountPoint, Options, identify, mount, mount_directly, unmount};

//! What a run needs from whoever starts the servers.

use std::io;
use std::path::Path;

use libfs::Session;

/// Running servers on the scratch image.
pub trait Services {
    /// A new client.
    fn session(&self) -> io::Result<Session>;

    /// Where the image is mounted, if it is. Sessions then take the host's paths too.
    fn mount(&self) -> Option<&Path> {
        None
    }

    /// `Ok` means that everything is durable, and the image clean and unlocked.
    fn stop(&self) -> io::Result<()>;
}

/// What goes in front of a path of the image, for a client to reach it through the mount.
pub(crate) fn root_of(mount: Option<&Path>) -> String {
    mount.map_or_else(String::new, |mount| format!("host:{}", mount.display()))
}

//! What keelfs's own crates need of a libfs session, beyond its public API.
//!
//! libfs implements these traits and does not export them, so only a crate that depends on this
//! one can call them.

use std::io;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use keelfs_base::{Ino, Result};
use keelfs_wire::admin::VolumeId;

use crate::connection::Connection;
use crate::transport::Transport;

/// For keelfs's own crates: a session.
pub trait Connected {
    /// The connection to the volume that holds the session's root.
    fn connection(&self) -> &Connection;

    /// `None` if the working directory is the host's.
    fn image_working_directory(&self) -> io::Result<Option<(VolumeId, Ino)>>;
}

/// So that what takes a session can be pointed at any one of its volumes.
impl Connected for Connection {
    fn connection(&self) -> &Connection {
        self
    }

    fn image_working_directory(&self) -> io::Result<Option<(VolumeId, Ino)>> {
        Ok(None)
    }
}

/// For keelfs's own crates: a session that walks trees.
pub trait ListsMetadata {
    type Entry;
    type Metadata;

    /// Lists a directory. An entry comes with its metadata where that needs no further request.
    fn read_dir_with_metadata(
        &self,
        path: &Path,
    ) -> io::Result<impl Iterator<Item = io::Result<Listed<Self>>>>;
}

type Listed<S> = (<S as ListsMetadata>::Entry, Option<Box<<S as ListsMetadata>::Metadata>>);

/// For keelfs's own crates: the options of a session.
pub trait Connect {
    type Session: Connected;

    /// Makes a session whose transports come from `connector`: one now, and one for each further
    /// channel.
    fn connect(
        &self,
        connector: impl Fn() -> Result<Arc<dyn Transport>> + Send + Sync + 'static,
    ) -> io::Result<Self::Session>;

    /// Starts the services. `adjust` adds to the `keelfs serve` that runs them.
    fn start_with(
        &self,
        image: &Path,
        adjust: impl FnOnce(&mut Command),
    ) -> io::Result<Self::Session>;
}

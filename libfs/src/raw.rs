//! The file protocol itself, for the supervisor, the FUSE gateway and the tests, which have to
//! speak it. Not part of the public API. Other clients use [`internal`](crate::internal).

use std::io;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use keelfs_base::{Credentials, Errno, Ino, Summary, decode};
pub use keelfs_wire as wire;
use keelfs_wire::admin as protocol;
use keelfs_wire::block::JournalListing;
use keelfs_wire::file::{CheckReport, Request};

pub use crate::channel::Channel;
use crate::error::explained;
use crate::services::Services;
pub use crate::transport::{SocketTransport, Transport};
use crate::{Session, SessionOptions};

/// What the protocol asks for a check's report. A journal listing is cut to fit it.
const REPORT_BYTES: usize = 1 << 20;

/// Makes a session whose clients come from `connector`: one now, and one for each [`channel`].
pub fn connect(
    options: &SessionOptions,
    connector: impl Fn() -> keelfs_base::Result<Arc<dyn Transport>> + Send + Sync + 'static,
) -> io::Result<Session> {
    options.connect(Box::new(connector))
}

/// Like [`SessionOptions::start`]. `adjust` adds to the `keelfs serve` that it runs.
pub fn start(
    options: &SessionOptions,
    image: &Path,
    adjust: impl FnOnce(&mut Command),
) -> io::Result<Session> {
    options.start_with(image, adjust)
}

/// Kills the services, if the session started them.
pub fn kill_services(session: &Session) {
    crate::locked(&session.connection().services).iter_mut().for_each(Services::kill);
}

/// A further client, with handles of its own and the session's credentials.
pub fn channel(session: &Session) -> io::Result<Channel> {
    session.connection().further_channel()
}

pub fn credentials(session: &Session) -> Credentials {
    session.connection().caller
}

/// Turns `host:` on for this session and its later forks.
pub fn allow_host_paths(session: &Session) {
    session.allow_host_paths();
}

/// The working directory. `EXDEV` if it is the host's.
pub fn current_dir_ino(session: &Session) -> io::Result<Ino> {
    let ino = session.image_working_directory()?;
    ino.ok_or_else(|| explained(Errno::EXDEV, "the working directory is not in the image"))
}

/// Asks the supervisor, once every earlier call of the session has taken effect.
pub fn admin(session: &Session, request: &protocol::Request) -> io::Result<protocol::Reply> {
    session.connection().admin(request)
}

pub fn list_journal(session: &Session) -> io::Result<JournalListing> {
    let request = |into| Request::ListJournal { into };
    session
        .connection()
        .fetch(REPORT_BYTES, request, |bytes, _| decode(bytes))?
        .map_err(io::Error::from)
}

pub fn summarize(session: &Session) -> io::Result<Summary> {
    let request = |into| Request::Summarize { into };
    session
        .connection()
        .fetch(REPORT_BYTES, request, |bytes, _| decode(bytes))?
        .map_err(io::Error::from)
}

pub fn check(session: &Session) -> io::Result<CheckReport> {
    let request = |into| Request::Check { into };
    session
        .connection()
        .fetch(REPORT_BYTES, request, |bytes, _| decode(bytes))?
        .map_err(io::Error::from)
}

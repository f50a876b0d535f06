//! Running one piece of work on untrusted bytes in a confined child.
//!
//! The parent calls [`Sandbox::run`] with a [`Job`] and its descriptors, and waits. The child is
//! `keelfs --job NAME`, whose `main` has called [`serve`]. It confines itself before it takes the
//! job, and asks its [`Parent`] for whatever needs more authority than it has.
//!
//! The parent must treat all that comes back as it would the image: the child may have been taken
//! over. The child never outlives the call.

mod child;
mod parent;

use std::os::fd::OwnedFd;
use std::time::Duration;

pub use child::{Entry, Parent, serve};
use keelfs_base::{Errno, Error, Result};
pub use parent::Sandbox;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::confine::Profile;

const JOB_FLAG: &str = "--job";
/// Bounds what a child can make its parent allocate.
const MESSAGE_MAX_BYTES: usize = 16 << 20;

/// The parent may be a program that was built with an earlier library. So a released job's types
/// are only appended to, and any other change takes a new name.
pub trait Job: Serialize + DeserializeOwned {
    /// As `ps` and errors show it.
    const NAME: &'static str;
    const PROFILE: Profile;
    /// A child that computes, or is stopped, for this long without a message counts as hung.
    /// Waiting for a disk takes as long as it takes.
    const SILENCE_MAX: Duration = Duration::from_secs(60);

    type Output: Serialize + DeserializeOwned;
    /// What it may ask of its parent.
    type Request: Serialize + DeserializeOwned;

    /// Runs in the child.
    fn run(self, descriptors: Vec<OwnedFd>, parent: &Parent<Self>) -> Result<Self::Output>;
}

/// The parent's part in a running job. The child waits for `progress` and `answer`.
pub trait Handler<J: Job> {
    /// So many more bytes of the work are done. It is also called, with 0, while the child is
    /// silent. An error cancels the job.
    fn progress(&mut self, _bytes: u64) -> Result<()> {
        Ok(())
    }

    /// The work has about so many bytes in all.
    fn estimate(&mut self, _total_bytes: u64) {}

    /// A line for the user.
    fn warn(&mut self, _line: &str) {}

    /// The child gets the error, or the descriptors.
    fn answer(&mut self, _request: J::Request) -> Result<Vec<OwnedFd>> {
        Err(Errno::EPROTO.into())
    }
}

/// For a short job that asks for nothing.
impl<J: Job> Handler<J> for () {}

/// The child's first message is an empty one, once it is confined. These follow.
#[derive(Serialize, Deserialize)]
enum Message<Request, Output> {
    /// Answered with a `Result<()>`.
    Progress(u64),
    Estimate(u64),
    Warning(String),
    /// Answered with a `Result<()>` and descriptors.
    Request(Request),
    Done(Output),
    /// The cause stands apart, since an `Error` is cut short when it is sent.
    Failed {
        errno: i32,
        cause: Option<String>,
    },
    Panicked(String),
}

impl<Request, Output> From<Error> for Message<Request, Output> {
    fn from(error: Error) -> Self {
        Self::Failed { errno: error.errno() as i32, cause: error.cause().map(str::to_owned) }
    }
}

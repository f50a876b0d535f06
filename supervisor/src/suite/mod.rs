//! A running suite: the three servers, a mount's gateway, and the thread that supervises them.
//!
//! That thread owns all the state and never waits for a server or a client. The threads that
//! do wait send it [`Event`]s.

mod admin;
mod connection;
mod gateway;
mod mounts;
mod process;
mod resources;
mod restart_policy;
mod slot;
mod socket_directory;
mod supervisor;
mod volumes;

use std::ops::Deref;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock, Weak};

use crossbeam_channel::{Sender, bounded, unbounded};
use keelfs_base::{Errno, Error, Result, about, printable, temporary};
use keelfs_disk_driver::Injection;
use keelfs_fs_server::{Identity, Options, identify, summarize};
use keelfs_image::{Access, Formats, Holds, Image, Part, Probe};
use keelfs_sandbox::Sandbox;
use keelfs_wire::Limits;
use keelfs_wire::admin::{Mount, Request, Status};
use nix::sys::signal::SigSet;

use crate::control::{Member, Report};
use crate::limits;
use crate::listener::Listener;
use connection::{Answer, ConnectionId};
pub use gateway::Mounted;
use process::Launcher;
use resources::Resources;
use supervisor::Supervisor;

/// What a suite is to serve, and how.
#[derive(Clone)]
pub struct Config {
    /// A path or an NBD URI.
    pub image: PathBuf,
    /// Where in the image the volume is.
    pub part: Part,
    /// A VM image may open the other files that it names.
    pub allow_backing: bool,
    /// The image, if its owner has it open already, and wants the same lock or connection used.
    pub opened: Option<Arc<Image>>,
    /// An open disk, such as one with a layer, in which to find the volume. `image` is then only its name.
    pub within: Option<Arc<Image>>,
    /// See [`Access::defers_writing`].
    pub defers_writing: bool,
    /// The image is an unfinished file, whose other partitions have suites of their own.
    pub is_unlocked: bool,
    /// The size of the buffer cache.
    pub cache_bytes: usize,
    /// What each fs-server is told.
    pub options: Options,
    /// Nobody needs the image, so `crash` may be used on it, and loses unflushed writes.
    pub scratch: bool,
    /// It is to be [joined](Suite::join) to another suite, and serves on if it is unmounted.
    pub is_joined: bool,
    /// For tests: how the disk is to misbehave.
    pub injection: Option<Injection>,
    /// Hears of restarts and warnings. It must not block, except in `flush`.
    pub log: slog::Logger,
    /// The suite makes it when a client asks for a stop, and when it has ended.
    pub stop_request: StopRequest,
}

impl Config {
    /// For reading and writing the only volume in `image`.
    pub fn new(image: impl Into<PathBuf>, log: slog::Logger) -> Self {
        Self {
            image: image.into(),
            part: Part::Automatic,
            allow_backing: false,
            opened: None,
            within: None,
            defers_writing: false,
            is_unlocked: false,
            cache_bytes: Limits::DEFAULT_CACHE_BYTES,
            options: Options::default(),
            scratch: false,
            is_joined: false,
            injection: None,
            log,
            stop_request: StopRequest::default(),
        }
    }

    /// Opens and locks the image, as a start does unless it is [`Self::opened`].
    pub fn open_image(&self, sandbox: &Sandbox) -> Result<Image> {
        let Self {
            allow_backing,
            defers_writing,
            is_unlocked,
            options: Options { read_only, .. },
            ..
        } = *self;
        let access =
            Access { read_only, defers_writing, allow_backing, as_raw: is_unlocked, is_unlocked };
        let image = match &self.within {
            None => Image::open::<ServedFormats>(&self.image, access, self.part, sandbox)?,
            Some(disk) => {
                let mut image = disk.sibling(&self.image, read_only)?;
                let chosen = image.choose::<ServedFormats>(self.part);
                chosen.map(|()| image).map_err(|error| error.about(printable(&self.image)))?
            }
        };
        let log = self.log.clone();
        image.report_to(move |news| slog::info!(log, "{news}"));
        Ok(image)
    }
}

/// Tells the owner of a suite that it should stop it. It can be made before the suite starts.
#[derive(Clone, Default)]
pub struct StopRequest(Arc<OnceLock<()>>);

impl StopRequest {
    /// Making it again changes nothing.
    pub fn make(&self) {
        let _ = self.0.set(());
    }

    /// Whether it has been made, through any clone.
    pub fn is_made(&self) -> bool {
        self.0.get().is_some()
    }

    /// Returns once it has been made.
    pub fn wait(&self) {
        self.0.wait();
    }
}

/// The file systems that a suite looks for among partitions.
pub struct ServedFormats;

impl Formats for ServedFormats {
    const PROBE: Probe = |head| match identify(head) {
        Identity::Ext | Identity::Xv6 => Holds::Volume,
        Identity::Fat => Holds::BootVolume,
        Identity::Foreign(_) => Holds::Foreign,
        Identity::Unknown => Holds::Unknown,
    };

    fn stated_bytes(head: &[u8]) -> Option<u64> {
        summarize(head, u64::MAX).map(|it| it.blocks.saturating_mul(it.block_bytes.into()))
    }
}

enum Event {
    Report(Member, Report),
    /// The process can be reaped. `trouble` is why the supervisor had to end it, if it had to.
    Exited {
        member: Member,
        trouble: Option<Error>,
    },
    Listening(Listener),
    Connected(UnixStream),
    Request {
        from: ConnectionId,
        request: Request,
        answer: Sender<Answer>,
    },
    Disconnected(ConnectionId),
    Mount(Mounted, Sender<Result<()>>),
    Join(Suite, Mount),
    FinishMount(Sender<Result<bool>>),
    Stop,
    Abort,
}

/// Reaches a suite from any thread.
#[derive(Clone)]
pub struct Handle {
    events: Sender<Event>,
    stop_request: StopRequest,
    ending: Arc<OnceLock<Result<Status>>>,
    image: Weak<Image>,
}

impl Handle {
    /// A connection like one to the suite's socket.
    pub fn connect(&self) -> Result<UnixStream> {
        let (ours, theirs) = UnixStream::pair()?;
        self.events.send(Event::Connected(ours)).map_err(|_| stopped())?;
        Ok(theirs)
    }

    /// The image, until the suite has stopped. Whoever keeps it also keeps it locked.
    pub fn image(&self) -> Result<Arc<Image>> {
        self.image.upgrade().ok_or_else(stopped)
    }

    /// Makes the suite's [`StopRequest`].
    pub fn ask_to_stop(&self) {
        self.stop_request.make();
    }

    /// Waits for `keelfs stop`, for [`Self::ask_to_stop`], for the end of the mount, or for the
    /// supervisor to give up. The suite serves on until [`Self::stop`], so its owner can still write.
    pub fn wait_until_asked_to_stop(&self) {
        self.stop_request.wait();
    }

    /// Keeps a gateway running for the mount. Returns once the first is serving.
    pub fn serve_mount(&self, mounted: Mounted) -> Result<()> {
        self.ask(|answer| Event::Mount(mounted, answer))
    }

    /// Has the gateway write back what is mapped. Says whether there is a gateway, which then
    /// serves on until the suite stops. Fails if the mount could not be served.
    pub fn finish_mount(&self) -> Result<bool> {
        // If the suite has ended, `stop` says why.
        self.ask(Event::FinishMount)
            .or_else(|error| if error == stopped() { Ok(false) } else { Err(error) })
    }

    fn ask<T>(&self, event: impl FnOnce(Sender<Result<T>>) -> Event) -> Result<T> {
        let (answer, answered) = bounded(1);
        self.events.send(event(answer)).map_err(|_| stopped())?;
        answered.recv().map_err(|_| stopped())?
    }

    /// Kills the servers, whatever they are doing. What is not durable is lost.
    pub fn abort(&self) {
        let _ = self.events.send(Event::Abort);
    }

    /// Shuts down. `Ok` means that everything is durable, and the image clean and unlocked.
    pub fn stop(&self) -> Result<Status> {
        let _ = self.events.send(Event::Stop);
        self.ending.wait().clone()
    }
}

/// A running suite, with the methods of its [`Handle`]. Dropping it shuts it down.
pub struct Suite(Handle);

impl Suite {
    /// Opens the image and starts the servers. Returns once they are serving.
    pub fn start(mut config: Config) -> Result<Self> {
        limits::raise_descriptor_limit();
        let launcher = Launcher::new().map_err(|error| about("cannot start the servers", error))?;
        let resources = Resources::create(&mut config)?;
        limits::check_memory().map_err(|error| about("cannot start the servers", error))?;
        let (events, queue) = unbounded();
        let (stop_request, log) = (config.stop_request.clone(), config.log.clone());
        let image = Arc::downgrade(&resources.image);
        let handle = Handle { events, stop_request, ending: Arc::default(), image };
        let (ready, wait_until_ready) = bounded(1);
        let supervisor = Supervisor::new(config, resources, launcher, handle.events.clone(), ready);
        let ended = handle.clone();
        std::thread::Builder::new()
            .name("supervisor".into())
            .spawn(move || {
                // Signals are for other threads. The threads that this one starts inherit that.
                let _ = SigSet::all().thread_block();
                let run = std::panic::AssertUnwindSafe(|| supervisor.run(queue));
                let ending = std::panic::catch_unwind(run)
                    .unwrap_or_else(|_| Err(Error::new(Errno::EIO, "the supervisor has crashed")));
                let _ = ended.ending.set(ending);
                ended.ask_to_stop();
            })
            .map_err(|error| about("cannot start a thread", error))?;
        // This thread would only be waiting.
        temporary::clear_abandoned();
        if wait_until_ready.recv().is_err() {
            handle.ending.wait().clone()?;
        }
        let _ = log.flush();
        Ok(Self(handle))
    }

    /// For another thread.
    pub fn handle(&self) -> Handle {
        self.0.clone()
    }

    /// Makes another volume of the image part of the tree that new clients see. Its suite stops
    /// with this one, which then fails unless both are clean.
    pub fn join(&self, volume: Self, mount: Mount) -> Result<()> {
        self.events.send(Event::Join(volume, mount)).map_err(|_| stopped())
    }

    /// Takes clients at `path` until the suite has stopped.
    pub fn listen(&self, path: &Path) -> Result<()> {
        let events = self.events.clone();
        let listener = Listener::bind(path, move |socket| {
            let _ = events.send(Event::Connected(socket));
        })?;
        self.events.send(Event::Listening(listener)).map_err(|_| stopped())
    }
}

impl Deref for Suite {
    type Target = Handle;

    fn deref(&self) -> &Handle {
        &self.0
    }
}

impl Drop for Suite {
    fn drop(&mut self) {
        let _ = self.stop();
    }
}

/// The error for a request that a suite can no longer answer.
pub fn stopped() -> Error {
    Error::new(Errno::ENOTCONN, "the keelfs services have stopped")
}

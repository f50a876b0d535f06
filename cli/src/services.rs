//! Servers that the library starts for one piece of work.
//!
//! A server is this same executable, started again. So inside the `keelfs` program they are
//! supervised here, and any other program has the installed `keelfs serve` do it, as libfs does.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use keelfs_client::{Connect, Connected, SocketTransport, Transport};
use keelfs_image::Part;
use keelfs_sandbox::Sandbox;
use keelfs_supervisor::{Config, Handle, Suite};
use libfs::{Session, SessionOptions};

static IS_KEELFS: AtomicBool = AtomicBool::new(false);

/// Says that this process's executable can be a server.
pub fn declare_program() {
    IS_KEELFS.store(true, Relaxed);
}

/// Whether [`Services::start`] can use an image that this process has opened and locked.
pub fn can_share_image() -> bool {
    IS_KEELFS.load(Relaxed)
}

/// Where the work on an image runs that is not the servers'.
pub fn sandbox(program: Option<&Path>) -> Sandbox {
    match IS_KEELFS.load(Relaxed) {
        true => Sandbox::OwnProgram,
        false => Sandbox::Installed(program.map(Path::to_owned)),
    }
}

/// A session with a suite of this process.
pub fn connect(suite: &Handle, options: &SessionOptions) -> io::Result<Session> {
    let suite = suite.clone();
    let attach =
        move || Ok(Arc::new(SocketTransport::attach(suite.connect()?)?) as Arc<dyn Transport>);
    options.connect(attach)
}

/// Like [`connect`], for looking without a trace: see [`keelfs_wire::Ring::mark_as_observer`].
pub fn observe(suite: &Handle) -> io::Result<Session> {
    let suite = suite.clone();
    SessionOptions::new().connect(move || {
        let transport = SocketTransport::attach(suite.connect()?)?;
        transport.ring().mark_as_observer();
        Ok(Arc::new(transport) as Arc<dyn Transport>)
    })
}

pub struct Services {
    pub session: Session,
    suite: Option<Suite>,
}

impl Services {
    pub fn start(config: Config, program: Option<&Path>) -> io::Result<Self> {
        if IS_KEELFS.load(Relaxed) {
            let suite = Suite::start(config)?;
            return Ok(Self {
                session: connect(&suite, &SessionOptions::new())?,
                suite: Some(suite),
            });
        }
        let mut options = SessionOptions::new();
        options.read_only(config.options.read_only).cache_bytes(config.cache_bytes as u64);
        options.allow_backing(config.allow_backing);
        program.into_iter().for_each(|program| _ = options.program(program));
        match config.part {
            Part::Automatic => {}
            Part::Partition(number) => _ = options.partition(number),
            Part::Offset(bytes) => _ = options.offset(bytes),
        }
        let session = options.start_with(&config.image, |serve| {
            serve.args(config.options.building.then_some("--building"));
            serve.args(config.is_unlocked.then_some("--unlocked"));
            let epoch = config.options.epoch.map(|seconds| seconds.to_string());
            serve.env("SOURCE_DATE_EPOCH", epoch.unwrap_or_default());
        })?;
        Ok(Self { session, suite: None })
    }

    /// For finding out whether work must be refused: even a dirty journal stays as it is.
    pub fn start_read_only(config: &Config, program: Option<&Path>) -> io::Result<Self> {
        let mut config = config.clone();
        config.options.read_only = true;
        // A suite makes its request as it ends, and the work goes on after this one.
        config.stop_request = Default::default();
        Self::start(config, program)
    }

    /// For servers that have changed nothing, and are busy with what nobody wants any more.
    pub fn abort(&self) {
        self.session.connection().kill_services();
        self.suite.iter().for_each(|suite| suite.abort());
    }

    /// `Ok` means that everything is durable, and the image clean and unlocked.
    pub fn stop(self) -> io::Result<()> {
        let Some(suite) = self.suite else { return self.session.close() };
        let stopped = suite.stop();
        crate::process::log::flush();
        stopped.map(drop).map_err(io::Error::from)
    }
}

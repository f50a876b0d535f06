//! Servers that the library starts for one piece of work.
//!
//! A server is this same executable, started again. So inside the `keelfs` program they are
//! supervised here, and any other program has the installed `keelfs serve` do it, as libfs does.

use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use keelfs_disk_driver::Part;
use libfs::raw::io_error;
use libfs::{Session, SessionOptions};

use crate::suite::{Config, Suite};

static IS_KEELFS: AtomicBool = AtomicBool::new(false);

/// Says that this process's executable can be a server.
pub fn declare_program() {
    IS_KEELFS.store(true, Relaxed);
}

/// Whether [`Served::start`] can use an image that this process has opened and locked.
pub fn can_share_image() -> bool {
    IS_KEELFS.load(Relaxed)
}

pub struct Served {
    pub session: Session,
    suite: Option<Suite>,
}

impl Served {
    pub fn start(config: Config, program: Option<&Path>) -> io::Result<Self> {
        if IS_KEELFS.load(Relaxed) {
            let suite = Suite::start(config).map_err(io_error)?;
            return Ok(Self { session: suite.session().map_err(io_error)?, suite: Some(suite) });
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
        let session = libfs::raw::start(&options, &config.image, |serve| {
            serve.args(config.options.building.then_some("--building"));
            let epoch = config.options.epoch.map(|seconds| seconds.to_string());
            serve.env("SOURCE_DATE_EPOCH", epoch.unwrap_or_default());
        })?;
        Ok(Self { session, suite: None })
    }

    /// For servers that have changed nothing, and are busy with what nobody wants any more.
    pub fn abort(&self) {
        libfs::raw::kill_services(&self.session);
        self.suite.iter().for_each(|suite| suite.abort());
    }

    /// `Ok` means that everything is durable, and the image clean and unlocked.
    pub fn stop(self) -> io::Result<()> {
        let Some(suite) = self.suite else { return self.session.close() };
        let stopped = suite.stop();
        crate::log::flush();
        stopped.map(drop).map_err(io_error)
    }
}

//! Making a whole disk: read its file, measure its trees, plan it, write it, and give it its name.

mod ids;
mod output;
mod plan;
mod spec;
mod trees;
mod write;

use std::io;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use keelfs_base::{Result, Timestamp};
use keelfs_image::VmFormat;
use keelfs_wire::Limits;
use output::Output;
use plan::DiskPlan;
use spec::Spec;
use transfer::internal::Job;
use transfer::{Monitor, Stage};
use trees::{Share, Tree};
use write::Writer;

use crate::convert::{Encoding, VmIdentity};
use crate::mkfs::{SourceServers, with_limit};
use crate::services::sandbox;
use crate::setters::{monitor_setter, program_setter};

/// Makes a partitioned disk from a TOML file that describes it, as `keelfs build` does.
///
/// The disk gets its name when it is finished, so a failure leaves no file, or the old one. With
/// `SOURCE_DATE_EPOCH` or [`epoch`](Self::epoch), the same input gives the same bytes.
///
/// ```no_run
/// # fn main() -> std::io::Result<()> {
/// keelfs::Build::new("pi.toml", "pi.img").overwrite(true).run()
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Build<'a> {
    spec: PathBuf,
    output: PathBuf,
    overwrites: bool,
    epoch: Option<i64>,
    cache_bytes: usize,
    program: Option<PathBuf>,
    monitor: Monitor<'a>,
}

impl<'a> Build<'a> {
    /// The ending of `output` tells its [`DiskFormat`](crate::DiskFormat).
    pub fn new(spec: impl AsRef<Path>, output: impl AsRef<Path>) -> Self {
        Self {
            spec: spec.as_ref().to_owned(),
            output: output.as_ref().to_owned(),
            overwrites: false,
            epoch: None,
            cache_bytes: Limits::DEFAULT_CACHE_BYTES,
            program: None,
            monitor: Monitor::new(),
        }
    }

    /// Allows replacing a file that is there.
    #[must_use]
    pub fn overwrite(mut self, overwrites: bool) -> Self {
        self.overwrites = overwrites;
        self
    }

    /// Takes the place of `SOURCE_DATE_EPOCH`: the time of day, which no stored time is after.
    #[must_use]
    pub fn epoch(mut self, seconds: u32) -> Self {
        self.epoch = Some(seconds.into());
        self
    }

    /// Sets the size of the buffer caches, which the volumes that are being filled share.
    #[must_use]
    pub fn cache_bytes(mut self, bytes: usize) -> Self {
        self.cache_bytes = bytes;
        self
    }

    program_setter!();

    monitor_setter!();

    /// Makes it. `Ok` means that it is whole and durable.
    pub fn run(mut self) -> io::Result<()> {
        if self.epoch.is_none() {
            self.epoch = crate::args::epoch()?;
        }
        // Declared first, so that they outlive their readers.
        let mut servers = SourceServers::new(self.cache_bytes, self.program.as_deref());
        self.build(&mut servers).map_err(|error| with_limit(error.into()))
    }

    fn build(&self, servers: &mut SourceServers<'_>) -> Result<()> {
        let job = Job::new(&self.monitor, Stage::Measuring);
        let spec = Spec::read(&job, &self.spec)?;
        let mut output = Output::open(&self.output, self.overwrites)?;
        if let Encoding::Vm(format) = output.encoding
            && format != VmFormat::Qcow2
            && spec.sector_bytes.value != 512
        {
            let name = format.name();
            let cause = format_args!("a {name} disk has no such sectors; sector = 512 would work");
            return Err(spec.sector_bytes.location.invalid(cause));
        }
        let mut trees = Tree::open_all(&spec, &self.monitor, servers)?;
        let mut shares = vec![Share::default(); spec.partitions.len()];
        for tree in &mut trees {
            output.describe_to(&mut tree.contents.context)?;
            tree.measure(&spec, &mut shares)?;
        }
        let plan = DiskPlan::new(&spec, &shares, self.epoch)?;
        let writer = Writer { build: self, spec: &spec, shares: &shares, plan: &plan };
        let now = self.epoch.unwrap_or_else(|| Timestamp::from(SystemTime::now()).seconds);
        let written = writer.write(&mut output, &mut trees);
        let (identity, sandbox) =
            (VmIdentity { id: plan.id, now }, sandbox(self.program.as_deref()));
        let kept = written.and_then(|()| output.keep(identity, &sandbox, &self.monitor));
        kept.map_err(|it| output.explain(it))
    }
}

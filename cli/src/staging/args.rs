//! The options that keep a command's changes from the image until it has ended.

use std::path::{Path, PathBuf};

use clap::Args;
use keelfs_base::Result;
use keelfs_sandbox::Sandbox;

use super::Mode;
use crate::convert::Target;

#[derive(Args, Default)]
pub(crate) struct StagingOptions {
    /// Do the work, throw it away, and print what would change
    #[arg(long, conflicts_with = "read_only")]
    pub dry_run: bool,
    /// Leave IMAGE as it is, and write the result here. The ending chooses the format
    #[arg(long, value_name = "FILE", conflicts_with_all = ["read_only", "dry_run"])]
    pub output: Option<PathBuf>,
    /// Replace the FILE of --output if it exists
    #[arg(long)]
    pub force: bool,
}

impl StagingOptions {
    /// `None` if neither option is given. An output that cannot be written is refused now.
    pub fn mode(&self, image: &Path) -> Result<Option<Mode>> {
        let open = |name| Target::open(name, self.force, image, &Sandbox::OwnProgram);
        let target = self.output.as_deref().map(open).transpose()?;
        Ok(target.map(|it| Mode::Output(Box::new(it))).or(self.dry_run.then_some(Mode::DryRun)))
    }
}

/// For the commands that otherwise change the image as they go.
#[derive(Args, Default)]
#[command(mut_arg("force", |arg| arg.requires("output")))]
pub(crate) struct AtomicOptions {
    /// Change the image only if the status is 0, and then as a whole
    #[arg(long, conflicts_with = "read_only")]
    pub atomic: bool,
    #[command(flatten)]
    pub staging: StagingOptions,
}

impl AtomicOptions {
    pub fn keeps_only_success(&self) -> bool {
        self.atomic || self.staging.output.is_some()
    }

    pub(super) fn mode(&self, image: &Path) -> Result<Option<Mode>> {
        Ok(self.staging.mode(image)?.or(self.atomic.then_some(Mode::Atomic)))
    }
}

//! `--atomic`, `--dry-run` and `--output`: work goes to a layer over the image, and what becomes
//! of the layer is decided at the end.
//!
//! | Module | Job |
//! |---|---|
//! | `args` | The options |
//! | `edit` | Running a shell or a program on a layer, and judging by its status |
//! | `verify` | Refusing a result that has a problem which the image did not have |
//! | `views` | Reading the image without the layer and with it, and comparing the two |
//! | `plan` | What the formats know about applying a layer, found in a confined child |

mod args;
mod edit;
mod plan;
mod verify;
mod views;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) use args::{AtomicOptions, StagingOptions};
pub(crate) use edit::edit;
use keelfs_base::{Error, Result, printable};
use keelfs_image::{Extent, Image, Part, temporary_file};
use keelfs_sandbox::Sandbox;
use keelfs_supervisor::Config;
pub(crate) use plan::PlanRedo;
use transfer::internal::Job;
use transfer::{Monitor, Stage};

use crate::convert::Target;

/// What becomes of the changes.
pub(crate) enum Mode {
    /// They are applied to the image as a whole.
    Atomic,
    DryRun,
    /// They go into a copy of the image.
    Output(Box<Target>),
}

/// An open image with a layer. Dropping it leaves nothing, and the image unchanged.
pub(crate) struct Staging {
    mode: Mode,
    /// The whole disk.
    image: Arc<Image>,
    name: PathBuf,
    /// Where large temporary files should go.
    folder: Option<PathBuf>,
    sandbox: Sandbox,
}

impl Staging {
    /// From now on, whatever is opened with `config` is on the layer. Only [`Mode::Atomic`] opens
    /// the image for writing.
    pub fn begin(config: &mut Config, mode: Mode, sandbox: &Sandbox) -> Result<Self> {
        let (name, is_atomic) = (config.image.clone(), matches!(mode, Mode::Atomic));
        let mut whole =
            Config { part: Part::Offset(0), defers_writing: is_atomic, ..config.clone() };
        whole.options.read_only = !is_atomic;
        let image = whole.open_image(sandbox)?;
        let folder = match &mode {
            Mode::Output(target) => target.folder().map(Path::to_owned),
            Mode::DryRun if std::env::var_os("TMPDIR").is_some_and(|it| !it.is_empty()) => None,
            _ => folder_of_file(&name),
        };
        let add_layer = || {
            if is_atomic {
                image.check_applicable(&name, config.part)?;
            }
            image.with_layer(folder.as_deref())
        };
        let image = Arc::new(add_layer().map_err(|error| error.about(printable(&name)))?);
        config.within = Some(Arc::clone(&image));
        Ok(Self { mode, image, name, folder, sandbox: sandbox.clone() })
    }

    /// For a resize with an output, which is a new file whatever the image is: makes the disk pass
    /// for a raw file, of this length or else of its own.
    pub fn pass_for_file(&mut self, config: &mut Config, bytes: Option<u64>) -> Result<()> {
        let bytes = bytes.unwrap_or(self.image.size());
        self.image = Arc::new(self.image.sibling(&self.name, false)?.into_file_of(bytes));
        config.within = Some(Arc::clone(&self.image));
        Ok(())
    }

    /// Whether the output is a virtual machine's disk, or is made of one.
    pub fn copies_vm_disk(&self) -> bool {
        matches!(&self.mode, Mode::Output(to) if to.is_vm_disk() || self.image.vm_format().is_some())
    }

    /// For a resize that builds the disk anew. [`Self::replace_with`] takes the result.
    pub fn new_file(&self) -> Result<File> {
        temporary_file(self.folder.as_deref())
    }

    pub fn replace_with(&mut self, disk: File) -> Result<()> {
        self.image = Arc::new(Image::of_temporary(disk)?);
        Ok(())
    }

    /// Applies the layer, or writes the output. `volumes` are those that may have changed, and no
    /// server may be running on them. It does not check them.
    pub fn commit(self, volumes: &[Extent], monitor: &Monitor) -> Result<()> {
        match self.mode {
            Mode::DryRun => Ok(()),
            Mode::Output(target) => target.write(&self.image, monitor),
            Mode::Atomic => {
                self.apply(volumes, monitor).map_err(|it| it.about(printable(&self.name)))
            }
        }
    }

    fn apply(&self, volumes: &[Extent], monitor: &Monitor) -> Result<()> {
        let image = &self.image;
        let job = Job::new(monitor, Stage::Applying);
        let prepare = || {
            if image.changed_bytes(image.volume())? == 0 {
                return Ok(None);
            }
            let plan = plan::for_volumes(image, volumes, &self.sandbox)?;
            let prepared = image.prepare_layer(&self.name, &plan)?;
            job.estimate(|| Some(prepared.total_bytes));
            job.count_bytes(0).map(|()| Some(prepared))
        };
        let unchanged = |it: Error| Error::new(it.errno(), format_args!("{it}; it is unchanged"));
        let Some(prepared) = prepare().map_err(unchanged)? else { return Ok(()) };
        // From here on, finishing is the quickest way to a whole image.
        image.apply_layer(&self.name, prepared, &|bytes| drop(job.count_bytes(bytes)))?;
        drop(job.conclude(Ok(())));
        Ok(())
    }
}

/// That of a device is memory.
fn folder_of_file(name: &Path) -> Option<PathBuf> {
    Some(name.canonicalize().ok().filter(|it| it.is_file())?.parent()?.to_owned())
}

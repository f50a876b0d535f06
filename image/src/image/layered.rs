//! An open image with a layer: adding one, and applying it.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use keelfs_base::{Errno, Error, Result, printable};
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::statvfs::fstatvfs;
use nix::unistd::geteuid;

use super::Image;
use super::backend::Backend;
use crate::disk::{Disk, explain};
use crate::extent::Extent;
use crate::grant::WholeDisk;
use crate::layer::{Change, Layer};
use crate::locate::Part;
use crate::map::Storage;
use crate::nbd::deadline::Unhurried;
use crate::redo::{self, Plan, Prepared};
use crate::replace::Replacement;
use crate::table::SECTOR_BYTES;

/// What a virtual machine's disk usually grows by.
const CLUSTER_BYTES: u64 = 64 << 10;

impl Image {
    /// The same image, writable even if this one is not. Its changes go to a new layer, in
    /// `folder` if that can hold one.
    pub fn with_layer(self, folder: Option<&Path>) -> Result<Self> {
        let (layout, sandbox) = (self.layout.clone(), self.sandbox.clone());
        let base = Arc::new(self);
        let backend = Backend::layered(Arc::clone(&base), Layer::create(folder)?)?;
        let whole = WholeDisk { relayed: true, ..base.whole };
        let (read_only, unwritable, news) = (false, None, None.into());
        Ok(Self { backend, whole, layout, sandbox, read_only, unwritable, news, ..*base })
    }

    /// Makes an image with a layer pass for a raw file of this length, whatever is below. Zeros
    /// follow what it had.
    #[must_use]
    pub fn into_file_of(mut self, bytes: u64) -> Self {
        (self.whole.storage, self.whole.footer_bytes, self.whole.bytes) = (Storage::File, 0, bytes);
        Self { volume: Extent::between(0, bytes), ..self }
    }

    /// The image under this one's layer.
    pub fn base(&self) -> Option<&Arc<Self>> {
        match &self.backend {
            Backend::Layered { base, .. } => Some(base),
            _ => None,
        }
    }

    fn layer(&self) -> Result<(&Layer, &Self)> {
        match &self.backend {
            Backend::Layered { layer, base, .. } => Ok((layer, base)),
            _ => Err(Error::invalid("the image has no layer")),
        }
    }

    /// How many bytes of `extent` the layer has changed.
    pub fn changed_bytes(&self, extent: Extent) -> Result<u64> {
        let mut bytes = 0;
        self.layer()?.0.for_each_change(extent.end(), |changed, _| {
            bytes += changed.end().saturating_sub(changed.offset.max(extent.offset));
            Ok(())
        })?;
        Ok(bytes)
    }

    /// Refuses an image at `name` to which [`Self::apply_layer`] could not apply anything.
    pub fn check_applicable(&self, name: &Path, part: Part) -> Result<()> {
        // A mark would lie across two sectors, and could be torn.
        if matches!(part, Part::Offset(offset) if !offset.is_multiple_of(SECTOR_BYTES)) {
            let cause = "an all-or-nothing change needs an --offset that is a multiple of 512";
            return Err(Error::unsupported(cause));
        }
        if !self.host_file().is_some_and(|it| it.is_file()) {
            let what = if self.host_file().is_some() { "a device" } else { "an NBD export" };
            return Err(Error::unsupported(format_args!(
                "{what} cannot be changed all at once, since it has no folder for a redo file; \
                 --output FILE gives the result, and `keelfs convert` copies that back"
            )));
        }
        let path = redo::path_for(name)?;
        let is_nameable = path.symlink_metadata().err().map(Error::from);
        let is_nameable = is_nameable.filter(|it| it.errno() != Errno::ENOENT).map_or(Ok(()), Err);
        is_nameable.and_then(|()| Replacement::companion(&path, name).map(drop)).map_err(|error| {
            let cause = format_args!(
                "an all-or-nothing change needs the redo file {}: {error}; --output FILE does not",
                printable(&path)
            );
            Error::new(error.errno(), cause)
        })
    }

    /// Does all that may fail or be given up with not one byte of the image at `name` changed.
    /// [`Self::apply_layer`] does the rest.
    pub fn prepare_layer(&self, name: &Path, plan: &Plan) -> Result<Prepared<'_>> {
        let (layer, base) = self.layer()?;
        let identity = |it: std::fs::Metadata| (it.dev(), it.ino());
        if name.metadata().ok().map(identity) != self.host_file().map(identity) {
            return Err(Error::new(Errno::ESTALE, "it was moved or replaced meanwhile"));
        }
        self.check_write_back()?;
        let mut disk = base.backend.handle(base.size())?;
        let prepared = Prepared::new(layer, &mut disk, plan, name)?;
        base.reserve_for(layer, &mut disk)?;
        Ok(prepared)
    }

    /// A signal does not stop it.
    pub fn apply_layer(
        &self,
        name: &Path,
        prepared: Prepared,
        progress: redo::Progress,
    ) -> Result<()> {
        let ((_, base), _unhurried) = (self.layer()?, Unhurried::new());
        let writer = match (&base.backend, base.deferred) {
            (Backend::Vm { locked, .. }, Some(access)) => {
                &Self::from_locked(locked.try_clone()?, name, access, base.sandbox.as_ref())?
            }
            _ => base,
        };
        prepared.apply(&mut writer.backend.handle(base.size())?, progress)
    }

    /// Makes sure, as far as the host allows, that it has room for what the layer adds.
    fn reserve_for(&self, layer: &Layer, disk: &mut dyn Disk) -> Result<()> {
        let (Backend::File { locked, .. } | Backend::Vm { locked, .. }) = &self.backend else {
            return Ok(());
        };
        let full = |errno: Errno| explain("the changes do not fit", errno.into());
        let (raw, mut needed, mut counted_to) = (self.raw_file(), 0, 0);
        layer.for_each_change(self.size(), |extent, change| {
            if raw.is_none() && change == Change::Written {
                let end = extent.end().next_multiple_of(CLUSTER_BYTES);
                needed += end - (extent.offset - extent.offset % CLUSTER_BYTES).max(counted_to);
                counted_to = end;
            } else if change == Change::Written {
                needed +=
                    disk.next_data(extent.offset).min(extent.end()).saturating_sub(extent.offset);
            }
            Ok(())
        })?;
        // Asking first keeps a refusal from filling the image's holes, and the host.
        if let Some(host) = fstatvfs(locked).ok().filter(|it| it.blocks() > 0) {
            let free =
                if geteuid().is_root() { host.blocks_free() } else { host.blocks_available() };
            if needed > free.saturating_mul(host.fragment_size()) {
                return Err(full(Errno::ENOSPC));
            }
        }
        let Some(file) = raw else { return Ok(()) };
        layer.for_each_change(self.size(), |Extent { offset, len }, change| {
            let allocate =
                || fallocate(file, FallocateFlags::FALLOC_FL_KEEP_SIZE, offset as i64, len as i64);
            match (change != Change::Discarded).then(allocate) {
                Some(Err(errno @ (Errno::ENOSPC | Errno::EDQUOT))) => Err(full(errno)),
                _ => Ok(()),
            }
        })
    }

    /// If a change to the image at `name` was cut short, a writer settles it. A reader gets the
    /// result in a layer.
    pub(super) fn recover(self, name: &Path) -> Result<Self> {
        let mut disk = self.backend.handle(self.size())?;
        let Some(recovery) = redo::recover(name, &mut disk)? else { return Ok(self) };
        if !self.read_only {
            let news = match recovery.is_void() {
                true => "dropped a change that was cut short before it began",
                false => "finished a change that was cut short",
            };
            recovery.finish(&mut disk)?;
            return Ok(Self { news: Some(news).into(), ..self });
        }
        drop(disk);
        if recovery.is_void() {
            return Ok(self);
        }
        let unwritable = self.unwritable;
        let image = self.with_layer(redo::path_for(name)?.parent())?;
        recovery.play(&mut image.disk()?)?;
        let news = "warning: a change was cut short; this is the image as it will be once a \
                    keelfs that may write has opened it";
        Ok(Self { read_only: true, unwritable, news: Some(news).into(), ..image })
    }
}

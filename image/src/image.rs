//! An open image, as the supervisor holds it across the deaths of drivers.

mod backend;
mod layered;

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::marker::PhantomData;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use backend::{Backend, open_again};
use keelfs_base::{Errno, Result, locked, printable};
use keelfs_sandbox::Sandbox;

use crate::access::Access;
use crate::disk::{Disk, explain};
use crate::extent::Extent;
use crate::file::check_write_back;
use crate::grant::{Grant, WholeDisk};
use crate::jobs::{FileForm, Formats, Layout, ReadTable, ReadVm};
use crate::locate::{Holds, Part, Probe};
use crate::lock::open_locked;
use crate::map::Storage;
use crate::nbd::{Address, Endpoint, NbdDisk};
use crate::redo;
use crate::slice::Slice;
use crate::table::SECTOR_BYTES;
use crate::table::mbr::may_have_table;
use crate::vm::{VmDisk, VmFormat, may_be_vm_disk};

/// A locked file or block device, or a connection to an NBD server, and the part of it that
/// holds the volume. Dropping it, once no driver is left, lets others have the image.
pub struct Image {
    backend: Backend,
    whole: WholeDisk,
    layout: Layout,
    /// Where its bytes are parsed. Only tests have none.
    sandbox: Option<Sandbox>,
    read_only: bool,
    volume: Extent,
    is_cut_off: bool,
    /// A virtual machine's disk lacks some of its clusters.
    is_truncated: bool,
    doubted_from: Option<u64>,
    unwritable: Option<&'static str>,
    /// How to open it again to write, if its server only reads.
    deferred: Option<Access>,
    /// What opening it did about a change that was cut short.
    news: Mutex<Option<&'static str>>,
}

impl Image {
    /// `name` is a path or an NBD URI. A failure starts with the name.
    pub fn open<F: Formats>(
        name: &Path,
        access: Access,
        part: Part,
        sandbox: &Sandbox,
    ) -> Result<Self> {
        let opened = Self::open_unnamed::<F>(name, access, part, Some(sandbox.clone()));
        opened.map_err(|error| error.about(printable(name)))
    }

    /// For tests and fuzzers: it parses in this process, and finds no volume among partitions.
    pub fn open_unconfined(name: &Path, read_only: bool, part: Part) -> Result<Self> {
        struct NoFormats;
        impl Formats for NoFormats {
            const PROBE: Probe = |_| Holds::Unknown;
        }
        Self::open_unnamed::<NoFormats>(name, Access { read_only, ..Access::default() }, part, None)
    }

    /// A raw disk that this process has made, in a file that has no name.
    pub fn of_temporary(locked: File) -> Result<Self> {
        let (bytes, witness) = (locked.metadata()?.len(), locked.try_clone()?);
        Self::new(Backend::File { locked, witness, own: None }, bytes, 0, Access::default())
    }

    /// Whether `name` is meant as an NBD URI, and not as a path.
    pub fn is_remote(name: &Path) -> bool {
        !matches!(Address::parse(name), Ok(None))
    }

    /// The Unix socket that an NBD URI names. It is looked up again for each new connection.
    pub fn socket_of(name: &Path) -> Option<PathBuf> {
        match Address::parse(name).ok()??.endpoint {
            Endpoint::Unix(path) => Some(path),
            Endpoint::Tcp { .. } | Endpoint::Own(_) => None,
        }
    }

    fn open_unnamed<F: Formats>(
        name: &Path,
        access: Access,
        part: Part,
        sandbox: Option<Sandbox>,
    ) -> Result<Self> {
        let mut image = match Address::parse(name)? {
            Some(address) => {
                let disk = NbdDisk::connect(address, access.read_only)?;
                let size = disk.size();
                let unwritable = disk.is_read_only().then_some("the NBD export is read-only");
                let backend = Backend::Nbd(Backend::relay_to(disk)?);
                Self { unwritable, ..Self::new(backend, size, 0, access)? }
            }
            // Whoever takes a file's bytes as they are is about to replace them.
            None if access.as_raw => Self::open_local(name, access, sandbox.as_ref())?,
            None => Self::open_local(name, access, sandbox.as_ref())?.recover(name)?,
        };
        image.sandbox = sandbox;
        // Nothing that such a file holds has a bearing on what is done with it.
        let is_only_bytes = access.as_raw && image.whole.storage == Storage::File;
        if !(is_only_bytes && part == Part::Offset(0)) {
            image.choose::<F>(part)?;
        }
        Ok(image)
    }

    fn open_local(name: &Path, access: Access, sandbox: Option<&Sandbox>) -> Result<Self> {
        let locked = match access.is_unlocked {
            true => File::options().read(true).write(!access.read_only).open(name)?,
            false => open_locked(name, access.read_only)?,
        };
        // A change that was cut short is finished at once.
        let defers_writing = access.defers_writing && redo::find(name).is_none();
        Self::from_locked(locked, name, Access { defers_writing, ..access }, sandbox)
    }

    fn from_locked(
        mut locked: File,
        name: &Path,
        access: Access,
        sandbox: Option<&Sandbox>,
    ) -> Result<Self> {
        let file_bytes = locked.seek(SeekFrom::End(0))?;
        let job = ReadVm { file_bytes };
        let form = match sandbox {
            _ if access.as_raw || !may_be_vm_disk(&locked, file_bytes) => {
                FileForm::Raw { footer_bytes: 0 }
            }
            Some(sandbox) => sandbox.run(&job, vec![locked.try_clone()?.into()], &mut ())?,
            None => job.read(&locked)?,
        };
        match form {
            FileForm::Vm(survey) => {
                let unwritable = survey.unwritable();
                let disk = VmDisk::open(survey, &locked, name, access)?;
                let (size, server) = (disk.size(), Arc::clone(&disk.server));
                let (is_truncated, doubted_from) = (disk.is_truncated(), disk.doubted_from());
                let relay = Backend::relay_to(disk)?;
                let image = Self::new(Backend::Vm { relay, server, locked }, size, 0, access)?;
                let deferred =
                    access.defers_writing.then_some(Access { defers_writing: false, ..access });
                Ok(Self { unwritable, is_truncated, doubted_from, deferred, ..image })
            }
            FileForm::Raw { footer_bytes } => {
                let size = file_bytes.checked_sub(footer_bytes).ok_or(Errno::EPROTO)?;
                let witness = open_again(&locked, name, true)?;
                Self::new(Backend::File { locked, witness, own: None }, size, footer_bytes, access)
            }
        }
    }

    fn new(backend: Backend, bytes: u64, footer_bytes: u64, access: Access) -> Result<Self> {
        let (storage, sector_bytes) = match &backend {
            Backend::File { locked, .. } if locked.metadata()?.is_file() => (Storage::File, None),
            Backend::File { locked, .. } => (Storage::Device, sector_bytes(locked)),
            Backend::Nbd(_) | Backend::Layered { .. } => (Storage::Device, None),
            Backend::Vm { .. } => (Storage::Vm, None),
        };
        let device_sector_bytes = sector_bytes.unwrap_or(SECTOR_BYTES);
        let relayed = !matches!(backend, Backend::File { .. });
        Ok(Self {
            backend,
            whole: WholeDisk { relayed, bytes, footer_bytes, storage, device_sector_bytes },
            layout: Layout { sector_bytes: device_sector_bytes, ..Layout::default() },
            sandbox: None,
            read_only: access.read_only,
            volume: Extent::between(0, bytes),
            is_cut_off: false,
            is_truncated: false,
            doubted_from: None,
            unwritable: None,
            deferred: None,
            news: Mutex::default(),
        })
    }

    /// The same image, under the same lock or on the same connection, for the drivers of another
    /// volume: [`Self::choose`] that. The image stays open until all its siblings are dropped.
    pub fn sibling(&self, name: &Path, read_only: bool) -> Result<Self> {
        let read_only = read_only || self.read_only;
        let backend = self.backend.sibling(name, read_only)?;
        let (layout, sandbox) = (self.layout.clone(), self.sandbox.clone());
        Ok(Self { backend, layout, sandbox, read_only, news: Mutex::default(), ..*self })
    }

    /// Makes another part of the image the volume. No driver may be running.
    pub fn choose<F: Formats>(&mut self, part: Part) -> Result<()> {
        let Self { whole, read_only, .. } = *self;
        let job = ReadTable::<F> { disk: whole, part, read_only, formats: PhantomData };
        let open = || whole.open(self.descriptor()?);
        // A relay serves one user at a time, so this one must be gone before the next.
        let is_worth_reading = may_have_table(&mut open()?);
        let (layout, stated) = match &self.sandbox {
            _ if !is_worth_reading => job.without_table(&mut open()?),
            Some(sandbox) => sandbox.run(&job, vec![self.descriptor()?], &mut ())?,
            None => job.read(&mut open()?),
        };
        self.layout = layout;
        let stated = stated?;
        let rest = whole.bytes.checked_sub(stated.offset).ok_or(Errno::EPROTO)?;
        self.volume = Extent { len: stated.len.min(rest), ..stated };
        self.is_cut_off = self.volume != stated;
        Ok(())
    }

    /// Whether the volume's partition runs past the end of the image, or a VM disk's tables do.
    pub fn is_cut_off(&self) -> bool {
        self.is_cut_off || self.is_truncated
    }

    /// If the file of a VM's disk ends inside a cluster, the rest of that reads as zeros from this
    /// byte of the disk on. A sound qcow2 file can end so.
    pub fn doubted_from(&self) -> Option<u64> {
        self.doubted_from
    }

    /// Why an image that is open for reading could not be opened for writing, if its form says so.
    pub fn unwritable(&self) -> Option<&'static str> {
        self.unwritable
    }

    /// That of the whole disk.
    pub fn size(&self) -> u64 {
        self.whole.bytes
    }

    /// Where the volume starts in the image.
    pub fn volume_offset(&self) -> u64 {
        self.volume.offset
    }

    /// The part of the image that holds the volume.
    pub fn volume(&self) -> Extent {
        self.volume
    }

    /// The table as it was when the volume was chosen.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// The format of a virtual machine's disk. A raw image and an NBD export have none.
    pub fn vm_format(&self) -> Option<VmFormat> {
        match self.backend.bottom() {
            Backend::Vm { server, .. } => Some(server.format),
            _ => (self.whole.footer_bytes > 0).then_some(VmFormat::FixedVhd),
        }
    }

    /// What opening it did about a change that was cut short. Only the first call gets that.
    pub fn take_news(&self) -> Option<&'static str> {
        locked(&self.news).take()
    }

    /// Tells `listener` what is wrong with the table that the volume was found by, and from now on
    /// of each death of a `qemu-nbd` of ours. For those, only the first call counts.
    pub fn report_to(&self, listener: impl Fn(&str) + Send + Sync + 'static) {
        self.take_news().into_iter().for_each(&listener);
        if self.layout.overrides_table && !self.read_only {
            listener(
                "warning: the volume fills a disk that also has a partition table, and writing to \
                 it may destroy the partitions; --offset 0 or --partition N says which is meant",
            );
        }
        if let Some(trouble) = self.layout.trouble.as_ref().filter(|_| self.volume.offset > 0) {
            listener(&format!("warning: {trouble}"));
        }
        if let Backend::Vm { server, .. } = self.backend.bottom() {
            server.report_to(Box::new(listener));
        }
    }

    /// The file or the device that is open. An NBD export has none.
    pub fn host_file(&self) -> Option<std::fs::Metadata> {
        match self.backend.bottom() {
            Backend::File { locked, .. } | Backend::Vm { locked, .. } => locked.metadata().ok(),
            _ => None,
        }
    }

    /// [`Self::host_file`], and the other files that a VM's disk lies in.
    pub fn host_files(&self) -> Vec<std::fs::Metadata> {
        let others = match self.backend.bottom() {
            Backend::Vm { server, .. } => server.files(),
            _ => &[],
        };
        self.host_file().into_iter().chain(others.iter().cloned()).collect()
    }

    /// Access for one driver. An NBD image serves it once every earlier one has gone.
    pub fn grant(&self) -> io::Result<(Grant, Vec<OwnedFd>)> {
        self.backend.grant(self.size(), self.volume)
    }

    /// The volume, for use in this process while no driver runs.
    pub fn disk(&self) -> Result<Box<dyn Disk + '_>> {
        Ok(Box::new(Slice::new(self.backend.handle(self.size())?, self.volume)))
    }

    /// What a job needs beside a [`Self::descriptor`].
    pub fn whole(&self) -> WholeDisk {
        self.whole
    }

    /// The file, or a socket to the relay. That serves it once every earlier one is closed.
    pub fn descriptor(&self) -> io::Result<OwnedFd> {
        self.backend.descriptor()
    }

    /// The file, if the image is one and holds the disk's bytes as they are.
    pub fn raw_file(&self) -> Option<&File> {
        match &self.backend {
            Backend::File { locked, .. } => locked.metadata().ok()?.is_file().then_some(locked),
            _ => None,
        }
    }

    /// A descriptor that cannot write, if a file or a device holds the disk's bytes as they are.
    pub fn reader(&self) -> Option<&File> {
        match &self.backend {
            Backend::File { witness, .. } => Some(witness),
            _ => None,
        }
    }

    /// Fails if the host has lost a write. Ask when a driver has died, for it may have been
    /// told so and had no time to pass it on.
    pub fn check_write_back(&self) -> Result<()> {
        match &self.backend {
            Backend::File { witness, .. } => check_write_back(witness, self.size())
                .map_err(|error| explain("the disk lost an earlier write", error)),
            Backend::Layered { layer, .. } => layer
                .check_write_back()
                .map_err(|error| explain("the host has lost some of the changes", error)),
            // The connection itself remembers a failure.
            Backend::Nbd(_) | Backend::Vm { .. } => Ok(()),
        }
    }
}

/// The size of a block device's sectors.
#[allow(unsafe_code)]
fn sector_bytes(file: &File) -> Option<u64> {
    file.metadata().ok().filter(|is| is.file_type().is_block_device())?;
    let mut bytes: libc::c_int = 0;
    // SAFETY: on a block device this request writes one `int`.
    let outcome = unsafe { libc::ioctl(file.as_raw_fd(), libc::BLKSSZGET, &raw mut bytes) };
    (outcome == 0).then_some(bytes as u64)
}

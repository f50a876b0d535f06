//! The back end for qcow2, VMDK, VHDX and VDI files: a private `qemu-nbd`, and our NBD client.
//!
//! Each connection starts a new `qemu-nbd`, once the last has gone. So its death is a lost
//! connection like any other, after which the client sends the unflushed writes again.

mod create;
mod header;
mod missing;
mod server;

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use create::{append_vhd_footer, convert_to_vm_disk, unpack_vhd};
use header::Header;
pub use header::VmFormat;
pub(crate) use header::{may_be_vm_disk, vhd_footer_bytes};
use keelfs_base::{Errno, Error, Result};
use missing::Missing;
use serde::{Deserialize, Serialize};
pub(crate) use server::Server;

use crate::access::Access;
use crate::disk::{Disk, pieces, total_bytes};
use crate::nbd::{Address, Endpoint, NbdDisk};

/// The server's stdin is the file that we have locked, whatever becomes of its name.
const OWN_STDIN: &str = "/proc/self/fd/0";
/// A format without zero marks is read in pieces of this size, and zeroed in the next.
const SCAN_BYTES: u64 = 1 << 20;
const GRAIN_BYTES: usize = 64 << 10;

/// All that keelfs itself reads of a virtual machine's disk.
#[derive(Debug, Serialize, Deserialize)]
pub struct VmSurvey {
    header: Header,
    missing: Missing,
}

impl VmSurvey {
    /// `None` for a raw image.
    pub fn read(file: &File) -> io::Result<Option<Self>> {
        let Some(header) = Header::read(file)? else { return Ok(None) };
        Ok(Some(Self { missing: Missing::find(header.format, file)?, header }))
    }

    /// Whether it would be opened with this access.
    pub fn is_acceptable(&self, access: Access) -> bool {
        self.header.check(access).is_ok() && (access.read_only || self.missing.is_empty())
    }

    pub(crate) fn unwritable(&self) -> Option<&'static str> {
        self.header.unwritable()
    }
}

/// Tells the server that its client is about to leave.
struct ExitNotice(Arc<Server>);

impl Drop for ExitNotice {
    fn drop(&mut self) {
        self.0.expect_exit();
    }
}

#[derive(Clone)]
pub(crate) struct VmDisk {
    /// Declared first, so that it is dropped before the client says goodbye.
    _exit_notice: Arc<ExitNotice>,
    disk: NbdDisk,
    has_zero_marks: bool,
    missing: Missing,
    /// Declared last, so that it is dropped after the client has said goodbye.
    pub(crate) server: Arc<Server>,
}

impl VmDisk {
    pub(crate) fn open(
        survey: VmSurvey,
        locked: &File,
        name: &Path,
        access: Access,
    ) -> Result<Self> {
        let VmSurvey { header, missing } = survey;
        header.check(access)?;
        if !missing.is_empty() && !access.read_only {
            return Err(Error::new(
                Errno::EINVAL,
                "the image is truncated: its tables lead past its end; --read-only reads what is \
                 there, and `qemu-img convert` makes a copy with zeros for the rest",
            ));
        }
        // QEMU finds other files beside the name that it is given, even if that is a symlink.
        let path = std::path::absolute(name)?;
        let (path, directory) = match header.reference {
            Some(_) => (path.clone(), header.working_directory(&path.canonicalize()?)),
            None if Path::new(OWN_STDIN).exists() => (OWN_STDIN.into(), "/".into()),
            None => (path.canonicalize()?, PathBuf::from("/")),
        };
        let options = header.qemu_options(&path, locked.metadata()?.is_file(), access);
        let access = Access { read_only: access.read_only || access.defers_writing, ..access };
        let server = Server::new(header.format, locked.try_clone()?, options, directory, access)?;
        let server = Arc::new(server);
        server.start().map_err(Error::from)?;
        let address = Address { endpoint: Endpoint::Own(server.clone()), export: Vec::new() };
        let disk = NbdDisk::connect(address, access.read_only)?;
        let _exit_notice = Arc::new(ExitNotice(Arc::clone(&server)));
        Ok(Self { _exit_notice, disk, has_zero_marks: header.has_zero_marks, missing, server })
    }

    pub(crate) fn doubted_from(&self) -> Option<u64> {
        self.missing.doubted_from.filter(|offset| *offset < self.size())
    }

    pub(crate) fn is_truncated(&self) -> bool {
        !self.missing.is_empty()
    }
}

impl Header {
    fn check(&self, access: Access) -> Result<()> {
        let format = self.format.name();
        match &self.reference {
            Some(what) if matches!(self.format, VmFormat::Vhdx | VmFormat::Vdi) => {
                Err(Error::unsupported(format_args!(
                    "this {format} image has {what}, which qemu-nbd cannot follow; merge them first"
                )))
            }
            Some(what) if !access.allow_backing => Err(Error::new(
                Errno::EPERM,
                format_args!(
                    "this {format} image names {what}; if you trust the image, --allow-backing \
                     lets it open other files"
                ),
            )),
            _ => match self.unwritable().filter(|_| !access.read_only) {
                Some(why) => {
                    Err(Error::new(Errno::EROFS, format_args!("{why}, or try --read-only")))
                }
                None => Ok(()),
            },
        }
    }

    /// QEMU finds a data file from its working directory. If it is not in ours, it may be beside
    /// the image.
    fn working_directory(&self, image: &Path) -> PathBuf {
        let is_here = |name: &&Vec<u8>| Path::new(OsStr::from_bytes(name)).exists();
        let here =
            self.data_file.as_ref().filter(is_here).and_then(|_| std::env::current_dir().ok());
        here.unwrap_or_else(|| image.parent().unwrap_or(image).to_owned())
    }

    fn unwritable(&self) -> Option<&'static str> {
        let why = "a streamOptimized VMDK cannot be changed: convert it with `keelfs convert`";
        self.is_stream.then_some(why)
    }

    /// For `--image-opts`.
    fn qemu_options(&self, path: &Path, is_file: bool, access: Access) -> OsString {
        let driver = self.format.name().to_lowercase();
        let protocol = if is_file { "file" } else { "host_device" };
        let mut text = format!("driver={driver},file.driver={protocol},");
        if !access.read_only {
            // Our own lock keeps every QEMU out, and would keep this one out too.
            text += "file.locking=off,";
        }
        if !access.read_only && !access.defers_writing {
            text += "discard=unmap,file.discard=unmap,";
        }
        if self.reference.is_none() && matches!(self.format, VmFormat::Qcow2 | VmFormat::Vmdk) {
            text += "backing=,";
        }
        let parts: Vec<_> = path.as_os_str().as_bytes().split(|byte| *byte == b',').collect();
        OsString::from_vec([text.as_bytes(), b"file.filename=", &parts.join(&b",,"[..])].concat())
    }
}

impl Disk for VmDisk {
    fn size(&self) -> u64 {
        self.disk.size()
    }

    fn read(&mut self, offset: u64, into: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        if self.missing.overlaps(offset, total_bytes(into)) {
            return Err(io::Error::other("the image is truncated, and lacks them"));
        }
        self.disk.read(offset, into)
    }

    fn write(&mut self, offset: u64, from: &mut [IoSlice<'_>]) -> io::Result<()> {
        self.disk.write(offset, from)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.disk.flush()
    }

    /// Such a disk is converted before it is flashed, and that keeps no map.
    fn zero(&mut self, offset: u64, len: u64) -> io::Result<()> {
        self.discard(offset, len)
    }

    fn discard(&mut self, offset: u64, len: u64) -> io::Result<()> {
        if self.has_zero_marks {
            return self.disk.discard(offset, len);
        }
        // QEMU would store the zeros, and the file would grow to the size of its disk.
        let (mut buffer, zeros) = (vec![0; len.min(SCAN_BYTES) as usize], vec![0; GRAIN_BYTES]);
        for (offset, len) in pieces(offset, len, SCAN_BYTES) {
            let bytes = &mut buffer[..len as usize];
            self.disk.read_at(offset, bytes)?;
            for (grain, offset) in bytes.chunks(GRAIN_BYTES).zip((offset..).step_by(GRAIN_BYTES)) {
                if *grain != zeros[..grain.len()] {
                    self.server.dig_holes_at_the_end();
                    self.disk.write_at(offset, &zeros[..grain.len()])?;
                }
            }
        }
        Ok(())
    }
}

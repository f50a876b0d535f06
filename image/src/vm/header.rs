//! Telling a virtual machine's disk by its first bytes, and finding any other file that it names.
//!
//! QEMU opens such a file as soon as it opens the image, even for `qemu-img info`. So this is
//! decided here, from untrusted bytes, before QEMU sees them.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use keelfs_base::Printable;
use serde::{Deserialize, Serialize};

/// As much of another file's name as an error shows.
const NAME_MAX_BYTES: u64 = 200;
/// QEMU looks for a VMDK's parent in this much of its descriptor.
const VMDK_DESCRIPTOR_BYTES: u64 = 20 * 512;
const VMDK_COMPRESSED: u64 = 1 << 16;
pub(super) const QCOW2_HAS_DATA_FILE: u64 = 1 << 2;
const QCOW2_DATA_FILE_EXTENSION: u64 = 0x4441_5441;
/// QEMU's extensions, with a name of the greatest length, take less than this.
const QCOW2_EXTENSIONS_BYTES: usize = 8 << 10;
const VHD_FOOTER_BYTES: u64 = 512;
const VHD_COOKIE: &[u8] = b"conectix";
const VHD_FIXED: u64 = 2;
const VHDX_REGION_TABLE: u64 = 192 << 10;
const VHDX_TABLE_BYTES: u64 = 64 << 10;
const VHDX_METADATA_REGION: u128 = 0x06a27c8b_9047_9a4b_b8fe_575f050f886e;
const VHDX_FILE_PARAMETERS: u128 = 0x3767a1ca_36fa_434d_b3b6_33f0aa44e76b;
const VHDX_HAS_PARENT: u64 = 1 << 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum VmFormat {
    Qcow2,
    Vmdk,
    Vhdx,
    Vdi,
    /// A raw disk and a footer. It needs no QEMU.
    FixedVhd,
}

impl VmFormat {
    pub fn name(self) -> &'static str {
        match self {
            Self::Qcow2 => "qcow2",
            Self::Vmdk => "VMDK",
            Self::Vhdx => "VHDX",
            Self::Vdi => "VDI",
            Self::FixedVhd => "VHD",
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Header {
    pub(super) format: VmFormat,
    /// What it says of another file, such as `the backing file "base.qcow2"`.
    pub(super) reference: Option<String>,
    /// The name of a qcow2 image's external data file.
    pub(super) data_file: Option<Vec<u8>>,
    /// It can only be written once, from start to end.
    pub(super) is_stream: bool,
    /// The format can mark a range as zeros without storing them.
    pub(super) has_zero_marks: bool,
}

/// Bytes of the file. Those past its end are zeros.
pub(super) struct Bytes(Vec<u8>);

impl Bytes {
    pub(super) fn read(file: &File, offset: u64, len: u64) -> io::Result<Self> {
        let (mut bytes, mut done) = (vec![0; len as usize], 0);
        while done < bytes.len() && offset < i64::MAX as u64 - len {
            match file.read_at(&mut bytes[done..], offset + done as u64) {
                Ok(0) => break,
                Ok(len) => done += len,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(Self(bytes))
    }

    pub(super) fn big(&self, at: usize, len: usize) -> u64 {
        self.0[at..at + len].iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
    }

    pub(super) fn little(&self, at: usize, len: usize) -> u64 {
        self.0[at..at + len].iter().rfold(0, |number, byte| number << 8 | u64::from(*byte))
    }

    /// What stands in quotes after the first `key`, if the key is there.
    fn quoted_after(&self, key: &[u8]) -> Option<&[u8]> {
        let at = self.0.windows(key.len()).position(|window| window == key)?;
        Some(self.0[at..].split(|byte| *byte == b'"').nth(1).unwrap_or_default())
    }

    /// Where the entry with this GUID starts, in one of VHDX's tables.
    fn vhdx_entry(&self, first: usize, guid: u128) -> Option<usize> {
        (first..self.0.len() - 31).step_by(32).find(|&at| self.0[at..][..16] == guid.to_be_bytes())
    }
}

/// What a file's first sector announces.
enum Magic {
    Qcow2,
    SparseVmdk,
    VmdkDescriptor,
    Vhdx,
    Vdi,
}

impl Magic {
    fn of(head: &Bytes) -> Option<Self> {
        match &head.0[..] {
            [b'Q', b'F', b'I', 0xfb, ..] => Some(Self::Qcow2),
            [b'K', b'D', b'M', b'V', ..] => Some(Self::SparseVmdk),
            text if text.starts_with(b"# Disk DescriptorFile") => Some(Self::VmdkDescriptor),
            text if text.starts_with(b"vhdxfile") => Some(Self::Vhdx),
            _ => (head.little(64, 4) == 0xbeda_107f).then_some(Self::Vdi),
        }
    }
}

/// Only compares magic numbers.
pub(crate) fn may_be_vm_disk(file: &File, file_bytes: u64) -> bool {
    let sector = |offset| Bytes::read(file, offset, 512);
    sector(0).is_ok_and(|head| Magic::of(&head).is_some())
        || sector(file_bytes.saturating_sub(VHD_FOOTER_BYTES))
            .is_ok_and(|it| it.0.starts_with(VHD_COOKIE))
}

fn naming(what: &str, name: &[u8]) -> String {
    format!("the {what} {:?}", Printable(&name[..name.len().min(NAME_MAX_BYTES as usize)]))
}

impl Header {
    /// `None` for a raw image.
    pub(super) fn read(file: &File) -> io::Result<Option<Self>> {
        // A raw image with a bad first sector must still open, and no VM disk would.
        let Ok(head) = Bytes::read(file, 0, 512) else { return Ok(None) };
        let new = |format, reference| Self {
            format,
            reference,
            data_file: None,
            is_stream: false,
            has_zero_marks: false,
        };
        let Some(magic) = Magic::of(&head) else { return Ok(None) };
        Ok(Some(match magic {
            Magic::Qcow2 => {
                let is_v3 = head.big(4, 4) >= 3;
                let reference = qcow2_reference(file, &head, is_v3)?;
                Self {
                    data_file: qcow2_data_file(file, &head).filter(|_| is_v3),
                    has_zero_marks: is_v3 || reference.is_none(),
                    ..new(VmFormat::Qcow2, reference)
                }
            }
            Magic::SparseVmdk => Self {
                is_stream: is_compressed_vmdk(&head),
                ..new(VmFormat::Vmdk, sparse_vmdk_reference(file, &head)?)
            },
            Magic::VmdkDescriptor => new(
                VmFormat::Vmdk,
                Some(vmdk_extent(&Bytes::read(file, 0, VMDK_DESCRIPTOR_BYTES)?)),
            ),
            Magic::Vhdx => new(VmFormat::Vhdx, vhdx_reference(file)?),
            Magic::Vdi => {
                // These are the UUIDs of the image that it is linked to, and of its parent.
                let has_parent = head.0[424..456].iter().any(|byte| *byte != 0);
                new(VmFormat::Vdi, has_parent.then(|| "a parent".to_owned()))
            }
        }))
    }
}

fn qcow2_reference(file: &File, head: &Bytes, is_v3: bool) -> io::Result<Option<String>> {
    if head.big(8, 8) != 0 && head.big(16, 4) != 0 {
        let name = Bytes::read(file, head.big(8, 8), head.big(16, 4).min(NAME_MAX_BYTES))?;
        return Ok(Some(naming("backing file", &name.0)));
    }
    let has_data_file = is_v3 && head.big(72, 8) & QCOW2_HAS_DATA_FILE != 0;
    Ok(has_data_file.then(|| "an external data file".to_owned()))
}

/// Each extension of the header has a type, a length, and bytes that are padded to eight.
fn qcow2_data_file(file: &File, head: &Bytes) -> Option<Vec<u8>> {
    if head.big(72, 8) & QCOW2_HAS_DATA_FILE == 0 {
        return None;
    }
    let extensions = Bytes::read(file, head.big(100, 4), QCOW2_EXTENSIONS_BYTES as u64).ok()?;
    let mut at = 0;
    while at + 8 <= QCOW2_EXTENSIONS_BYTES {
        let len = extensions.big(at + 4, 4).min(QCOW2_EXTENSIONS_BYTES as u64) as usize;
        match extensions.big(at, 4) {
            0 => break,
            QCOW2_DATA_FILE_EXTENSION => return extensions.0[at + 8..].get(..len).map(Vec::from),
            _ => at += 8 + len.next_multiple_of(8),
        }
    }
    None
}

/// How much of a file's end is the footer of a fixed VHD. A raw image can end with a file that
/// is a VHD, so the footer must also state this very size.
pub(crate) fn vhd_footer_bytes(file: &File, file_bytes: u64) -> u64 {
    let disk_bytes = file_bytes.saturating_sub(VHD_FOOTER_BYTES);
    let is_footer = Bytes::read(file, disk_bytes, VHD_FOOTER_BYTES).is_ok_and(|footer| {
        footer.0.starts_with(VHD_COOKIE)
            && footer.big(60, 4) == VHD_FIXED
            && footer.big(48, 8) == disk_bytes
    });
    if is_footer { file_bytes - disk_bytes } else { 0 }
}

pub(super) fn is_compressed_vmdk(head: &Bytes) -> bool {
    head.little(8, 4) & VMDK_COMPRESSED != 0
}

fn sparse_vmdk_reference(file: &File, head: &Bytes) -> io::Result<Option<String>> {
    let stated = Bytes::read(file, head.little(28, 8).saturating_mul(512), VMDK_DESCRIPTOR_BYTES)?;
    // With no capacity of its own, it is only a wrapper for a descriptor that lists other files.
    if head.little(12, 8) == 0 {
        return Ok(Some(vmdk_extent(&stated)));
    }
    // QEMU looks in the second sector, wherever the header says that the descriptor is.
    let usual = Bytes::read(file, 512, VMDK_DESCRIPTOR_BYTES)?;
    let parent =
        [&usual, &stated].into_iter().find_map(|it| it.quoted_after(b"parentFileNameHint"));
    Ok(parent.map(|name| naming("parent", name)))
}

fn vmdk_extent(descriptor: &Bytes) -> String {
    let name = descriptor.quoted_after(b"\nRW ").or_else(|| descriptor.quoted_after(b"\nRDONLY "));
    name.map_or_else(|| "extents in other files".to_owned(), |name| naming("extent", name))
}

fn vhdx_reference(file: &File) -> io::Result<Option<String>> {
    let regions = Bytes::read(file, VHDX_REGION_TABLE, VHDX_TABLE_BYTES)?;
    let Some(at) = regions.vhdx_entry(16, VHDX_METADATA_REGION) else { return Ok(None) };
    let start = regions.little(at + 16, 8);
    let items = Bytes::read(file, start, VHDX_TABLE_BYTES)?;
    let Some(at) = items.vhdx_entry(32, VHDX_FILE_PARAMETERS) else { return Ok(None) };
    let parameters = Bytes::read(file, start.saturating_add(items.little(at + 16, 4)), 8)?;
    Ok((parameters.little(4, 4) & VHDX_HAS_PARENT != 0).then(|| "a parent".to_owned()))
}

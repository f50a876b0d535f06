//! The formats that a disk is written in, and the names that promise them.

use std::path::Path;

use keelfs_image::VmFormat;
use transfer::Compression;

use crate::mkfs::Promise;

/// How a file holds a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DiskFormat {
    /// Its bytes as they are, with holes. It goes with any other ending.
    Raw,
    /// `.xz`.
    Xz,
    /// `.zst`.
    Zstd,
    /// `.gz`.
    Gzip,
    /// `.qcow2`. Like VMDK, VHDX and VDI, it needs `qemu-img`.
    Qcow2,
    /// `.vmdk`.
    Vmdk,
    /// `.vhdx`.
    Vhdx,
    /// `.vhd`, of the fixed kind.
    Vhd,
    /// `.vdi`.
    Vdi,
    /// `.simg`, for fastboot.
    AndroidSparse,
}

/// Formats that are written in the same way.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    Raw,
    Stream(Compression),
    Vm(VmFormat),
    Sparse,
}

impl DiskFormat {
    /// Each by its usual ending.
    pub(crate) const NAMES: [(&str, Self); 10] = [
        ("raw", Self::Raw),
        ("xz", Self::Xz),
        ("zst", Self::Zstd),
        ("gz", Self::Gzip),
        ("qcow2", Self::Qcow2),
        ("vmdk", Self::Vmdk),
        ("vhdx", Self::Vhdx),
        ("vhd", Self::Vhd),
        ("vdi", Self::Vdi),
        ("simg", Self::AndroidSparse),
    ];

    /// What their own programs call some of them.
    pub(crate) const OTHER_NAMES: [(&str, Self); 3] =
        [("zstd", Self::Zstd), ("gzip", Self::Gzip), ("vpc", Self::Vhd)];

    pub(crate) fn named(word: &str) -> Option<Self> {
        let mut names = Self::NAMES.into_iter().chain(Self::OTHER_NAMES);
        names.find(|(name, _)| word.eq_ignore_ascii_case(name)).map(|(_, format)| format)
    }

    /// The error is a promise that keelfs cannot keep.
    pub(crate) fn of_file(name: &Path) -> Result<Self, Promise> {
        Promise::of(name).map_or(Ok(Self::Raw), |it| Self::named(it.ending()).ok_or(it))
    }

    pub(crate) fn encoding(self) -> Encoding {
        match self {
            Self::Raw => Encoding::Raw,
            Self::Xz => Encoding::Stream(Compression::Xz),
            Self::Zstd => Encoding::Stream(Compression::Zstd),
            Self::Gzip => Encoding::Stream(Compression::Gzip),
            Self::Qcow2 => Encoding::Vm(VmFormat::Qcow2),
            Self::Vmdk => Encoding::Vm(VmFormat::Vmdk),
            Self::Vhdx => Encoding::Vm(VmFormat::Vhdx),
            Self::Vhd => Encoding::Vm(VmFormat::FixedVhd),
            Self::Vdi => Encoding::Vm(VmFormat::Vdi),
            Self::AndroidSparse => Encoding::Sparse,
        }
    }
}

impl Encoding {
    /// Whether the file starts with the disk's bytes as they are.
    pub fn is_flat(self) -> bool {
        matches!(self, Self::Raw | Self::Vm(VmFormat::FixedVhd))
    }

    /// Fails if it needs a program that is missing.
    pub fn check_converter(self) -> keelfs_base::Result<()> {
        if let Self::Vm(format) = self { format.check_converter() } else { Ok(()) }
    }
}

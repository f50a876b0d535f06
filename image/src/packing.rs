//! Files that hold a disk, and have to be unpacked before it can be opened.

use keelfs_base::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Packing {
    Gzip,
    Zstd,
    Xz,
    Bzip2,
    Zip,
    AndroidSparse,
    /// A fixed one starts with its disk.
    DynamicVhd,
}

impl Packing {
    /// What a file's first bytes show. Eight are enough.
    pub fn of(head: &[u8]) -> Option<Self> {
        Some(match head {
            [0x1f, 0x8b, 8, ..] => Self::Gzip,
            // A frame, or a frame to be skipped.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Self::Zstd,
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Self::Xz,
            [b'B', b'Z', b'h', b'1'..=b'9', 0x31 | 0x17, ..] => Self::Bzip2,
            [b'P', b'K', 3, 4, ..] => Self::Zip,
            [0x3a, 0xff, 0x26, 0xed, ..] => Self::AndroidSparse,
            _ if head.starts_with(b"conectix") => Self::DynamicVhd,
            _ => return None,
        })
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Zstd => "zstd",
            Self::Xz => "xz",
            Self::Bzip2 => "bzip2",
            Self::Zip => "zip",
            Self::AndroidSparse => "Android sparse",
            Self::DynamicVhd => "dynamic VHD",
        }
    }

    /// For whoever wanted the disk.
    pub fn refusal(self) -> Error {
        let name = self.name();
        let article = if matches!(self, Self::Xz | Self::AndroidSparse) { "an" } else { "a" };
        Error::invalid(format_args!(
            "this is {article} {name} file: unpack it with `keelfs convert FILE disk.img`"
        ))
    }
}

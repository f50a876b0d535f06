//! The compressed formats, told from their first bytes or from a file's name.

use std::io::{self, Write};
use std::path::Path;

use bzip2::write::BzEncoder;
use flate2::write::GzEncoder;
use keelfs_base::Error;
use liblzma::write::XzEncoder;

const XZ_LEVEL: u32 = 6;
/// Formats that are mistaken for ours, and the program that unpacks each.
const FOREIGN: [(&[u8], &str); 6] = [
    (b"\x04\x22\x4d\x18", "lz4"),
    (b"\x02\x21\x4c\x18", "lz4"),
    (b"LZIP", "lzip"),
    (b"\x89LZO", "lzop"),
    (b"\x5d\0\0", "lzma"),
    (b"\x1f\x9d", "gzip"),
];
/// Endings that promise a compression that keelfs does not write.
const FOREIGN_ENDINGS: [&str; 17] = [
    "br", "bz3", "lrz", "lz", "lz4", "lzip", "lzma", "lzo", "lzop", "sz", "taz", "tlz", "tlz4",
    "tzo", "z", "zlib", "zz",
];

/// How an archive is compressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Compression {
    /// Not at all.
    None,
    /// As by `gzip`.
    Gzip,
    /// As by `zstd`.
    Zstd,
    /// As by `xz`.
    Xz,
    /// As by `bzip2`.
    Bzip2,
}

impl Compression {
    /// What a file's ending promises.
    pub(crate) fn for_name(path: &Path) -> Result<Self, Error> {
        let ending = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        Ok(match &ending[..] {
            "gz" | "tgz" | "cpgz" | "gzip" => Self::Gzip,
            "zst" | "tzst" | "zstd" => Self::Zstd,
            "xz" | "txz" => Self::Xz,
            "bz2" | "bz" | "tbz" | "tbz2" | "tb2" | "bzip2" => Self::Bzip2,
            other if FOREIGN_ENDINGS.contains(&other) => {
                return Err(Error::unsupported(format_args!(
                    "cannot write .{other}; use .gz, .zst, .xz or .bz2, or export to - and a pipe"
                )));
            }
            _ => Self::None,
        })
    }

    /// What the first 512 bytes show.
    pub(super) fn of(head: &[u8]) -> Result<Self, Error> {
        // A tar header starts with a name, which could be anything. It has its own mark.
        if head.get(257..262) == Some(b"ustar") {
            return Ok(Self::None);
        }
        Ok(match head {
            [0x1f, 0x8b, ..] => Self::Gzip,
            // A frame, or a frame to be skipped.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Self::Zstd,
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Self::Xz,
            [b'B', b'Z', b'h', b'1'..=b'9', 0x31 | 0x17, ..] => Self::Bzip2,
            _ => match FOREIGN.iter().find(|(magic, _)| head.starts_with(magic)) {
                Some((_, tool)) => {
                    let advice =
                        format_args!("keelfs cannot unpack it: pipe it through `{tool} -dc`");
                    return Err(Error::unsupported(advice));
                }
                None => Self::None,
            },
        })
    }
}

pub enum Compressor<W: Write> {
    None(W),
    Gzip(GzEncoder<W>),
    Zstd(zstd::Encoder<'static, W>),
    Xz(XzEncoder<W>),
    Bzip2(BzEncoder<W>),
}

impl<W: Write> Compressor<W> {
    pub fn new(output: W, compression: Compression) -> io::Result<Self> {
        Ok(match compression {
            Compression::None => Self::None(output),
            Compression::Gzip => Self::Gzip(GzEncoder::new(output, flate2::Compression::default())),
            Compression::Xz => Self::Xz(XzEncoder::new(output, XZ_LEVEL)),
            Compression::Bzip2 => Self::Bzip2(BzEncoder::new(output, bzip2::Compression::best())),
            Compression::Zstd => {
                let mut encoder = zstd::Encoder::new(output, zstd::DEFAULT_COMPRESSION_LEVEL)?;
                encoder.include_checksum(true)?;
                Self::Zstd(encoder)
            }
        })
    }

    pub fn input(&mut self) -> &mut dyn Write {
        match self {
            Self::None(output) => output,
            Self::Gzip(encoder) => encoder,
            Self::Zstd(encoder) => encoder,
            Self::Xz(encoder) => encoder,
            Self::Bzip2(encoder) => encoder,
        }
    }

    pub fn finish(self) -> io::Result<()> {
        match self {
            Self::None(output) => output,
            Self::Gzip(encoder) => encoder.finish()?,
            Self::Zstd(encoder) => encoder.finish()?,
            Self::Xz(encoder) => encoder.finish()?,
            Self::Bzip2(encoder) => encoder.finish()?,
        }
        .flush()
    }
}

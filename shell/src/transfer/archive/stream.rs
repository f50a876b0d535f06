//! The bytes under an archive: compression, and reads and writes that an interruption ends.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::Path;

use flate2::bufread::GzDecoder;
use flate2::write::GzEncoder;
use libfs::raw::wire::{Errno, Fault};

use super::{BLOCK_BYTES, has_valid_checksum};
use crate::transfer::job::Job;

/// Several small files to a system call. Larger reads and writes go around the buffer.
pub const BUFFER_BYTES: usize = 64 << 10;
const GZIP_MAGIC: &[u8] = b"\x1f\x8b";
/// Formats that are mistaken for ours, and the program that unpacks each.
const FOREIGN: [(&[u8], &str); 4] =
    [(b"\xfd7zXZ\0", "xz"), (b"BZh", "bzip2"), (b"\x04\x22\x4d\x18", "lz4"), (b"LZIP", "lzip")];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    None,
    Gzip,
    Zstd,
}

impl Compression {
    /// What a file's extension asks for.
    pub fn for_name(path: &Path) -> Self {
        match path.extension().and_then(|extension| extension.to_str()) {
            Some("gz" | "tgz") => Self::Gzip,
            Some("zst" | "tzst" | "zstd") => Self::Zstd,
            _ => Self::None,
        }
    }
}

/// Fails once the job is interrupted, where `read_exact` and `write_all` would try again.
pub struct Interruptible<'a, S> {
    pub job: &'a Job<'a>,
    pub stream: S,
}

impl<S> Interruptible<'_, S> {
    fn attempt<T>(&mut self, mut action: impl FnMut(&mut S) -> io::Result<T>) -> io::Result<T> {
        loop {
            self.job.check_interrupt().map_err(io::Error::other)?;
            match action(&mut self.stream) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                outcome => return outcome,
            }
        }
    }
}

impl<S: Read> Read for Interruptible<'_, S> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.attempt(|stream| stream.read(into))
    }
}

impl<S: Write> Write for Interruptible<'_, S> {
    fn write(&mut self, from: &[u8]) -> io::Result<usize> {
        self.attempt(|stream| stream.write(from))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.attempt(Write::flush)
    }
}

/// Tells the compression from the first bytes, and undoes it.
pub fn decompress<'a>(mut input: impl Read + 'a) -> Result<Box<dyn Read + 'a>, Fault> {
    let mut head = Vec::new();
    input.by_ref().take(BLOCK_BYTES as u64).read_to_end(&mut head)?;
    let is_plain = <&[u8; BLOCK_BYTES]>::try_from(&head[..]).is_ok_and(has_valid_checksum);
    let compression = match head[..] {
        _ if is_plain => Compression::None,
        [] => return Err(Fault::new(Errno::EINVAL, "not a tar archive: it is empty")),
        [0x1f, 0x8b, ..] => Compression::Gzip,
        // A frame, or a frame to be skipped.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Compression::Zstd,
        _ => match FOREIGN.iter().find(|(magic, _)| head.starts_with(magic)) {
            Some((_, tool)) => {
                let advice = format_args!("compressed with {tool}: pipe it through `{tool} -dc`");
                return Err(Fault::unsupported(advice));
            }
            None => Compression::None,
        },
    };
    let input = BufReader::with_capacity(BUFFER_BYTES, io::Cursor::new(head).chain(input));
    let decoder: Box<dyn Read> = match compression {
        Compression::None => return Ok(Box::new(input)),
        Compression::Gzip => Box::new(GzipMembers(Some(GzDecoder::new(input)))),
        Compression::Zstd => Box::new(zstd::Decoder::with_buffer(input)?),
    };
    Ok(Box::new(BufReader::with_capacity(BUFFER_BYTES, decoder)))
}

/// Reads gzip members one after another. Unlike flate2's own reader, it accepts the zeros
/// with which some tars pad what they write to a pipe.
struct GzipMembers<R>(Option<GzDecoder<R>>);

impl<R: BufRead> Read for GzipMembers<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        while let Some(member) = &mut self.0 {
            let len = member.read(into)?;
            if len > 0 || into.is_empty() {
                return Ok(len);
            }
            let has_more = member.get_mut().fill_buf()?.first() == GZIP_MAGIC.first();
            let next = self.0.take().filter(|_| has_more);
            self.0 = next.map(|member| GzDecoder::new(member.into_inner()));
        }
        Ok(0)
    }
}

pub enum Compressor<W: Write> {
    None(W),
    Gzip(GzEncoder<W>),
    Zstd(zstd::Encoder<'static, W>),
}

impl<W: Write> Compressor<W> {
    pub fn new(output: W, compression: Compression) -> io::Result<Self> {
        Ok(match compression {
            Compression::None => Self::None(output),
            Compression::Gzip => Self::Gzip(GzEncoder::new(output, flate2::Compression::default())),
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
        }
    }

    pub fn finish(self) -> io::Result<()> {
        match self {
            Self::None(output) => output,
            Self::Gzip(encoder) => encoder.finish()?,
            Self::Zstd(encoder) => encoder.finish()?,
        }
        .flush()
    }
}

//! Undoes compression.
//!
//! Compressed streams may follow each other, with zeros between them or after them: some tars pad
//! what they write to a pipe. In an initramfs each may have another format, or be a plain cpio.

use std::io::{self, BufRead, Chain, Cursor, Read};

use bzip2::bufread::BzDecoder;
use flate2::bufread::GzDecoder;
use keelfs_base::Error;
use liblzma::bufread::XzDecoder;
use liblzma::stream::{MtStreamBuilder, Stream};

use super::compression::Compression;
use super::threads::{cores, memory_bytes};

/// What a decoder may hold of its past output. It is zstd's own default, and twice `xz -9`.
const WINDOW_MAX_BYTES: u64 = 128 << 20;
/// The decoder's own tables count too.
const XZ_MAX_BYTES: u64 = WINDOW_MAX_BYTES + (1 << 20);
/// The longest mark that tells a format.
const MARK_BYTES: u64 = 6;
const CPIO_MARK: &[u8] = b"07070";

/// What is being unpacked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Payload {
    Archive,
    /// It has no end of its own to miss, so only more compressed data may follow the first. Its
    /// size makes threads worth their memory.
    Disk,
}

/// The mark that was looked at, and what follows it.
type Rest<R> = Chain<Cursor<Vec<u8>>, R>;

enum Part<R: BufRead> {
    Plain(R),
    Gzip(GzDecoder<R>),
    Bzip2(BzDecoder<R>),
    Zstd(zstd::Decoder<'static, R>),
    Xz(XzDecoder<R>),
}

impl<R: BufRead> Part<R> {
    fn new(compression: Compression, payload: Payload, input: R) -> io::Result<Self> {
        Ok(match compression {
            Compression::None => Self::Plain(input),
            Compression::Gzip => Self::Gzip(GzDecoder::new(input)),
            Compression::Bzip2 => Self::Bzip2(BzDecoder::new(input)),
            Compression::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(input)?.single_frame();
                decoder.window_log_max(WINDOW_MAX_BYTES.ilog2())?;
                Self::Zstd(decoder)
            }
            Compression::Xz => {
                let stream = match payload {
                    Payload::Archive => Stream::new_stream_decoder(XZ_MAX_BYTES, 0)?,
                    Payload::Disk => MtStreamBuilder::new()
                        .threads(cores() as u32)
                        .memlimit_threading(memory_bytes())
                        .memlimit_stop(XZ_MAX_BYTES.max(memory_bytes()))
                        .decoder()?,
                };
                Self::Xz(XzDecoder::new_stream(input, stream))
            }
        })
    }

    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Plain(input) => input.read(into),
            Self::Gzip(decoder) => decoder.read(into),
            Self::Bzip2(decoder) => decoder.read(into),
            Self::Zstd(it) => it.read(into).map_err(|why| explain(why, "zstd -dc --long=31")),
            Self::Xz(decoder) => decoder.read(into).map_err(|why| explain(why, "xz -dc")),
        }
    }
}

/// An archive is not damaged because it needs a larger window. `command` has no limit on it.
fn explain(error: io::Error, command: &str) -> io::Error {
    // Neither decoder has more than its message to tell this by.
    if libfs::errno(&error).is_some() || !error.to_string().contains("memory") {
        return error;
    }
    let limit = WINDOW_MAX_BYTES >> 20;
    Error::unsupported(format_args!(
        "unpacking it takes over {limit} MiB of memory: pipe it through `{command}`"
    ))
    .into()
}

/// Holds `None` after the end.
pub struct Decoder<R: BufRead>(Option<Part<Rest<R>>>, Payload);

impl<R: BufRead> Decoder<R> {
    /// `compression` is that of the first part.
    pub fn new(compression: Compression, payload: Payload, input: R) -> io::Result<Self> {
        Ok(Self(Some(Part::new(compression, payload, Cursor::default().chain(input))?), payload))
    }

    fn start_next_part(&mut self) -> io::Result<()> {
        // Their own programs pass over garbage after gzip and bzip2, and refuse it after the others.
        let (mut rest, may_end_in_garbage) = match self.0.take() {
            None | Some(Part::Plain(_)) => return Ok(()),
            Some(Part::Gzip(decoder)) => (decoder.into_inner(), true),
            Some(Part::Bzip2(decoder)) => (decoder.into_inner(), true),
            Some(Part::Zstd(decoder)) => (decoder.finish(), false),
            Some(Part::Xz(decoder)) => (decoder.into_inner(), false),
        };
        while let zeros @ 1.. = rest.fill_buf()?.iter().take_while(|it| **it == 0).count() {
            rest.consume(zeros);
        }
        let mut mark = Vec::new();
        rest.by_ref().take(MARK_BYTES).read_to_end(&mut mark)?;
        let compression = Compression::of(&mark)?;
        let is_archive = self.1 == Payload::Archive;
        if compression != Compression::None || is_archive && mark.starts_with(CPIO_MARK) {
            // Every part is longer than its mark, so nothing is left of the last one.
            let rest = Cursor::new(mark).chain(rest.into_inner().1);
            self.0 = Some(Part::new(compression, self.1, rest)?);
        } else if !(mark.is_empty() || is_archive && may_end_in_garbage) {
            return Err(io::Error::other("garbage follows the compressed data"));
        }
        Ok(())
    }
}

impl<R: BufRead> Read for Decoder<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        while let Some(part) = self.0.as_mut().filter(|_| !into.is_empty()) {
            match part.read(into)? {
                0 => self.start_next_part()?,
                len => return Ok(len),
            }
        }
        Ok(0)
    }
}

#[cfg(test)]
mod tests {
    use std::io::BufReader;

    use super::Compression::{Bzip2, Gzip, Xz, Zstd};
    use super::*;
    use crate::stream::compression::Compressor;

    fn packed(compression: Compression, text: &str) -> Vec<u8> {
        let mut bytes = Vec::new();
        let mut compressor = Compressor::new(&mut bytes, compression).unwrap();
        compressor.input().write_all(text.as_bytes()).unwrap();
        compressor.finish().unwrap();
        bytes
    }

    /// In pieces so small that marks straddle them.
    fn unpacked(first: Compression, parts: &[&[u8]]) -> io::Result<String> {
        io::read_to_string(Decoder::new(
            first,
            Payload::Archive,
            BufReader::with_capacity(3, &parts.concat()[..]),
        )?)
    }

    #[test]
    fn any_format_may_follow_any_other() {
        for first in [Gzip, Bzip2, Zstd, Xz] {
            let one = &packed(first, "one ")[..];
            for second in [Gzip, Bzip2, Zstd, Xz, Compression::None] {
                let two = &packed(second, "070701")[..];
                for zeros in [&[][..], &[0; 7]] {
                    assert_eq!(unpacked(first, &[one, zeros, two]).unwrap(), "one 070701");
                    assert!(
                        second == Compression::None || unpacked(first, &[one, &two[..9]]).is_err()
                    );
                }
            }
            assert_eq!(unpacked(first, &[one, &[0; 501]]).unwrap(), "one ");
            let garbled = unpacked(first, &[one, b"garbage"]).ok();
            assert_eq!(garbled.as_deref(), matches!(first, Gzip | Bzip2).then_some("one "));
            let foreign = unpacked(first, &[one, b"\x02\x21\x4c\x18..."]).unwrap_err();
            assert!(foreign.to_string().contains("lz4"), "{foreign}");
        }
    }
}

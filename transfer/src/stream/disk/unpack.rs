//! Unpacks a disk into a sparse file.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;

use keelfs_base::{Errno, Error, about};
use keelfs_image::{Packing, unpack_vhd};

use super::{ZEROS, is_zeros, sparse, zip};
use crate::job::{Job, Result};
use crate::stream::compression::Compression;
use crate::stream::decoder::{Decoder, Payload};
use crate::stream::input::BUFFER_BYTES;
use crate::stream::interruptible::Polled;

const STEP_BYTES: usize = 1 << 20;
const HEAD_BYTES: u64 = 512;
/// Where each has its magic number, the number, and its name.
const ARCHIVES: [(usize, &[u8], &str); 3] =
    [(257, b"ustar", "tar"), (0, b"7z\xbc\xaf\x27\x1c", "7z"), (0, b"Rar!\x1a\x07", "RAR")];

/// Whether a file that starts with these 512 bytes has to be unpacked. It fails for one that keelfs
/// cannot unpack, and that would be no disk as it is.
pub fn is_packed(head: &[u8]) -> Result<bool> {
    if Packing::of(head).is_some() {
        return Ok(true);
    }
    let has = |at: usize, magic| head.get(at..).is_some_and(|rest| rest.starts_with(magic));
    match ARCHIVES.into_iter().find(|&(at, magic, _)| has(at, magic)) {
        Some((.., name)) => Err(Error::unsupported(format_args!(
            "it is a {name} archive: take the disk out of it first"
        ))),
        None => Compression::of(head).map(|_| false),
    }
}

/// Takes one layer off `source`, and fills the empty file `raw`. A pipe is read from where it is,
/// and is only copied unless it is compressed or sparse. `Ok` means that every checksum was right.
pub fn unpack(job: &Job<'_>, source: &File, raw: &File) -> Result<()> {
    let (file, mut head) = (source.metadata()?, Vec::new());
    job.estimate(|| file.is_file().then_some(file.len()));
    let mut input = Counted { job, file: source };
    input.by_ref().take(HEAD_BYTES).read_to_end(&mut head)?;
    let packing = Packing::of(&head);
    let mut output = Output { job, file: raw, position: 0 };
    let stream = BufReader::with_capacity(BUFFER_BYTES, head.chain(Counted { job, file: source }));
    let unpacked = match packing {
        Some(Packing::DynamicVhd) if file.is_file() => {
            return unpack_vhd(source, raw, &|| job.check_interrupt());
        }
        Some(Packing::Zip) if file.is_file() => {
            zip::open(input).and_then(|image| output.copy(image))
        }
        Some(Packing::AndroidSparse) => sparse::read(stream, &mut output),
        Some(Packing::Zip | Packing::DynamicVhd) => output.copy(stream),
        Some(Packing::Gzip | Packing::Zstd | Packing::Xz | Packing::Bzip2) | None => {
            let compression = packing.map_or(Ok(Compression::None), |_| Compression::of(&head))?;
            Decoder::new(compression, Payload::Disk, stream).and_then(|it| output.copy(it))
        }
    };
    let name = packing.map_or("disk", Packing::name);
    unpacked.map_err(|error| match (libfs::errno(&error), error.kind()) {
        (Some(_), _) => error.into(),
        (None, io::ErrorKind::UnexpectedEof) => {
            Error::new(Errno::EIO, format_args!("the {name} file is truncated"))
        }
        (None, _) => Error::invalid(format_args!("the {name} file is damaged: {error}")),
    })?;
    raw.set_len(output.position).map_err(no_room)
}

fn no_room(error: impl Into<Error>) -> Error {
    about("cannot write its unpacked copy", error)
}

struct Counted<'a, 'm> {
    job: &'a Job<'m>,
    file: &'a File,
}

impl Read for Counted<'_, '_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let len = loop {
            self.job.count_bytes(0)?;
            match Polled(self.file).read(into) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                outcome => break outcome?,
            }
        };
        self.job.count_bytes(len as u64)?;
        Ok(len)
    }
}

impl Seek for Counted<'_, '_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.file.seek(to)
    }
}

/// Leaves a hole for each block of zeros.
struct Output<'a, 'm> {
    job: &'a Job<'m>,
    file: &'a File,
    position: u64,
}

impl Output<'_, '_> {
    fn copy(&mut self, mut stream: impl Read) -> io::Result<()> {
        let mut buffer = vec![0; STEP_BYTES];
        loop {
            let mut len = 0;
            while let count @ 1.. = stream.read(&mut buffer[len..])? {
                len += count;
                if len == buffer.len() {
                    break;
                }
            }
            sparse::Sink::write(self, &buffer[..len])?;
            if len < buffer.len() {
                return Ok(());
            }
        }
    }
}

impl sparse::Sink for Output<'_, '_> {
    fn write(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        self.job.count_bytes(0)?;
        while !bytes.is_empty() {
            let are_zeros = bytes.chunks(ZEROS.len()).next().is_some_and(is_zeros);
            let blocks = bytes.chunks(ZEROS.len()).take_while(|it| is_zeros(it) == are_zeros);
            let (run, rest) = bytes.split_at(blocks.map(<[u8]>::len).sum());
            if !are_zeros {
                self.file.write_all_at(run, self.position).map_err(no_room)?;
            }
            self.skip(run.len() as u64)?;
            bytes = rest;
        }
        Ok(())
    }

    fn skip(&mut self, len: u64) -> io::Result<()> {
        self.position += len;
        Ok(())
    }
}

//! Writing a disk into a new file, in each format. Nothing here syncs or names the file.

use std::fs::File;
use std::io::{self, BufWriter, Seek, SeekFrom, Write};
use std::os::unix::ffi::OsStrExt;

use keelfs_base::{Error, Result, about};
use keelfs_image::{Disk, FileDisk, Guid, VmFormat, append_vhd_footer, convert_to_vm_disk};
use nix::unistd::{Whence, lseek};
use rangemap::RangeSet;
use transfer::Compression;
use transfer::internal::{Job, ParallelCompressor, SparseWriter};

use super::contents::{Contents, Run};
use super::new_file::NewFile;

/// Larger writes go around it.
const BUFFER_BYTES: usize = 64 << 10;

/// What a virtual machine's file says of itself.
#[derive(Clone, Copy)]
pub struct VmIdentity {
    pub id: Guid,
    /// In seconds since 1970.
    pub now: i64,
}

fn unwritten(error: impl Into<Error>) -> Error {
    about("cannot write the target", error)
}

fn disk_of(file: &File, bytes: u64) -> Result<FileDisk> {
    let sized = file.set_len(bytes).and_then(|()| file.try_clone());
    let file =
        sized.map_err(|it| about(format_args!("the target cannot hold {bytes} bytes"), it))?;
    Ok(FileDisk::new(file, bytes))
}

/// Fills an empty file. Every block of zeros is a hole.
pub fn write_raw(contents: Contents<'_>, file: &File, job: &Job) -> Result<()> {
    let mut disk = disk_of(file, contents.map.bytes)?;
    contents.read_all(job, &mut |offset, run| match run {
        Run::Data(bytes) => disk.write_at(offset, bytes).map_err(unwritten),
        Run::Zeros(_) | Run::Unmapped(_) => Ok(()),
    })
}

/// Does what [`write_raw`] would, to the very file that `contents` are read from.
pub fn trim_raw(contents: Contents<'_>, file: &File, job: &Job) -> Result<()> {
    let mut disk = disk_of(file, contents.map.bytes)?;
    for free in contents.map.free.iter() {
        job.check_interrupt()?;
        disk.discard(free.start, free.end - free.start).map_err(unwritten)?;
    }
    match contents.bmap {
        Some(_) => contents.read_all(job, &mut |_, _| Ok(())),
        None => job.count_bytes(contents.map.mapped_bytes()),
    }
}

/// Turns the holes in `ranges` into zeros that the host has mapped.
pub fn allocate(file: &File, ranges: &RangeSet<u64>, job: &Job) -> Result<()> {
    let mut disk = FileDisk::new(file.try_clone()?, file.metadata()?.len());
    for range in ranges.iter() {
        let mut next = range.start;
        while next < range.end {
            job.check_interrupt()?;
            let hole = lseek(file, next as i64, Whence::SeekHole).map_or(range.end, |it| it as u64);
            next = disk.next_data(hole).min(range.end);
            if hole >= next {
                break;
            }
            disk.zero(hole, next - hole).map_err(unwritten)?;
        }
    }
    Ok(())
}

/// Makes a virtual machine's disk of a raw one. For a fixed VHD that is `target`'s own file.
pub fn write_vm_disk(
    raw: &File,
    target: &NewFile,
    format: VmFormat,
    VmIdentity { id, now }: VmIdentity,
    job: &Job,
) -> Result<()> {
    let new = (target.file(), target.name.file_name().unwrap_or_default().as_bytes());
    match format {
        VmFormat::FixedVhd => append_vhd_footer(raw, id, now),
        _ => convert_to_vm_disk(raw, new, format, id, &|| job.check_interrupt()),
    }
}

pub fn write_stream(
    contents: Contents<'_>,
    file: &File,
    compression: Compression,
    job: &Job,
) -> Result<()> {
    let output = Sequential::buffered(file)?;
    let mut compressor = ParallelCompressor::new(job, output, compression).map_err(unwritten)?;
    contents.read_all(job, &mut |_, run| {
        match run {
            Run::Data(bytes) => compressor.write(bytes),
            Run::Zeros(len) | Run::Unmapped(len) => compressor.write_zeros(len),
        }
        .map_err(unwritten)
    })?;
    compressor.finish().map_err(unwritten)
}

pub fn write_sparse(contents: Contents<'_>, file: &File, job: &Job) -> Result<()> {
    let mut writer = SparseWriter::new(Sequential::buffered(file)?, contents.map.bytes)?;
    contents.read_all(job, &mut |_, run| {
        match run {
            Run::Data(bytes) => writer.write(bytes),
            Run::Zeros(len) => writer.write_zeros(len),
            Run::Unmapped(len) => writer.skip(len),
        }
        .map_err(unwritten)
    })?;
    writer.finish().map_err(unwritten)
}

/// Writes as a disk does, which has the host write back along the way.
struct Sequential {
    disk: FileDisk,
    position: u64,
}

impl Sequential {
    fn buffered(file: &File) -> io::Result<BufWriter<Self>> {
        let disk = FileDisk::new(file.try_clone()?, u64::MAX);
        Ok(BufWriter::with_capacity(BUFFER_BYTES, Self { disk, position: 0 }))
    }
}

impl Write for Sequential {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.disk.write_at(self.position, bytes)?;
        self.position += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for Sequential {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let SeekFrom::Start(position) = to else { return Err(io::ErrorKind::Unsupported.into()) };
        self.position = position;
        Ok(position)
    }
}

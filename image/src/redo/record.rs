//! The bytes of a redo file: a header, records, and a checksum of all that.
//!
//! This is a stored format. A later release reads every version that an earlier one wrote.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};

use crc_fast::{CrcAlgorithm, Digest};
use keelfs_base::{Errno, Error, Result};

use crate::extent::Extent;
use crate::table::SECTOR_BYTES;

const MAGIC: [u8; 12] = *b"keelfs redo\n";
const VERSION: u32 = 1;
/// Not ext4's CRC-32C: a structure that ends with its own checksum has the same one whatever it holds.
const ALGORITHM: CrcAlgorithm = CrcAlgorithm::Crc64Nvme;
/// The most of the disk that one record covers.
pub(super) const RECORD_MAX_BYTES: u64 = 1 << 20;
/// Its kind, offset and length.
const RECORD_HEAD_BYTES: u64 = 16;
const CHECKSUM_BYTES: u64 = 8;
pub(super) const EXPECT_BYTES: u64 = RECORD_HEAD_BYTES + CHECKSUM_BYTES;
pub(super) const END_BYTES: u64 = RECORD_HEAD_BYTES + CHECKSUM_BYTES;
/// A table has a few hundred partitions at most, and a volume has two marks.
const MARKS_MAX: usize = 4096;

const END: u32 = 0;
const MARK: u32 = 1;
const WRITE: u32 = 2;
const ZERO: u32 = 3;
const DISCARD: u32 = 4;
const EXPECT: u32 = 5;

pub(super) type Sector = [u8; SECTOR_BYTES as usize];
pub(super) type Checksum = [u8; CHECKSUM_BYTES as usize];

pub(super) fn checksum(bytes: &[u8]) -> Checksum {
    crc_fast::checksum(ALGORITHM, bytes).to_le_bytes()
}

/// A marked sector before, during and after the change.
#[derive(Clone)]
pub(super) struct MarkRecord {
    pub offset: u64,
    pub old: Sector,
    pub marked: Sector,
    pub new: Sector,
}

pub(super) enum Record<'a> {
    Mark(&'a MarkRecord),
    /// `old` has a checksum for each sector that `bytes` replace.
    Write {
        offset: u64,
        old: &'a [Checksum],
        bytes: &'a [u8],
    },
    Zero(Extent),
    Discard(Extent),
    /// What the disk holds here from the first mark to the end.
    Expect {
        extent: Extent,
        checksum: Checksum,
    },
}

pub(super) struct Writer {
    file: BufWriter<File>,
    digest: Digest,
    pub written_bytes: u64,
}

impl Writer {
    pub fn new(file: File, disk_bytes: u64) -> io::Result<Self> {
        let mut writer =
            Self { file: BufWriter::new(file), digest: Digest::new(ALGORITHM), written_bytes: 0 };
        writer.put(&[&MAGIC, &VERSION.to_le_bytes(), &disk_bytes.to_le_bytes()])?;
        Ok(writer)
    }

    pub fn add(&mut self, record: Record) -> io::Result<()> {
        match record {
            Record::Mark(MarkRecord { offset, old, marked, new }) => {
                self.put_head(MARK, Extent { offset: *offset, len: SECTOR_BYTES })?;
                self.put(&[old, marked, new])
            }
            Record::Write { offset, old, bytes } => {
                self.put_head(WRITE, Extent { offset, len: bytes.len() as u64 })?;
                self.put(&[old.as_flattened(), bytes])
            }
            Record::Zero(extent) => self.put_head(ZERO, extent),
            Record::Discard(extent) => self.put_head(DISCARD, extent),
            Record::Expect { extent, checksum } => {
                self.put_head(EXPECT, extent)?;
                self.put(&[&checksum])
            }
        }
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.put_head(END, Extent { offset: 0, len: 0 })?;
        self.file.write_all(&self.digest.finalize().to_le_bytes())?;
        self.flush()
    }

    fn put_head(&mut self, kind: u32, Extent { offset, len }: Extent) -> io::Result<()> {
        self.put(&[&kind.to_le_bytes(), &(len as u32).to_le_bytes(), &offset.to_le_bytes()])
    }

    fn put(&mut self, parts: &[&[u8]]) -> io::Result<()> {
        parts.iter().try_for_each(|part| {
            self.digest.update(part);
            self.written_bytes += part.len() as u64;
            self.file.write_all(part)
        })
    }
}

/// A redo file that has been read to its end, and found whole.
pub(super) struct RedoFile {
    file: File,
    marks: Vec<MarkRecord>,
    pub disk_bytes: u64,
}

fn damaged(how: &str) -> Error {
    Error::new(Errno::EUCLEAN, format_args!("the redo file is damaged: {how}"))
}

impl RedoFile {
    pub fn open(file: File) -> Result<Self> {
        let mut marks = Vec::new();
        let disk_bytes = read(&file, &mut |record| {
            if let Record::Mark(mark) = record {
                marks.push(mark.clone());
            }
            if marks.len() > MARKS_MAX { Err(damaged("it has too many marks")) } else { Ok(()) }
        })?;
        Ok(Self { file, marks, disk_bytes })
    }

    pub fn marks(&self) -> &[MarkRecord] {
        &self.marks
    }

    pub fn for_each(&self, mut visit: impl FnMut(Record) -> Result<()>) -> Result<()> {
        read(&self.file, &mut visit).map(drop)
    }
}

struct Reader<'a> {
    file: BufReader<&'a File>,
    digest: Digest,
}

impl Reader<'_> {
    fn fill(&mut self, into: &mut [u8]) -> Result<()> {
        self.file.read_exact(into).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => damaged("it is cut short"),
            _ => Error::from(error).about("cannot read the redo file"),
        })?;
        self.digest.update(into);
        Ok(())
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.fill(&mut bytes).map(|()| bytes)
    }
}

/// Returns the size of the disk, within which every record lies.
fn read(mut file: &File, visit: &mut dyn FnMut(Record) -> Result<()>) -> Result<u64> {
    file.rewind()?;
    let mut reader = Reader { file: BufReader::new(file), digest: Digest::new(ALGORITHM) };
    if reader.array()? != MAGIC {
        return Err(damaged("it does not start as one does"));
    }
    let version = u32::from_le_bytes(reader.array()?);
    if version != VERSION {
        return Err(Error::unsupported(format_args!(
            "the redo file is damaged or of a later keelfs: it has version {version}, not {VERSION}"
        )));
    }
    let disk_bytes = u64::from_le_bytes(reader.array()?);
    let (mut old, mut bytes) = (Vec::<Checksum>::new(), Vec::new());
    loop {
        let kind = u32::from_le_bytes(reader.array()?);
        let len = u64::from(u32::from_le_bytes(reader.array()?));
        let extent @ Extent { offset, .. } =
            Extent { offset: u64::from_le_bytes(reader.array()?), len };
        if len > RECORD_MAX_BYTES || extent.end() > disk_bytes {
            return Err(damaged("a record lies outside the disk, or is too long"));
        }
        match kind {
            END => break,
            MARK if len == SECTOR_BYTES => {
                let (old, marked, new) = (reader.array()?, reader.array()?, reader.array()?);
                visit(Record::Mark(&MarkRecord { offset, old, marked, new }))?;
            }
            WRITE => {
                old.resize(len.div_ceil(SECTOR_BYTES) as usize, Checksum::default());
                bytes.resize(len as usize, 0);
                reader.fill(old.as_flattened_mut())?;
                reader.fill(&mut bytes)?;
                visit(Record::Write { offset, old: &old, bytes: &bytes })?;
            }
            ZERO => visit(Record::Zero(extent))?,
            DISCARD => visit(Record::Discard(extent))?,
            EXPECT => visit(Record::Expect { extent, checksum: reader.array()? })?,
            _ => return Err(damaged("a record is of no known kind")),
        }
    }
    let expected = reader.digest.finalize().to_le_bytes();
    match (reader.array()? == expected, reader.file.read(&mut [0])?) {
        (true, 0) => Ok(disk_bytes),
        (true, _) => Err(damaged("something follows its end")),
        (false, _) => Err(damaged("its checksum is wrong")),
    }
}

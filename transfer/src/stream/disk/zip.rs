//! Finds the one image in a zip file, and unpacks it. Its bytes are untrusted.
//!
//! The directory is read one entry at a time, so no count in it sizes an allocation.

use std::io::{self, BufReader, Read, Seek, SeekFrom};

use crc32fast::Hasher;
use deflate64::Deflate64Decoder;
use flate2::bufread::DeflateDecoder;
use keelfs_base::le::{get_u16, get_u32};
use keelfs_base::{Error, Printable};

use crate::stream::compression::Compression;
use crate::stream::decoder::{Decoder, Payload};
use crate::stream::input::BUFFER_BYTES;

const LOCAL_HEADER: &[u8] = b"PK\x03\x04";
const DIRECTORY_ENTRY: &[u8] = b"PK\x01\x02";
const END: &[u8] = b"PK\x05\x06";
const END_64: &[u8] = b"PK\x06\x06";
const END_64_LOCATOR: &[u8] = b"PK\x06\x07";
const END_BYTES: usize = 22;
const LOCATOR_BYTES: usize = 20;
/// The extra field that has the numbers which do not fit 32 bits.
const EXTRA_64: u16 = 1;
const FLAG_ENCRYPTED: u16 = 1;

/// What tells the image from a README or a checksum beside it.
const IMAGE_ENDINGS: [&str; 17] = [
    "img", "raw", "wic", "sdimg", "sdcard", "bin", "iso", "ext4", "simg", "qcow2", "vmdk", "vhdx",
    "vhd", "vdi", "xz", "zst", "gz",
];

struct Entry {
    name: Vec<u8>,
    flags: u16,
    method: u16,
    checksum: u32,
    bytes: u64,
    packed_bytes: u64,
    offset: u64,
}

fn damaged(what: &str) -> io::Error {
    io::Error::other(what)
}

fn get_u64(bytes: &[u8], at: usize) -> u64 {
    u64::from(get_u32(bytes, at + 4)) << 32 | u64::from(get_u32(bytes, at))
}

fn take(input: &mut impl Read, len: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; len];
    input.read_exact(&mut bytes).map(|()| bytes)
}

fn record(input: &mut impl Read, mark: &[u8], len: usize) -> io::Result<Vec<u8>> {
    let record = Some(take(input, len)?).filter(|it| it.starts_with(mark));
    record.ok_or_else(|| damaged("a record is not where another says"))
}

fn go_to(input: &mut impl Seek, offset: u64) -> io::Result<()> {
    match offset <= input.seek(SeekFrom::End(0))? {
        true => input.seek(SeekFrom::Start(offset)).map(drop),
        false => Err(damaged("an offset lies past its end")),
    }
}

/// Goes to the directory, and says how many entries it has.
fn find_directory(input: &mut (impl Read + Seek)) -> io::Result<u64> {
    // A comment may follow the last record.
    let file_bytes = input.seek(SeekFrom::End(0))?;
    let len = file_bytes.min((LOCATOR_BYTES + END_BYTES + usize::from(u16::MAX)) as u64);
    go_to(input, file_bytes - len)?;
    let tail = take(input, len as usize)?;
    let is_end = |at: &usize| {
        tail[*at..].starts_with(END)
            && at + END_BYTES + usize::from(get_u16(&tail, at + 20)) <= tail.len()
    };
    let at = (0..tail.len()).rfind(is_end).ok_or(io::ErrorKind::UnexpectedEof)?;
    let locator = at.checked_sub(LOCATOR_BYTES).map(|start| &tail[start..at]);
    let (part, entries, offset) = match locator.filter(|it| it.starts_with(END_64_LOCATOR)) {
        None => {
            let end = &tail[at..];
            (get_u16(end, 4).into(), get_u16(end, 10).into(), get_u32(end, 16).into())
        }
        Some(locator) => {
            go_to(input, get_u64(locator, 8))?;
            let end = record(input, END_64, 56)?;
            (get_u32(&end, 16), get_u64(&end, 32), get_u64(&end, 48))
        }
    };
    if part != 0 {
        return Err(Error::unsupported("the zip file is one of several parts").into());
    }
    go_to(input, offset).map(|()| entries)
}

impl Entry {
    fn read(input: &mut impl Read) -> io::Result<Self> {
        let fixed = record(input, DIRECTORY_ENTRY, 46)?;
        let [name, extras, comment] =
            [28, 30, 32].map(|at| take(input, get_u16(&fixed, at).into()));
        let (name, extras, _) = (name?, extras?, comment?);
        let mut wide = &extras[..];
        while wide.len() >= 4 && get_u16(wide, 0) != EXTRA_64 {
            wide = wide.get(4 + usize::from(get_u16(wide, 2))..).unwrap_or_default();
        }
        let mut wide = wide.get(4..).unwrap_or_default().chunks_exact(8);
        let [bytes, packed_bytes, offset] = [24, 20, 42].map(|at| match get_u32(&fixed, at) {
            u32::MAX => wide.next().map_or(u32::MAX.into(), |field| get_u64(field, 0)),
            narrow => narrow.into(),
        });
        let (flags, method, checksum) =
            (get_u16(&fixed, 8), get_u16(&fixed, 10), get_u32(&fixed, 16));
        Ok(Self { name, flags, method, checksum, bytes, packed_bytes, offset })
    }

    /// macOS adds the attributes of each file as `._NAME`, often in a folder of their own.
    fn is_file(&self) -> bool {
        let last = self.name.rsplit(|byte| *byte == b'/').next().unwrap_or_default();
        !last.is_empty() && !last.starts_with(b"._") && !self.name.starts_with(b"__MACOSX/")
    }

    fn has_image_ending(&self) -> bool {
        let ending = self.name.rsplit(|byte| *byte == b'.').next().unwrap_or_default();
        IMAGE_ENDINGS.iter().any(|it| ending.eq_ignore_ascii_case(it.as_bytes()))
    }
}

/// The only file, or else the only one whose name is that of an image.
fn choose(mut directory: impl Read, entries: u64) -> io::Result<Entry> {
    let (mut image, mut other, mut others) = (None::<Entry>, None, 0u64);
    let refuse = |what: std::fmt::Arguments<'_>| {
        Error::invalid(format_args!("the zip file holds {what}; unzip the one that you want"))
    };
    for _ in 0..entries {
        let entry = Entry::read(&mut directory)?;
        match (entry.is_file(), entry.has_image_ending(), &image) {
            (false, ..) => {}
            (_, false, _) => (other, others) = (Some(entry), others + 1),
            (_, true, None) => image = Some(entry),
            (_, true, Some(first)) => {
                let [first, second] = [first, &entry].map(|it| Printable(&it.name));
                return Err(refuse(format_args!("several images, {first:?} and {second:?}")).into());
            }
        }
    }
    let only = image.or(other.filter(|_| others == 1));
    only.ok_or_else(|| refuse(format_args!("{others} files, and none is named as an image")).into())
}

/// The image's bytes. Reading them fails at their end unless they are the right ones.
pub fn open<'a>(mut input: impl Read + Seek + 'a) -> io::Result<impl Read + 'a> {
    let entries = find_directory(&mut input)?;
    let entry = choose(BufReader::new(&mut input), entries)?;
    if entry.flags & FLAG_ENCRYPTED != 0 {
        return Err(Error::unsupported("the zip file is encrypted").into());
    }
    go_to(&mut input, entry.offset)?;
    let local = record(&mut input, LOCAL_HEADER, 30)?;
    take(&mut input, usize::from(get_u16(&local, 26)) + usize::from(get_u16(&local, 28)))?;
    let packed = BufReader::with_capacity(BUFFER_BYTES, input.take(entry.packed_bytes));
    let stream: Box<dyn Read + 'a> = match entry.method {
        0 => Box::new(packed),
        8 => Box::new(DeflateDecoder::new(packed)),
        9 => Box::new(Deflate64Decoder::with_buffer(packed)),
        12 => Box::new(Decoder::new(Compression::Bzip2, Payload::Disk, packed)?),
        93 => Box::new(Decoder::new(Compression::Zstd, Payload::Disk, packed)?),
        95 => Box::new(Decoder::new(Compression::Xz, Payload::Disk, packed)?),
        other => {
            let cause = format_args!("keelfs cannot unpack zip's method {other}; unzip it first");
            return Err(Error::unsupported(cause).into());
        }
    };
    Ok(Verified { stream, bytes_left: entry.bytes, sum: Hasher::new(), stated: entry.checksum })
}

struct Verified<R> {
    stream: R,
    bytes_left: u64,
    sum: Hasher,
    stated: u32,
}

impl<R: Read> Read for Verified<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let len = self.stream.read(into)?;
        let is_end = len == 0 && !into.is_empty();
        self.sum.update(&into[..len]);
        let left = self.bytes_left.checked_sub(len as u64).filter(|left| !is_end || *left == 0);
        self.bytes_left = left.ok_or_else(|| damaged("its image has another size than it says"))?;
        if is_end && self.sum.clone().finalize() != self.stated {
            return Err(damaged("a checksum is wrong"));
        }
        Ok(len)
    }
}

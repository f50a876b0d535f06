//! Writes a PAX archive. An entry gets an extended header only for what ustar cannot hold, and
//! the same tree always gives the same bytes.

use std::collections::HashSet;

use keelfs_base::Kind;
use tar::{EntryType, Header};

use super::header::{BLOCK_BYTES, padding_bytes};
use super::pax::Records;
use super::sparse;
use crate::entry::{Body, Entry, Reader, Writer};
use crate::job::{Job, Named, Result};
use crate::path::split_last;
use crate::stream::Output;

const NAME: &[u8] = b"the archive";
/// The largest numbers that fit a header's 8-byte and 12-byte fields in octal.
const SHORT_FIELD_MAX: u64 = (1 << 21) - 1;
const LONG_FIELD_MAX: u64 = (1 << 33) - 1;

pub struct TarWriter<'a> {
    job: &'a Job<'a>,
    output: Output<'a>,
    /// They are left out, and so are their other names.
    sockets: HashSet<Vec<u8>>,
}

impl<'a> TarWriter<'a> {
    pub fn new(job: &'a Job<'a>, output: Output<'a>) -> Self {
        Self { job, output, sockets: HashSet::new() }
    }

    /// A transfer that stops leaves no end marker, so readers see that it is cut short.
    pub fn close(mut self) -> Result<()> {
        self.output.write_zeros(2 * BLOCK_BYTES as u64)?;
        self.output.finish()
    }

    fn write_entry(&mut self, entry: &Entry, reader: &mut dyn Reader) -> Result<()> {
        let mut path = [b"./", &entry.path[..]].concat();
        let (mut header, mut records) = self.describe(entry);
        let (data_bytes, mut map) = (entry.body.data_bytes(), Vec::new());
        let kind = match &entry.body {
            Body::File { size, runs } if data_bytes < *size => {
                map = sparse::encode(*size, runs);
                records.push("GNU.sparse.major", "1");
                records.push("GNU.sparse.minor", "0");
                records.push("GNU.sparse.name", &path);
                records.push("GNU.sparse.realsize", size.to_string());
                // A reader that knows no sparse files must not pass the map off as the file.
                path = [b"./GNUSparseFile.0/", split_last(&path).1].concat();
                path.truncate(header.as_old().name.len());
                EntryType::Regular
            }
            Body::File { .. } => EntryType::Regular,
            Body::Directory => {
                path.extend((!entry.path.is_empty()).then_some(b'/'));
                EntryType::Directory
            }
            Body::Symlink(target) => {
                set_text(&mut header.as_old_mut().linkname, &mut records, "linkpath", target);
                EntryType::Symlink
            }
            Body::HardLink(target) if !self.sockets.contains(target) => {
                let target = [b"./", &target[..]].concat();
                set_text(&mut header.as_old_mut().linkname, &mut records, "linkpath", &target);
                EntryType::Link
            }
            Body::Special(Kind::Fifo, _) => EntryType::Fifo,
            Body::Special(kind @ (Kind::CharDevice | Kind::BlockDevice), device) => {
                header.set_device_major(device.major).named(NAME)?;
                header.set_device_minor(device.minor).named(NAME)?;
                if *kind == Kind::CharDevice { EntryType::Char } else { EntryType::Block }
            }
            Body::Special(..) | Body::HardLink(_) => {
                self.sockets.insert(entry.path.clone());
                self.job.warn(&path, "left out: an archive cannot hold a socket");
                return Ok(());
            }
        };
        let stored_bytes = map.len() as u64 + data_bytes;
        set_text(&mut header.as_old_mut().name, &mut records, "path", &path);
        header.set_size(fit(stored_bytes, LONG_FIELD_MAX, &mut records, "size"));
        records.declare_charset();
        self.write_records(records.as_bytes())?;
        self.write_header(header, kind)?;
        self.output.write(&map)?;
        self.output.write_runs(&entry.body, reader)?;
        self.output.write_zeros(padding_bytes(stored_bytes) as u64)
    }

    fn describe(&self, Entry { metadata, .. }: &Entry) -> (Header, Records) {
        let (mut header, mut records) = (Header::new_ustar(), Records::default());
        let owner = metadata.owner;
        header.set_mode(metadata.permissions.into());
        header.set_uid(fit(owner.uid.into(), SHORT_FIELD_MAX, &mut records, "uid"));
        header.set_gid(fit(owner.gid.into(), SHORT_FIELD_MAX, &mut records, "gid"));
        let seconds = metadata.modified.seconds.clamp(0, LONG_FIELD_MAX as i64);
        header.set_mtime(seconds as u64);
        if seconds != metadata.modified.seconds || metadata.modified.nanoseconds != 0 {
            records.push_time("mtime", metadata.modified);
        }
        if metadata.accessed != metadata.modified {
            records.push_time("atime", metadata.accessed);
        }
        metadata.xattrs.iter().for_each(|xattr| records.push_xattr(xattr));
        (header, records)
    }

    fn write_records(&mut self, records: &[u8]) -> Result<()> {
        if records.is_empty() {
            return Ok(());
        }
        let mut header = Header::new_ustar();
        header.set_path("PaxHeader").named(NAME)?;
        header.set_mode(0o644);
        header.set_uid(0);
        header.set_gid(0);
        header.set_size(records.len() as u64);
        self.write_header(header, EntryType::XHeader)?;
        self.output.write(records)?;
        self.output.write_zeros(padding_bytes(records.len() as u64) as u64)
    }

    fn write_header(&mut self, mut header: Header, kind: EntryType) -> Result<()> {
        header.set_entry_type(kind);
        header.set_cksum();
        self.output.write(header.as_bytes())
    }
}

impl Writer for TarWriter<'_> {
    fn add(&mut self, entry: Entry, reader: &mut dyn Reader) -> Result<()> {
        self.write_entry(&entry, reader)
    }
}

/// Returns what goes in the header: the number, or zero if it needs a record.
fn fit(number: u64, max: u64, records: &mut Records, key: &str) -> u64 {
    if number <= max {
        return number;
    }
    records.push(key, number.to_string());
    0
}

fn set_text(field: &mut [u8], records: &mut Records, key: &str, text: &[u8]) {
    let len = text.len().min(field.len());
    field[..len].copy_from_slice(&text[..len]);
    if len < text.len() {
        records.push(key, text);
    }
}

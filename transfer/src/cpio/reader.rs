//! Reads a newc archive. Nothing in it is trusted. Archives may follow each other, and a later one
//! may be compressed.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, BufRead};

use keelfs_base::{Credentials, DeviceId, Error, Kind, Timestamp};
use keelfs_client::PATH_MAX_BYTES;
use nix::errno::Errno;

use super::{FIELDS, HEADER_BYTES, PLAIN_MAGIC, TRAILER, padding_bytes};
use crate::entry::{self, Body, Entry, Metadata, Reader};
use crate::job::{Job, Named, Result};
use crate::path::{self, confine_member};
use crate::stream::{BUFFER_BYTES, Compression, Input, damaged};

/// The header then holds the sum of the data's bytes.
const SUMMED_MAGIC: &[u8] = b"070702";
/// For the names of the files that have several.
const LINKS_MAX_BYTES: usize = 256 << 20;
/// Each compression in the middle of an archive adds a decoder around the last.
const COMPRESSIONS_MAX: u32 = 4;

/// Also true of the older formats, so that they are refused by name.
pub fn is_cpio(head: &[u8]) -> bool {
    let is_text = head.starts_with(b"07070") && head.len() >= 76;
    is_text && head[..76].iter().all(u8::is_ascii_hexdigit) || head.starts_with(b"\xc7\x71")
}

struct Member {
    name: Vec<u8>,
    /// The device and the inode, if the file has several names.
    identity: Option<[u32; 3]>,
    file_type: Option<Kind>,
    size: u64,
    device: DeviceId,
    metadata: Metadata,
}

enum Linked {
    /// No name so far has had data. The last of them may yet, or the file is empty.
    Waiting(Vec<Entry>),
    Made(Vec<u8>),
    /// The name that had the data was refused.
    Lost,
}

pub struct CpioReader<'a> {
    job: &'a Job<'a>,
    name: &'a [u8],
    input: Input<'a>,
    unread_bytes: u64,
    padding_bytes: u64,
    /// What the unread bytes must add up to.
    sum: Option<u32>,
    /// The name of the member that they belong to.
    current: Vec<u8>,
    links: BTreeMap<[u32; 3], Linked>,
    links_bytes: usize,
    /// Entries without data that come before the next member.
    ready: VecDeque<Entry>,
    is_after_trailer: bool,
    compressions: u32,
}

impl<'a> CpioReader<'a> {
    pub fn new(job: &'a Job<'a>, input: Input<'a>, name: &'a [u8]) -> Self {
        Self {
            job,
            name,
            input,
            unread_bytes: 0,
            padding_bytes: 0,
            sum: None,
            current: Vec::new(),
            links: BTreeMap::new(),
            links_bytes: 0,
            ready: VecDeque::new(),
            is_after_trailer: false,
            compressions: 0,
        }
    }

    /// Says false if these are a file's last bytes, and its checksum is wrong.
    fn read_data(&mut self, into: &mut [u8]) -> Result<bool> {
        self.input.fill(into)?;
        self.unread_bytes -= into.len() as u64;
        let Some(sum) = &mut self.sum else { return Ok(true) };
        *sum = into.iter().fold(*sum, |sum, &byte| sum.wrapping_sub(byte.into()));
        Ok(self.unread_bytes > 0 || *sum == 0)
    }

    fn skip_unread(&mut self) -> Result<()> {
        while self.sum.is_some() && self.unread_bytes > 0 {
            let len = self.unread_bytes.min(BUFFER_BYTES as u64) as usize;
            if !self.read_data(&mut vec![0; len])? {
                return Err(wrong_checksum());
            }
        }
        let len = std::mem::take(&mut self.unread_bytes) + std::mem::take(&mut self.padding_bytes);
        self.input.skip(len)
    }

    /// Says whether another archive follows the one that has ended.
    fn find_next_archive(&mut self) -> Result<bool> {
        while let zeros @ 1.. = self.input.available()?.iter().take_while(|it| **it == 0).count() {
            self.input.consume(zeros);
        }
        if self.input.compression()? != Compression::None {
            self.compressions += 1;
            if self.compressions > COMPRESSIONS_MAX {
                return Err(Error::unsupported("it is compressed too many times over"));
            }
            let rest = std::mem::replace(&mut self.input, Input::of_stream(self.job, io::empty()));
            self.input = rest.unpacked()?;
        }
        Ok(!self.input.available()?.is_empty())
    }

    fn read_member(&mut self) -> Result<Member> {
        let mut header = [0; HEADER_BYTES];
        self.input.fill(&mut header)?;
        let (magic, digits) = header.split_at(PLAIN_MAGIC.len());
        if magic == b"070707" || magic.starts_with(b"\xc7\x71") {
            return Err(Error::unsupported("an old cpio format; make it with `cpio -H newc`"));
        }
        if ![PLAIN_MAGIC, SUMMED_MAGIC].contains(&magic)
            || !digits.iter().all(u8::is_ascii_hexdigit)
        {
            return Err(damaged("a header is malformed"));
        }
        let fields: [u32; FIELDS] = std::array::from_fn(|index| {
            let digits = digits[index * 8..][..8].iter();
            digits.fold(0, |sum, &digit| sum << 4 | char::from(digit).to_digit(16).unwrap_or(0))
        });
        let [
            ino,
            mode,
            uid,
            gid,
            links,
            time,
            size,
            disk_major,
            disk_minor,
            major,
            minor,
            name_bytes,
            sum,
        ] = fields;
        if name_bytes as usize > path::BYTES_MAX {
            return Err(Error::new(Errno::ENAMETOOLONG, "a path is over 16 KiB"));
        }
        let mut name = vec![0; name_bytes as usize];
        self.input.fill(&mut name)?;
        self.input.skip(padding_bytes(HEADER_BYTES as u64 + u64::from(name_bytes)))?;
        if name.pop() != Some(0) {
            return Err(damaged("a name has no end"));
        }
        // Some writers pad a name, to align the data that follows it.
        while name.pop_if(|byte| *byte == 0).is_some() {}
        let (file_type, size) = (Kind::from_mode(mode as u16), u64::from(size));
        (self.unread_bytes, self.padding_bytes) = (size, padding_bytes(size));
        self.sum = (magic == SUMMED_MAGIC && file_type == Some(Kind::File)).then_some(sum);
        let has_links = links > 1 && file_type != Some(Kind::Directory);
        let time = Timestamp::from_seconds(time.into());
        Ok(Member {
            name,
            identity: has_links.then_some([disk_major, disk_minor, ino]),
            file_type,
            size,
            device: DeviceId { major, minor },
            metadata: Metadata {
                permissions: (mode & 0o7777) as u16,
                owner: Credentials { uid, gid },
                accessed: time,
                modified: time,
                ..Metadata::default()
            },
        })
    }

    /// The outer failure is the archive's, and the inner one only this entry's.
    fn accept(&mut self, member: &Member) -> Result<Result<Entry>> {
        let Member { size, device, .. } = *member;
        let body = match member.file_type {
            None => return Ok(Err(Error::unsupported("an entry of unknown type"))),
            Some(Kind::File) => Body::File { size, runs: entry::without_holes(size) },
            Some(Kind::Directory) => Body::Directory,
            Some(Kind::Symlink) if size >= PATH_MAX_BYTES as u64 => {
                return Ok(Err(Errno::ENAMETOOLONG.into()));
            }
            Some(Kind::Symlink) => {
                let mut target = vec![0; size as usize];
                self.read_data(&mut target)?;
                // Linux's own gen_init_cpio counts the NUL.
                target.pop_if(|byte| *byte == 0);
                Body::Symlink(target)
            }
            Some(file_type) => Body::Special(file_type, device),
        };
        let metadata = member.metadata.clone();
        Ok(confine_member(self.job, &member.name).map(|path| Entry { path, body, metadata }))
    }

    /// Returns the entry if it can be made now.
    fn link(&mut self, identity: [u32; 3], entry: Entry) -> Result<Option<Entry>> {
        self.count_link(entry.path.len())?;
        let linked = self.links.entry(identity).or_insert(Linked::Waiting(Vec::new()));
        let is_empty = matches!(entry.body, Body::File { size: 0, .. });
        match linked {
            Linked::Lost if is_empty => self.job.fail(&entry.path, lost_data()).map(|()| None),
            Linked::Lost => {
                *linked = Linked::Made(entry.path.clone());
                Ok(Some(entry))
            }
            Linked::Made(path) => Ok(Some(Entry { body: Body::HardLink(path.clone()), ..entry })),
            Linked::Waiting(waiting) if is_empty => {
                waiting.push(entry);
                Ok(None)
            }
            Linked::Waiting(waiting) => {
                self.ready.extend(links_to(&entry.path, std::mem::take(waiting)));
                *linked = Linked::Made(entry.path.clone());
                Ok(Some(entry))
            }
        }
    }

    /// The other names of a refused member that had the data must not become empty files.
    fn lose(&mut self, identity: [u32; 3]) -> Result<()> {
        self.count_link(0)?;
        let linked = self.links.entry(identity).or_insert(Linked::Lost);
        let Linked::Waiting(waiting) = linked else { return Ok(()) };
        let waiting = std::mem::take(waiting);
        *linked = Linked::Lost;
        waiting.iter().try_for_each(|entry| self.job.fail(&entry.path, lost_data()))
    }

    fn count_link(&mut self, name_bytes: usize) -> Result<()> {
        self.links_bytes += size_of::<Entry>() + name_bytes;
        match self.links_bytes {
            ..=LINKS_MAX_BYTES => Ok(()),
            _ => Err(Error::new(Errno::EFBIG, "its hard links have over 256 MiB of names")),
        }
    }

    /// Files that never got data are empty.
    fn end_archive(&mut self) {
        (self.is_after_trailer, self.links_bytes) = (true, 0);
        for linked in std::mem::take(&mut self.links).into_values() {
            if let Linked::Waiting(mut waiting) = linked
                && let Some(file) = waiting.pop()
            {
                let links = links_to(&file.path.clone(), waiting);
                self.ready.extend([file].into_iter().chain(links));
            }
        }
    }
}

fn wrong_checksum() -> Error {
    damaged("a file has the wrong checksum")
}

fn lost_data() -> Error {
    Error::new(Errno::EIO, "its data belongs to another of its names, which was refused")
}

fn links_to(target: &[u8], entries: Vec<Entry>) -> Vec<Entry> {
    entries.into_iter().map(|it| Entry { body: Body::HardLink(target.to_vec()), ..it }).collect()
}

impl Reader for CpioReader<'_> {
    fn next(&mut self) -> Result<Option<Entry>> {
        loop {
            self.job.check_interrupt()?;
            self.skip_unread().named(self.name)?;
            if let Some(entry) = self.ready.pop_front() {
                return Ok(Some(entry));
            }
            if self.is_after_trailer && !self.find_next_archive().named(self.name)? {
                return Ok(None);
            }
            self.is_after_trailer = false;
            let member = self.read_member().named(self.name)?;
            self.current.clone_from(&member.name);
            if member.name == TRAILER {
                self.end_archive();
                continue;
            }
            match (self.accept(&member).named(self.name)?, member.identity) {
                (Err(failure), identity) => {
                    self.job.fail(&member.name, failure)?;
                    if let Some(identity) = identity.filter(|_| member.size > 0) {
                        self.lose(identity).named(self.name)?;
                    }
                }
                (Ok(entry), None) => return Ok(Some(entry)),
                (Ok(entry), Some(identity)) => {
                    if let Some(entry) = self.link(identity, entry).named(self.name)? {
                        return Ok(Some(entry));
                    }
                }
            }
        }
    }

    fn read(&mut self, _offset: u64, into: &mut [u8]) -> Result<bool> {
        let is_right = self.read_data(into).named(self.name)?;
        if !is_right {
            self.job.fail(&self.current, wrong_checksum())?;
        }
        Ok(is_right)
    }

    fn verify_ahead(&mut self) -> Result<()> {
        self.input.verify_ahead(self.name)
    }
}

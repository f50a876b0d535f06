//! Reads a tar archive as a stream. Nothing in it is trusted.
//!
//! Damage to the stream stops the transfer, for nothing after it can be found. An entry that
//! is well formed but unacceptable is reported and passed over.

use std::io::BufRead;

use keelfs_base::{Credentials, DeviceId, Error, Kind, Timestamp};
use keelfs_image::Packing;
use nix::errno::Errno;
use tar::Header;

use super::header::{BLOCK_BYTES, has_valid_checksum, padding_bytes, parse_count, parse_number};
use super::pax::Records;
use super::sparse::SparseMap;
use crate::entry::{self, Body, Entry, Metadata, Names, Reader};
use crate::job::{Job, Named, Result};
use crate::path::{self, confine_member};
use crate::stream::{Input, damaged};

/// For all the extended headers of one entry: room for the map of a very sparse file.
const EXTENSIONS_MAX_BYTES: u64 = 8 << 20;
/// How much is read past the end marker, to reach the checksum of a compressed stream.
const TRAILER_MAX_BYTES: u64 = 64 << 20;

/// A header, with the extended headers before it.
struct Member {
    header: Header,
    records: Records,
    long_name: Option<Vec<u8>>,
    long_link: Option<Vec<u8>>,
}

pub struct TarReader<'a> {
    is_layer: bool,
    job: &'a Job<'a>,
    name: &'a [u8],
    input: Input<'a>,
    /// The records that hold for every later entry.
    globals: Records,
    /// What is left of the current member, and the padding after that.
    unread_bytes: u64,
    padding_bytes: usize,
    has_started: bool,
}

impl<'a> TarReader<'a> {
    /// `name` is what messages call the archive.
    pub fn new(job: &'a Job<'a>, input: Input<'a>, name: &'a [u8]) -> Self {
        Self {
            is_layer: false,
            job,
            name,
            input,
            globals: Records::default(),
            unread_bytes: 0,
            padding_bytes: 0,
            has_started: false,
        }
    }

    /// A container image's layer needs no end marker, and its owners are numbers whatever names
    /// stand beside them.
    pub fn of_layer(job: &'a Job<'a>, input: Input<'a>, name: &'a [u8]) -> Self {
        Self { is_layer: true, ..Self::new(job, input, name) }
    }

    /// After [`Reader::next`], it stands at the start of the entry's data.
    pub fn input(&mut self) -> &mut Input<'a> {
        &mut self.input
    }

    /// Goes to the next header, and says whether a layer has ended there without a marker.
    fn skip_unread(&mut self) -> Result<bool, Error> {
        self.input.skip(std::mem::take(&mut self.unread_bytes))?;
        let padding_bytes = std::mem::take(&mut self.padding_bytes) as u64;
        if !self.is_layer {
            return self.input.skip(padding_bytes).map(|()| false);
        }
        self.input.skip_up_to(padding_bytes)?;
        Ok(self.input.available()?.is_empty())
    }

    /// `None` is a block of zeros.
    fn read_header(&mut self) -> Result<Option<Header>, Error> {
        if self.skip_unread()? {
            self.job.warn(self.name, "it has no end marker, so it may have been cut short");
            return Ok(None);
        }
        let mut header = Header::new_old();
        let read = self.input.fill(header.as_mut_bytes());
        let is_first = !std::mem::replace(&mut self.has_started, true);
        match read {
            Ok(()) if is_first && self.is_disk(header.as_bytes())? => Err(Error::invalid(
                "not a tar archive, but a disk image: `keelfs convert FILE disk.img` unpacks it, \
                 and image:disk.img is a source",
            )),
            Ok(()) if header.as_bytes() == &[0; BLOCK_BYTES] => Ok(None),
            Ok(()) if has_valid_checksum(header.as_bytes()) => Ok(Some(header)),
            Ok(()) if is_first => Err(Error::new(Errno::EINVAL, "not a tar archive")),
            Ok(()) => Err(damaged("a header has the wrong checksum")),
            Err(failure) if is_first && failure.errno() == Errno::EIO => {
                Err(Error::new(Errno::EINVAL, "not a tar archive, or a truncated one"))
            }
            Err(failure) => Err(failure),
        }
    }

    /// An ext volume starts with zeros, and would pass for an empty archive.
    fn is_disk(&mut self, first: &[u8; BLOCK_BYTES]) -> Result<bool, Error> {
        const EXT_MAGIC_END: usize = 1082 - BLOCK_BYTES;
        if *first == [0; BLOCK_BYTES] {
            let next = self.input.peek(EXT_MAGIC_END)?;
            return Ok(next.len() == EXT_MAGIC_END && next.ends_with(&[0x53, 0xef]));
        }
        let is_packed =
            matches!(Packing::of(first), Some(Packing::AndroidSparse | Packing::DynamicVhd));
        Ok((is_packed || first.ends_with(&[0x55, 0xaa])) && !has_valid_checksum(first))
    }

    fn read_member(&mut self) -> Result<Option<Member>, Error> {
        let (mut records, mut long_name, mut long_link) = (self.globals.clone(), None, None);
        let mut extension_bytes = records.as_bytes().len() as u64;
        let mut awaits_header = false;
        loop {
            let Some(header) = self.read_header()? else {
                return match awaits_header {
                    true => Err(damaged("an extended header belongs to no entry")),
                    false => self.read_trailer().map(|()| None),
                };
            };
            let flag = header.as_old().linkflag[0];
            if !b"xXgLK".contains(&flag) {
                return Ok(Some(Member { header, records, long_name, long_link }));
            }
            let len = parse_count(&header.as_old().size, "size")?;
            extension_bytes += len + BLOCK_BYTES as u64;
            if extension_bytes > EXTENSIONS_MAX_BYTES {
                return Err(Error::new(Errno::EFBIG, "an entry has over 8 MiB of headers"));
            }
            let mut body = vec![0; len as usize];
            self.input.fill(&mut body)?;
            self.padding_bytes = padding_bytes(len);
            let text = || body.split(|&byte| byte == 0).next().map(<[u8]>::to_vec);
            match flag {
                b'L' => long_name = text(),
                b'K' => long_link = text(),
                b'g' => self.globals.extend_globals(&body).and(records.extend(&body))?,
                _ => records.extend(&body)?,
            }
            awaits_header |= flag != b'g';
        }
    }

    /// The end is two blocks of zeros, of which one has been read. Some writers stop there.
    fn read_trailer(&mut self) -> Result<(), Error> {
        let mut offset = 0;
        while offset < TRAILER_MAX_BYTES {
            let bytes = self.input.available()?;
            let len = bytes.len();
            match bytes.iter().position(|&byte| byte != 0) {
                _ if len == 0 => break,
                Some(at) if offset + (at as u64) < BLOCK_BYTES as u64 => {
                    return Err(damaged("a header is blank"));
                }
                Some(_) => self.job.warn_once(self.name, "ignoring what follows its end marker"),
                None => {}
            }
            self.input.consume(len);
            offset += len as u64;
        }
        Ok(())
    }

    /// Reads up to a member's data. `None` is a type that holds no file, or an unknown one.
    fn read_body(&mut self, member: &Member, name: &[u8]) -> Result<Option<Body>, Error> {
        let Member { header, records, long_link, .. } = member;
        let link = || {
            let short = || header.link_name_bytes().unwrap_or_default().into_owned();
            records.get("linkpath").map(<[u8]>::to_vec).or(long_link.clone()).unwrap_or_else(short)
        };
        let flag = header.as_old().linkflag[0];
        match flag {
            b'1' => return Ok(Some(Body::HardLink(link()))),
            b'2' => return Ok(Some(Body::Symlink(link()))),
            b'3' => return Ok(Some(Body::Special(Kind::CharDevice, device(member)?))),
            b'4' => return Ok(Some(Body::Special(Kind::BlockDevice, device(member)?))),
            b'5' => return Ok(Some(Body::Directory)),
            b'6' => return Ok(Some(Body::Special(Kind::Fifo, DeviceId::default()))),
            _ => {}
        }
        let mut stored_bytes = match records.number("size")? {
            Some(size) => size,
            None => parse_count(&header.as_old().size, "size")?,
        };
        let map = match header.as_gnu() {
            Some(gnu) if flag == b'S' => Some(SparseMap::from_header(gnu, &mut self.input)?),
            _ => SparseMap::from_records(records, &mut self.input, &mut stored_bytes)?,
        };
        (self.unread_bytes, self.padding_bytes) = (stored_bytes, padding_bytes(stored_bytes));
        Ok(match (flag, map) {
            (b'D', _) => Some(Body::Directory),
            (0 | b'0', _) if name.ends_with(b"/") => Some(Body::Directory),
            (0 | b'0' | b'7', None) => {
                Some(Body::File { size: stored_bytes, runs: entry::without_holes(stored_bytes) })
            }
            (0 | b'0' | b'7' | b'S', Some(SparseMap { size, runs, .. })) => {
                if runs.iter().map(|run| run.end - run.start).sum::<u64>() != stored_bytes {
                    return Err(damaged("the map of a sparse file does not match its data"));
                }
                Some(Body::File { size, runs })
            }
            _ => None,
        })
    }

    fn accept(&self, member: &Member, name: &[u8], body: Option<Body>) -> Result<Entry, Error> {
        let body = match body {
            Some(Body::HardLink(target)) => Body::HardLink(confine_member(self.job, &target)?),
            Some(body) => body,
            None => {
                let flag = member.header.as_old().linkflag[0].escape_ascii();
                return Err(Error::unsupported(format_args!("an entry of unknown type '{flag}'")));
            }
        };
        let path = confine_member(self.job, name)?;
        Ok(Entry { path, body, metadata: metadata(member, self.is_layer)? })
    }
}

impl Reader for TarReader<'_> {
    fn next(&mut self) -> Result<Option<Entry>> {
        loop {
            self.job.check_interrupt()?;
            let Some(member) = self.read_member().named(self.name)? else { return Ok(None) };
            let recorded = member.records.get("GNU.sparse.name").or(member.records.get("path"));
            let short = member.header.path_bytes();
            let name = recorded.or(member.long_name.as_deref()).unwrap_or(&short);
            let body = self.read_body(&member, name).named(self.name)?;
            // A volume's label is no file.
            if member.header.as_old().linkflag == *b"V" {
                continue;
            }
            match self.accept(&member, name, body) {
                Ok(entry) => return Ok(Some(entry)),
                Err(failure) => {
                    path::confine(name).iter().for_each(|path| self.job.mark_failed(path));
                    self.job.fail(&name[..name.len().min(path::BYTES_MAX)], failure)?;
                }
            }
        }
    }

    fn read(&mut self, _offset: u64, into: &mut [u8]) -> Result<bool> {
        self.unread_bytes -= into.len() as u64;
        self.input.fill(into).named(self.name).map(|()| true)
    }

    fn verify_ahead(&mut self) -> Result<()> {
        self.input.verify_ahead(self.name)
    }
}

/// One that is negative or too large is left for the writer to refuse, which may not need it.
fn owner(records: &Records, key: &str, field: &[u8]) -> Result<u32, Error> {
    let number = match records.get(key) {
        Some([b'-', ..]) => -1,
        _ => match records.number(key)? {
            Some(number) => number as i64,
            None => parse_number(field)
                .ok_or_else(|| damaged(format_args!("a header has a bad {key}")))?,
        },
    };
    Ok(u32::try_from(number).unwrap_or(entry::INVALID_ID))
}

/// A record's number or else the header's.
fn device_number(records: &Records, key: &str, field: &[u8]) -> Result<u32, Error> {
    let number = records.number(key)?.map_or_else(|| parse_count(field, key), Ok)?;
    let too_large = || Error::new(Errno::EOVERFLOW, format_args!("{key} {number} is too large"));
    u32::try_from(number).map_err(|_| too_large())
}

fn device(Member { header, records, .. }: &Member) -> Result<DeviceId, Error> {
    // ustar and GNU headers have these fields in the same place.
    let bytes = header.as_bytes();
    Ok(DeviceId {
        major: device_number(records, "SCHILY.devmajor", &bytes[329..337])?,
        minor: device_number(records, "SCHILY.devminor", &bytes[337..345])?,
    })
}

/// The name of an owner whose number says nothing. Tools that have only a name, such as Bazel and
/// Python's tarfile, leave the number at zero. `wheel` is what the BSDs call group 0.
fn lone_name(id: u32, name: Option<&[u8]>) -> Option<String> {
    let name = str::from_utf8(name?).ok()?;
    (id == 0 && !matches!(name, "" | "0" | "root" | "wheel")).then(|| name.to_owned())
}

fn metadata(Member { header, records, .. }: &Member, is_layer: bool) -> Result<Metadata, Error> {
    let (user, group) = (header.username_bytes(), header.groupname_bytes());
    let header = header.as_old();
    let modified =
        records.time("mtime")?.or(parse_number(&header.mtime).map(Timestamp::from_seconds));
    let modified = modified.ok_or_else(|| damaged("a header has a bad time"))?;
    let uid = owner(records, "uid", &header.uid)?;
    let gid = owner(records, "gid", &header.gid)?;
    let (xattrs, acls) = records.xattrs()?;
    let names = Names {
        user: lone_name(uid, records.get("uname").or(user).filter(|_| !is_layer)),
        group: lone_name(gid, records.get("gname").or(group).filter(|_| !is_layer)),
        acls,
    };
    Ok(Metadata {
        permissions: (parse_count(&header.mode, "mode")? & 0o7777) as u16,
        owner: Credentials { uid, gid },
        accessed: records.time("atime")?.unwrap_or(modified),
        modified,
        links: 0,
        xattrs,
        names: (names != Names::default()).then(|| names.into()),
    })
}

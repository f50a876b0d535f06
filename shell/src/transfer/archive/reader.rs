//! Reads a tar archive as a stream. Nothing in it is trusted.
//!
//! Damage to the stream stops the transfer, for nothing after it can be found. An entry that
//! is well formed but unacceptable is reported and passed over.

use std::io::{self, Read};

use libfs::raw::wire::{Credentials, DeviceId, Errno, Fault, Kind, Timestamp};
use tar::Header;

use super::pax::Records;
use super::sparse::SparseMap;
use super::stream::{Interruptible, decompress};
use super::{BLOCK_BYTES, damaged, has_valid_checksum, padding_bytes, parse_count, parse_number};
use crate::transfer::entry::{self, Body, Entry, Metadata, Reader, components};
use crate::transfer::job::{Job, Named, Result};

/// For all the extended headers of one entry: room for the map of a very sparse file.
const EXTENSIONS_MAX_BYTES: u64 = 8 << 20;
/// Bounds the memory that the paths of nested directories take.
const PATH_MAX_BYTES: usize = 16 << 10;
/// How much is read past the end marker, to reach the checksum of a compressed stream.
const TRAILER_MAX_BYTES: u64 = 64 << 20;

/// A header, with the extended headers before it.
struct Member {
    header: Header,
    records: Records,
    long_name: Option<Vec<u8>>,
    long_link: Option<Vec<u8>>,
}

pub struct ArchiveReader<'a> {
    job: &'a Job<'a>,
    name: &'a [u8],
    input: Box<dyn Read + 'a>,
    /// The records that hold for every later entry.
    globals: Records,
    /// What is left of the current member, with its padding.
    unread_bytes: u64,
    has_started: bool,
}

fn explain(error: io::Error) -> Fault {
    match (error.kind(), error.raw_os_error()) {
        (io::ErrorKind::UnexpectedEof, _) => Fault::new(Errno::EIO, "the archive is truncated"),
        (_, None) => damaged(error),
        (_, Some(_)) => error.into(),
    }
}

pub fn read_exactly(input: &mut dyn Read, into: &mut [u8]) -> Result<(), Fault> {
    input.read_exact(into).map_err(explain)
}

impl<'a> ArchiveReader<'a> {
    /// `name` is what messages call the archive.
    pub fn new(job: &'a Job<'a>, stream: impl Read + 'a, name: &'a [u8]) -> Result<Self> {
        let input = decompress(Interruptible { job, stream });
        job.check_interrupt()?;
        let (input, globals) = (input.named(name)?, Records::default());
        Ok(Self { job, name, input, globals, unread_bytes: 0, has_started: false })
    }

    fn skip_unread(&mut self) -> Result<(), Fault> {
        let mut scratch = [0; 8 * BLOCK_BYTES];
        while self.unread_bytes > 0 {
            let len = self.unread_bytes.min(scratch.len() as u64);
            read_exactly(&mut self.input, &mut scratch[..len as usize])?;
            self.unread_bytes -= len;
        }
        Ok(())
    }

    /// `None` is a block of zeros.
    fn read_header(&mut self) -> Result<Option<Header>, Fault> {
        self.skip_unread()?;
        let mut header = Header::new_old();
        let read = read_exactly(&mut self.input, header.as_mut_bytes());
        let is_first = !std::mem::replace(&mut self.has_started, true);
        match read {
            Ok(()) if header.as_bytes() == &[0; BLOCK_BYTES] => Ok(None),
            Ok(()) if has_valid_checksum(header.as_bytes()) => Ok(Some(header)),
            Ok(()) if is_first => Err(Fault::new(Errno::EINVAL, "not a tar archive")),
            Ok(()) => Err(damaged("a header has the wrong checksum")),
            Err(fault) if is_first && fault.errno() == Errno::EIO => {
                Err(Fault::new(Errno::EINVAL, "not a tar archive, or a truncated one"))
            }
            Err(fault) => Err(fault),
        }
    }

    fn read_member(&mut self) -> Result<Option<Member>, Fault> {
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
                return Err(Fault::new(Errno::EFBIG, "an entry has over 8 MiB of headers"));
            }
            let mut body = vec![0; len as usize];
            read_exactly(&mut self.input, &mut body)?;
            self.unread_bytes = padding_bytes(len) as u64;
            let text = || body.split(|&byte| byte == 0).next().map(<[u8]>::to_vec);
            match flag {
                b'L' => long_name = text(),
                b'K' => long_link = text(),
                b'g' => self.globals.extend(&body).and(records.extend(&body))?,
                _ => records.extend(&body)?,
            }
            awaits_header |= flag != b'g';
        }
    }

    /// The end is two blocks of zeros, of which one has been read. Some writers stop there.
    fn read_trailer(&mut self) -> Result<(), Fault> {
        let (mut scratch, mut offset) = (vec![0; 128 * BLOCK_BYTES], 0);
        while offset < TRAILER_MAX_BYTES {
            let len = self.input.read(&mut scratch).map_err(explain)?;
            match scratch[..len].iter().position(|&byte| byte != 0) {
                _ if len == 0 => break,
                Some(at) if offset + (at as u64) < BLOCK_BYTES as u64 => {
                    return Err(damaged("a header is blank"));
                }
                Some(_) => self.job.warn_once(self.name, "ignoring what follows its end marker"),
                None => {}
            }
            offset += len as u64;
        }
        Ok(())
    }

    /// Reads up to a member's data. `None` is a type that holds no file, or an unknown one.
    fn read_body(&mut self, member: &Member, name: &[u8]) -> Result<Option<Body>, Fault> {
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
        self.unread_bytes = stored_bytes + padding_bytes(stored_bytes) as u64;
        Ok(match (flag, map) {
            (b'D', _) => Some(Body::Directory),
            (0 | b'0', _) if name.ends_with(b"/") => Some(Body::Directory),
            (0 | b'0' | b'7', None) => {
                Some(Body::File { size: stored_bytes, runs: entry::solid(stored_bytes) })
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

    fn accept(&self, member: &Member, name: &[u8], body: Option<Body>) -> Result<Entry, Fault> {
        let body = match body {
            Some(Body::HardLink(target)) => Body::HardLink(self.confine(&target)?),
            Some(body) => body,
            None => {
                let flag = member.header.as_old().linkflag[0].escape_ascii();
                return Err(Fault::unsupported(format_args!("an entry of unknown type '{flag}'")));
            }
        };
        Ok(Entry { path: self.confine(name)?, body, metadata: metadata(member)? })
    }

    /// Makes a path one that stays below the destination, or refuses it.
    fn confine(&self, path: &[u8]) -> Result<Vec<u8>, Fault> {
        if path.len() > PATH_MAX_BYTES {
            return Err(Fault::new(Errno::ENAMETOOLONG, "the path is over 16 KiB"));
        }
        let names: Vec<&[u8]> = components(path).filter(|name| name != b".").collect();
        if names.len() > entry::DEPTH_MAX {
            return Err(entry::too_deep());
        }
        if !names.iter().all(|name| entry::is_plain_name(name)) {
            return Err(Fault::new(Errno::EINVAL, "refused: a path with `..` or a NUL in it"));
        }
        if path.starts_with(b"/") {
            self.job.warn_once(path, "absolute paths are taken to start at the destination");
        }
        Ok(names.join(&b'/'))
    }
}

impl Reader for ArchiveReader<'_> {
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
                Err(fault) => self.job.fail(&name[..name.len().min(PATH_MAX_BYTES)], fault)?,
            }
        }
    }

    fn read(&mut self, _offset: u64, into: &mut [u8]) -> Result<bool> {
        self.unread_bytes -= into.len() as u64;
        read_exactly(&mut self.input, into).named(self.name).map(|()| true)
    }
}

/// A record's number or else the header's. All ones means "no change" to Linux.
fn identifier(records: &Records, key: &str, field: &[u8]) -> Result<u32, Fault> {
    let number = records.number(key)?.map_or_else(|| parse_count(field, key), Ok)?;
    let too_large = || Fault::new(Errno::EOVERFLOW, format_args!("{key} {number} is too large"));
    u32::try_from(number).ok().filter(|&number| number != u32::MAX).ok_or_else(too_large)
}

fn device(Member { header, records, .. }: &Member) -> Result<DeviceId, Fault> {
    // ustar and GNU headers have these fields in the same place.
    let bytes = header.as_bytes();
    Ok(DeviceId {
        major: identifier(records, "SCHILY.devmajor", &bytes[329..337])?,
        minor: identifier(records, "SCHILY.devminor", &bytes[337..345])?,
    })
}

fn metadata(Member { header, records, .. }: &Member) -> Result<Metadata, Fault> {
    let header = header.as_old();
    let modified =
        records.time("mtime")?.or(parse_number(&header.mtime).map(Timestamp::from_seconds));
    let modified = modified.ok_or_else(|| damaged("a header has a bad time"))?;
    Ok(Metadata {
        permissions: (parse_count(&header.mode, "mode")? & 0o7777) as u16,
        owner: Credentials {
            uid: identifier(records, "uid", &header.uid)?,
            gid: identifier(records, "gid", &header.gid)?,
        },
        accessed: records.time("atime")?.unwrap_or(modified),
        modified,
        xattrs: records.xattrs()?,
    })
}

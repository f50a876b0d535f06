//! NBD on the wire: the fixed newstyle handshake, commands and simple replies. Numbers are big-endian, and the server is untrusted.

use std::io::{self, Read, Write};
use std::time::Duration;

use keelfs_base::{Errno, Printable};

use super::address::Address;
use super::stream::Stream;

/// A server that already has all the clients it allows leaves a new one waiting.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// Silence for this long is a lost connection, not a slow disk.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(120);
/// A server sends a handful of short replies to an option.
const OPTION_MAX_REPLIES: usize = 64;
const OPTION_REPLY_MAX_BYTES: u64 = 8192;
/// The protocol's bounds on what a server may ask for, and its default for a payload.
const ALIGNMENT_MAX_BYTES: u64 = 64 << 10;
const PAYLOAD_MAX_BYTES: u64 = 32 << 20;

const GREETING: &[u8; 16] = b"NBDMAGICIHAVEOPT";
const OPTION_REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;
const COMMAND_MAGIC: u32 = 0x2560_9513;
const REPLY_MAGIC: u64 = 0x6744_6698;
const FIXED_NEWSTYLE: u32 = 1;
const OPTION_EXPORT_NAME: u32 = 1;
const OPTION_GO: u32 = 7;
const INFO_EXPORT: u64 = 0;
const INFO_BLOCK_SIZE: u64 = 3;
const REPLY_ACK: u64 = 1;
const REPLY_INFO: u64 = 3;
const REPLY_UNSUPPORTED: u64 = 1 << 31 | 1;
const REPLY_NEEDS_TLS: u64 = 1 << 31 | 5;
const FLAG_READ_ONLY: u64 = 1 << 1;
const FLAG_FLUSH: u64 = 1 << 2;
const FLAG_WRITE_ZEROES: u64 = 1 << 6;

/// What the server says about the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Export {
    pub(super) size: u64,
    flags: u64,
    /// Divides every offset and length.
    pub(super) alignment_bytes: u64,
    /// The most in one command. A multiple of the alignment.
    pub(super) payload_bytes: u64,
}

impl Export {
    pub(super) fn is_read_only(self) -> bool {
        self.flags & FLAG_READ_ONLY != 0
    }

    /// A server without it has no cache: what it acknowledges is durable.
    pub(super) fn has_flush(self) -> bool {
        self.flags & FLAG_FLUSH != 0
    }

    pub(super) fn has_write_zeroes(self) -> bool {
        self.flags & FLAG_WRITE_ZEROES != 0
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verb {
    Read = 0,
    Write = 1,
    Disconnect = 2,
    Flush = 3,
    WriteZeroes = 6,
    /// The flags of a command lie above its type.
    WriteZeroesNoHole = 2 << 16 | 6,
}

/// What a read has fetched, or why the server refuses.
pub(super) type Answer = Result<Vec<u8>, Errno>;

#[derive(Debug)]
pub(super) struct Command {
    pub(super) verb: Verb,
    pub(super) offset: u64,
    pub(super) len: u64,
    /// What a write sends.
    pub(super) payload: Vec<u8>,
}

impl Command {
    pub(super) fn new(verb: Verb, offset: u64, len: u64) -> Self {
        Self { verb, offset, len, payload: Vec::new() }
    }

    pub(super) fn is_change(&self) -> bool {
        matches!(self.verb, Verb::Write | Verb::WriteZeroes | Verb::WriteZeroesNoHole)
    }

    /// Changes a copy of the disk's first bytes as the command changes the disk.
    pub(super) fn apply(&self, head: &mut [u8]) {
        let end = (self.offset + self.len).min(head.len() as u64);
        let bytes = &mut head[self.offset.min(end) as usize..end as usize];
        match self.verb {
            Verb::Write => bytes.copy_from_slice(&self.payload[..bytes.len()]),
            Verb::WriteZeroes | Verb::WriteZeroesNoHole => bytes.fill(0),
            Verb::Read | Verb::Disconnect | Verb::Flush => {}
        }
    }
}

/// The messages on a stream. A clone can receive while this one sends.
#[derive(Clone)]
pub(super) struct Wire {
    pub(super) stream: Stream,
}

impl Wire {
    pub(super) fn open(address: &Address) -> io::Result<(Self, Export)> {
        let greet = || {
            let mut wire = Self { stream: Stream::dial(&address.endpoint, HANDSHAKE_TIMEOUT)? };
            wire.negotiate(&address.export).map(|export| (wire, export))
        };
        greet().map_err(|error| match error.kind() {
            io::ErrorKind::TimedOut => io::Error::other("no answer; it may have another client"),
            io::ErrorKind::UnexpectedEof => io::Error::other("it hung up during the handshake"),
            _ => error,
        })
    }

    pub(super) fn send(&mut self, cookie: u64, command: &Command) -> io::Result<()> {
        self.stream.begin(COMMAND_TIMEOUT);
        let header = [
            &COMMAND_MAGIC.to_be_bytes()[..],
            &(command.verb as u32).to_be_bytes(),
            &cookie.to_be_bytes(),
            &command.offset.to_be_bytes(),
            &(command.len as u32).to_be_bytes(),
        ];
        self.stream.write_all(&header.concat())?;
        self.stream.write_all(&command.payload)
    }

    /// Takes the next reply and its cookie. `payload_bytes` knows the cookies that are in flight.
    pub(super) fn receive(
        &mut self,
        payload_bytes: impl FnOnce(u64) -> Option<u64>,
    ) -> io::Result<(u64, Answer)> {
        self.stream.begin(COMMAND_TIMEOUT);
        let header = self.bytes(16)?;
        let [magic, error, cookie] = [0..4, 4..8, 8..16].map(|part| big_endian(&header[part]));
        let len = payload_bytes(cookie).filter(|_| magic == REPLY_MAGIC);
        let len = len.ok_or_else(|| io::Error::other("its reply makes no sense"))?;
        // The protocol's error numbers are those of Linux.
        match error {
            0 => Ok((cookie, Ok(self.bytes(len)?))),
            _ if error == Errno::ESHUTDOWN as u64 => Err(Errno::ESHUTDOWN.into()),
            _ => Ok((cookie, Err(Errno::from_raw(error as i32)))),
        }
    }

    fn negotiate(&mut self, name: &[u8]) -> io::Result<Export> {
        if self.bytes(16)? != GREETING || self.number(2)? & u64::from(FIXED_NEWSTYLE) == 0 {
            return Err(io::Error::other("it does not speak NBD's fixed newstyle handshake"));
        }
        self.stream.write_all(&FIXED_NEWSTYLE.to_be_bytes())?;
        let wanted = [0, 1, 0, INFO_BLOCK_SIZE as u8];
        self.send_option(OPTION_GO, &[&(name.len() as u32).to_be_bytes(), name, &wanted].concat())?;
        let mut export =
            Export { size: 0, flags: 0, alignment_bytes: 1, payload_bytes: PAYLOAD_MAX_BYTES };
        for _ in 0..OPTION_MAX_REPLIES {
            let (kind, body) = self.receive_option_reply()?;
            match kind {
                REPLY_INFO => learn(&mut export, &body)?,
                REPLY_ACK => return Ok(export),
                REPLY_UNSUPPORTED => {
                    self.send_option(OPTION_EXPORT_NAME, name)?;
                    (export.size, export.flags) = (self.number(8)?, self.number(2)?);
                    let _reserved = self.bytes(124)?;
                    return Ok(export);
                }
                REPLY_NEEDS_TLS => {
                    return Err(io::Error::other("it needs TLS, which keelfs lacks"));
                }
                _ => {
                    let (name, why) = (Printable(name), Printable(&body));
                    return Err(io::Error::other(format!("it refuses the export {name:?}: {why}")));
                }
            }
        }
        Err(io::Error::other("its handshake does not end"))
    }

    fn send_option(&mut self, option: u32, body: &[u8]) -> io::Result<()> {
        let len = (body.len() as u32).to_be_bytes();
        self.stream.write_all(&[&GREETING[8..], &option.to_be_bytes(), &len, body].concat())
    }

    fn receive_option_reply(&mut self) -> io::Result<(u64, Vec<u8>)> {
        let (magic, _option) = (self.number(8)?, self.number(4)?);
        let (kind, len) = (self.number(4)?, self.number(4)?);
        if magic != OPTION_REPLY_MAGIC || len > OPTION_REPLY_MAX_BYTES {
            return Err(io::Error::other("its handshake makes no sense"));
        }
        Ok((kind, self.bytes(len)?))
    }

    fn bytes(&mut self, len: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len as usize];
        self.stream.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    fn number(&mut self, len: u64) -> io::Result<u64> {
        Ok(big_endian(&self.bytes(len)?))
    }
}

fn learn(export: &mut Export, info: &[u8]) -> io::Result<()> {
    match (info.get(..2).map(big_endian), info.len()) {
        (Some(INFO_EXPORT), 12) => {
            (export.size, export.flags) = (big_endian(&info[2..10]), big_endian(&info[10..]));
        }
        (Some(INFO_BLOCK_SIZE), 14) => {
            let (least, most) = (big_endian(&info[2..6]), big_endian(&info[10..]));
            if !least.is_power_of_two() || least > ALIGNMENT_MAX_BYTES.min(most) {
                return Err(io::Error::other("its limits on a request's size make no sense"));
            }
            export.alignment_bytes = least;
            export.payload_bytes = most.min(PAYLOAD_MAX_BYTES) / least * least;
        }
        _ => {}
    }
    Ok(())
}

fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

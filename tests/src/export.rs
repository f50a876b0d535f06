//! An NBD server for one image, on a Unix socket, that lets a test see and fail each command.

use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::os::unix::fs::FileExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Sender, channel};
use std::time::{Duration, Instant};

use crate::suite::wait_until;

const OPTION_GO: u64 = 7;
/// It takes flags, flushes, trims and writes of zeros.
const EXPORT_FLAGS: u16 = 1 | 4 | 32 | 64;

pub enum Command<'a> {
    Read { offset: u64, len: u64 },
    Write { offset: u64, bytes: &'a [u8] },
    Zero { offset: u64, len: u64 },
    Flush,
}

impl Command<'_> {
    pub fn reads(&self, byte: u64) -> bool {
        matches!(*self, Self::Read { offset, len } if (offset..offset + len).contains(&byte))
    }
}

pub type Condition = Box<dyn Fn() -> bool + Send>;

pub struct Export {
    pub uri: PathBuf,
    _folder: tempfile::TempDir,
}

impl Export {
    /// A command fails with `EIO`, and has no effect, unless `allow` says that it may run.
    pub fn serve(image: &Path, allow: impl FnMut(&Command) -> bool + Send + 'static) -> Self {
        Self::serve_slowly(image, Duration::ZERO, allow)
    }

    /// Each reply comes after `latency`, however many commands are in flight.
    pub fn serve_slowly(
        image: &Path,
        latency: Duration,
        allow: impl FnMut(&Command) -> bool + Send + 'static,
    ) -> Self {
        Self::start(image, latency, allow, |_| None)
    }

    /// The same, but a reply for which `hold` gives a condition waits for it, and others pass.
    pub fn serve_holding(
        image: &Path,
        latency: Duration,
        hold: impl FnMut(&Command) -> Option<Condition> + Send + 'static,
    ) -> Self {
        Self::start(image, latency, |_| true, hold)
    }

    fn start(
        image: &Path,
        latency: Duration,
        mut allow: impl FnMut(&Command) -> bool + Send + 'static,
        mut hold: impl FnMut(&Command) -> Option<Condition> + Send + 'static,
    ) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let socket = folder.path().join("nbd");
        let listener = UnixListener::bind(&socket).unwrap();
        let file = File::options().read(true).write(true).open(image).unwrap();
        std::thread::spawn(move || {
            for stream in listener.incoming().map_while(Result::ok) {
                // A client may be killed at any point.
                let _ = converse(stream, &file, latency, &mut allow, &mut hold);
            }
        });
        Self { uri: format!("nbd+unix:///?socket={}", socket.display()).into(), _folder: folder }
    }
}

fn take(from: &mut impl Read, len: u64) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; len as usize];
    from.read_exact(&mut bytes).map(|()| bytes)
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

fn greet(from: &mut impl Read, to: &mut UnixStream, size: u64) -> io::Result<()> {
    to.write_all(b"NBDMAGICIHAVEOPT\0\x03")?;
    take(from, 4)?;
    loop {
        let head = take(from, 16)?;
        take(from, number(&head[12..]))?;
        let mut reply = |kind: u32, body: &[u8]| {
            let (magic, len) = (0x3_e889_0455_65a9_u64.to_be_bytes(), body.len() as u32);
            to.write_all(
                &[&magic, &head[8..12], &kind.to_be_bytes(), &len.to_be_bytes(), body].concat(),
            )
        };
        if number(&head[8..12]) == OPTION_GO {
            reply(3, &[&[0, 0], &size.to_be_bytes()[..], &EXPORT_FLAGS.to_be_bytes()].concat())?;
            return reply(1, &[]);
        }
        reply(1 << 31 | 1, &[])?;
    }
}

fn delayed_writer(mut stream: UnixStream) -> Sender<(Instant, Vec<u8>)> {
    let (replies, queue) = channel::<(Instant, Vec<u8>)>();
    std::thread::spawn(move || {
        queue.into_iter().try_for_each(|(due, reply)| {
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            stream.write_all(&reply)
        })
    });
    replies
}

fn converse(
    mut stream: UnixStream,
    file: &File,
    latency: Duration,
    allow: &mut impl FnMut(&Command) -> bool,
    hold: &mut impl FnMut(&Command) -> Option<Condition>,
) -> io::Result<()> {
    let from = &mut BufReader::new(stream.try_clone()?);
    greet(from, &mut stream, file.metadata()?.len())?;
    let replies = delayed_writer(stream);
    loop {
        let head = take(from, 28)?;
        let (kind, offset, len) = (head[7], number(&head[16..24]), number(&head[24..]));
        let mut bytes = take(from, if kind == 1 { len } else { 0 })?;
        let command = match kind {
            0 => Command::Read { offset, len },
            1 => Command::Write { offset, bytes: &bytes },
            3 => Command::Flush,
            4 | 6 => Command::Zero { offset, len },
            _ => return Ok(()),
        };
        let (is_allowed, condition) = (allow(&command), hold(&command));
        let mut reply = [&[0x67, 0x44, 0x66, 0x98, 0, 0, 0, 0], &head[8..16]].concat();
        match command {
            _ if !is_allowed => reply[7] = libc::EIO as u8,
            Command::Read { .. } => {
                bytes.resize(len as usize, 0);
                file.read_exact_at(&mut bytes, offset)?;
                reply.append(&mut bytes);
            }
            Command::Write { bytes, .. } => file.write_all_at(bytes, offset)?,
            Command::Zero { .. } => {
                use nix::fcntl::{FallocateFlags as Flags, fallocate};
                let punch = Flags::FALLOC_FL_PUNCH_HOLE | Flags::FALLOC_FL_KEEP_SIZE;
                fallocate(file, punch, offset as i64, len as i64)?;
            }
            Command::Flush => {}
        }
        let replies = replies.clone();
        let send = move || drop(replies.send((Instant::now() + latency, reply)));
        match condition {
            None => send(),
            Some(is_met) => drop(std::thread::spawn(move || {
                wait_until("the reply may go", is_met);
                send();
            })),
        }
    }
}

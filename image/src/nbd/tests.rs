//! The NBD back end against a server that is strict about sizes, and whose cache can be lost.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::sync::{Arc, Mutex};

use super::{Address, NbdDisk};
use crate::Disk;
use crate::fixtures::{contents, scribble};

const SIZE: usize = 1 << 16;
const ALIGNMENT_BYTES: usize = 512;
const PAYLOAD_BYTES: usize = 4096;

#[derive(Default)]
struct Remote {
    durable: Vec<u8>,
    cached: Vec<u8>,
    /// At the next command, hang up and lose the cache.
    restart: bool,
    fail_next_flush: bool,
    /// Answer the next write with nonsense, and then neither finish it nor hang up.
    hold_next_write: bool,
    held: Vec<TcpStream>,
    fail_next_write: bool,
    /// Keep back so many replies, and send them last first.
    reverse_next: usize,
}

fn take(client: &mut TcpStream, len: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; len];
    client.read_exact(&mut bytes).map(|()| bytes)
}

fn number(bytes: &[u8]) -> usize {
    bytes.iter().fold(0, |number, byte| number << 8 | usize::from(*byte))
}

fn serve(mut client: TcpStream, remote: &Mutex<Remote>) -> io::Result<()> {
    client.set_nodelay(true)?;
    client.write_all(b"NBDMAGICIHAVEOPT\0\x01")?;
    let option = take(&mut client, 20)?;
    take(&mut client, number(&option[16..]))?;
    let size = remote.lock().unwrap().durable.len() as u64;
    let export = [&[0, 0][..], &size.to_be_bytes(), &[0, 0b100_0101]].concat();
    let limits =
        [ALIGNMENT_BYTES, PAYLOAD_BYTES, PAYLOAD_BYTES].map(|it| (it as u32).to_be_bytes());
    for (kind, body) in [(3, export), (3, [&[0, 3], limits.as_flattened()].concat()), (1, vec![])] {
        let header = [0x0003_e889, 0x0455_65a9, 7, kind, body.len() as u32].map(u32::to_be_bytes);
        client.write_all(&[header.as_flattened(), &body].concat())?;
    }
    let mut replies = Vec::new();
    loop {
        let header = take(&mut client, 28)?;
        let (verb, offset, len) = (header[7], number(&header[16..24]), number(&header[24..]));
        let remote = &mut *remote.lock().unwrap();
        if std::mem::take(&mut remote.restart) {
            remote.cached = remote.durable.clone();
            return Ok(());
        }
        let is_allowed = (offset | len) % ALIGNMENT_BYTES == 0 && len <= PAYLOAD_BYTES;
        let mut reply = [&[0x67, 0x44, 0x66, 0x98, 0, 0, 0, 0], &header[8..16]].concat();
        let bytes = &mut remote.cached[offset..offset + len];
        match verb {
            _ if !is_allowed => reply[7] = libc::EINVAL as u8,
            0 => reply.extend(&*bytes),
            1 if std::mem::take(&mut remote.hold_next_write) => {
                remote.held.push(client.try_clone()?);
                return client.write_all(&[0; 16]);
            }
            1 if std::mem::take(&mut remote.fail_next_write) => {
                reply[7] = take(&mut client, len).map(|_| libc::EIO as u8)?;
            }
            1 => client.read_exact(bytes)?,
            3 if std::mem::take(&mut remote.fail_next_flush) => reply[7] = libc::EIO as u8,
            3 => remote.durable = remote.cached.clone(),
            6 => bytes.fill(0),
            _ => return Ok(()),
        }
        replies.push(reply);
        remote.reverse_next = remote.reverse_next.saturating_sub(1);
        if remote.reverse_next == 0 {
            replies.drain(..).rev().try_for_each(|reply| client.write_all(&reply))?;
        }
    }
}

fn connect() -> (NbdDisk, Arc<Mutex<Remote>>) {
    let blank = Remote { durable: vec![0; SIZE], cached: vec![0; SIZE], ..Remote::default() };
    let remote = Arc::new(Mutex::new(blank));
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let uri = format!("nbd://{}", listener.local_addr().unwrap());
    let served = Arc::clone(&remote);
    std::thread::spawn(move || {
        listener.incoming().flatten().for_each(|it| drop(serve(it, &served)))
    });
    let address = Address::parse(Path::new(&uri)).unwrap().unwrap();
    (NbdDisk::connect(address, false).unwrap(), remote)
}

#[test]
fn unflushed_writes_survive_the_loss_of_the_servers_cache() {
    let (mut disk, remote) = connect();
    let mut model = vec![0; SIZE];
    for seed in 0..3 {
        scribble(&mut disk, &mut model, seed, 30);
        scribble(&mut disk, &mut model[..8192], seed, 3);
        assert!(remote.lock().unwrap().durable != model);
        remote.lock().unwrap().restart = true;
        disk.flush().unwrap();
        assert!(remote.lock().unwrap().durable == model);
    }
    assert!(contents(&mut disk) == model);
}

#[test]
fn a_failed_flush_stays_failed() {
    let (mut disk, remote) = connect();
    remote.lock().unwrap().fail_next_flush = true;
    for outcome in [disk.flush(), disk.flush(), disk.write_at(0, &[1; 512])] {
        assert_eq!(outcome.unwrap_err().raw_os_error(), Some(libc::EIO));
    }
    assert!(contents(&mut disk) == [0; SIZE]);
}

#[test]
fn a_server_that_comes_back_with_another_disk_is_not_written() {
    for other in [vec![0; SIZE / 2], vec![7; SIZE]] {
        let (mut disk, remote) = connect();
        disk.write_at(0, &[1; 512]).unwrap();
        *remote.lock().unwrap() =
            Remote { durable: other.clone(), restart: true, ..Remote::default() };
        assert!(disk.flush().unwrap_err().to_string().contains("a different disk"));
        assert!(remote.lock().unwrap().cached == other);
    }
}

#[test]
fn many_commands_are_in_flight_and_each_gets_its_own_reply() {
    const THREADS: u8 = 8;
    let (mut disk, remote) = connect();
    let place = |thread: u8| u64::from(thread) * 4096;
    (0..THREADS).for_each(|thread| disk.write_at(place(thread), &[thread; 512]).unwrap());
    remote.lock().unwrap().reverse_next = THREADS.into();
    std::thread::scope(|scope| {
        for thread in 0..THREADS {
            let (mut disk, mut bytes) = (disk.clone(), [0xff; 512]);
            scope.spawn(move || {
                disk.read_at(place(thread), &mut bytes).unwrap();
                assert_eq!(bytes, [thread; 512]);
            });
        }
    });
}

#[test]
fn writers_that_share_sectors_and_lose_their_server_lose_nothing() {
    const PART_BYTES: usize = 700;
    let (mut disk, remote) = connect();
    std::thread::scope(|scope| {
        for thread in 0..8 {
            let (mut disk, remote) = (disk.clone(), &remote);
            scope.spawn(move || {
                for round in 0..=20 {
                    remote.lock().unwrap().restart |= thread == 0 && round % 7 == 3;
                    disk.write_at(thread * PART_BYTES as u64, &[round; PART_BYTES]).unwrap();
                    disk.write_at(8192 + thread * 1024, &[round; 1024]).unwrap();
                }
            });
        }
    });
    disk.flush().unwrap();
    let durable = &remote.lock().unwrap().durable;
    assert!(durable[..8 * PART_BYTES].iter().chain(&durable[8192..16384]).all(|byte| *byte == 20));
}

#[test]
fn nothing_is_written_while_an_older_write_could_still_land() {
    let (mut disk, remote) = connect();
    remote.lock().unwrap().hold_next_write = true;
    for value in [1, 2] {
        let error = disk.write_at(8192, &[value; 512]).unwrap_err();
        assert!(error.to_string().contains("could still land"), "{error}");
    }
    assert!(remote.lock().unwrap().cached == [0; SIZE]);
}

#[test]
fn nobody_uses_a_new_connection_that_lacks_an_unflushed_write() {
    for _ in 0..10 {
        let (mut disk, remote) = connect();
        disk.write_at(8192, &[1; 512]).unwrap();
        remote.lock().map(|mut it| (it.restart, it.fail_next_write) = (true, true)).unwrap();
        std::thread::scope(|scope| {
            for mut disk in vec![disk.clone(); 8] {
                scope.spawn(move || disk.read_at(8192, &mut [0; 512]).unwrap_err());
            }
        });
        assert!(disk.flush().unwrap_err().to_string().contains("refused a write"));
    }
}

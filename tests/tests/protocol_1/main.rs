//! A program keeps the libfs that it was built with, and runs whatever keelfs is installed. So
//! protocol 1 is served for ever, and `released.txt` never changes.
#![allow(clippy::unwrap_used)]

mod samples;

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::process::Stdio;

use keelfs_tests::suite::wait_until;
use keelfs_tests::{Scratch, assert_clean, debugfs, keelfs};
use samples::{Samples, hex};

#[test]
fn every_message_and_the_ring_have_the_released_bytes() {
    let (released, now) = (Vec::from_iter(include_str!("released.txt").lines()), Samples::all());
    for (released, now) in released.iter().zip(&now) {
        assert_eq!(now, released);
    }
    assert_eq!(now.len(), released.len());
}

/// A client that knows the ring only by these numbers.
struct Client {
    ring: File,
    doorbell: File,
    tickets: u64,
}

const SUBMITTED: u64 = 0;
const COMPLETED: u64 = 128;
const FIRST_SLOT: u64 = 1024;
const REQUEST_BYTES: u64 = 8640;
const SLOT_BYTES: u64 = REQUEST_BYTES + 1024;
const PAYLOAD: u64 = 1_241_088;

impl Client {
    fn read<const N: usize>(&self, offset: u64) -> [u8; N] {
        let mut bytes = [0; N];
        self.ring.read_exact_at(&mut bytes, offset).unwrap();
        bytes
    }

    /// Sends a request as root, and returns the reply.
    fn call(&mut self, request: &[u8]) -> String {
        let slot = FIRST_SLOT + self.tickets * SLOT_BYTES;
        let framed = [&(request.len() as u32 + 2).to_le_bytes()[..], &[0, 0], request].concat();
        self.ring.write_all_at(&framed, slot).unwrap();
        self.tickets += 1;
        self.ring.write_all_at(&self.tickets.to_le_bytes(), SUBMITTED).unwrap();
        self.doorbell.write_all(&1u64.to_ne_bytes()).unwrap();
        wait_until("the reply", || u64::from_le_bytes(self.read(COMPLETED)) == self.tickets);
        let len = u32::from_le_bytes(self.read(slot + REQUEST_BYTES)) as usize;
        hex(&self.read::<1020>(slot + REQUEST_BYTES + 4)[..len])
    }
}

#[test]
fn the_released_command_line_and_handshake_are_served() {
    let scratch = Scratch::new();
    let (image, path) = (scratch.mke2fs("image", "8M", "-t ext4"), scratch.join("socket"));
    let mut serve = keelfs();
    serve.args(["serve", "--offset=0", "--cache=8388608", "--socket"]).arg(&path);
    serve.args(["--exit-with-stdin", "--"]).arg(&image).stdin(Stdio::piped());
    let mut serve = serve.spawn().unwrap();
    wait_until("the socket appears", || path.exists());

    let mut socket = UnixStream::connect(&path).unwrap();
    socket.write_all(b"\x02\0\0\0\x00\x01").unwrap();
    let (attached, descriptors) = keelfs_base::socket::receive::<[u8; 2]>(&socket).unwrap();
    let [ring, doorbell] = <[_; 2]>::try_from(descriptors).unwrap().map(File::from);
    assert_eq!((attached, ring.metadata().unwrap().len()), ([0, 0], PAYLOAD + (4 << 20)));

    let mut client = Client { ring, doorbell, tickets: 0 };
    // Make /old with mode 644 as handle 5; write five bytes; sync; look for /none.
    assert!(client.call(b"\x00\x00\x03old\x01\x05\x02\x01\xa4\x03\x00\x00").starts_with("00010c"));
    client.ring.write_all_at(b"hello", PAYLOAD + 64).unwrap();
    assert_eq!(client.call(b"\x0e\x01\x05\x00\x00\x40\x05"), "00030505");
    assert_eq!(client.call(b"\x1a"), "0000");
    assert_eq!(client.call(b"\x02\x00\x04none\x01"), "010400");

    drop(serve.stdin.take());
    assert!(serve.wait().unwrap().success());
    assert_clean(&image);
    assert!(debugfs(&image, "cat /old").ends_with("hello"));
}

//! Stands for a file's bytes where two files cannot be read side by side.
//!
//! It is the SHA-256 of the blocks that are not all zeros, each after its number. So it does not
//! depend on where the holes are, and a hole of any length costs nothing.

use sha2::{Digest as _, Sha256};

use crate::entry::{Body, Reader};
use crate::job::{Job, Result};

const BLOCK_BYTES: usize = 4096;
const ZEROS: [u8; BLOCK_BYTES] = [0; BLOCK_BYTES];

/// It means something only beside the file's size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Digest([u8; 32]);

/// Reads the current file, and shows `watch` each chunk. `None` after a failure.
pub fn read_digest(
    job: &Job,
    reader: &mut dyn Reader,
    body: &Body,
    spare: &mut Vec<u8>,
    mut watch: impl FnMut(&[u8]),
) -> Result<Option<Digest>> {
    let mut hasher = Hasher::new();
    for chunk in body.chunks() {
        let offset = chunk.start;
        let Some(bytes) = reader.borrow_chunk(chunk, spare)? else { return Ok(None) };
        hasher.add(offset, bytes);
        watch(bytes);
        job.count_bytes(bytes.len() as u64)?;
    }
    Ok(reader.confirm()?.then(|| hasher.finish()))
}

struct Hasher {
    hash: Sha256,
    /// The block that is being filled.
    number: u64,
    block: [u8; BLOCK_BYTES],
}

impl Hasher {
    fn new() -> Self {
        Self { hash: Sha256::new(), number: 0, block: ZEROS }
    }

    /// The offsets rise from call to call.
    fn add(&mut self, mut offset: u64, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let (number, start) = (offset / BLOCK_BYTES as u64, offset as usize % BLOCK_BYTES);
            if number != self.number {
                self.end_block();
                self.number = number;
            }
            let (piece, rest) = bytes.split_at(bytes.len().min(BLOCK_BYTES - start));
            self.block[start..][..piece.len()].copy_from_slice(piece);
            (offset, bytes) = (offset + piece.len() as u64, rest);
        }
    }

    fn end_block(&mut self) {
        if self.block != ZEROS {
            self.hash.update(self.number.to_le_bytes());
            self.hash.update(&self.block[..]);
            self.block = ZEROS;
        }
    }

    fn finish(mut self) -> Digest {
        self.end_block();
        Digest(self.hash.finalize().into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn digest(pieces: &[(u64, &[u8])]) -> Digest {
        let mut hasher = Hasher::new();
        pieces.iter().for_each(|(offset, bytes)| hasher.add(*offset, bytes));
        hasher.finish()
    }

    #[test]
    fn only_the_bytes_and_their_places_count() {
        let mut whole = vec![0; 20_000];
        whole[4094..4098].copy_from_slice(b"keel");
        whole[19_999] = 1;
        let expected = digest(&[(0, &whole)]);
        assert_eq!(digest(&[(4094, b"k"), (4095, b"eel"), (9000, &[0]), (19_999, &[1])]), expected);
        assert_ne!(digest(&[(4094, b"keel"), (19_999 - 4096, &[1])]), expected);
        assert_ne!(digest(&[(4094, b"keel")]), expected);
    }
}

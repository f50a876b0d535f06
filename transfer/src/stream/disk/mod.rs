//! The files that a whole disk is shipped in: compressed ones, zip, and Android's sparse format.

mod compressor;
mod framing;
pub mod sparse;
mod unpack;
pub mod zip;

pub use compressor::ParallelCompressor;
pub use sparse::SparseWriter;
pub use unpack::{is_packed, unpack};

static ZEROS: [u8; 4096] = [0; 4096];

pub fn is_zeros(bytes: &[u8]) -> bool {
    bytes.chunks(ZEROS.len()).all(|chunk| *chunk == ZEROS[..chunk.len()])
}

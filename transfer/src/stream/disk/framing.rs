//! How pieces that were compressed apart make one file.
//!
//! For gzip and xz they make one member and one stream, because flashing programs read the disk's
//! size from the end of the file. For zstd each is a frame.

use std::io::{self, Write};

use crc32fast::Hasher;
use flate2::write::DeflateEncoder;
use liblzma::stream::{Filters, LzmaOptions, Stream};
use liblzma::write::XzEncoder;

/// One above the program's default. It wins back more than the separate frames cost.
const ZSTD_LEVEL: i32 = 4;
const XZ_LEVEL: u32 = 6;
/// Deflate, with no name and no time, made on Unix.
const GZIP_HEAD: [u8; 10] = [0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 3];
/// An empty block that is marked as the last.
const DEFLATE_END: [u8; 2] = [3, 0];
/// Each block ends with a CRC-32.
const XZ_FLAGS: [u8; 2] = [0, 1];
/// One filter, and both sizes, with which a reader can use threads too.
const XZ_BLOCK_FLAGS: u8 = 0xc0;
/// LZMA2 has one byte of properties, which here means [`XZ_DICTIONARY_BYTES`].
const XZ_FILTER: [u8; 3] = [0x21, 1, 22];
const XZ_DICTIONARY_BYTES: u32 = 8 << 20;
/// The slowest encoder takes a tenth of a second for this much.
const STEP_BYTES: usize = 256 << 10;

#[derive(Clone, Copy)]
pub enum Codec {
    Gzip,
    Zstd,
    Xz,
}

/// A piece as it goes into the file.
pub struct Piece {
    pub bytes: Vec<u8>,
    plain_bytes: u64,
    /// Of the plain bytes. zstd keeps its own.
    sum: Hasher,
    /// What xz's index does not count.
    padding_bytes: usize,
}

fn push_number(bytes: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
}

fn padded(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn checksum(bytes: &[u8]) -> [u8; 4] {
    crc32fast::hash(bytes).to_le_bytes()
}

impl Codec {
    /// Many times its window, so that starting afresh costs little.
    pub fn piece_bytes(self) -> usize {
        match self {
            Self::Gzip => 2 << 20,
            Self::Zstd => 32 << 20,
            Self::Xz => 3 * XZ_DICTIONARY_BYTES as usize,
        }
    }

    /// For one piece, its result, and the encoder.
    pub fn thread_bytes(self) -> u64 {
        2 * self.piece_bytes() as u64 + if matches!(self, Self::Xz) { 96 << 20 } else { 8 << 20 }
    }

    pub fn head(self) -> Vec<u8> {
        match self {
            Self::Gzip => GZIP_HEAD.into(),
            Self::Zstd => Vec::new(),
            Self::Xz => [&b"\xfd7zXZ\0"[..], &XZ_FLAGS, &checksum(&XZ_FLAGS)].concat(),
        }
    }

    /// It gives up soon after `is_wanted` turns false.
    pub fn compress(self, plain: &[u8], is_wanted: &dyn Fn() -> bool) -> io::Result<Piece> {
        let feed = |encoder: &mut dyn Write| {
            plain.chunks(STEP_BYTES).try_for_each(|step| match is_wanted() {
                true => encoder.write_all(step),
                false => Err(io::Error::other("interrupted")),
            })
        };
        let (mut sum, mut padding_bytes) = (Hasher::new(), 0);
        let bytes = match self {
            Self::Zstd => {
                let mut encoder = zstd::bulk::Compressor::new(ZSTD_LEVEL)?;
                encoder.include_checksum(true)?;
                encoder.compress(plain)?
            }
            Self::Gzip => {
                sum.update(plain);
                let mut encoder = DeflateEncoder::new(Vec::new(), flate2::Compression::default());
                feed(&mut encoder)?;
                // This ends at a whole byte, and does not end the stream.
                encoder.flush_finish()?
            }
            Self::Xz => {
                let mut options = LzmaOptions::new_preset(XZ_LEVEL)?;
                options.dict_size(XZ_DICTIONARY_BYTES);
                let stream = Stream::new_raw_encoder(Filters::new().lzma2(&options))?;
                let mut encoder = XzEncoder::new_stream(Vec::new(), stream);
                feed(&mut encoder)?;
                let mut block = encoder.finish()?;
                padding_bytes = block.len().next_multiple_of(4) - block.len();
                block.splice(..0, xz_block_head(block.len(), plain.len()));
                let mut block = padded(block);
                block.extend(checksum(plain));
                block
            }
        };
        Ok(Piece { bytes, plain_bytes: plain.len() as u64, sum, padding_bytes })
    }
}

fn xz_block_head(packed_bytes: usize, plain_bytes: usize) -> Vec<u8> {
    let mut head = vec![0, XZ_BLOCK_FLAGS];
    [packed_bytes, plain_bytes].into_iter().for_each(|len| push_number(&mut head, len as u64));
    head.extend(XZ_FILTER);
    let mut head = padded(head);
    head[0] = (head.len() / 4) as u8;
    head.extend(checksum(&head));
    head
}

/// What the end of the file says of its pieces.
#[derive(Default)]
pub struct Totals {
    pieces: u64,
    plain_bytes: u64,
    sum: Hasher,
    /// The records of xz's index.
    index: Vec<u8>,
}

impl Totals {
    pub fn add(&mut self, codec: Codec, piece: &Piece) {
        self.pieces += 1;
        self.plain_bytes += piece.plain_bytes;
        self.sum.combine(&piece.sum);
        if matches!(codec, Codec::Xz) {
            push_number(&mut self.index, (piece.bytes.len() - piece.padding_bytes) as u64);
            push_number(&mut self.index, piece.plain_bytes);
        }
    }

    pub fn tail(self, codec: Codec) -> Vec<u8> {
        match codec {
            Codec::Zstd => Vec::new(),
            Codec::Gzip => {
                let words = [self.sum.finalize(), self.plain_bytes as u32].map(u32::to_le_bytes);
                [&DEFLATE_END, words.as_flattened()].concat()
            }
            Codec::Xz => {
                let mut index = vec![0];
                push_number(&mut index, self.pieces);
                index.extend(self.index);
                let index = padded(index);
                let footer = [&(index.len() as u32 / 4).to_le_bytes()[..], &XZ_FLAGS].concat();
                [&index[..], &checksum(&index), &checksum(&footer), &footer, b"YZ"].concat()
            }
        }
    }
}

//! Messages as bytes.

use serde::{Deserialize, Serialize};

use crate::{Errno, Error, Result};

/// Replaces the contents of `buffer` with the encoding of `message`.
pub fn encode(message: &impl Serialize, buffer: &mut Vec<u8>) {
    buffer.clear();
    // A vector never fills, and no message holds a sequence of unknown length. Were that
    // broken, the empty message would fail to decode.
    *buffer = postcard::to_extend(message, std::mem::take(buffer)).unwrap_or_default();
}

pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T> {
    postcard::from_bytes(bytes).map_err(malformed)
}

pub fn malformed(error: postcard::Error) -> Error {
    Error::new(Errno::EPROTO, format_args!("malformed message: {error}"))
}

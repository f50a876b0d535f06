//! What block-server asks of disk-driver. Every request can be run twice without harm.
//!
//! Offsets count bytes from the start of the volume, which may be a partition. Spans point
//! into the cache region. The reply is a `u64`: the volume's size in bytes.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Shape, Span};

pub const RING: Shape = Shape { slots: 64, request_bytes: 7 << 10, payload_bytes: 0 };

/// The most spans in one request. It fits a slot, and is below the kernel's `IOV_MAX`.
pub const MAX_SPANS: usize = 512;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    Size,
    Read {
        offset: u64,
        into: Vec<Span>,
    },
    Write {
        offset: u64,
        from: Vec<Span>,
    },
    /// Makes every completed write durable.
    Flush,
    /// A write of zeros that gives the space back to the host where it can.
    Discard {
        offset: u64,
        len: u64,
    },
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let total = |spans: &[Span]| spans.iter().map(|span| span.len).sum::<usize>();
        match self {
            Self::Size => write!(f, "size"),
            Self::Read { offset, into } => write!(f, "read {} bytes at {offset}", total(into)),
            Self::Write { offset, from } => write!(f, "write {} bytes at {offset}", total(from)),
            Self::Flush => write!(f, "flush"),
            Self::Discard { offset, len } => write!(f, "discard {len} bytes at {offset}"),
        }
    }
}

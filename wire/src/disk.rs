//! What block-server asks of disk-driver. Every request can be run twice without harm.
//!
//! Requests overlap and are answered in any order, but for those that [must
//! follow](Effect::must_follow) an earlier one.
//!
//! Offsets count bytes from the start of the volume, which may be a partition. Spans point
//! into the cache region. The reply is a `u64`: the volume's size in bytes.

use std::fmt;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{Shape, Span};

pub const RING: Shape = Shape { slots: 256, request_bytes: 7 << 10, payload_bytes: 0 };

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
    /// Makes every earlier write durable.
    Flush,
    /// A write of zeros that gives the space back to the host where it can.
    Discard {
        offset: u64,
        len: u64,
    },
    /// A write of zeros that stay mapped in the host's file.
    Zero {
        offset: u64,
        len: u64,
    },
}

/// What a request does to the disk, as far as the order of requests goes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Effect {
    Reads(Range<u64>),
    Writes(Range<u64>),
    Flushes,
}

impl Request {
    pub fn effect(&self) -> Effect {
        let range = |offset: u64, spans: &[Span]| {
            offset..spans.iter().fold(offset, |end, span| end.saturating_add(span.len as u64))
        };
        match self {
            Self::Size => Effect::Reads(0..0),
            Self::Read { offset, into } => Effect::Reads(range(*offset, into)),
            Self::Write { offset, from } => Effect::Writes(range(*offset, from)),
            Self::Discard { offset, len } | Self::Zero { offset, len } => {
                Effect::Writes(*offset..offset.saturating_add(*len))
            }
            Self::Flush => Effect::Flushes,
        }
    }
}

impl Effect {
    /// Whether it may start only once `earlier` has been answered. No change passes a flush, and
    /// a read passes all but a change to its own bytes.
    pub fn must_follow(&self, earlier: &Self) -> bool {
        use Effect::{Flushes, Reads, Writes};
        match (self, earlier) {
            (Reads(_), Reads(_) | Flushes) | (Flushes, Reads(_)) => false,
            (Flushes, _) | (_, Flushes) => true,
            (Reads(ours) | Writes(ours), Reads(theirs) | Writes(theirs)) => {
                ours.start < theirs.end && theirs.start < ours.end
            }
        }
    }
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
            Self::Zero { offset, len } => write!(f, "zero {len} bytes at {offset}"),
        }
    }
}

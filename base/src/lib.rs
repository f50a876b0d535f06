//! What every layer of keelfs shares, and none owns.
//!
//! This crate is internal. It changes in any release; programs use `keelfs`.

mod blocks;
mod codec;
mod error;
pub mod le;
pub mod socket;
mod stat;
pub mod temporary;
mod text;
mod unpoisoned;

pub use blocks::{BlockNo, MAPPED_START_BYTES, Run};
pub use codec::{decode, encode, malformed};
pub use error::{Errno, Error, Result, about, errno_of, unless_damaged};
pub use stat::{Credentials, DeviceId, Ino, Kind, Stat, Summary, Timestamp, VolumeStat};
pub use text::{Printable, fold_case, printable, spelled};
pub use unpoisoned::{locked, unpoisoned};

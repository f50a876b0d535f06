//! The driver of the services' statistics: lines of a name and a number, taken at open.

use std::io::{self, Read};
use std::sync::Arc;

use keelfs_base::Errno;
use keelfs_client::{Connection, unexpected_reply};
use keelfs_wire::admin;

use super::offset::Offset;
use crate::driver::{Call, Driver, Opening, SeekTo};
use crate::error::explained;

pub(crate) struct Statistics(pub Arc<Connection>);

pub(crate) struct Snapshot {
    text: String,
    offset: Offset,
}

impl Driver for Statistics {
    type State = Snapshot;

    fn open(&self, opening: &Opening<'_>, _: &Call<'_>) -> io::Result<Snapshot> {
        if opening.writes() {
            return Err(explained(Errno::EACCES, "the statistics can only be read"));
        }
        let admin::Reply::Status(status) = self.0.admin(&admin::Request::Status)? else {
            return Err(unexpected_reply());
        };
        let counters =
            status.counters.iter().map(|(counter, count)| format!("{} {count}\n", counter.name()));
        let restarts = status.services.iter().map(|status| {
            format!("{}_restarts {}\n", status.service.name().replace('-', "_"), status.restarts)
        });
        Ok(Snapshot { text: counters.chain(restarts).collect(), offset: Offset::default() })
    }

    fn read(&self, snapshot: &Snapshot, buffer: &mut [u8], _: &Call<'_>) -> io::Result<usize> {
        let text = snapshot.text.as_bytes();
        snapshot
            .offset
            .advance(|offset| (&text[offset.min(text.len() as u64) as usize..]).read(buffer))
    }

    fn seek(&self, snapshot: &Snapshot, to: SeekTo, _: &Call<'_>) -> io::Result<u64> {
        snapshot.offset.seek(to, || Ok(snapshot.text.len() as u64))
    }
}

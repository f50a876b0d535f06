//! Turning a layer into a redo file, and applying that for the first time.

use std::ops::Range;
use std::path::{Path, PathBuf};

use keelfs_base::{Errno, Error, Result, printable};
use nix::fcntl::{FallocateFlags, fallocate};
use rangemap::{RangeMap, RangeSet};

use super::record::{
    END_BYTES, EXPECT_BYTES, MarkRecord, RECORD_MAX_BYTES, Record, RedoFile, Sector, Writer,
    checksum,
};
use super::{Plan, Progress, Step, cannot_write, path_for, remove, run_from};
use crate::disk::{Disk, explain, pieces};
use crate::extent::Extent;
use crate::file::start_write_back;
use crate::layer::{Change, Layer};
use crate::replace::Replacement;
use crate::table::SECTOR_BYTES;

/// How a change to a range reaches the image, if not as a record of its own.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Route {
    /// Straight from the layer, before the volumes are marked.
    Early,
    /// As the end of a mark.
    Mark,
}

/// A redo file without a name, after step 1. Dropping it leaves nothing.
pub struct Prepared<'a> {
    layer: &'a Layer,
    routes: RangeMap<u64, Route>,
    file: Replacement,
    path: PathBuf,
    writer: Writer,
    /// What [`Self::apply`] copies.
    pub total_bytes: u64,
}

fn range(extent: Extent) -> Range<u64> {
    extent.offset..extent.end()
}

fn cannot_store(error: std::io::Error) -> Error {
    explain("cannot write the redo file", error)
}

fn cannot_read_layer(error: std::io::Error) -> Error {
    explain("cannot read the changes back", error)
}

/// Visits the changes of `layer`, cut where their route differs.
fn for_each_piece(
    (layer, routes): (&Layer, &RangeMap<u64, Route>),
    size: u64,
    mut visit: impl FnMut(Extent, Change, Option<Route>) -> Result<()>,
) -> Result<()> {
    layer.for_each_change(size, |extent, change| {
        let all = range(extent);
        let routed = routes.overlapping(&all).map(|(it, route)| (it.clone(), Some(*route)));
        routed.chain(routes.gaps(&all).map(|gap| (gap, None))).try_for_each(|(part, route)| {
            visit(Extent::between(part.start.max(all.start), part.end.min(all.end)), change, route)
        })
    })
}

impl<'a> Prepared<'a> {
    /// Step 1. It only reads `disk`, which is the image at `image`.
    pub fn new(layer: &'a Layer, disk: &mut dyn Disk, plan: &Plan, image: &Path) -> Result<Self> {
        let (path, size) = (path_for(image)?, disk.size());
        let file = Replacement::companion(&path, image)?;
        let mut writer = Writer::new(file.file().try_clone()?, size).map_err(cannot_store)?;
        let is_any = |it: &Range<u64>| !it.is_empty();
        let free = plan.free.iter().copied().map(range).filter(is_any);
        let mut routes: RangeMap<_, _> = free.map(|it| (it, Route::Early)).collect();
        let mut witnesses: RangeSet<_> =
            plan.witnesses.iter().copied().map(range).filter(is_any).collect();

        for mark in &plan.marks {
            let marked: Sector = mark.sector[..].try_into().map_err(|_| Errno::EINVAL)?;
            let mut record = MarkRecord { offset: mark.offset, old: marked, marked, new: marked };
            disk.read_with_retries(mark.offset, &mut record.old)?;
            layer.over(&mut *disk, size).read_with_retries(mark.offset, &mut record.new)?;
            writer.add(Record::Mark(&record)).map_err(cannot_store)?;
            routes.insert(mark.offset..mark.offset + SECTOR_BYTES, Route::Mark);
            witnesses.remove(mark.offset..mark.offset + SECTOR_BYTES);
        }

        let (mut buffer, mut total_bytes, mut early_pieces) = (Vec::new(), 0, 0);
        for_each_piece((layer, &routes), size, |extent, change, route| {
            witnesses.remove(range(extent));
            total_bytes += if change == Change::Written { extent.len } else { 0 };
            let added = match (route, change) {
                (Some(_), _) => {
                    early_pieces += 1;
                    return Ok(());
                }
                (None, Change::Zeroed) => writer.add(Record::Zero(extent)),
                (None, Change::Discarded) => writer.add(Record::Discard(extent)),
                (None, Change::Written) => {
                    buffer.resize(extent.len as usize, 0);
                    disk.read_with_retries(extent.offset, &mut buffer)?;
                    let old: Vec<_> = buffer.chunks(SECTOR_BYTES as usize).map(checksum).collect();
                    layer.read_written(extent.offset, &mut buffer).map_err(cannot_read_layer)?;
                    writer.add(Record::Write { offset: extent.offset, old: &old, bytes: &buffer })
                }
            };
            added.map_err(cannot_store)
        })?;

        let witnesses = witnesses.into_iter();
        for (offset, len) in
            witnesses.flat_map(|it| pieces(it.start, it.end - it.start, RECORD_MAX_BYTES))
        {
            buffer.resize(len as usize, 0);
            disk.read_with_retries(offset, &mut buffer)?;
            let record =
                Record::Expect { extent: Extent { offset, len }, checksum: checksum(&buffer) };
            writer.add(record).map_err(cannot_store)?;
        }

        // Step 2 adds its checksums, and by then it is too late to run out of space.
        writer.flush().map_err(cannot_store)?;
        let (end, rest) = (writer.written_bytes, early_pieces * EXPECT_BYTES + END_BYTES);
        start_write_back(file.file(), 0..end).map_err(cannot_store)?;
        match fallocate(file.file(), FallocateFlags::FALLOC_FL_KEEP_SIZE, end as i64, rest as i64) {
            Err(errno @ (Errno::ENOSPC | Errno::EDQUOT)) => Err(cannot_store(errno.into())),
            _ => Ok(Self { layer, routes, file, path, writer, total_bytes }),
        }
    }

    /// Steps 2 to 7, which use the layer up. An error says what is left.
    pub fn apply(mut self, disk: &mut dyn Disk, progress: Progress) -> Result<()> {
        let with =
            |left: &str, error: Error| Error::new(error.errno(), format_args!("{error}; {left}"));
        let still_old = |error| with("its files are unchanged", error);
        self.copy_early(disk, progress).map_err(still_old)?;
        let Self { layer, mut file, path, writer, .. } = self;
        std::thread::scope(|scope| {
            // The host takes a while to free that much, and can do so while it flushes.
            let _ = std::thread::Builder::new().spawn_scoped(scope, || layer.free());
            let name_redo = || {
                writer.finish().map_err(cannot_store)?;
                let redo = RedoFile::open(file.file().try_clone()?)?;
                // Whatever the old sectors' checksums were taken from must be durable too.
                disk.flush().map_err(cannot_write)?;
                file.commit_new_durably().map_err(|error| cannot_store(error.into()))?;
                Result::Ok(redo)
            };
            let redo = name_redo().map_err(still_old)?;
            let finished = run_from(Step::Mark, &redo, disk, progress);
            finished.and_then(|()| Ok(remove(&path)?)).map_err(|error| {
                let advice = "from which the next keelfs that opens the image settles the change";
                with(&format!("keep {}, {advice}", printable(&path)), error)
            })
        })
    }

    fn copy_early(&mut self, disk: &mut dyn Disk, progress: Progress) -> Result<()> {
        let (Self { layer, routes, writer, .. }, mut buffer) = (self, Vec::new());
        for_each_piece((layer, routes), disk.size(), |extent, change, route| {
            let Extent { offset, len } = extent;
            match (route, change) {
                (None | Some(Route::Mark), _) => Ok(()),
                (_, Change::Zeroed) => disk.zero(offset, len).map_err(cannot_write),
                (_, Change::Discarded) => disk.discard(offset, len).map_err(cannot_write),
                (_, Change::Written) => {
                    buffer.resize(len as usize, 0);
                    layer.read_written(offset, &mut buffer).map_err(cannot_read_layer)?;
                    let record = Record::Expect { extent, checksum: checksum(&buffer) };
                    writer.add(record).map_err(cannot_store)?;
                    progress(len);
                    disk.write_at(offset, &buffer).map_err(cannot_write)
                }
            }
        })?;
        layer.check_write_back().map_err(cannot_read_layer)
    }
}

//! Which partition goes where, by `--mount` and by fstab.

use keelfs_base::{Errno, Error, Printable, Result};
use slog::{Logger, warn};

use super::args::MountArg;
use super::fstab::{self, Fstab, Line, components};
use crate::info::PartitionInfo;

/// Each takes three processes and a cache.
const MOUNTS_MAX: usize = 16;

pub struct Wanted {
    pub partition: u32,
    pub directory: Vec<u8>,
    pub read_only: bool,
    /// If its mount point cannot be used, that is worth only a warning.
    pub nofail: bool,
    /// The option or the line that asks for it, for messages.
    pub origin: String,
}

/// In the order of mounting: a directory comes after those above it.
pub fn plan(
    options: &[MountArg],
    fstab: &Fstab,
    (partitions, root): (&[PartitionInfo], Option<u32>),
    log: &Logger,
) -> Result<Vec<Wanted>> {
    let mut wanted = Vec::new();
    let is_open = |wanted: &[Wanted], number| {
        root == Some(number) || wanted.iter().any(|it| it.partition == number)
    };
    for MountArg { partition, directory } in options.iter().cloned() {
        let origin = format!("--mount {partition}:{}", Printable(&directory));
        if root == Some(partition) && components(&directory).is_empty() {
            continue;
        } else if is_open(&wanted, partition) {
            let cause = format_args!("{origin}: partition {partition} is in the tree already");
            return Err(Error::new(Errno::EBUSY, cause));
        }
        wanted.push(Wanted { partition, directory, read_only: false, nofail: false, origin });
    }
    let lines = Vec::from_iter(fstab.lines.iter().map(|it| (it, fstab.find(it, partitions))));
    for (line @ Line { name, directory, read_only, nofail, .. }, found) in &lines {
        let is_covered = lines.iter().any(|(other, found)| {
            other.number > line.number
                && !found.is_empty()
                && components(&other.directory) == components(directory)
        });
        let is_given = |it: &MountArg| components(&it.directory) == components(directory);
        if line.noauto || is_covered || options.iter().any(is_given) {
            continue;
        }
        let origin = format!("{}, line {}", fstab::PATH, line.number);
        let (name, place) = (Printable(name), Printable(directory));
        let left_out = |why: String| warn!(log, "{origin}: nothing is mounted at {place}: {why}");
        match found[..] {
            [] => left_out(format!("{name} is no partition of this disk that keelfs can open")),
            [found] if options.iter().any(|it| it.partition == found.number) => {}
            [found] if is_open(&wanted, found.number) => {
                left_out(format!("partition {} is in the tree already", found.number));
            }
            [PartitionInfo { number, volume: None, format, .. }] => {
                let format = format.as_deref().unwrap_or("nothing that keelfs recognises");
                left_out(format!("partition {number} holds {format}"));
            }
            [found] => wanted.push(Wanted {
                partition: found.number,
                directory: directory.clone(),
                read_only: *read_only,
                nofail: *nofail,
                origin,
            }),
            [one, other, ..] => {
                return Err(Error::invalid(format_args!(
                    "{origin}: {name} fits partitions {} and {}; choose with --mount N:{place}",
                    one.number, other.number
                )));
            }
        }
    }
    if wanted.len() > MOUNTS_MAX {
        let cause = format_args!("at most {MOUNTS_MAX} partitions can be mounted");
        return Err(Error::new(Errno::EMFILE, cause));
    }
    wanted.sort_by_key(|it| components(&it.directory).len());
    Ok(wanted)
}

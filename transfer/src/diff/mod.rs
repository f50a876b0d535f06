//! Compares two trees. Each is read once, in the order of a sorted walk, and the two are merged.

mod compare;
mod digest;
mod index;
mod report;
mod side;

use std::cmp::Ordering;
use std::io;

pub use report::{Aspect, Change, DiffReport, Difference};

use crate::entry::Body;
use crate::job::{Job, Result};
use crate::source_kind::SourceContext;
use crate::{Monitor, Source, Stage, path};
use index::Index;
use report::Differences;
use side::{Side, Walk};

/// Finds the paths at which two trees differ, as `keelfs diff` does.
///
/// It compares every [`Aspect`] but the time. Files of equal size are read to find out, whatever
/// their times. A hole equals zeros, and each name of a file counts as a file of its own.
///
/// ```no_run
/// use transfer::{Diff, Source};
///
/// # fn main() -> std::io::Result<()> {
/// let fs = libfs::Session::options().read_only(true).start("root.img")?;
/// let (old, new) = (Source::open("rootfs.tar.gz")?, Source::image(&fs, "root.img")?);
/// for difference in Diff::new(old, new).run()?.differences {
///     println!("{difference}");
/// }
/// fs.close()
/// # }
/// ```
#[derive(Debug)]
pub struct Diff<'a> {
    old: Source,
    new: Source,
    compares_times: bool,
    root_owned: bool,
    monitor: Monitor<'a>,
}

impl<'a> Diff<'a> {
    /// An archive stands for the tree that it unpacks to.
    pub fn new(old: Source, new: Source) -> Self {
        Self { old, new, compares_times: false, root_owned: false, monitor: Monitor::new() }
    }

    /// Also compares the times of modification.
    #[must_use]
    pub fn times(self, compares_times: bool) -> Self {
        Self { compares_times, ..self }
    }

    /// Takes root as the owner of everything on a side that is no disk image.
    #[must_use]
    pub fn root_owned(self, root_owned: bool) -> Self {
        Self { root_owned, ..self }
    }

    /// Sets who hears of progress and of entries that cannot be read, and may cancel.
    #[must_use]
    pub fn monitor(self, monitor: Monitor<'a>) -> Self {
        Self { monitor, ..self }
    }

    /// An entry that cannot be read is counted in the report, and the rest are compared. An error
    /// means that the work could not go on, as in a damaged archive.
    pub fn run(mut self) -> io::Result<DiffReport> {
        let job = Job::new(&self.monitor, Stage::Comparing);
        let mut differences = Differences::default();
        let (old_is_image, new_is_image) = (self.old.kind.is_image(), self.new.kind.is_image());
        let merged = with_side(&job, &mut self.old, self.root_owned, |old| {
            with_side(&job, &mut self.new, self.root_owned, |new| {
                merge(&job, old, new, self.compares_times, &mut differences)
            })
        });
        // An interruption also breaks the streams that are being read.
        job.check_interrupt().and(merged)?;
        job.show_progress();
        match (old_is_image, new_is_image) {
            (true, false) => differences.forget_empty_lost_and_found(Change::Deleted),
            (false, true) => differences.forget_empty_lost_and_found(Change::Added),
            _ => {}
        }
        Ok(differences.into_report(job.failures()))
    }
}

fn with_side(
    job: &Job,
    Source { name, kind }: &mut Source,
    root_owned: bool,
    work: impl FnOnce(&mut Side) -> Result<()>,
) -> Result<()> {
    let (context, root_owned) = (SourceContext::default(), root_owned && !kind.is_image());
    kind.prepare(job, &context)?;
    if kind.is_sorted() {
        let reader = kind.reader(job, &context)?;
        return work(&mut Side::Walked(Walk::new(job, name, reader, root_owned)));
    }
    let index = Index::read(job, name, &mut *kind.reader(job, &context)?)?;
    work(&mut Side::Indexed(Box::new(index.items(job, name, root_owned))))
}

fn merge(
    job: &Job,
    old: &mut Side,
    new: &mut Side,
    compares_times: bool,
    differences: &mut Differences,
) -> Result<()> {
    let (mut next_old, mut next_new) = (old.next()?, new.next()?);
    loop {
        let (path, change) = match (&next_old, &next_new) {
            (None, None) => return Ok(()),
            (Some(before), None) => (&before.path, Change::Deleted),
            (None, Some(after)) => (&after.path, Change::Added),
            (Some(before), Some(after)) => match walk_order(&before.path, &after.path) {
                Ordering::Less => (&before.path, Change::Deleted),
                Ordering::Greater => (&after.path, Change::Added),
                Ordering::Equal => (&before.path, Change::Modified),
            },
        };
        if let (Change::Modified, Some(before), Some(after)) = (change, &next_old, &next_new) {
            let aspects = compare::aspects(job, (old, before), (new, after), compares_times)?;
            if !aspects.is_empty() {
                differences.push(path, change, aspects)?;
            }
        } else if is_known_to_be_absent(job, path) {
            let item = if change == Change::Added { &next_new } else { &next_old };
            let is_directory = item.as_ref().is_some_and(|it| matches!(it.body, Body::Directory));
            differences.push_unmatched(path, change, is_directory)?;
        }
        if change != Change::Added {
            next_old = old.next()?;
        }
        if change != Change::Deleted {
            next_new = new.next()?;
        }
        job.count_entry()?;
    }
}

/// For a path that one side has not yielded. An archive need not describe its root, and a side
/// passes over what it cannot read.
fn is_known_to_be_absent(job: &Job, path: &[u8]) -> bool {
    let mut way = path::ancestors(path).chain([&b""[..]]);
    !path.is_empty() && (job.failures() == 0 || !way.any(|it| job.has_failed(it)))
}

/// A walk has `a/b` before `a.b`, although a dot sorts before a slash.
fn walk_order(first: &[u8], second: &[u8]) -> Ordering {
    match first == second {
        true => Ordering::Equal,
        false => path::components(first).cmp(path::components(second)),
    }
}

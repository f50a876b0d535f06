//! All that a new tree is to hold: its sources, each laid over the last, and its tables. The tree
//! lies on one volume, or on several that are mounted on each other.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use keelfs_base::Kind;
use libfs::Session;

use crate::entry::{Body, Entry, LABEL, without_holes};
use crate::image::warn_if_root_is_closed;
use crate::job::{ErrorPolicy, Job, Named, Result};
use crate::mounts::{Accepts, MountPoint, MountTable, Place, Volumes};
use crate::path::join;
use crate::source_kind::SourceContext;
use crate::split::{SplitWriter, needs_copy};
use crate::tables::{
    DeviceTable, DeviceTableFormat, FileContexts, FstabLine, apply_table, write_fstab,
};
use crate::{Monitor, Source, Stage};

/// Past this many, a second attempt may repeat a warning.
const REMEMBERED_WARNINGS_MAX: usize = 10_000;

/// Is shown the number of a source, that of a volume, and an entry with its path on that volume.
pub type Visitor<'v> = &'v mut dyn FnMut(usize, usize, &Entry);

/// Something that applies to a directory of the tree.
struct Below<T> {
    top: Vec<u8>,
    what: T,
}

pub struct ImageContents<'a> {
    pub context: SourceContext,
    /// Unless it is empty, /etc/fstab gets these lines.
    pub fstab: Vec<FstabLine>,
    monitor: Monitor<'a>,
    mount_points: Vec<MountPoint>,
    sources: Vec<Below<Source>>,
    device_tables: Vec<Below<DeviceTable>>,
    file_contexts: Vec<Below<FileContexts>>,
    failed_volume: Cell<Option<usize>>,
}

impl<'a> ImageContents<'a> {
    /// The `mount_points` are sorted, and the first is the root. A volume goes by its index there.
    pub fn new(monitor: &Monitor<'a>, mount_points: Vec<MountPoint>) -> Self {
        let (inner, said) = (monitor.clone(), RefCell::new(HashSet::new()));
        let monitor = monitor.clone().on_warning(move |line| {
            let mut said = said.borrow_mut();
            if said.len() == REMEMBERED_WARNINGS_MAX || said.insert(line.to_owned()) {
                inner.warn(line);
            }
        });
        Self {
            context: SourceContext::default(),
            fstab: Vec::new(),
            monitor,
            mount_points,
            sources: Vec::new(),
            device_tables: Vec::new(),
            file_contexts: Vec::new(),
            failed_volume: Cell::new(None),
        }
    }

    /// Adds what goes into the mount point `top`. It reads the tables, so that a slip in one shows
    /// before anything is written.
    pub fn add(
        &mut self,
        top: &[u8],
        sources: Vec<Source>,
        device_table: Option<(&Path, Option<DeviceTableFormat>)>,
        file_contexts: Option<&Path>,
    ) -> Result<()> {
        let job = Job::new(&self.monitor, Stage::Measuring);
        self.sources.extend(sources.into_iter().map(|what| Below { top: top.into(), what }));
        if let Some((path, format)) = device_table {
            let what = DeviceTable::read(&job, path, format)?;
            self.device_tables.push(Below { top: top.into(), what });
        }
        if let Some(path) = file_contexts {
            self.file_contexts
                .push(Below { top: top.into(), what: FileContexts::read(&job, path)? });
        }
        Ok(())
    }

    /// Does what the sources need done before they are copied, such as verifying a container
    /// image's layers. With `visit`, it also reads through them all and shows it each entry.
    pub fn prepare(&mut self, visit: Option<Visitor<'_>>) -> Result<()> {
        let job = Job::new(&self.monitor, Stage::Measuring);
        let prepared = self.prepare_with(&job, visit);
        job.check_interrupt().and(prepared)
    }

    fn prepare_with(&mut self, job: &Job, visit: Option<Visitor<'_>>) -> Result<()> {
        self.sources.iter_mut().try_for_each(|it| it.what.kind.prepare(job, &self.context))?;
        let Some(visit) = visit else { return Ok(()) };
        let mut show = |source, Place { volume, path }, entry: &mut Entry| {
            let in_tree = || join(&self.mount_points[volume].path, &path);
            let file_type = entry.body.file_type().unwrap_or(Kind::File);
            for contexts in &self.file_contexts {
                if let Ok(Some((_, label))) = contexts.what.label(&in_tree(), file_type) {
                    entry.metadata.set_xattr(LABEL, label.to_vec());
                }
            }
            entry.path = path;
            visit(source, volume, entry);
        };
        let mut mounts = MountTable::new(&self.mount_points);
        for (index, source) in self.sources.iter_mut().enumerate() {
            let show = &mut |place, entry: &mut Entry| show(index, place, entry);
            scan(job, &self.context, &mut mounts, source, index > 0, show)?;
        }
        for Below { top, what: table } in &self.device_tables {
            for mut entry in table.entries() {
                if let Ok(place) = mounts.locate(&join(top, &entry.path), false) {
                    show(self.sources.len(), place, &mut entry);
                }
            }
        }
        job.conclude(Ok(())).map(drop).map_err(Into::into)
    }

    /// Fills empty volumes, one for each mount point that holds something. It does not sync.
    pub fn fill(&mut self, sessions: &[Option<&Session>]) -> io::Result<()> {
        let job = Job::new(&self.monitor, Stage::Copying);
        let filled = self.fill_with(&job, sessions);
        job.conclude(filled).map(drop)
    }

    /// The volume on which [`Self::fill`] has stopped.
    pub fn failed_volume(&self) -> Option<usize> {
        self.failed_volume.get()
    }

    fn fill_with(&mut self, job: &Job, sessions: &[Option<&Session>]) -> Result<()> {
        job.estimate(|| {
            let mut each =
                self.sources.iter_mut().map(|it| it.what.kind.total_bytes(job, &self.context));
            each.try_fold(0u64, |sum, bytes| Some(sum.saturating_add(bytes?)))
        });
        let mounts = MountTable::new(&self.mount_points);
        let mut volumes = Volumes { mounts, sessions, failed: &self.failed_volume };
        let mut writer = SplitWriter::new(job, &mut volumes)?;
        for Below { top, what: source } in &mut self.sources {
            writer.write(&mut *source.kind.reader(job, &self.context)?, top)?;
        }
        let has_set_root = writer.close()?;
        sessions[0].into_iter().for_each(|root| warn_of_packed_container(job, root));
        make_mount_points(&volumes)?;
        if !self.fstab.is_empty() {
            write_fstab(&volumes, &self.fstab)?;
        }
        self.device_tables
            .iter()
            .try_for_each(|it| apply_table(job, &volumes, &it.top, &it.what))?;
        self.file_contexts.iter().try_for_each(|it| it.what.apply(job, &volumes, &it.top))?;
        sessions[0]
            .filter(|_| has_set_root)
            .map_or(Ok(()), |root| warn_if_root_is_closed(job, root))
    }
}

/// Shows each entry of a source at each place where it will be made.
fn scan(
    job: &Job,
    context: &SourceContext,
    mounts: &mut MountTable<'_>,
    Below { top, what: source }: &mut Below<Source>,
    is_overlay: bool,
    show: &mut dyn FnMut(Place, &mut Entry),
) -> Result<()> {
    // The hard links that will be copies, by the paths of their targets in the source. With each,
    // whether the volume that it is read from keeps holes.
    let (mut copies, mut outcome) = (HashMap::<_, Vec<(Place, bool)>>::new(), Ok(()));
    source.kind.scan(job, context, &mut |mut entry| {
        let path = join(top, &entry.path);
        let places = match mounts.route(job, &path, &entry.body, is_overlay) {
            Ok(places) => places,
            Err(failure) => {
                outcome = outcome.clone().and(Err(failure).named(&join(b"/", &path)));
                return;
            }
        };
        for place in places.into_iter().flatten() {
            if let Body::HardLink(target) = &entry.body
                && let Ok(original) = mounts.locate(&join(top, target), false)
                && needs_copy(mounts, &original, &place)
            {
                let [from, to] = [&original, &place].map(|it| &mounts.points[it.volume]);
                let earlier = copies.entry(target.clone()).or_default();
                // Further names on that volume are links to the copy, if both files can be known again.
                let is_shared = from.has_generations && to.has_generations;
                if !(is_shared && earlier.iter().any(|it| it.0.volume == place.volume)) {
                    earlier.push((place, from.accepts == Accepts::Anything));
                    continue;
                }
            }
            show(place, &mut entry);
        }
    })?;
    if outcome.is_err() || copies.is_empty() {
        return outcome;
    }
    // A link does not say how large its file is. Reading again is rare, and remembers no more.
    job.with_policy(ErrorPolicy::Ignore, || {
        source.kind.scan(job, context, &mut |mut entry| {
            for (place, has_holes) in copies.remove(&entry.path).into_iter().flatten() {
                if let (Body::File { size, runs }, false) = (&mut entry.body, has_holes) {
                    *runs = without_holes(*size);
                }
                show(place, &mut entry);
            }
        })
    })
}

/// Those that no source has brought.
fn make_mount_points(volumes: &Volumes<'_>) -> Result<()> {
    for (volume, point) in volumes.mounts.points.iter().enumerate() {
        let Some(Place { volume, path }) = volumes.mounts.covered_by(volume) else { continue };
        let path = Path::new("/").join(OsStr::from_bytes(&path));
        volumes.on(volume, |it| it.create_dir_all(path).named(&join(b"/", &point.path)))?;
    }
    Ok(())
}

fn warn_of_packed_container(job: &Job, root: &Session) {
    let has = |name| root.exists(name).is_ok_and(|exists| exists);
    if has("/oci-layout") || has("/manifest.json") && has("/repositories") {
        let advice = "to unpack it, put oci:, oci-archive: or docker-archive: before its name";
        job.warn(b"/", format_args!("a container image was copied as it is stored; {advice}"));
    }
}

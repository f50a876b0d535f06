//! All that a new image is to hold: its sources, each laid over the last, and its tables.

use std::cell::RefCell;
use std::collections::HashSet;
use std::io;
use std::path::Path;

use keelfs_base::Kind;
use libfs::Session;

use crate::entry::{Entry, LABEL};
use crate::image::{ImageWriter, Settings, warn_if_root_is_closed};
use crate::job::{Job, Result};
use crate::source_kind::SourceContext;
use crate::tables::{DeviceTable, DeviceTableFormat, FileContexts, apply_table};
use crate::{Merge, Monitor, Source, Stage};

/// Past this many, a second attempt may repeat a warning.
const REMEMBERED_WARNINGS_MAX: usize = 10_000;

pub struct ImageContents<'a> {
    pub context: SourceContext,
    pub root_owned: bool,
    monitor: Monitor<'a>,
    sources: Vec<Source>,
    device_table: Option<DeviceTable>,
    file_contexts: Option<FileContexts>,
}

impl<'a> ImageContents<'a> {
    /// Reads the tables, so that a slip in one shows before anything is written.
    pub fn new(
        monitor: &Monitor<'a>,
        sources: Vec<Source>,
        device_table: Option<(&Path, Option<DeviceTableFormat>)>,
        file_contexts: Option<&Path>,
    ) -> Result<Self> {
        let (inner, said) = (monitor.clone(), RefCell::new(HashSet::new()));
        let monitor = monitor.clone().on_warning(move |line| {
            let mut said = said.borrow_mut();
            if said.len() == REMEMBERED_WARNINGS_MAX || said.insert(line.to_owned()) {
                inner.warn(line);
            }
        });
        let job = Job::new(&monitor, Stage::Measuring);
        let device_table =
            device_table.map(|(path, format)| DeviceTable::read(&job, path, format)).transpose()?;
        let file_contexts = file_contexts.map(|path| FileContexts::read(&job, path)).transpose()?;
        Ok(Self {
            context: SourceContext::default(),
            root_owned: false,
            monitor,
            sources,
            device_table,
            file_contexts,
        })
    }

    /// Does what the sources need done before they are copied, such as verifying a container
    /// image's layers. With `visit`, it also reads through them all and shows it each entry.
    pub fn prepare(&mut self, visit: Option<&mut dyn FnMut(&Entry)>) -> Result<()> {
        let job = Job::new(&self.monitor, Stage::Measuring);
        let prepared = self.prepare_with(&job, visit);
        job.check_interrupt().and(prepared)
    }

    fn prepare_with(&mut self, job: &Job, visit: Option<&mut dyn FnMut(&Entry)>) -> Result<()> {
        self.sources.iter_mut().try_for_each(|source| source.kind.prepare(job, &self.context))?;
        let Some(visit) = visit else { return Ok(()) };
        let mut labelled = |mut entry: Entry| {
            let file_type = entry.body.file_type().unwrap_or(Kind::File);
            let label = self.file_contexts.as_ref().map(|it| it.label(&entry.path, file_type));
            if let Some(Ok(Some((_, label)))) = label {
                entry.metadata.set_xattr(LABEL, label.to_vec());
            }
            visit(&entry);
        };
        for source in &mut self.sources {
            source.kind.scan(job, &self.context, &mut labelled)?;
        }
        self.device_table.iter().flat_map(DeviceTable::entries).for_each(labelled);
        job.conclude(Ok(())).map(drop).map_err(Into::into)
    }

    /// Fills the root of an empty image. It does not sync.
    pub fn fill(&mut self, session: &Session) -> io::Result<()> {
        let job = Job::new(&self.monitor, Stage::Copying);
        let filled = self.fill_with(&job, session);
        job.conclude(filled).map(drop)
    }

    fn fill_with(&mut self, job: &Job, session: &Session) -> Result<()> {
        job.estimate(|| {
            let mut each =
                self.sources.iter_mut().map(|it| it.kind.total_bytes(job, &self.context));
            each.try_fold(0u64, |sum, bytes| Some(sum.saturating_add(bytes?)))
        });
        let settings = Settings { root_owned: self.root_owned, ..Settings::default() };
        let mut writer = ImageWriter::new(job, session, b"/", settings)?;
        for (index, source) in self.sources.iter_mut().enumerate() {
            let merge = if index == 0 { Merge::Plain } else { Merge::Overlay };
            writer.write(&mut *source.kind.reader(job, &self.context)?, merge)?;
        }
        let has_set_root = writer.close()?;
        let has = |name| session.exists(name).is_ok_and(|exists| exists);
        if has("/oci-layout") || has("/manifest.json") && has("/repositories") {
            let advice = "to unpack it, put oci:, oci-archive: or docker-archive: before its name";
            job.warn(b"/", format_args!("a container image was copied as it is stored; {advice}"));
        }
        self.device_table.iter().try_for_each(|table| apply_table(job, session, table))?;
        self.file_contexts.iter().try_for_each(|contexts| contexts.apply(job, session))?;
        if has_set_root { warn_if_root_is_closed(job, session) } else { Ok(()) }
    }
}

//! The image without its layer and with it, for reading.

use std::sync::Arc;

use keelfs_base::{Errno, Result};
use keelfs_image::{Image, Part};
use keelfs_supervisor::Config;
use transfer::Monitor;

use crate::volumes::{Tree, Volumes};

pub(super) struct Views {
    pub old: Config,
    pub new: Config,
}

impl Views {
    pub fn new(config: &Config, layered: &Arc<Image>) -> Result<Self> {
        let view = |image: &Arc<Image>| {
            // The work's own servers have given every warning already.
            let log = slog::Logger::root(slog::Discard, slog::o!());
            let mut view = Config {
                within: Some(Arc::clone(image)),
                cache_bytes: config.cache_bytes,
                ..Config::new(&config.image, log)
            };
            view.options.read_only = true;
            view
        };
        Ok(Self { old: view(layered.base().ok_or(Errno::EINVAL)?), new: view(layered) })
    }

    pub fn print_differences(self, tree: &Tree, monitor: Monitor) -> Result<()> {
        let start = |view: Config| {
            let part = Part::Offset(tree.extents[0].offset);
            let suite = Volumes::start(Config { part, ..view }, &tree.mounts)?;
            Result::Ok((suite.session()?, suite))
        };
        let (old, new) = (start(self.old)?, start(self.new)?);
        crate::diff::print(&crate::diff::between(&old.0, &new.0, monitor)?)
    }
}

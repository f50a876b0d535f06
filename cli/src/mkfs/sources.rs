//! The sources and the tables that fill a tree, as the user has named them.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use keelfs_base::Error;
use keelfs_image::Image;
use keelfs_supervisor::Config;
use transfer::internal::ImageContents;
use transfer::{DeviceTableFormat, Source};

use crate::services::Services;

/// Another image is read once, in order, and its cache counts against the same limit on memory.
const SOURCE_CACHE_BYTES: usize = 16 << 20;

#[derive(Clone, Debug, Default)]
pub struct Sources {
    /// Where the paths in `spellings` start.
    pub folder: PathBuf,
    pub spellings: Vec<PathBuf>,
    pub platform: Option<String>,
    pub device_table: Option<PathBuf>,
    pub device_table_format: Option<DeviceTableFormat>,
    pub file_contexts: Option<PathBuf>,
    pub allow_backing: bool,
}

/// The servers of the sources that are images. They must outlive their readers.
pub struct SourceServers<'a> {
    cache_bytes: usize,
    program: Option<&'a Path>,
    running: Vec<Services>,
}

impl<'a> SourceServers<'a> {
    pub fn new(cache_bytes: usize, program: Option<&'a Path>) -> Self {
        Self { cache_bytes: cache_bytes.min(SOURCE_CACHE_BYTES), program, running: Vec::new() }
    }
}

impl Sources {
    pub fn is_empty(&self) -> bool {
        self.spellings.is_empty() && self.device_table.is_none() && self.file_contexts.is_none()
    }

    /// Opens them, for the mount point `top`. Says whether one has taken the platform.
    pub fn add_to(
        &self,
        contents: &mut ImageContents<'_>,
        top: &[u8],
        servers: &mut SourceServers<'_>,
    ) -> io::Result<bool> {
        let sources = self.spellings.iter().map(|spelling| self.open(spelling, servers));
        let mut sources = sources.collect::<io::Result<Vec<_>>>()?;
        let has_platform = self.platform.as_ref().is_some_and(|platform| {
            sources.iter_mut().fold(false, |any, source| source.choose_platform(platform) | any)
        });
        let table = self.device_table.as_deref().map(|path| (path, self.device_table_format));
        contents.add(top, sources, table, self.file_contexts.as_deref())?;
        Ok(has_platform)
    }

    pub fn unused_platform() -> Error {
        Error::invalid("a platform is given, but no source is a container image")
    }

    fn open(&self, spelling: &Path, servers: &mut SourceServers<'_>) -> io::Result<Source> {
        let image = spelling.as_os_str().as_bytes().strip_prefix(b"image:");
        let image = image.filter(|_| self.folder.join(spelling).symlink_metadata().is_err());
        let Some(image) = image.map(|it| Path::new(OsStr::from_bytes(it))) else {
            return Source::open_in(&self.folder, spelling);
        };
        let image = if Image::is_remote(image) { image.into() } else { self.folder.join(image) };
        let mut config = Config::new(image, crate::process::log::stderr());
        (config.options.read_only, config.cache_bytes) = (true, servers.cache_bytes);
        config.allow_backing = self.allow_backing;
        let services = Services::start(config, servers.program)?;
        let source = Source::image(&services.session, spelling);
        servers.running.push(services);
        source
    }
}

//! The file that describes a disk. It is a stored format: see docs/building.md.
//!
//! All that can be refused without reading a source is refused here, with its line.

mod keys;
mod partition;
mod values;

use std::fs::File;
use std::path::{Path, PathBuf};

use keelfs_base::{Error, Result, about, printable};
use keelfs_image::{DiskLayout, ExactSize, Guid, Scheme};
pub use keys::Located;
use keys::{Document, Refusal, Section};
pub use partition::{Contents, Kind, PartitionSpec, Sizing};
use transfer::DeviceTableFormat;
use transfer::internal::{Job, Location, Text};

use crate::mkfs::Sources;

const DISK_KEYS: [&str; 9] =
    ["table", "size", "sector", "id", "seed", "gpt-entries", "write-fstab", "raw", "partition"];
/// The disk takes these, and so does a partition.
const SOURCE_KEYS: [&str; 7] = [
    "from",
    "root-owned",
    "platform",
    "device-table",
    "device-table-format",
    "file-contexts",
    "allow-backing",
];
const LOADER_KEYS: [&str; 4] = ["file", "offset", "skip", "size"];
const LOADERS_MAX: usize = 128;

#[derive(Clone, Copy, Debug)]
pub enum DiskId {
    Gpt(Guid),
    Mbr(u32),
}

/// A range of a host's file, to be copied as it is.
pub struct Input {
    pub file: File,
    pub name: PathBuf,
    pub start: u64,
    pub len: u64,
}

pub struct Loader {
    pub input: Input,
    pub offset: Located<u64>,
}

pub struct Spec {
    pub scheme: Located<Scheme>,
    pub sector_bytes: Located<u64>,
    pub size: Located<Option<u64>>,
    pub gpt_entries: Located<Option<u64>>,
    pub id: Option<DiskId>,
    pub seed: Option<String>,
    pub writes_fstab: Located<bool>,
    pub sources: Located<Sources>,
    pub root_owned: bool,
    pub loaders: Vec<Loader>,
    pub partitions: Vec<PartitionSpec>,
}

impl Spec {
    pub fn read(job: &Job, path: &Path) -> Result<Self> {
        let text = Text::read(job, path)?;
        let document = Document::new(&text);
        let table = document.parse()?;
        let disk = Section::top(&document, &table);
        let folder = path.parent().unwrap_or(Path::new(""));
        let mut spec = Self::of_disk(&disk, folder)?;
        for section in disk.sections("raw", LOADERS_MAX)? {
            spec.loaders.push(Loader::new(&section, folder)?);
        }
        for section in disk.sections("partition", DiskLayout::PARTITIONS_MAX)? {
            let partition = PartitionSpec::new(&section, &spec)?;
            spec.partitions.push(partition);
        }
        if spec.partitions.is_empty() {
            return Err(disk.missing("at least one [[partition]]"));
        }
        spec.check_tree().map(|()| spec)
    }

    fn of_disk(disk: &Section<'_>, folder: &Path) -> Result<Self> {
        disk.allow_only(&[&DISK_KEYS[..], &SOURCE_KEYS].concat(), &[])?;
        let schemes = [("gpt", Scheme::Gpt), ("mbr", Scheme::Mbr)];
        let scheme =
            disk.or(disk.located("table", |it| values::choice(it, &schemes))?, Scheme::Gpt);
        let sectors = [("512", 512), ("4096", 4096), ("512B", 512), ("4K", 4096)];
        let sector_bytes = disk.or(disk.located("sector", |it| values::choice(it, &sectors))?, 512);
        let id = disk.get("id", |id| match scheme.value {
            Scheme::Gpt => values::guid(id).map(DiskId::Gpt),
            Scheme::Mbr => match values::hexadecimal(id, 8)? {
                Some(id @ 1..) => Ok(DiskId::Mbr(id)),
                _ => Err(Refusal::offering("an MBR's id is 8 hex digits, not all 0", "1a2b3c4d")),
            },
        })?;
        if scheme.value == Scheme::Mbr {
            disk.forbid(&["gpt-entries"], "does not apply to an MBR")?;
        }
        let size = disk.located("size", |size| match size.as_str() {
            Some("auto") => Ok(None),
            _ => values::sectors(size, sector_bytes.value).map(Some),
        })?;
        let most = DiskLayout::PARTITIONS_MAX as u64;
        let gpt_entries =
            disk.located("gpt-entries", |it| values::number(it, 1, most).map(Some))?;
        let defaults = Sources { folder: folder.to_owned(), ..Sources::default() };
        Ok(Self {
            scheme,
            sector_bytes,
            size: disk.or(size, None),
            gpt_entries: disk.or(gpt_entries, None),
            id,
            seed: disk.get("seed", values::word)?,
            writes_fstab: disk.or(disk.located("write-fstab", values::flag)?, false),
            sources: read_sources(disk, &defaults)?,
            root_owned: disk.get("root-owned", values::flag)?.unwrap_or(false),
            loaders: Vec::new(),
            partitions: Vec::new(),
        })
    }

    fn check_tree(&self) -> Result<()> {
        let has_volume = |it: &&PartitionSpec| matches!(it.contents, Contents::Volume(_));
        let mounts = || self.partitions.iter().filter(has_volume).flat_map(|it| &it.mount);
        if !self.sources.value.is_empty() && mounts().next().is_none() {
            let cause = "no partition holds the tree; mount = \"/\" in one of them would work";
            return Err(self.sources.location.invalid(cause));
        }
        if self.writes_fstab.value && !mounts().any(|it| matches!(&it[..], "" | "etc")) {
            let cause = "no partition that is made here holds /etc/fstab; give one mount = \"/\"";
            return Err(self.writes_fstab.location.invalid(cause));
        }
        let all = [&self.sources].into_iter().chain(self.partitions.iter().map(|it| &it.sources));
        let each = all.flat_map(|it| it.value.spellings.iter().map(|name| (name, &it.location)));
        match each.filter(|(name, _)| name.as_os_str() == "-").nth(1) {
            Some((_, location)) => Err(location.invalid("stdin can be only one of the sources")),
            None => Ok(()),
        }
    }
}

/// A partition's sources get their folder, platform and trust from the `disk`'s.
fn read_sources(section: &Section<'_>, disk: &Sources) -> Result<Located<Sources>> {
    let formats =
        [("buildroot", DeviceTableFormat::Buildroot), ("genext2fs", DeviceTableFormat::Genext2fs)];
    let spellings = section.get("from", values::texts)?.unwrap_or_default();
    let file = |key| Ok::<_, Error>(section.get(key, values::path)?.map(|it| disk.folder.join(it)));
    let value = Sources {
        folder: disk.folder.clone(),
        spellings: spellings.into_iter().map(PathBuf::from).collect(),
        platform: section.get("platform", values::text)?.or(disk.platform.clone()),
        device_table: file("device-table")?,
        device_table_format: section
            .get("device-table-format", |it| values::choice(it, &formats))?,
        file_contexts: file("file-contexts")?,
        allow_backing: section.get("allow-backing", values::flag)?.unwrap_or(disk.allow_backing),
    };
    if value.device_table.is_none() {
        section.forbid(&["device-table-format"], "goes with `device-table`")?;
    }
    let location =
        ["from", "device-table", "file-contexts"].into_iter().find_map(|it| section.find(it));
    Ok(Located { value, location: location.unwrap_or_else(|| section.location.clone()) })
}

impl Input {
    fn open(folder: &Path, Located { value: name, location }: Located<PathBuf>) -> Result<Self> {
        let path = folder.join(&name);
        let open = || {
            // Opening a named pipe would wait for a writer.
            match path.metadata()? {
                found if !found.is_file() => Err(Error::invalid("it is not a regular file")),
                _ if keelfs_image::redo::find(&path).is_some() => Err(Error::invalid(
                    "a change to it was cut short; `keelfs run IMAGE true` finishes that",
                )),
                found if found.len() == 0 => Err(Error::invalid("it is empty")),
                found if found.len() > DiskLayout::SIZE_MAX => {
                    Err(Error::invalid("it is too large"))
                }
                found => Ok((File::open(&path)?, found.len())),
            }
        };
        let (file, len) = open().map_err(|error| at(&location, about(printable(&name), error)))?;
        Ok(Self { file, name, start: 0, len })
    }
}

/// Says on which line a file was named that cannot be opened.
pub fn at(location: &Location, error: impl Into<Error>) -> Error {
    let error: Error = error.into();
    let is_from_windows =
        error.errno() == keelfs_base::Errno::ENOENT && error.to_string().contains('\\');
    let advice = if is_from_windows { "; write / between the names of a path" } else { "" };
    Error::new(error.errno(), format_args!("{location}: {error}{advice}"))
}

impl Loader {
    fn new(section: &Section<'_>, folder: &Path) -> Result<Self> {
        section.allow_only(&LOADER_KEYS, &[&DISK_KEYS[..], &SOURCE_KEYS].concat())?;
        let name =
            section.located("file", values::path)?.ok_or_else(|| section.missing("a `file`"))?;
        let offset = section.located("offset", values::size)?;
        let offset = offset.ok_or_else(|| section.missing("an `offset`, such as \"32K\""))?;
        let mut input = Input::open(folder, name)?;
        let skip = section.get("skip", |skip| match values::size(skip)? {
            bytes if bytes < input.len => Ok(bytes),
            _ => Err(Refusal::new(format_args!("the file has only {}", ExactSize(input.len)))),
        })?;
        input.start = skip.unwrap_or(0);
        let rest = input.len - input.start;
        let size = section.get("size", |size| match values::size(size)? {
            bytes if (1..=rest).contains(&bytes) => Ok(bytes),
            _ => Err(Refusal::offering("it is how much of the file is copied", ExactSize(rest))),
        })?;
        input.len = size.unwrap_or(rest);
        Ok(Self { input, offset })
    }
}

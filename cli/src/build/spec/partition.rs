//! The keys of a `[[partition]]`.

use clap::ValueEnum;
use keelfs_base::{Error, Result};
use keelfs_fat::boot::Serial;
use keelfs_image::{GptEntry, Guid, MbrEntry, Scheme, kind_words};
use toml::de::DeValue;

use super::keys::{Located, Parsed, Refusal, Section};
use super::{DISK_KEYS, Input, SOURCE_KEYS, Spec, read_sources, values};
use crate::mkfs::plan::{Family, Measure, MkfsOptions, Plan};
use crate::mkfs::{Size, Sources};
use crate::{Format, Free};

const KEYS: [&str; 9] =
    ["name", "type", "id", "bootable", "offset", "size", "mount", "mount-options", "file"];
const VOLUME_KEYS: [&str; 9] = [
    "format",
    "free",
    "label",
    "uuid",
    "features",
    "block-size",
    "inodes",
    "inode-size",
    "reserved",
];

/// A partition's type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Code(u8),
    Guid(Guid),
    /// In an MBR: the code that goes with the volume's width, or this one if none is made.
    Fat(u8),
}

#[derive(Clone, Copy, Debug)]
pub enum Sizing {
    Bytes(u64),
    /// As large as its contents need.
    Fitted(Free),
    /// What is left of the disk.
    Rest,
}

pub enum Contents {
    Blank,
    ReadyMade(Input),
    Volume(Box<MkfsOptions>),
}

pub struct PartitionSpec {
    pub name: String,
    pub kind: Kind,
    pub is_esp: bool,
    pub id: Option<Guid>,
    pub is_bootable: bool,
    pub offset: Located<Option<u64>>,
    pub size: Located<Sizing>,
    /// Plain names joined by slashes. Empty for the root.
    pub mount: Option<String>,
    pub mount_options: Option<String>,
    pub contents: Contents,
    pub sources: Located<Sources>,
    pub root_owned: bool,
}

impl PartitionSpec {
    /// `disk` has the partitions before it.
    pub(super) fn new(section: &Section<'_>, disk: &Spec) -> Result<Self> {
        section.allow_only(&[&KEYS[..], &VOLUME_KEYS, &SOURCE_KEYS].concat(), &DISK_KEYS)?;
        if let Some(rest) =
            disk.partitions.last().filter(|it| matches!(it.size.value, Sizing::Rest))
        {
            return Err(rest.size.location.invalid("only the last partition can take the rest"));
        }
        let (scheme, sector_bytes) = (disk.scheme.value, disk.sector_bytes.value);
        let kind = section.get("type", |it| read_kind(it, scheme))?;
        let is_esp = kind.is_some() && kind == named_kind("esp", scheme);
        let contents = read_contents(section, disk, kind)?;
        let is_fat =
            matches!(&contents, Contents::Volume(it) if matches!(it.family, Family::Fat(_)));
        let kind = kind.or(named_kind(if is_fat { "fat" } else { "linux" }, scheme));
        let offset = section.located("offset", |it| values::sectors(it, sector_bytes).map(Some))?;
        if scheme == Scheme::Mbr {
            let why = "does not apply in an MBR, where a PARTUUID is the disk's id and a number";
            section.forbid(&["id"], why)?;
        }
        let is_taken = || Refusal::new("an earlier partition has it too");
        let id = section.get("id", |id| match values::guid(id)? {
            id if disk.partitions.iter().any(|it| it.id == Some(id)) => Err(is_taken()),
            id => Ok(id),
        })?;
        let mount = section.get("mount", |mount| match Some(values::mount_point(mount)?) {
            mount if disk.partitions.iter().any(|it| it.mount == mount) => Err(is_taken()),
            mount => Ok(mount),
        })?;
        if mount.is_none() || !disk.writes_fstab.value {
            section.forbid(&["mount-options"], "goes with `mount`, and with write-fstab = true")?;
        }
        Ok(Self {
            name: section.get("name", |it| read_name(it, scheme))?.unwrap_or_default(),
            kind: kind.ok_or_else(|| section.missing("a `type`"))?,
            is_esp,
            id,
            is_bootable: section.get("bootable", values::flag)?.unwrap_or(false),
            offset: section.or(offset, None),
            size: read_size(section, disk, &contents)?,
            mount: mount.flatten(),
            mount_options: section.get("mount-options", read_mount_options)?,
            contents,
            sources: read_sources(section, &disk.sources.value)?,
            root_owned: section.get("root-owned", values::flag)?.unwrap_or(disk.root_owned),
        })
    }

    pub fn volume(&self) -> Option<&MkfsOptions> {
        if let Contents::Volume(options) = &self.contents { Some(options) } else { None }
    }
}

fn named_kind(word: &str, scheme: Scheme) -> Option<Kind> {
    let word = match (word, scheme) {
        ("fat12", Scheme::Mbr) => return Some(Kind::Fat(0x01)),
        ("fat16", Scheme::Mbr) => return Some(Kind::Fat(0x0e)),
        ("fat" | "fat32", Scheme::Mbr) => return Some(Kind::Fat(0x0c)),
        ("fat" | "fat12" | "fat16" | "fat32", Scheme::Gpt) => "basic-data",
        ("efi" | "uefi", _) => "esp",
        _ => word,
    };
    let (_, code, guid) = kind_words().find(|(known, ..)| *known == word)?;
    if scheme == Scheme::Mbr { code.map(Kind::Code) } else { guid.map(Kind::Guid) }
}

fn read_kind(value: &DeValue<'_>, scheme: Scheme) -> Parsed<Kind> {
    let word = values::word(value)?.to_lowercase();
    let code = values::hexadecimal(value, 2)?.map(|code| code as u8);
    let guid = values::guid(value).ok();
    match (named_kind(&word, scheme), scheme, code, guid) {
        (Some(kind), ..) => return Ok(kind),
        (_, Scheme::Mbr, Some(code), _) if MbrEntry::is_reserved(code) => {
            let cause =
                "that code is the table's own; past four, partitions are logical by themselves";
            return Err(Refusal::new(cause));
        }
        (_, Scheme::Mbr, Some(code), _) => return Ok(Kind::Code(code)),
        (_, Scheme::Gpt, _, Some(guid)) => return Ok(Kind::Guid(guid)),
        _ => {}
    }
    let usable = || kind_words().filter(|(word, ..)| named_kind(word, scheme).is_some());
    if let Some((word, ..)) =
        usable().find(|it| code.is_some() && it.1 == code || guid.is_some() && it.2 == guid)
    {
        return Err(Refusal::offering("it belongs to the other kind of table", word));
    }
    let words: Vec<_> = usable().map(|(word, ..)| word).collect();
    let other = if scheme == Scheme::Mbr { "a code such as \"0c\"" } else { "a GUID" };
    Err(Refusal::new(format_args!("expected {other}, or one of {}", words.join(", "))))
}

fn read_name(value: &DeValue<'_>, scheme: Scheme) -> Parsed<String> {
    match values::text(value)? {
        name if scheme == Scheme::Gpt && name.encode_utf16().count() > GptEntry::NAME_MAX => {
            Err(Refusal::new(format_args!("it has over {} characters", GptEntry::NAME_MAX)))
        }
        name => Ok(name),
    }
}

fn read_mount_options(value: &DeValue<'_>) -> Parsed<String> {
    match values::texts(value)?.join(",") {
        options if options.is_empty() || options.contains(char::is_whitespace) => {
            Err(Refusal::offering("expected words and commas", "defaults,noatime"))
        }
        options => Ok(options),
    }
}

fn read_size(section: &Section<'_>, disk: &Spec, contents: &Contents) -> Result<Located<Sizing>> {
    let size = section.located("size", |size| match size.as_str() {
        Some("auto") => Ok(Sizing::Fitted(Free::Bytes(0))),
        Some("rest") if disk.size.value.is_none() => {
            Err(Refusal::new("the disk needs a `size` too"))
        }
        Some("rest") => Ok(Sizing::Rest),
        _ => values::sectors(size, disk.sector_bytes.value).map(Sizing::Bytes),
    })?;
    let size = section.or(size, Sizing::Fitted(Free::Bytes(0)));
    if !matches!(size.value, Sizing::Fitted(_)) {
        return section.forbid(&["free"], "is for a partition without a `size`").map(|()| size);
    } else if matches!(contents, Contents::Blank) {
        return Err(section.missing("a `size`, a `file`, a `mount` or a `from`"));
    }
    Ok(section.located("free", |it| values::free(it).map(Sizing::Fitted))?.unwrap_or(size))
}

/// What a partition of this type holds if no `format` is given. `None` if it is nothing of ours.
fn usual_format(kind: Option<Kind>, scheme: Scheme) -> Option<Format> {
    const OTHERS: [&str; 8] =
        ["swap", "lvm", "luks", "raid", "ntfs", "bios-boot", "prep", "microsoft-reserved"];
    let is = |word| kind.is_some() && kind == named_kind(word, scheme);
    match kind {
        // The codes from 0x11 are the hidden twins.
        Some(Kind::Code(0x01 | 0x11)) => Some(Format::Fat12),
        Some(Kind::Code(0x04 | 0x06 | 0x0e | 0x14 | 0x16 | 0x1e)) => Some(Format::Fat16),
        Some(Kind::Code(0x0b | 0x0c | 0x1b | 0x1c)) => Some(Format::Fat32),
        _ if is("esp") => Some(Format::Fat32),
        _ if is("fat") => Some(Format::Fat),
        _ if OTHERS.into_iter().any(is) => None,
        _ => Some(Format::default()),
    }
}

fn read_contents(section: &Section<'_>, disk: &Spec, kind: Option<Kind>) -> Result<Contents> {
    let for_volumes = [&VOLUME_KEYS[..], &SOURCE_KEYS].concat();
    if let Some(name) = section.located("file", values::path)? {
        section.forbid(&for_volumes, "does not go with `file`, which is copied as it is")?;
        return Input::open(&disk.sources.value.folder, name).map(Contents::ReadyMade);
    } else if for_volumes.iter().chain(&["mount"]).all(|key| section.find(key).is_none()) {
        return Ok(Contents::Blank);
    }
    let names: Vec<_> =
        Format::value_variants().iter().flat_map(Format::to_possible_value).collect();
    let formats =
        names.iter().map(|it| it.get_name()).zip(Format::value_variants().iter().copied());
    let format = section.get("format", |it| values::choice(it, &Vec::from_iter(formats)))?;
    let says_fat =
        section.get("type", values::word)?.and_then(|it| Format::from_str(&it, true).ok());
    let format = format.or(says_fat).or(usual_format(kind, disk.scheme.value));
    if format.is_none() {
        let why = "needs a `format`, since this `type` is not for a file system that keelfs makes";
        section.forbid(&[&for_volumes[..], &["mount"]].concat(), why)?;
    }
    let mut options = MkfsOptions::new(format.unwrap_or_default().family());
    options.sector_bytes = Some(disk.sector_bytes.value);
    for key in VOLUME_KEYS {
        section.get(key, |value| {
            set_option(&mut options, key, value)?;
            // Trying each option as it is added shows which line is at fault.
            let room = Size::Fitted(Free::Bytes(0)).room(Measure::default());
            Plan::new(&options, room).map_err(without_dashes)
        })?;
    }
    let is_twin = |other: &MkfsOptions| {
        options.uuid.is_some() && options.uuid == other.uuid
            || options.serial.is_some() && options.serial == other.serial
    };
    if disk.partitions.iter().flat_map(PartitionSpec::volume).any(is_twin) {
        section.forbid(&["uuid"], "is that of an earlier partition too")?;
    }
    Ok(Contents::Volume(Box::new(options)))
}

/// mkfs's messages name its flags, which are the keys here.
fn without_dashes(error: Error) -> Refusal {
    Refusal::new(error.to_string().replace("--", ""))
}

fn set_option(options: &mut MkfsOptions, key: &str, value: &DeValue<'_>) -> Parsed<()> {
    match key {
        "label" => options.label = Some(values::text(value)?.into_bytes()),
        "uuid" if matches!(options.family, Family::Fat(_)) => {
            let Serial(serial) = values::text(value)?.parse().map_err(Refusal::new)?;
            options.serial = Some(serial);
        }
        "uuid" => options.uuid = Some(values::guid(value)?.0),
        "features" => {
            let lists = values::texts(value)?;
            options.features =
                lists.iter().flat_map(|it| it.split(',')).map(|it| it.trim().into()).collect();
        }
        "block-size" => options.block_bytes = Some(values::number(value, 512, 64 << 10)?),
        "inodes" => options.inodes = Some(values::number(value, 1, u32::MAX.into())?),
        "inode-size" => options.inode_bytes = Some(values::number(value, 128, 512)?),
        "reserved" => options.reserved_percent = Some(values::number(value, 0, 50)?),
        _ => {}
    }
    Ok(())
}

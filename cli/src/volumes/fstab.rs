//! Reading an image's `/etc/fstab`, and finding the partition that a line means.
//!
//! The file is untrusted. No name in it is ever opened on the host: a device is only compared with
//! this disk's table, and a mount point is a path in the image.

use std::io::Read;

use keelfs_base::{Errno, Error, Result, about};
use libfs::Session;

use crate::info::PartitionInfo;

pub const PATH: &str = "/etc/fstab";
const FILE_MAX_BYTES: u64 = 1 << 20;
/// Of the lines that could mean a partition.
const LINES_MAX: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq)]
enum Source {
    Uuid(Vec<u8>),
    Label(Vec<u8>),
    PartUuid(Vec<u8>),
    PartLabel(Vec<u8>),
    /// Such as `sda` and 1.
    Device {
        disk: String,
        number: u32,
    },
}

/// A line that mounts a partition of some disk.
#[derive(Clone, Debug)]
pub struct Line {
    pub number: usize,
    /// The first field.
    pub name: Vec<u8>,
    source: Source,
    pub directory: Vec<u8>,
    kinds: Vec<u8>,
    pub read_only: bool,
    /// A running system would not have it mounted.
    pub noauto: bool,
    pub nofail: bool,
}

#[derive(Default)]
pub struct Fstab {
    /// Without the root's. A line covers earlier ones for its directory, which are then not here,
    /// unless it has `nofail`: that one covers them only if it finds a partition.
    pub lines: Vec<Line>,
    /// What the root's line calls its disk, if it names a device.
    root_disk: Option<String>,
}

/// The names in a path. Two spellings of one directory have the same.
pub fn components(path: &[u8]) -> Vec<&[u8]> {
    path.split(|byte| *byte == b'/').filter(|name| !matches!(*name, b"" | b".")).collect()
}

impl Fstab {
    /// `None` if there is no such file.
    pub fn read(session: &Session) -> Result<Option<Self>> {
        let read = || {
            if !session.exists(PATH)? {
                return Ok(None);
            }
            // Opening a named pipe would wait for ever.
            if !session.metadata(PATH)?.is_file() {
                return Err(Error::invalid("it is not a regular file"));
            }
            let mut text = Vec::new();
            if session.open(PATH)?.take(FILE_MAX_BYTES + 1).read_to_end(&mut text)? as u64
                > FILE_MAX_BYTES
            {
                return Err(Error::new(Errno::EFBIG, "it is over the limit of 1 MiB"));
            }
            Self::parse(&text).map(Some)
        };
        read().map_err(|error| about(PATH, error))
    }

    fn parse(text: &[u8]) -> Result<Self> {
        let mut fstab = Self::default();
        let lines = (1..).zip(text.split(|byte| *byte == b'\n'));
        for (count, line) in
            lines.filter_map(|(number, text)| Line::parse(number, text)).enumerate()
        {
            if count == LINES_MAX {
                let cause = format_args!("it names more than {LINES_MAX} partitions, the limit");
                return Err(Error::new(Errno::EFBIG, cause));
            }
            let names = components(&line.directory);
            if !names.is_empty() {
                let is_same = |it: &Line| components(&it.directory) == names;
                // A line that mounts nothing covers nothing.
                if !line.noauto || fstab.lines.iter().all(|it| it.noauto || !is_same(it)) {
                    fstab.lines.retain(|it| !is_same(it) || line.nofail && !it.noauto);
                    fstab.lines.push(line);
                }
            } else if let Source::Device { disk, .. } = line.source {
                fstab.root_disk = Some(disk);
            }
        }
        Ok(fstab)
    }

    /// The partitions that a line can mean. Ids and labels need not be unique.
    pub fn find<'p>(&self, line: &Line, all: &'p [PartitionInfo]) -> Vec<&'p PartitionInfo> {
        all.iter().filter(|partition| self.means(line, partition)).collect()
    }

    fn means(&self, line: &Line, partition: &PartitionInfo) -> bool {
        let volume = partition.volume.as_ref();
        match &line.source {
            Source::Uuid(id) => uuid_digits(partition).is_some_and(|digits| {
                id.iter().filter(|it| **it != b'-').map(u8::to_ascii_lowercase).eq(digits.bytes())
            }),
            Source::Label(label) => volume.is_some_and(|it| it.label == *label),
            Source::PartUuid(id) => {
                partition.id.as_ref().is_some_and(|it| it.as_bytes().eq_ignore_ascii_case(id))
            }
            Source::PartLabel(name) => partition.name.as_bytes() == name,
            Source::Device { disk, number } => {
                partition.number == *number
                    && self.is_this_disk(disk)
                    && line.fits(partition)
                    && !self.has_other_place(partition, &line.directory)
            }
        }
    }

    /// Whether a line mounts it elsewhere by an id or a label, which outweighs a device's name.
    fn has_other_place(&self, partition: &PartitionInfo, directory: &[u8]) -> bool {
        self.lines.iter().any(|line| {
            !matches!(line.source, Source::Device { .. })
                && !line.noauto
                && self.means(line, partition)
                && components(&line.directory) != components(directory)
        })
    }

    /// This disk is the root's. If its line does not say which that is, it is a machine's first.
    fn is_this_disk(&self, disk: &str) -> bool {
        match &self.root_disk {
            Some(root) => root == disk,
            None => {
                disk.starts_with("mmcblk")
                    || ["sda", "vda", "xvda", "hda", "nvme0n1"].contains(&disk)
            }
        }
    }
}

fn uuid_digits(partition: &PartitionInfo) -> Option<String> {
    let volume = partition.volume.as_ref()?;
    let serial = volume.serial.map(|serial| format!("{serial:08x}"));
    volume.uuid.map(|uuid| format!("{:032x}", u128::from_be_bytes(uuid))).or(serial)
}

impl Line {
    /// `None` for a comment, swap, a bind mount, and whatever else is no partition's.
    fn parse(number: usize, text: &[u8]) -> Option<Self> {
        let fields = text.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
        let mut fields = fields.map(|field| unescape(field, b"\\", 3, 8));
        let (name, directory) = (fields.next()?, fields.next()?);
        let kinds = fields.next().unwrap_or_else(|| b"auto".to_vec());
        let options = fields.next().unwrap_or_default();
        let options = Vec::from_iter(options.split(|byte| *byte == b','));
        // As for mount(8), a later option overrides an earlier one.
        let last_of = |words: &[&str]| {
            options.iter().rev().find_map(|it| words.iter().position(|word| word.as_bytes() == *it))
        };
        if !directory.starts_with(b"/")
            || matches!(&kinds[..], b"swap" | b"none" | b"ignore")
            || last_of(&["bind", "rbind", "move"]).is_some()
        {
            return None;
        }
        Some(Self {
            number,
            source: Source::parse(&name)?,
            name,
            directory,
            kinds,
            read_only: last_of(&["ro", "rw"]) == Some(0),
            noauto: last_of(&["noauto", "auto"]) == Some(0)
                && last_of(&["x-systemd.automount"]).is_none(),
            nofail: last_of(&["nofail"]).is_some(),
        })
    }

    /// Whether the partition can hold the line's type. A device's name is only a guess at a disk.
    fn fits(&self, partition: &PartitionInfo) -> bool {
        let format = partition.format.as_deref().unwrap_or_default().to_ascii_lowercase();
        self.kinds.split(|byte| *byte == b',').any(|kind| match kind {
            b"auto" => true,
            b"ext2" | b"ext3" | b"ext4" => format.starts_with("ext"),
            b"vfat" | b"msdos" | b"fat" => format.starts_with("fat"),
            _ => partition.volume.is_none() || kind == format.as_bytes(),
        })
    }
}

impl Source {
    fn parse(name: &[u8]) -> Option<Self> {
        type Make = fn(Vec<u8>) -> Source;
        const TAGS: [(&[u8], &[u8], Make); 4] = [
            (b"UUID=", b"/dev/disk/by-uuid/", Source::Uuid),
            (b"LABEL=", b"/dev/disk/by-label/", Source::Label),
            (b"PARTUUID=", b"/dev/disk/by-partuuid/", Source::PartUuid),
            (b"PARTLABEL=", b"/dev/disk/by-partlabel/", Source::PartLabel),
        ];
        for (tag, folder, make) in TAGS {
            let value = match (name.strip_prefix(tag), name.strip_prefix(folder)) {
                (Some([b'"', value @ .., b'"'] | [b'\'', value @ .., b'\''] | value), _) => {
                    value.to_vec()
                }
                // udev's own escapes.
                (_, Some(value)) => unescape(value, b"\\x", 2, 16),
                _ => continue,
            };
            return (!value.is_empty()).then(|| make(value));
        }
        let device = str::from_utf8(name).ok()?.strip_prefix("/dev/")?;
        let disk = device.trim_end_matches(|it: char| it.is_ascii_digit());
        let number = device[disk.len()..].parse().ok()?;
        let starts_with = |prefixes: &[&str]| prefixes.iter().any(|it| disk.starts_with(it));
        let disk = match disk.strip_suffix('p') {
            Some(disk) if starts_with(&["mmcblk", "nvme"]) => disk,
            _ if starts_with(&["sd", "vd", "xvd", "hd"]) => disk,
            _ => return None,
        };
        Some(Self::Device { disk: disk.to_owned(), number })
    }
}

/// Replaces each `mark` that is followed by so many digits with the byte that they spell.
fn unescape(mut text: &[u8], mark: &[u8], digits: usize, radix: u32) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let [first, rest @ ..] = text {
        let escape = text.strip_prefix(mark).and_then(|after| {
            let (code, rest) = after.split_at_checked(digits)?;
            let code = str::from_utf8(code).ok().filter(|code| !code.starts_with('+'))?;
            Some((u8::from_str_radix(code, radix).ok()?, rest))
        });
        let (byte, rest) = escape.unwrap_or((*first, rest));
        bytes.push(byte);
        text = rest;
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Vec<Line> {
        Fstab::parse(text.as_bytes()).unwrap().lines
    }

    #[test]
    fn only_a_partition_s_lines_count() {
        let others = "# LABEL=a /a\n#LABEL=a /a\n\nLABEL=a\nLABEL= /a\nLABEL=a relative\nLABEL=a none swap\n\
            LABEL=a /a swap\nproc /proc proc\nhost:/a /a nfs\n//host/a /a cifs\n/dev/sda1 /a auto bind\n\
            /dev/sda /a\n/dev/mmcblk0 /a\n/dev/md0 /a\n/dev/mapper/a1 /a\n/a.img /a ext4 loop\nUUID=a //.";
        assert!(parse(others).is_empty());
    }

    #[test]
    fn escapes_quotes_and_devices_are_read() {
        let device = |disk: &str, number| Source::Device { disk: disk.into(), number };
        for (name, source) in [
            (r#"LABEL="my\040disk""#, Source::Label(b"my disk".into())),
            (r"/dev/disk/by-partlabel/a\x20b\999\4", Source::PartLabel(br"a b\999\4".into())),
            ("/dev/sdp12", device("sdp", 12)),
            ("/dev/mmcblk0p1", device("mmcblk0", 1)),
            ("/dev/nvme0n1p3", device("nvme0n1", 3)),
        ] {
            let [line] = &parse(&format!(" {name}\t/a\\011b\r\n"))[..] else { panic!("{name}") };
            assert_eq!((&line.source, &line.directory[..]), (&source, &b"/a\tb"[..]));
        }
    }

    #[test]
    fn later_lines_and_options_win() {
        let lines = parse(
            "LABEL=a /a auto\nLABEL=b //a/ auto ro,rw\nLABEL=c /a auto noauto\n\
             LABEL=d /d auto rw,ro,noauto,x-systemd.automount\nLABEL=e /e auto auto,noauto",
        );
        let found = Vec::from_iter(lines.iter().map(|it| (it.number, it.read_only, it.noauto)));
        assert_eq!(found, [(2, false, false), (4, true, false), (5, false, true)]);
        assert!(Fstab::parse("LABEL=a /a\n".repeat(LINES_MAX + 1).as_bytes()).is_err());
    }
}

//! The boot sector, and FAT32's information sector.

use std::fmt;
use std::str::FromStr;

use keelfs_base::{Error, Result};

use crate::name::Label;
use crate::table::Width;

/// Whatever the size of a sector, both structures have this one.
pub const BYTES: usize = 512;

/// A little-endian number: its offset, and its length.
#[derive(Clone, Copy)]
pub(crate) struct Field(usize, usize);

pub(crate) const SECTOR_BYTES: Field = Field(11, 2);
pub(crate) const CLUSTER_SECTORS: Field = Field(13, 1);
pub(crate) const RESERVED_SECTORS: Field = Field(14, 2);
pub(crate) const TABLES: Field = Field(16, 1);
pub(crate) const ROOT_SLOTS: Field = Field(17, 2);
pub(crate) const SECTORS_16: Field = Field(19, 2);
pub(crate) const MEDIA: Field = Field(21, 1);
pub(crate) const TABLE_SECTORS_16: Field = Field(22, 2);
pub(crate) const TRACK_SECTORS: Field = Field(24, 2);
pub(crate) const HEADS: Field = Field(26, 2);
pub(crate) const HIDDEN_SECTORS: Field = Field(28, 4);
pub(crate) const SECTORS_32: Field = Field(32, 4);
pub(crate) const TABLE_SECTORS_32: Field = Field(36, 4);
pub(crate) const MIRRORING: Field = Field(40, 2);
pub(crate) const VERSION: Field = Field(42, 2);
pub(crate) const ROOT_CLUSTER: Field = Field(44, 4);
pub(crate) const INFO_SECTOR: Field = Field(48, 2);
pub(crate) const BACKUP_SECTOR: Field = Field(50, 2);

const INFO_MAGICS: [(Field, u32); 3] =
    [(Field(0, 4), 0x4161_5252), (Field(484, 4), 0x6141_7272), (Field(508, 4), 0xaa55_0000)];
const INFO_FREE: Field = Field(488, 4);
const INFO_CURSOR: Field = Field(492, 4);

impl Field {
    pub(crate) fn get(self, sector: &[u8]) -> u32 {
        let mut word = [0; 4];
        word[..self.1].copy_from_slice(&sector[self.0..][..self.1]);
        u32::from_le_bytes(word)
    }

    pub(crate) fn set(self, sector: &mut [u8], value: u32) {
        sector[self.0..][..self.1].copy_from_slice(&value.to_le_bytes()[..self.1]);
    }
}

/// The number that stands for a UUID, written as in `UUID=1A2B-3C4D`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Serial(pub u32);

impl fmt::Display for Serial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:04X}-{:04X}", self.0 >> 16, self.0 & 0xffff)
    }
}

impl FromStr for Serial {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let digits = text.replacen('-', "", 1);
        let is_valid = digits.len() == 8 && digits.bytes().all(|it| it.is_ascii_hexdigit());
        let number = u32::from_str_radix(&digits, 16).ok().filter(|_| is_valid);
        number.map(Self).ok_or_else(|| Error::invalid("FAT's serial number looks like 1A2B-3C4D"))
    }
}

#[derive(Clone, PartialEq, Eq)]
pub struct BootSector(pub [u8; BYTES]);

impl BootSector {
    /// Places in the extended part, which follows the geometry.
    const FLAGS: usize = 1;
    const SIGNATURE: usize = 2;
    const SERIAL: usize = 3;
    const LABEL: usize = 7;
    const TYPE: usize = 18;
    const CODE: usize = 26;
    /// The signature of an extended part that ends with the serial number, and of a whole one.
    const SHORT: u8 = 0x28;
    const WHOLE: u8 = 0x29;
    /// The dirty flag, which fsck.vfat clears, and a bit that nobody else uses.
    const HALF_CHANGED: u8 = 0x81;

    /// `None` unless `head` starts with the boot sector of a FAT. Old ones lack some of the three
    /// signatures. wipefs erases all three, and leaves the geometry under the next file system.
    pub fn recognize(head: &[u8]) -> Option<Self> {
        let sector = Self(*head.first_chunk()?);
        let name = Self::extension_of(sector.is_fat32()) + Self::TYPE;
        let has_signature = matches!(sector.0[0], 0xeb | 0xe9)
            || sector.0[name..].starts_with(b"FAT")
            || sector.0.ends_with(&[0x55, 0xaa]);
        let is_fat = has_signature
            && matches!(sector.get(SECTOR_BYTES), 512 | 1024 | 2048 | 4096)
            && sector.get(CLUSTER_SECTORS).is_power_of_two()
            && sector.get(RESERVED_SECTORS) > 0
            && (1..=4).contains(&sector.get(TABLES))
            && matches!(sector.get(MEDIA), 0xf0 | 0xf8..);
        is_fat.then_some(sector)
    }

    /// Where the root and the files start, if `head` shows a table where this sector says.
    pub fn contents_start(&self, head: &[u8]) -> Option<u64> {
        let get = |field| u64::from(self.get(field));
        let table = head.get((get(RESERVED_SECTORS) * get(SECTOR_BYTES)) as usize..)?;
        let sectors = get(if self.is_fat32() { TABLE_SECTORS_32 } else { TABLE_SECTORS_16 });
        let end = (get(RESERVED_SECTORS) + get(TABLES) * sectors) * get(SECTOR_BYTES);
        table.starts_with(&[self.get(MEDIA) as u8, 0xff]).then_some(end)
    }

    /// One with no geometry yet. Its code tells the BIOS to try the next disk.
    pub(crate) fn new(width: Width, serial: Serial) -> Self {
        const GIVE_UP: [u8; 5] = [0xcd, 0x18, 0xf4, 0xeb, 0xfd];
        const FIXED_DISK: u8 = 0x80;
        let (mut bytes, start) = ([0; BYTES], Self::extension_of(width == Width::Fat32));
        bytes[..3].copy_from_slice(&[0xeb, (start + Self::CODE - 2) as u8, 0x90]);
        // Some drivers trust the geometry only after this name.
        bytes[3..11].copy_from_slice(b"MSWIN4.1");
        bytes[BYTES - 2..].copy_from_slice(&[0x55, 0xaa]);
        let extension = &mut bytes[start..];
        (extension[0], extension[Self::SIGNATURE]) = (FIXED_DISK, Self::WHOLE);
        Field(Self::SERIAL, 4).set(extension, serial.0);
        let name = format!("{:8}", width.name().to_uppercase());
        extension[Self::TYPE..Self::CODE].copy_from_slice(name.as_bytes());
        extension[Self::CODE..][..GIVE_UP.len()].copy_from_slice(&GIVE_UP);
        Self(bytes)
    }

    pub(crate) fn get(&self, field: Field) -> u32 {
        field.get(&self.0)
    }

    /// As in Linux, the layout decides this, even if there are too few clusters.
    pub(crate) fn is_fat32(&self) -> bool {
        self.get(TABLE_SECTORS_16) == 0
    }

    fn extension_of(is_fat32: bool) -> usize {
        if is_fat32 { 64 } else { 36 }
    }

    /// Where the extended part starts, if it has one of these signatures. Before DOS 4 there was
    /// code in its place.
    fn extension(&self, signatures: &[u8]) -> Option<usize> {
        let start = Self::extension_of(self.is_fat32());
        signatures.contains(&self.0[start + Self::SIGNATURE]).then_some(start)
    }

    /// `None` if there is no place for the flag.
    pub fn is_dirty(&self) -> Option<bool> {
        let start = self.extension(&[Self::SHORT, Self::WHOLE])?;
        Some(self.0[start + Self::FLAGS] & 1 != 0)
    }

    pub fn set_dirty(&mut self, is_dirty: bool) {
        self.set_flags(is_dirty.into());
    }

    /// Whether only a part of an all-or-nothing change may have been applied to the volume.
    pub fn is_half_changed(&self) -> bool {
        let flags = self.extension(&[Self::SHORT, Self::WHOLE]).map(|it| self.0[it + Self::FLAGS]);
        flags.is_some_and(|it| it & Self::HALF_CHANGED == Self::HALF_CHANGED)
    }

    pub(crate) fn set_half_changed(&mut self) {
        self.set_flags(Self::HALF_CHANGED);
    }

    fn set_flags(&mut self, flags: u8) {
        if let Some(start) = self.extension(&[Self::SHORT, Self::WHOLE]) {
            self.0[start + Self::FLAGS] = self.0[start + Self::FLAGS] & !Self::HALF_CHANGED | flags;
        }
    }

    pub fn serial(&self) -> Option<Serial> {
        let start = self.extension(&[Self::SHORT, Self::WHOLE])?;
        Some(Serial(self.get(Field(start + Self::SERIAL, 4))))
    }

    /// The root directory has a label too, which counts for more.
    pub fn label(&self) -> Option<Label> {
        let start = self.extension(&[Self::WHOLE])?;
        Some(Label(*self.0[start + Self::LABEL..].first_chunk()?)).filter(|it| *it != Label::NONE)
    }

    pub fn set_label(&mut self, label: Option<Label>) {
        if let Some(start) = self.extension(&[Self::WHOLE]) {
            self.0[start + Self::LABEL..start + Self::TYPE]
                .copy_from_slice(&label.unwrap_or(Label::NONE).0);
        }
    }
}

/// FAT32's hints: how many clusters are free, and where to look for one.
#[derive(Clone, PartialEq, Eq)]
pub struct InfoSector(pub [u8; BYTES]);

impl InfoSector {
    pub(crate) fn new() -> Self {
        let mut bytes = [0; BYTES];
        INFO_MAGICS.into_iter().for_each(|(field, magic)| field.set(&mut bytes, magic));
        Self(bytes)
    }

    pub fn is_valid(&self) -> bool {
        INFO_MAGICS[..2].iter().all(|(field, magic)| field.get(&self.0) == *magic)
    }

    pub fn free_clusters(&self) -> Option<u32> {
        Some(INFO_FREE.get(&self.0)).filter(|count| self.is_valid() && *count != u32::MAX)
    }

    pub fn set_free_clusters(&mut self, count: Option<u32>) {
        INFO_FREE.set(&mut self.0, count.unwrap_or(u32::MAX));
    }

    pub fn cursor(&self) -> u32 {
        INFO_CURSOR.get(&self.0)
    }

    pub fn set_cursor(&mut self, cursor: u32) {
        INFO_CURSOR.set(&mut self.0, cursor);
    }
}

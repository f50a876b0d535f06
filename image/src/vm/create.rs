//! Making a virtual machine's disk of a raw one, and a raw one of a dynamic VHD.
//!
//! QEMU gives all but qcow2 random ids. They are replaced with the caller's, so that the same raw
//! disk gives the same bytes.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use crc_fast::{CrcAlgorithm, checksum};
use keelfs_base::{Errno, Error, Printable, Result};

use super::header::VmFormat;
use super::server::{end_with_this_thread, find_program};
use crate::disk::Disk;
use crate::file::FileDisk;
use crate::table::{Guid, SECTOR_BYTES, little_endian};

const POLL_PAUSE: Duration = Duration::from_millis(2);
const LAST_WORDS_MAX_BYTES: u64 = 600;

impl VmFormat {
    /// Fails if [`convert_to_vm_disk`] would lack its program.
    pub fn check_converter(self) -> Result<()> {
        if self == Self::FixedVhd { Ok(()) } else { self.converter().map(drop) }
    }

    fn converter(self) -> Result<Command> {
        find_program("qemu-img").map(Command::new).ok_or_else(|| {
            Error::unsupported(format_args!(
                "a {} image needs qemu-img, which is not on PATH; install the package qemu-utils \
                 (qemu-img on Fedora, Arch and Alpine)",
                self.name()
            ))
        })
    }
}

/// Fills the empty file `new`, which will be called `name`. It syncs nothing. A fixed VHD is not
/// converted, but [gets a footer](append_vhd_footer).
pub fn convert_to_vm_disk(
    raw: &File,
    (new, name): (&File, &[u8]),
    format: VmFormat,
    id: Guid,
    check_interrupt: &dyn Fn() -> Result<()>,
) -> Result<()> {
    let formats = ["raw", &format.name().to_lowercase()];
    run_converter(format.converter()?, formats, [raw, new], check_interrupt)?;
    match format {
        VmFormat::Vmdk => identify_vmdk(new, name, id),
        VmFormat::Vhdx => identify_vhdx(new, id),
        VmFormat::Vdi => identify_vdi(new, id),
        VmFormat::Qcow2 | VmFormat::FixedVhd => Ok(()),
    }
}

/// Fills the empty file `raw` with the disk of a dynamic VHD.
pub fn unpack_vhd(vhd: &File, raw: &File, check_interrupt: &dyn Fn() -> Result<()>) -> Result<()> {
    const TYPE_OFFSET: u64 = 60;
    const DYNAMIC: u32 = 3;
    // QEMU would read a differencing disk as if its parent held zeros.
    if read(vhd, TYPE_OFFSET, 4)? != DYNAMIC.to_be_bytes() {
        return Err(Error::unsupported("this VHD image has a parent; merge them first"));
    }
    run_converter(VmFormat::FixedVhd.converter()?, ["vpc", "raw"], [vhd, raw], check_interrupt)
}

fn run_converter(
    mut command: Command,
    [from, to]: [&str; 2],
    [old, new]: [&File; 2],
    check_interrupt: &dyn Fn() -> Result<()>,
) -> Result<()> {
    command.args(["convert", "-q", "-f", from, "-O", to]);
    // Neither file has a name.
    command.args(["/proc/self/fd/0", "/proc/self/fd/1"]).stdin(old.try_clone()?);
    command.stdout(new.try_clone()?).stderr(Stdio::piped()).process_group(0);
    end_with_this_thread(&mut command);
    let mut child =
        command.spawn().map_err(|error| Error::from(error).about("cannot run qemu-img"))?;
    let status = loop {
        if let Some(status) = child.try_wait()? {
            break status;
        }
        if let Err(interrupted) = check_interrupt() {
            let _ = child.kill().and_then(|()| child.wait());
            return Err(interrupted);
        }
        std::thread::sleep(POLL_PAUSE);
    };
    if !status.success() {
        let mut words = Vec::new();
        if let Some(stderr) = child.stderr.take() {
            stderr.take(LAST_WORDS_MAX_BYTES).read_to_end(&mut words)?;
        }
        let words = Printable(words.trim_ascii());
        return Err(Error::new(Errno::EIO, format_args!("qemu-img failed ({status}): {words}")));
    }
    Ok(())
}

fn read(file: &File, offset: u64, len: u64) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; len as usize];
    file.read_exact_at(&mut bytes, offset).map(|()| bytes)
}

fn unexpected(format: VmFormat) -> Error {
    Error::new(Errno::EIO, format_args!("qemu-img has made no usual {} file", format.name()))
}

/// The descriptor is text. It has a content id, and names the file that it lies in.
fn identify_vmdk(file: &File, name: &[u8], id: Guid) -> Result<()> {
    let head = read(file, 0, SECTOR_BYTES)?;
    let [offset, len] = [28, 36].map(|at| little_endian(&head[at..at + 4]) * SECTOR_BYTES);
    let old = read(file, offset, len)?;
    let name = String::from_utf8_lossy(name).replace(|it: char| it == '"' || it.is_control(), "_");
    // QEMU changes the id in place. Where it gets shorter, old text stays behind the first NUL.
    let old_text = old.split(|byte| *byte == 0).next().unwrap_or_default();
    let mut text = String::new();
    for line in String::from_utf8_lossy(old_text).lines() {
        text += &match line.split_once(" SPARSE ") {
            Some((extent, _)) => format!("{extent} SPARSE \"{name}\"\n"),
            None if line.starts_with("CID=") => format!("CID={:08x}\n", little_endian(&id.0[..4])),
            None => format!("{line}\n"),
        };
    }
    let mut bytes = text.into_bytes();
    if bytes.len() > old.len() {
        return Err(unexpected(VmFormat::Vmdk));
    }
    bytes.resize(old.len(), 0);
    Ok(file.write_all_at(&bytes, offset)?)
}

/// The image's id is followed by that of its last change.
fn identify_vdi(file: &File, id: Guid) -> Result<()> {
    const IDS_OFFSET: u64 = 0x188;
    Ok(file.write_all_at([id.stored(); 2].as_flattened(), IDS_OFFSET)?)
}

/// There are ids in both headers, in the log and among the metadata. The creator, which is optional,
/// is QEMU's version.
fn identify_vhdx(file: &File, id: Guid) -> Result<()> {
    const CREATOR_OFFSET: u64 = 8;
    const CREATOR_BYTES: usize = 512;
    const HEADER_OFFSETS: [u64; 2] = [64 << 10, 128 << 10];
    const HEADER_BYTES: u64 = 4 << 10;
    const REGIONS_OFFSET: u64 = 192 << 10;
    const TABLE_BYTES: u64 = 64 << 10;
    const METADATA_REGION: &str = "8b7ca206-4790-4b9a-b8fe-575f050f886e";
    const DISK_ID_ITEM: &str = "beca12ab-b2e6-4523-93ef-c309e000c746";
    // In both tables an entry has 32 bytes: a GUID, and then an offset.
    let find = |table: u64, first_entry: usize, wanted: &str, offset_bytes: usize| {
        let table = read(file, table, TABLE_BYTES)?;
        let mut entries = table[first_entry..].chunks_exact(32);
        let entry = entries.find(|entry| Guid::from_stored(entry).to_string() == wanted);
        let offset = entry.map(|entry| little_endian(&entry[16..][..offset_bytes]));
        offset.ok_or_else(|| unexpected(VmFormat::Vhdx))
    };
    file.write_all_at(&[0; CREATOR_BYTES], CREATOR_OFFSET)?;
    let metadata = find(REGIONS_OFFSET, 16, METADATA_REGION, 8)?;
    file.write_all_at(&id.stored(), metadata + find(metadata, 32, DISK_ID_ITEM, 4)?)?;

    let [first, second] = HEADER_OFFSETS.map(|offset| read(file, offset, HEADER_BYTES));
    let mut header = std::cmp::max_by_key(first?, second?, |it| little_endian(&it[8..16]));
    let is_log_empty = header[48..64] == [0; 16];
    if !header.starts_with(b"head") || !is_log_empty {
        return Err(unexpected(VmFormat::Vhdx));
    }
    let (log_offset, log_bytes) = (little_endian(&header[72..80]), little_endian(&header[68..72]));
    FileDisk::new(file.try_clone()?, log_offset + log_bytes).discard(log_offset, log_bytes)?;
    header[16..48].copy_from_slice([id.stored(); 2].as_flattened());
    for (sequence, offset) in (1u64..).zip(HEADER_OFFSETS) {
        header[4..8].fill(0);
        header[8..16].copy_from_slice(&sequence.to_le_bytes());
        let sum = checksum(CrcAlgorithm::Crc32Iscsi, &header) as u32;
        header[4..8].copy_from_slice(&sum.to_le_bytes());
        file.write_all_at(&header, offset)?;
    }
    Ok(())
}

/// Makes a raw disk a fixed VHD that was made at `now`, in seconds since 1970.
pub fn append_vhd_footer(raw: &File, id: Guid, now: i64) -> Result<()> {
    const YEAR_2000: i64 = 946_684_800;
    const VERSION_1_0: [u8; 4] = [0, 1, 0, 0];
    /// The largest there is. It tells readers to go by the size, which no geometry could round.
    const GEOMETRY: [u8; 4] = [0xff, 0xff, 16, 255];
    const MAX_BYTES: u64 = 2040 << 30;
    let bytes = raw.metadata()?.len().next_multiple_of(SECTOR_BYTES);
    if bytes > MAX_BYTES {
        return Err(Error::new(Errno::EFBIG, "a VHD holds at most 2040G; a .vhdx holds more"));
    }
    let time = (now - YEAR_2000).clamp(0, u32::MAX.into()) as u32;
    let (features, no_header, fixed) = (2u32, u64::MAX, 2u32);
    let fields: [&[u8]; 14] = [
        b"conectix",
        &features.to_be_bytes(),
        &VERSION_1_0,
        &no_header.to_be_bytes(),
        &time.to_be_bytes(),
        b"keel",
        &VERSION_1_0,
        b"Wi2k",
        &bytes.to_be_bytes(),
        &bytes.to_be_bytes(),
        &GEOMETRY,
        &fixed.to_be_bytes(),
        &[0; 4],
        &id.0,
    ];
    let mut footer = fields.concat();
    footer.resize(SECTOR_BYTES as usize, 0);
    let sum = !footer.iter().map(|byte| u32::from(*byte)).sum::<u32>();
    footer[64..68].copy_from_slice(&sum.to_be_bytes());
    Ok(raw.write_all_at(&footer, bytes)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_vmdk_is_the_same_whatever_id_qemu_gave_it_and_left_behind_the_text() {
        let identified = |descriptor: &str| {
            let mut bytes = [0; 2 * SECTOR_BYTES as usize];
            // The descriptor is sector 1 alone.
            (bytes[28], bytes[36]) = (1, 1);
            bytes[SECTOR_BYTES as usize..][..descriptor.len()]
                .copy_from_slice(descriptor.as_bytes());
            let file = tempfile::tempfile().unwrap();
            file.write_all_at(&bytes, 0).unwrap();
            identify_vmdk(&file, b"vm.vmdk", Guid([7; 16])).unwrap();
            String::from_utf8(read(&file, SECTOR_BYTES, SECTOR_BYTES).unwrap()).unwrap()
        };
        for (id, stale) in [("89abcdef", ""), ("abcdef", "\0\n"), ("def", "\0\"1\"\n")] {
            let text = identified(&format!("CID={id}\nRW 8 SPARSE \"1\"\n{stale}"));
            assert_eq!(text.trim_end_matches('\0'), "CID=07070707\nRW 8 SPARSE \"vm.vmdk\"\n");
        }
    }
}

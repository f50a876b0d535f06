//! Which processor an ELF program is for, and which loader it names.

use std::ffi::OsStr;
use std::fmt;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

pub(super) const MAGIC: &[u8] = b"\x7fELF";
const HEADER_MAX_BYTES: usize = 64;
/// Linux's own limits.
const TABLE_MAX_BYTES: u64 = 64 << 10;
const LOADER_MAX_BYTES: u64 = 4096;
const PT_INTERP: u64 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Processor {
    machine: u16,
    is_wide: bool,
    is_big_endian: bool,
}

/// A processor that QEMU emulates.
pub(super) struct Known {
    pub processor: Processor,
    /// As in `qemu-aarch64`.
    pub qemu_name: &'static str,
    debian_name: &'static str,
    /// How Rust's name starts for each processor that may run its programs too.
    family: &'static str,
}

const fn known(
    (qemu_name, debian_name, family): (&'static str, &'static str, &'static str),
    machine: u16,
    bits: u8,
    is_big_endian: bool,
) -> Known {
    let processor = Processor { machine, is_wide: bits == 64, is_big_endian };
    Known { processor, qemu_name, debian_name, family }
}

const LITTLE: bool = false;
const BIG: bool = true;

pub(super) const KNOWN: [Known; 21] = [
    known(("aarch64", "arm64", "arm"), 183, 64, LITTLE),
    known(("arm", "armhf or armel", "arm"), 40, 32, LITTLE),
    known(("armeb", "armeb", "arm"), 40, 32, BIG),
    known(("x86_64", "amd64", "x86"), 62, 64, LITTLE),
    known(("i386", "i386", "x86"), 3, 32, LITTLE),
    known(("riscv64", "riscv64", "riscv"), 243, 64, LITTLE),
    known(("riscv32", "riscv32", "riscv"), 243, 32, LITTLE),
    known(("loongarch64", "loong64", "loongarch"), 258, 64, LITTLE),
    known(("ppc64le", "ppc64el", "powerpc"), 21, 64, LITTLE),
    known(("ppc64", "ppc64", "powerpc"), 21, 64, BIG),
    known(("ppc", "powerpc", "powerpc"), 20, 32, BIG),
    known(("s390x", "s390x", "s390"), 22, 64, BIG),
    known(("mips", "mips", "mips"), 8, 32, BIG),
    known(("mipsel", "mipsel", "mips"), 8, 32, LITTLE),
    known(("mips64", "mips64", "mips"), 8, 64, BIG),
    known(("mips64el", "mips64el", "mips"), 8, 64, LITTLE),
    known(("sparc64", "sparc64", "sparc"), 43, 64, BIG),
    known(("m68k", "m68k", "m68k"), 4, 32, BIG),
    known(("sh4", "sh4", "sh"), 42, 32, LITTLE),
    known(("alpha", "alpha", "alpha"), 0x9026, 64, LITTLE),
    known(("hppa", "hppa", "hppa"), 15, 32, BIG),
];

impl Known {
    /// The host may run its programs without help, as x86-64 does those for i386.
    pub fn is_of_host_family(&self) -> bool {
        std::env::consts::ARCH.replace("aarch64", "arm").starts_with(self.family)
    }
}

impl Processor {
    pub fn known(self) -> Option<&'static Known> {
        KNOWN.iter().find(|it| it.processor == self)
    }

    pub fn is_the_host_s(self) -> bool {
        self.known().is_some_and(Known::is_of_host_family)
            && self.is_wide == cfg!(target_pointer_width = "64")
            && self.is_big_endian == cfg!(target_endian = "big")
    }

    /// How its programs start, and which of those bits count.
    pub fn signature(self) -> [[u8; 20]; 2] {
        let bytes = |it: u16| if self.is_big_endian { it.to_be_bytes() } else { it.to_le_bytes() };
        let (mut start, mut mask) = ([0; 20], [0xff; 20]);
        start[..4].copy_from_slice(MAGIC);
        (start[4], start[5]) = (1 + u8::from(self.is_wide), 1 + u8::from(self.is_big_endian));
        mask[6..16].fill(0);
        // The type is 2 for a fixed address, or 3 for any.
        start[16..18].copy_from_slice(&bytes(2));
        mask[16..18].copy_from_slice(&bytes(!1));
        start[18..].copy_from_slice(&bytes(self.machine));
        [start, mask]
    }
}

impl fmt::Display for Processor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.known() {
            Some(it) if it.qemu_name == it.debian_name => f.write_str(it.qemu_name),
            Some(it) => write!(f, "{} ({})", it.qemu_name, it.debian_name),
            None => write!(f, "another processor (ELF machine {})", self.machine),
        }
    }
}

pub(super) struct Elf {
    pub processor: Processor,
    /// `None` for a static program, and for a damaged one.
    pub loader: Option<PathBuf>,
}

impl Elf {
    /// `None` unless it is a program.
    pub fn read(file: &File) -> Option<Self> {
        let mut header = [0; HEADER_MAX_BYTES];
        file.read_at(&mut header, 0).ok()?;
        let ([class @ 1..=2, order @ 1..=2, ..], true) = (&header[4..], header.starts_with(MAGIC))
        else {
            return None;
        };
        let (is_wide, is_big_endian) = (*class == 2, *order == 2);
        let machine = number(&header[18..20], is_big_endian) as u16;
        let processor = Processor { machine, is_wide, is_big_endian };
        let is_program = matches!(number(&header[16..18], is_big_endian), 2 | 3);
        is_program.then(|| Self { processor, loader: read_loader(file, &header, processor) })
    }
}

fn number(bytes: &[u8], is_big_endian: bool) -> u64 {
    let shift_in = |sum: u64, byte: &u8| sum << 8 | u64::from(*byte);
    if is_big_endian { bytes.iter().fold(0, shift_in) } else { bytes.iter().rfold(0, shift_in) }
}

fn read_loader(file: &File, header: &[u8], processor: Processor) -> Option<PathBuf> {
    let field = |bytes: &[u8], at, len| number(&bytes[at..][..len], processor.is_big_endian);
    let read = |offset, len: u64, max_bytes| {
        let mut bytes = vec![0; len.min(max_bytes) as usize];
        file.read_exact_at(&mut bytes, offset).ok().map(|()| bytes)
    };
    // The sizes of a word and of a segment's entry, and the places of e_phoff, e_phnum, p_offset
    // and p_filesz.
    let [word, entry_bytes, table_at, count_at, offset_at, size_at] =
        if processor.is_wide { [8, 56, 32, 56, 8, 32] } else { [4, 32, 28, 44, 4, 16] };
    let table_bytes = field(header, count_at, 2) * entry_bytes as u64;
    let table = read(field(header, table_at, word), table_bytes, TABLE_MAX_BYTES)?;
    let entry = table.chunks_exact(entry_bytes).find(|it| field(it, 0, 4) == PT_INTERP)?;
    let name = read(field(entry, offset_at, word), field(entry, size_at, word), LOADER_MAX_BYTES)?;
    Some(OsStr::from_bytes(name.split(|&byte| byte == 0).next()?).into())
}

//! The images that simulations start from. They are small, so that logs wrap, allocation comes
//! round to freed blocks, and space runs out.

use std::fmt::Write;
use std::ops::Range;
use std::path::Path;
use std::sync::OnceLock;

use keelfs_xv6::{Xv6Plan, Xv6Variant};

use super::pages::Pages;
use super::pages::Platter;
use crate::judges::assert_undamaged;
use crate::{Scratch, debugfs, run, tool};

/// A file that only takes up room. The model does not know of it.
pub const FILLER: &str = "filler";
pub const FILLER_BYTE: u8 = 0xf1;
/// A named pipe on every ext image. The model does not know of it either.
pub const RENDEZVOUS: &str = "rendezvous";
/// On a fragmented image, a file with a map of two levels, spread over many groups.
pub const SCATTERED: &str = "scattered";
/// On the image without a free block, a file with reserved space. It has four extents, so
/// cutting any of them takes a node.
pub const RESERVED: &str = "reserved";
pub const RESERVED_BLOCKS: [Range<usize>; 4] = [0..60, 61..120, 121..180, 181..240];
/// A filler that does not fit.
const OVERFULL_KIB: usize = 3 << 10;
/// A file that is removed again, to leave the free space in pieces.
const SPACER: &str = "spacer";

pub struct Profile {
    pub name: &'static str,
    recipe: Recipe,
    pub block_bytes: usize,
    pub file_max_bytes: usize,
    pub write_max_bytes: usize,
    made: OnceLock<Made>,
}

struct Made {
    platter: Platter,
    /// Where the log lies.
    log: Vec<Range<usize>>,
    reserved_blocks: u64,
}

#[derive(Clone, Copy)]
enum Recipe {
    Mke2fs { size: &'static str, options: &'static str, filler_kib: usize, is_fragmented: bool },
    Xv6(Xv6Variant),
}

const fn ext(
    name: &'static str,
    size: &'static str,
    block_bytes: usize,
    options: &'static str,
    filler_kib: usize,
) -> Profile {
    Profile {
        name,
        recipe: Recipe::Mke2fs { size, options, filler_kib, is_fragmented: false },
        block_bytes,
        // Past the single indirect block of a volume with 1 KiB blocks.
        file_max_bytes: 320 << 10,
        write_max_bytes: 48 << 10,
        made: OnceLock::new(),
    }
}

const fn fragmented(name: &'static str, options: &'static str) -> Profile {
    Profile {
        name,
        recipe: Recipe::Mke2fs { size: "7M", options, filler_kib: 4950, is_fragmented: true },
        block_bytes: 1024,
        file_max_bytes: 560 << 10,
        write_max_bytes: 160 << 10,
        made: OnceLock::new(),
    }
}

const fn xv6(name: &'static str, variant: Xv6Variant, file_max_bytes: usize) -> Profile {
    Profile {
        name,
        recipe: Recipe::Xv6(variant),
        block_bytes: variant.block_bytes(),
        file_max_bytes,
        write_max_bytes: file_max_bytes / 8,
        made: OnceLock::new(),
    }
}

pub static PROFILES: [Profile; 12] = [
    ext("ext4", "12M", 1024, "-t ext4 -g 1024 -N 512 -O metadata_csum_seed,orphan_file", 0),
    ext("ext4, nearly full", "3M", 1024, "-t ext4 -g 512 -N 64 -m 1 -O ^resize_inode", 1700),
    xv6("xv6", Xv6Variant::Riscv, 128 << 10),
    xv6("xv6 for x86", Xv6Variant::X86, 64 << 10),
    ext("ext4, 4 KiB blocks, nearly full", "10M", 4096, "-t ext4 -N 64 -m 1", 5500),
    ext(
        "ext4, no checksums",
        "5M",
        2048,
        "-t ext4 -N 128 -m 1 -O ^metadata_csum,^64bit,uninit_bg",
        2500,
    ),
    ext("ext3", "12M", 1024, "-t ext3 -g 1024 -N 512", 0),
    ext("ext3, nearly full", "3M", 1024, "-t ext3 -N 64 -I 128 -m 1", 1800),
    ext("ext2", "1M", 1024, "-t ext2 -N 32", 750),
    fragmented("ext4, fragmented", "-t ext4 -g 256 -N 128 -m 1 -O ^resize_inode"),
    fragmented("ext3, fragmented", "-t ext3 -g 256 -N 128 -m 1 -O ^resize_inode"),
    ext("ext4, no free block", "3M", 1024, "-t ext4 -N 64 -m 0 -O ^resize_inode", OVERFULL_KIB),
];

impl Profile {
    fn has_option(&self, option: &str) -> bool {
        matches!(self.recipe, Recipe::Mke2fs { options, .. } if options.contains(option))
    }

    pub fn has_log(&self) -> bool {
        !self.has_option("-t ext2")
    }

    pub fn has_extents(&self) -> bool {
        self.has_option("-t ext4")
    }

    pub fn is_nearly_full(&self) -> bool {
        !matches!(self.recipe, Recipe::Mke2fs { filler_kib: 0, .. })
    }

    /// Whether it has no free block at all, and the file [`RESERVED`].
    pub fn is_full(&self) -> bool {
        matches!(self.recipe, Recipe::Mke2fs { filler_kib: OVERFULL_KIB, .. })
    }

    pub fn is_fragmented(&self) -> bool {
        matches!(self.recipe, Recipe::Mke2fs { is_fragmented: true, .. })
    }

    pub fn is_xv6(&self) -> bool {
        !matches!(self.recipe, Recipe::Mke2fs { .. })
    }

    /// The size past which the format refuses a file, as far as a simulation gets.
    pub fn file_limit_bytes(&self) -> usize {
        match self.recipe {
            Recipe::Xv6(variant) => variant.file_max_bytes() as usize,
            Recipe::Mke2fs { .. } => usize::MAX,
        }
    }

    /// Far below what the product accepts, and still enough for the largest step.
    pub fn cache_min_bytes(&self) -> usize {
        match self.recipe {
            // It zeroes a gap as large as a whole file in one step.
            Recipe::Xv6(_) => 4 * self.file_max_bytes,
            Recipe::Mke2fs { .. } => (64 * self.block_bytes).max(128 << 10),
        }
    }

    /// The contents of [`SCATTERED`], if the image has it.
    pub(super) fn scattered(&self) -> Option<Pages> {
        let mut bytes = vec![0; 500 << 10];
        let blocks = bytes.chunks_mut(1024).enumerate().filter(|(index, _)| index % 7 != 3);
        blocks.for_each(|(index, block)| block.fill(1 + (index % 200) as u8));
        self.is_fragmented().then(|| Pages::new(&bytes))
    }

    pub fn platter(&self) -> Platter {
        self.made().platter.clone()
    }

    pub fn is_in_log(&self, offset: usize) -> bool {
        self.made().log.iter().any(|range| range.contains(&offset))
    }

    /// How many blocks only root may use.
    pub fn reserved_blocks(&self) -> u64 {
        self.made().reserved_blocks
    }

    fn made(&self) -> &Made {
        self.made.get_or_init(|| match self.recipe {
            Recipe::Xv6(variant) => make_xv6(variant),
            Recipe::Mke2fs { size, options, filler_kib, .. } => {
                self.make_ext(size, options, filler_kib)
            }
        })
    }

    fn make_ext(&self, size: &str, options: &str, filler_kib: usize) -> Made {
        let scratch = Scratch::new();
        // A fixed hash seed, so that a seed replays the same splits of directories.
        const UUID: &str = "6b65656c-6673-4000-8000-73696d756c61";
        let mut options =
            format!("{options} -b {} -U {UUID} -E hash_seed={UUID}", self.block_bytes);
        if self.has_log() {
            write!(options, " -J size={}", self.block_bytes >> 10).unwrap();
        }
        let (image, filler) = (scratch.mke2fs("image", size, &options), scratch.join(FILLER));
        std::fs::write(&filler, vec![FILLER_BYTE; filler_kib << 10]).unwrap();
        debugfs(&image, &format!("sif / mode 040777\nmknod {RENDEZVOUS} p"));
        if let Some(contents) = self.scattered() {
            scatter(&scratch, &image, &contents);
        }
        if self.is_full() {
            reserve(&image);
        }
        debugfs(&image, &format!("write {} {FILLER}\nrm {SPACER}", filler.display()));
        assert_undamaged(&image);
        let platter = Platter::load(&image);
        assert_eq!(u32_at(&platter, 1024 + 12) == 0, self.is_full(), "the count of free blocks");
        let reserved_blocks = u32_at(&platter, 1024 + 8).into();
        Made { platter, log: self.log_on_ext(&image), reserved_blocks }
    }

    fn log_on_ext(&self, image: &Path) -> Vec<Range<usize>> {
        let said = debugfs(image, "blocks <8>");
        let blocks: Vec<usize> = said.split_whitespace().flat_map(str::parse).collect();
        let runs = blocks.chunk_by(|block, next| block + 1 == *next);
        runs.map(|run| run[0] * self.block_bytes..(run[0] + run.len()) * self.block_bytes).collect()
    }
}

/// Writes [`SCATTERED`] and then [`SPACER`] while only every tenth block looks free.
fn scatter(scratch: &Scratch, image: &Path, contents: &Pages) {
    let (scattered, spacer) = (scratch.join(SCATTERED), scratch.join(SPACER));
    contents.save(&scattered);
    std::fs::write(&spacer, vec![FILLER_BYTE; 100 << 10]).unwrap();
    let mut script: String =
        (1..7150).step_by(10).map(|block| format!("setb {block} 9\n")).collect();
    writeln!(script, "write {} {SCATTERED}", scattered.display()).unwrap();
    writeln!(script, "sif {SCATTERED} mode 0100666\nwrite {} {SPACER}", spacer.display()).unwrap();
    debugfs(image, &script);
    // This frees the other nine again.
    assert_eq!(run(tool("e2fsck").arg("-fy").arg(image)).code, Some(1));
}

fn reserve(image: &Path) {
    let mut script = format!("write /dev/null {RESERVED}\nsif {RESERVED} mode 0100666\n");
    for Range { start, end } in RESERVED_BLOCKS {
        writeln!(script, "fallocate {RESERVED} {start} {}", end - 1).unwrap();
        writeln!(script, "sif {RESERVED} size {}", end << 10).unwrap();
    }
    debugfs(image, &script);
}

fn u32_at(platter: &Platter, offset: usize) -> u32 {
    u32::from_le_bytes(platter.slice(offset..offset + 4).try_into().unwrap())
}

fn make_xv6(variant: Xv6Variant) -> Made {
    const BYTES: usize = 600 << 10;
    let mut platter = Platter::new(&vec![0; BYTES]);
    platter.write(0, &Xv6Plan::new(variant, BYTES as u64, 0).unwrap().metadata());
    // The log ends where the inodes start. That is the sixth field, after the magic if any.
    let field = variant.block_bytes() + 4 * (5 + usize::from(variant == Xv6Variant::Riscv));
    let log = 2 * variant.block_bytes()..u32_at(&platter, field) as usize * variant.block_bytes();
    Made { platter, log: vec![log], reserved_blocks: 0 }
}

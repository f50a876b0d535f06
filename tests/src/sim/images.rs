//! The images that simulations start from. They are small, so that logs wrap, allocation comes
//! round to freed blocks, and space runs out.

use std::sync::OnceLock;

use keelfs_fs_server::{Xv6Plan, Xv6Variant, format_xv6};

use super::disk::Platter;
use crate::Scratch;

/// A file that only takes up room. The model does not know of it.
pub const FILLER: &str = "filler";

pub struct Profile {
    pub name: &'static str,
    recipe: Recipe,
    /// Whether running out of blocks or inodes is to be expected.
    pub can_fill: bool,
    pub file_max_bytes: usize,
    pub write_max_bytes: usize,
    platter: OnceLock<Platter>,
}

#[derive(Clone, Copy)]
enum Recipe {
    Mke2fs { size: &'static str, options: &'static str, filler_kib: usize },
    Xv6(Xv6Variant),
}

const fn ext(
    name: &'static str,
    size: &'static str,
    options: &'static str,
    filler_kib: usize,
) -> Profile {
    Profile {
        name,
        recipe: Recipe::Mke2fs { size, options, filler_kib },
        can_fill: filler_kib > 0,
        // Past the single indirect block of a volume with 1 KiB blocks.
        file_max_bytes: 320 << 10,
        write_max_bytes: 48 << 10,
        platter: OnceLock::new(),
    }
}

const fn xv6(name: &'static str, variant: Xv6Variant, file_max_bytes: usize) -> Profile {
    Profile {
        name,
        recipe: Recipe::Xv6(variant),
        can_fill: true,
        file_max_bytes,
        write_max_bytes: file_max_bytes / 8,
        platter: OnceLock::new(),
    }
}

pub static PROFILES: [Profile; 9] = [
    ext(
        "ext4",
        "12M",
        "-t ext4 -b 1024 -g 1024 -J size=1 -N 512 -O metadata_csum_seed,orphan_file",
        0,
    ),
    ext("ext4, nearly full", "3M", "-t ext4 -b 1024 -g 512 -J size=1 -N 64 -O ^resize_inode", 1750),
    xv6("xv6", Xv6Variant::Riscv, 128 << 10),
    xv6("xv6 for x86", Xv6Variant::X86, 64 << 10),
    ext("ext4, 4 KiB blocks, nearly full", "10M", "-t ext4 -b 4096 -J size=4 -N 64", 5700),
    ext(
        "ext4, no checksums",
        "5M",
        "-t ext4 -b 2048 -J size=2 -N 128 -O ^metadata_csum,^64bit,uninit_bg",
        2500,
    ),
    ext("ext3", "12M", "-t ext3 -b 1024 -g 1024 -J size=1 -N 512", 0),
    ext("ext3, nearly full", "3M", "-t ext3 -b 1024 -J size=1 -N 64 -I 128", 1800),
    ext("ext2", "1M", "-t ext2 -b 1024 -N 32", 750),
];

impl Profile {
    pub fn has_log(&self) -> bool {
        self.name != "ext2"
    }

    pub fn is_xv6(&self) -> bool {
        !matches!(self.recipe, Recipe::Mke2fs { .. })
    }

    /// Far below what the product accepts, and still enough for the largest step.
    pub fn cache_min_bytes(&self) -> usize {
        match self.recipe {
            // It zeroes a gap as large as a whole file in one step.
            Recipe::Xv6(_) => 4 * self.file_max_bytes,
            Recipe::Mke2fs { options, .. } if options.contains("-b 4096") => 256 << 10,
            Recipe::Mke2fs { .. } => 128 << 10,
        }
    }

    pub fn platter(&self) -> Platter {
        self.platter.get_or_init(|| self.recipe.make()).clone()
    }
}

fn format_platter(variant: Xv6Variant) -> Platter {
    const BYTES: usize = 600 << 10;
    let mut platter = Platter::new(&vec![0; BYTES]);
    let mut write = |offset, bytes: &[u8]| {
        platter.write(offset as usize, bytes);
        Ok(())
    };
    format_xv6(Xv6Plan::new(variant, BYTES as u64, 0).unwrap(), &mut write).unwrap();
    platter
}

impl Recipe {
    fn make(self) -> Platter {
        let (size, options, filler_kib) = match self {
            Self::Mke2fs { size, options, filler_kib } => (size, options, filler_kib),
            Self::Xv6(variant) => return format_platter(variant),
        };
        let scratch = Scratch::new();
        std::fs::create_dir(scratch.join("tree")).unwrap();
        std::fs::write(scratch.join("tree").join(FILLER), vec![0xf1; filler_kib << 10]).unwrap();
        // A fixed hash seed, so that a seed replays the same splits of directories.
        const UUID: &str = "6b65656c-6673-4000-8000-73696d756c61";
        let fixed = format!("-U {UUID} -E hash_seed={UUID} -d {}", scratch.join("tree").display());
        Platter::load(&scratch.mke2fs("image", size, &format!("{options} {fixed}")))
    }
}

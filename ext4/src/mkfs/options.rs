//! What the user can choose about a new volume.

use keelfs_base::Result;

use super::invalid;
use crate::raw::features::Features;

#[derive(Clone, Debug)]
pub struct ExtOptions {
    pub features: ExtFeatures,
    pub label: Vec<u8>,
    pub uuid: [u8; 16],
    pub hash_seed: [u8; 16],
    /// In seconds since 1970.
    pub now: i64,
    /// By default it goes with the size of the volume.
    pub block_bytes: Option<u32>,
    pub inode_bytes: u16,
    /// The least number. By default it goes with the size of the volume.
    pub inodes: Option<u64>,
    /// The share of the blocks that only root may use.
    pub reserved_percent: u8,
}

impl ExtOptions {
    /// For all but tiny volumes.
    pub const USUAL_BLOCK_BYTES: u32 = 4096;
}

/// Features that the formatter can give a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ExtFeatures(Features);

impl ExtFeatures {
    pub const EXT2: Self = Self(
        Features::EXT_ATTR
            .union(Features::DIR_INDEX)
            .union(Features::FILETYPE)
            .union(Features::SPARSE_SUPER)
            .union(Features::LARGE_FILE),
    );
    pub const EXT3: Self = Self(Self::EXT2.0.union(Features::HAS_JOURNAL));
    /// `uninit_bg` takes effect only if `metadata_csum` is turned off.
    pub const EXT4: Self =
        Self(Self::EXT3.0.union(Features::EXT4_ONLY).difference(Features::INLINE_DATA));
    const POSSIBLE: Features = Self::EXT4
        .0
        .union(Features::META_BG)
        .union(Features::METADATA_CSUM_SEED)
        .union(Features::LARGE_DIR)
        .union(Features::INLINE_DATA);

    /// Turns on the feature with mke2fs's name `word`, or turns it off if `^` comes first.
    pub fn edit(&mut self, word: &str) -> Result<()> {
        let name = word.strip_prefix('^').unwrap_or(word);
        let canonical = if name == "extents" { "extent" } else { name };
        let Some(feature) = Features::all().iter().find(|it| it.names() == canonical) else {
            return Err(invalid(format_args!("there is no feature called {name:?}")));
        };
        if name == word && !Self::POSSIBLE.contains(feature) {
            let possible = Self::POSSIBLE.names();
            return Err(invalid(format_args!("cannot turn on {name}, only {possible}")));
        }
        self.0.set(feature, name == word);
        Ok(())
    }

    pub fn has_extents(self) -> bool {
        self.0.contains(Features::EXTENT)
    }

    /// The flags for the superblock, unless they contradict each other.
    pub(super) fn resolve(self, has_large_inodes: bool) -> Result<Features> {
        let mut features = self.0;
        for (feature, needed) in [
            (Features::WIDE, Features::EXTENT),
            (Features::METADATA_CSUM_SEED, Features::METADATA_CSUM),
            (Features::INLINE_DATA, Features::EXT_ATTR),
        ] {
            if features.contains(feature) && !features.contains(needed) {
                let (feature, needed) = (feature.names(), needed.names());
                return Err(invalid(format_args!("{feature} needs {needed}; add ^{feature}")));
            }
        }
        if features.contains(Features::INLINE_DATA) && !has_large_inodes {
            return Err(invalid("inline_data needs inodes of 256 bytes or more"));
        }
        if features.contains(Features::METADATA_CSUM) {
            features -= Features::UNINIT_BG;
        }
        if !has_large_inodes {
            features -= Features::EXTRA_ISIZE;
        }
        Ok(features)
    }
}

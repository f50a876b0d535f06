//! The ids that a disk's file leaves open.
//!
//! Kernel command lines are written with them, so what a seed gives must never change.

use keelfs_base::{Errno, Error, Result};
use keelfs_image::Guid;
use sha2::{Digest, Sha256};

use super::spec::{Contents, DiskId, Spec};
use crate::mkfs::plan::Measure;

pub struct Ids {
    seed: Vec<u8>,
}

impl Ids {
    /// Without a seed they are random. With an `epoch` they cannot be, and then depend on what
    /// tells one disk from another, but not on any path.
    pub fn new(spec: &Spec, epoch: Option<i64>, trees: &[Measure]) -> Result<Self> {
        if let Some(seed) = &spec.seed {
            return Ok(Self { seed: seed.clone().into_bytes() });
        }
        let Some(epoch) = epoch else {
            let mut seed = vec![0; 32];
            getrandom::fill(&mut seed).map_err(|error| {
                Error::new(Errno::EIO, format_args!("cannot get random bytes for ids: {error}"))
            })?;
            return Ok(Self { seed });
        };
        let mut seed = epoch.to_le_bytes().to_vec();
        match spec.id {
            Some(DiskId::Gpt(id)) => seed.extend(id.0),
            Some(DiskId::Mbr(id)) => seed.extend(id.to_le_bytes()),
            None => {}
        }
        for (partition, tree) in spec.partitions.iter().zip(trees) {
            seed.extend(partition.name.as_bytes());
            match &partition.contents {
                Contents::Blank => {}
                Contents::ReadyMade(input) => seed.extend(input.len.to_le_bytes()),
                Contents::Volume(options) => seed.extend(options.label.iter().flatten()),
            }
            seed.extend([tree.data_bytes, tree.names].map(u64::to_le_bytes).as_flattened());
        }
        Ok(Self { seed })
    }

    fn derive(&self, purpose: &str) -> Guid {
        let digest =
            Sha256::new_with_prefix(format!("{purpose}:")).chain_update(&self.seed).finalize();
        Guid::from_random(std::array::from_fn(|index| digest[index]))
    }

    pub fn disk(&self) -> Guid {
        self.derive("disk")
    }

    pub fn partition(&self, number: u32) -> Guid {
        self.derive(&format!("partition {number}"))
    }

    pub fn volume(&self, number: u32) -> Guid {
        self.derive(&format!("volume {number}"))
    }
}

/// For an MBR and for FAT: the first eight digits. To both, zero means none.
pub fn shorten(Guid([a, b, c, d, ..]): Guid) -> u32 {
    u32::from_be_bytes([a, b, c, d]).max(1)
}

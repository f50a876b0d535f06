//! Choosing the root among several volumes, when others are to be mounted in it.

use std::sync::Arc;

use keelfs_base::{Result, printable};
use keelfs_image::{Image, Part};
use keelfs_sandbox::Sandbox;
use keelfs_supervisor::{Config, ServedFormats};
use keelfs_wire::Limits;

use super::args::VolumeOptions;
use super::fstab;
use crate::info::{PartitionInfo, read_partitions};
use crate::services::Services;

/// The root is the volume that would be chosen anyway. Failing that, it is the only one that
/// `--mount` does not name or, with `--fstab`, the only one of those that has an fstab.
pub fn open(config: &Config, options: &VolumeOptions) -> Result<Image> {
    let whole = Config { part: Part::Offset(0), ..config.clone() };
    let mut image = whole.open_image(&Sandbox::OwnProgram)?;
    let chosen = image.choose::<ServedFormats>(Part::Automatic).or_else(|refusal| {
        let mut reader = image.sibling(&config.image, true)?;
        if reader.choose::<ServedFormats>(Part::Automatic).is_ok()
            && reader.layout().overrides_table
        {
            return Err(refusal);
        }
        drop(reader);
        let mut left = read_partitions(&image, &Sandbox::OwnProgram)?;
        // The options only choose among several. A lone partition was refused for another reason.
        if left.len() == 1 {
            return Err(refusal);
        }
        let is_mounted = |number| options.mounts.iter().any(|it| it.partition == number);
        left.retain(|it| !is_mounted(it.number));
        // Even a partition that cannot be opened rules FAT out: it may be the root, damaged.
        if left.iter().any(|it| !is_fat(it)) {
            left.retain(|it| !is_fat(it));
        }
        left.retain(|it| it.volume.is_some());
        if left.len() > 1 && options.fstab {
            left.retain(|it| has_fstab(config, &image, it.number) == Ok(true));
        }
        let [only] = &left[..] else { return Err(refusal) };
        image.choose::<ServedFormats>(Part::Partition(only.number))
    });
    chosen.map_err(|error| error.about(printable(&config.image)))?;
    let log = config.log.clone();
    image.report_to(move |news| slog::info!(log, "{news}"));
    Ok(image)
}

fn is_fat(partition: &PartitionInfo) -> bool {
    partition.format.as_deref() == Some("FAT")
}

fn has_fstab(config: &Config, image: &Image, partition: u32) -> Result<bool> {
    let mut image = image.sibling(&config.image, true)?;
    image.choose::<ServedFormats>(Part::Partition(partition))?;
    let config = Config {
        opened: Some(Arc::new(image)),
        cache_bytes: Limits::MIN_CACHE_BYTES,
        log: slog::Logger::root(slog::Discard, slog::o!()),
        ..config.clone()
    };
    Ok(Services::start_read_only(&config, None)?.session.exists(fstab::PATH)?)
}

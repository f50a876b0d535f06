//! What the superblock gets wrong beyond its geometry, which [`Layout`] has verified.

use crate::layout::Layout;
use crate::raw::features::Features;
use crate::raw::inode::BASE_BYTES;
use crate::raw::superblock::Superblock;

/// Each flaw, in words that follow "the superblock has".
pub fn flaws(sb: &Superblock, layout: &Layout) -> impl Iterator<Item = &'static str> + use<> {
    let has = |feature| layout.has(feature);
    let clusters_fit = u64::from(sb.clusters_per_group.get()) * layout.blocks_per_cluster
        == layout.blocks_per_group
        && (has(Features::BIGALLOC) || sb.log_cluster_kib == sb.log_block_kib);
    let reserve_max = if has(Features::RESIZE_INODE) { layout.block_bytes / 4 } else { 0 };
    let descriptor_bytes = sb.descriptor_bytes.get();
    let room = layout.inode_bytes - BASE_BYTES;
    let extras_fit = [sb.min_extra_inode_bytes, sb.want_extra_inode_bytes]
        .iter()
        .all(|bytes| room == 0 || usize::from(bytes.get()) <= room && bytes.get() % 4 == 0);
    let features_fit = !has(Features::RESIZE_INODE | Features::META_BG)
        && !has(Features::METADATA_CSUM | Features::UNINIT_BG)
        && (has(Features::METADATA_CSUM) || !has(Features::METADATA_CSUM_SEED))
        && (has(Features::EXTENT) || !has(Features::WIDE))
        && (has(Features::HAS_JOURNAL) || !has(Features::NEEDS_RECOVERY));
    let is_external = sb.journal_uuid != [0; 16];
    let journal_fits = match has(Features::HAS_JOURNAL) {
        true => is_external != (sb.journal_inode != 0),
        false => !is_external && sb.journal_inode == 0 && sb.journal_device == 0,
    };
    // The quota files have inodes 3 and 4, which are kept for them.
    let quotas = [sb.user_quota_inode, sb.group_quota_inode, sb.project_quota_inode];
    let inodes_fit = (has(Features::QUOTA)
        || quotas.iter().all(|it| matches!(it.get(), 0 | 3 | 4)))
        && quotas.iter().all(|it| it.get() <= layout.inodes)
        && has(Features::ORPHAN_FILE) == (sb.orphan_file_inode != 0);
    let rules = [
        (clusters_fit, "clusters that do not fit its blocks"),
        (sb.reserved_blocks() <= layout.blocks / 2, "more than half of the blocks reserved"),
        (
            usize::from(sb.reserved_descriptor_blocks.get()) <= reserve_max,
            "too many blocks kept for descriptors",
        ),
        (
            descriptor_bytes == 0 || descriptor_bytes.is_power_of_two() && descriptor_bytes <= 1024,
            "an impossible descriptor size",
        ),
        (extras_fit, "an impossible size for the optional fields of inodes"),
        (features_fit, "features that do not go together"),
        (journal_fits, "journal fields that do not fit its features"),
        (inodes_fit, "a quota file or an orphan file that does not fit its features"),
    ];
    rules.into_iter().filter(|(holds, _)| !holds).map(|(_, flaw)| flaw)
}

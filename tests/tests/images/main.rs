//! The images that people have and the ones that keelfs makes, judged by e2fsprogs and Linux.
#![allow(clippy::unwrap_used)]

mod attributes;
mod backups;
mod check;
mod confined;
mod converting;
mod extremes;
mod fixtures;
mod flashing;
mod full;
mod guarded;
mod hidden_names;
mod info;
mod layouts;
mod left_by_linux;
mod marks;
mod mkfs;
mod placement;
mod read_only;
mod read_only_damage;
mod refusals;
mod repair;
mod reproducible;
mod rescue;
mod rescue_compared;
mod resized_disks;
mod resizing;
mod trim;
mod truncated;
mod tuned;
mod virtual_disks;

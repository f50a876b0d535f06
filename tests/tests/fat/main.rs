//! FAT12, FAT16 and FAT32, judged by dosfstools and mtools. `examples/soak_fat.rs` runs the random
//! tests for longer.
#![allow(clippy::unwrap_used)]

mod files;
mod making;
mod random;
mod renames;
mod repair;

use std::path::Path;

use keelfs_tests::{Outcome, Scratch, keelfs, run, tool};

/// Runs a script of the host's shell in `scratch`. `$K` is keelfs.
fn sh(scratch: &Scratch, script: &str) -> Outcome {
    let mut command = tool("sh");
    command.args(["-ec", script]).current_dir(scratch.path()).env_remove("SOURCE_DATE_EPOCH");
    run(command.env("K", keelfs_tests::suite::keelfs_path()).env("LC_ALL", "C.UTF-8"))
}

fn info(image: &Path) -> serde_json::Value {
    serde_json::from_str(&run(keelfs().args(["info", "--json"]).arg(image)).assert_success().stdout)
        .unwrap()
}

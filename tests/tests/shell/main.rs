//! The shell, run as a user runs it.
#![allow(clippy::unwrap_used)]

mod copying;
mod deep_trees;
mod hostile_trees;
mod like_sh;
mod own_commands;
mod scripts;
mod terminal;
mod tutorial;

use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use keelfs_tests::Scratch;

fn fresh_image() -> (Scratch, PathBuf) {
    let scratch = Scratch::new();
    let image = scratch.mke2fs("disk.img", "64M", "-t ext4 -b 4096");
    (scratch, image)
}

/// Runs `command` with `input`, which must fit a pipe, on its standard input.
fn feed(command: &mut Command, input: &[u8]) -> Output {
    let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = piped.spawn().unwrap();
    child.stdin.take().unwrap().write_all(input).unwrap();
    child.wait_with_output().unwrap()
}

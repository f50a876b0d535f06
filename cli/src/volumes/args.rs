//! `--fstab` and `--mount`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use clap::Args;
use clap::builder::{OsStringValueParser, TypedValueParser};

#[derive(Args, Default)]
pub(crate) struct VolumeOptions {
    /// Also open each partition of this disk that the root's /etc/fstab names, at its mount point
    #[arg(long)]
    pub fstab: bool,
    /// Also open partition N at DIR. May be repeated
    #[arg(long = "mount", value_name = "N:DIR")]
    #[arg(value_parser = OsStringValueParser::new().try_map(MountArg::parse))]
    pub mounts: Vec<MountArg>,
}

impl VolumeOptions {
    pub fn are_given(&self) -> bool {
        self.fstab || !self.mounts.is_empty()
    }
}

#[derive(Clone)]
pub(crate) struct MountArg {
    pub partition: u32,
    pub directory: Vec<u8>,
}

impl MountArg {
    pub fn parse(text: OsString) -> Result<Self, &'static str> {
        let text = text.into_vec();
        let mut parts = text.splitn(2, |byte| *byte == b':');
        let number = parts.next().and_then(|it| str::from_utf8(it).ok()?.parse().ok());
        match (number, parts.next()) {
            (Some(partition @ 1..), Some(directory @ [b'/', ..])) => {
                Ok(Self { partition, directory: directory.to_vec() })
            }
            _ => Err("expected a partition's number and an absolute path, such as 1:/boot"),
        }
    }
}

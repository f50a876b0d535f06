//! The options that several commands share, and how their values are spelled.

use std::path::Path;

use clap::Args;
use keelfs_base::{Credentials, Errno, Error, Result};
use keelfs_disk_driver::Injection;
use keelfs_fs_server::Options;
use keelfs_image::Part;
use keelfs_supervisor::Config;
use keelfs_wire::Limits;

#[derive(Args, Default)]
pub(crate) struct UserArg {
    /// Act as this user inside the image, with permissions enforced [default: root]
    #[arg(long = "as", value_name = "UID:GID", value_parser = parse_user)]
    pub credentials: Option<Credentials>,
}

#[derive(Args, Default)]
pub struct ImageOptions {
    /// Never write to the image. A dirty journal is replayed in memory
    #[arg(long)]
    pub read_only: bool,
    /// Use this MBR or GPT partition [default: the only one with a file system]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub partition: Option<u32>,
    /// Use the file system that starts this far into the image
    #[arg(long, value_name = "BYTES", value_parser = parse_size, conflicts_with = "partition")]
    pub offset: Option<u64>,
    /// The size of the buffer cache, from 1M to 64G [default: 128M]
    #[arg(long, value_name = "SIZE", value_parser = parse_cache_size)]
    pub cache: Option<usize>,
    /// Let a qcow2 or VMDK image open the other files that it names
    #[arg(long)]
    pub allow_backing: bool,
    /// For keelfs's own tests: make the disk misbehave
    #[arg(long, hide = true)]
    pub inject: Option<Injection>,
    /// For keelfs's own tests: make fs-server give one block to two files
    #[arg(long, hide = true)]
    pub plant_shared_block: bool,
}

impl ImageOptions {
    pub fn part(&self) -> Part {
        self.partition.map(Part::Partition).or(self.offset.map(Part::Offset)).unwrap_or_default()
    }

    pub fn config(&self, image: &Path) -> Result<Config> {
        Ok(Config {
            part: self.part(),
            allow_backing: self.allow_backing,
            cache_bytes: self.cache.unwrap_or(Limits::DEFAULT_CACHE_BYTES),
            options: Options {
                read_only: self.read_only,
                epoch: epoch()?,
                plants_shared_block: self.plant_shared_block,
                ..Options::default()
            },
            injection: self.inject,
            ..Config::new(image, crate::process::log::stderr())
        })
    }
}

/// `SOURCE_DATE_EPOCH`, unless it is unset or empty.
pub fn epoch() -> Result<Option<i64>> {
    let Some(text) = std::env::var_os("SOURCE_DATE_EPOCH").filter(|text| !text.is_empty()) else {
        return Ok(None);
    };
    let seconds = text.to_str().and_then(|text| text.parse().ok()).filter(|seconds| *seconds >= 0);
    seconds.map(Some).ok_or_else(|| {
        let cause = format_args!("SOURCE_DATE_EPOCH is {text:?}, not a number of seconds");
        Error::new(Errno::EINVAL, cause)
    })
}

/// A number of bytes, perhaps with K, M, G or T (or KiB and so on) for a power of 1024.
pub fn parse_size(text: &str) -> std::result::Result<u64, String> {
    let (digits, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    let power = ["", "K", "M", "G", "T"].iter().position(|letter| {
        unit.eq_ignore_ascii_case(letter) || !letter.is_empty() && unit == format!("{letter}iB")
    });
    let (Some(power), false) = (power, digits.is_empty()) else {
        return Err("expected a whole number of bytes, or one with K, M, G or T".into());
    };
    let bytes = digits.parse::<u64>().ok().and_then(|count| count.checked_mul(1 << (10 * power)));
    bytes.ok_or_else(|| "the size is too large".into())
}

pub(crate) fn parse_cache_size(text: &str) -> std::result::Result<usize, String> {
    let allowed = Limits::MIN_CACHE_BYTES..=Limits::MAX_CACHE_BYTES;
    let bytes = usize::try_from(parse_size(text)?).ok().filter(|bytes| allowed.contains(bytes));
    let (least, most) = (allowed.start() >> 20, allowed.end() >> 30);
    bytes.ok_or_else(|| format!("the cache must have between {least}M and {most}G"))
}

fn parse_user(text: &str) -> std::result::Result<Credentials, &'static str> {
    match text.split_once(':').map(|(uid, gid)| (uid.parse(), gid.parse())) {
        Some((Ok(uid), Ok(gid))) => Ok(Credentials { uid, gid }),
        _ => Err("expected two numbers, such as 1000:1000"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_powers_of_1024() {
        for (text, bytes) in
            [("0", 0), ("513", 513), ("2k", 2048), ("3MiB", 3 << 20), ("4T", 4 << 40)]
        {
            assert_eq!(parse_size(text), Ok(bytes));
        }
        for bad in ["", "M", "-1", "1.5G", "1GB", "1iB", "1 M", "1é", "99999999999T"] {
            assert!(parse_size(bad).is_err(), "{bad}");
        }
    }
}

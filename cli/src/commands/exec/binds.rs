//! `--bind` and `--host-dns`: what of the host is to be shown in the chroot.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::Args;
use clap::builder::{OsStringValueParser, TypedValueParser};
use keelfs_base::{Result, about, printable};

use crate::process::streams::complain;

const RESOLV_CONF: &str = "/etc/resolv.conf";
const HOSTS: &str = "/etc/hosts";

#[derive(Args)]
pub(super) struct BindOptions {
    /// Show a folder or a file of the host at DIR in the chroot, read-only with :ro. May be repeated
    #[arg(long = "bind", value_name = "HOST:DIR[:ro]", requires = "chroot")]
    #[arg(value_parser = OsStringValueParser::new().try_map(Bind::parse))]
    binds: Vec<Bind>,
    /// Resolve names in the chroot as the host does. The image keeps its own resolv.conf and hosts
    #[arg(long, requires = "chroot")]
    host_dns: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Bind {
    pub host: PathBuf,
    /// Absolute, in the image.
    pub place: PathBuf,
    pub is_read_only: bool,
    /// If `place` is a symlink, the mount covers that, and not what it leads to.
    pub covers_symlink: bool,
}

impl BindOptions {
    /// In the order of mounting. Each exists on the host.
    pub fn binds(&self) -> Result<Vec<Bind>> {
        let mut binds = Vec::new();
        for name in [RESOLV_CONF, HOSTS].into_iter().filter(|_| self.host_dns) {
            match Path::new(name).canonicalize() {
                // An image's resolv.conf often leads into a /run that is empty until it boots.
                Ok(host) => binds.push(Bind {
                    host,
                    place: name.into(),
                    is_read_only: true,
                    covers_symlink: true,
                }),
                Err(error) => complain(about(format_args!("--host-dns: the host's {name}"), error)),
            }
        }
        for bind in &self.binds {
            let subject = format_args!("--bind: {}", printable(&bind.host));
            let host = bind.host.canonicalize().map_err(|error| about(subject, error))?;
            binds.push(Bind { host, ..bind.clone() });
        }
        Ok(binds)
    }
}

impl Bind {
    /// DIR starts after the last colon that a slash follows, so HOST may have colons in it.
    fn parse(text: OsString) -> std::result::Result<Self, &'static str> {
        let text = text.as_bytes();
        let read_only = text.strip_suffix(b":ro");
        let paths = read_only.or(text.strip_suffix(b":rw")).unwrap_or(text);
        match paths.windows(2).rposition(|pair| pair == b":/") {
            Some(colon @ 1..) if !paths[colon + 1..].contains(&b':') => Ok(Self {
                host: OsStr::from_bytes(&paths[..colon]).into(),
                place: OsStr::from_bytes(&paths[colon + 1..]).into(),
                is_read_only: read_only.is_some(),
                covers_symlink: false,
            }),
            _ => Err("expected a path of the host and an absolute one, such as repo:/mnt/repo:ro"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_misspelled_option_is_not_taken_for_a_name() {
        let parse =
            |text: &str| Bind::parse(text.into()).map(|it| (it.host, it.place, it.is_read_only));
        assert_eq!(parse("a:b:/c:ro"), Ok(("a:b".into(), "/c".into(), true)));
        assert_eq!(parse("/a:/c:rw"), Ok(("/a".into(), "/c".into(), false)));
        for bad in ["", "a", "a:b", ":/b", "a:/b:r0", "a:/b:ro,z", "a:ro"] {
            assert!(parse(bad).is_err(), "{bad}");
        }
    }
}

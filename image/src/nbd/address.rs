//! NBD URIs: `nbd://HOST[:PORT][/EXPORT]` and `nbd+unix:///[EXPORT]?socket=PATH`.

use std::ffi::OsString;
use std::fmt::Debug;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use keelfs_base::{Errno, Error, Result};

/// The port that IANA has assigned to NBD.
const DEFAULT_PORT: u16 = 10809;
/// The protocol's limit on a string.
const EXPORT_MAX_BYTES: usize = 4096;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Endpoint {
    Tcp {
        host: String,
        port: u16,
    },
    Unix(PathBuf),
    /// A `qemu-nbd` that is started for the connection.
    Own(Arc<dyn OwnServer>),
}

/// A server that is our own child.
pub(crate) trait OwnServer: Debug + Send + Sync {
    /// A connection to a process that has had no other.
    fn connect(&self) -> io::Result<UnixStream>;
}

impl PartialEq for dyn OwnServer {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::addr_eq(self, other)
    }
}

impl Eq for dyn OwnServer {}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Address {
    pub(crate) endpoint: Endpoint,
    pub(crate) export: Vec<u8>,
}

impl Address {
    /// `None` if `name` is an ordinary path.
    pub(crate) fn parse(name: &Path) -> Result<Option<Self>> {
        let uri = name.to_str().and_then(|name| name.split_once("://"));
        let Some((scheme, rest)) = uri.filter(|(scheme, _)| scheme.starts_with("nbd")) else {
            return Ok(None);
        };
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, export) = rest.split_once('/').unwrap_or((rest, ""));
        let endpoint = match (scheme, query.strip_prefix("socket=")) {
            ("nbd", _) if query.is_empty() => parse_authority(authority)?,
            ("nbd+unix", Some(path)) if authority.is_empty() && !path.contains('&') => {
                Endpoint::Unix(OsString::from_vec(unescape(path)?).into())
            }
            ("nbd" | "nbd+unix", _) => return Err(malformed()),
            _ => return Err(Error::unsupported("only nbd:// and nbd+unix:// are supported")),
        };
        let export = unescape(export)?;
        if export.len() > EXPORT_MAX_BYTES {
            return Err(Errno::ENAMETOOLONG.into());
        }
        Ok(Some(Self { endpoint, export }))
    }
}

fn parse_authority(authority: &str) -> Result<Endpoint> {
    let (host, port) = match authority.rsplit_once(':') {
        Some((host, port)) if !port.ends_with(']') => {
            (host, port.parse().map_err(|_| malformed())?)
        }
        _ => (authority, DEFAULT_PORT),
    };
    match host.trim_start_matches('[').trim_end_matches(']') {
        "" => Err(malformed()),
        host => Ok(Endpoint::Tcp { host: host.to_owned(), port }),
    }
}

fn unescape(text: &str) -> Result<Vec<u8>> {
    let mut parts = text.split('%');
    let mut bytes = parts.next().unwrap_or_default().as_bytes().to_vec();
    for part in parts {
        let (digits, rest) = part.split_at_checked(2).ok_or_else(malformed)?;
        bytes.push(u8::from_str_radix(digits, 16).map_err(|_| malformed())?);
        bytes.extend(rest.as_bytes());
    }
    Ok(bytes)
}

fn malformed() -> Error {
    let forms = "nbd://HOST[:PORT][/EXPORT] or nbd+unix:///[EXPORT]?socket=PATH";
    Error::new(Errno::EINVAL, format_args!("an NBD URI is {forms}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(name: &str) -> Result<Option<(Endpoint, Vec<u8>)>> {
        Ok(Address::parse(Path::new(name))?.map(|address| (address.endpoint, address.export)))
    }

    #[test]
    fn both_forms_are_parsed_and_others_refused() {
        let tcp = |host: &str, port| Endpoint::Tcp { host: host.into(), port };
        assert_eq!(parse("nbd.img"), Ok(None));
        assert_eq!(parse("nbd://localhost"), Ok(Some((tcp("localhost", 10809), vec![]))));
        assert_eq!(parse("nbd://[::1]/"), Ok(Some((tcp("::1", 10809), vec![]))));
        assert_eq!(parse("nbd://[::1]:7/a%20b/c"), Ok(Some((tcp("::1", 7), b"a b/c".into()))));
        let unix = Endpoint::Unix("/run/a&b".into());
        assert_eq!(parse("nbd+unix:///x?socket=/run/a%26b"), Ok(Some((unix, b"x".into()))));
        for bad in ["nbd://", "nbd://h:x", "nbd://h/%2", "nbd+unix:///", "nbds://h", "nbd://h?a"] {
            assert!(parse(bad).is_err(), "{bad}");
        }
    }
}

//! PAX extended headers: records of the form `LENGTH KEY=VALUE\n`, whose values are any bytes.

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use keelfs_base::{Error, Printable, Timestamp};
use keelfs_client::XATTR_MAX_BYTES;
use nix::errno::Errno;

use crate::entry::{ACCESS_ACL, DEFAULT_ACL, LABEL, Xattr};
use crate::job::{Result, xattr_failure};
use crate::stream::damaged;
use crate::{acl, rules};

const XATTR_PREFIX: &[u8] = b"SCHILY.xattr.";
const ACL_KEYS: [(&[u8], &[u8]); 2] =
    [(b"SCHILY.acl.access", ACCESS_ACL), (b"SCHILY.acl.default", DEFAULT_ACL)];
/// Every entry pays for the global records, however small it is itself.
const GLOBALS_MAX: usize = 100;
const GLOBALS_MAX_BYTES: usize = 64 << 10;
const NANOSECONDS: u32 = 1_000_000_000;

/// The records of one entry, as they are stored. A later one overrides an earlier one.
#[derive(Clone, Default)]
pub struct Records(Vec<u8>);

/// A key and its value.
type Record<'a> = (&'a [u8], &'a [u8]);

fn split_record(bytes: &[u8]) -> Option<(Record<'_>, &[u8])> {
    let space = bytes.iter().position(|&byte| byte == b' ')?;
    let (record, rest) = bytes.split_at_checked(parse_decimal(&bytes[..space])? as usize)?;
    let record = record.get(space + 1..)?.strip_suffix(b"\n")?;
    let equals = record.iter().position(|&byte| byte == b'=')?;
    Some(((&record[..equals], &record[equals + 1..]), rest))
}

impl Records {
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Adds the body of an extended header.
    pub fn extend(&mut self, body: &[u8]) -> Result<()> {
        let mut rest = body;
        while rest.first().is_some_and(|&byte| byte != 0) {
            rest = split_record(rest).ok_or_else(|| damaged("a PAX record is malformed"))?.1;
        }
        self.0.extend_from_slice(&body[..body.len() - rest.len()]);
        Ok(())
    }

    /// Adds the body of a global header, and drops comments and what is overridden.
    pub fn extend_globals(&mut self, body: &[u8]) -> Result<()> {
        self.extend(body)?;
        let (all, mut latest) = (std::mem::take(self), BTreeMap::new());
        for (key, value) in all.iter().filter(|record| record.0 != b"comment") {
            latest.insert(key, value);
            if latest.len() > GLOBALS_MAX {
                break;
            }
        }
        latest.iter().for_each(|(key, value)| self.push(key, value));
        if latest.len() > GLOBALS_MAX || self.0.len() > GLOBALS_MAX_BYTES {
            let cause = format_args!("it has over {GLOBALS_MAX} global records, or 64 KiB of them");
            return Err(Error::new(Errno::EFBIG, cause));
        }
        Ok(())
    }

    pub fn push(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        let (key, value) = (key.as_ref(), value.as_ref());
        // The length counts its own digits.
        let bare = key.len() + value.len() + " =\n".len();
        let digits = |len: usize| len.ilog10() as usize + 1;
        let len = (bare + digits(bare + digits(bare))).to_string();
        self.0.extend([len.as_bytes(), b" ", key, b"=", value, b"\n"].concat());
    }

    pub fn iter(&self) -> impl Iterator<Item = Record<'_>> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            let record;
            (record, rest) = split_record(rest)?;
            Some(record)
        })
    }

    /// An empty value takes an earlier one back.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Option<&[u8]> {
        let found = self.iter().filter(|record| record.0 == key.as_ref()).last();
        found.map(|record| record.1).filter(|value| !value.is_empty())
    }

    fn parsed<T>(&self, key: &str, parse: fn(&[u8]) -> Option<T>) -> Result<Option<T>> {
        let bad = || damaged(format_args!("a PAX record has a bad {key}"));
        self.get(key).map(|value| parse(value).ok_or_else(bad)).transpose()
    }

    pub fn number(&self, key: &str) -> Result<Option<u64>> {
        self.parsed(key, parse_decimal)
    }

    pub fn time(&self, key: &str) -> Result<Option<Timestamp>> {
        self.parsed(key, parse_time)
    }

    /// Says that the names among the records are bytes, if one is not UTF-8.
    pub fn declare_charset(&mut self) {
        let mut names =
            ["path", "linkpath", "GNU.sparse.name"].into_iter().flat_map(|it| self.get(it));
        if names.any(|name| str::from_utf8(name).is_err()) {
            let rest = std::mem::take(&mut self.0);
            self.push("hdrcharset", "BINARY");
            self.0.extend(rest);
        }
    }

    pub fn push_time(&mut self, key: &str, Timestamp { seconds, nanoseconds }: Timestamp) {
        let text = match (seconds, nanoseconds.min(NANOSECONDS - 1)) {
            (_, 0) => seconds.to_string(),
            (0.., fraction) => format!("{seconds}.{fraction:09}"),
            (_, fraction) => format!("-{}.{:09}", -(seconds + 1), NANOSECONDS - fraction),
        };
        self.push(key, text);
    }

    /// An ACL is written twice: as text, which `tar --acls` reads, and as the attribute.
    pub fn push_xattr(&mut self, Xattr { name, value }: &Xattr) {
        if let Some((key, _)) = ACL_KEYS.iter().find(|(_, xattr)| xattr == name)
            && let Some(text) = acl::to_text(value)
        {
            self.push(key, text);
        }
        let mut key = XATTR_PREFIX.to_vec();
        for &byte in name {
            match byte {
                b'%' | b'=' => key.extend(format!("%{byte:02X}").bytes()),
                _ => key.push(byte),
            }
        }
        self.push(key, value);
    }

    /// The attributes, and the ACLs that are still text because they hold names.
    pub fn xattrs(&self) -> Result<(Vec<Xattr>, Vec<Xattr>)> {
        let mut found = BTreeMap::new();
        for (key, value) in self.iter() {
            if let Some(name) = key.strip_prefix(XATTR_PREFIX) {
                found.insert(unescape(name), value.to_vec());
            } else if key == b"RHT.security.selinux" {
                found.entry(LABEL.to_vec()).or_insert([value, b"\0"].concat());
            }
        }
        for (key, value) in self.iter() {
            // libarchive has long written its own form beside the one above.
            if let Some(name) = key.strip_prefix(b"LIBARCHIVE.xattr.")
                && !found.contains_key(&unescape(name))
            {
                let digits = value.split(|&byte| byte == b'=').next().unwrap_or_default();
                let bad = |_| xattr_failure(name, damaged("its value is not base64"));
                found.insert(unescape(name), STANDARD_NO_PAD.decode(digits).map_err(bad)?);
            }
        }
        // The attribute is preferred, for it holds numbers where the text may hold names.
        let mut named_acls = Vec::new();
        for (key, name) in ACL_KEYS {
            let Some(text) = self.get(key).filter(|_| !found.contains_key(name)) else { continue };
            let mut has_names = false;
            let value = acl::from_text(text, name == DEFAULT_ACL, &mut |_, _| {
                has_names = true;
                Some(0)
            })?;
            found.extend(value.map(|value| (name.to_vec(), value)));
            if has_names {
                named_acls.push(Xattr { name: name.to_vec(), value: text.to_vec() });
            }
        }
        let is_too_large =
            |name, value: &[u8]| value.len() > XATTR_MAX_BYTES && rules::has_namespace(name);
        if let Some((name, _)) = found.iter().find(|(name, value)| is_too_large(name, value)) {
            let cause = format_args!("attribute {} is over 64 KiB", Printable(name));
            return Err(Error::new(Errno::E2BIG, cause));
        }
        named_acls.iter().for_each(|acl| _ = found.remove(&acl.name));
        Ok((found.into_iter().map(|(name, value)| Xattr { name, value }).collect(), named_acls))
    }
}

/// At most `i64::MAX`, so that the sum of two cannot overflow.
pub fn parse_decimal(digits: &[u8]) -> Option<u64> {
    let digits = str::from_utf8(digits).ok().filter(|_| digits.iter().all(u8::is_ascii_digit))?;
    digits.parse::<i64>().ok().map(|number| number as u64)
}

fn parse_time(text: &[u8]) -> Option<Timestamp> {
    let unsigned = text.strip_prefix(b"-");
    let mut parts = unsigned.unwrap_or(text).splitn(2, |&byte| byte == b'.');
    let seconds = parse_decimal(parts.next()?)? as i64;
    let fraction = parts.next().unwrap_or_default().iter().copied().chain([b'0'; 9]);
    let nanoseconds = parse_decimal(&fraction.take(9).collect::<Vec<_>>())? as u32;
    Some(match (unsigned, nanoseconds) {
        (None, _) => Timestamp { seconds, nanoseconds },
        (Some(_), 0) => Timestamp::from_seconds(-seconds),
        (Some(_), _) => Timestamp { seconds: -seconds - 1, nanoseconds: NANOSECONDS - nanoseconds },
    })
}

/// Undoes `%XX`.
fn unescape(mut name: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let Some((&first, rest)) = name.split_first() {
        let digits =
            rest.get(..2).filter(|_| first == b'%').and_then(|two| str::from_utf8(two).ok());
        let escaped = digits.and_then(|digits| u8::from_str_radix(digits, 16).ok());
        bytes.push(escaped.unwrap_or(first));
        name = if escaped.is_some() { &rest[2..] } else { rest };
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_of_every_length_and_any_bytes_come_back() {
        for len in 1..1100 {
            let xattr = Xattr { name: b"user.a=%41".to_vec(), value: vec![b'\n'; len] };
            let (mut written, mut read) = (Records::default(), Records::default());
            written.push_xattr(&xattr);
            read.extend(written.as_bytes()).unwrap();
            assert_eq!(read.xattrs().unwrap().0, [xattr]);
        }
        for malformed in ["0 a=b\n", "3 a=b\n", "99 a=b\n", "6 a-b\n", "x"] {
            assert!(Records::default().extend(malformed.as_bytes()).is_err(), "{malformed:?}");
        }
    }

    #[test]
    fn global_records_stay_few_and_small() {
        let (mut globals, mut body) = (Records::default(), Records::default());
        (0..10_000).for_each(|number| body.push("uid", number.to_string()));
        body.push("comment", [b'x'; GLOBALS_MAX_BYTES]);
        globals.extend_globals(body.as_bytes()).unwrap();
        assert_eq!(globals.as_bytes(), b"12 uid=9999\n");
        let (mut many, mut large) = (Records::default(), Records::default());
        (0..GLOBALS_MAX).for_each(|number| many.push(number.to_string(), ""));
        large.push("path", [b'x'; GLOBALS_MAX_BYTES]);
        for body in [many, large] {
            let refused = globals.clone().extend_globals(body.as_bytes());
            assert_eq!(refused.unwrap_err().errno(), Errno::EFBIG);
        }
    }

    #[test]
    fn fractions_count_away_from_1970() {
        let early = Timestamp { seconds: -1, nanoseconds: 750_000_000 };
        assert_eq!(parse_time(b"-0.25"), Some(early));
        assert_eq!(parse_time(b"7.0000000019"), Some(Timestamp { seconds: 7, nanoseconds: 1 }));
        let mut records = Records::default();
        records.push_time("mtime", early);
        assert_eq!(records.get("mtime"), Some(&b"-0.250000000"[..]));
    }
}

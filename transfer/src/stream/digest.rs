//! The digests by which container images name their parts.

use std::fmt::{self, Write};

use keelfs_base::{Error, Printable};
use nix::errno::Errno;
use sha2::{Digest as _, Sha256, Sha512};

/// `sha256:` or `sha512:`, and the right number of lower-case hexadecimal digits.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Digest(String);

impl Digest {
    pub fn parse(text: &str) -> Result<Self, Error> {
        let is_hex = |hex: &str| hex.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
        match text.split_once(':').map(|(kind, hex)| (kind, hex.len(), is_hex(hex))) {
            Some(("sha256", 64, true) | ("sha512", 128, true)) => Ok(Self(text.to_owned())),
            _ => {
                let shown = Printable(&text.as_bytes()[..text.len().min(150)]);
                Err(Error::invalid(format_args!("{shown:?} is no SHA-256 or SHA-512 digest")))
            }
        }
    }

    /// Where an OCI layout keeps what has this digest.
    pub fn blob_path(&self) -> String {
        format!("blobs/{}", self.0.replace(':', "/"))
    }

    pub fn verifier(&self) -> Verifier {
        let hash = match self.0.starts_with("sha256") {
            true => Hash::Short(Sha256::new()),
            false => Hash::Long(Sha512::new()),
        };
        Verifier { expected: self.clone(), hash }
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

enum Hash {
    Short(Sha256),
    Long(Sha512),
}

pub struct Verifier {
    expected: Digest,
    hash: Hash,
}

impl Verifier {
    pub fn update(&mut self, bytes: &[u8]) {
        match &mut self.hash {
            Hash::Short(hash) => hash.update(bytes),
            Hash::Long(hash) => hash.update(bytes),
        }
    }

    pub fn finish(self) -> Result<(), Error> {
        let (mut found, bytes) = match self.hash {
            Hash::Short(hash) => ("sha256:".to_owned(), hash.finalize().to_vec()),
            Hash::Long(hash) => ("sha512:".to_owned(), hash.finalize().to_vec()),
        };
        bytes.iter().for_each(|byte| _ = write!(found, "{byte:02x}"));
        if found == self.expected.0 {
            return Ok(());
        }
        let cause = format_args!("it is damaged: its digest is {found}, not {}", self.expected);
        Err(Error::new(Errno::EBADMSG, cause))
    }
}

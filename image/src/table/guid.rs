//! The identifiers of a GPT, and of most file systems.

use std::fmt;
use std::str::FromStr;

/// Its bytes are in the order in which it is spelled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Guid(pub [u8; 16]);

impl Guid {
    /// Marks bytes that are as good as random as version 4.
    pub fn from_random(mut bytes: [u8; 16]) -> Self {
        bytes[6] = bytes[6] & 0x0f | 0x40;
        bytes[8] = bytes[8] & 0x3f | 0x80;
        Self(bytes)
    }

    /// As Microsoft's formats store it: its first three parts are little-endian.
    pub(crate) fn stored(self) -> [u8; 16] {
        let mut bytes = self.0;
        [0..4, 4..6, 6..8].into_iter().for_each(|part| bytes[part].reverse());
        bytes
    }

    pub(crate) fn from_stored(bytes: &[u8]) -> Self {
        Self(Self(std::array::from_fn(|index| bytes[index])).stored())
    }
}

/// As blkid spells it.
impl fmt::Display for Guid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, byte) in self.0.iter().enumerate() {
            let dash = if matches!(index, 4 | 6 | 8 | 10) { "-" } else { "" };
            write!(f, "{dash}{byte:02x}")?;
        }
        Ok(())
    }
}

impl FromStr for Guid {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_guid = text.split('-').map(str::len).eq([8, 4, 4, 4, 12])
            && text.bytes().all(|byte| byte == b'-' || byte.is_ascii_hexdigit());
        let number = u128::from_str_radix(&text.replace('-', ""), 16).ok().filter(|_| is_guid);
        number
            .map(|number| Self(number.to_be_bytes()))
            .ok_or("expected a UUID, such as 01234567-89ab-4def-8123-456789abcdef")
    }
}

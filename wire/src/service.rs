//! The three servers, by name.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Service {
    DiskDriver,
    BlockServer,
    FsServer,
}

impl Service {
    /// From the disk upwards.
    pub const ALL: [Self; 3] = [Self::DiskDriver, Self::BlockServer, Self::FsServer];

    pub fn name(self) -> &'static str {
        match self {
            Self::DiskDriver => "disk-driver",
            Self::BlockServer => "block-server",
            Self::FsServer => "fs-server",
        }
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|service| service.name() == name)
    }
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

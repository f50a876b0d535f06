//! The device switch: the one table that leads from a kind of file to its driver.

use std::io;
use std::sync::Arc;

use keelfs_base::{Errno, Kind};
use keelfs_client::Connection;

use crate::binding::Device;
use crate::driver::Driver;
use crate::drivers::{
    Buffered, Console, Directory, Disk, HostFile, Memory, NamedPipe, Pipe, RegularFile, Statistics,
};
use crate::error::explained;
use crate::{DeviceNumber, Fd, FileType, Metadata};

/// Linux leaves this major number for local use.
const KEELFS_MAJOR: u32 = 240;

/// What a row of the table is found by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Key {
    /// An inode of the image. The number is zero unless it is a device node.
    Node(FileType, DeviceNumber),
    Pipe,
    Host,
    /// One of the process's three standard streams.
    Standard(Fd),
}

impl Key {
    pub fn of(metadata: &Metadata) -> Self {
        match metadata.file_type() {
            kind @ (FileType::CharDevice | FileType::BlockDevice) => {
                Self::Node(kind, metadata.rdev())
            }
            kind => Self::Node(kind, DeviceNumber::default()),
        }
    }

    /// The error for a key that has no row.
    fn refusal(self) -> io::Error {
        match self {
            Self::Node(FileType::CharDevice | FileType::BlockDevice, device) => explained(
                Errno::ENXIO,
                format!("keelfs has no driver for device {}:{}", device.major, device.minor),
            ),
            _ => Errno::ENXIO.into(),
        }
    }
}

#[derive(Default)]
pub(crate) struct Switch {
    rows: Vec<(Key, Arc<dyn Device>)>,
    /// The devices that open under `/dev` without an entry in the image.
    names: Vec<(String, Metadata)>,
}

impl Switch {
    pub fn new(connection: &Arc<Connection>) -> io::Result<Self> {
        let node = |kind| Key::Node(kind, DeviceNumber::default());
        let mut switch = Self::default();
        switch.add(node(FileType::File), Buffered::seekable(RegularFile))?;
        switch.add(node(FileType::Directory), Directory)?;
        switch.add(node(FileType::Fifo), Buffered::stream(NamedPipe))?;
        switch.add(Key::Pipe, Pipe)?;
        switch.add(Key::Host, Buffered::seekable(HostFile))?;
        for stream in [Fd::STDIN, Fd::STDOUT, Fd::STDERR] {
            switch.add(Key::Standard(stream), Console::standard(stream))?;
        }

        // The numbers are Linux's, so the nodes in a root file system work.
        let number = |major, minor| DeviceNumber { major, minor };
        switch.register("null", number(1, 3), Memory::NULL)?;
        switch.register("zero", number(1, 5), Memory::ZERO)?;
        switch.register("full", number(1, 7), Memory::FULL)?;
        switch.register("random", number(1, 8), Memory::RANDOM)?;
        switch.register("urandom", number(1, 9), Memory::RANDOM)?;
        switch.register("tty", number(5, 0), Console::TERMINAL)?;
        switch.register("console", number(5, 1), Console::TERMINAL)?;
        switch.register("stats", number(KEELFS_MAJOR, 0), Statistics(connection.clone()))?;
        let disk = Metadata::unlisted(Kind::BlockDevice, 0o400, number(KEELFS_MAJOR, 0));
        switch.add(Key::of(&disk), Buffered::seekable(Disk(connection.clone())))?;
        switch.names.push(("disk".to_owned(), disk));
        Ok(switch)
    }

    fn add(&mut self, key: Key, mut driver: impl Driver) -> io::Result<()> {
        driver.init()?;
        self.rows.push((key, Arc::new(driver)));
        Ok(())
    }

    fn register(
        &mut self,
        name: &str,
        number: DeviceNumber,
        mut driver: impl Driver,
    ) -> io::Result<()> {
        driver.init()?;
        self.insert(name, number, Arc::new(driver))
    }

    /// Adds a character device whose driver is initialised.
    pub fn insert(
        &mut self,
        name: &str,
        number: DeviceNumber,
        driver: Arc<dyn Device>,
    ) -> io::Result<()> {
        if matches!(name, "" | "." | "..") || name.contains(['/', '\0']) {
            return Err(explained(Errno::EINVAL, format!("{name:?} is not a file name")));
        }
        if self.named(name.as_bytes()).is_some() || Fd::named(name.as_bytes()).is_some() {
            return Err(explained(Errno::EEXIST, format!("/dev/{name} has a driver already")));
        }
        let key = Key::Node(FileType::CharDevice, number);
        if self.driver(key).is_ok() {
            let DeviceNumber { major, minor } = number;
            let cause = format!("device {major}:{minor} has a driver already");
            return Err(explained(Errno::EEXIST, cause));
        }
        self.rows.push((key, driver));
        self.names.push((name.to_owned(), Metadata::unlisted(Kind::CharDevice, 0o666, number)));
        Ok(())
    }

    pub fn driver(&self, key: Key) -> io::Result<Arc<dyn Device>> {
        let row = self.rows.iter().find(|(candidate, _)| *candidate == key);
        row.map(|(_, driver)| driver.clone()).ok_or_else(|| key.refusal())
    }

    pub fn named(&self, name: &[u8]) -> Option<&Metadata> {
        let device = self.names.iter().find(|(candidate, _)| candidate.as_bytes() == name);
        device.map(|(_, metadata)| metadata)
    }
}

//! Has QEMU run the programs for other processors, through a binfmt_misc table of our own.
//!
//! Since Linux 6.7 a user namespace can have one, which then hides the host's from it. To mount
//! binfmt_misc in any other place would reach a table that is not ours, so that takes an
//! [`OwnUsers`].

use std::fmt::Write as _;
use std::fs::{self, File};
use std::io::Write as _;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use keelfs_base::{Error, Result, about, printable};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::unistd::{AccessFlags, access};

use super::elf::{Elf, KNOWN, Known, Processor};
use super::ids::OwnUsers;

const HOST_TABLE: &str = "/proc/sys/fs/binfmt_misc";
/// The program comes as a descriptor, and keeps its `argv[0]`. QEMU is opened now, since the
/// image lacks it.
const FLAGS: &str = "OPF";

pub(super) struct Emulator {
    processor: Processor,
    name: String,
    path: PathBuf,
}

impl Emulator {
    /// On the host's `PATH`. It must be static, since the image lacks its libraries.
    pub fn find(known: &Known) -> Option<Self> {
        let name = format!("qemu-{}", known.qemu_name);
        let folders = std::env::var_os("PATH").unwrap_or("/usr/bin".into());
        let is_static = |path: &PathBuf| {
            let elf = || Elf::read(&File::open(path).ok()?);
            access(path, AccessFlags::X_OK).is_ok()
                && path.is_file()
                && elf().is_some_and(|it| it.loader.is_none() && it.processor != known.processor)
        };
        let path = std::env::split_paths(&folders)
            .flat_map(|folder| [folder.join(format!("{name}-static")), folder.join(&name)])
            .find(is_static)?;
        Some(Self { processor: known.processor, name, path })
    }

    /// Those for the processors that are nothing like the host's.
    pub fn all() -> Vec<Self> {
        KNOWN.iter().filter(|it| !it.is_of_host_family()).filter_map(Self::find).collect()
    }

    fn rule(&self) -> Vec<u8> {
        let [start, mask] = self.processor.signature().map(|bytes| {
            bytes.iter().fold(String::new(), |mut text, byte| {
                let _ = write!(text, "\\x{byte:02x}");
                text
            })
        });
        // No folder of `PATH` has a colon in it.
        let (before, after) = (format!(":{}:M::{start}:{mask}:", self.name), format!(":{FLAGS}"));
        [before.as_bytes(), self.path.as_os_str().as_bytes(), after.as_bytes()].concat()
    }
}

/// A container may have entries in force that it cannot see.
pub(super) fn host_shows_entries() -> bool {
    let mut names = fs::read_dir(HOST_TABLE).into_iter().flatten().flatten();
    names.any(|it| it.file_name() != "register" && it.file_name() != "status")
}

/// Its entries last as long as this does.
pub(super) struct Table {
    register: File,
}

impl Table {
    /// It is mounted on `directory` for a moment, and then lives on where no program sees it.
    pub fn new(_: OwnUsers, directory: &Path) -> Result<Self> {
        let kind = Some("binfmt_misc");
        mount(kind, directory, kind, MsFlags::empty(), None::<&str>).map_err(|errno| {
            let needs = "a binfmt_misc of its own needs Linux 6.7, and cannot be mounted";
            Error::new(errno, format_args!("{needs}: {}", errno.desc()))
        })?;
        let register = File::options().write(true).open(directory.join("register"));
        umount2(directory, MntFlags::MNT_DETACH)?;
        Ok(Self { register: register? })
    }

    pub fn add(&mut self, emulator: &Emulator) -> Result<()> {
        let what = format_args!("cannot register {}", printable(&emulator.path));
        self.register.write_all(&emulator.rule()).map_err(|error| about(what, error))
    }

    /// For programs that may never be run, so a failure is left for them to show.
    pub fn add_spares(&mut self, emulators: &[Emulator]) {
        emulators.iter().for_each(|emulator| drop(self.add(emulator)));
    }
}

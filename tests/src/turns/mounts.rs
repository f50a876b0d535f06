//! The image as either side mounts it.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Child;

use nix::errno::Errno;
use nix::mount::{MntFlags, umount, umount2};

use crate::judges::Attachment;
use crate::suite::wait_until;
use crate::{Scratch, keelfs, run, tool};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Linux,
    Keelfs,
}

impl Side {
    pub fn other(self) -> Self {
        if self == Self::Linux { Self::Keelfs } else { Self::Linux }
    }
}

pub struct Mounted {
    pub side: Side,
    point: PathBuf,
    image: PathBuf,
    supervisor: Option<Child>,
    is_mounted: bool,
    scratch: Scratch,
}

impl Mounted {
    pub fn new(side: Side, image: &Path) -> Self {
        let scratch = Scratch::new();
        let (point, image) = (scratch.join("mount"), image.to_owned());
        fs::create_dir(&point).unwrap();
        let mut mounted = Self { side, point, image, supervisor: None, is_mounted: true, scratch };
        match side {
            Side::Linux => {
                let options = ["-o", "loop,noatime,errors=remount-ro"];
                run(tool("mount").args(options).arg(&mounted.image).arg(&mounted.point))
                    .assert_success();
            }
            Side::Keelfs => mounted.start_keelfs(),
        }
        let device = |path: &Path| path.metadata().unwrap().dev();
        assert_ne!(device(&mounted.point), device(mounted.scratch.path()), "nothing is mounted");
        mounted
    }

    fn start_keelfs(&mut self) {
        let (socket, mut command) = (self.scratch.join("socket"), keelfs());
        command.arg("mount").arg(&self.image).arg(&self.point).arg("--allow-other");
        command
            .arg("--socket")
            .arg(&socket)
            .stderr(File::create(self.scratch.join("log")).unwrap());
        self.supervisor = Some(command.spawn().unwrap());
        wait_until("the socket appears", || {
            let status = self.supervisor.as_mut().unwrap().try_wait().unwrap();
            assert!(status.is_none(), "{}", self.log());
            socket.exists()
        });
    }

    pub fn path(&self) -> &Path {
        &self.point
    }

    /// `path` is relative. The root is the empty one.
    pub fn join(&self, path: &str) -> PathBuf {
        assert!(!path.starts_with('/'));
        self.point.join(path)
    }

    /// What keelfs has written to stderr.
    pub fn log(&self) -> String {
        fs::read_to_string(self.scratch.join("log")).unwrap_or_default()
    }

    /// Returns once the image is free.
    pub fn unmount(mut self) {
        let attachment = (self.side == Side::Linux).then(|| Attachment::of_mount(&self.point));
        // A child that another test has just forked may hold one of our files for a moment.
        wait_until("the mount is idle", || match umount(&self.point) {
            Err(Errno::EBUSY) => false,
            result => result.map(|()| true).unwrap(),
        });
        self.is_mounted = false;
        if let Some(mut supervisor) = self.supervisor.take() {
            assert!(supervisor.wait().unwrap().success(), "{}", self.log());
        }
        drop(attachment);
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        if self.is_mounted {
            eprint!("{}", self.log());
            let _ = umount2(&self.point, MntFlags::MNT_DETACH);
        }
        if let Some(supervisor) = &mut self.supervisor {
            let _ = supervisor.kill().and_then(|()| supervisor.wait());
        }
    }
}

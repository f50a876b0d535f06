//! The thread behind a request. What FUSE does not say about it is read from /proc.

use keelfs_base::Credentials;

#[derive(Clone, Copy, Default)]
pub struct Caller {
    pub credentials: Credentials,
    /// Zero if it is outside the mount's namespace of processes.
    pub thread: u32,
}

impl Caller {
    pub fn is_in_group(self, gid: u32) -> bool {
        let lists = |status: String| {
            let groups = status.lines().find_map(|line| line.strip_prefix("Groups:"));
            groups.unwrap_or_default().split_whitespace().any(|id| id.parse() == Ok(gid))
        };
        self.credentials.gid == gid || lists(self.read("status"))
    }

    /// Whether it is known to wait for a lock of an open file description. The command is the
    /// second argument of `fcntl` on every machine.
    pub fn waits_as_open_file(self) -> bool {
        self.read("syscall").split(' ').nth(2) == Some(&format!("{:#x}", libc::F_OFD_SETLKW))
    }

    fn read(self, name: &str) -> String {
        let bytes = std::fs::read(format!("/proc/{}/{name}", self.thread)).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }
}

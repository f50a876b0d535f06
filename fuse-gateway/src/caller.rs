//! The thread behind a request. What FUSE does not say about it is read from /proc.

use libfs::raw::wire::Credentials;

#[derive(Clone, Copy)]
pub struct Caller {
    pub credentials: Credentials,
    /// Zero if it is outside our namespace of processes.
    thread: u32,
}

impl From<&fuser::Request> for Caller {
    fn from(request: &fuser::Request) -> Self {
        // The ids are missing only on a mount with an id map, which we do not offer.
        let [uid, gid] = [request.uid(), request.gid()].map(|id| id.unwrap_or(u32::MAX));
        Self { credentials: Credentials { uid, gid }, thread: request.pid() }
    }
}

impl Caller {
    pub fn is_in_group(self, gid: u32) -> bool {
        self.credentials.gid == gid
            || field(&self.status(), "Groups:").split_whitespace().any(|id| id.parse() == Ok(gid))
    }

    /// Whether a signal waits that the thread does not block.
    pub fn has_signal(self) -> bool {
        let status = self.status();
        let set = |name| u128::from_str_radix(field(&status, name).trim(), 16).unwrap_or(0);
        (set("SigPnd:") | set("ShdPnd:")) & !set("SigBlk:") != 0
    }

    fn status(self) -> String {
        let bytes = std::fs::read(format!("/proc/{}/status", self.thread)).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }
}

fn field<'a>(status: &'a str, name: &str) -> &'a str {
    status.lines().find_map(|line| line.strip_prefix(name)).unwrap_or_default()
}

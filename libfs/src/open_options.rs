//! The ways to open a file: flags, and Xinu's mode strings.

use std::io;

use keelfs_base::Errno;

use crate::error::explained;

/// How to open a file, like [`std::fs::OpenOptions`].
///
/// ```
/// # include!("../doctest/scratch.rs"); fn main() -> std::io::Result<()> {
/// # let _scratch = scratch(); let fs = libfs::Session::start("disk.img")?;
/// use std::io::Write;
///
/// let mut log = libfs::OpenOptions::new().append(true).create(true).open(&fs, "/log")?;
/// log.write_all(b"started\n")?;
/// # assert_eq!(fs.read("/log")?, b"started\n"); Ok(()) }
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct OpenOptions {
    pub(crate) read: bool,
    write: bool,
    pub(crate) append: bool,
    pub(crate) truncate: bool,
    create: bool,
    pub(crate) create_new: bool,
    pub(crate) directory: bool,
    pub(crate) nonblocking: bool,
    pub(crate) unnamed: bool,
    pub(crate) lists_metadata: bool,
    mode: Option<u32>,
}

impl OpenOptions {
    /// Starts with everything off.
    pub fn new() -> Self {
        Self::default()
    }

    /// Parses one of Xinu's mode strings.
    ///
    /// | Letter | Meaning |
    /// |---|---|
    /// | `r` | Read |
    /// | `w` | Write, from the start, without truncating |
    /// | `o` | Old: the file must exist |
    /// | `n` | New: it must not |
    ///
    /// With neither `r` nor `w` the file is opened for both. With neither `o` nor `n` it is
    /// made if it is missing. A repeated or unknown letter, or `o` with `n`, is `EINVAL`.
    pub fn from_mode(mode: &str) -> io::Result<Self> {
        let invalid = |why: String| explained(Errno::EINVAL, format!("mode {mode:?}: {why}"));
        let [mut read, mut write, mut old, mut new] = [false; 4];
        for letter in mode.chars() {
            let seen = match letter {
                'r' => &mut read,
                'w' => &mut write,
                'o' => &mut old,
                'n' => &mut new,
                _ => return Err(invalid(format!("{letter:?} is not r, w, o or n"))),
            };
            if std::mem::replace(seen, true) {
                return Err(invalid(format!("{letter:?} is repeated")));
            }
        }
        if old && new {
            return Err(invalid("a file cannot be both old and new".to_owned()));
        }
        let (read, write) = (read || !write, write || !read);
        Ok(Self { read, write, create: !old, create_new: new, ..Self::default() })
    }

    /// Opens the file to read.
    pub fn read(&mut self, read: bool) -> &mut Self {
        self.read = read;
        self
    }

    /// Opens the file to write.
    pub fn write(&mut self, write: bool) -> &mut Self {
        self.write = write;
        self
    }

    /// Makes every write go to the end, like `O_APPEND`. Each `write` takes up to 2 MiB, which
    /// land together whatever other programs do.
    pub fn append(&mut self, append: bool) -> &mut Self {
        self.append = append;
        self
    }

    /// Empties a regular file, like `O_TRUNC`. It needs `write` or `append`.
    pub fn truncate(&mut self, truncate: bool) -> &mut Self {
        self.truncate = truncate;
        self
    }

    /// Makes the file if it is missing, like `O_CREAT`.
    pub fn create(&mut self, create: bool) -> &mut Self {
        self.create = create;
        self
    }

    /// Makes the file, and fails if the name exists, like `O_CREAT | O_EXCL`.
    pub fn create_new(&mut self, create_new: bool) -> &mut Self {
        self.create_new = create_new;
        self
    }

    /// Fails unless the file is a directory, like `O_DIRECTORY`.
    pub fn directory(&mut self, directory: bool) -> &mut Self {
        self.directory = directory;
        self
    }

    /// Fails with `WouldBlock` instead of waiting for a pipe or the console, like `O_NONBLOCK`.
    pub fn nonblocking(&mut self, nonblocking: bool) -> &mut Self {
        self.nonblocking = nonblocking;
        self
    }

    /// The permissions of a new file, before the umask. The default is `0o666`.
    pub fn mode(&mut self, mode: u32) -> &mut Self {
        self.mode = Some(mode);
        self
    }

    /// Refuses options that contradict each other.
    pub(crate) fn check(&self) -> io::Result<()> {
        let problem = if !self.read && !self.writes() {
            "a file must be opened to read, write or append"
        } else if self.truncate && !self.writes() {
            "a file must be opened to write if it is to be truncated"
        } else if self.directory && self.creation_mode().is_some() {
            "opening cannot create a directory"
        } else {
            return Ok(());
        };
        Err(explained(Errno::EINVAL, problem))
    }

    pub(crate) fn writes(&self) -> bool {
        self.write || self.append
    }

    /// The permissions for a new file, if one may be made.
    pub(crate) fn creation_mode(&self) -> Option<u32> {
        (self.create || self.create_new || self.unnamed).then(|| self.mode.unwrap_or(0o666))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mode_strings() {
        let parse = |mode| OpenOptions::from_mode(mode).unwrap();
        assert_eq!(parse("or"), *OpenOptions::new().read(true));
        assert_eq!(parse("w"), *OpenOptions::new().write(true).create(true));
        assert_eq!(parse(""), parse("rw"));
        assert!(parse("n").create_new && parse("n").read && parse("n").write);
        for mode in ["rr", "rwr", "on", "nwo", "oo", "a", "r "] {
            let error = OpenOptions::from_mode(mode).unwrap_err();
            assert_eq!(crate::errno(&error), Some(libc::EINVAL), "{mode}");
        }
    }
}

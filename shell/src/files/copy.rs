//! Copies files and trees, for `cp` and for `mv` between the image and the host.
//!
//! Contents take one path whatever the two ends are: read from one descriptor, write to the
//! other. The device switch does the rest. What is kept is transfer's to say, as for `put` and `get`.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::io::{self, Seek, SeekFrom, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use keelfs_base::Credentials;
use libfs::{File, Metadata, NoFollow, OpenOptions, Session, SetTime};
use nix::errno::Errno;
use transfer::internal::{self, Kept, Xattr};

use super::{Entry, Follow, Reader, Visit, Walk, resolved};
use crate::call::Call;
use crate::outcome::{About, Outcome, errno, failed, if_present, shown};

const ACCESS_BITS: u32 = 0o777;
const STICKY_BIT: u32 = 0o1000;
/// What a directory needs while it is being filled.
const OWNER_BITS: u32 = 0o700;

#[derive(Default)]
pub struct Copier {
    /// Descend into directories, and make special files anew instead of reading them.
    pub recursive: bool,
    /// Keep owners, modes and times.
    pub preserve: bool,
    pub keep_links: bool,
    pub keep_xattrs: bool,
    /// Make hard links instead of copies.
    pub link: bool,
    /// Remove a destination that cannot be opened.
    pub force: bool,
    pub no_clobber: bool,
    pub only_newer: bool,
    pub verbose: bool,
    /// Where each source that has several names was copied to.
    pub copies: HashMap<(u64, u64), PathBuf>,
}

impl Copier {
    /// Keeps everything, as `cp -a` does.
    pub fn archive() -> Self {
        let (recursive, preserve, keep_links, keep_xattrs) = (true, true, true, true);
        Self { recursive, preserve, keep_links, keep_xattrs, ..Self::default() }
    }

    pub fn copy(&mut self, call: &mut Call, from: &Path, to: &Path, follow: Follow) -> Outcome {
        let mut walk = Walk::new(from, follow);
        // The directories being filled, and whether each is new.
        let mut open: Vec<(PathBuf, bool)> = Vec::new();
        while let Some(visit) = walk.next(call)? {
            let outcome = match visit {
                Visit::Enter(entry) => {
                    let target = match open.last() {
                        Some((directory, _)) => directory.join(super::base_name(&entry.path)),
                        None => to.to_owned(),
                    };
                    if entry.metadata.is_dir() {
                        let is_new = self.open_directory(call, &entry, &target);
                        is_new
                            .map(|is_new| open.push((target, is_new)))
                            .inspect_err(|_| walk.prune())
                    } else if entry.metadata.is_symlink() && follow.applies_at(entry.depth) {
                        Err(io::Error::from(Errno::ENOENT)).about(&entry.path)
                    } else {
                        self.copy_file(call, &entry, &target)
                    }
                }
                Visit::Leave(entry) => open.pop().map_or(Ok(()), |(target, is_new)| {
                    self.close_directory(&call.session, &entry, &target, is_new)
                }),
            };
            call.attempt(outcome)?;
        }
        Ok(())
    }

    fn announce(&self, call: &mut Call, entry: &Entry, target: &Path) -> Outcome {
        if self.verbose {
            writeln!(call, "'{}' -> '{}'", shown(&entry.path), shown(target))?;
        }
        Ok(())
    }

    /// Says whether it had to be made.
    fn open_directory(&self, call: &mut Call, entry: &Entry, target: &Path) -> Outcome<bool> {
        if !self.recursive {
            return failed(&entry.path, "is a directory, and -r was not given");
        }
        // Further down, only a symlink that is followed can lead to the destination.
        let may_enclose = entry.depth == 0 || call.session.read_link(&entry.path).is_ok();
        if may_enclose && is_inside(&call.session, target, &entry.path) {
            return failed(&entry.path, "cannot copy a directory into itself");
        }
        match if_present(call.session.symlink_metadata(target)).about(target)? {
            Some(existing) if existing.is_dir() => return Ok(false),
            Some(_) => return failed(target, "cannot overwrite a non-directory with a directory"),
            None => {}
        }
        // Others stay out until the final owner and mode are in place.
        let shared = if self.preserve { 0 } else { ACCESS_BITS | STICKY_BIT };
        let mode = entry.metadata.permissions() & shared | OWNER_BITS;
        call.session.create_dir_with_mode(target, mode).about(target)?;
        self.announce(call, entry, target).map(|()| true)
    }

    fn close_directory(
        &self,
        session: &Session,
        entry: &Entry,
        target: &Path,
        is_new: bool,
    ) -> Outcome {
        let borrowed = OWNER_BITS & !entry.metadata.permissions();
        if self.preserve {
            self.copy_attributes(session, entry, target).about(target)?;
        } else if is_new && borrowed != 0 {
            let mode = session.metadata(target).about(target)?.permissions();
            session.set_permissions(target, mode & !borrowed).about(target)?;
        }
        Ok(())
    }

    fn copy_file(&mut self, call: &mut Call, entry: &Entry, target: &Path) -> Outcome {
        let (session, source) = (call.session.clone(), &entry.metadata);
        let existing = if_present(session.symlink_metadata(target)).about(target)?;
        if let Some(existing) = &existing
            && !self.may_replace(&session, entry, target, existing)?
        {
            return Ok(());
        }
        self.announce(call, entry, target)?;
        let identity = (source.dev(), source.ino());
        let original = if self.link { Some(&entry.path) } else { self.copies.get(&identity) };
        let is_read =
            original.is_none() && (source.is_file() || !self.recursive && !source.is_symlink());
        // What a file that is written in place keeps by itself, its successor has to be given.
        let mut inherited = internal::Metadata::default();
        if !is_read && existing.is_some() && (self.force || !self.link) {
            let old = |name: &[u8]| session.xattr(NoFollow(target), OsStr::from_bytes(name));
            let _ = internal::inherit(&mut inherited, old);
            session.remove_file(target).about(target)?;
        }
        if let Some(original) = original {
            let is_followed = self.link && !source.is_symlink();
            let original =
                if is_followed { session.canonicalize(original) } else { Ok(original.clone()) };
            return original.and_then(|original| session.hard_link(original, target)).about(target);
        }
        if is_read {
            self.copy_contents(call, entry, target, existing.as_ref())?;
        } else if source.is_symlink() {
            let text = session.read_link(&entry.path).about(&entry.path)?;
            session.symlink(text, target).about(target)?;
        } else {
            let mode = source.permissions() & ACCESS_BITS;
            session.create_node(target, source.file_type(), mode, source.rdev()).about(target)?;
        }
        for xattr in &inherited.xattrs {
            set_xattr(&session, target, xattr).about(target)?;
        }
        if self.keep_links && source.nlink() > 1 {
            self.copies.insert(identity, target.to_owned());
        }
        // A device or pipe that was only written to keeps its own attributes.
        if self.preserve && (!is_read || session.metadata(target).about(target)?.is_file()) {
            self.copy_attributes(&session, entry, target).about(target)?;
        }
        Ok(())
    }

    fn may_replace(
        &self,
        session: &Session,
        entry: &Entry,
        target: &Path,
        existing: &Metadata,
    ) -> Outcome<bool> {
        let source = &entry.metadata;
        if self.no_clobber {
            return Ok(false);
        }
        // Writing through a link to the source would empty it; replacing a link's target with
        // the link would lose it.
        let is_same = match source.is_symlink() {
            true => session.metadata(&entry.path).is_ok_and(|it| it.is_same_file(existing)),
            false => session.metadata(target).is_ok_and(|it| it.is_same_file(source)),
        };
        let holds_data = source.is_file() || source.is_symlink() || self.recursive;
        if holds_data && (is_same || existing.is_same_file(source)) {
            return failed(&entry.path, format_args!("is the same file as {}", shown(target)));
        }
        if existing.is_dir() {
            return failed(target, "cannot overwrite a directory with a non-directory");
        }
        if existing.is_symlink() && source.is_file() && entry.depth > 0 {
            return failed(target, "not writing through a symlink inside the destination");
        }
        Ok(!self.only_newer || source.modified() > existing.modified())
    }

    fn copy_contents(
        &self,
        call: &Call,
        entry: &Entry,
        target: &Path,
        existing: Option<&Metadata>,
    ) -> Outcome {
        let session = &call.session;
        let source = session.open(&entry.path).about(&entry.path)?;
        let open = |is_new: bool| {
            let mode =
                entry.metadata.permissions() & if self.preserve { OWNER_BITS } else { ACCESS_BITS };
            let mut options = OpenOptions::new();
            options
                .write(true)
                .truncate(!is_new)
                .create_new(is_new)
                .mode(mode)
                .open(session, target)
        };
        let is_final = |error: &io::Error| matches!(errno(error), Errno::EINTR | Errno::EBUSY);
        let destination = match open(existing.is_none()) {
            Err(error) if self.force && existing.is_some() && !is_final(&error) => {
                session.remove_file(target).and_then(|()| open(true))
            }
            opened => opened,
        };
        let destination = destination.about(target)?;
        stream(Reader::new(source, &entry.path), &destination, target)?;
        destination.close().about(target)
    }

    fn copy_attributes(&self, session: &Session, entry: &Entry, target: &Path) -> io::Result<()> {
        let source = &entry.metadata;
        let (from, to) = match source.is_symlink() {
            true => (entry.path.clone(), target.to_owned()),
            false => (resolved(session, &entry.path)?, resolved(session, target)?),
        };
        let names = match session.xattr_names(NoFollow(&from)) {
            Err(error) if errno(&error) == Errno::EOPNOTSUPP => Vec::new(),
            names => names?,
        };
        let mut metadata = internal::Metadata {
            permissions: source.permissions() as u16,
            owner: Credentials { uid: source.uid(), gid: source.gid() },
            accessed: source.accessed().into(),
            modified: source.modified().into(),
            ..Default::default()
        };
        // An ACL is part of the permissions.
        let is_acl = |name: &&OsString| name.as_bytes().starts_with(b"system.posix_acl_");
        for name in names.iter().filter(|name| self.keep_xattrs || is_acl(name)) {
            if let Some(value) = session.xattr(NoFollow(&from), name)? {
                metadata.set_xattr(name.as_bytes(), value);
            }
        }
        let copy = NoFollow(&to);
        internal::keep(&metadata, source.is_symlink(), |kept| match kept {
            Kept::Xattr(xattr) => set_xattr(session, &to, xattr),
            Kept::Owner(Credentials { uid, gid }) => {
                match allowed(session.set_owner(copy, Some(uid), Some(gid)))? {
                    true => Ok(true),
                    false => allowed(session.set_owner(copy, None, Some(gid))).map(|_| false),
                }
            }
            Kept::Permissions(mode) => session.set_permissions(&to, mode.into()).map(|()| true),
            Kept::Times { accessed, modified } => {
                let [accessed, modified] = [accessed, modified].map(|it| SetTime::At(it.into()));
                session.set_times(copy, accessed, modified).map(|()| true)
            }
        })
    }
}

fn set_xattr(session: &Session, path: &Path, Xattr { name, value }: &Xattr) -> io::Result<bool> {
    allowed(session.set_xattr(NoFollow(path), OsStr::from_bytes(name), value))
}

/// `cp` never insists on an owner or an attribute, whoever runs it.
fn allowed(result: io::Result<()>) -> io::Result<bool> {
    match result {
        Err(error) if internal::may_do_without(errno(&error), false) => Ok(false),
        other => other.map(|()| true),
    }
}

/// Whether `path`, which need not exist, is `directory` or lies below it.
fn is_inside(session: &Session, path: &Path, directory: &Path) -> bool {
    let place =
        session.canonicalize(path).or_else(|_| session.canonicalize(super::beside(path, ".")));
    matches!((place, session.canonicalize(directory)), (Ok(place), Ok(top)) if place.starts_with(&top))
}

/// Copies all that is left of `source`. A hole stays a hole if both ends can have one.
fn stream(mut source: Reader, mut destination: &File, target: &Path) -> Outcome {
    let pour = move |source: &mut Reader, mut limit: u64| {
        let mut destination = destination;
        while let Some(chunk) = source.chunk_up_to(limit)? {
            limit -= chunk.len() as u64;
            destination.write_all(chunk).about(target)?;
        }
        Ok(())
    };
    let sparse =
        source.file.metadata().ok().filter(|it| it.is_file() && it.blocks() * 512 < it.len());
    let Some(sparse) = sparse.filter(|_| {
        source.file.stream_position().is_ok_and(|position| position == 0)
            && destination.metadata().is_ok_and(|it| it.is_file() && it.is_empty())
            && destination.set_len(0).is_ok()
    }) else {
        return pour(&mut source, u64::MAX);
    };
    let (path, mut position) = (source.path, 0);
    while let Some(start) = source.file.seek_data(position).about(path)? {
        let end = source.file.seek_hole(start).about(path)?.filter(|end| *end > start);
        let Some(end) = end else { return failed(path, "changed while it was being copied") };
        // Growing the file first makes the hole even if the descriptor only appends.
        destination.set_len(start).about(target)?;
        destination.seek(SeekFrom::Start(start)).about(target)?;
        let mut run = Reader::new(source.file.clone(), path);
        run.file.seek(SeekFrom::Start(start)).about(path)?;
        pour(&mut run, end - start)?;
        position = end;
    }
    if position < sparse.len() {
        destination.set_len(sparse.len()).about(target)?;
        destination.seek(SeekFrom::End(0)).about(target)?;
    }
    Ok(())
}

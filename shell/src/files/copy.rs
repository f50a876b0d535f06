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
use keelfs_client::mounts::is_in_image;
use libfs::{File, Inode, Metadata, NoFollow, OpenOptions, Session, SetTime};
use nix::errno::Errno;
use transfer::internal::{self, Kept, Xattr};

use super::targets::refuse_short_name;
use super::{Entry, Follow, Place, Reader, Visit, Walk, resolved};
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
    pub copies: HashMap<(u64, u64), Original>,
}

/// A file that is to get another name.
#[derive(Clone)]
pub enum Original {
    /// Its path may be long, and may not start where the new name's does.
    Image(Inode),
    Elsewhere(PathBuf),
}

impl Original {
    fn of(place: &Place, file: &Metadata) -> Self {
        match is_in_image(file.dev()) {
            true => Self::Image(Inode(file.ino())),
            false => Self::Elsewhere(place.path.clone()),
        }
    }

    /// A source for `cp -l`, which links what a followed symlink leads to.
    fn followed(session: &Session, entry: &Entry) -> io::Result<Self> {
        match Self::of(&entry.place, &entry.metadata) {
            Self::Elsewhere(path) if !entry.metadata.is_symlink() => {
                session.canonicalize(path).map(Self::Elsewhere)
            }
            original => Ok(original),
        }
    }

    fn link(&self, session: &Session, target: &Place) -> io::Result<()> {
        match self {
            Self::Image(inode) => target.session.hard_link(*inode, &target.relative),
            Self::Elsewhere(path) => session.hard_link(path, &target.path),
        }
    }
}

/// A directory that is being filled.
struct Filling {
    target: Place,
    inside: Place,
    is_new: bool,
}

impl Copier {
    /// Keeps everything, as `cp -a` does.
    pub fn archive() -> Self {
        let (recursive, preserve, keep_links, keep_xattrs) = (true, true, true, true);
        Self { recursive, preserve, keep_links, keep_xattrs, ..Self::default() }
    }

    pub fn copy(&mut self, call: &mut Call, from: &Path, to: &Path, follow: Follow) -> Outcome {
        let mut walk = Walk::new(&call.session, from, follow);
        let mut open: Vec<Filling> = Vec::new();
        // The names of the targets so far, by their depths and folded names.
        let mut siblings: Vec<HashMap<String, PathBuf>> = Vec::new();
        while let Some(visit) = walk.next(call)? {
            let outcome = match visit {
                Visit::Enter(entry) => {
                    let target = match open.last() {
                        Some(directory) => {
                            directory.inside.child(super::base_name(&entry.place.path))
                        }
                        None => Place::new(&call.session, to),
                    };
                    siblings.resize_with(open.len() + 1, HashMap::new);
                    let (path, seen) = (&target.path, &mut siblings[open.len()]);
                    let twin =
                        seen.insert(super::folded_name(path), super::base_name(path).to_owned());
                    let is_twin = twin.is_some_and(|it| {
                        super::is_one_entry(&call.session, &path.with_file_name(it), path)
                    });
                    let name_check = match is_twin {
                        true => failed(path, "another name differs from it only in case"),
                        // The user may name the destination itself by its short name.
                        false if open.is_empty() => Ok(()),
                        false => refuse_short_name(&target),
                    };
                    if name_check.is_err() {
                        if entry.metadata.is_dir() {
                            walk.prune();
                        }
                        name_check
                    } else if entry.metadata.is_dir() {
                        let is_new = self.open_directory(call, &entry, &target);
                        is_new
                            .map(|is_new| {
                                open.push(Filling { inside: target.entered(), target, is_new })
                            })
                            .inspect_err(|_| walk.prune())
                    } else if entry.metadata.is_symlink() && follow.applies_at(entry.depth) {
                        Err(io::Error::from(Errno::ENOENT)).about(&entry.place.path)
                    } else {
                        self.copy_file(call, &entry, &target)
                    }
                }
                Visit::Leave(entry) => {
                    open.pop().map_or(Ok(()), |Filling { target, is_new, .. }| {
                        self.close_directory(&entry, &target, is_new)
                    })
                }
            };
            call.attempt(outcome)?;
        }
        Ok(())
    }

    fn announce(&self, call: &mut Call, entry: &Entry, target: &Place) -> Outcome {
        if self.verbose {
            writeln!(call, "'{}' -> '{}'", shown(&entry.place.path), shown(&target.path))?;
        }
        Ok(())
    }

    /// Says whether it had to be made.
    fn open_directory(&self, call: &mut Call, entry: &Entry, target: &Place) -> Outcome<bool> {
        if !self.recursive {
            return failed(&entry.place.path, "is a directory, and -r was not given");
        }
        // Further down, only a symlink that is followed can lead to the destination.
        let may_enclose = entry.depth == 0 || entry.place.read_link().is_ok();
        if may_enclose && is_inside(&call.session, &target.path, &entry.place.path) {
            return failed(&entry.place.path, "cannot copy a directory into itself");
        }
        match if_present(target.metadata(false)).about(&target.path)? {
            Some(existing) if existing.is_dir() => return Ok(false),
            Some(_) => {
                return failed(&target.path, "cannot overwrite a non-directory with a directory");
            }
            None => {}
        }
        // Others stay out until the final owner and mode are in place.
        let shared = if self.preserve { 0 } else { ACCESS_BITS | STICKY_BIT };
        let mode = entry.metadata.permissions() & shared | OWNER_BITS;
        target.session.create_dir_with_mode(&target.relative, mode).about(&target.path)?;
        self.announce(call, entry, target).map(|()| true)
    }

    fn close_directory(&self, entry: &Entry, target: &Place, is_new: bool) -> Outcome {
        let borrowed = OWNER_BITS & !entry.metadata.permissions();
        if self.preserve {
            self.copy_attributes(entry, target).about(&target.path)?;
        } else if is_new && borrowed != 0 {
            let mode = target.metadata(true).about(&target.path)?.permissions();
            target
                .session
                .set_permissions(&target.relative, mode & !borrowed)
                .about(&target.path)?;
        }
        Ok(())
    }

    fn copy_file(&mut self, call: &mut Call, entry: &Entry, target: &Place) -> Outcome {
        let (Place { session, relative, .. }, source) = (target, &entry.metadata);
        let existing = if_present(target.metadata(false)).about(&target.path)?;
        if let Some(existing) = &existing
            && !self.may_replace(entry, target, existing)?
        {
            return Ok(());
        }
        self.announce(call, entry, target)?;
        let identity = (source.dev(), source.ino());
        let original = match self.link {
            true => Some(Original::followed(&call.session, entry).about(&entry.place.path)?),
            false => self.copies.get(&identity).cloned(),
        };
        let is_read =
            original.is_none() && (source.is_file() || !self.recursive && !source.is_symlink());
        // What a file that is written in place keeps by itself, its successor has to be given.
        let mut inherited = internal::Metadata::default();
        if !is_read && existing.is_some() && (self.force || !self.link) {
            let old = |name: &[u8]| session.xattr(NoFollow(relative), OsStr::from_bytes(name));
            let _ = internal::inherit(&mut inherited, old);
            session.remove_file(relative).about(&target.path)?;
        }
        if let Some(original) = original {
            return original.link(&call.session, target).about(&target.path);
        }
        if is_read {
            self.copy_contents(entry, target, existing.as_ref())?;
        } else if source.is_symlink() {
            let text = entry.place.read_link()?;
            session.symlink(text, relative).about(&target.path)?;
        } else {
            let mode = source.permissions() & ACCESS_BITS;
            session
                .create_node(relative, source.file_type(), mode, source.rdev())
                .about(&target.path)?;
        }
        for xattr in &inherited.xattrs {
            set_xattr(session, relative, xattr).about(&target.path)?;
        }
        if self.keep_links && source.nlink() > 1 {
            let copy = target.metadata(false).about(&target.path)?;
            self.copies.insert(identity, Original::of(target, &copy));
        }
        // A device or pipe that was only written to keeps its own attributes.
        if self.preserve && (!is_read || target.metadata(true).about(&target.path)?.is_file()) {
            self.copy_attributes(entry, target).about(&target.path)?;
        }
        Ok(())
    }

    fn may_replace(&self, entry: &Entry, target: &Place, existing: &Metadata) -> Outcome<bool> {
        let source = &entry.metadata;
        if self.no_clobber {
            return Ok(false);
        }
        // Writing through a link to the source would empty it; replacing a link's target with
        // the link would lose it.
        let is_same = match source.is_symlink() {
            true => entry.place.metadata(true).is_ok_and(|it| it.is_same_file(existing)),
            false => target.metadata(true).is_ok_and(|it| it.is_same_file(source)),
        };
        let holds_data = source.is_file() || source.is_symlink() || self.recursive;
        if holds_data && (is_same || existing.is_same_file(source)) {
            return failed(
                &entry.place.path,
                format_args!("is the same file as {}", shown(&target.path)),
            );
        }
        if existing.is_dir() {
            return failed(&target.path, "cannot overwrite a directory with a non-directory");
        }
        if existing.is_symlink() && source.is_file() && entry.depth > 0 {
            return failed(&target.path, "not writing through a symlink inside the destination");
        }
        Ok(!self.only_newer || source.modified() > existing.modified())
    }

    fn copy_contents(&self, entry: &Entry, target: &Place, existing: Option<&Metadata>) -> Outcome {
        let (Place { session, relative, .. }, source) = (target, Reader::at(&entry.place)?);
        let open = |is_new: bool| {
            let mode =
                entry.metadata.permissions() & if self.preserve { OWNER_BITS } else { ACCESS_BITS };
            let mut options = OpenOptions::new();
            options
                .write(true)
                .truncate(!is_new)
                .create_new(is_new)
                .mode(mode)
                .open(session, relative)
        };
        let is_final = |error: &io::Error| matches!(errno(error), Errno::EINTR | Errno::EBUSY);
        let destination = match open(existing.is_none()) {
            Err(error) if self.force && existing.is_some() && !is_final(&error) => {
                session.remove_file(relative).and_then(|()| open(true))
            }
            opened => opened,
        };
        let destination = destination.about(&target.path)?;
        stream(source, &destination, &target.path)?;
        destination.close().about(&target.path)
    }

    fn copy_attributes(&self, entry: &Entry, target: &Place) -> io::Result<()> {
        let (Entry { place, metadata: source, .. }, session) = (entry, &target.session);
        let (from, to) = match source.is_symlink() {
            true => (place.relative.clone(), target.relative.clone()),
            false => {
                (resolved(&place.session, &place.relative)?, resolved(session, &target.relative)?)
            }
        };
        let names = match place.session.xattr_names(NoFollow(&from)) {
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
            if let Some(value) = place.session.xattr(NoFollow(&from), name)? {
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
    let copy = move |source: &mut Reader, mut limit: u64| {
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
        return copy(&mut source, u64::MAX);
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
        copy(&mut run, end - start)?;
        position = end;
    }
    if position < sparse.len() {
        destination.set_len(sparse.len()).about(target)?;
        destination.seek(SeekFrom::End(0)).about(target)?;
    }
    Ok(())
}

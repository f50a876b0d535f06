//! `cp` and `mv`, and how they and `ln` find each source's destination.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::{Path, PathBuf};

use libfs::Session;
use nix::errno::Errno;

use super::remove::remove_tree;
use crate::arguments::{Arguments, OptionRow};
use crate::call::Call;
use crate::command::{Command, MANY, VERBOSE};
use crate::files::{self, Copier, Follow, Targets};
use crate::outcome::{About, Outcome, errno, failed, if_present, shown, usage};

pub const INTO_DIRECTORY: OptionRow = ("-t, --target-directory=DIR", "put every source into DIR");
pub const ONTO_NAME: OptionRow = ("-T, --no-target-directory", "never put the source inside DEST");
const NO_CLOBBER: OptionRow = ("-n, --no-clobber", "leave an existing file alone");
const UPDATE: OptionRow = ("-u, --update", "replace only a file that is older");

/// Runs `work` on each source and its destination. With `follow`, a symlink to a directory
/// counts as that directory.
pub fn for_each_pair(
    call: &mut Call,
    arguments: &Arguments,
    operands: &[&Path],
    follow: bool,
    mut work: impl FnMut(&mut Call, &Path, &Path) -> Outcome,
) -> Outcome {
    let (sources, place) = match (arguments.value("-t"), operands) {
        (Some(_), _) if arguments.has("-T") => return usage("-t and -T exclude each other"),
        (Some(directory), _) => (operands, Path::new(directory)),
        (None, [_, _, _, ..]) if arguments.has("-T") => return usage("-T takes two operands"),
        (None, [sources @ .., place]) if !sources.is_empty() => (sources, *place),
        (None, _) => return usage("missing destination"),
    };
    let metadata = files::metadata(&call.session, place, follow);
    if arguments.has("-T") || !metadata.as_ref().is_ok_and(|metadata| metadata.is_dir()) {
        return match sources {
            [source] if !arguments.has("-t") => work(call, source, place),
            _ => metadata.and(Err(Errno::ENOTDIR.into())).about(place),
        };
    }
    let mut made = Targets::default();
    call.each(sources, |call, source| {
        let name = files::base_name(source);
        // `cp -r .. DIR` fills DIR, and not its parent.
        let target = place.join(if name.as_os_str() == ".." { Path::new(".") } else { name });
        made.check(&call.session, source, &target)?;
        work(call, source, &target)?;
        made.add(source, target);
        Ok(())
    })
}

pub const CP: Command = Command::new("cp", "SOURCE... DEST", cp)
    .about("Copy files. Either end may be a pipe, a device or a host: file. Holes stay holes.")
    .options(&[
        ("-r, -R, --recursive", "copy directories, and make special files anew"),
        ("-a, --archive", "-r, keeping links and all attributes"),
        ("-p, --preserve", "keep owners, modes and times"),
        ("-P, --no-dereference", "copy symlinks as symlinks (the default with -r)"),
        ("-d", "-P, keeping hard links too"),
        ("-L, --dereference", "follow all symlinks"),
        ("-H", "follow the symlinks that are operands"),
        ("-l, --link", "make hard links instead of copies"),
        ("-f, --force", "remove a destination that cannot be opened"),
        NO_CLOBBER,
        UPDATE,
        INTO_DIRECTORY,
        ONTO_NAME,
        VERBOSE,
    ])
    .operands(1, MANY);

fn cp(call: &mut Call, arguments: &Arguments) -> Outcome {
    let mut copier = if arguments.has("-a") { Copier::archive() } else { Copier::default() };
    copier.recursive |= arguments.has("-r");
    copier.preserve |= arguments.has("-p");
    copier.keep_links |= arguments.has("-d");
    copier.link = arguments.has("-l");
    copier.force = arguments.has("-f");
    copier.no_clobber = arguments.has("-n");
    copier.only_newer = arguments.has("-u");
    copier.verbose = arguments.has("-v");
    let follow = match arguments.last_of(&["-a", "-P", "-d", "-L", "-H"]) {
        Some("-L") => Follow::Always,
        Some("-H") => Follow::Operands,
        None if !copier.recursive => Follow::Operands,
        _ => Follow::Never,
    };
    for_each_pair(call, arguments, &arguments.operands, true, |call, from, to| {
        copier.copy(call, from, to, follow)
    })
}

pub const MV: Command = Command::new("mv", "SOURCE... DEST", mv)
    .about("Rename files. Between volumes, or the image and the host, copy, sync, and only then remove.")
    .options(&[
        ("-f, --force", "replace an existing file (the default)"),
        NO_CLOBBER,
        UPDATE,
        INTO_DIRECTORY,
        ONTO_NAME,
        VERBOSE,
    ])
    .operands(1, MANY);

fn mv(call: &mut Call, arguments: &Arguments) -> Outcome {
    let keeps_existing = arguments.last_of(&["-f", "-n"]) == Some("-n");
    if let [from, to] = arguments.operands[..]
        && !arguments.has("-t")
        && files::is_one_entry(&call.session, from, to)
    {
        call.session.rename(from, to).about(format!(
            "cannot move {} to {}",
            shown(from),
            shown(to)
        ))?;
        return announce_move(call, arguments, from, to);
    }
    for_each_pair(call, arguments, &arguments.operands, true, |call, from, to| {
        let session = call.session.clone();
        let source = session.symlink_metadata(from).about(from)?;
        if matches!(files::bytes(files::base_name(from)), b"" | b"." | b"..") {
            return failed(from, "cannot move '.', '..' or '/'");
        }
        if let Some(existing) = if_present(session.symlink_metadata(to)).about(to)? {
            let is_fresh = !source.is_dir() && source.modified() <= existing.modified();
            if keeps_existing || arguments.has("-u") && is_fresh {
                return Ok(());
            }
            let leads_there = session.metadata(from).is_ok_and(|it| it.is_same_file(&existing));
            if leads_there || source.is_same_file(&existing) {
                return failed(from, format_args!("is the same file as {}", shown(to)));
            }
        }
        let rename = |from: &Path| match keeps_existing {
            true => session.rename_no_replace(from, to),
            false => session.rename(from, to),
        };
        match rename(from) {
            Err(error) if errno(&error) == Errno::EXDEV => move_across(call, from, to, rename)?,
            Err(error) if errno(&error) == Errno::EINVAL && source.is_dir() => {
                return failed(from, "cannot move a directory into itself");
            }
            other => other.about(format!("cannot move {} to {}", shown(from), shown(to)))?,
        }
        announce_move(call, arguments, from, to)
    })
}

fn announce_move(call: &mut Call, arguments: &Arguments, from: &Path, to: &Path) -> Outcome {
    if arguments.has("-v") {
        writeln!(call, "renamed '{}' -> '{}'", shown(from), shown(to))?;
    }
    Ok(())
}

/// A name beside `path` that nothing has. It fits the 14 bytes of xv6.
pub fn temporary_name(path: &Path) -> PathBuf {
    files::beside(path, format!(".new{:08x}", RandomState::new().hash_one(path) as u32))
}

/// Neither the source nor an existing destination is touched until the copy is whole.
fn move_across(
    call: &mut Call,
    from: &Path,
    to: &Path,
    rename: impl Fn(&Path) -> io::Result<()>,
) -> Outcome {
    let temporary = temporary_name(to);
    let earlier_status = std::mem::take(&mut call.status);
    let placed = Copier::archive().copy(call, from, &temporary, Follow::Never).and_then(|()| {
        match call.status {
            0 => rename(&temporary).about(to),
            _ => failed(from, "not moved, because it could not be copied whole"),
        }
    });
    call.status |= earlier_status;
    if placed.is_err() {
        let _ = call
            .session
            .remove_file(&temporary)
            .or_else(|_| call.session.remove_dir_all(&temporary));
        return placed;
    }
    sync_side(&call.session, to).about(to)?;
    remove_tree(call, from, false)
}

/// Makes the file system that holds `path` durable.
fn sync_side(session: &Session, path: &Path) -> io::Result<()> {
    match session.host_path(files::beside(path, ".")) {
        Some(directory) => Ok(nix::unistd::syncfs(std::fs::File::open(directory)?)?),
        None => session.sync(),
    }
}

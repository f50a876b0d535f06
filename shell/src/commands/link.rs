//! `ln` and `readlink`.

use std::io;
use std::path::{Path, PathBuf};

use libfs::Session;
use nix::errno::Errno;

use super::copy::{INTO_DIRECTORY, ONTO_NAME, for_each_pair, temporary_name};
use crate::arguments::Arguments;
use crate::call::Call;
use crate::command::{Command, MANY, VERBOSE};
use crate::files;
use crate::outcome::{About, Outcome, errno, failed, shown, status, usage};

pub const LN: Command = Command::new("ln", "TARGET... [DEST]", ln)
    .about("Make hard links, or symlinks.")
    .options(&[
        ("-s, --symbolic", "make symlinks"),
        ("-r, --relative", "with -s: point to TARGET by a path from the link"),
        ("-f, --force", "replace an existing file"),
        ("-n, --no-dereference", "take a DEST that is a symlink to a directory as a file"),
        INTO_DIRECTORY,
        ONTO_NAME,
        VERBOSE,
    ])
    .operands(1, MANY);

fn ln(call: &mut Call, arguments: &Arguments) -> Outcome {
    let is_symbolic = arguments.has("-s");
    if arguments.has("-r") && !is_symbolic {
        return usage("-r needs -s");
    }
    let mut operands = arguments.operands.clone();
    if operands.len() == 1 && !arguments.has_any(&["-t", "-T"]) {
        operands.push(Path::new("."));
    }
    for_each_pair(call, arguments, &operands, !arguments.has("-n"), |call, target, link| {
        let session = call.session.clone();
        if !is_symbolic && session.symlink_metadata(target).about(target)?.is_dir() {
            return failed(target, "a directory cannot have a hard link");
        }
        let text = match arguments.has("-r") {
            true => relative(&session, target, link).about(target)?,
            false => target.to_owned(),
        };
        let make = |at: &Path| {
            if is_symbolic { session.symlink(&text, at) } else { session.hard_link(target, at) }
        };
        match make(link) {
            Err(error) if errno(&error) == Errno::EEXIST && arguments.has("-f") => {
                if is_same_name(&session, target, link) {
                    return failed(target, format_args!("is the same file as {}", shown(link)));
                }
                // The old file stays until the new link is there to take its place.
                let temporary = temporary_name(link);
                let replaced = make(&temporary).and_then(|()| session.rename(&temporary, link));
                // A rename between two names of one file leaves both.
                let _ = session.remove_file(&temporary);
                replaced.about(link)?;
            }
            other => other.about(link)?,
        }
        if arguments.has("-v") {
            let arrow = if is_symbolic { "->" } else { "=>" };
            writeln!(call, "'{}' {arrow} '{}'", shown(link), shown(&text))?;
        }
        Ok(())
    })
}

fn is_same_name(session: &Session, left: &Path, right: &Path) -> bool {
    let directory = |path| session.metadata(files::beside(path, "."));
    files::base_name(left) == files::base_name(right)
        && matches!((directory(left), directory(right)), (Ok(left), Ok(right)) if left.is_same_file(&right))
}

/// The way from the directory of `link` to `target`.
fn relative(session: &Session, target: &Path, link: &Path) -> io::Result<PathBuf> {
    if session.host_path(target).is_some() != session.host_path(link).is_some() {
        return Err(Errno::EXDEV.into());
    }
    let target = resolve(session, target, MayLack::Any)?;
    let start = resolve(session, &files::beside(link, "."), MayLack::Any)?;
    let shared = start.iter().zip(&target).take_while(|(left, right)| left == right).count();
    let up = start.iter().skip(shared).map(|_| "..".as_ref());
    let way: PathBuf = up.chain(target.iter().skip(shared)).collect();
    Ok(if way.as_os_str().is_empty() { ".".into() } else { way })
}

pub const READLINK: Command = Command::new("readlink", "FILE...", readlink)
    .about("Print where symlinks point.")
    .options(&[
        ("-f, --canonicalize", "resolve the whole path; its last part may be missing"),
        ("-e, --canonicalize-existing", "the same, but all of it must exist"),
        ("-m, --canonicalize-missing", "the same, but none of it need exist"),
        ("-n, --no-newline", "print no newline"),
    ])
    .operands(1, MANY);

fn readlink(call: &mut Call, arguments: &Arguments) -> Outcome {
    let ending = if arguments.has("-n") && arguments.operands.len() == 1 { "" } else { "\n" };
    call.each(&arguments.operands, |call, path| {
        let found = match arguments.last_of(&["-f", "-e", "-m"]) {
            Some("-f") => resolve(&call.session, path, MayLack::Last),
            Some("-m") => resolve(&call.session, path, MayLack::Any),
            Some(_) => call.session.canonicalize(path),
            None => call.session.read_link(path),
        };
        match found {
            // Scripts use it as a test, so like coreutils it answers "no" in silence.
            Err(error) if matches!(errno(&error), Errno::EINVAL | Errno::ENOENT) => {
                call.status = status::FAILURE;
                Ok(())
            }
            other => call.write_name(other.about(path)?, ending),
        }
    })
}

/// Which components of a path need not exist.
#[derive(Clone, Copy, PartialEq, Eq)]
enum MayLack {
    Last,
    Any,
}

fn resolve(session: &Session, path: &Path, may_lack: MayLack) -> io::Result<PathBuf> {
    /// Linux's limit.
    const SYMLINKS_MAX: usize = 40;
    let reversed = |path: &[u8]| -> Vec<Vec<u8>> {
        path.rsplit(|byte| *byte == b'/').filter(|name| !name.is_empty()).map(Vec::from).collect()
    };
    let (side, rest) = files::split_host(files::bytes(path));
    let start = [side, if rest.starts_with(b"/") { b"/" } else { b"." }].concat();
    let mut resolved =
        session.canonicalize(if rest.is_empty() { path } else { files::path(&start) })?;
    let root = PathBuf::from(if session.host_path(&resolved).is_some() { "host:/" } else { "/" });
    let (mut pending, mut symlinks) = (reversed(rest), 0);
    while let Some(name) = pending.pop() {
        let next = match &name[..] {
            b"." => continue,
            b".." => files::written_parent(&resolved).unwrap_or_else(|| root.clone()),
            name => resolved.join(files::path(name)),
        };
        let is_needed = may_lack == MayLack::Last && !pending.is_empty();
        match session.symlink_metadata(&next) {
            Ok(metadata) if metadata.is_symlink() => {
                symlinks += 1;
                if symlinks > SYMLINKS_MAX {
                    return Err(Errno::ELOOP.into());
                }
                let target = session.read_link(&next)?;
                pending.extend(reversed(files::bytes(&target)));
                if target.is_absolute() {
                    resolved.clone_from(&root);
                }
            }
            Ok(metadata) if is_needed && !metadata.is_dir() => return Err(Errno::ENOTDIR.into()),
            Err(error) if is_needed || !matches!(errno(&error), Errno::ENOENT | Errno::ENOTDIR) => {
                return Err(error);
            }
            _ => resolved = next,
        }
    }
    Ok(resolved)
}

//! `rm` and `rmdir`.

use std::path::Path;

use nix::errno::Errno;

use crate::arguments::Arguments;
use crate::call::Call;
use crate::command::{Command, MANY, VERBOSE};
use crate::files::{self, Follow, Place, Visit, Walk};
use crate::outcome::{About, Outcome, errno, failed, shown, usage};

pub const RM: Command =
    Command::new("rm", "FILE...", rm).about("Remove files. It never removes / itself.").options(&[
        ("-r, -R, --recursive", "remove directories and all that they hold"),
        ("-d, --dir", "remove empty directories"),
        ("-f, --force", "ignore files that do not exist"),
        VERBOSE,
    ]);

fn rm(call: &mut Call, arguments: &Arguments) -> Outcome {
    let (force, verbose) = (arguments.has("-f"), arguments.has("-v"));
    if arguments.operands.is_empty() && !force {
        return usage("missing operand");
    }
    call.each(&arguments.operands, |call, path| {
        let metadata = match call.session.symlink_metadata(path) {
            Err(error) if force && matches!(errno(&error), Errno::ENOENT | Errno::ENOTDIR) => {
                return Ok(());
            }
            other => other.about(path)?,
        };
        let is_root = |root| call.session.metadata(root).is_ok_and(|it| it.is_same_file(&metadata));
        let place = Place::new(&call.session, path);
        if !metadata.is_dir() {
            remove_one(call, &place, false, verbose)
        } else if !arguments.has_any(&["-r", "-d"]) {
            Err(Errno::EISDIR.into()).about(path)
        } else if matches!(files::bytes(files::base_name(path)), b"." | b"..") {
            failed(path, "refusing to remove '.' or '..'")
        } else if is_root("/") || is_root("host:/") {
            failed(path, "refusing to remove the root directory")
        } else if arguments.has("-r") {
            remove_tree(call, path, verbose)
        } else {
            remove_one(call, &place, true, verbose)
        }
    })
}

pub fn remove_one(call: &mut Call, place: &Place, is_directory: bool, verbose: bool) -> Outcome {
    let Place { path, session, relative, .. } = place;
    if is_directory { session.remove_dir(relative) } else { session.remove_file(relative) }
        .about(path)?;
    if verbose {
        let kind = if is_directory { "directory " } else { "" };
        writeln!(call, "removed {kind}'{}'", shown(path))?;
    }
    Ok(())
}

pub fn remove_tree(call: &mut Call, path: &Path, verbose: bool) -> Outcome {
    let mut walk = Walk::new(&call.session, path, Follow::Never);
    let earlier_status = std::mem::take(&mut call.status);
    while let Some(visit) = walk.next(call)? {
        let removed = match visit {
            Visit::Enter(entry) if entry.metadata.is_dir() => continue,
            Visit::Enter(entry) => remove_one(call, &entry.place, false, verbose),
            // What keeps a directory from being empty has been reported already.
            Visit::Leave(entry) if call.status != 0 && has_entries(&entry.place) => continue,
            Visit::Leave(entry) => remove_one(call, &entry.place, true, verbose),
        };
        call.attempt(removed)?;
    }
    call.status |= earlier_status;
    Ok(())
}

pub fn has_entries(directory: &Place) -> bool {
    directory
        .session
        .read_dir(&directory.relative)
        .map_or(true, |mut entries| entries.next().is_some())
}

pub const RMDIR: Command = Command::new("rmdir", "DIRECTORY...", rmdir)
    .about("Remove empty directories.")
    .options(&[
        ("-p, --parents", "remove each parent in the path too"),
        ("--ignore-fail-on-non-empty", "leave a directory that is not empty, silently"),
        VERBOSE,
    ])
    .operands(1, MANY);

fn rmdir(call: &mut Call, arguments: &Arguments) -> Outcome {
    let tolerates_entries = arguments.has("--ignore-fail-on-non-empty");
    call.each(&arguments.operands, |call, path| {
        let mut places = match arguments.has("-p") {
            true => Place::along(&call.session, path).collect(),
            false => vec![Place::new(&call.session, path)],
        };
        while let Some(Place { path: directory, session, relative, .. }) = places.pop() {
            if arguments.has("-v") {
                writeln!(call, "rmdir: removing directory, '{}'", shown(&directory))?;
            }
            match session.remove_dir(&relative) {
                Err(error) if tolerates_entries && errno(&error) == Errno::ENOTEMPTY => break,
                other => other.about(&directory)?,
            }
        }
        Ok(())
    })
}

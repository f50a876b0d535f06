//! `edit`: the host's editor on a copy of a file, which then replaces the file in one step.

use std::ffi::{OsStr, OsString};
use std::fs::{File, Permissions};
use std::io::{self, IsTerminal, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{self, Stdio};

use libfs::Metadata;
use nix::sys::signal::SigSet;
use sha2::{Digest, Sha256};

use super::host::transfer;
use crate::arguments::Arguments;
use crate::call::Call;
use crate::command::Command;
use crate::files;
use crate::outcome::{About, Outcome, Stop, failed, if_present, shown, usage};

pub const EDIT: Command = Command::new("edit", "FILE", edit)
    .about(
        "Run the host's $EDITOR (or $VISUAL, or vi) on a copy of FILE. If it succeeds and has changed\n\
         the copy, that replaces FILE in one step, with FILE's owner, mode and attributes.",
    )
    .options(&[("--with=COMMAND", "use COMMAND as the editor, such as 'sed -i s/a/b/'")])
    .operands(1, 1);

fn edit(call: &mut Call, arguments: &Arguments) -> Outcome {
    let (name, session) = (arguments.operands[0], call.session.clone());
    let editor = editor(call, arguments)?;
    if let Some(on_host) = session.host_path(name) {
        return run_editor(call, &editor, &Path::new(".").join(on_host));
    }
    let old = if_present(session.symlink_metadata(name)).about(name)?;
    let path =
        if old.is_some() { files::resolved(&session, name).about(name)? } else { name.into() };
    let old = old.map(|_| session.metadata(&path)).transpose().about(name)?;
    check_replaceable(call, &path, old.as_ref())?;

    let mut folder = tempfile::Builder::new();
    folder.prefix("keelfs-edit-").permissions(Permissions::from_mode(0o700));
    let folder = folder.tempdir().about("cannot make a temporary directory")?;
    // The editor tells the language from the name.
    let copy = folder.path().join(files::base_name(&path));
    let mut file = File::create_new(&copy).about(&copy)?;
    if old.is_some() {
        io::copy(&mut session.open(&path).about(name)?, &mut file).about(name)?;
    }
    let digest_of_copy = || File::open(&copy).and_then(digest).about(&copy);
    let before = digest_of_copy()?;
    run_editor(call, &editor, &copy)?;
    if digest_of_copy()? == before {
        return Ok(());
    }
    let saved = save(call, &path, old.as_ref(), &before, &copy);
    if saved.is_err() || call.status != 0 {
        let _kept = folder.keep();
        call.complain(format_args!("the edited text is kept on the host as {}", shown(&copy)));
    }
    saved
}

/// Finds before the typing what would refuse it afterwards.
fn check_replaceable(call: &Call, path: &Path, old: Option<&Metadata>) -> Outcome {
    let (uid, gid) = call.session.user();
    match old {
        Some(old) if !old.is_file() => return failed(path, "not a regular file"),
        Some(old) if uid != 0 && (old.uid(), old.gid()) != (uid, gid) => {
            return failed(path, "its owner and group could not be kept");
        }
        Some(_) => call.session.access(path, 0o6).about(path)?,
        None if files::base_name(path).file_name().is_none() => {
            return failed(path, "not a file's name");
        }
        None => {}
    }
    call.session.access(files::beside(path, "."), 0o3).about(path)
}

fn save(
    call: &mut Call,
    path: &Path,
    old: Option<&Metadata>,
    old_digest: &[u8],
    copy: &Path,
) -> Outcome {
    let session = call.session.clone();
    let version = |file: &Metadata| (file.ino(), file.len(), file.changed());
    if if_present(session.metadata(path)).about(path)?.as_ref().map(version) != old.map(version)
        // Some formats have coarse times, or none.
        || old.is_some() && session.open(path).and_then(digest).about(path)? != old_digest
    {
        return failed(path, "it was changed by someone else meanwhile");
    }
    let Some(old) = old else {
        let mut file = session.create_unnamed(files::beside(path, ".")).about(path)?;
        io::copy(&mut File::open(copy).about(copy)?, &mut file).about(path)?;
        return session.hard_link(&file, path).about(path);
    };
    let flags = session.flags(path).ok();
    transfer(call, |it| it.rewrite(path, copy))?;
    if call.status != 0 {
        return Ok(());
    }
    if let (Some(old), Ok(new)) = (flags, session.flags(path)) {
        let wanted = new & !super::flags::CHANGEABLE | old & super::flags::CHANGEABLE;
        (wanted != new).then(|| session.set_flags(path, wanted)).transpose().about(path)?;
    }
    if old.nlink() > 1 {
        call.warn(format_args!("{}: its other names still have the old text", shown(path)))?;
    }
    Ok(())
}

fn digest(mut file: impl Read) -> io::Result<Vec<u8>> {
    let (mut hash, mut buffer) = (Sha256::new(), vec![0; 64 << 10]);
    while let len @ 1.. = file.read(&mut buffer)? {
        hash.update(&buffer[..len]);
    }
    Ok(hash.finalize().to_vec())
}

fn editor(call: &Call, arguments: &Arguments) -> Outcome<OsString> {
    let variable =
        |name| call.shell.state.variables.get(OsStr::new(name)).filter(|it| !it.is_empty());
    let editor = match arguments.value("--with") {
        Some(command) => command.into(),
        None => variable("EDITOR").or(variable("VISUAL")).cloned().unwrap_or("vi".into()),
    };
    // sh would run the file itself.
    if editor.as_bytes().trim_ascii().is_empty() {
        return usage("the editor's command is empty");
    }
    Ok(editor)
}

/// As for git, `editor` is a command for sh, which may have arguments.
#[allow(unsafe_code)]
fn run_editor(call: &mut Call, editor: &OsStr, file: &Path) -> Outcome {
    call.flush()?;
    // After a final newline, the file's name would be a command of its own.
    let mut script = OsStr::from_bytes(editor.as_bytes().trim_ascii_end()).to_owned();
    script.push(" \"$@\"");
    let mut command = process::Command::new("/bin/sh");
    command.arg("-c").arg(script).arg("sh").arg(file);
    if !io::stdin().is_terminal() {
        // It may carry the rest of a script.
        command.stdin(File::open("/dev/tty").map_or_else(|_| Stdio::null(), Stdio::from));
    }
    // SAFETY: between fork and exec this makes one system call, and allocates nothing.
    unsafe { command.pre_exec(|| Ok(SigSet::empty().thread_set_mask()?)) };
    let status = command.status().about("cannot run /bin/sh")?;
    if !status.success() {
        call.shell.check_interrupt()?;
        return Err(Stop::Failed(format!(
            "{} failed ({status}), so nothing is saved",
            shown(editor)
        )));
    }
    // A Ctrl-C that the editor has lived through was meant for the editor.
    call.session.interrupter().clear();
    Ok(())
}

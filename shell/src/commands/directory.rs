//! `cd` and `pwd`.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use crate::arguments::{Arguments, OptionRow};
use crate::call::Call;
use crate::command::Command;
use crate::files;
use crate::outcome::{About, Outcome, failed};

const OPTIONS: &[OptionRow] =
    &[("-L", "keep symlinks in the path (the default)"), ("-P", "resolve symlinks")];

pub const CD: Command = Command::new("cd", "[DIRECTORY]", cd)
    .about("Change the working directory: to / without an operand, to the last one with -.")
    .options(OPTIONS)
    .operands(0, 1);

pub const PWD: Command = Command::new("pwd", "", pwd)
    .about("Print the working directory.")
    .options(OPTIONS)
    .operands(0, 0);

fn is_physical(arguments: &Arguments) -> bool {
    arguments.last_of(&["-L", "-P"]) == Some("-P")
}

/// Where `step` leads from `current` if `..` only drops a component. `None` for a path that
/// starts at the host's own working directory.
fn logical(current: &Path, step: &Path) -> Option<PathBuf> {
    let (side, rest) = files::split_host(files::bytes(step));
    let (side, base) = match rest.starts_with(b"/") {
        true => (side, &b""[..]),
        false if side.is_empty() => files::split_host(files::bytes(current)),
        false => return None,
    };
    let mut components = Vec::new();
    for component in [base, rest].into_iter().flat_map(|part| part.split(|byte| *byte == b'/')) {
        match component {
            b"" | b"." => {}
            b".." => drop(components.pop()),
            name => components.push(name),
        }
    }
    Some(files::path(&[side, b"/", &components.join(&b'/')].concat()).into())
}

fn cd(call: &mut Call, arguments: &Arguments) -> Outcome {
    let operand = arguments.operands_or("/")[0];
    let goes_back = operand.as_os_str() == "-";
    let step = match call.shell.state.variables.get(OsStr::new("OLDPWD")) {
        Some(previous) if goes_back => PathBuf::from(previous),
        None if goes_back => return failed("-", "there is no earlier directory"),
        _ => operand.to_owned(),
    };
    let session = &call.session;
    let current = &call.shell.state.directory;
    // After a rename above it, the remembered path may name another directory, or none.
    let is_current = session.metadata(current).is_ok_and(|remembered| {
        session.metadata(".").is_ok_and(|actual| actual.is_same_file(&remembered))
    });
    session.metadata(&step).about(&step)?;
    let directory = match logical(current, &step).filter(|_| is_current && !is_physical(arguments))
    {
        Some(directory) if session.set_current_dir(&directory).is_ok() => directory,
        _ => {
            session.set_current_dir(&step).about(&step)?;
            session.current_dir().unwrap_or_else(|_| current.join(&step))
        }
    };
    call.shell.note_directory(directory.clone());
    if goes_back { call.write_name(directory, "\n") } else { Ok(()) }
}

fn pwd(call: &mut Call, arguments: &Arguments) -> Outcome {
    let directory = match is_physical(arguments) {
        true => call.session.current_dir().about(".")?,
        false => call.shell.state.directory.clone(),
    };
    call.write_name(directory, "\n")
}

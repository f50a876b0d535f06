//! `mkdir`, `mkfifo` and `mknod`.

use std::path::Path;

use libfs::{DeviceNumber, FileType};

use crate::arguments::{Arguments, OptionRow, parse_as};
use crate::call::Call;
use crate::command::{Command, MANY, VERBOSE};
use crate::files::{self, Place};
use crate::outcome::{About, Outcome, shown, usage};
use crate::text::mode;

const MODE: OptionRow = ("-m, --mode=MODE", "set the permissions, as chmod does");

fn requested_mode(call: &Call, arguments: &Arguments, is_directory: bool) -> Outcome<Option<u32>> {
    let usual = if is_directory { 0o777 } else { 0o666 };
    let umask = call.session.umask();
    arguments.parsed("-m", "mode", |text| {
        let from = |bits| mode::apply(text, bits, is_directory, umask);
        // With setgid or sticky, coreutils leaves the bits that are not named to the umask.
        if from(usual)? > 0o777 { from(usual & !umask) } else { from(usual) }
    })
}

pub const MKDIR: Command = Command::new("mkdir", "DIRECTORY...", mkdir)
    .about("Make directories.")
    .options(&[("-p, --parents", "make missing parents; accept one that exists"), MODE, VERBOSE])
    .operands(1, MANY);

fn mkdir(call: &mut Call, arguments: &Arguments) -> Outcome {
    const SET_GROUP_BIT: u32 = 0o2000;
    let (mode, with_parents) = (requested_mode(call, arguments, true)?, arguments.has("-p"));
    let make = |call: &mut Call, place: &Place, mode: Option<u32>| {
        let Place { path, session, relative, .. } = place;
        match session.create_dir_with_mode(relative, mode.unwrap_or(0o777)) {
            Err(_) if with_parents && place.metadata(true).is_ok_and(|it| it.is_dir()) => {
                return Ok(());
            }
            other => other.about(path)?,
        }
        if let Some(mode) = mode {
            let inherited = place.metadata(true).about(path)?.permissions() & SET_GROUP_BIT;
            session.set_permissions(relative, mode | inherited).about(path)?;
        }
        if arguments.has("-v") {
            writeln!(call, "mkdir: created directory '{}'", shown(path))?;
        }
        Ok(())
    };
    call.each(&arguments.operands, |call, path| {
        if !with_parents {
            return make(call, &Place::new(&call.session, path), mode);
        }
        for place in Place::along(&call.session, path) {
            if place.path.as_os_str() == path.as_os_str() {
                make(call, &place, mode)?;
            } else if matches!(place.session.exists(&place.relative), Ok(false)) {
                make(call, &place, None)?;
            }
        }
        Ok(())
    })
}

pub const MKFIFO: Command = Command::new("mkfifo", "NAME...", mkfifo)
    .about("Make named pipes. They connect commands, also those of different clients.")
    .options(&[MODE])
    .operands(1, MANY);

fn mkfifo(call: &mut Call, arguments: &Arguments) -> Outcome {
    call.each(&arguments.operands, |call, path| {
        make_node(call, arguments, path, FileType::Fifo, DeviceNumber::default())
    })
}

pub const MKNOD: Command = Command::new("mknod", "NAME b|c MAJOR MINOR | NAME p", mknod)
    .about("Make a block or character device node, or a named pipe.")
    .options(&[MODE])
    .operands(2, 4);

fn mknod(call: &mut Call, arguments: &Arguments) -> Outcome {
    let number = |operand: &Path| {
        parse_as(operand, "device number", |text| super::print::integer(text)?.try_into().ok())
    };
    let (file_type, device) = match (files::bytes(arguments.operands[1]), &arguments.operands[2..])
    {
        (b"p", []) => (FileType::Fifo, DeviceNumber::default()),
        (letter @ (b"b" | b"c" | b"u"), [major, minor]) => (
            if letter == b"b" { FileType::BlockDevice } else { FileType::CharDevice },
            DeviceNumber { major: number(major)?, minor: number(minor)? },
        ),
        _ => return usage("the type must be b or c with two numbers, or p with none"),
    };
    make_node(call, arguments, arguments.operands[0], file_type, device)
}

fn make_node(
    call: &Call,
    arguments: &Arguments,
    path: &Path,
    file_type: FileType,
    device: DeviceNumber,
) -> Outcome {
    let mode = requested_mode(call, arguments, false)?;
    call.session.create_node(path, file_type, mode.unwrap_or(0o666), device).about(path)?;
    mode.map_or(Ok(()), |mode| call.session.set_permissions(path, mode).about(path))
}

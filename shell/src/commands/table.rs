//! The table of commands, and `help`, which lists it.

use std::ffi::{OsStr, OsString};

use super::{
    attributes, cat, checksum, compare, copy, dd, directory, edit, find, flags, grep, head_tail,
    hexdump, host, link, ls, mkdir_mknod, print, remove, services, shell, space, stat, test, tree,
    wc, xattr,
};
use crate::arguments::Arguments;
use crate::call::Call;
use crate::command::Command;
use crate::outcome::{Outcome, failed, shown, status};
use crate::state::Shell;

#[rustfmt::skip]
const GROUPS: &[(&str, &[Command])] = &[
    ("Files", &[
        ls::LS, directory::CD, directory::PWD, cat::CAT, print::ECHO, print::PRINTF, copy::CP,
        copy::MV, remove::RM, mkdir_mknod::MKDIR, remove::RMDIR, attributes::TOUCH, link::LN,
        link::READLINK, stat::STAT, attributes::CHMOD, attributes::CHOWN, attributes::TRUNCATE,
        mkdir_mknod::MKFIFO, mkdir_mknod::MKNOD, xattr::GETFATTR, xattr::SETFATTR,
        flags::LSATTR, flags::CHATTR,
    ]),
    ("Looking", &[
        head_tail::HEAD, head_tail::TAIL, wc::WC, grep::GREP, find::FIND, space::DU, space::DF,
        space::MOUNT, tree::TREE, compare::CMP, hexdump::HEXDUMP, checksum::SHA256SUM, dd::DD,
    ]),
    ("Host", &[host::PUT, host::GET, host::IMPORT, host::EXPORT, edit::EDIT]),
    ("Services", &[
        services::PS, services::KILL, services::SYNC, services::STATS, services::JOURNAL,
        services::CRASH, services::FAILPOINT, services::TRACE,
    ]),
    ("Shell", &[
        HELP, shell::EXIT, shell::SLEEP, shell::TRUE, shell::FALSE, shell::TIME,
        shell::WAIT, shell::SET, shell::UMASK, shell::COLON, test::TEST, test::BRACKET,
    ]),
];

pub fn all() -> impl Iterator<Item = &'static Command> {
    GROUPS.iter().flat_map(|group| group.1)
}

fn named(name: &OsStr) -> Option<&'static Command> {
    all().find(|command| command.name == name)
}

/// POSIX's special built-ins. Their failure ends a script, even where it is tested.
pub fn is_special(name: &OsStr) -> bool {
    [shell::SET, shell::COLON, shell::EXIT].iter().any(|command| command.name == name)
}

pub fn run(shell: &mut Shell, argv: &[OsString]) -> Outcome<u8> {
    let Some((name, words)) = argv.split_first() else { return Ok(0) };
    match named(name) {
        Some(command) => command.invoke(shell, words),
        None => {
            shell.complain(format_args!("{}: command not found (see 'help')", shown(name)));
            Ok(status::NOT_FOUND)
        }
    }
}

const HELP: Command =
    Command::new("help", "[COMMAND]...", help).about("List the commands, or explain some of them.");

const INTRODUCTION: &str = "
'help COMMAND' explains one. Paths are in the image; host:PATH is on the host.
As in sh: quotes, globs, $VAR, $(...), | < > >> 2> 2>&1 <<END ; && || & ( ) { }
";

/// So that the list fits a terminal of 80 columns.
const NAMES_PER_LINE: usize = 12;

fn help(call: &mut Call, arguments: &Arguments) -> Outcome {
    if !arguments.operands.is_empty() {
        return call.each(&arguments.operands, |call, name| match named(name.as_os_str()) {
            Some(command) => command.describe(call),
            None => failed(name, "no such command"),
        });
    }
    for (title, commands) in GROUPS {
        for (index, line) in commands.chunks(NAMES_PER_LINE).enumerate() {
            let names: Vec<_> = line.iter().map(|command| command.name).collect();
            writeln!(call, "{:<10}{}", if index == 0 { title } else { "" }, names.join(" "))?;
        }
    }
    write!(call, "{INTRODUCTION}")
}

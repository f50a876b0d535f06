//! The table of commands. Each command's entry, beside its code, is also its help.

mod attributes;
mod cat;
mod checksum;
mod compare;
mod copy;
mod dd;
mod directory;
mod ends;
mod find;
mod grep;
mod help;
mod hexdump;
mod host;
mod link;
mod ls;
mod make;
mod print;
mod remove;
mod services;
mod shell;
mod space;
mod stat;
mod tree;
mod wc;
mod xattr;

use std::ffi::{OsStr, OsString};

pub use self::services::{await_restarts, traced};
pub use self::shell::timed;
use crate::Shell;
use crate::arguments::{Arguments, Dashes, OptionRow};
use crate::call::Call;
use crate::outcome::{Outcome, shown, status, usage};

#[rustfmt::skip]
const GROUPS: &[(&str, &[Command])] = &[
    ("Files", &[
        ls::LS, directory::CD, directory::PWD, cat::CAT, print::ECHO, print::PRINTF, copy::CP,
        copy::MV, remove::RM, make::MKDIR, remove::RMDIR, attributes::TOUCH, link::LN,
        link::READLINK, stat::STAT, attributes::CHMOD, attributes::CHOWN, attributes::TRUNCATE,
        make::MKFIFO, make::MKNOD, xattr::GETFATTR, xattr::SETFATTR,
    ]),
    ("Looking", &[
        ends::HEAD, ends::TAIL, wc::WC, grep::GREP, find::FIND, space::DU, space::DF, tree::TREE,
        compare::CMP, hexdump::HEXDUMP, checksum::SHA256SUM, dd::DD,
    ]),
    ("Host", &[host::PUT, host::GET, host::IMPORT, host::EXPORT]),
    ("Services", &[
        services::PS, services::KILL, services::SYNC, services::STATS, services::JOURNAL,
        services::CRASH, services::FAILPOINT, services::TRACE,
    ]),
    ("Shell", &[
        help::HELP, shell::EXIT, shell::SLEEP, shell::TRUE, shell::FALSE, shell::TIME,
        shell::WAIT, shell::SET, shell::UMASK, shell::COLON,
    ]),
];

/// No upper limit on the number of operands.
const MANY: usize = usize::MAX;

type Run = fn(&mut Call, &Arguments) -> Outcome;

pub struct Command {
    pub name: &'static str,
    synopsis: &'static str,
    description: &'static str,
    options: &'static [OptionRow],
    dashes: Dashes,
    operands: (usize, usize),
    /// A few commands keep 1 for an answer, such as "no match".
    pub failure_status: u8,
    run: Run,
}

impl Command {
    const fn new(name: &'static str, synopsis: &'static str, run: Run) -> Self {
        let (dashes, operands, failure_status) = (Dashes::Anywhere, (0, MANY), status::FAILURE);
        Self {
            name,
            synopsis,
            description: "",
            options: &[],
            dashes,
            operands,
            failure_status,
            run,
        }
    }

    const fn about(self, description: &'static str) -> Self {
        Self { description, ..self }
    }

    const fn options(self, options: &'static [OptionRow]) -> Self {
        Self { options, ..self }
    }

    const fn dashes(self, dashes: Dashes) -> Self {
        Self { dashes, ..self }
    }

    const fn operands(self, least: usize, most: usize) -> Self {
        Self { operands: (least, most), ..self }
    }

    const fn failing_with(self, failure_status: u8) -> Self {
        Self { failure_status, ..self }
    }

    pub fn invoke(&'static self, shell: &mut Shell, words: &[OsString]) -> Outcome<u8> {
        let mut call = Call::new(shell, self)?;
        let outcome = Arguments::parse(self.options, self.dashes, words).and_then(|arguments| {
            if arguments.wants_help {
                help::describe(&mut call, self)
            } else if arguments.operands.len() < self.operands.0 {
                usage("missing operand")
            } else if let Some(extra) = arguments.operands.get(self.operands.1) {
                usage(format!("extra operand '{}'", shown(extra)))
            } else {
                (self.run)(&mut call, &arguments)
            }
        });
        call.finish(outcome)
    }
}

pub fn all() -> impl Iterator<Item = &'static Command> {
    GROUPS.iter().flat_map(|group| group.1)
}

pub fn find(name: &OsStr) -> Option<&'static Command> {
    all().find(|command| command.name == name)
}

/// Runs a command on behalf of another, such as `time` or `find -exec`.
fn run_wrapped(shell: &mut Shell, argv: &[impl AsRef<OsStr>]) -> Outcome<u8> {
    /// Each level takes stack.
    const WRAPPERS_MAX: usize = 8;
    if shell.state.wrappers == WRAPPERS_MAX {
        return usage(format!("commands run each other more than {WRAPPERS_MAX} deep"));
    }
    shell.state.wrappers += 1;
    let outcome = shell.run_argv(&argv.iter().map(OsString::from).collect::<Vec<_>>());
    shell.state.wrappers -= 1;
    outcome
}

/// Prints rows with each column as wide as its widest cell. `alignments` has a `<` or a `>`
/// for each column.
fn print_table(call: &mut Call, alignments: &str, gap: &str, rows: &[Vec<String>]) -> Outcome {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: Vec<_> = (0..alignments.len()).map(|column| width(column).unwrap_or(0)).collect();
    for row in rows {
        let cells = row.iter().zip(&widths).zip(alignments.chars());
        let cells = cells.map(|((cell, &width), alignment)| match alignment {
            '<' => format!("{cell:<width$}"),
            _ => format!("{cell:>width$}"),
        });
        writeln!(call, "{}", cells.collect::<Vec<_>>().join(gap).trim_end())?;
    }
    Ok(())
}

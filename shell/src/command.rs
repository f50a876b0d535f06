//! What a command is: its name, its help, the arguments that it takes, and its code.

use std::ffi::OsString;

use crate::arguments::{Arguments, Dashes, OptionRow};
use crate::call::{Call, print_table};
use crate::outcome::{Outcome, shown, status, usage};
use crate::state::Shell;

/// No upper limit on the number of operands.
pub const MANY: usize = usize::MAX;
pub const VERBOSE: OptionRow = ("-v, --verbose", "say what is done");

type Run = fn(&mut Call, &Arguments) -> Outcome;

pub struct Command {
    pub name: &'static str,
    synopsis: &'static str,
    description: &'static str,
    options: &'static [OptionRow],
    dashes: Dashes,
    operands: (usize, usize),
    /// A few commands keep 1 for an answer, such as "no match".
    failure_status: u8,
    run: Run,
}

impl Command {
    pub const fn new(name: &'static str, synopsis: &'static str, run: Run) -> Self {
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

    pub const fn about(self, description: &'static str) -> Self {
        Self { description, ..self }
    }

    pub const fn options(self, options: &'static [OptionRow]) -> Self {
        Self { options, ..self }
    }

    pub const fn dashes(self, dashes: Dashes) -> Self {
        Self { dashes, ..self }
    }

    pub const fn operands(self, least: usize, most: usize) -> Self {
        Self { operands: (least, most), ..self }
    }

    pub const fn failing_with(self, failure_status: u8) -> Self {
        Self { failure_status, ..self }
    }

    pub fn invoke(&self, shell: &mut Shell, words: &[OsString]) -> Outcome<u8> {
        let mut call = self.call(shell)?;
        let outcome = Arguments::parse(self.options, self.dashes, words).and_then(|arguments| {
            if arguments.wants_help {
                self.describe(&mut call)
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

    /// The same command under another name.
    pub const fn called(self, name: &'static str) -> Self {
        Self { name, ..self }
    }

    pub fn call<'a>(&self, shell: &'a mut Shell) -> Outcome<Call<'a>> {
        Call::new(shell, self.name, self.failure_status)
    }

    pub fn help(&self) -> Help {
        let options = if self.options.is_empty() { "" } else { " [OPTION]..." };
        let usage = format!("{}{options} {}", self.name, self.synopsis).trim_end().to_owned();
        let options = self.options.iter().map(|&(spellings, meaning)| {
            let has_long_name = spellings.contains("--");
            (spellings.replace('=', if has_long_name { "=" } else { " " }), meaning)
        });
        Help { usage, description: self.description, options: options.collect() }
    }

    pub fn describe(&self, call: &mut Call) -> Outcome {
        let Help { usage, description, options } = self.help();
        writeln!(call, "Usage: {usage}\n{description}")?;
        let rows =
            options.into_iter().map(|(names, meaning)| vec![String::new(), names, meaning.into()]);
        print_table(call, "<<<", "  ", &rows.collect::<Vec<_>>())
    }
}

/// What `help` and the manual say about a command.
pub struct Help {
    pub usage: String,
    pub description: &'static str,
    /// The spellings of each, and its meaning.
    pub options: Vec<(String, &'static str)>,
}

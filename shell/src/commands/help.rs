//! `help`, and every command's `--help`.

use super::{Command, GROUPS, print_table};
use crate::arguments::Arguments;
use crate::call::Call;
use crate::outcome::{Outcome, failed};

pub const HELP: Command =
    Command::new("help", "[COMMAND]...", help).about("List the commands, or explain some of them.");

const INTRODUCTION: &str = "
'help COMMAND' explains one. Paths are in the image; host:PATH is on the host.
As in sh: quotes, globs, $VAR, $(...), | < > >> 2> 2>&1 <<END ; && || & ( ) { }
";

/// So that the list fits a terminal of 80 columns.
const NAMES_PER_LINE: usize = 12;

fn help(call: &mut Call, arguments: &Arguments) -> Outcome {
    if !arguments.operands.is_empty() {
        return call.each(&arguments.operands, |call, name| match super::find(name.as_os_str()) {
            Some(command) => describe(call, command),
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

pub fn describe(call: &mut Call, command: &Command) -> Outcome {
    let options = if command.options.is_empty() { "" } else { " [OPTION]..." };
    let synopsis = format!("{}{options} {}", command.name, command.synopsis);
    writeln!(call, "Usage: {}\n{}", synopsis.trim_end(), command.description)?;
    let rows = command.options.iter().map(|(spellings, meaning)| {
        let has_long_name = spellings.contains("--");
        let spellings = spellings.replace('=', if has_long_name { "=" } else { " " });
        vec![String::new(), spellings, (*meaning).to_owned()]
    });
    print_table(call, "<<<", "  ", &rows.collect::<Vec<_>>())
}

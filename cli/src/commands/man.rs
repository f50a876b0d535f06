//! `keelfs man`: manual pages, made from the same definitions as `--help`.

use std::fs;
use std::path::Path;
use std::process::ExitCode;

use clap_mangen::Man;
use clap_mangen::roff::{Roff, bold, roman};
use keelfs_base::{Result, about, printable};

pub(super) fn man(program: clap::Command, folder: &Path) -> Result<ExitCode> {
    let mut program = program.disable_help_subcommand(true);
    program.build();
    fs::create_dir_all(folder).map_err(|error| about(printable(folder), error))?;
    for command in
        [&program].into_iter().chain(program.get_subcommands()).filter(|it| !it.is_hide_set())
    {
        let name = command.get_display_name().unwrap_or(command.get_name());
        let path = folder.join(format!("{name}.1"));
        page(command)
            .and_then(|text| fs::write(&path, text))
            .map_err(|error| about(printable(&path), error))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn page(command: &clap::Command) -> std::io::Result<Vec<u8>> {
    // clap_mangen would run the lines of the examples together.
    let man = Man::new(command.clone().after_help(None::<&str>));
    let (mut text, mut rest) = (Vec::new(), Roff::new());
    man.source(concat!("keelfs ", env!("CARGO_PKG_VERSION"))).manual("keelfs").render(&mut text)?;
    if let Some(notes) = command.get_after_help() {
        rest.control("SH", ["NOTES"]);
        for line in notes.to_string().lines() {
            rest.control(if line.starts_with(' ') { "nf" } else { "fi" }, []).text([roman(line)]);
        }
        rest.control("fi", []);
    }
    if command.get_name() == "shell" {
        rest.control("SH", ["COMMANDS"]);
        for help in keelfs_shell::manual() {
            rest.control("TP", []).text([bold(help.usage)]).text([roman(help.description)]);
            rest.control("RS", []);
            for (spellings, meaning) in help.options {
                rest.control("TP", []).text([bold(spellings)]).text([roman(meaning)]);
            }
            rest.control("RE", []);
        }
    }
    if !command.has_subcommands() {
        rest.control("SH", ["SEE ALSO"]).text([bold("keelfs"), roman("(1)")]);
    }
    text.extend(rest.to_roff().bytes());
    Ok(text)
}

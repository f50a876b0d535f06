//! Turns words into arguments: substitution, then field splitting, then globbing.

use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use libfs::Fd;

use super::execute::join;
use super::glob::{self, EXPANSION_MAX_BYTES, spend};
use crate::outcome::{About, Outcome, usage};
use crate::state::Shell;
use crate::syntax::{List, Source, Word};

pub(super) struct Expansion<'a> {
    shell: &'a Shell,
    pub(super) bytes_left: usize,
    /// The exit status of the last `$(...)`.
    pub status: u8,
}

/// An argument in the making.
#[derive(Default)]
struct Field {
    text: Vec<u8>,
    /// The same text, with a backslash before each quoted byte that a pattern would act on.
    pattern: Vec<u8>,
    has_wildcard: bool,
    /// It is an argument even if it is empty.
    has_quotes: bool,
}

impl Field {
    fn push(&mut self, byte: u8, quoted: bool) {
        self.text.push(byte);
        if quoted && b"*?[]!^-\\".contains(&byte) {
            self.pattern.push(b'\\');
        }
        self.pattern.push(byte);
        self.has_wildcard |= !quoted && b"*?[".contains(&byte);
    }
}

impl Shell {
    pub(super) fn expansion(&self) -> Expansion<'_> {
        Expansion { shell: self, bytes_left: EXPANSION_MAX_BYTES, status: 0 }
    }
}

impl Expansion<'_> {
    /// One word as one value, as in an assignment or a redirection.
    pub fn text(&mut self, word: &Word) -> Outcome<OsString> {
        let parts = word.iter().map(|part| self.value(&part.source));
        Ok(OsString::from_vec(parts.collect::<Outcome<Vec<_>>>()?.concat()))
    }

    pub fn fields(&mut self, words: &[Word]) -> Outcome<Vec<OsString>> {
        let mut fields = Vec::new();
        for word in words {
            let mut field = Field::default();
            for part in word {
                field.has_quotes |= part.quoted;
                for byte in self.value(&part.source)? {
                    if !part.quoted && b" \t\n".contains(&byte) {
                        self.finish(std::mem::take(&mut field), &mut fields)?;
                    } else {
                        field.push(byte, part.quoted);
                    }
                }
            }
            self.finish(field, &mut fields)?;
        }
        Ok(fields)
    }

    fn finish(&mut self, field: Field, fields: &mut Vec<OsString>) -> Outcome {
        let before = fields.len();
        if field.has_wildcard {
            fields.extend(glob::matches(self.shell, &field.pattern, &mut self.bytes_left)?);
        }
        if fields.len() == before && (field.has_quotes || !field.text.is_empty()) {
            spend(&mut self.bytes_left, size_of::<OsString>())?;
            fields.push(OsString::from_vec(field.text));
        }
        Ok(())
    }

    fn value(&mut self, source: &Source) -> Outcome<Vec<u8>> {
        let state = &self.shell.state;
        let value = match source {
            Source::Text(text) => text.clone(),
            Source::Home => self.variable("HOME", true)?,
            Source::Variable(name) => self.variable(name, state.settings.refuse_unset)?,
            Source::LastStatus => state.last_status.to_string().into(),
            Source::LastJob => {
                state.last_job.map(|job| format!("%{job}")).unwrap_or_default().into()
            }
            Source::Output(list) => self.output_of(list)?,
        };
        spend(&mut self.bytes_left, value.len())?;
        Ok(value)
    }

    fn variable(&self, name: &str, required: bool) -> Outcome<Vec<u8>> {
        match self.shell.state.variables.get(OsStr::new(name)) {
            Some(value) => Ok(value.as_bytes().to_vec()),
            None if required => usage(format!("${name} is not set")),
            None => Ok(Vec::new()),
        }
    }

    fn output_of(&mut self, list: &List) -> Outcome<Vec<u8>> {
        let subshell = self.shell.subshell();
        let (reader, writer) = subshell.session.pipe().about("pipe")?;
        subshell.session.set_descriptor(Fd::STDOUT, writer).about("pipe")?;
        let mut output = Vec::new();
        self.status = std::thread::scope(|scope| {
            let thread = subshell.spawn(scope, |shell| shell.run_list(list))?;
            let read = reader.take(self.bytes_left as u64 + 1).read_to_end(&mut output);
            read.about("$(...)").and(join(thread))
        })?;
        spend(&mut self.bytes_left.clone(), output.len())?;
        // An argument cannot hold a NUL, so sh drops them.
        output.retain(|byte| *byte != 0);
        while output.pop_if(|byte| *byte == b'\n').is_some() {}
        Ok(output)
    }
}

//! One run of one command: its session, its buffered output and its exit status.

use std::ffi::OsStr;
use std::fmt;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, Instant};

use libfs::{Fd, File, Session};
use nix::errno::Errno;

use crate::outcome::{About, Outcome, Stop, errno, shown, status};
use crate::state::Shell;

/// Output is sent on once this much has gathered: what a pipe holds.
const OUTPUT_BUFFER_BYTES: usize = 64 << 10;
/// How soon a waiting command notices Ctrl-C.
const INTERRUPT_INTERVAL: Duration = Duration::from_millis(20);

pub struct Call<'a> {
    pub shell: &'a mut Shell,
    pub session: Session,
    pub status: u8,
    pub on_terminal: bool,
    command: &'static str,
    failure_status: u8,
    pub output: File,
    buffer: Vec<u8>,
}

impl<'a> Call<'a> {
    pub fn new(shell: &'a mut Shell, command: &'static str, failure_status: u8) -> Outcome<Self> {
        let session = shell.session.clone();
        let output = session.descriptor(Fd::STDOUT).about("standard output")?;
        let on_terminal = output.is_terminal();
        Ok(Self {
            shell,
            session,
            status: 0,
            on_terminal,
            command,
            failure_status,
            output,
            buffer: Vec::new(),
        })
    }

    pub fn write(&mut self, bytes: &[u8]) -> Outcome {
        if bytes.len() >= OUTPUT_BUFFER_BYTES {
            self.flush()?;
            return self.send(bytes);
        }
        self.buffer.extend_from_slice(bytes);
        let is_due = self.on_terminal && bytes.ends_with(b"\n");
        if is_due || self.buffer.len() >= OUTPUT_BUFFER_BYTES { self.flush() } else { Ok(()) }
    }

    /// Lets `write!` print to the command's output.
    pub fn write_fmt(&mut self, text: fmt::Arguments<'_>) -> Outcome {
        self.write(text.to_string().as_bytes())
    }

    /// A file's name as output: exact for a program, escaped for a terminal.
    pub fn name(&self, name: impl AsRef<OsStr>) -> Vec<u8> {
        let name = name.as_ref();
        if self.on_terminal { shown(name).to_string().into() } else { name.as_bytes().into() }
    }

    pub fn write_name(&mut self, name: impl AsRef<OsStr>, ending: &str) -> Outcome {
        self.write(&[&self.name(name), ending.as_bytes()].concat())
    }

    pub fn flush(&mut self) -> Outcome {
        let sent = self.send(&self.buffer);
        self.buffer.clear();
        sent
    }

    fn send(&self, bytes: &[u8]) -> Outcome {
        (&self.output).write_all(bytes).about("write error").map_err(|stop| match stop {
            Stop::Failed(message) => Stop::Fatal(message),
            other => other,
        })
    }

    pub fn input(&self) -> Outcome<File> {
        match self.session.descriptor(Fd::STDIN) {
            Err(error) if errno(&error) == Errno::EBADF => Err(Stop::Failed(
                "standard input carries the script; use a here-document, or -c".into(),
            )),
            other => other.about("standard input"),
        }
    }

    /// Opens an operand to read it. `-` is standard input.
    pub fn open(&self, path: &Path) -> Outcome<File> {
        if path.as_os_str() == "-" { self.input() } else { self.session.open(path).about(path) }
    }

    /// Prints a message that is no failure.
    pub fn warn(&mut self, message: impl fmt::Display) -> Outcome {
        let flushed = self.flush();
        self.complain(message);
        flushed
    }

    /// The same, without first sending on the output.
    pub fn complain(&self, message: impl fmt::Display) {
        self.shell.complain(format_args!("{}: {message}", self.command));
    }

    pub fn failure_status(&self) -> u8 {
        if self.shell.state.settings.plain_statuses { status::FAILURE } else { self.failure_status }
    }

    /// Reports the failure of one operand, so that the command can go on with the next.
    pub fn attempt<T>(&mut self, outcome: Outcome<T>) -> Outcome<Option<T>> {
        match outcome {
            Err(Stop::Failed(message)) => {
                self.status = self.failure_status();
                self.warn(message).map(|()| None)
            }
            other => other.map(Some),
        }
    }

    /// Does `work` for each item, whether or not the earlier ones failed.
    pub fn each<T: Copy>(
        &mut self,
        items: &[T],
        mut work: impl FnMut(&mut Self, T) -> Outcome,
    ) -> Outcome {
        for item in items {
            self.shell.check_interrupt()?;
            let outcome = work(self, *item);
            self.attempt(outcome)?;
        }
        Ok(())
    }

    pub fn sleep(&mut self, duration: Duration) -> Outcome {
        self.flush()?;
        let start = Instant::now();
        while let Some(left) = duration.checked_sub(start.elapsed()) {
            self.shell.check_interrupt()?;
            std::thread::sleep(left.min(INTERRUPT_INTERVAL));
        }
        Ok(())
    }

    /// Turns how the command ended into its exit status. Only what ends the shell's own work,
    /// too, is passed on.
    pub fn finish(mut self, outcome: Outcome) -> Outcome<u8> {
        let flushed = self.flush();
        let name = self.command;
        match outcome.and(flushed) {
            Ok(()) => Ok(self.status),
            Err(Stop::Failed(message) | Stop::Fatal(message)) => {
                self.shell.complain(format_args!("{name}: {message}"));
                Ok(self.failure_status())
            }
            Err(Stop::Usage(message)) => {
                self.shell.complain(format_args!("{name}: {message} (see 'help {name}')"));
                Ok(status::USAGE)
            }
            Err(Stop::BrokenPipe) => Ok(status::BROKEN_PIPE),
            Err(stop) => Err(stop),
        }
    }
}

/// Prints rows with each column as wide as its widest cell. `alignments` has a `<` or a `>`
/// for each column.
pub fn print_table(call: &mut Call, alignments: &str, gap: &str, rows: &[Vec<String>]) -> Outcome {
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

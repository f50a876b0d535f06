//! Points a command's descriptors elsewhere while it runs.

use std::io::Write;
use std::os::unix::ffi::OsStringExt;

use keelfs_client::PIPE_ATOMIC_BYTES;
use libfs::{Fd, File, OpenOptions};

use crate::outcome::{About, Outcome, Stop, status};
use crate::state::Shell;
use crate::syntax::{Redirection, Stream, Target, Word};

fn descriptor(stream: Stream) -> Fd {
    match stream {
        Stream::Input => Fd::STDIN,
        Stream::Output => Fd::STDOUT,
        Stream::Error => Fd::STDERR,
    }
}

impl Shell {
    pub(super) fn with_redirections(
        &mut self,
        redirections: &[Redirection],
        work: impl FnOnce(&mut Self) -> Outcome<u8>,
    ) -> Outcome<u8> {
        let mut replaced = Vec::new();
        let redirected = redirections.iter().try_for_each(|redirection| {
            let file = self.open_target(&redirection.target)?;
            let number = descriptor(redirection.stream);
            replaced.push((number, self.session.descriptor(number).ok()));
            self.session.set_descriptor(number, file).about("redirection")
        });
        let outcome = match redirected {
            Ok(()) => work(self),
            Err(Stop::Failed(message)) => {
                self.complain(message);
                Ok(status::FAILURE)
            }
            Err(stop) => Err(stop),
        };
        for (number, file) in replaced.into_iter().rev() {
            match file {
                Some(file) => self.session.set_descriptor(number, file),
                None => self.session.close_descriptor(number),
            }
            .about("redirection")?;
        }
        outcome
    }

    fn open_target(&self, target: &Target) -> Outcome<File> {
        let mut options = OpenOptions::new();
        let (word, options) = match target {
            Target::Read(word) => (word, options.read(true)),
            Target::Write(word) => (word, options.write(true).create(true).truncate(true)),
            Target::Append(word) => (word, options.append(true).create(true)),
            Target::Duplicate(stream) => {
                return self.session.descriptor(descriptor(*stream)).about("redirection");
            }
            Target::Document(text) => return self.document(text.get()),
        };
        let path = self.expansion().text(word)?;
        options.open(&self.session, &path).about(&path)
    }

    /// A pipe that gives the text of a here-document.
    fn document(&self, text: Option<&Word>) -> Outcome<File> {
        let Some(text) = text else {
            return Err(Stop::Usage("a here-document has no text".into()));
        };
        let text = self.expansion().text(text)?.into_vec();
        let (reader, mut writer) = self.session.pipe().about("pipe")?;
        if text.len() <= PIPE_ATOMIC_BYTES {
            writer.write_all(&text).about("pipe")?;
        } else {
            // The thread ends at the latest when the reader closes, which need not read it all.
            let feed = move || drop(writer.write_all(&text));
            std::thread::Builder::new().spawn(feed).about("cannot start a thread")?;
        }
        Ok(reader)
    }
}

//! The line editor: the prompt, history and completion.

mod complete;

use std::collections::VecDeque;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use libfs::Session;
use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{CompletionType, Config};

use self::complete::Completer;
use crate::outcome::shown;
use crate::syntax::{Lines, Problem};

const HISTORY_MAX_LINES: usize = 1000;

pub struct Editor {
    editor: rustyline::Editor<Completer, FileHistory>,
    prompt: String,
    /// The further lines of a paste.
    pasted: VecDeque<Vec<u8>>,
}

/// History lives on the host, so that it outlasts an image and never changes one.
fn history_path() -> Option<PathBuf> {
    let absolute = |name| std::env::var_os(name).map(PathBuf::from).filter(|it| it.is_absolute());
    let state = absolute("XDG_STATE_HOME").or(absolute("HOME").map(|it| it.join(".local/state")));
    Some(state?.join("keelfs/history"))
}

/// Keeps the prompt from erasing output that lacks a final newline. A row of spaces wraps
/// to the next line only if the cursor is not at the start of one.
fn begin_line() {
    let terminal = console::Term::stdout();
    if let Some((_, columns)) = terminal.size_checked().filter(|_| !console::is_dumb()) {
        let _ = terminal.write_str(&(" ".repeat(columns.into()) + "\r"));
    }
}

impl Editor {
    pub fn new(session: Session) -> rustyline::Result<Self> {
        let config = Config::builder()
            .completion_type(CompletionType::List)
            .max_history_size(HISTORY_MAX_LINES)?
            .history_ignore_space(true)
            .auto_add_history(true);
        let mut editor = rustyline::Editor::with_history(
            config.clone().build(),
            FileHistory::with_config(&config.build()),
        )?;
        editor.set_helper(Some(Completer { session }));
        if let Some(path) = history_path() {
            // There is none on the first run.
            let _ = editor.load_history(&path);
        }
        Ok(Self { editor, prompt: String::new(), pasted: VecDeque::new() })
    }

    pub fn set_directory(&mut self, directory: &Path) {
        self.prompt = format!("keelfs:{}> ", shown(directory));
    }

    /// After an error or Ctrl-C, the rest of a paste is not what the user wants run.
    pub fn discard_paste(&mut self) {
        self.pasted.clear();
    }
}

impl Lines for Editor {
    fn next_line(&mut self, continued: bool) -> Result<Option<Vec<u8>>, Problem> {
        if self.pasted.is_empty() {
            begin_line();
            match self.editor.readline(if continued { "> " } else { self.prompt.as_str() }) {
                Ok(text) => self.pasted.extend(text.split('\n').map(Vec::from)),
                Err(ReadlineError::Eof) => {}
                Err(ReadlineError::Interrupted) => return Err(Problem::Interrupted),
                Err(ReadlineError::Io(error))
                    if error.kind() == std::io::ErrorKind::InvalidData =>
                {
                    return Err(Problem::Unsupported("typing that is not UTF-8".into()));
                }
                Err(error) => return Err(Problem::Unreadable(error.to_string())),
            }
        }
        Ok(self.pasted.pop_front())
    }
}

impl Drop for Editor {
    /// A home directory that cannot be written costs the history and nothing else.
    fn drop(&mut self) {
        if let Some(path) = history_path()
            && let Some(folder) = path.parent()
            && std::fs::DirBuilder::new().recursive(true).mode(0o700).create(folder).is_ok()
        {
            let _ = self.editor.append_history(&path);
        }
    }
}

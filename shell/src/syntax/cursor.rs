//! The parser's place in its text. A line is fetched only when a byte of it is needed.

use super::{Lines, ParseError, Problem};

/// Bounds the memory that one command, with its here-documents, can take.
const COMMAND_MAX_BYTES: usize = 16 << 20;

pub type Parsed<T> = Result<T, ParseError>;

pub struct Cursor<'a> {
    lines: &'a mut dyn Lines,
    /// The current line, with a newline at its end.
    text: Vec<u8>,
    position: usize,
    pub line: usize,
    command_bytes: usize,
    ended: bool,
}

impl<'a> Cursor<'a> {
    pub fn new(lines: &'a mut dyn Lines) -> Self {
        Self { lines, text: Vec::new(), position: 0, line: 0, command_bytes: 0, ended: false }
    }

    /// Drops what an error left of the last command.
    pub fn begin_command(&mut self) {
        self.skip(self.rest().len());
        self.command_bytes = 0;
        self.ended = false;
    }

    pub fn peek(&mut self) -> Parsed<Option<u8>> {
        if self.rest().is_empty() && !self.ended {
            self.fetch_line()?;
        }
        Ok(self.rest().first().copied())
    }

    fn fetch_line(&mut self) -> Parsed<()> {
        let fetched = self.lines.next_line(self.command_bytes > 0);
        match fetched.map_err(|problem| ParseError { line: self.line + 1, problem })? {
            Some(text) => (self.text, self.position) = (text, 0),
            None => {
                self.ended = true;
                return Ok(());
            }
        }
        self.text.push(b'\n');
        self.line += 1;
        self.command_bytes += self.text.len();
        if self.command_bytes > COMMAND_MAX_BYTES {
            return self.unsupported(format!("a command of over {} MiB", COMMAND_MAX_BYTES >> 20));
        }
        Ok(())
    }

    pub fn next(&mut self) -> Parsed<Option<u8>> {
        let byte = self.peek()?;
        self.skip(usize::from(byte.is_some()));
        Ok(byte)
    }

    /// What is left of the current line.
    pub fn rest(&self) -> &[u8] {
        &self.text[self.position..]
    }

    pub fn skip(&mut self, bytes: usize) {
        self.position += bytes;
    }

    /// Consumes `text` if the current line goes on with it.
    pub fn eat(&mut self, text: &str) -> bool {
        let found = self.rest().starts_with(text.as_bytes());
        self.skip(if found { text.len() } else { 0 });
        found
    }

    pub fn syntax_error<T>(&self, what: impl Into<String>) -> Parsed<T> {
        Err(ParseError { line: self.line, problem: Problem::Syntax(what.into()) })
    }

    pub fn unsupported<T>(&self, what: impl Into<String>) -> Parsed<T> {
        Err(ParseError { line: self.line, problem: Problem::Unsupported(what.into()) })
    }
}

/// The text ended inside something that began on `line`.
pub fn unclosed<T>(line: usize, what: &str) -> Parsed<T> {
    Err(ParseError { line, problem: Problem::Syntax(format!("{what} is never closed")) })
}

pub fn ends_word(byte: u8) -> bool {
    b" \t\n;&|<>()".contains(&byte)
}

/// How many bytes at the start of `text` are a variable's name.
pub fn name_length(text: &[u8]) -> usize {
    if text.first().is_some_and(u8::is_ascii_digit) {
        return 0;
    }
    text.iter().take_while(|byte| byte.is_ascii_alphanumeric() || **byte == b'_').count()
}

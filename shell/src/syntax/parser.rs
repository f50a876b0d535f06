//! The grammar: lists, pipelines, commands and redirections. Words are in `word`.

use std::sync::{Arc, OnceLock};

use keelfs_base::Printable;

use super::cursor::{Cursor, Parsed, ends_word, name_length, unclosed};
use super::{
    Body, Command, Condition, Job, Lines, List, Pipeline, Prefix, Redirection, Source, Stream,
    Target, Word,
};

/// Parsing and running both recurse this deep.
const NESTING_MAX: usize = 32;
/// Each stage is a thread.
const STAGES_MAX: usize = 64;

const UNSUPPORTED_KEYWORDS: &[&str] = &[
    "if", "then", "else", "elif", "fi", "for", "while", "until", "do", "done", "case", "esac",
    "function", "select", "[[",
];

/// A here-document whose text begins after the current line.
pub(super) struct PendingDocument {
    pub line: usize,
    pub delimiter: Vec<u8>,
    pub expands: bool,
    pub strips_tabs: bool,
    text: Arc<OnceLock<Word>>,
}

pub struct Parser<'a> {
    pub(super) cursor: Cursor<'a>,
    documents: Vec<PendingDocument>,
    depth: usize,
}

impl<'a> Parser<'a> {
    pub fn new(lines: &'a mut dyn Lines) -> Self {
        Self { cursor: Cursor::new(lines), documents: Vec::new(), depth: 0 }
    }

    /// Parses one line and the lines that continue it. `None` at the end of the text.
    pub fn next_list(&mut self) -> Parsed<Option<List>> {
        self.cursor.begin_command();
        self.documents.clear();
        self.depth = 0;
        if self.cursor.peek()?.is_none() {
            return Ok(None);
        }
        let mut list = List::new();
        while self.skip_blanks()?.is_some() && !self.eat_newline()? {
            list.push(self.job()?);
        }
        Ok(Some(list))
    }

    /// The commands up to `closer`, which is `)` or `}`.
    pub(super) fn nested_list(&mut self, opener: &str, closer: &str) -> Parsed<List> {
        let line = self.cursor.line;
        self.depth += 1;
        if self.depth > NESTING_MAX {
            return self.cursor.unsupported(format!("nesting deeper than {NESTING_MAX}"));
        }
        let mut list = List::new();
        loop {
            if self.skip_lines()?.is_none() {
                return unclosed(line, opener);
            }
            if if closer == ")" { self.cursor.eat(closer) } else { self.eat_keyword(closer) } {
                self.depth -= 1;
                return Ok(list);
            }
            list.push(self.job()?);
        }
    }

    /// Skips spaces and a comment, and returns the byte after them.
    fn skip_blanks(&mut self) -> Parsed<Option<u8>> {
        loop {
            match self.cursor.peek()? {
                Some(b' ' | b'\t') => self.cursor.skip(1),
                // A carriage return ends it, so that it cannot hide the lines of an old Mac.
                Some(b'#') => {
                    let rest = self.cursor.rest().iter();
                    self.cursor.skip(rest.take_while(|byte| !b"\r\n".contains(byte)).count());
                }
                Some(b'\\') if self.cursor.eat("\\\n") => {}
                next => return Ok(next),
            }
        }
    }

    fn skip_lines(&mut self) -> Parsed<Option<u8>> {
        loop {
            let next = self.skip_blanks()?;
            if !self.eat_newline()? {
                return Ok(next);
            }
        }
    }

    fn eat_newline(&mut self) -> Parsed<bool> {
        if !self.cursor.eat("\n") {
            return Ok(false);
        }
        for document in std::mem::take(&mut self.documents) {
            let text = self.document_text(&document)?;
            document.text.get_or_init(|| text);
        }
        Ok(true)
    }

    fn at_keyword(&self, keyword: &str) -> bool {
        let after = self.cursor.rest().strip_prefix(keyword.as_bytes());
        after.is_some_and(|after| after.first().is_none_or(|byte| ends_word(*byte)))
    }

    fn eat_keyword(&mut self, keyword: &str) -> bool {
        self.at_keyword(keyword) && self.cursor.eat(keyword)
    }

    fn unexpected<T>(&self) -> Parsed<T> {
        match self.cursor.rest() {
            [] | [b'\n'] => self.cursor.syntax_error("the command is unfinished"),
            [byte, ..] => self.cursor.syntax_error(format!("unexpected '{}'", Printable(&[*byte]))),
        }
    }

    fn job(&mut self) -> Parsed<Job> {
        let mut pipelines = vec![(Condition::Always, self.pipeline()?)];
        loop {
            let condition = if self.cursor.eat("&&") {
                Condition::AfterSuccess
            } else if self.cursor.eat("||") {
                Condition::AfterFailure
            } else {
                break;
            };
            self.skip_lines()?;
            pipelines.push((condition, self.pipeline()?));
        }
        if self.cursor.eat("&>") {
            return self.cursor.unsupported("&> (write > FILE 2>&1)");
        }
        let background = self.cursor.eat("&");
        let at_end = matches!(self.cursor.rest(), [] | [b'\n' | b')', ..]) || self.at_keyword("}");
        if !background && !self.cursor.eat(";") && !at_end {
            return self.unexpected();
        }
        Ok(Job { pipelines, background })
    }

    fn pipeline(&mut self) -> Parsed<Pipeline> {
        let mut prefixes = Vec::new();
        while let Some(prefix) = self.prefix()? {
            if prefixes.contains(&prefix) {
                return self.cursor.syntax_error("!, time and trace may each come only once");
            }
            prefixes.push(prefix);
        }
        let mut commands = vec![self.command()?];
        while !self.cursor.rest().starts_with(b"||") && self.cursor.eat("|") {
            if self.cursor.eat("&") {
                return self.cursor.unsupported("|& (write 2>&1 |)");
            }
            if commands.len() == STAGES_MAX {
                return self.cursor.unsupported(format!("a pipeline of over {STAGES_MAX} stages"));
            }
            self.skip_lines()?;
            commands.push(self.command()?);
        }
        Ok(Pipeline { prefixes, commands })
    }

    /// `time` and `trace` before an option, or alone, are left to the commands of those names.
    fn prefix(&mut self) -> Parsed<Option<Prefix>> {
        self.skip_blanks()?;
        for (keyword, prefix) in [("time", Prefix::Time), ("trace", Prefix::Trace)] {
            if self.at_keyword(keyword) {
                let after = self.cursor.rest()[keyword.len()..].trim_ascii_start();
                let wraps = after.first().is_some_and(|byte| !b"-#;&|<>)".contains(byte));
                return Ok((wraps && self.cursor.eat(keyword)).then_some(prefix));
            }
        }
        Ok(self.eat_keyword("!").then_some(Prefix::Not))
    }

    fn command(&mut self) -> Parsed<Command> {
        let line = self.cursor.line;
        if let Some(keyword) = UNSUPPORTED_KEYWORDS.iter().find(|word| self.at_keyword(word)) {
            return self.cursor.unsupported(format!("the keyword '{keyword}'"));
        }
        if self.cursor.eat("((") {
            return self.cursor.unsupported("arithmetic with ((...))");
        }
        let mut redirections = Vec::new();
        let body = if self.cursor.eat("(") {
            Body::Subshell(self.group("(", ")", &mut redirections)?)
        } else if self.eat_keyword("{") {
            Body::Group(self.group("{", "}", &mut redirections)?)
        } else if self.at_keyword("}") || self.at_keyword("!") {
            return self.unexpected();
        } else {
            self.simple_command(&mut redirections)?
        };
        Ok(Command { line, body, redirections })
    }

    fn group(&mut self, opener: &str, closer: &str, into: &mut Vec<Redirection>) -> Parsed<List> {
        let list = self.nested_list(opener, closer)?;
        if list.is_empty() {
            return self.cursor.syntax_error(format!("{opener} {closer} holds no command"));
        }
        while let Some(redirection) = self.redirection()? {
            into.push(redirection);
        }
        Ok(list)
    }

    fn simple_command(&mut self, redirections: &mut Vec<Redirection>) -> Parsed<Body> {
        let (mut assignments, mut words) = (Vec::new(), Vec::new());
        loop {
            if let Some(redirection) = self.redirection()? {
                redirections.push(redirection);
            } else if self.cursor.peek()?.is_none_or(ends_word) {
                break;
            } else if let Some(name) = self.assigned_name(words.is_empty())? {
                assignments.push((name, self.word()?));
            } else {
                words.push(self.word()?);
            }
        }
        if self.cursor.rest().starts_with(b"(") {
            return self.cursor.unsupported("'(' inside a command (a function or an array)");
        }
        match (assignments.is_empty(), words.is_empty()) {
            (true, true) if redirections.is_empty() => self.unexpected(),
            (true, _) => Ok(Body::Words(words)),
            (false, true) => Ok(Body::Assignments(assignments)),
            (false, false) => self.cursor.unsupported("an assignment before a command"),
        }
    }

    /// Consumes `NAME=`.
    fn assigned_name(&mut self, allowed: bool) -> Parsed<Option<String>> {
        let (name, after) = self.cursor.rest().split_at(name_length(self.cursor.rest()));
        if !allowed || name.is_empty() || !after.starts_with(b"=") {
            return Ok(None);
        }
        let name = String::from_utf8_lossy(name).into_owned();
        if name == "IFS" {
            return self.cursor.unsupported("changing IFS");
        }
        self.cursor.skip(name.len() + 1);
        Ok(Some(name))
    }

    fn redirection(&mut self) -> Parsed<Option<Redirection>> {
        self.skip_blanks()?;
        let digits = self.cursor.rest().iter().take_while(|byte| byte.is_ascii_digit()).count();
        let usual = match self.cursor.rest().get(digits) {
            Some(b'<') => Stream::Input,
            Some(b'>') => Stream::Output,
            _ => return Ok(None),
        };
        let stream = if digits == 0 { usual } else { self.stream(digits)? };
        if let Some(other) = ["<<<", "<>", "<(", ">("].iter().find(|text| self.cursor.eat(text)) {
            return self.cursor.unsupported(format!("the redirection {other}"));
        }
        let target = if self.cursor.eat("<<") {
            self.document()?
        } else if self.cursor.eat(">&") || self.cursor.eat("<&") {
            self.skip_blanks()?;
            let length = self.cursor.rest().iter().take_while(|byte| !ends_word(**byte)).count();
            Target::Duplicate(self.stream(length)?)
        } else if self.cursor.eat(">>") {
            Target::Append(self.operand()?)
        } else if self.cursor.eat(">|") || self.cursor.eat(">") {
            Target::Write(self.operand()?)
        } else {
            self.cursor.skip(1);
            Target::Read(self.operand()?)
        };
        Ok(Some(Redirection { stream, target }))
    }

    /// Consumes a descriptor's number, which takes `length` bytes.
    fn stream(&mut self, length: usize) -> Parsed<Stream> {
        let stream = match &self.cursor.rest()[..length] {
            b"0" => Stream::Input,
            b"1" => Stream::Output,
            b"2" => Stream::Error,
            _ => return self.cursor.unsupported("a descriptor other than 0, 1 and 2"),
        };
        self.cursor.skip(length);
        Ok(stream)
    }

    fn operand(&mut self) -> Parsed<Word> {
        if self.skip_blanks()?.is_none_or(ends_word) {
            return self.cursor.syntax_error("a redirection lacks its file name");
        }
        self.word()
    }

    fn document(&mut self) -> Parsed<Target> {
        let strips_tabs = self.cursor.eat("-");
        let (mut delimiter, mut expands) = (Vec::new(), true);
        for part in self.operand()? {
            let Source::Text(text) = part.source else {
                return self.cursor.unsupported("$ in the delimiter of a here-document");
            };
            delimiter.extend(text);
            expands &= !part.quoted;
        }
        let (line, text) = (self.cursor.line, Arc::new(OnceLock::new()));
        let target = Target::Document(text.clone());
        self.documents.push(PendingDocument { line, delimiter, expands, strips_tabs, text });
        Ok(target)
    }
}

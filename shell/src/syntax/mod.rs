//! The shell's language: a subset of POSIX sh. Whatever sh or bash would read as something
//! outside the subset is refused by name.

mod cursor;
mod parser;
mod script;
mod word;

use std::sync::{Arc, OnceLock};

pub use parser::Parser;
pub use script::Script;

/// Where the parser gets its text.
pub trait Lines {
    /// The next line without its ending, or `None` at the end. `continued` says that a command
    /// is unfinished.
    fn next_line(&mut self, continued: bool) -> Result<Option<Vec<u8>>, Problem>;
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    #[error("syntax error: {0}")]
    Syntax(String),
    #[error("{0} is not supported")]
    Unsupported(String),
    #[error("cannot read commands: {0}")]
    Unreadable(String),
    #[error("interrupted")]
    Interrupted,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ParseError {
    pub line: usize,
    pub problem: Problem,
}

pub type List = Vec<Job>;

/// Pipelines joined by `&&` and `||`.
#[derive(Clone, Debug)]
pub struct Job {
    pub pipelines: Vec<(Condition, Pipeline)>,
    pub background: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Always,
    AfterSuccess,
    AfterFailure,
}

#[derive(Clone, Debug)]
pub struct Pipeline {
    pub prefixes: Vec<Prefix>,
    pub commands: Vec<Command>,
}

/// A word that applies to a whole pipeline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Prefix {
    Not,
    Time,
    Trace,
}

#[derive(Clone, Debug)]
pub struct Command {
    pub line: usize,
    pub body: Body,
    pub redirections: Vec<Redirection>,
}

#[derive(Clone, Debug)]
pub enum Body {
    Words(Vec<Word>),
    Assignments(Vec<(String, Word)>),
    Group(List),
    Subshell(List),
}

/// One of the three descriptors that a command has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    Input,
    Output,
    Error,
}

#[derive(Clone, Debug)]
pub struct Redirection {
    pub stream: Stream,
    pub target: Target,
}

#[derive(Clone, Debug)]
pub enum Target {
    Read(Word),
    Write(Word),
    Append(Word),
    Duplicate(Stream),
    /// A here-document. Its text follows the line, so the parser fills it in later.
    Document(Arc<OnceLock<Word>>),
}

pub type Word = Vec<Part>;

#[derive(Clone, Debug)]
pub struct Part {
    pub source: Source,
    /// Neither split into fields nor read as a pattern.
    pub quoted: bool,
}

#[derive(Clone, Debug)]
pub enum Source {
    Text(Vec<u8>),
    Variable(String),
    /// `~`
    Home,
    /// `$?`
    LastStatus,
    /// `$!`
    LastJob,
    /// `$(...)`
    Output(List),
}

#[cfg(test)]
mod tests;

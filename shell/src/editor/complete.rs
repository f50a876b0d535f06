//! Tab completion of commands, their fixed operands, and paths.

use std::path::Path;

use keelfs_client::admin::{Failpoint, Server};
use libfs::Session;
use rustyline::completion::Pair;

use crate::commands;
use crate::files;

pub struct Completer {
    pub session: Session,
}

/// The command that the cursor is in.
#[derive(Debug, Default, PartialEq)]
struct Typed {
    /// The finished words, without their quotes.
    words: Vec<String>,
    /// The word at the cursor, without its quotes.
    word: String,
    /// Where that word begins in the line.
    start: usize,
    redirected: bool,
    open_quote: Option<char>,
}

fn scan(line: &str) -> Typed {
    let mut typed = Typed::default();
    let mut characters = line.char_indices();
    while let Some((index, character)) = characters.next() {
        match (typed.open_quote, character) {
            (Some(quote), _) if quote == character => typed.open_quote = None,
            (None, '\'' | '"') => typed.open_quote = Some(character),
            (None | Some('"'), '\\') => typed.word.extend(characters.next().map(|next| next.1)),
            (None, ';' | '&' | '|' | '(' | '\n') => {
                typed = Typed { start: index + 1, ..Typed::default() };
            }
            (None, ' ' | '\t' | '<' | '>') => {
                let word = std::mem::take(&mut typed.word);
                let was_target = !word.is_empty() && std::mem::take(&mut typed.redirected);
                let is_prefix =
                    typed.words.is_empty() && ["time", "trace", "!", "{"].contains(&&word[..]);
                if !word.is_empty() && !was_target && !is_prefix {
                    typed.words.push(word);
                }
                typed.redirected |= "<>".contains(character);
                typed.start = index + 1;
            }
            _ => typed.word.push(character),
        }
    }
    typed
}

/// `text` as it must be typed, after `open_quote` if there is one.
fn quoted(text: &str, open_quote: Option<char>) -> String {
    let mut typed: String = open_quote.into_iter().collect();
    for character in text.chars() {
        match open_quote {
            Some('\'') if character == '\'' => typed.push_str("'\\'"),
            Some('"') if "\"\\$`".contains(character) => typed.push('\\'),
            None if " '\"\\$`;&|<>()*?[]{}#~!".contains(character) => typed.push('\\'),
            _ => {}
        }
        typed.push(character);
    }
    typed
}

impl Completer {
    fn candidates(&self, typed: &Typed) -> Vec<Pair> {
        let fixed: Vec<&str> = match typed.words.first().map(String::as_str) {
            _ if typed.redirected => return self.paths(typed, false),
            None | Some("help") => commands::all().map(|command| command.name).collect(),
            Some("kill") => Server::ALL.into_iter().map(Server::name).collect(),
            Some("failpoint") => Failpoint::ALL.iter().map(|point| point.name()).collect(),
            Some(command) => {
                let operands = typed.words[1..].iter().filter(|word| !word.starts_with('-'));
                let on_host = matches!(
                    (command, operands.count()),
                    ("put" | "import", 0) | ("get" | "export", 1)
                );
                return self.paths(typed, on_host);
            }
        };
        let fitting = fixed.into_iter().filter(|name| name.starts_with(&typed.word));
        fitting.map(|name| Pair { display: name.into(), replacement: format!("{name} ") }).collect()
    }

    fn paths(&self, typed: &Typed, on_host: bool) -> Vec<Pair> {
        let prefix_bytes = files::split_host(typed.word.as_bytes()).0.len();
        let name_start = typed.word.rfind('/').map_or(prefix_bytes, |slash| slash + 1);
        let (directory, partial) = typed.word.split_at(name_start);
        let (prefix, rest) = directory.split_at(prefix_bytes);
        let host = if on_host { "host:" } else { prefix };
        let (home, kept, rest) = match rest.strip_prefix("~/") {
            Some(below) if typed.open_quote.is_none() => {
                (std::env::var("HOME").unwrap_or_default() + "/", format!("{prefix}~/"), below)
            }
            _ => (String::new(), String::new(), rest),
        };
        let place = format!("{host}{home}{rest}.");
        let retyped = if kept.is_empty() { directory } else { rest };
        let only_directories = typed.words.first().is_some_and(|command| command == "cd");
        let entries = files::entries(&self.session, Path::new(&place)).unwrap_or_default();
        let pairs = entries.into_iter().filter_map(|(name, file_type)| {
            // A name that cannot be typed safely is left to a glob.
            let name = name.to_str().filter(|name| !name.contains(char::is_control))?;
            if !name.starts_with(partial) || name.starts_with('.') && partial.is_empty() {
                return None;
            }
            let target = || self.session.metadata(format!("{place}/{name}"));
            let is_directory = file_type.is_dir()
                || file_type.is_symlink() && target().is_ok_and(|it| it.is_dir());
            let guard = if directory.is_empty() && name.starts_with("host:") { "./" } else { "" };
            let text = kept.clone() + &quoted(&format!("{guard}{retyped}{name}"), typed.open_quote);
            let closing: String = typed.open_quote.into_iter().collect();
            match is_directory {
                true => Some(Pair { display: format!("{name}/"), replacement: text + "/" }),
                false if only_directories => None,
                false => Some(Pair { display: name.into(), replacement: text + &closing + " " }),
            }
        });
        pairs.collect()
    }
}

impl rustyline::completion::Completer for Completer {
    type Candidate = Pair;

    fn complete(
        &self,
        line: &str,
        position: usize,
        _: &rustyline::Context<'_>,
    ) -> rustyline::Result<(usize, Vec<Pair>)> {
        let typed = scan(line.get(..position).unwrap_or(line));
        Ok((typed.start, self.candidates(&typed)))
    }
}

impl rustyline::hint::Hinter for Completer {
    type Hint = String;
}

impl rustyline::highlight::Highlighter for Completer {}
impl rustyline::validate::Validator for Completer {}
impl rustyline::Helper for Completer {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_word_at_the_cursor() {
        let typed = scan("ls | time cp 'a b' c\\ d");
        assert_eq!(
            (typed.words, typed.word, typed.start),
            (vec!["cp".into(), "a b".into()], "c d".into(), 19)
        );
        assert!(scan("echo > f").redirected && !scan("echo > f g").redirected);
    }

    #[test]
    fn what_is_inserted_reads_back_as_the_name() {
        for open_quote in [None, Some('\''), Some('"')] {
            let name = "it's a \"$x\" \\ (1)*";
            assert_eq!(scan(&quoted(name, open_quote)).word, name);
        }
    }
}

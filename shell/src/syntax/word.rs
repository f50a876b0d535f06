//! Words: quotes, backslashes, `$` and `~`, and the text of here-documents.

use keelfs_base::Printable;

use super::cursor::{Parsed, ends_word, name_length, unclosed};
use super::parser::{Parser, PendingDocument};
use super::{Part, Source, Word};

fn push_text(word: &mut Word, bytes: &[u8], quoted: bool) {
    match word.last_mut() {
        Some(Part { source: Source::Text(text), quoted: same }) if *same == quoted => {
            text.extend(bytes);
        }
        _ => word.push(Part { source: Source::Text(bytes.to_vec()), quoted }),
    }
}

/// Whether bash would make several words of it, as it does of `{a,b}` and `{1..3}`.
fn has_brace_expansion(word: &Word) -> bool {
    let (mut open, mut lists, mut previous) = (false, false, 0);
    let bare = word.iter().flat_map(|part| match &part.source {
        Source::Text(text) if !part.quoted => &text[..],
        _ => b"x",
    });
    for &byte in bare {
        match byte {
            b'{' => open = true,
            b',' => lists |= open,
            b'.' => lists |= open && previous == b'.',
            b'}' if lists => return true,
            _ => {}
        }
        previous = byte;
    }
    false
}

impl Parser<'_> {
    pub(super) fn word(&mut self) -> Parsed<Word> {
        let mut word = Word::new();
        self.tilde(&mut word)?;
        while let Some(byte) = self.cursor.peek()?.filter(|byte| !ends_word(*byte)) {
            self.cursor.skip(1);
            match byte {
                b'\'' => self.single_quoted(&mut word)?,
                b'"' => self.double_quoted(&mut word)?,
                b'\\' => match self.cursor.next()? {
                    Some(b'\n') | None => {}
                    Some(escaped) => push_text(&mut word, &[escaped], true),
                },
                b'\r' => {
                    return self.cursor.unsupported("a carriage return without a line feed");
                }
                _ => self.expandable(&mut word, byte, false)?,
            }
        }
        if has_brace_expansion(&word) {
            return self.cursor.unsupported("brace expansion");
        }
        Ok(word)
    }

    fn tilde(&mut self, word: &mut Word) -> Parsed<()> {
        if self.cursor.eat("host:~") {
            push_text(word, b"host:", false);
        } else if !self.cursor.eat("~") {
            return Ok(());
        }
        if self.cursor.peek()?.is_some_and(|byte| byte != b'/' && !ends_word(byte)) {
            return self.cursor.unsupported("~USER");
        }
        word.push(Part { source: Source::Home, quoted: true });
        Ok(())
    }

    fn single_quoted(&mut self, word: &mut Word) -> Parsed<()> {
        let line = self.cursor.line;
        push_text(word, b"", true);
        loop {
            match self.cursor.next()? {
                None => return unclosed(line, "the quote '"),
                Some(b'\'') => return Ok(()),
                Some(byte) => push_text(word, &[byte], true),
            }
        }
    }

    fn double_quoted(&mut self, word: &mut Word) -> Parsed<()> {
        let line = self.cursor.line;
        push_text(word, b"", true);
        loop {
            match self.cursor.next()? {
                None => return unclosed(line, "the quote \""),
                Some(b'"') => return Ok(()),
                Some(b'\\') => self.quoted_backslash(word, b"$`\\\"")?,
                Some(byte) => self.expandable(word, byte, true)?,
            }
        }
    }

    /// Inside quotes a backslash escapes only a newline and the `special` bytes.
    fn quoted_backslash(&mut self, word: &mut Word, special: &[u8]) -> Parsed<()> {
        match self.cursor.peek()? {
            Some(b'\n') => self.cursor.skip(1),
            Some(byte) if special.contains(&byte) => {
                self.cursor.skip(1);
                push_text(word, &[byte], true);
            }
            _ => push_text(word, b"\\", true),
        }
        Ok(())
    }

    /// Adds `byte`, which has been consumed, or the expansion that it starts.
    fn expandable(&mut self, word: &mut Word, byte: u8, quoted: bool) -> Parsed<()> {
        let source = match byte {
            b'`' => return self.cursor.unsupported("`...` (write $(...))"),
            b'$' => self.after_dollar(quoted)?,
            _ => None,
        };
        match source {
            Some(source) => word.push(Part { source, quoted }),
            None => push_text(word, &[byte], quoted),
        }
        Ok(())
    }

    fn after_dollar(&mut self, quoted: bool) -> Parsed<Option<Source>> {
        if self.cursor.eat("((") {
            return self.cursor.unsupported("arithmetic with $((...))");
        }
        if self.cursor.eat("(") {
            return Ok(Some(Source::Output(self.nested_list("$(", ")")?)));
        }
        if self.cursor.eat("{") {
            return match self.parameter()? {
                Some(source) if self.cursor.eat("}") => Ok(Some(source)),
                _ => self.cursor.unsupported("${...} with anything but a name in it"),
            };
        }
        match self.cursor.peek()? {
            Some(b'\'' | b'"') if !quoted => self.cursor.unsupported("a quote after $"),
            _ => self.parameter(),
        }
    }

    fn parameter(&mut self) -> Parsed<Option<Source>> {
        let rest = self.cursor.rest();
        let (source, length) = match (rest.first(), name_length(rest)) {
            (Some(b'?'), _) => (Source::LastStatus, 1),
            (Some(b'!'), _) => (Source::LastJob, 1),
            (Some(&byte @ (b'0'..=b'9' | b'@' | b'*' | b'#' | b'$' | b'-')), _) => {
                return self.cursor.unsupported(format!("the parameter ${}", char::from(byte)));
            }
            (_, 0) => return Ok(None),
            (_, length) => (Source::Variable(Printable(&rest[..length]).to_string()), length),
        };
        self.cursor.skip(length);
        Ok(Some(source))
    }

    pub(super) fn document_text(&mut self, document: &PendingDocument) -> Parsed<Word> {
        let mut text = Word::new();
        loop {
            if self.cursor.peek()?.is_none() {
                let name = format!("the here-document <<{}", Printable(&document.delimiter));
                return unclosed(document.line, &name);
            }
            while document.strips_tabs && self.cursor.eat("\t") {}
            if self.cursor.rest().strip_suffix(b"\n") == Some(&document.delimiter) {
                self.cursor.skip(document.delimiter.len() + 1);
                return Ok(text);
            }
            while let Some(byte) = self.cursor.next()? {
                match byte {
                    _ if !document.expands => push_text(&mut text, &[byte], true),
                    b'\\' => self.quoted_backslash(&mut text, b"$`\\")?,
                    _ => self.expandable(&mut text, byte, true)?,
                }
                if byte == b'\n' {
                    break;
                }
            }
        }
    }
}

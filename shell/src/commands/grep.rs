//! `grep`.

use std::collections::VecDeque;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use regex::bytes::{Regex, RegexBuilder};

use crate::arguments::Arguments;
use crate::call::Call;
use crate::command::Command;
use crate::files::{self, Follow, Place, Reader, Walk};
use crate::outcome::{Outcome, Stop, failed, shown, status, usage};
use crate::text::Pattern;
use crate::text::regexp::{self, Dialect};

pub const GREP: Command = Command::new("grep", "PATTERN [FILE]...", grep)
    .about("Print the lines that match. The status is 0 for a match, 1 for none, 2 for an error.")
    .options(&[
        ("-E, --extended-regexp", "PATTERN is an extended regular expression"),
        ("-F, --fixed-strings", "PATTERN is plain text"),
        ("-G, --basic-regexp", "PATTERN is a basic regular expression (the default)"),
        ("-e, --regexp=PATTERN", "a pattern; may be repeated"),
        ("-f, --file=FILE", "take patterns from FILE"),
        ("-i, --ignore-case", "ignore case"),
        ("-w, --word-regexp", "match whole words"),
        ("-x, --line-regexp", "match whole lines"),
        ("-v, --invert-match", "choose the lines that do not match"),
        ("-m, --max-count=NUM", "stop after NUM lines of a file"),
        ("-c, --count", "print only how many lines match"),
        ("-l, --files-with-matches", "print only the names of files that match"),
        ("-L, --files-without-match", "print only the names of files that do not"),
        ("-o, --only-matching", "print only the matching parts"),
        ("-q, --quiet", "print nothing"),
        ("-s, --no-messages", "say nothing of files that cannot be read"),
        ("-n, --line-number", "print line numbers"),
        ("-H, --with-filename", "always print file names"),
        ("-h, --no-filename", "never print file names"),
        ("-A, --after-context=NUM", "print NUM lines after each match"),
        ("-B, --before-context=NUM", "print NUM lines before each match"),
        ("-C, -NUM, --context=NUM", "both"),
        ("-a, --text", "treat binary files as text"),
        ("-I", "skip binary files"),
        ("-r, --recursive", "search directories"),
        ("-R, --dereference-recursive", "the same, following symlinks"),
        ("--include=GLOB", "search only files with such a name"),
        ("--exclude=GLOB", "skip files with such a name"),
        ("--exclude-dir=GLOB", "skip directories with such a name"),
    ])
    .failing_with(2);

/// Bounds the memory for one line, and again for the lines that -B keeps.
const HELD_MAX_BYTES: usize = 64 << 20;
/// Room for a list of about a hundred thousand paths as patterns.
const COMPILED_MAX_BYTES: usize = 256 << 20;

struct Search<'a> {
    arguments: &'a Arguments<'a>,
    /// `None` if there is no pattern at all, which nothing matches.
    regex: Option<Regex>,
    before: usize,
    after: usize,
    max_count: u64,
    has_printed: bool,
    has_matched: bool,
}

fn compile(call: &Call, arguments: &Arguments, operands: &mut &[&Path]) -> Outcome<Option<Regex>> {
    let mut lists: Vec<Vec<u8>> = arguments.values("-e").map(|it| it.as_bytes().into()).collect();
    for file in arguments.values("-f") {
        let list = Reader::open(call, Path::new(file))?.read_all()?;
        lists.extend((!list.is_empty()).then(|| list.strip_suffix(b"\n").unwrap_or(&list).into()));
    }
    if !arguments.has_any(&["-e", "-f"]) {
        let Some(pattern) = operands.split_off_first() else { return usage("missing pattern") };
        lists.push(files::bytes(pattern).into());
    }
    let dialect = match arguments.last_of(&["-E", "-F", "-G"]) {
        Some("-E") => Dialect::Extended,
        Some("-F") => Dialect::Fixed,
        _ => Dialect::Basic,
    };
    let mut patterns: Vec<_> =
        lists.iter().flat_map(|list| list.split(|byte| *byte == b'\n')).collect();
    // The first alternative that fits wins, and POSIX wants the longest.
    patterns.sort_by_key(|pattern| std::cmp::Reverse(pattern.len()));
    let alternatives = patterns.iter().map(|pattern| {
        regexp::translate(pattern, dialect)
            .or_else(|problem| usage(format!("'{}': {problem}", shown(files::path(pattern)))))
    });
    let any = alternatives.collect::<Outcome<Vec<_>>>()?.join("|");
    let whole = match (arguments.has("-x"), arguments.has("-w")) {
        (true, _) => format!("^(?:{any})$"),
        (false, true) => format!(r"\b{{start-half}}(?:{any})\b{{end-half}}"),
        (false, false) => any,
    };
    let mut builder = RegexBuilder::new(&whole);
    match builder.case_insensitive(arguments.has("-i")).size_limit(COMPILED_MAX_BYTES).build() {
        Ok(regex) => Ok((!patterns.is_empty()).then_some(regex)),
        // The last line has the cause. Those before it show our translation.
        Err(error) => usage(
            error.to_string().lines().last().unwrap_or_default().replace("error:", "pattern:"),
        ),
    }
}

fn grep(call: &mut Call, arguments: &Arguments) -> Outcome {
    let mut operands = &arguments.operands[..];
    let context = arguments.number("-C")?.unwrap_or(0);
    let mut search = Search {
        arguments,
        regex: compile(call, arguments, &mut operands)?,
        before: arguments.number("-B")?.unwrap_or(context),
        after: arguments.number("-A")?.unwrap_or(context),
        max_count: arguments.number("-m")?.unwrap_or(u64::MAX),
        has_printed: false,
        has_matched: false,
    };
    let is_recursive = arguments.has_any(&["-r", "-R"]);
    let is_implicit = operands.is_empty();
    let fallback = [Path::new(if is_recursive { "." } else { "-" })];
    let operands = if is_implicit { &fallback } else { operands };
    let [included, excluded, excluded_directories] = ["--include", "--exclude", "--exclude-dir"]
        .map(|option| {
            arguments.values(option).map(|glob| Pattern::new(glob.as_bytes())).collect::<Vec<_>>()
        });
    let is_named = |globs: &[Pattern], path: &Path| {
        globs.iter().any(|it| it.matches(files::bytes(files::base_name(path))))
    };
    let is_wanted = |path: &Path| {
        (included.is_empty() || is_named(&included, path)) && !is_named(&excluded, path)
    };
    call.each(operands, |call, operand| {
        if !is_recursive || !call.session.metadata(operand).is_ok_and(|it| it.is_dir()) {
            return if is_wanted(operand) {
                search.file(call, &Place::new(&call.session, operand), operand, operands.len() > 1)
            } else {
                Ok(())
            };
        }
        let mut walk = Walk::new(
            &call.session,
            operand,
            if arguments.has("-R") { Follow::Always } else { Follow::Operands },
        );
        while let Some(entry) = walk.next_entry(call)?.filter(|_| !search.is_done()) {
            let path = &entry.place.path;
            if entry.depth > 0 && entry.metadata.is_dir() && is_named(&excluded_directories, path) {
                walk.prune();
            } else if entry.metadata.is_file() && is_wanted(path) {
                let label = path.strip_prefix(".").ok().filter(|_| is_implicit).unwrap_or(path);
                search.file(call, &entry.place, label, true)?;
            }
        }
        Ok(())
    })?;
    if call.status == 0 || search.is_done() {
        call.status = if search.has_matched { 0 } else { status::FAILURE };
    }
    Ok(())
}

/// Splits a file into lines. Once it is known to be binary, a NUL ends a line too.
struct LineReader<'a> {
    reader: Reader<'a>,
    detects_binary: bool,
    is_binary: bool,
    /// How much of the reader's buffer has been searched for a NUL.
    checked_bytes: usize,
}

impl LineReader<'_> {
    /// Says whether there was a line. Output is sent on before each read, which may wait.
    fn next(&mut self, call: &mut Call, line: &mut Vec<u8>) -> Outcome<bool> {
        line.clear();
        loop {
            if self.checked_bytes == 0 {
                call.flush()?;
                let chunk = self.reader.peek()?;
                self.is_binary |= self.detects_binary && chunk.contains(&0);
                self.checked_bytes = chunk.len();
                if chunk.is_empty() {
                    return Ok(!line.is_empty());
                }
            }
            let chunk = self.reader.peek()?;
            let end = memchr::memchr2(b'\n', if self.is_binary { 0 } else { b'\n' }, chunk);
            line.extend_from_slice(&chunk[..end.unwrap_or(chunk.len())]);
            let length = end.map_or(chunk.len(), |end| end + 1);
            self.reader.consume(length);
            self.checked_bytes -= length;
            if line.len() > HELD_MAX_BYTES {
                return failed(
                    self.reader.path,
                    format_args!("a line is over {} MiB", HELD_MAX_BYTES >> 20),
                );
            }
            if end.is_some() {
                return Ok(true);
            }
        }
    }
}

/// What goes before a line.
#[derive(Clone, Copy)]
struct Margin<'a> {
    name: Option<&'a [u8]>,
    has_numbers: bool,
}

impl Margin<'_> {
    fn print(self, call: &mut Call, number: u64, separator: u8, text: &[u8]) -> Outcome {
        let number = self.has_numbers.then(|| number.to_string());
        for cell in self.name.into_iter().chain(number.as_ref().map(String::as_bytes)) {
            call.write(cell)?;
            call.write(&[separator])?;
        }
        call.write(text)?;
        call.write(b"\n")
    }
}

impl Search<'_> {
    fn is_done(&self) -> bool {
        self.has_matched && self.arguments.has("-q")
    }

    fn file(
        &mut self,
        call: &mut Call,
        place: &Place,
        label: &Path,
        is_one_of_many: bool,
    ) -> Outcome {
        if self.is_done() {
            return Ok(());
        }
        let arguments = self.arguments;
        let label =
            if place.path.as_os_str() == "-" { Path::new("(standard input)") } else { label };
        let has_name = arguments.last_of(&["-H", "-h"]).map_or(is_one_of_many, |it| it == "-H");
        let name = call.name(label);
        let margin = Margin { name: has_name.then_some(&name), has_numbers: arguments.has("-n") };
        let count = match self.scan(call, place, margin) {
            Err(Stop::Failed(_)) if arguments.has("-s") => {
                call.status = call.failure_status();
                None
            }
            outcome => call.attempt(outcome)?,
        };
        let Some(count) = count else { return Ok(()) };
        self.has_matched |= count > 0;
        match arguments.last_of(&["-l", "-L"]) {
            _ if arguments.has("-q") => Ok(()),
            Some(option) if (option == "-l") == (count > 0) => call.write_name(label, "\n"),
            None if arguments.has("-c") => Margin { has_numbers: false, ..margin }.print(
                call,
                0,
                b':',
                count.to_string().as_bytes(),
            ),
            _ => Ok(()),
        }
    }

    /// Prints the chosen lines, if lines are wanted, and counts them.
    fn scan(&mut self, call: &mut Call, place: &Place, margin: Margin) -> Outcome<u64> {
        let (arguments, path) = (self.arguments, &place.path);
        let [inverts, skips_binary, only_parts] = ["-v", "-I", "-o"].map(|it| arguments.has(it));
        let needs_only_one = arguments.has_any(&["-q", "-l", "-L"]);
        let prints_lines = !needs_only_one && !arguments.has("-c");
        let has_context = arguments.has_any(&["-A", "-B", "-C"]);
        let max_count = if needs_only_one { self.max_count.min(1) } else { self.max_count };
        let reader =
            if path.as_os_str() == "-" { Reader::open(call, path)? } else { Reader::at(place)? };
        let reader = if prints_lines { reader.refuse_if_output(call)? } else { reader };
        let mut lines = LineReader {
            reader,
            detects_binary: !arguments.has("-a"),
            is_binary: false,
            checked_bytes: 0,
        };
        let (mut line, mut number, mut count) = (Vec::new(), 0, 0);
        let (mut earlier, mut earlier_bytes) = (VecDeque::<Vec<u8>>::new(), 0);
        let (mut owed_after, mut last_printed) = (0, None);
        while (count < max_count || owed_after > 0) && lines.next(call, &mut line)? {
            number += 1;
            if lines.is_binary && skips_binary {
                break;
            }
            let matches = self.regex.as_ref().is_some_and(|regex| regex.is_match(&line));
            let is_chosen = matches != inverts && count < max_count;
            count += u64::from(is_chosen);
            if !prints_lines {
                continue;
            }
            if is_chosen && lines.is_binary {
                call.warn(format_args!("{}: binary file matches", shown(path)))?;
                break;
            } else if is_chosen {
                let first = number - earlier.len() as u64;
                if has_context && self.has_printed && last_printed != Some(first - 1) {
                    call.write(b"--\n")?;
                }
                for (text, number) in earlier.drain(..).zip(first..).filter(|_| !only_parts) {
                    margin.print(call, number, b'-', &text)?;
                }
                self.print_chosen(call, margin, number, &line, only_parts)?;
                (owed_after, last_printed, earlier_bytes) = (self.after, Some(number), 0);
            } else if owed_after > 0 {
                (owed_after, last_printed) = (owed_after - 1, Some(number));
                if !only_parts {
                    margin.print(call, number, b'-', &line)?;
                }
            } else if self.before > 0 {
                let cost = |line: &Vec<u8>| line.len() + size_of::<Vec<u8>>();
                if earlier.len() == self.before {
                    earlier_bytes -= earlier.pop_front().as_ref().map_or(0, cost);
                }
                earlier_bytes += cost(&line);
                earlier.push_back(line.clone());
                if earlier_bytes > HELD_MAX_BYTES {
                    return failed(
                        path,
                        format_args!("the context is over {} MiB", HELD_MAX_BYTES >> 20),
                    );
                }
            }
        }
        Ok(count)
    }

    fn print_chosen(
        &mut self,
        call: &mut Call,
        margin: Margin,
        number: u64,
        line: &[u8],
        only_parts: bool,
    ) -> Outcome {
        self.has_printed = true;
        if !only_parts {
            return margin.print(call, number, b':', line);
        }
        let parts = self.regex.iter().flat_map(|regex| regex.find_iter(line));
        parts
            .filter(|part| !part.is_empty())
            .try_for_each(|part| margin.print(call, number, b':', part.as_bytes()))
    }
}

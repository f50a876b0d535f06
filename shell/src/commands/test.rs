//! `test` and `[`.

use std::cmp::Ordering;
use std::io;
use std::path::Path;

use libfs::{Fd, FileType, Metadata, Session};
use nix::errno::Errno;

use crate::arguments::{Arguments, Dashes, parse_as};
use crate::call::Call;
use crate::command::Command;
use crate::files;
use crate::outcome::{About, Outcome, errno, shown, status, usage};

const DESCRIPTION: &str = "\
Succeed if EXPRESSION is true. The status is 1 if it is false, and 2 for an error.
Files:      -e -f -d -L -h -p -b -c -S -s -r -w -x -u -g -k -O -G FILE   FILE -nt -ot -ef FILE
Text:       TEXT   -n -z TEXT   TEXT = != < > TEXT
Numbers:    N -eq -ne -lt -le -gt -ge N   -t DESCRIPTOR
Operators:  ( )   !   -a   -o";

pub const TEST: Command =
    Command::new("test", "EXPRESSION", |call, arguments| test(call, &words(arguments)))
        .about(DESCRIPTION)
        .dashes(Dashes::Never)
        .failing_with(2);

pub const BRACKET: Command = Command::new("[", "EXPRESSION ]", bracket)
    .about(DESCRIPTION)
    .dashes(Dashes::Never)
    .failing_with(2);

/// Each level of parentheses takes stack.
const NESTING_MAX: usize = 32;

type Word<'a> = &'a [u8];

fn words<'a>(arguments: &Arguments<'a>) -> Vec<Word<'a>> {
    arguments.operands.iter().map(|operand| files::bytes(operand)).collect()
}

fn bracket(call: &mut Call, arguments: &Arguments) -> Outcome {
    match &words(arguments)[..] {
        [words @ .., b"]"] => test(call, words),
        _ => usage("missing ]"),
    }
}

fn test(call: &mut Call, words: &[Word]) -> Outcome {
    call.status = if evaluate(&call.session, words)? { 0 } else { status::FAILURE };
    Ok(())
}

/// For up to four words, POSIX lets their number say which are operators. So `test "$a" = "$b"`
/// is right whatever the variables hold.
fn evaluate(session: &Session, words: &[Word]) -> Outcome<bool> {
    if let [left, operator, right] = *words
        && let Some(holds) = binary(session, left, operator, right)?
    {
        return Ok(holds);
    }
    match *words {
        [] => Ok(false),
        [text] => Ok(!text.is_empty()),
        [left, b"-a", right] => Ok(!left.is_empty() && !right.is_empty()),
        [left, b"-o", right] => Ok(!left.is_empty() || !right.is_empty()),
        [b"!", ref rest @ ..] if words.len() <= 4 => Ok(!evaluate(session, rest)?),
        [b"(", ref inner @ .., b")"] if matches!(inner.len(), 1 | 2) => evaluate(session, inner),
        _ => {
            let mut parser = Parser { session, rest: words, depth: 0 };
            let holds = parser.disjunction()?;
            match parser.rest.first() {
                None => Ok(holds),
                Some(word) => usage(format!("unexpected '{}'", shown(files::path(word)))),
            }
        }
    }
}

/// Evaluates as it parses. Both sides of `-a` and `-o` are evaluated, as in other shells.
struct Parser<'a> {
    session: &'a Session,
    rest: &'a [Word<'a>],
    depth: usize,
}

impl Parser<'_> {
    fn eat(&mut self, word: Word) -> bool {
        let found = self.rest.first() == Some(&word);
        self.rest = &self.rest[usize::from(found)..];
        found
    }

    fn disjunction(&mut self) -> Outcome<bool> {
        let mut holds = self.conjunction()?;
        while self.eat(b"-o") {
            holds |= self.conjunction()?;
        }
        Ok(holds)
    }

    fn conjunction(&mut self) -> Outcome<bool> {
        let mut holds = self.negation()?;
        while self.eat(b"-a") {
            holds &= self.negation()?;
        }
        Ok(holds)
    }

    fn negation(&mut self) -> Outcome<bool> {
        let mut is_negated = false;
        while self.eat(b"!") {
            is_negated = !is_negated;
        }
        Ok(self.primary()? != is_negated)
    }

    fn primary(&mut self) -> Outcome<bool> {
        if self.eat(b"(") {
            if self.depth == NESTING_MAX {
                return usage(format!("parentheses nest deeper than {NESTING_MAX}"));
            }
            self.depth += 1;
            let holds = self.disjunction()?;
            self.depth -= 1;
            return if self.eat(b")") { Ok(holds) } else { usage("missing )") };
        }
        let (holds, length) = if let [left, operator, right, ..] = *self.rest
            && let Some(holds) = binary(self.session, left, operator, right)?
        {
            (holds, 3)
        } else if let [operator, operand, ..] = *self.rest
            && let Some(holds) = unary(self.session, operator, operand)?
        {
            (holds, 2)
        } else if let [text, ..] = self.rest {
            (!text.is_empty(), 1)
        } else {
            return usage("missing operand");
        };
        self.rest = &self.rest[length..];
        Ok(holds)
    }
}

/// `None` if `operator` is none.
fn unary(session: &Session, operator: Word, operand: Word) -> Outcome<Option<bool>> {
    let path = files::path(operand);
    let file = |holds: &dyn Fn(Metadata) -> bool| {
        available(session.metadata(path), path).map(|file| file.is_some_and(holds))
    };
    let is = |file_type| file(&|it| it.file_type() == file_type);
    let has = |bit: u32| file(&|it| it.permissions() & bit != 0);
    let may = |mask| available(session.access(path, mask), path).map(|it| it.is_some());
    let (uid, gid) = match session.host_path(path) {
        Some(_) => (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw()),
        None => session.user(),
    };
    let holds = match operator {
        b"-n" => !operand.is_empty(),
        b"-z" => operand.is_empty(),
        b"-e" => file(&|_| true)?,
        b"-s" => file(&|it| !it.is_empty())?,
        b"-O" => file(&|it| it.uid() == uid)?,
        b"-G" => file(&|it| it.gid() == gid)?,
        b"-f" => is(FileType::File)?,
        b"-d" => is(FileType::Directory)?,
        b"-p" => is(FileType::Fifo)?,
        b"-b" => is(FileType::BlockDevice)?,
        b"-c" => is(FileType::CharDevice)?,
        b"-S" => is(FileType::Socket)?,
        b"-u" => has(0o4000)?,
        b"-g" => has(0o2000)?,
        b"-k" => has(0o1000)?,
        b"-r" => may(4)?,
        b"-w" => may(2)?,
        b"-x" => may(1)?,
        b"-L" | b"-h" => {
            available(session.symlink_metadata(path), path)?.is_some_and(|it| it.is_symlink())
        }
        b"-t" => u32::try_from(integer(operand)?)
            .is_ok_and(|number| session.descriptor(Fd(number)).is_ok_and(|it| it.is_terminal())),
        _ => return Ok(None),
    };
    Ok(Some(holds))
}

/// `None` if `operator` is none.
fn binary(session: &Session, left: Word, operator: Word, right: Word) -> Outcome<Option<bool>> {
    let numbers = || -> Outcome<Ordering> { Ok(integer(left)?.cmp(&integer(right)?)) };
    let file = |word| available(session.metadata(files::path(word)), files::path(word));
    // A missing file is older than any other.
    let time = |word| file(word).map(|file| file.map(|it| it.modified()));
    let holds = match operator {
        b"=" => left == right,
        b"!=" => left != right,
        b"<" => left < right,
        b">" => left > right,
        b"-eq" => numbers()?.is_eq(),
        b"-ne" => numbers()?.is_ne(),
        b"-lt" => numbers()?.is_lt(),
        b"-le" => numbers()?.is_le(),
        b"-gt" => numbers()?.is_gt(),
        b"-ge" => numbers()?.is_ge(),
        b"-nt" => time(left)? > time(right)?,
        b"-ot" => time(left)? < time(right)?,
        b"-ef" => {
            file(left)?.zip(file(right)?).is_some_and(|(one, other)| one.is_same_file(&other))
        }
        _ => return Ok(None),
    };
    Ok(Some(holds))
}

fn integer(word: Word) -> Outcome<i128> {
    parse_as(files::path(word), "number", |text| text.trim_ascii().parse().ok())
}

/// `None` if the file is missing or denied. Damage and I/O errors must not pass for that.
fn available<T>(result: io::Result<T>, path: &Path) -> Outcome<Option<T>> {
    use Errno::{EACCES, ELOOP, ENAMETOOLONG, ENOENT, ENOTDIR, EPERM, EROFS, ETXTBSY};
    match result.as_ref().map_err(errno) {
        Err(ENOENT | ENOTDIR | ELOOP | ENAMETOOLONG | EACCES | EPERM | EROFS | ETXTBSY) => Ok(None),
        _ => result.map(Some).about(path),
    }
}

//! `find`: walks trees and evaluates an expression on each file.

mod expression;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use self::expression::{Expression, Query, Test};
use super::remove::{has_entries, remove_one};
use super::stat::render;
use crate::arguments::{Arguments, Dashes};
use crate::call::Call;
use crate::command::Command;
use crate::files::{self, Accounts, Database, Entry, Follow, Visit, Walk};
use crate::outcome::{About, Outcome, status};
use crate::text::{Specifier, clock, mode};

pub const FIND: Command = Command::new("find", "[-H|-L|-P] [PATH]... [EXPRESSION]", find)
    .about(
        "Search trees, in byte order.\n\
         Options:    -maxdepth N  -mindepth N  -depth  -xdev\n\
         Tests:      -name -iname -path -ipath -lname GLOB   -type f|d|l|p|c|b|s   -empty\n            \
         -size [+-]N[cbkMG]   -perm [-/]MODE   -user -group NAME   -newer -samefile FILE\n            \
         -uid -gid -links -inum -mtime -mmin [+-]N   -true  -false\n\
         Actions:    -print  -print0  -printf FORMAT  -delete  -prune  -quit\n            \
         -exec COMMAND {} \\;   -exec COMMAND {} +\n\
         Operators:  ( )   ! -not   -a -and   -o -or\n\
         FORMAT:     %p %P %f %h %l %d %y %s %b %k %m %M %n %i %u %U %g %G %T@",
    )
    .dashes(Dashes::Never);

/// `-exec ... +` runs its command once this many paths have gathered.
const BATCH_MAX_PATHS: usize = 4096;

struct Finder<'a> {
    query: &'a Query<'a>,
    start: &'a Path,
    accounts: Accounts,
    /// For each `-exec ... +`, the paths so far.
    batches: Vec<Vec<OsString>>,
    prunes: bool,
    quits: bool,
}

fn find(call: &mut Call, arguments: &Arguments) -> Outcome {
    let (mut words, mut follow) = (&arguments.operands[..], Follow::Never);
    while let [first, rest @ ..] = words {
        follow = match files::bytes(first) {
            b"-P" => Follow::Never,
            b"-H" => Follow::Operands,
            b"-L" => Follow::Always,
            b"--help" => return FIND.describe(call),
            _ => break,
        };
        words = rest;
    }
    let is_path = |word: &&&Path| !matches!(files::bytes(word), [b'-', _, ..] | b"(" | b"!");
    let (starts, words) = words.split_at(words.iter().take_while(is_path).count());
    let here = [Path::new(".")];
    let starts = if starts.is_empty() { &here } else { starts };
    let query = Query::parse(&call.session, starts[0], words)?;
    let (accounts, batches) = (Accounts::new(&call.session), vec![Vec::new(); query.batched.len()]);
    let mut finder =
        Finder { query: &query, start: starts[0], accounts, batches, prunes: false, quits: false };
    for start in starts {
        finder.start = start;
        finder.search(call, follow)?;
    }
    (0..query.batched.len()).try_for_each(|batch| finder.run_batch(call, batch))
}

impl Finder<'_> {
    fn search(&mut self, call: &mut Call, follow: Follow) -> Outcome {
        let (query, mut walk) = (self.query, Walk::new(&call.session, self.start, follow));
        if !query.may_change {
            walk = walk.read_only();
        }
        let mut device = None;
        while !self.quits
            && let Some(visit) = walk.next(call)?
        {
            let (entry, descends) = match visit {
                Visit::Enter(entry) => {
                    let is_foreign =
                        *device.get_or_insert(entry.metadata.dev()) != entry.metadata.dev();
                    let is_boundary =
                        entry.depth >= query.max_depth || query.one_device && is_foreign;
                    let descends = entry.metadata.is_dir() && !is_boundary;
                    if descends && query.contents_first {
                        continue;
                    }
                    (entry, descends)
                }
                Visit::Leave(entry) if query.contents_first => (entry, false),
                Visit::Leave(_) => continue,
            };
            if entry.depth >= query.min_depth {
                self.evaluate(call, &query.expression, &entry)?;
            }
            if std::mem::take(&mut self.prunes) || !descends {
                walk.prune();
            }
        }
        Ok(())
    }

    fn evaluate(
        &mut self,
        call: &mut Call,
        expression: &Expression,
        entry: &Entry,
    ) -> Outcome<bool> {
        let (parts, decisive) = match expression {
            Expression::Not(inner) => return Ok(!self.evaluate(call, inner, entry)?),
            Expression::All(parts) => (parts, false),
            Expression::Any(parts) => (parts, true),
            Expression::Test(_) if self.quits => return Ok(false),
            Expression::Test(test) => {
                let outcome = self.test(call, test, entry);
                return Ok(call.attempt(outcome)?.unwrap_or(false));
            }
        };
        for part in parts {
            if self.evaluate(call, part, entry)? == decisive {
                return Ok(decisive);
            }
        }
        Ok(!decisive)
    }

    fn test(&mut self, call: &mut Call, test: &Test, entry: &Entry) -> Outcome<bool> {
        let Entry { place, metadata, .. } = entry;
        let path = &place.path;
        match test {
            Test::Holds(holds) => return Ok(holds(entry)),
            Test::Empty if metadata.is_dir() => return Ok(!has_entries(place)),
            Test::Empty => return Ok(metadata.is_file() && metadata.is_empty()),
            Test::LinksTo(_) if !metadata.is_symlink() => return Ok(false),
            Test::LinksTo(pattern) => {
                return Ok(pattern.matches(files::bytes(&place.read_link()?)));
            }
            Test::Execute(words) => {
                let argv: Vec<_> = words.iter().map(|word| substitute(word, path)).collect();
                return run(call, &argv);
            }
            Test::Gather(batch) => {
                self.batches[*batch].push(path.into());
                if self.batches[*batch].len() == BATCH_MAX_PATHS {
                    self.run_batch(call, *batch)?;
                }
            }
            Test::Print(ending) => call.write_name(path, ending)?,
            Test::Format(pieces) => {
                render(call, pieces, |call, field| self.field(call, field, entry))?
            }
            Test::Delete if files::bytes(path) == b"." => {}
            Test::Delete => {
                let is_directory = place.metadata(false).about(path)?.is_dir();
                remove_one(call, place, is_directory, false)?;
            }
            Test::Prune => self.prunes = true,
            Test::Quit => self.quits = true,
        }
        Ok(true)
    }

    fn run_batch(&mut self, call: &mut Call, batch: usize) -> Outcome {
        let paths = std::mem::take(&mut self.batches[batch]);
        if !paths.is_empty() {
            let command = self.query.batched[batch].iter().map(OsString::from);
            if !run(call, &command.chain(paths).collect::<Vec<_>>())? {
                call.status = status::FAILURE;
            }
        }
        Ok(())
    }

    fn field(&mut self, call: &Call, field: &Specifier, entry: &Entry) -> Outcome<Vec<u8>> {
        let Entry { place, metadata, depth, .. } = entry;
        let path = &place.path;
        let name = |name: &Path| Ok(field.text(call.name(name)));
        let text = match (field.letter, field.second_letter) {
            (b'p', _) => return name(path),
            (b'P', _) => return name(path.strip_prefix(self.start).unwrap_or(path)),
            (b'f', _) => return name(own_name(path)),
            (b'h', _) => {
                let directory = files::beside(path, "");
                return name(files::path(
                    files::bytes(&directory).strip_suffix(b"/").unwrap_or(b"."),
                ));
            }
            (b'l', _) if metadata.is_symlink() => {
                return name(&place.read_link()?);
            }
            (b'l', _) => String::new(),
            (b'm', _) => return Ok(field.integer(metadata.permissions(), b'o')),
            (b'd', _) => return Ok(field.integer(*depth as u64, b'd')),
            (b'y', _) => mode::describe(metadata.file_type()).0.into(),
            (b's', _) => metadata.len().to_string(),
            (b'b', _) => metadata.blocks().to_string(),
            (b'k', _) => metadata.blocks().div_ceil(2).to_string(),
            (b'M', _) => mode::symbolic(metadata),
            (b'n', _) => metadata.nlink().to_string(),
            (b'i', _) => files::inode_number(metadata).to_string(),
            (b'U', _) => metadata.uid().to_string(),
            (b'G', _) => metadata.gid().to_string(),
            (b'u', _) => self.accounts.name_or_number(Database::Users, path, metadata.uid()),
            (b'g', _) => self.accounts.name_or_number(Database::Groups, path, metadata.gid()),
            (b'T', b'@') => clock::format(metadata.modified(), "%s.%N0"),
            _ => return field.unknown(),
        };
        Ok(field.text(text))
    }
}

/// The last component, or the whole of a root.
fn own_name(path: &Path) -> &Path {
    Some(files::base_name(path)).filter(|name| !name.as_os_str().is_empty()).unwrap_or(path)
}

/// Replaces each `{}` in `word`.
fn substitute(word: &Path, path: &Path) -> OsString {
    let (mut rest, mut result) = (files::bytes(word), OsString::new());
    while let Some(start) = memchr::memmem::find(rest, b"{}") {
        result.extend([std::ffi::OsStr::from_bytes(&rest[..start]), path.as_os_str()]);
        rest = &rest[start + 2..];
    }
    result.push(files::path(rest));
    result
}

/// In a subshell, so that `cd` cannot move the search. Says whether the command succeeded.
fn run(call: &mut Call, argv: &[OsString]) -> Outcome<bool> {
    call.flush()?;
    match call.shell.subshell().run_wrapped(argv) {
        Ok(status) | Err(crate::outcome::Stop::Exit(status)) => Ok(status == 0),
        Err(stop) => Err(stop),
    }
}

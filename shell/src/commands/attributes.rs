//! `touch`, `chmod`, `chown` and `truncate`.

use std::io;
use std::path::Path;

use libfs::{Metadata, NoFollow, OpenOptions, SetTime};
use nix::errno::Errno;

use crate::arguments::{Arguments, Dashes, OptionRow, parse_as};
use crate::call::Call;
use crate::command::{Command, MANY};
use crate::files::{self, Accounts, Database, Follow, Place, Walk};
use crate::outcome::{About, Outcome, errno, failed, if_present, invalid, shown, usage};
use crate::text::{clock, mode, size};

const NO_CREATE: OptionRow = ("-c, --no-create", "do not make a missing file");
pub const NO_FOLLOW: OptionRow = ("-h, --no-dereference", "act on a symlink, not on its target");
pub const RECURSIVE: OptionRow =
    ("-R, --recursive", "go through directories, following no symlink");

fn reference(
    call: &Call,
    arguments: &Arguments,
    option: &'static str,
) -> Outcome<Option<Metadata>> {
    arguments.value(option).map(|path| call.session.metadata(path).about(path)).transpose()
}

pub const TOUCH: Command = Command::new("touch", "FILE...", touch)
    .about("Set the times of files to now, making those that are missing.")
    .options(&[
        ("-a", "change only the access time"),
        ("-m", "change only the modification time"),
        ("-d, --date=DATE", "use YYYY-MM-DD[ hh:mm[:ss[.N]]][ +hhmm| UTC], or @SECONDS"),
        ("-t=STAMP", "use [[CC]YY]MMDDhhmm[.ss]"),
        ("-r, --reference=FILE", "use the times of FILE"),
        NO_CREATE,
        NO_FOLLOW,
    ])
    .operands(1, MANY);

fn touch(call: &mut Call, arguments: &Arguments) -> Outcome {
    let date = arguments.parsed("-d", "date", clock::parse_date)?;
    let stamp = arguments.parsed("-t", "date", clock::parse_stamp)?;
    let (mut accessed, mut modified) = match (date, stamp, reference(call, arguments, "-r")?) {
        (None, None, None) => (SetTime::Now, SetTime::Now),
        (Some(time), None, None) | (None, Some(time), None) => {
            (SetTime::At(time), SetTime::At(time))
        }
        (None, None, Some(file)) => (SetTime::At(file.accessed()), SetTime::At(file.modified())),
        _ => return usage("-d, -t and -r exclude each other"),
    };
    match (arguments.has("-a"), arguments.has("-m")) {
        (true, false) => modified = SetTime::Keep,
        (false, true) => accessed = SetTime::Keep,
        _ => {}
    }
    call.each(&arguments.operands, |call, path| {
        let session = &call.session;
        let set = || match arguments.has("-h") {
            true => session.set_times(NoFollow(path), accessed, modified),
            false => session.set_times(path, accessed, modified),
        };
        match set() {
            Err(error) if errno(&error) == Errno::ENOENT && arguments.has("-c") => Ok(()),
            Err(error) if errno(&error) == Errno::ENOENT && !arguments.has("-h") => {
                OpenOptions::new().write(true).create(true).open(session, path).and_then(|_| set())
            }
            other => other,
        }
        .about(path)
    })
}

/// Runs `change` on each operand and, if `is_recursive`, on all below it.
pub fn for_each_file(
    call: &mut Call,
    operands: &[&Path],
    is_recursive: bool,
    follow: Follow,
    mut change: impl FnMut(&mut Call, &Place, &Metadata) -> Outcome,
) -> Outcome {
    call.each(operands, |call, operand| {
        let metadata =
            files::metadata(&call.session, operand, follow.applies_at(0)).about(operand)?;
        if !is_recursive {
            return change(call, &Place::new(&call.session, operand), &metadata);
        }
        let mut walk = Walk::new(&call.session, operand, follow);
        while let Some(entry) = walk.next_entry(call)? {
            let changed = change(call, &entry.place, &entry.metadata);
            call.attempt(changed)?;
        }
        Ok(())
    })
}

/// The operand that says what to set, unless a reference file does, and the files.
fn split_operands<'a>(arguments: &'a Arguments) -> Outcome<(&'a Path, &'a [&'a Path])> {
    match &arguments.operands[..] {
        all if arguments.has("--reference") => Ok((Path::new(""), all)),
        [setting, files @ ..] if !files.is_empty() => Ok((setting, files)),
        _ => usage("missing operand"),
    }
}

pub const CHMOD: Command = Command::new("chmod", "MODE FILE...", chmod)
    .about("Change permissions. MODE is octal, or like u+x,go=rX.")
    .options(&[RECURSIVE, ("--reference=FILE", "use the mode of FILE instead of MODE")])
    .dashes(Dashes::Except(
        |word| matches!(word, [b'-', letter, ..] if b"rwxXstugo".contains(letter)),
    ))
    .operands(1, MANY);

fn chmod(call: &mut Call, arguments: &Arguments) -> Outcome {
    let (setting, operands) = split_operands(arguments)?;
    let (reference, umask) = (reference(call, arguments, "--reference")?, call.session.umask());
    let new_mode = |bits, is_directory| match &reference {
        Some(reference) => Ok(reference.permissions()),
        None => parse_as(setting, "mode", |text| mode::apply(text, bits, is_directory, umask)),
    };
    new_mode(0, false)?;
    for_each_file(call, operands, arguments.has("-R"), Follow::Operands, |_, place, metadata| {
        if metadata.is_symlink() {
            return Ok(());
        }
        let mode = new_mode(metadata.permissions(), metadata.is_dir())?;
        place.session.set_permissions(&place.relative, mode).about(&place.path)
    })
}

pub const CHOWN: Command = Command::new("chown", "[USER][:GROUP] FILE...", chown)
    .about(
        "Change owners. A name is looked up in the image's /etc/passwd or /etc/group. USER: gives\n\
         the user's login group too.",
    )
    .options(&[RECURSIVE, NO_FOLLOW, ("--reference=FILE", "use the owner and group of FILE")])
    .operands(1, MANY);

fn chown(call: &mut Call, arguments: &Arguments) -> Outcome {
    let (setting, operands) = split_operands(arguments)?;
    let reference = reference(call, arguments, "--reference")?;
    let text = setting.to_str().ok_or_else(|| invalid("owner", setting))?;
    let mut accounts = Accounts::new(&call.session);
    let is_recursive = arguments.has("-R");
    let follow = if is_recursive || arguments.has("-h") { Follow::Never } else { Follow::Operands };
    call.each(operands, |call, operand| {
        let (uid, gid) = match &reference {
            Some(reference) => (Some(reference.uid()), Some(reference.gid())),
            None => parse_owner(&mut accounts, operand, text)?,
        };
        for_each_file(call, &[operand], is_recursive, follow, |_, place, metadata| {
            match metadata.is_symlink() {
                true => place.session.set_owner(NoFollow(&place.relative), uid, gid),
                false => place.session.set_owner(&place.relative, uid, gid),
            }
            .about(&place.path)
        })
    })
}

/// The user and the group that `text` gives to `file`, where it gives one. As in POSIX, a name
/// goes before a number, and `+1` is always a number.
fn parse_owner(
    accounts: &mut Accounts,
    file: &Path,
    text: &str,
) -> Outcome<(Option<u32>, Option<u32>)> {
    // Older scripts write USER.GROUP, but a user's name may have a dot too.
    let dotted =
        || text.split_once('.').filter(|_| accounts.named(Database::Users, file, text).is_none());
    let halves = text.split_once(':').or_else(dotted);
    let (user, group) = halves.unwrap_or((text, ""));
    let mut id = |database, name: &str| match accounts
        .named(database, file, name)
        .or_else(|| accounts.id(database, file, name))
    {
        None if !name.is_empty() => failed(name, "no such user or group in /etc; give its number"),
        id => Ok(id),
    };
    match (id(Database::Users, user)?, id(Database::Groups, group)?) {
        (Some(uid), None) if halves.is_some() => match accounts.login_group(file, user) {
            Some(gid) => Ok((Some(uid), Some(gid))),
            None => usage(format!("'{}' needs a user's name that has a login group", shown(text))),
        },
        ids => Ok(ids),
    }
}

pub const TRUNCATE: Command = Command::new("truncate", "FILE...", truncate)
    .about("Set the size of files, making those that are missing. Growth is a hole.")
    .options(&[
        ("-s, --size=SIZE", "such as 10M; or change it: + - by, < > to a bound, / % to a multiple"),
        ("-r, --reference=FILE", "start from the size of FILE"),
        NO_CREATE,
    ])
    .operands(1, MANY);

fn truncate(call: &mut Call, arguments: &Arguments) -> Outcome {
    let change = arguments.parsed("-s", "size", |text| {
        let digits = text.strip_prefix(['+', '-', '<', '>', '/', '%']);
        let operator = digits.and(text.chars().next()).unwrap_or('=');
        let amount = size::parse(digits.unwrap_or(text))?;
        (amount > 0 || !"/%".contains(operator)).then_some((operator, amount))
    })?;
    let reference = reference(call, arguments, "-r")?.map(|metadata| metadata.len());
    let (operator, amount) = match (change, reference) {
        (None, None) => return usage("give --size or --reference"),
        (Some(('=', _)), Some(_)) => return usage("--reference needs a relative --size"),
        _ => change.unwrap_or(('+', 0)),
    };
    let resize = |session: &libfs::Session, path: &Path| -> io::Result<()> {
        let mut options = OpenOptions::new();
        let opened =
            options.write(true).create(!arguments.has("-c")).nonblocking(true).open(session, path);
        let file = if arguments.has("-c") { if_present(opened)? } else { Some(opened?) };
        let Some(file) = file else { return Ok(()) };
        let current = reference.unwrap_or(file.metadata()?.len());
        let length = match operator {
            '+' => current.checked_add(amount),
            '-' => Some(current.saturating_sub(amount)),
            '<' => Some(current.min(amount)),
            '>' => Some(current.max(amount)),
            '/' => Some(current - current % amount),
            '%' => current.checked_next_multiple_of(amount),
            _ => Some(amount),
        };
        file.set_len(length.ok_or(Errno::EFBIG)?)
    };
    call.each(&arguments.operands, |call, path| resize(&call.session, path).about(path))
}

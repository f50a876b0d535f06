//! `stat`.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use keelfs_base::Timestamp;
use libfs::{Metadata, Volume};

use crate::arguments::Arguments;
use crate::call::Call;
use crate::command::{Command, MANY};
use crate::files::{self, Accounts, Database};
use crate::outcome::{About, Outcome};
use crate::text::{Piece, Specifier, clock, mode, pieces};

pub const STAT: Command = Command::new("stat", "FILE...", stat)
    .about(
        "Show all that is known about files. In a FORMAT:\n  \
         %n %N name   %F type    %a %A %f mode   %s size   %b %B %o blocks   %h links\n  \
         %u %U owner  %g %G group   %d %D %i identity   %t %T %Hr %Lr device number\n  \
         %x %y %z %w times of access, modification, change and birth; %X %Y %Z %W in seconds\n\
         With -f: %n name  %T type  %s %S block size  %b %f %a blocks  %c %d inodes  %l name limit",
    )
    .options(&[
        ("-L, --dereference", "follow symlinks"),
        ("-f, --file-system", "show the file system instead"),
        ("-c, --format=FORMAT", "print FORMAT and a newline for each file"),
        ("--printf=FORMAT", "the same with escapes, and without the newline"),
    ])
    .operands(1, MANY);

const FILE_LAYOUT: &str =
    "  Size: %-10s\tBlocks: %-10b IO Block: %-6o %F\nDevice: %Hd,%Ld\tInode: %-11i Links: ";
const DEVICE_LAYOUT: &str = "%-5h Device type: %Hr,%Lr";
const OWNER_AND_TIMES_LAYOUT: &str = "\nAccess: (%04a/%10.10A)  Uid: (%5u/%8U)   Gid: (%5g/%8G)
Access: %x\nModify: %y\nChange: %z\n Birth: %w\n";
const VOLUME_LAYOUT: &str = "  File: \"%n\"\n  Type: %-10T Namelen: %l\nBlock size: %s
Blocks: Total: %-10b Free: %-10f Available: %a\nInodes: Total: %-10c Free: %d\n";

/// Prints a format whose fields `field` fills in.
pub fn render(
    call: &mut Call,
    pieces: &[Piece],
    mut field: impl FnMut(&Call, &Specifier) -> Outcome<Vec<u8>>,
) -> Outcome {
    for piece in pieces {
        match piece {
            Piece::Text(text) => call.write(text)?,
            Piece::Field(specifier) if specifier.starred != (false, false) => {
                return specifier.unknown();
            }
            Piece::Field(specifier) => call.write(&field(call, specifier)?)?,
            Piece::End => break,
        }
    }
    Ok(())
}

fn stat(call: &mut Call, arguments: &Arguments) -> Outcome {
    let chosen = arguments.last_of(&["-c", "--printf"]);
    let format = chosen.and_then(|option| arguments.value(option)).map(|format| {
        let ending = if chosen == Some("-c") { "\n" } else { "" };
        [format.as_bytes(), ending.as_bytes()].concat()
    });
    let parse = |usual: &str| {
        pieces(format.as_deref().unwrap_or(usual.as_bytes()), chosen == Some("--printf"), b"HL")
    };
    let mut accounts = Accounts::new(&call.session);
    call.each(&arguments.operands, |call, path| {
        if arguments.has("-f") {
            let volume = call.session.volume(path).about(path)?;
            return render(call, &parse(VOLUME_LAYOUT)?, |call, field| {
                volume_field(call, field, path, &volume)
            });
        }
        let metadata = files::metadata(&call.session, path, arguments.has("-L")).about(path)?;
        if format.is_none() {
            let title = with_target(call, path, &metadata, |name| call.name(name))?;
            call.write(&[b"  File: ", &title[..], b"\n"].concat())?;
        }
        let links = if mode::is_device(&metadata) { DEVICE_LAYOUT } else { "%h" };
        let pieces = parse(&[FILE_LAYOUT, links, OWNER_AND_TIMES_LAYOUT].concat())?;
        render(call, &pieces, |call, field| file_field(call, field, path, &metadata, &mut accounts))
    })
}

fn with_target(
    call: &Call,
    path: &Path,
    metadata: &Metadata,
    show: impl Fn(&Path) -> Vec<u8>,
) -> Outcome<Vec<u8>> {
    if !metadata.is_symlink() {
        return Ok(show(path));
    }
    Ok([show(path), show(&call.session.read_link(path).about(path)?)].join(&b" -> "[..]))
}

/// In seconds, with as many decimals as the precision says.
fn seconds(field: &Specifier, time: SystemTime) -> Vec<u8> {
    const NANOSECONDS: i128 = 1_000_000_000;
    let time = Timestamp::from(time);
    let Some(decimals @ 1..) = field.precision else { return field.integer(time.seconds, b'd') };
    let total = i128::from(time.seconds) * NANOSECONDS + i128::from(time.nanoseconds);
    let fraction = format!("{:09}", total.abs() % NANOSECONDS);
    let fraction: String = fraction.chars().chain(std::iter::repeat('0')).take(decimals).collect();
    field.number(field.sign(total < 0), &format!("{}.{fraction}", total.abs() / NANOSECONDS), true)
}

fn file_field(
    call: &Call,
    field: &Specifier,
    path: &Path,
    metadata: &Metadata,
    accounts: &mut Accounts,
) -> Outcome<Vec<u8>> {
    let decimal = |value: u64| field.integer(value, b'u');
    let date = |time| field.text(clock::format(time, clock::FULL));
    let mut account =
        |database, id| field.text(accounts.name(database, path, id).unwrap_or("UNKNOWN".into()));
    let quoted = |name: &Path| {
        let name = call.name(name);
        let quote: &[u8] = if name.contains(&b'\'') { b"\"" } else { b"'" };
        [quote, &name, quote].concat()
    };
    Ok(match (field.letter, field.second_letter) {
        (b'n', _) => field.text(call.name(path)),
        (b'N', _) => field.text(with_target(call, path, metadata, quoted)?),
        (b'F', _) if metadata.is_file() && metadata.is_empty() => field.text("regular empty file"),
        (b'F', _) => field.text(mode::describe(metadata.file_type()).1),
        (b'a', _) => field.integer(metadata.permissions(), b'o'),
        (b'A', _) => field.text(mode::symbolic(metadata)),
        (b'f', _) => field.integer(metadata.mode(), b'x'),
        (b's', _) => decimal(metadata.len()),
        (b'b', _) => decimal(metadata.blocks()),
        (b'B', _) => decimal(512),
        (b'o', _) => {
            let volume = call.session.volume(path).or_else(|_| call.session.volume("/"));
            decimal(volume.about(path)?.block_bytes)
        }
        (b'h', _) => decimal(metadata.nlink()),
        (b'u', _) => decimal(metadata.uid().into()),
        (b'g', _) => decimal(metadata.gid().into()),
        (b'U', _) => account(Database::Users, metadata.uid()),
        (b'G', _) => account(Database::Groups, metadata.gid()),
        (b'i', _) => decimal(files::inode_number(metadata)),
        (b'd', _) => decimal(metadata.dev()),
        (b'D', _) => field.integer(metadata.dev(), b'x'),
        (b'H', b'd') => decimal(libc::major(metadata.dev()).into()),
        (b'L', b'd') => decimal(libc::minor(metadata.dev()).into()),
        (b'H', b'r') => decimal(metadata.rdev().major.into()),
        (b'L', b'r') => decimal(metadata.rdev().minor.into()),
        (b't', _) => field.integer(metadata.rdev().major, b'x'),
        (b'T', _) => field.integer(metadata.rdev().minor, b'x'),
        (b'x', _) => date(metadata.accessed()),
        (b'y', _) => date(metadata.modified()),
        (b'z', _) => date(metadata.changed()),
        (b'w', _) => metadata.created().map_or_else(|| field.text("-"), date),
        (b'X', _) => seconds(field, metadata.accessed()),
        (b'Y', _) => seconds(field, metadata.modified()),
        (b'Z', _) => seconds(field, metadata.changed()),
        (b'W', _) => seconds(field, metadata.created().unwrap_or(SystemTime::UNIX_EPOCH)),
        _ => return field.unknown(),
    })
}

fn volume_field(call: &Call, field: &Specifier, path: &Path, volume: &Volume) -> Outcome<Vec<u8>> {
    let number = match field.letter {
        b'n' => return Ok(field.text(call.name(path))),
        b'T' => return Ok(field.text(&volume.format)),
        b's' | b'S' => volume.block_bytes,
        b'b' => volume.blocks,
        b'f' => volume.free_blocks,
        b'a' => volume.available_blocks,
        b'c' => volume.inodes,
        b'd' => volume.free_inodes,
        b'l' => volume.name_max_bytes,
        _ => return field.unknown(),
    };
    Ok(field.integer(number, b'u'))
}

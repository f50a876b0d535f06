//! `du`, `df` and `mount`.

use std::collections::HashSet;
use std::path::Path;

use keelfs_base::Printable;
use libfs::Mount;

use super::services;
use crate::arguments::{Arguments, OptionRow};
use crate::call::{Call, print_table};
use crate::command::Command;
use crate::files::{Follow, Visit, Walk};
use crate::outcome::{About, Outcome, shown, usage};
use crate::text::size;

const HUMAN: OptionRow = ("-h, --human-readable", "show sizes like 1.5M");
const KIBIBYTES: OptionRow = ("-k", "count in KiB (the default)");
const MEBIBYTES: OptionRow = ("-m", "count in MiB");

pub fn kibibytes_or_human(bytes: u64, is_human: bool) -> String {
    if is_human { size::human(bytes) } else { bytes.div_ceil(1 << 10).to_string() }
}

/// `bytes` in the unit that the last of the options chose.
fn scaled(arguments: &Arguments, bytes: u64) -> String {
    match arguments.last_of(&["-h", "-k", "-m", "-b"]) {
        Some("-b") => bytes.to_string(),
        Some("-m") => bytes.div_ceil(1 << 20).to_string(),
        unit => kibibytes_or_human(bytes, unit == Some("-h")),
    }
}

pub const DU: Command = Command::new("du", "[FILE]...", du)
    .about("Show the space that trees use. A file with several names counts once.")
    .options(&[
        ("-s, --summarize", "show only each operand"),
        ("-d, --max-depth=NUM", "show only NUM levels"),
        ("-a, --all", "show files too"),
        ("-c, --total", "show a grand total"),
        ("--apparent-size", "count lengths, not blocks"),
        ("-b, --bytes", "count lengths, in bytes"),
        ("-L, --dereference", "follow symlinks"),
        ("-x, --one-file-system", "leave out other volumes"),
        HUMAN,
        KIBIBYTES,
        MEBIBYTES,
    ]);

fn du(call: &mut Call, arguments: &Arguments) -> Outcome {
    let max_depth = match arguments.number("-d")? {
        depth if !arguments.has("-s") => depth.unwrap_or(usize::MAX),
        None | Some(0) if !arguments.has("-a") => 0,
        _ => return usage("-s excludes -a and -d"),
    };
    let is_apparent = arguments.has_any(&["--apparent-size", "-b"]);
    let follow = if arguments.has("-L") { Follow::Always } else { Follow::Never };
    let operands = arguments.operands_or(".");
    let may_repeat = operands.len() > 1 || follow == Follow::Always;
    let print = |call: &mut Call, bytes, path: &Path| {
        write!(call, "{}\t", scaled(arguments, bytes))?;
        call.write_name(path, "\n")
    };
    // The grand total, then the sum so far of each directory that is open.
    let (mut sums, mut counted) = (vec![0u64], HashSet::new());
    for operand in operands {
        let mut walk = Walk::new(&call.session, operand, follow).read_only();
        let mut device = None;
        while let Some(visit) = walk.next(call)? {
            let (entry, bytes) = match visit {
                Visit::Leave(entry) => (entry, sums.pop().unwrap_or_default()),
                Visit::Enter(entry) => {
                    let file = &entry.metadata;
                    let bytes =
                        if is_apparent { file.len() } else { file.blocks().saturating_mul(512) };
                    let is_elsewhere = *device.get_or_insert(file.dev()) != file.dev();
                    if is_elsewhere && arguments.has("-x")
                        || (may_repeat || file.nlink() > 1)
                            && !counted.insert((file.dev(), file.ino()))
                    {
                        walk.prune();
                        continue;
                    } else if file.is_dir() {
                        sums.push(bytes);
                        continue;
                    }
                    (entry, bytes)
                }
            };
            let is_listed = entry.metadata.is_dir() || entry.depth == 0 || arguments.has("-a");
            if is_listed && entry.depth <= max_depth {
                print(call, bytes, &entry.place.path)?;
            }
            sums[entry.depth] = sums[entry.depth].saturating_add(bytes);
        }
    }
    if arguments.has("-c") { print(call, sums[0], Path::new("total")) } else { Ok(()) }
}

pub const DF: Command = Command::new("df", "[FILE]...", df)
    .about("Show the free space of each volume, or of the file systems that hold the files.")
    .options(&[
        ("-i, --inodes", "count inodes instead"),
        ("-T, --print-type", "show the type"),
        HUMAN,
        KIBIBYTES,
        MEBIBYTES,
    ]);

fn df(call: &mut Call, arguments: &Arguments) -> Outcome {
    let unit = arguments.last_of(&["-h", "-k", "-m"]);
    let titles = match unit {
        _ if arguments.has("-i") => ["Inodes", "IUsed", "IFree", "IUse%"],
        Some("-h") => ["Size", "Used", "Avail", "Use%"],
        Some("-m") => ["1M-blocks", "Used", "Available", "Use%"],
        _ => ["1K-blocks", "Used", "Available", "Use%"],
    };
    let row = |source: &str, format: &str, figures: [String; 4], place: &str| {
        let start = [source].into_iter().chain(arguments.has("-T").then_some(format));
        start.map(String::from).chain(figures).chain([place.into()]).collect::<Vec<_>>()
    };
    let mut rows = vec![row("Filesystem", "Type", titles.map(String::from), "Mounted on")];
    let image = services::status(&call.session)?.image;
    let mounts = call.session.mounts().about("the image")?;
    let all = Vec::from_iter(mounts.iter().map(|mount| mount.directory.as_path()));
    let paths = if arguments.operands.is_empty() { &all } else { &arguments.operands };
    call.each(paths, |call, path| {
        let volume = call.session.volume(path).about(path)?;
        let (total, free, available) = match arguments.has("-i") {
            true => (volume.inodes, volume.free_inodes, volume.free_inodes),
            false => (volume.blocks, volume.free_blocks, volume.available_blocks),
        };
        let used = total.saturating_sub(free);
        let [total, used_text, available_text] = [total, used, available].map(|count| match unit {
            Some("-h") if arguments.has("-i") => size::human(count),
            _ if arguments.has("-i") => count.to_string(),
            _ => scaled(arguments, count.saturating_mul(volume.block_bytes)),
        });
        let share = match u128::from(used) + u128::from(available) {
            0 => "-".into(),
            usable => format!("{}%", (u128::from(used) * 100).div_ceil(usable)),
        };
        let figures = [total, used_text, available_text, share];
        let device = call.session.metadata(path).about(path)?.dev();
        let (source, place) = match mounts.iter().find(|mount| mount.dev == device) {
            Some(mount) => (source(&image, mount), mount.directory.as_path()),
            None => ("host".to_owned(), path),
        };
        rows.push(row(&source, &volume.format, figures, &shown(place).to_string()));
        Ok(())
    })?;
    let alignments = if arguments.has("-T") { "<<>>>><" } else { "<>>>><" };
    if rows.len() > 1 { print_table(call, alignments, " ", &rows) } else { Ok(()) }
}

/// Such as `card.img:2`.
fn source(image: &str, mount: &Mount) -> String {
    mount.partition.map_or(image.to_owned(), |number| format!("{image}:{number}"))
}

pub const MOUNT: Command = Command::new("mount", "", mount)
    .about("List the volumes. keelfs's own options --fstab and --mount say which there are.")
    .operands(0, 0);

fn mount(call: &mut Call, _: &Arguments) -> Outcome {
    let image = services::status(&call.session)?.image;
    for mount in call.session.mounts().about("the image")? {
        let volume = call.session.volume(&mount.directory).about(mount.directory.as_path())?;
        let (source, directory) = (source(&image, &mount), shown(&mount.directory));
        let access = if volume.read_only.is_some() { "ro" } else { "rw" };
        write!(call, "{source} on {directory} type {} ({access})", volume.format)?;
        if !volume.label.is_empty() {
            write!(call, " [{}]", Printable(volume.label.as_encoded_bytes()))?;
        }
        writeln!(call)?;
    }
    Ok(())
}

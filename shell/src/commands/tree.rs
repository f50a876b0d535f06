//! `tree`.

use std::num::NonZeroUsize;

use crate::arguments::Arguments;
use crate::call::Call;
use crate::command::Command;
use crate::files::{self, Entry, Follow, Walk};
use crate::outcome::Outcome;
use crate::text::{mode, size};

pub const TREE: Command =
    Command::new("tree", "[DIRECTORY]...", tree).about("Draw directories as trees.").options(&[
        ("-a", "show names that start with a dot"),
        ("-d", "show only directories"),
        ("-L=NUM", "go NUM levels deep"),
        ("-f", "show whole paths"),
        ("-F", "add one of / * | = to names"),
        ("-p", "show permissions"),
        ("-s", "show sizes"),
        ("-h", "show sizes like 1.5M"),
        ("--noreport", "leave out the counts at the end"),
    ]);

fn tree(call: &mut Call, arguments: &Arguments) -> Outcome {
    let max_depth = arguments.number("-L")?.map_or(usize::MAX, NonZeroUsize::get);
    let (shows_hidden, only_directories) = (arguments.has("-a"), arguments.has("-d"));
    let (mut directories, mut others) = (0u64, 0u64);
    for operand in arguments.operands_or(".") {
        let mut walk = Walk::new(&call.session, operand, Follow::Operands).read_only().filtered(
            move |name, file_type| {
                (shows_hidden || !name.as_encoded_bytes().starts_with(b"."))
                    && (!only_directories || file_type.is_dir())
            },
        );
        let mut trunks = Vec::new();
        while let Some(entry) = walk.next_entry(call)? {
            if let Some(level) = entry.depth.checked_sub(1) {
                trunks.truncate(level);
                write!(call, "{}{}", trunks.concat(), if entry.is_last { "└── " } else { "├── " })?;
                trunks.push(if entry.is_last { "    " } else { "│   " });
            }
            print_label(call, arguments, &entry)?;
            *(if entry.metadata.is_dir() { &mut directories } else { &mut others }) += 1;
            if entry.depth == max_depth {
                walk.prune();
            }
        }
    }
    if arguments.has("--noreport") {
        return Ok(());
    }
    write!(call, "\n{directories} director{}", if directories == 1 { "y" } else { "ies" })?;
    if !only_directories {
        write!(call, ", {others} file{}", if others == 1 { "" } else { "s" })?;
    }
    writeln!(call)
}

fn print_label(call: &mut Call, arguments: &Arguments, entry: &Entry) -> Outcome {
    let Entry { place, metadata, depth, .. } = entry;
    let path = &place.path;
    let mut details = Vec::from_iter(arguments.has("-p").then(|| mode::symbolic(metadata)));
    if arguments.has("-h") {
        details.push(format!("{:>4}", size::human(metadata.len())));
    } else if arguments.has("-s") {
        details.push(format!("{:>11}", metadata.len()));
    }
    if !details.is_empty() {
        write!(call, "[{}]  ", details.join(" "))?;
    }
    let name = if *depth == 0 || arguments.has("-f") { path } else { files::base_name(path) };
    if metadata.is_symlink() {
        let target = call.attempt(place.read_link())?.unwrap_or_default();
        call.write_name(name, " -> ")?;
        return call.write_name(target, "\n");
    }
    let is_marked = arguments.has("-F") && !files::bytes(name).ends_with(b"/");
    call.write_name(name, if is_marked { mode::indicator(metadata) } else { "" })?;
    writeln!(call)
}

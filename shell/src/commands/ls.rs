//! `ls`.

use std::ffi::OsString;
use std::time::{Duration, SystemTime};

use libfs::{FileType, Metadata};

use crate::arguments::Arguments;
use crate::call::Call;
use crate::command::Command;
use crate::files::{self, Accounts, Database, Follow, LoopCheck, Place};
use crate::outcome::{About, Outcome};
use crate::text::{clock, mode, size};

pub const LS: Command = Command::new("ls", "[FILE]...", ls)
    .about("List files, in byte order.")
    .options(&[
        ("-a, --all", "show names that start with a dot"),
        ("-A, --almost-all", "the same, but not . and .."),
        ("-d, --directory", "list directories, not what they hold"),
        ("-R, --recursive", "list subdirectories too"),
        ("-L, --dereference", "show what symlinks point to"),
        ("-l", "show mode, links, owner, group, size and time"),
        ("-n, --numeric-uid-gid", "-l with numbers for owner and group"),
        ("-g", "-l without the owner"),
        ("-o", "-l without the group"),
        ("--full-time", "-l with exact times"),
        ("-h, --human-readable", "show sizes like 1.5M"),
        ("-i, --inode", "show inode numbers"),
        ("-s, --size", "show the space in use, in KiB"),
        ("-F, --classify", "add one of / * @ | = to names"),
        ("-p", "add / to directories"),
        ("-1", "one name on each line (the default off a terminal)"),
        ("-C", "names in columns"),
        ("-t", "sort by time, newest first"),
        ("-S", "sort by size, largest first"),
        ("-r, --reverse", "reverse the order"),
        ("-u", "use the access time"),
        ("-c", "use the time of the last change to the inode"),
    ])
    .failing_with(2);

/// Half a year. Older files show their year instead of the time of day.
const RECENT: Duration = Duration::from_secs(31_556_952 / 2);
const COLUMN_GAP: usize = 2;
const DEFAULT_COLUMNS: usize = 80;

struct Item {
    name: OsString,
    place: Place,
    is_directory: bool,
    /// Left out if nothing needs it: a plain listing reads no inode.
    metadata: Option<Metadata>,
}

struct Lister<'a> {
    arguments: &'a Arguments<'a>,
    is_long: bool,
    accounts: Accounts,
    has_printed: bool,
}

fn ls(call: &mut Call, arguments: &Arguments) -> Outcome {
    let is_long = arguments.has_any(&["-l", "-n", "-g", "-o", "--full-time"]);
    let accounts = Accounts::new(&call.session);
    let mut lister = Lister { arguments, is_long, accounts, has_printed: false };
    let operands = arguments.operands_or(".");
    let enters_links = !is_long && !arguments.has_any(&["-d", "-F"]);
    let mut items = Vec::new();
    call.each(&operands, |call, path| {
        let own = files::metadata(&call.session, path, arguments.has("-L")).about(path)?;
        let target = (own.is_symlink() && enters_links).then(|| call.session.metadata(path));
        let metadata = target.and_then(Result::ok).filter(Metadata::is_dir).unwrap_or(own);
        let (name, is_directory) = (path.into(), metadata.is_dir());
        let place = Place::new(&call.session, path);
        items.push(Item { name, place, is_directory, metadata: Some(metadata) });
        Ok(())
    })?;
    lister.sort(&mut items);
    let (directories, others): (Vec<_>, Vec<_>) =
        items.into_iter().partition(|item| item.is_directory && !arguments.has("-d"));
    lister.print(call, &others, &directories)?;
    lister.has_printed = !others.is_empty();
    let has_titles = operands.len() > 1 || arguments.has("-R");
    directories.into_iter().try_for_each(|directory| lister.descend(call, directory, has_titles))
}

impl Lister<'_> {
    fn descend(&mut self, call: &mut Call, top: Item, has_titles: bool) -> Outcome {
        let follow = if self.arguments.has("-L") { Follow::Always } else { Follow::Operands };
        let (mut pending, mut loops) = (vec![(top, 0)], LoopCheck::new(follow));
        while let Some((Item { place, metadata: Some(metadata), .. }, depth)) = pending.pop() {
            let admitted = loops.admit(&place, &metadata, depth);
            let listed = admitted.and_then(|()| self.list(call, &place, has_titles));
            let items = call.attempt(listed)?.unwrap_or_default().into_iter().rev();
            let below =
                items.filter(|item| item.is_directory && item.name != "." && item.name != "..");
            pending
                .extend(below.filter(|_| self.arguments.has("-R")).map(|item| (item, depth + 1)));
        }
        Ok(())
    }

    fn list(&mut self, call: &mut Call, directory: &Place, has_title: bool) -> Outcome<Vec<Item>> {
        let arguments = self.arguments;
        let (mut entries, listed) =
            files::readable_entries(&directory.session, &directory.relative);
        match listed.about(&directory.path) {
            listed if entries.is_empty() => listed?,
            listed => _ = call.attempt(listed)?,
        }
        match arguments.last_of(&["-a", "-A"]) {
            Some("-a") => {
                entries.extend([".", ".."].map(|name| (name.into(), FileType::Directory)))
            }
            Some(_) => {}
            None => entries.retain(|(name, _)| !name.as_encoded_bytes().starts_with(b".")),
        }
        let needs_metadata =
            self.is_long || arguments.has_any(&["-i", "-s", "-F", "-t", "-S", "-u", "-c", "-L"]);
        let (mut items, inside) = (Vec::new(), directory.entered());
        for (name, file_type) in entries {
            call.shell.check_interrupt()?;
            let place = inside.child(&name);
            let mut item = Item { name, place, is_directory: file_type.is_dir(), metadata: None };
            if needs_metadata || item.is_directory && arguments.has("-R") {
                let metadata = item.place.metadata(arguments.has("-L"));
                let Some(metadata) = call.attempt(metadata.about(&item.place.path))? else {
                    continue;
                };
                (item.is_directory, item.metadata) = (metadata.is_dir(), Some(metadata));
            }
            items.push(item);
        }
        self.sort(&mut items);
        if has_title {
            call.write(if std::mem::replace(&mut self.has_printed, true) { b"\n" } else { b"" })?;
            call.write_name(&directory.path, ":\n")?;
        }
        if self.is_long || arguments.has("-s") {
            let blocks = items.iter().flat_map(|item| &item.metadata).map(Metadata::blocks);
            writeln!(call, "total {}", self.space(blocks.fold(0, u64::saturating_add)))?;
        }
        self.print(call, &items, &[]).map(|()| items)
    }

    fn time(&self, metadata: &Metadata) -> SystemTime {
        match self.arguments.last_of(&["-u", "-c"]) {
            Some("-u") => metadata.accessed(),
            Some(_) => metadata.changed(),
            None => metadata.modified(),
        }
    }

    fn sort(&self, items: &mut [Item]) {
        use std::cmp::Reverse;
        items.sort_by(|left, right| left.name.cmp(&right.name));
        let by_time = (!self.is_long && self.arguments.has_any(&["-u", "-c"])).then_some("-t");
        match self.arguments.last_of(&["-t", "-S"]).or(by_time) {
            Some("-t") => {
                items.sort_by_key(|item| Reverse(item.metadata.as_ref().map(|it| self.time(it))))
            }
            Some(_) => items.sort_by_key(|item| Reverse(item.metadata.as_ref().map(Metadata::len))),
            None => {}
        }
        if self.arguments.has("-r") {
            items.reverse();
        }
    }

    fn space(&self, blocks: u64) -> String {
        super::space::kibibytes_or_human(blocks.saturating_mul(512), self.arguments.has("-h"))
    }

    /// The cells before a name, each with whether it is aligned to the left.
    fn cells(&mut self, item: &Item, minor_width: usize) -> Vec<(String, bool)> {
        let (arguments, mut cells) = (self.arguments, Vec::new());
        let Some(metadata) = &item.metadata else { return cells };
        cells.extend(
            arguments.has("-i").then(|| (files::inode_number(metadata).to_string(), false)),
        );
        cells.extend(arguments.has("-s").then(|| (self.space(metadata.blocks()), false)));
        if !self.is_long {
            return cells;
        }
        cells.extend([(mode::symbolic(metadata), true), (metadata.nlink().to_string(), false)]);
        for (hidden_by, database, id) in
            [("-g", Database::Users, metadata.uid()), ("-o", Database::Groups, metadata.gid())]
        {
            if !arguments.has(hidden_by) {
                let name = (!arguments.has("-n"))
                    .then(|| self.accounts.name(database, &item.place.path, id));
                cells.push(name.flatten().map_or((id.to_string(), false), |name| (name, true)));
            }
        }
        let length = match metadata.rdev() {
            device if mode::is_device(metadata) => {
                format!("{}, {:minor_width$}", device.major, device.minor)
            }
            _ if arguments.has("-h") => size::human(metadata.len()),
            _ => metadata.len().to_string(),
        };
        let time = self.time(metadata);
        let layout = match time.elapsed() {
            _ if arguments.has("--full-time") => clock::FULL,
            Ok(age) if age < RECENT => "%b %e %H:%M",
            _ => "%b %e  %Y",
        };
        cells.extend([(length, false), (clock::format(time, layout), false)]);
        cells
    }

    fn label(&self, call: &mut Call, item: &Item) -> Outcome<Vec<u8>> {
        let mut label = call.name(&item.name);
        let mut marked = item.metadata.clone();
        if self.is_long && marked.as_ref().is_some_and(Metadata::is_symlink) {
            let target = call.attempt(item.place.read_link())?.unwrap_or_default();
            label.extend([&b" -> "[..], &call.name(target)].concat());
            marked = self.arguments.has("-F").then(|| item.place.metadata(true).ok()).flatten();
        }
        label.extend(match self.arguments.last_of(&["-F", "-p"]) {
            Some("-F") => marked.as_ref().map_or("", mode::indicator).bytes(),
            Some(_) if item.is_directory => "/".bytes(),
            _ => "".bytes(),
        });
        Ok(label)
    }

    /// As in coreutils, the directories among the operands count for the columns' widths.
    fn print(&mut self, call: &mut Call, items: &[Item], unprinted: &[Item]) -> Outcome {
        let minors = items.iter().flat_map(|item| &item.metadata).map(|it| it.rdev().minor);
        let minor_width = minors.max().unwrap_or(0).to_string().len();
        let rows: Vec<_> =
            items.iter().chain(unprinted).map(|item| self.cells(item, minor_width)).collect();
        let width = |column: usize| {
            rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.0.len()).max()
        };
        let widths: Vec<_> = (0..).map_while(width).collect();
        let mut lines = Vec::new();
        for (item, row) in items.iter().zip(rows) {
            let cells = row.iter().zip(&widths).map(|((text, to_left), &width)| match to_left {
                true => format!("{text:<width$} "),
                false => format!("{text:>width$} "),
            });
            lines.push([cells.collect::<String>().into(), self.label(call, item)?].concat());
        }
        let in_columns =
            self.arguments.last_of(&["-1", "-C"]).map_or(call.on_terminal, |it| it == "-C");
        print_columns(
            call,
            &lines,
            if in_columns && !self.is_long { terminal_columns() } else { 0 },
        )
    }
}

fn terminal_columns() -> usize {
    console::Term::stdout().size_checked().map_or(DEFAULT_COLUMNS, |(_, columns)| columns.into())
}

/// Fills as many columns as fit in `room`, each from top to bottom.
fn print_columns(call: &mut Call, labels: &[Vec<u8>], room: usize) -> Outcome {
    let width = |label: &Vec<u8>| console::measure_text_width(&String::from_utf8_lossy(label));
    let widths: Vec<_> = labels.iter().map(width).collect();
    let layout = |rows: usize| -> Vec<usize> {
        widths.chunks(rows).map(|column| column.iter().max().unwrap_or(&0) + COLUMN_GAP).collect()
    };
    let heights = (2..=labels.len().min(room / (COLUMN_GAP + 1)))
        .rev()
        .map(|count| labels.len().div_ceil(count));
    let mut fitting =
        heights.filter(|rows| layout(*rows).iter().sum::<usize>() < room + COLUMN_GAP);
    let rows = fitting.next().unwrap_or(labels.len());
    let columns = layout(rows.max(1));
    for row in 0..rows {
        for (index, column) in (row..labels.len()).step_by(rows).zip(&columns) {
            call.write(&labels[index])?;
            let is_last = index + rows >= labels.len();
            call.write(&if is_last { vec![b'\n'] } else { vec![b' '; column - widths[index]] })?;
        }
    }
    Ok(())
}

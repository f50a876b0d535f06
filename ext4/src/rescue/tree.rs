//! Walking the tree from the root, and then the files that it has lost, into lost+found.

use keelfs_base::{Ino, Kind, Printable, Result, Stat};
use rustc_hash::{FxHashMap, FxHashSet};

use super::directories::Name;
use super::doubts::{Doubts, Verdict};
use super::inodes::Loaded;
use super::{Contents, Entry, Event, Rescuer, Sink};
use crate::finding::InodeDamage;
use crate::inode::Inode;
use crate::raw::features::Features;
use crate::raw::inode::{FLAG_ENCRYPTED, ROOT};
use crate::raw::superblock::OLD_FIRST_INODE;

const LOST_AND_FOUND: &[u8] = b"lost+found";
/// What lies deeper starts again in lost+found. A writer holds a descriptor for each level.
const DEPTH_MAX: usize = 512;
const PATH_MAX_BYTES: usize = 8 << 10;
/// For all the directories that are being walked.
const NAMES_MAX: usize = 1 << 23;
/// For the paths of files with several names. Past it, a further name is a copy.
const LINKED_PATHS_MAX_BYTES: usize = 256 << 20;
/// How many disks' worth of blocks may be claimed again: by damage, and with `shared_blocks`.
const SPARE_DISKS: [u64; 2] = [4, 64];

/// What the first walk tells the second.
#[derive(Default)]
pub struct Survey {
    pub total_bytes: u64,
    named_twice: FxHashSet<Ino>,
    nameless: Option<Vec<Ino>>,
    adopts: bool,
}

pub fn survey(volume: &mut Rescuer) -> Result<Survey> {
    Walk::run(volume, Survey::default(), None)
}

pub fn copy(volume: &mut Rescuer, survey: Survey, sink: &mut dyn Sink) -> Result<()> {
    Walk::run(volume, survey, Some(sink)).map(drop)
}

struct Level {
    path_bytes: usize,
    /// The next is last.
    names: Vec<Name>,
}

struct Walk<'w, 'a, 's> {
    volume: &'w mut Rescuer<'a>,
    survey: Survey,
    /// The first walk has none.
    sink: Option<&'w mut (dyn Sink + 's)>,
    path: Vec<u8>,
    levels: Vec<Level>,
    waiting_names: usize,
    /// Each inode that a name has led to, and whether it was entered as a directory.
    visited: FxHashMap<Ino, bool>,
    /// Of the files that have further names, with whether they are doubtful.
    linked_paths: FxHashMap<Ino, (Vec<u8>, bool)>,
    linked_bytes: usize,
    /// Those whose names cannot be used.
    displaced: Vec<Ino>,
    /// The names in the volume's own lost+found.
    taken: FxHashSet<Box<[u8]>>,
    has_lost_and_found: bool,
}

impl<'w, 'a, 's> Walk<'w, 'a, 's> {
    fn run(
        volume: &'w mut Rescuer<'a>,
        survey: Survey,
        sink: Option<&'w mut (dyn Sink + 's)>,
    ) -> Result<Survey> {
        let disks = SPARE_DISKS[usize::from(volume.lenient.has(Features::SHARED_BLOCKS))];
        volume.claims.restart(volume.reader.cache.disk_blocks().saturating_mul(disks));
        let mut walk = Self {
            volume,
            survey,
            sink,
            path: Vec::new(),
            levels: Vec::new(),
            waiting_names: 0,
            visited: FxHashMap::default(),
            linked_paths: FxHashMap::default(),
            linked_bytes: 0,
            displaced: Vec::new(),
            taken: FxHashSet::default(),
            has_lost_and_found: false,
        };
        walk.subtree(ROOT, Some(Kind::Directory), Doubts::default())?;
        let nameless = match walk.survey.nameless.take() {
            Some(nameless) => nameless,
            None => walk.volume.find_nameless(&|ino| walk.visited.contains_key(&ino))?,
        };
        let mut rest = nameless.iter().copied();
        while let Some(ino) = walk.displaced.pop().or_else(|| rest.next()) {
            walk.adopt(ino)?;
        }
        walk.volume.poll()?;
        Ok(Survey { nameless: Some(nameless), adopts: walk.has_lost_and_found, ..walk.survey })
    }

    /// Puts an inode into lost+found, unless it has been reached meanwhile.
    fn adopt(&mut self, ino: Ino) -> Result<()> {
        if self.visited.contains_key(&ino) {
            return Ok(());
        }
        self.path = LOST_AND_FOUND.to_vec();
        if !std::mem::replace(&mut self.has_lost_and_found, true) {
            let (layout, time) = (&self.volume.lenient, self.volume.written_at);
            let blank = Inode::blank(layout, Ino(0), Kind::Directory, 0).stat(layout);
            let stat = Stat { permissions: 0o700, accessed: time, modified: time, ..blank };
            self.send(stat, Contents::None, Vec::new())?;
        }
        let mut name = format!("#{ino}").into_bytes();
        while self.taken.contains(&name[..]) {
            name.push(b'~');
        }
        self.path.push(b'/');
        self.path.extend(name);
        let mut doubts = Doubts::default();
        doubts.add(Verdict::Nameless, format_args!("inode {ino} has lost its name"));
        self.subtree(ino, None, doubts)
    }

    /// Copies what has the current path, and all below it.
    fn subtree(&mut self, ino: Ino, kind: Option<Kind>, doubts: Doubts) -> Result<()> {
        self.visit(&Name { name: Box::default(), ino, kind, is_stray: false }, doubts)?;
        while let Some(level) = self.levels.last_mut() {
            let Some(name) = level.names.pop() else {
                self.levels.pop();
                continue;
            };
            self.waiting_names -= 1;
            self.path.truncate(level.path_bytes);
            self.path.extend((level.path_bytes > 0).then_some(b'/').iter().chain(&name.name));
            self.visit(&name, Doubts::default())?;
        }
        Ok(())
    }

    fn visit(&mut self, name: &Name, mut doubts: Doubts) -> Result<()> {
        self.volume.poll()?;
        let ino = name.ino;
        let is_reserved = ino != ROOT && ino.0 < OLD_FIRST_INODE
            || self.volume.lenient.hidden_inodes.contains(&ino);
        if is_reserved {
            doubts.add(Verdict::Missing, format_args!("no name may lead to inode {ino}"));
            return self.report(&doubts);
        }
        match self.volume.load(ino, name.kind, &mut doubts) {
            Ok(loaded) if name.is_stray && loaded.inode.raw.links == 0 => return Ok(()),
            Ok(loaded) => self.place(name, loaded, &mut doubts)?,
            Err(error) => doubts.note(Verdict::Missing, error),
        }
        self.report(&doubts)
    }

    /// Decides whether an inode gets the current path.
    fn place(&mut self, name: &Name, loaded: Loaded, doubts: &mut Doubts) -> Result<()> {
        let (ino, is_directory) = (name.ino, loaded.inode.kind.is_dir());
        if name.is_stray {
            doubts.add(Verdict::Doubtful, "its name is from a damaged block");
        }
        if loaded.inode.raw.links == 0 && !loaded.is_guessed {
            doubts.add(Verdict::Doubtful, format_args!("inode {ino} is marked as deleted"));
        }
        if name.kind.is_some_and(|kind| kind != loaded.inode.kind) && !loaded.is_damaged {
            doubts.add(
                Verdict::Doubtful,
                format_args!("inode {ino} has another type than its name says"),
            );
        }
        if loaded.inode.raw.has(FLAG_ENCRYPTED) && !loaded.is_guessed {
            self.visited.insert(ino, false);
            doubts.add(Verdict::Missing, "it is encrypted, and keelfs cannot decrypt");
            return Ok(());
        }
        if self.visited.get(&ino) == Some(&true) {
            doubts.add(
                Verdict::Missing,
                format_args!("directory {ino} was copied under another name"),
            );
            return Ok(());
        }
        let is_misplaced = match is_directory {
            true => self.levels.len() == DEPTH_MAX || self.path.len() > PATH_MAX_BYTES,
            false => self.path.is_empty() || self.path == LOST_AND_FOUND,
        };
        if is_misplaced {
            let why = if is_directory { "it lies too deep" } else { "it is not a directory" };
            doubts.add(Verdict::Missing, format_args!("{why}; look for lost+found/#{ino}"));
            self.displaced.push(ino);
            return Ok(());
        }
        if self.visited.insert(ino, is_directory).is_some() {
            self.survey.named_twice.insert(ino);
            if let Some((path, is_doubtful)) = self.linked_paths.get(&ino).cloned() {
                if is_doubtful {
                    doubts.add(
                        Verdict::Doubtful,
                        format_args!("it is another name of /{}", Printable(&path)),
                    );
                }
                return self.send(self.stat(&loaded), Contents::HardLink(path), Vec::new());
            }
            if self.sink.is_none() {
                return Ok(());
            }
        }
        self.copy(loaded, doubts)?;
        let is_linkable = !is_directory && doubts.verdict < Some(Verdict::Missing);
        if is_linkable
            && self.survey.named_twice.contains(&ino)
            && self.linked_bytes < LINKED_PATHS_MAX_BYTES
        {
            self.linked_bytes += self.path.len();
            self.linked_paths
                .insert(ino, (self.path.clone(), doubts.verdict > Some(Verdict::Nameless)));
        }
        Ok(())
    }

    fn copy(&mut self, loaded: Loaded, doubts: &mut Doubts) -> Result<()> {
        match loaded.inode.kind {
            Kind::Directory => self.enter(&loaded, doubts),
            Kind::File => self.copy_file(loaded, doubts),
            Kind::Symlink => match self.volume.reader.symlink_target(&loaded.inode) {
                Ok(target) => self.send_inode(&loaded, Contents::Symlink(target), doubts),
                Err(error) => {
                    doubts.note(Verdict::Missing, error);
                    Ok(())
                }
            },
            _ if loaded.is_guessed => {
                doubts.verdict = Some(Verdict::Missing);
                Ok(())
            }
            _ => self.send_inode(&loaded, Contents::None, doubts),
        }
    }

    fn enter(&mut self, loaded: &Loaded, doubts: &mut Doubts) -> Result<()> {
        let mut names = self.volume.list(&loaded.inode, NAMES_MAX - self.waiting_names, doubts)?;
        if names.is_empty() && loaded.is_guessed {
            doubts.verdict = Some(Verdict::Missing);
            return Ok(());
        }
        names.dedup_by(|next, first| {
            let is_repeated = next.name == first.name;
            if is_repeated && !next.is_stray {
                doubts.add(
                    Verdict::Doubtful,
                    format_args!("it has the name {:?} twice", Printable(&next.name)),
                );
                self.displaced.push(next.ino);
            }
            is_repeated
        });
        if self.path == LOST_AND_FOUND {
            self.taken = names.iter().map(|it| it.name.clone()).collect();
        }
        names.reverse();
        self.waiting_names += names.len();
        self.levels.push(Level { path_bytes: self.path.len(), names });
        self.send_inode(loaded, Contents::None, doubts)
    }

    fn copy_file(&mut self, mut loaded: Loaded, doubts: &mut Doubts) -> Result<()> {
        let (inode, mut inline) = (&mut loaded.inode, Vec::new());
        let (extents, is_count_right) = self.volume.extents(inode, doubts);
        let end = extents.last().map_or(0, |last| last.end()) * self.volume.reader.block_bytes();
        if !loaded.has_size {
            inode.raw.set_size(end);
        } else if !self.volume.size_covers(inode, end) {
            doubts.note(Verdict::Doubtful, inode.damaged(InodeDamage::Size(inode.raw.size())));
            if is_count_right && self.volume.has_shrunk(inode, &extents) {
                inode.raw.set_size(end);
            }
        }
        let size = inode.raw.size();
        let mut runs = self.volume.runs(size, &extents);
        if inode.is_inline() && size > 0 {
            inline = self.volume.inline_data(inode, doubts);
            inline.truncate(size.min(inline.len() as u64) as usize);
            runs.push(0..inline.len() as u64);
        }
        if runs.is_empty()
            && (loaded.is_guessed || size > 0 && doubts.verdict >= Some(Verdict::Partial))
        {
            doubts.verdict = Some(Verdict::Missing);
            return Ok(());
        }
        let bytes: u64 = runs.iter().map(|run| run.end - run.start).sum();
        self.survey.total_bytes = self.survey.total_bytes.saturating_add(bytes);
        self.send_inode(&loaded, Contents::Runs(runs), doubts)?;
        let Some(sink) = self.sink.as_deref_mut() else { return Ok(()) };
        sink.data(&inline)?;
        self.volume.send_data(size, &extents, doubts, sink)
    }

    /// A damaged mode must neither grant rights nor lock the user out.
    fn stat(&self, loaded: &Loaded) -> Stat {
        let mut stat = loaded.inode.stat(&self.volume.lenient);
        if loaded.is_damaged {
            stat.permissions =
                stat.permissions & 0o777 | if stat.kind.is_dir() { 0o700 } else { 0o600 };
        }
        // Its own mode must not keep out the files that will be added to it.
        if self.survey.adopts && self.path == LOST_AND_FOUND {
            stat.permissions |= 0o700;
        }
        stat
    }

    fn send_inode(
        &mut self,
        loaded: &Loaded,
        contents: Contents,
        doubts: &mut Doubts,
    ) -> Result<()> {
        let xattrs =
            if self.sink.is_some() { self.volume.xattrs(loaded, doubts) } else { Vec::new() };
        self.send(self.stat(loaded), contents, xattrs)
    }

    fn send(
        &mut self,
        stat: Stat,
        contents: Contents,
        xattrs: Vec<(Vec<u8>, Vec<u8>)>,
    ) -> Result<()> {
        let Some(sink) = &mut self.sink else { return Ok(()) };
        sink.event(Event::Entry(Entry { path: self.path.clone(), stat, contents, xattrs }))
    }

    fn report(&mut self, doubts: &Doubts) -> Result<()> {
        let (Some(sink), Some(line)) = (&mut self.sink, doubts.line()) else { return Ok(()) };
        self.volume.poll()?;
        sink.event(Event::Problem(Some(self.path.clone()), line))
    }
}

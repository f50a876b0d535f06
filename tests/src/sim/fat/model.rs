//! What a FAT should hold, and names to try on it.

use std::collections::BTreeMap;
use std::rc::Rc;

use fastrand::Rng;

use super::judges::View;

pub type FileId = u32;

const DEPTH_MAX: usize = 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Named {
    /// In the case that it was given.
    pub path: String,
    /// `None` for a directory.
    pub file: Option<FileId>,
}

#[derive(Clone, Default)]
pub struct Model {
    /// By their paths in upper case.
    pub names: BTreeMap<String, Named>,
    /// With those that are only open.
    pub files: BTreeMap<FileId, Rc<Vec<u8>>>,
    next_file: FileId,
}

impl Model {
    pub fn view(&self) -> View {
        let contents = |named: &Named| named.file.map(|file| self.files[&file].clone());
        self.names.values().map(|named| (named.path.clone(), contents(named))).collect()
    }

    pub fn find(&self, path: &str) -> Option<&Named> {
        self.names.get(&path.to_uppercase())
    }

    /// What lies in a directory, however deep.
    pub fn below(&self, path: &str) -> Vec<Named> {
        let path = path.to_uppercase();
        self.names.range(format!("{path}/")..format!("{path}0")).map(|it| it.1.clone()).collect()
    }

    pub fn add(&mut self, path: &str, file: Option<FileId>) {
        self.names.insert(path.to_uppercase(), Named { path: path.to_owned(), file });
    }

    pub fn new_file(&mut self) -> FileId {
        self.next_file += 1;
        self.files.insert(self.next_file, Rc::default());
        self.next_file
    }

    pub fn contents(&mut self, file: FileId) -> &mut Vec<u8> {
        Rc::make_mut(self.files.get_mut(&file).unwrap())
    }

    pub fn remove(&mut self, path: &str) -> Named {
        self.names.remove(&path.to_uppercase()).unwrap()
    }

    /// A name that is replaced keeps its case.
    pub fn rename(&mut self, from: &str, to: &str) {
        let (inside, source) = (self.below(from), self.remove(from));
        let to = self.find(to).map_or(to.to_owned(), |old| old.path.clone());
        self.add(&to, source.file);
        inside.iter().for_each(|named| drop(self.remove(&named.path)));
        for Named { path, file } in inside {
            self.add(&format!("{to}{}", &path[source.path.len()..]), file);
        }
    }

    /// Forgets the files that have no name, other than the `open` ones.
    pub fn reclaim(&mut self, open: &[FileId]) {
        let named: Vec<_> = self.names.values().filter_map(|named| named.file).collect();
        self.files.retain(|file, _| open.contains(file) || named.contains(file));
    }

    pub fn pick(&self, rng: &mut Rng, is_wanted: impl Fn(&Named) -> bool) -> Option<Named> {
        let wanted: Vec<_> = self.names.values().filter(|named| is_wanted(named)).collect();
        rng.choice(wanted).cloned()
    }

    /// A path in a directory that exists. It may be taken.
    pub fn pick_path(&self, rng: &mut Rng) -> String {
        let is_parent = |it: &Named| it.file.is_none() && it.path.matches('/').count() < DEPTH_MAX;
        let parent = self.pick(rng, is_parent).filter(|_| rng.u32(..3) > 0);
        format!("{}/{}", parent.map(|it| it.path).unwrap_or_default(), pick_name(rng))
    }

    /// Two paths for a rename that is allowed: to a free name, to another case, or over a file or an
    /// empty directory.
    pub fn pick_rename(&self, rng: &mut Rng) -> Option<(String, String)> {
        let source = self.pick(rng, |_| true)?;
        let (parent, name) = source.path.rsplit_once('/')?;
        let to = match rng.u32(..8) {
            0 => format!("{parent}/{}", respell(rng, name)),
            1 | 2 => format!("{parent}/{}", pick_name(rng)),
            3 => self.pick(rng, |it| it.file.is_some() == source.file.is_some())?.path,
            _ => self.pick_path(rng),
        };
        let is_replaceable = |old: &Named| {
            old.file.is_some() == source.file.is_some() && self.below(&to).is_empty()
                || *old == source
        };
        let is_inside = to.to_uppercase().starts_with(&format!("{}/", source.path.to_uppercase()));
        let longest = self.below(&source.path).iter().map(|it| it.path.len()).max().unwrap_or(0);
        let is_allowed = !is_inside && self.find(&to).is_none_or(is_replaceable);
        (is_allowed && to != source.path && longest + to.len() < 1500).then_some((source.path, to))
    }
}

/// Short names in each case, long ones whose aliases clash, and ones that span sectors.
fn pick_name(rng: &mut Rng) -> String {
    let number = rng.u32(..12);
    match rng.u32(..20) {
        0..=2 => format!("SHORT{number}.BIN"),
        3..=5 => format!("low{number}.txt"),
        6 => format!("LOW{number}.txt"),
        7 | 8 => format!("Mixed{number}"),
        9..=13 => format!("a long name, number {number}.text"),
        14 => format!(".hidden{number}.a.b"),
        15 => format!("Größenwahn 日本語 {number}"),
        16 | 17 => format!("{}{number}", "w".repeat(12 + 13 * number as usize)),
        18 => format!("exactly 13 c{}", number % 10),
        _ => format!("{}{number}", "x".repeat(196 + 5 * number as usize)),
    }
}

/// The same name, as far as FAT cares.
pub fn respell(rng: &mut Rng, name: &str) -> String {
    if rng.bool() { name.to_ascii_uppercase() } else { name.to_ascii_lowercase() }
}

pub fn pick_bytes(rng: &mut Rng) -> Vec<u8> {
    let most = [40, 600, 5000, 5000, 40_000, 150_000][rng.usize(..6)];
    let mut bytes = vec![0; rng.usize(1..most)];
    rng.fill(&mut bytes);
    bytes
}

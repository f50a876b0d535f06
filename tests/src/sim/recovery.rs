//! Judging an image after a power cut: it must recover to a moment of the history that is no
//! earlier than the last sync, and be consistent.

use std::cell::RefCell;
use std::rc::Rc;

use fastrand::Rng;
use keelfs_wire::Notice;
use libfs::Session;

use super::Tally;
use super::disk::{Access, Platter};
use super::images::{FILLER, Profile};
use super::model::{Body, Seen, View};
use super::ops::{History, Moment, XATTR_NAME};
use super::world::{Settings, World};
use crate::{Scratch, assert_clean, run, tool};

/// An image that a power cut left, and the moments that it may recover to.
pub struct Cut {
    pub platter: Platter,
    pub earliest: usize,
    /// One operation may have been published and not yet answered.
    pub latest: usize,
}

impl Cut {
    pub fn new(platter: Platter, history: &History) -> Self {
        Self { platter, earliest: history.synced, latest: history.moments.len() }
    }
}

pub fn read_view(session: &Session, has_xattrs: bool) -> View {
    let (mut view, mut directories) = (View::new(), vec![String::new()]);
    while let Some(directory) = directories.pop() {
        for entry in session.read_dir(format!("{directory}/")).unwrap() {
            let name = entry.unwrap().file_name().to_str().unwrap().to_owned();
            if [FILLER, "lost+found"].contains(&name.as_str()) {
                continue;
            }
            let path = format!("{directory}/{name}");
            let metadata = session.symlink_metadata(&path).unwrap();
            let mut seen = Seen { body: Body::Directory, links: 0, xattr: None };
            if metadata.is_dir() {
                directories.push(path.clone());
            } else if metadata.is_symlink() {
                seen.body =
                    Body::Symlink(session.read_link(&path).unwrap().to_str().unwrap().to_owned());
            } else {
                seen.body = Body::File(Rc::new(session.read(&path).unwrap()));
                seen.links = metadata.nlink();
                seen.xattr =
                    has_xattrs.then(|| session.xattr(&path, XATTR_NAME).unwrap()).flatten();
            }
            assert!(view.insert(path, seen).is_none(), "a name is listed twice");
        }
    }
    view
}

/// Whether `view` is `before` with the first steps of the write that led to `after`.
fn is_between(view: &View, before: &View, after: &Moment, has_holes: bool) -> bool {
    let Some(offset) = after.stepped_from else { return false };
    let is_partial =
        |path: &String, seen: &Seen| match (&seen.body, &before[path], &after.view[path].body) {
            (Body::File(now), Seen { body: Body::File(old), links, xattr }, Body::File(new)) => {
                let done = now.iter().zip(new.iter()).take_while(|(a, b)| a == b).count();
                (seen.links, &seen.xattr) == (*links, xattr)
                    && (done > offset || !has_holes)
                    && now.len() == old.len().max(done)
                    && now.get(done..) == old.get(done..).or(Some(&[]))
            }
            _ => false,
        };
    view.keys().eq(before.keys())
        && view.iter().all(|(path, seen)| *seen == before[path] || is_partial(path, seen))
}

pub fn describe(view: &View) -> String {
    let line = |(path, seen): (&String, &Seen)| match &seen.body {
        Body::File(bytes) => {
            let crc = keelfs_block_server::crc32c(0, bytes);
            format!("{path:.40}: {} bytes, crc {crc:08x}, {} links\n", bytes.len(), seen.links)
        }
        other => format!("{path:.40}: {other:.40?}\n"),
    };
    view.iter().map(line).collect()
}

pub struct Judge<'a> {
    pub profile: &'static Profile,
    pub moments: &'a [Moment],
    pub rng: &'a mut Rng,
    pub tally: &'a mut Tally,
}

impl Judge<'_> {
    /// Recovers with keelfs, under kills and perhaps with another power cut on the way.
    pub fn recover(&mut self, cut: &Cut, is_rough: bool) -> View {
        self.tally.power_cuts += 1;
        let steps_per_kill = if is_rough { 200 } else { 0 };
        let mut world = World::boot(
            cut.platter.clone(),
            Settings { seed: self.rng.u64(..), steps_per_kill, ..Settings::calm() },
        );
        let again = Rc::new(RefCell::new(None));
        if is_rough {
            let (again, mut rng, mut accesses) = (again.clone(), self.rng.fork(), 0);
            world.machine.disk.watch(move |drive, access| {
                accesses += usize::from(access == Access::Flush);
                if access == Access::Flush && rng.usize(..accesses) == 0 {
                    again.replace(Some(drive.cut_at_random(&mut rng)));
                }
                Ok(())
            });
        }
        let view = self.inspect(&mut world, cut);
        *self.tally += world.tally;
        if let Some(platter) = again.take() {
            self.recover(&Cut { platter, ..*cut }, false);
        }
        view
    }

    fn inspect(&mut self, world: &mut World, cut: &Cut) -> View {
        let has_xattrs = !self.profile.is_xv6();
        let seen = world.with_session(move |it| {
            (read_view(it, has_xattrs), libfs::raw::check(it).unwrap().problems)
        });
        world.stop().unwrap();
        let (view, problems) = seen.unwrap();
        assert_eq!(problems, [""; 0], "the recovered image is inconsistent");
        let last = cut.latest.min(self.moments.len() - 1);
        let matches = |index: usize| {
            let moment = &self.moments[index];
            moment.view == view
                || index > cut.earliest
                    && is_between(&view, &self.moments[index - 1].view, moment, has_xattrs)
        };
        assert!(
            (cut.earliest..=last).any(matches),
            "the image recovered to none of moments {} to {last}\nit has:\n{}the first has:\n{}",
            cut.earliest,
            describe(&view),
            describe(&self.moments[cut.earliest].view),
        );
        view
    }

    /// Without a log, an image must be right or else say that it is not clean.
    pub fn recover_without_log(&mut self, cut: &Cut) {
        self.tally.power_cuts += 1;
        let mut settings = Settings::calm();
        settings.options.read_only = true;
        let mut world = World::boot(cut.platter.clone(), settings);
        world.with_session(|session| drop(session.volume("/")));
        let warns =
            |notice: &Notice| matches!(notice, Notice::Warning(text) if text.contains("not clean"));
        if !world.machine.notices.borrow().iter().any(warns) {
            self.inspect(&mut world, cut);
        }
    }

    /// Lets e2fsck replay the journal. It must find nothing to mend, and leave the same files.
    pub fn compare_with_e2fsck(&mut self, cut: &Cut, ours: &View) {
        self.tally.e2fsck_runs += 1;
        let scratch = Scratch::new();
        let image = scratch.join("image");
        cut.platter.save(&image);
        // Preening replays the journal and clears the orphans, and checks nothing more.
        let replay = run(tool("e2fsck").arg("-p").arg(&image)).assert_success();
        let is_routine = |line: &str| {
            ["recovering journal", "orphaned inode", ": clean, "].iter().any(|it| line.contains(it))
        };
        assert!(replay.stdout.lines().chain(replay.stderr.lines()).all(is_routine), "{replay:#?}");
        assert_clean(&image);
        let mut world = World::boot(Platter::load(&image), Settings::calm());
        assert!(
            self.inspect(&mut world, cut) == *ours,
            "e2fsck and keelfs recover different files"
        );
    }
}

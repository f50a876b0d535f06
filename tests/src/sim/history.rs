//! The states that the volume has been in, or may have been in, in order.

use std::cell::OnceCell;

use super::model::{Body, NodeId, Tree, View};
use super::pages::Pages;

/// A hole is punched in pieces of at least this size, but for its edges.
const PIECE_BYTES: usize = 1024;

/// How far a change to one file's contents can get, if it takes several steps.
#[derive(Clone)]
pub struct Steps {
    pub node: NodeId,
    pub old: Pages,
    /// Where it starts, if it goes from there towards the end. Otherwise any part may be first.
    pub from: Option<usize>,
}

impl Steps {
    fn pass(&self, now: &Pages, new: &Pages) -> bool {
        let (old, now, new) = (self.old.to_vec(), now.to_vec(), new.to_vec());
        let Some(from) = self.from else {
            let [olds, nows, news] = [&old, &now, &new].map(|bytes| bytes.chunks(PIECE_BYTES));
            return now.len() == old.len()
                && nows.zip(olds.zip(news)).all(|(now, (old, new))| now == old || now == new);
        };
        let done = now.iter().zip(&new).take_while(|(a, b)| a == b).count();
        now == old
            || done > from
                && now.len() == old.len().max(done)
                && now.get(done..) == old.get(done..).or(Some(&[]))
    }
}

/// The state after one operation.
pub struct Moment {
    pub tree: Tree,
    steps: Option<Steps>,
    view: OnceCell<View>,
}

impl Moment {
    pub fn new(tree: Tree, steps: Option<Steps>) -> Self {
        Self { tree, steps, view: OnceCell::new() }
    }

    /// The tree that shows `seen`, if this operation ends in it or passes it. `open` names the
    /// open files that were looked at too.
    pub fn explain(&self, seen: &View, open: &[(String, NodeId)]) -> Option<Tree> {
        let paths = || [self.tree.paths(), open.to_vec()].concat();
        let wider = (!open.is_empty()).then(|| self.tree.view(&paths()));
        let view =
            wider.as_ref().unwrap_or_else(|| self.view.get_or_init(|| self.tree.view(&paths())));
        if view == seen {
            return Some(self.tree.clone());
        }
        let steps = self.steps.as_ref().filter(|_| view.keys().eq(seen.keys()))?;
        let paths = paths();
        let (path, _) = paths.iter().find(|(_, node)| *node == steps.node)?;
        let (now, mut tree) = (seen[path].inode.contents().ok()?, self.tree.clone());
        tree.inode_mut(steps.node).body = Body::File(now.clone());
        let new = self.tree.inode(steps.node).contents().ok()?;
        (tree.view(&paths) == *seen && steps.pass(now, new)).then_some(tree)
    }
}

pub struct History {
    /// A turn has one moment, unless a death left it open which of several came about.
    turns: Vec<Vec<Moment>>,
    /// The last turn that a sync has vouched for.
    pub synced: usize,
}

impl History {
    pub fn new(tree: Tree) -> Self {
        Self { turns: vec![vec![Moment::new(tree, None)]], synced: 0 }
    }

    pub fn last_turn(&self) -> usize {
        self.turns.len() - 1
    }

    pub fn push(&mut self, turn: Vec<Moment>) {
        self.turns.push(turn);
    }

    /// The tree that shows `seen`, which must be a state from turn `earliest` to `latest`.
    pub fn explain(&self, seen: &View, earliest: usize, latest: usize) -> Tree {
        let turns = &self.turns[earliest..=latest.min(self.last_turn())];
        // What a sync has vouched for is whole.
        let first = turns[0].last().map(|moment| Moment::new(moment.tree.clone(), None)).unwrap();
        let mut moments = turns[1..].iter().rev().flatten().chain([&first]);
        moments.find_map(|moment| moment.explain(seen, &[])).unwrap_or_else(|| {
            let beside = |(turn, moments): (usize, &Vec<Moment>)| {
                let tree = &moments.last().unwrap().tree;
                (turn, differences(seen, &tree.view(&tree.paths())))
            };
            let all = (earliest..).zip(turns).map(beside);
            let (turn, differences) = all.min_by_key(|(_, text)| text.len()).unwrap();
            panic!("the image recovered to none of turns {earliest} to {latest}. Beside the nearest, {turn}:\n{differences}")
        })
    }
}

/// For a failure's message.
pub fn differences(seen: &View, expected: &View) -> String {
    let only = |label: &str, one: &View, other: &View| -> String {
        let own = one.iter().filter(|(path, seen)| other.get(*path) != Some(seen));
        own.map(|(path, seen)| format!("{label} {}: {seen:?}\n", shortened(path))).collect()
    };
    only("the volume has", seen, expected) + &only("the model has ", expected, seen)
}

/// Takes the padding out of long names.
pub fn shortened(text: &str) -> String {
    text.replace(&"n".repeat(240), "n*")
}

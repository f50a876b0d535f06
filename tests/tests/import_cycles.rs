//! No crate has a cycle of imports between its modules, beyond a parent and its children.
//!
//! A module counts together with everything below it, and is compared with its siblings. Code
//! under `#[cfg(test)]` is left out.
#![allow(clippy::unwrap_used)]

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs;
use std::path::{Path, PathBuf};

use proc_macro2::{TokenStream, TokenTree};
use quote::ToTokens;
use syn::{Item, UseTree};

/// The segments of a path. That of a module starts below `crate`.
type Segments = Vec<String>;

/// Longer than any real chain of re-exports. It ends the search for `use name::name`.
const MAX_REEXPORTS: usize = 8;

#[derive(Default)]
struct Module {
    /// What each name that a `use` brings in stands for.
    imports: BTreeMap<String, Segments>,
    /// The paths before `::*`.
    globs: Vec<Segments>,
    /// Every path in its code.
    mentions: BTreeSet<Segments>,
}

impl Module {
    fn add_use(&mut self, prefix: &[String], tree: &UseTree) {
        let with = |name: &syn::Ident| match name == "self" && !prefix.is_empty() {
            true => prefix.to_vec(),
            false => [prefix, &[name.to_string()]].concat(),
        };
        let (path, alias) = match tree {
            UseTree::Path(path) => return self.add_use(&with(&path.ident), &path.tree),
            UseTree::Group(all) => return all.items.iter().for_each(|it| self.add_use(prefix, it)),
            UseTree::Glob(_) => return self.globs.push(prefix.to_vec()),
            UseTree::Name(name) => (with(&name.ident), None),
            UseTree::Rename(name) => (with(&name.ident), Some(name.rename.to_string())),
        };
        self.mentions.insert(path.clone());
        self.imports.entry(alias.or(path.last().cloned()).unwrap()).or_insert(path);
    }

    /// Reads tokens and not syntax, so that it sees into macros too.
    fn add_code(&mut self, code: TokenStream) {
        let is =
            |token: &TokenTree, mark| matches!(token, TokenTree::Punct(it) if it.as_char() == mark);
        let tokens = Vec::from_iter(code);
        let mut rest = &tokens[..];
        while let [first, tail @ ..] = rest {
            rest = tail;
            match first {
                TokenTree::Group(group) => self.add_code(group.stream()),
                TokenTree::Ident(word) if word == "use" => {
                    let tree = rest.iter().take_while(|token| !is(token, ';')).cloned().collect();
                    // The word also stands in `impl Trait + use<>`.
                    if let Ok(tree) = syn::parse2(tree) {
                        self.add_use(&[], &tree);
                    }
                }
                TokenTree::Ident(word) => {
                    let mut path = vec![word.to_string()];
                    while let [one, two, TokenTree::Ident(next), tail @ ..] = rest
                        && is(one, ':')
                        && is(two, ':')
                    {
                        path.push(next.to_string());
                        rest = tail;
                    }
                    self.mentions.extend((path.len() > 1).then_some(path));
                }
                _ => {}
            }
        }
    }
}

#[derive(Default)]
struct Crate(BTreeMap<Segments, Module>);

impl Crate {
    fn read(source: &Path) -> Self {
        let mut all = Self::default();
        all.add_module(source, Vec::new(), items_in(&source.join("lib.rs")));
        all
    }

    fn add_module(&mut self, folder: &Path, path: Segments, items: Vec<Item>) {
        let mut module = Module::default();
        for item in items.into_iter().filter(|item| !is_for_tests(item)) {
            match item {
                Item::Mod(child) => {
                    let below = folder.join(child.ident.to_string());
                    let file = [below.with_extension("rs"), below.join("mod.rs")];
                    let items = match child.content {
                        Some((_, items)) => items,
                        None => items_in(file.iter().find(|file| file.exists()).unwrap()),
                    };
                    self.add_module(&below, join(&path, &child.ident.to_string()), items);
                }
                Item::Use(item) => module.add_use(&[], &item.tree),
                other => module.add_code(other.into_token_stream()),
            }
        }
        self.0.insert(path, module);
    }

    /// Adds each module that `path`, written in `from`, leads through. Returns the one that it
    /// names, if it names one of this crate.
    fn follow(
        &self,
        from: &Segments,
        path: &[String],
        reexports: usize,
        passed: &mut BTreeSet<Segments>,
    ) -> Option<Segments> {
        let mut here = from.clone();
        for (index, name) in path.iter().enumerate() {
            let import = self.0[&here].imports.get(name).filter(|_| reexports < MAX_REEXPORTS);
            let child = Some(join(&here, name)).filter(|child| self.0.contains_key(child));
            here = match (name.as_str(), import, child) {
                ("crate", ..) => Vec::new(),
                ("self", ..) => here,
                ("super", ..) => here.split_last()?.1.to_vec(),
                // A function may have the name of a module, and can only stand last.
                (_, import, Some(child)) if import.is_none() || index + 1 < path.len() => child,
                (_, Some(import), _) => self.follow(&here, import, reexports + 1, passed)?,
                _ => {
                    // Beyond the first segment, the name may have come through any `pub use x::*`.
                    let globs = self.0[&here].globs.iter();
                    for glob in globs.filter(|_| index > 0 && reexports < MAX_REEXPORTS) {
                        self.follow(&here, glob, reexports + 1, passed);
                    }
                    return None;
                }
            };
            passed.insert(here.clone());
        }
        Some(here)
    }

    /// The paths that a module writes. A glob counts as every name that its module has imported.
    fn paths_in(&self, path: &Segments) -> Vec<Segments> {
        let mut all = Vec::from_iter(self.0[path].mentions.iter().cloned());
        for glob in &self.0[path].globs {
            let source = self.follow(path, glob, 0, &mut BTreeSet::new());
            let names = source.iter().flat_map(|source| self.0[source].imports.keys());
            all.extend(names.map(|name| join(glob, name)).chain([glob.clone()]));
        }
        all
    }

    fn imports_between_siblings(&self) -> Graph {
        let mut graph = Graph::new();
        for from in self.0.keys() {
            for path in self.paths_in(from) {
                let mut passed = BTreeSet::new();
                self.follow(from, &path, 0, &mut passed);
                for to in passed {
                    // If they never part, one is the other's ancestor.
                    let Some(fork) = from.iter().zip(&to).position(|(a, b)| a != b) else {
                        continue;
                    };
                    let targets = graph.entry(from[..=fork].join("::")).or_default();
                    let reason = format!("{} names {}", from.join("::"), path.join("::"));
                    targets.entry(to[..=fork].join("::")).or_default().insert(reason);
                }
            }
        }
        graph
    }
}

/// For each module, the siblings that it imports, and where it does so.
type Graph = BTreeMap<String, BTreeMap<String, BTreeSet<String>>>;

/// The shortest cycle through each import that is part of one. Each begins with its least name.
fn cycles(graph: &Graph) -> BTreeSet<Vec<&str>> {
    let mut found = BTreeSet::new();
    for (start, targets) in graph {
        for target in targets.keys() {
            let mut ways = VecDeque::from([vec![target.as_str()]]);
            let mut seen = BTreeSet::from([target]);
            while let Some(mut way) = ways.pop_front() {
                let last = way[way.len() - 1];
                if last == start {
                    let least = (0..way.len()).min_by_key(|index| way[*index]).unwrap();
                    way.rotate_left(least);
                    found.insert(way);
                    break;
                }
                let next = graph.get(last).into_iter().flat_map(BTreeMap::keys);
                let next = next.filter(|next| seen.insert(next));
                ways.extend(next.map(|next| [&way[..], &[next.as_str()]].concat()));
            }
        }
    }
    found
}

fn describe(graph: &Graph, cycle: &[&str]) -> String {
    let mut text = format!("{} -> {}\n", cycle.join(" -> "), cycle[0]);
    for (from, to) in cycle.iter().zip(cycle.iter().cycle().skip(1)) {
        let reasons = &graph[*from][*to];
        let shown = Vec::from_iter(reasons.iter().take(3).cloned()).join("; ");
        text += &format!("    {shown}{}\n", if reasons.len() > 3 { "; ..." } else { "" });
    }
    text
}

fn join(path: &[String], name: &str) -> Segments {
    [path, &[name.to_owned()]].concat()
}

fn items_in(file: &Path) -> Vec<Item> {
    let parsed = syn::parse_file(&fs::read_to_string(file).unwrap());
    parsed.unwrap_or_else(|error| panic!("{}: {error}", file.display())).items
}

fn is_for_tests(item: &Item) -> bool {
    let tokens = item.to_token_stream().into_iter().map(|token| token.to_string());
    let mut attributes = tokens.take_while(|token| token.starts_with(['#', '[']));
    attributes.any(|attribute| attribute.replace(' ', "") == "[cfg(test)]")
}

#[test]
fn no_crate_has_a_cycle_of_imports() {
    let root = PathBuf::from(std::env::var_os("CARGO_MANIFEST_DIR").unwrap()).join("..");
    let workspace = fs::read_to_string(root.join("Cargo.toml")).unwrap();
    let members = workspace.split_once("members = [").unwrap().1.split_once(']').unwrap().0;
    let (mut report, mut imports) = (String::new(), 0);
    for folder in members.split('"').skip(1).step_by(2) {
        let graph = Crate::read(&root.join(folder).join("src")).imports_between_siblings();
        imports += graph.values().map(BTreeMap::len).sum::<usize>();
        for cycle in cycles(&graph) {
            report += &format!("{folder}: {}", describe(&graph, &cycle));
        }
    }
    assert!(imports > 300, "only {imports} imports were seen");
    assert!(report.is_empty(), "modules import each other:\n{report}");
}

fn cycles_in(lib: &str) -> Vec<String> {
    let mut planted = Crate::default();
    planted.add_module(Path::new(""), Vec::new(), syn::parse_file(lib).unwrap().items);
    cycles(&planted.imports_between_siblings()).iter().map(|it| it.join(" ")).collect()
}

#[test]
fn a_planted_cycle_is_found_however_it_is_spelled() {
    for way_back in [
        "use crate::a::A;",
        "use crate::{Own, a::{self as other}};",
        "use super::a::A;",
        "use crate::Renamed;",
        "use super::Private;",
        "use super::*;",
        "use crate::a::*;",
        "fn f() { crate::a::A::new(); }",
        "fn f() { use crate::{Own, Renamed}; }",
        "fn f() { println!(\"{}\", super::Renamed::NAME); }",
        "mod below { struct S(super::super::a::A); }",
    ] {
        let lib = format!(
            "pub use a::A as Renamed; use a::Private; struct Own;
             mod a {{ use crate::b::B; }} mod b {{ {way_back} }}"
        );
        assert_eq!(cycles_in(&lib), ["a b"], "{way_back}");
    }
    let through_a_glob = "pub use a::*; mod a { use crate::b::B; } mod b { use crate::A; }";
    assert_eq!(cycles_in(through_a_glob), ["a b"]);
    let deep_and_long = "mod top { pub use c::C;
        mod a { use super::b::B; } mod b { use crate::top::C; } mod c { use super::a::A; } }";
    assert_eq!(cycles_in(deep_and_long), ["top::a top::b top::c"]);
}

#[test]
fn a_parent_its_children_and_their_tests_may_name_each_other() {
    let lib = "pub use a::A; struct Own; use log::log;
        mod a { use crate::{Own, b::B, log}; use below::C; mod below { use super::A; } }
        mod b { use super::Own; use other_crate::a::A; #[cfg(test)] mod tests { use crate::A; } }";
    assert_eq!(cycles_in(lib), [""; 0]);
}

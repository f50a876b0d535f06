//! The tree that an archive or a container image unpacks to, in memory, with a digest for each file.
//!
//! Their entries come in any order, may replace each other, and may leave directories out.

use std::collections::HashMap;

use keelfs_base::Credentials;

use super::digest::{Digest, read_digest};
use super::side::Item;
use crate::accounts::{DATABASE_MAX_BYTES, Database, ids_in};
use crate::acl;
use crate::container::{Data, Tree};
use crate::entry::{Body, DEFAULT_ACL, Entry, Metadata, Reader, Xattr};
use crate::job::{Job, Named, Result};
use crate::path::join;

pub struct Index {
    tree: Tree,
    /// For each entry that can have a second name. The tree has its place here as its offset.
    bodies: Vec<(Body, Option<Digest>)>,
    /// The tree's own /etc/passwd and /etc/group, for what is given only by name.
    databases: HashMap<Database, Vec<u8>>,
}

impl Index {
    pub fn read(job: &Job, name: &[u8], reader: &mut dyn Reader) -> Result<Self> {
        let (bodies, databases) = Default::default();
        let mut index = Self { tree: Tree::without_whiteouts(), bodies, databases };
        let mut spare = Vec::new();
        while let Some(mut entry) = reader.next()? {
            job.check_interrupt()?;
            let (path, mut digest) = (entry.path.clone(), None);
            if let Body::File { size, .. } = entry.body {
                let mut text = database_at(&path).map(|it| index.databases.entry(it).or_default());
                text.iter_mut().for_each(|text| text.clear());
                digest = read_digest(job, reader, &entry.body, &mut spare, |bytes| {
                    let text = text.as_mut().filter(|it| (it.len() as u64) < DATABASE_MAX_BYTES);
                    text.into_iter().for_each(|text| text.extend(bytes));
                })?;
                entry.body = Body::File { size, runs: Vec::new() };
            }
            let data = Data { layer: 0, offset: index.bodies.len() as u64 };
            let body = entry.body.clone();
            match index.tree.add(entry, data) {
                Ok(()) if matches!(body, Body::Directory | Body::HardLink(_)) => {}
                Ok(()) => index.bodies.push((body, digest)),
                Err(failure) if index.tree.is_full() => return Err(failure).named(name),
                Err(failure) => {
                    job.mark_failed(&path);
                    job.fail(&join(name, &path), failure)?;
                }
            }
        }
        Ok(index)
    }

    pub fn items<'a>(
        &'a self,
        job: &'a Job,
        name: &'a [u8],
        root_owned: bool,
    ) -> impl Iterator<Item = Result<Item>> {
        let ids_of = |database| ids_in(self.databases.get(&database).map_or(&[], Vec::as_slice));
        let (users, groups) = (ids_of(Database::Users), ids_of(Database::Groups));
        self.tree.sorted().map(move |(Entry { path, body, mut metadata }, data)| {
            let lookup = &mut |database, name: &str| {
                let ids = if database == Database::Users { &users } else { &groups };
                name.parse().ok().or(ids.get(name).copied())
            };
            if let Err(failure) = resolve_names(&mut metadata, lookup) {
                job.fail(&join(name, &path), failure)?;
            }
            if root_owned {
                metadata.owner = Credentials::default();
            }
            let (body, digest) = match body {
                Body::Directory => (body, None),
                _ => self.bodies[data.offset as usize].clone(),
            };
            Ok(Item { path, body, metadata, digest })
        })
    }
}

fn database_at(path: &[u8]) -> Option<Database> {
    match path {
        b"etc/passwd" => Some(Database::Users),
        b"etc/group" => Some(Database::Groups),
        _ => None,
    }
}

/// As in a copy, an owner that is not found is root.
fn resolve_names(metadata: &mut Metadata, lookup: acl::Lookup<'_>) -> Result<()> {
    let Some(names) = metadata.names.take() else { return Ok(()) };
    let Credentials { uid, gid } = &mut metadata.owner;
    for (database, name, id) in
        [(Database::Users, names.user, uid), (Database::Groups, names.group, gid)]
    {
        *id = name.and_then(|name| lookup(database, &name)).unwrap_or(*id);
    }
    for Xattr { name, value: text } in names.acls {
        let value = acl::from_text(&text, name == DEFAULT_ACL, lookup)?;
        value.into_iter().for_each(|value| metadata.set_xattr(&name, value));
    }
    Ok(())
}

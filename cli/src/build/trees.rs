//! The trees of files that go onto a disk, and the partitions that hold each.
//!
//! The partitions that have a `mount` share one tree. Any other that has sources is a tree by itself.

use std::io;

use keelfs_base::Result;
use transfer::Monitor;
use transfer::internal::{Accepts, ImageContents, MountPoint};

use super::spec::{Located, PartitionSpec, Spec, at};
use crate::mkfs::plan::{Family, Measure};
use crate::mkfs::{SourceServers, Sources};

pub struct Tree<'a> {
    pub contents: ImageContents<'a>,
    /// For each mount point, the index of the partition whose volume is made for it.
    pub partitions: Vec<Option<usize>>,
    /// It is the one that an fstab describes.
    pub is_shared: bool,
}

/// What the sources put into one volume.
#[derive(Clone, Default)]
pub struct Share {
    pub whole: Measure,
    /// What it had come to when each source began.
    pub steps: Vec<Measure>,
}

fn mount_point(partition: &PartitionSpec, path: &str) -> MountPoint {
    let family = partition.volume().map(|options| options.family);
    let accepts = match family {
        None => Accepts::Nothing,
        Some(Family::Fat(_)) => Accepts::PlainFiles,
        Some(_) => Accepts::Anything,
    };
    let has_generations = matches!(family, Some(Family::Ext(_)));
    MountPoint { path: path.into(), accepts, root_owned: partition.root_owned, has_generations }
}

impl<'a> Tree<'a> {
    /// Opens every source, and reads the tables.
    pub fn open_all(
        spec: &Spec,
        monitor: &Monitor<'a>,
        servers: &mut SourceServers<'_>,
    ) -> Result<Vec<Self>> {
        let mut has_container = false;
        let mut add = |tree: &mut Self, top: &str, sources: &Located<Sources>| {
            let added = sources.value.add_to(&mut tree.contents, top.as_bytes(), servers);
            added
                .map(|is_container| has_container |= is_container)
                .map_err(|it| at(&sources.location, it))
        };
        let indexed = || spec.partitions.iter().enumerate();
        let mut mounted: Vec<_> =
            indexed().filter_map(|(index, it)| Some((it.mount.as_deref()?, index, it))).collect();
        mounted.sort_by_key(|(path, ..)| *path);
        let mut trees = Vec::new();
        if !mounted.is_empty() {
            let mut points: Vec<_> = (mounted.iter())
                .map(|&(path, index, it)| (mount_point(it, path), it.volume().map(|_| index)))
                .collect();
            if !points[0].0.path.is_empty() {
                points.insert(
                    0,
                    (MountPoint { accepts: Accepts::Nothing, ..MountPoint::root(false) }, None),
                );
            }
            let (points, partitions) = points.into_iter().unzip();
            let contents = ImageContents::new(monitor, points);
            let mut tree = Self { contents, partitions, is_shared: true };
            add(&mut tree, "", &spec.sources)?;
            mounted.iter().try_for_each(|(path, _, it)| add(&mut tree, path, &it.sources))?;
            trees.push(tree);
        }
        for (index, it) in
            indexed().filter(|(_, it)| it.mount.is_none() && !it.sources.value.is_empty())
        {
            let contents = ImageContents::new(monitor, vec![mount_point(it, "")]);
            let mut tree = Self { contents, partitions: vec![Some(index)], is_shared: false };
            add(&mut tree, "", &it.sources)?;
            trees.push(tree);
        }
        let all = [&spec.sources].into_iter().chain(spec.partitions.iter().map(|it| &it.sources));
        match all.into_iter().find(|it| it.value.platform.is_some() && !has_container) {
            Some(sources) => Err(at(&sources.location, Sources::unused_platform())),
            None => Ok(trees),
        }
    }

    /// Reads through the sources, and sets the `shares` of this tree's partitions.
    pub fn measure(&mut self, spec: &Spec, shares: &mut [Share]) -> io::Result<()> {
        let meter =
            |index: &Option<usize>| Some(((*index)?, spec.partitions[(*index)?].volume()?.meter()));
        let mut meters: Vec<_> = self.partitions.iter().map(meter).collect();
        self.contents.prepare(Some(&mut |source, volume, entry| {
            let Some((index, meter)) = &mut meters[volume] else { return };
            let steps = &mut shares[*index].steps;
            if steps.len() <= source {
                steps.resize(source + 1, meter.measure());
            }
            meter.add_entry(entry);
        }))?;
        meters
            .into_iter()
            .flatten()
            .for_each(|(index, meter)| shares[index].whole = meter.measure());
        Ok(())
    }
}

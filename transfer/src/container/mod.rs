//! A container image as a source.
//!
//! It is read twice. The first time, each layer is verified and its entries are merged into a tree
//! in memory. The second time, what is left of them is handed on, so the bytes of a file that a
//! later layer deletes never reach the image.

mod catalog;
mod choice;
mod reader;
mod store;
mod tree;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use keelfs_base::{Error, Printable};

use crate::entry::{Entry, Reader};
use crate::job::{ErrorPolicy, Job, Named, Result};
use crate::source_kind::{SourceContext, SourceKind};
use crate::stream::{Packed, Spool};
use crate::tar::TarReader;
use catalog::{Catalog, check_size};
use choice::Choice;
use reader::ContainerReader;
use store::Store;
pub use tree::{Data, Tree};

const PREFIXES: [&str; 3] = ["oci:", "oci-archive:", "docker-archive:"];

pub struct ContainerImage {
    name: Vec<u8>,
    store: Store,
    choice: Choice,
    layers: Vec<Packed>,
    tree: Option<Tree>,
}

impl ContainerImage {
    /// `None` if `spelling` is not that of a container image.
    pub fn spelled(folder: &Path, spelling: &[u8]) -> Option<Result<Self>> {
        if spelling.starts_with(b"docker://") || spelling.starts_with(b"docker-daemon:") {
            let advice = "keelfs talks to no registry or daemon; `skopeo copy` it to oci:DIR first";
            return Some(Err(Error::unsupported(advice)));
        }
        // What a store holds says what it is, so the three differ only in what users expect.
        let rest = PREFIXES.iter().find_map(|prefix| spelling.strip_prefix(prefix.as_bytes()))?;
        let path_to = |end: usize| folder.join(OsStr::from_bytes(&rest[..end]));
        // Both the path and the tag may have colons in them.
        let mut ends = (0..=rest.len()).filter(|&at| rest.get(at).is_none_or(|&byte| byte == b':'));
        let end = ends.clone().rfind(|&end| end > 0 && path_to(end).exists()).or(ends.next())?;
        let tag = rest.get(end + 1..).filter(|tag| !tag.is_empty());
        let choice =
            Choice { tag: tag.map(|tag| String::from_utf8_lossy(tag).into()), platform: None };
        let store = match &rest[..end] {
            b"-" => Store::open(Path::new("/dev/stdin")),
            _ => Store::open(&path_to(end)),
        };
        let name = spelling.to_vec();
        Some(store.map(|store| Self { name, store, choice, layers: Vec::new(), tree: None }))
    }

    fn load(&mut self, job: &Job, context: &SourceContext) -> Result<Tree> {
        self.store.index(job, &self.name)?;
        let images = Catalog::new(job, &self.store).images().named(&self.name)?;
        let layers = self.choice.among(images).named(&self.name)?;
        let (mut tree, mut spool) = (Tree::new(), Spool::optional(&context.spool_folder));
        self.layers.clear();
        for (index, layer) in layers.iter().enumerate() {
            let (number, count, path) = (index + 1, layers.len(), Printable(layer.path.as_bytes()));
            let name = format!("{}: layer {number} of {count} ({path})", Printable(&self.name));
            let name = name.as_bytes();
            let stored = self.store.get(&layer.path).named(name)?;
            let stored_bytes = stored.size();
            let mut packed = Packed::new(stored, layer.digests.clone());
            let merged = merge(job, &mut tree, index, &mut packed, spool.as_mut());
            merged.map_err(|failure| packed.diagnose(job, failure)).named(name)?;
            check_size(layer.size, stored_bytes).named(name)?;
            self.layers.push(packed);
        }
        Ok(tree)
    }
}

fn merge(
    job: &Job,
    tree: &mut Tree,
    layer: usize,
    packed: &mut Packed,
    spool: Option<&mut Spool>,
) -> Result<()> {
    let mut reader = TarReader::of_layer(job, packed.open(job, spool)?, b"its archive");
    tree.start_layer();
    while let Some(entry) = reader.next()? {
        job.count_bytes(entry.body.data_bytes())?;
        job.count_entry()?;
        let path = entry.path.clone();
        tree.add(entry, Data { layer, offset: reader.input().position() }).named(&path)?;
    }
    // The digests are compared at the very end.
    reader.input().skip_up_to(u64::MAX).map(drop)
}

impl SourceKind for ContainerImage {
    fn prepare(&mut self, job: &Job, context: &SourceContext) -> Result<()> {
        if self.tree.is_none() {
            self.tree = Some(job.with_policy(ErrorPolicy::Abort, || self.load(job, context))?);
        }
        Ok(())
    }

    fn reader<'a>(
        &'a mut self,
        job: &'a Job<'a>,
        _: &SourceContext,
    ) -> Result<Box<dyn Reader + 'a>> {
        let entries = self.tree.iter().flat_map(Tree::in_order_of_data);
        Ok(Box::new(ContainerReader::new(job, &self.name, entries, &mut self.layers)))
    }

    fn scan(&mut self, job: &Job, _: &SourceContext, visit: &mut dyn FnMut(Entry)) -> Result<()> {
        self.tree.iter().flat_map(Tree::sorted).for_each(|(entry, _)| visit(entry));
        job.check_interrupt()
    }

    fn total_bytes(&mut self, _: &Job, _: &SourceContext) -> Option<u64> {
        let sizes = self.tree.as_ref()?.sorted().map(|(entry, _)| entry.body.data_bytes());
        Some(sizes.fold(0, u64::saturating_add))
    }

    fn choose_platform(&mut self, platform: &str) -> bool {
        (self.choice.platform, self.tree) = (Some(platform.to_owned()), None);
        true
    }
}

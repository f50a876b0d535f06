//! Reads the JSON that says which images a store holds, and which layers each has.
//!
//! An OCI layout starts at `index.json`, and `docker save` at `manifest.json`. Since version 25
//! Docker writes both, and either may know of an image that the other does not.

use std::collections::BTreeMap;

use keelfs_base::{Error, Printable};
use nix::errno::Errno;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::choice::{Image, Layer};
use super::store::Store;
use crate::job::{Job, Named, Result};
use crate::stream::{Digest, Digests, Input};

/// For one index, manifest or configuration. Registries take no larger manifest.
const DOCUMENT_MAX_BYTES: u64 = 4 << 20;
/// For all of them, each counted as often as it is referred to.
const TOTAL_MAX_BYTES: u64 = 64 << 20;
const DOCUMENTS_MAX: u32 = 10_000;
const NESTING_MAX: u32 = 8;
/// Each is an open file. Docker stops at 127.
const LAYERS_MAX: usize = 512;
/// Further tags of one image are listed as if they were another's.
const TAGS_MAX: usize = 64;
const TAG_MAX_BYTES: usize = 4096;
const TAG_KEYS: [&str; 2] = ["org.opencontainers.image.ref.name", "io.containerd.image.name"];
/// What an index lists beside these is for other programs.
const DOCUMENT_TYPES: [&str; 4] = [
    "application/vnd.oci.image.index.v1+json",
    "application/vnd.oci.image.manifest.v1+json",
    "application/vnd.docker.distribution.manifest.list.v2+json",
    "application/vnd.docker.distribution.manifest.v2+json",
];
/// A manifest with another kind of configuration is an artifact, such as a signature or a chart.
const CONFIGURATION_TYPES: [&str; 2] =
    ["application/vnd.oci.image.config.v1+json", "application/vnd.docker.container.image.v1+json"];

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
struct Platform {
    os: String,
    architecture: String,
    variant: Option<String>,
}

impl Platform {
    fn text(&self) -> String {
        let parts = [&self.os[..], &self.architecture, self.variant.as_deref().unwrap_or("")];
        parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("/")
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Descriptor {
    digest: String,
    size: Option<i64>,
    media_type: Option<String>,
    platform: Option<Platform>,
    annotations: Option<BTreeMap<String, String>>,
}

impl Descriptor {
    /// True also if it does not say what it is.
    fn is_any_of(&self, media_types: &[&str]) -> bool {
        self.media_type.as_deref().is_none_or(|it| it.is_empty() || media_types.contains(&it))
    }

    fn blob(&self) -> Result<Blob> {
        Ok(Blob { path: Digest::parse(&self.digest)?.blob_path(), size: self.size })
    }
}

/// A file of the store, and the size that its descriptor gives.
struct Blob {
    path: String,
    size: Option<i64>,
}

/// An index, which has `manifests`, or a manifest, which has the rest.
#[derive(Deserialize)]
struct Document {
    manifests: Option<Vec<Descriptor>>,
    config: Option<Descriptor>,
    layers: Option<Vec<Descriptor>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Saved {
    config: String,
    repo_tags: Option<Vec<String>>,
    layers: Option<Vec<String>>,
}

#[derive(Deserialize)]
struct Configuration {
    os: Option<String>,
    architecture: Option<String>,
    variant: Option<String>,
    rootfs: Option<RootFs>,
}

#[derive(Deserialize)]
struct RootFs {
    diff_ids: Option<Vec<String>>,
}

pub struct Catalog<'a> {
    job: &'a Job<'a>,
    store: &'a Store,
    images: Vec<Image>,
    documents: u32,
    bytes: u64,
}

impl<'a> Catalog<'a> {
    pub fn new(job: &'a Job<'a>, store: &'a Store) -> Self {
        Self { job, store, images: Vec::new(), documents: 0, bytes: 0 }
    }

    pub fn images(mut self) -> Result<Vec<Image>> {
        let saved = unless_missing(self.read::<Vec<Saved>>("manifest.json", None))?;
        let index = unless_missing(self.read::<Document>("index.json", None))?;
        if saved.is_none() && index.is_none() {
            let cause = "not a container image: it has neither index.json nor manifest.json";
            return Err(Error::invalid(cause));
        }
        for (position, Saved { config, repo_tags, layers }) in
            saved.into_iter().flatten().enumerate()
        {
            let image = blank(config, position, repo_tags.unwrap_or_default())?;
            let layers = layers.into_iter().flatten().map(|path| Blob { path, size: None });
            self.add(image, None, layers.collect())?;
        }
        let descriptors = index.and_then(|index| index.manifests).unwrap_or_default();
        let is_only_list = self.images.is_empty();
        for (position, descriptor) in descriptors.iter().enumerate() {
            let annotation = |key: &&str| descriptor.annotations.as_ref()?.get(*key).cloned();
            let tags: Vec<_> = TAG_KEYS.iter().filter_map(annotation).collect();
            let position = if is_only_list { position } else { self.images.len() };
            self.visit(descriptor, position, &tags, 0)?;
        }
        Ok(self.images)
    }

    fn visit(
        &mut self,
        descriptor: &Descriptor,
        position: usize,
        tags: &[String],
        depth: u32,
    ) -> Result<()> {
        let platform = descriptor.platform.as_ref().map(Platform::text).unwrap_or_default();
        // Attestations are stored as images for this platform.
        if platform == "unknown/unknown" || !descriptor.is_any_of(&DOCUMENT_TYPES) {
            return Ok(());
        }
        let mut image =
            Image { platform, ..blank(descriptor.digest.clone(), position, tags.to_vec())? };
        match descriptor.blob().and_then(|blob| self.read::<Document>(&blob.path, blob.size)) {
            // A list of platforms is often saved with only some of them.
            Err(failure) if failure.errno() == Errno::ENOENT && depth > 0 => {}
            Err(failure) if is_final(&failure) => return Err(failure),
            Err(failure) => self.images.push(Image { layers: Err(failure), ..image }),
            Ok(Document { manifests: Some(_), .. }) if depth == NESTING_MAX => {
                return Err(too_much(format_args!("{NESTING_MAX} indexes within each other")));
            }
            Ok(Document { manifests: Some(inner), .. }) => {
                inner.iter().try_for_each(|it| self.visit(it, position, tags, depth + 1))?;
            }
            Ok(Document { config: Some(config), .. })
                if !config.is_any_of(&CONFIGURATION_TYPES) => {}
            Ok(Document { config: Some(config), layers, .. }) => {
                let layers = layers.unwrap_or_default();
                let mut types = layers.iter().filter_map(|layer| layer.media_type.as_deref());
                if types.any(|media_type| media_type.ends_with("+encrypted")) {
                    image.layers = Err(Error::unsupported("its layers are encrypted"));
                }
                match (config.blob(), layers.iter().map(Descriptor::blob).collect()) {
                    (Ok(config), Ok(layers)) => {
                        self.add(Image { id: config.path, ..image }, config.size, layers)?;
                    }
                    (Err(failure), _) | (_, Err(failure)) => {
                        self.images.push(Image { layers: Err(failure), ..image });
                    }
                }
            }
            Ok(_) => {
                let layers =
                    Err(Error::unsupported("no image manifest")).named(image.id.as_bytes());
                self.images.push(Image { layers, ..image });
            }
        }
        Ok(())
    }

    /// Completes an image from its configuration.
    fn add(&mut self, mut image: Image, size: Option<i64>, blobs: Vec<Blob>) -> Result<()> {
        match self.read::<Configuration>(&image.id, size) {
            Err(failure) if is_final(&failure) => return Err(failure),
            Err(failure) => image.layers = Err(failure),
            Ok(Configuration { os, architecture, variant, rootfs }) => {
                if image.platform.is_empty() {
                    let (os, architecture) =
                        (os.unwrap_or_default(), architecture.unwrap_or_default());
                    image.platform = Platform { os, architecture, variant }.text();
                }
                let sums = rootfs.and_then(|rootfs| rootfs.diff_ids).unwrap_or_default();
                image.layers = image.layers.and_then(|_| layers(blobs, &sums));
            }
        }
        match self.images.iter_mut().find(|known| is_same(known, &image)) {
            Some(known) if known.tags.len() < TAGS_MAX => {
                known.positions.append(&mut image.positions);
                image.tags.retain(|tag| !known.tags.contains(tag));
                known.tags.append(&mut image.tags);
            }
            _ => self.images.push(image),
        }
        Ok(())
    }

    /// A file that is named after a digest must have that digest.
    fn read<T: DeserializeOwned>(&mut self, path: &str, size: Option<i64>) -> Result<T> {
        let slice = self.store.get(path);
        self.documents += 1;
        self.bytes += slice.as_ref().map_or(0, |slice| slice.size().min(DOCUMENT_MAX_BYTES));
        if self.documents > DOCUMENTS_MAX || self.bytes > TOTAL_MAX_BYTES {
            return Err(too_much(format_args!("{DOCUMENTS_MAX} documents, or 64 MiB of them")));
        }
        let parsed = slice.and_then(|slice| {
            if slice.size() > DOCUMENT_MAX_BYTES {
                return Err(Error::invalid("it is over 4 MiB"));
            }
            let mut bytes = vec![0; slice.size() as usize];
            Input::of_slice(self.job, slice).fill(&mut bytes)?;
            if let Some(mut verifier) = digest_in_name(path).as_ref().map(Digest::verifier) {
                verifier.update(&bytes);
                verifier.finish()?;
            }
            check_size(size, bytes.len() as u64)?;
            serde_json::from_slice(&bytes).map_err(|why| {
                let why = why.to_string();
                let why = Printable(&why.as_bytes()[..why.floor_char_boundary(200)]);
                Error::invalid(format_args!("it is malformed: {why}"))
            })
        });
        parsed.named(path.as_bytes())
    }
}

fn blank(id: String, position: usize, tags: Vec<String>) -> Result<Image> {
    if tags.iter().any(|tag| tag.len() > TAG_MAX_BYTES) {
        return Err(too_much(format_args!("{TAG_MAX_BYTES} bytes in a tag")));
    }
    Ok(Image {
        id,
        positions: vec![position],
        tags,
        platform: String::new(),
        layers: Ok(Vec::new()),
    })
}

/// Whether two listings are of one image. Where both give a size for a layer, it must agree.
fn is_same(known: &Image, new: &Image) -> bool {
    let agree = |(one, other): (&Layer, &Layer)| {
        one.path != other.path || one.size.zip(other.size).is_none_or(|sizes| sizes.0 == sizes.1)
    };
    (&known.id, &known.platform) == (&new.id, &new.platform)
        && match (&known.layers, &new.layers) {
            (Ok(known), Ok(new)) => known.iter().zip(new).all(agree),
            _ => false,
        }
}

pub fn check_size(stated: Option<i64>, found: u64) -> Result<()> {
    match stated {
        Some(stated) if u64::try_from(stated) != Ok(found) => Err(Error::invalid(format_args!(
            "it has {found} bytes, but its descriptor says {stated}"
        ))),
        _ => Ok(()),
    }
}

/// `sums` are the digests of the layers once they are unpacked.
fn layers(blobs: Vec<Blob>, sums: &[String]) -> Result<Vec<Layer>> {
    if blobs.len() > LAYERS_MAX {
        return Err(too_much(format_args!("{LAYERS_MAX} layers")));
    }
    if blobs.len() != sums.len() {
        let (layers, sums) = (blobs.len(), sums.len());
        let cause =
            format_args!("it has {layers} layers, but its configuration has digests of {sums}");
        return Err(Error::invalid(cause));
    }
    let layer = |(Blob { path, size }, sum): (Blob, &String)| {
        let digests =
            Digests { stored: digest_in_name(&path), unpacked: Some(Digest::parse(sum)?) };
        Ok(Layer { path, size, digests })
    };
    blobs.into_iter().zip(sums).map(layer).collect()
}

/// `blobs/KIND/HEX` in a layout, and `HEX.json` from an older Docker.
fn digest_in_name(path: &str) -> Option<Digest> {
    let text = match path.strip_prefix("blobs/") {
        Some(rest) => rest.replacen('/', ":", 1),
        None => format!("sha256:{}", path.strip_suffix(".json").or(path.strip_prefix("sha256:"))?),
    };
    Digest::parse(&text).ok()
}

fn too_much(limit: impl std::fmt::Display) -> Error {
    Error::new(Errno::E2BIG, format_args!("it has more than {limit}"))
}

/// Whether a failure is about more than one image.
fn is_final(failure: &Error) -> bool {
    matches!(failure.errno(), Errno::E2BIG | Errno::EINTR)
}

fn unless_missing<T>(read: Result<T>) -> Result<Option<T>> {
    match read {
        Err(failure) if failure.errno() == Errno::ENOENT => Ok(None),
        other => other.map(Some),
    }
}

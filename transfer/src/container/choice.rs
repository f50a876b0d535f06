//! Chooses one of the images in a store, or lists them if the choice is open.

use std::fmt::Write;

use keelfs_base::{Error, Printable};

use crate::job::Result;
use crate::stream::Digests;

/// The most images that a message lists.
const LISTED_MAX: usize = 30;

pub struct Layer {
    /// In the store.
    pub path: String,
    pub digests: Digests,
}

/// One tree of files, for one platform.
pub struct Image {
    /// The path of its configuration, which tells it from others.
    pub id: String,
    /// Its place in the store's own list, which `@N` chooses by.
    pub position: usize,
    pub tags: Vec<String>,
    /// `OS/ARCH` or `OS/ARCH/VARIANT`, or empty if it does not say.
    pub platform: String,
    /// One that is damaged matters only if it is chosen.
    pub layers: Result<Vec<Layer>>,
}

pub struct Choice {
    pub tag: Option<String>,
    pub platform: Option<String>,
}

impl Choice {
    pub fn among(&self, mut images: Vec<Image>) -> Result<Vec<Layer>> {
        if images.is_empty() {
            return Err(Error::invalid("it holds no image"));
        }
        if let Some(tag) = &self.tag {
            let is_exact = |image: &Image| {
                image.tags.iter().any(|it| it == tag || full_name(it) == full_name(tag))
                    || *tag == format!("@{}", image.position)
            };
            // A tag without its repository, or a repository without its tag.
            let is_near = |image: &Image| {
                let mut parts = image.tags.iter().filter_map(|it| it.rsplit_once(':'));
                parts.any(|(name, own)| own == tag || full_name(name) == full_name(tag))
            };
            narrow(&mut images, is_exact, is_near, "no image has that tag")?;
        }
        if let Some(platform) = &self.platform {
            let wanted = canonical(platform);
            let is_exact = |image: &Image| canonical(&image.platform) == wanted;
            let is_near = |image: &Image| image.platform.starts_with(&format!("{wanted}/"));
            narrow(&mut images, is_exact, is_near, "no image is for that platform")?;
        }
        let first = &images[0];
        if images.iter().all(|image| image.id == first.id) {
            return images.swap_remove(0).layers;
        }
        let how = match (
            images.iter().any(|image| image.tags != first.tags),
            images.iter().any(|image| image.platform != first.platform),
        ) {
            (true, true) => ":TAG after its name, and --platform OS/ARCH",
            (false, true) => "--platform OS/ARCH",
            (_, false) => ":TAG after its name",
        };
        Err(listing(&format!("it holds several images; choose with {how}"), &images))
    }
}

fn narrow(
    images: &mut Vec<Image>,
    is_exact: impl Fn(&Image) -> bool,
    is_near: impl Fn(&Image) -> bool,
    none: &str,
) -> Result<()> {
    if images.iter().any(&is_exact) {
        images.retain(is_exact);
    } else if images.iter().any(&is_near) {
        images.retain(is_near);
    } else {
        return Err(listing(&format!("{none}; it holds"), images));
    }
    Ok(())
}

fn listing(heading: &str, images: &[Image]) -> Error {
    let mut text = format!("{heading}:");
    for Image { tags, platform, position, .. } in images.iter().take(LISTED_MAX) {
        let tags = if tags.is_empty() { format!("@{position}") } else { tags.join(", ") };
        let line = format!("{tags}  {platform}");
        let _ = write!(
            text,
            "\n  {}",
            Printable(line[..line.floor_char_boundary(500)].trim_end().as_bytes())
        );
    }
    if let more @ 1.. = images.len().saturating_sub(LISTED_MAX) {
        let _ = write!(text, "\n  and {more} more");
    }
    Error::invalid(text)
}

/// Docker leaves out its own registry, and the tag `latest`.
fn full_name(reference: &str) -> String {
    let short = ["docker.io/library/", "docker.io/", "library/", "localhost/"];
    let name = short.iter().find_map(|prefix| reference.strip_prefix(prefix)).unwrap_or(reference);
    let has_tag = name.rsplit('/').next().is_some_and(|last| last.contains(':'));
    if has_tag { name.to_owned() } else { format!("{name}:latest") }
}

/// Go's names for what `uname -m` says, without a variant that goes without saying.
fn canonical(platform: &str) -> String {
    let platform = platform.replace("/x86_64", "/amd64").replace("/aarch64", "/arm64");
    platform.replace("/arm64/v8", "/arm64").replace("/amd64/v1", "/amd64")
}

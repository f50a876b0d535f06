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
    /// As stored, if a descriptor gives it.
    pub size: Option<i64>,
    pub digests: Digests,
}

/// One tree of files, for one platform.
pub struct Image {
    /// The path of its configuration, which tells it from others.
    pub id: String,
    /// Its places in the store's own list, which `@N` chooses by.
    pub positions: Vec<usize>,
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
            let fit = |image: &Image| {
                let is_numbered = image.positions.iter().any(|it| *tag == format!("@{it}"));
                let named = image.tags.iter().filter_map(|it| fit_of_tag(tag, it)).min();
                if is_numbered { Some(Fit::Exact) } else { named }
            };
            narrow(&mut images, fit, "no image has that tag")?;
        }
        if let Some(platform) = &self.platform {
            let wanted = canonical(platform);
            let fit = |image: &Image| match canonical(&image.platform) == wanted {
                true => Some(Fit::Exact),
                false => image.platform.starts_with(&format!("{wanted}/")).then_some(Fit::Partial),
            };
            narrow(&mut images, fit, "no image is for that platform")?;
        }
        let first = &images[0];
        if images.iter().all(|image| image.id == first.id) {
            // One listing of it may be damaged, and another sound.
            let sound = images.iter().position(|image| image.layers.is_ok());
            return images.swap_remove(sound.unwrap_or(0)).layers;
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

/// How well an image answers to what was asked for. The best comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    Exact,
    /// The same, but for what goes without saying.
    Equivalent,
    /// What was asked for leaves a part open.
    Partial,
}

/// Keeps the images that fit best.
fn narrow(images: &mut Vec<Image>, fit: impl Fn(&Image) -> Option<Fit>, none: &str) -> Result<()> {
    let best = images.iter().filter_map(&fit).min();
    let best = best.ok_or_else(|| listing(&format!("{none}; it holds"), images))?;
    images.retain(|image| fit(image) == Some(best));
    Ok(())
}

/// A tag or a registry that `wanted` gives is never exchanged for another.
fn fit_of_tag(wanted: &str, stored: &str) -> Option<Fit> {
    let ((wanted_name, wanted_tag), (name, tag)) = (split_tag(wanted), split_tag(stored));
    // Podman calls what it builds `localhost/NAME`, and finds it by NAME.
    let is_same_name = without_docker_hub(wanted_name) == without_docker_hub(name)
        || name.strip_prefix("localhost/") == Some(wanted_name);
    if wanted == stored {
        Some(Fit::Exact)
    } else if is_same_name && wanted_tag.unwrap_or("latest") == tag.unwrap_or("latest") {
        Some(Fit::Equivalent)
    } else {
        (tag == Some(wanted) || is_same_name && wanted_tag.is_none()).then_some(Fit::Partial)
    }
}

fn listing(heading: &str, images: &[Image]) -> Error {
    let mut text = format!("{heading}:");
    for Image { tags, platform, positions, .. } in images.iter().take(LISTED_MAX) {
        let tags = if tags.is_empty() { format!("@{}", positions[0]) } else { tags.join(", ") };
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

/// A colon before the last slash belongs to the registry's port.
fn split_tag(reference: &str) -> (&str, Option<&str>) {
    let parts = reference.rsplit_once(':').filter(|(_, tag)| !tag.contains('/'));
    parts.map_or((reference, None), |(name, tag)| (name, Some(tag)))
}

fn without_docker_hub(name: &str) -> &str {
    let short = ["docker.io/library/", "docker.io/", "library/"];
    short.iter().find_map(|prefix| name.strip_prefix(prefix)).unwrap_or(name)
}

/// Go's names for what `uname -m` says, without a variant that goes without saying.
fn canonical(platform: &str) -> String {
    let platform = platform.replace("/x86_64", "/amd64").replace("/aarch64", "/arm64");
    platform.replace("/arm64/v8", "/arm64").replace("/amd64/v1", "/amd64")
}

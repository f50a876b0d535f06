//! Writes container images: OCI layouts, and what `docker save` wrote before it wrote those.

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::site::Site;

const MEDIA: &str = "application/vnd.oci.image";

pub fn sha256(bytes: &[u8]) -> String {
    Sha256::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}

fn configuration(architecture: &str, layers: &[Vec<u8>]) -> String {
    let sums = Vec::from_iter(layers.iter().map(|layer| format!("sha256:{}", sha256(layer))));
    let rootfs = json!({"type": "layers", "diff_ids": sums});
    json!({"os": "linux", "architecture": architecture, "config": {}, "rootfs": rootfs}).to_string()
}

/// The layout in a site's folder `oci`. Its methods return descriptors.
pub struct Layout<'a>(pub &'a Site);

impl Layout<'_> {
    pub fn blob(&self, kind: &str, bytes: &[u8]) -> Value {
        let hex = sha256(bytes);
        self.0.write(&format!("oci/blobs/sha256/{hex}"), bytes);
        json!({"mediaType": format!("{MEDIA}.{kind}"), "digest": format!("sha256:{hex}"), "size": bytes.len()})
    }

    /// Every other layer is compressed.
    pub fn image(&self, architecture: &str, layers: &[Vec<u8>]) -> Value {
        let stored = layers.iter().enumerate().map(|(index, layer)| {
            if index % 2 == 1 {
                return self.blob("layer.v1.tar", layer);
            }
            self.0.write("layer", layer);
            self.0.sh("gzip -1nf layer");
            self.blob("layer.v1.tar+gzip", &std::fs::read(self.0.join("layer.gz")).unwrap())
        });
        let config = self.blob("config.v1+json", configuration(architecture, layers).as_bytes());
        let manifest =
            json!({"schemaVersion": 2, "config": config, "layers": Vec::from_iter(stored)});
        let mut descriptor = self.blob("manifest.v1+json", manifest.to_string().as_bytes());
        descriptor["platform"] = json!({"os": "linux", "architecture": architecture});
        descriptor
    }

    pub fn list(&self, images: &[Value]) -> Value {
        self.blob(
            "index.v1+json",
            json!({"schemaVersion": 2, "manifests": images}).to_string().as_bytes(),
        )
    }

    pub fn publish(&self, tagged: &[(&str, Value)]) {
        let manifests = tagged.iter().cloned().map(|(tag, mut descriptor)| {
            descriptor["annotations"] = json!({"org.opencontainers.image.ref.name": tag});
            descriptor
        });
        self.0.write("oci/oci-layout", r#"{"imageLayoutVersion":"1.0.0"}"#);
        self.0.write(
            "oci/index.json",
            json!({"schemaVersion": 2, "manifests": Vec::from_iter(manifests)}).to_string(),
        );
    }
}

/// Writes the folder `saved`. A layer that is there already becomes a symlink.
pub fn save_as_old_docker(site: &Site, tag: &str, layers: &[Vec<u8>]) {
    for (index, layer) in layers.iter().enumerate() {
        match layers.iter().position(|earlier| earlier == layer).filter(|first| *first < index) {
            Some(first) => {
                _ = site
                    .sh(&format!("mkdir saved/{index}; ln -s ../{first}/layer.tar saved/{index}"))
            }
            None => site.write(&format!("saved/{index}/layer.tar"), layer),
        }
    }
    let configuration = configuration("amd64", layers);
    let name = format!("{}.json", sha256(configuration.as_bytes()));
    site.write(&format!("saved/{name}"), configuration);
    let paths = Vec::from_iter((0..layers.len()).map(|index| format!("{index}/layer.tar")));
    site.write(
        "saved/manifest.json",
        json!([{"Config": name, "RepoTags": [tag], "Layers": paths}]).to_string(),
    );
}

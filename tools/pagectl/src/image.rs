// SPDX-License-Identifier: GPL-2.0-only
//! The annotations that a container's image has. podman up to 4.5 gives them to the container, as if
//! whoever started it had. An OCI hook is not told which are which, so this looks the image up in
//! containers/storage, where podman and CRI-O keep it. Asking podman would wait for the hook itself.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::de::DeserializeOwned;
use serde::Deserialize;

/// A manifest is kept as `manifest`, and under its digest: `=` and then `manifest-…` in base 64.
const MANIFEST_NAMES: [&str; 2] = ["manifest", "=bWFuaWZlc3Qt"];
const STORAGE_CONFIGURATIONS: [&str; 2] =
    ["/etc/containers/storage.conf", "/usr/share/containers/storage.conf"];

/// Every string in the image's manifests, in order.
#[derive(Default)]
pub struct Image(Vec<String>);

#[derive(Deserialize)]
struct Container {
    id: String,
    /// Empty for a container that runs in a directory.
    #[serde(default)]
    image: String,
}

fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let read = || anyhow::Ok(serde_json::from_slice(&fs::read(path)?)?);
    read().with_context(|| format!("reading {path:?}"))
}

/// The strings of a JSON text. A parser would not do: podman's takes a key in any case, and merges
/// one that is repeated.
fn strings(mut json: &str) -> Result<Vec<String>> {
    let mut all = Vec::new();
    while let Some(start) = json.find('"') {
        let mut stream = serde_json::Deserializer::from_str(&json[start..]).into_iter::<String>();
        all.extend(stream.next().transpose()?);
        json = &json[start + stream.byte_offset()..];
    }
    Ok(all)
}

/// The stores that have nothing but images.
fn image_stores() -> Vec<PathBuf> {
    let of = |file: &str| {
        let configuration: toml::Table = fs::read_to_string(file).ok()?.parse().ok()?;
        let storage = configuration.get("storage")?;
        let more = || storage.get("options")?.get("additionalimagestores")?.as_array();
        let all = storage.get("imagestore").into_iter().chain(more().into_iter().flatten());
        Some(all.filter_map(|store| store.as_str().map(PathBuf::from)).collect::<Vec<_>>())
    };
    STORAGE_CONFIGURATIONS.into_iter().filter_map(of).flatten().collect()
}

/// The driver, the container and the store of a bundle at `STORE/DRIVER-containers/ID/userdata`.
fn in_storage(bundle: &Path) -> Option<(&str, &str, &Path)> {
    let container = bundle.parent().filter(|_| bundle.ends_with("userdata"))?;
    let containers = container.parent()?;
    let driver = containers.file_name()?.to_str()?.strip_suffix("-containers")?;
    Some((driver, container.file_name()?.to_str()?, containers.parent()?))
}

impl Image {
    /// That of the container with this bundle. Other engines copy no annotations, and get an empty one.
    pub fn of(bundle: &Path) -> Result<Image> {
        let Some((driver, id, store)) = in_storage(bundle) else { return Ok(Image::default()) };
        // A bundle can be in /run, while the root file system is in the lasting store.
        let spec: serde_json::Value = read_json(&bundle.join("config.json"))?;
        let root = Path::new(spec["root"]["path"].as_str().unwrap_or_default());
        let stores = [store].into_iter().chain(root.ancestors().skip(1)).map(PathBuf::from);
        let stores: Vec<PathBuf> = stores.chain(image_stores()).collect();
        let existing = |path: String| {
            stores.iter().map(move |store| store.join(&path)).filter(|path| path.exists())
        };

        let mut containers: Vec<Container> = Vec::new();
        for list in ["containers.json", "volatile-containers.json"] {
            for path in existing(format!("{driver}-containers/{list}")) {
                containers.extend(read_json::<Option<Vec<_>>>(&path)?.into_iter().flatten());
            }
        }
        let container = containers.iter().find(|container| container.id == id);
        let image = &container.with_context(|| format!("{store:?} does not list it"))?.image;
        if image.is_empty() {
            return Ok(Image::default());
        }
        let directory = existing(format!("{driver}-images/{image}")).next();
        let directory = directory.with_context(|| format!("no store has its image {image}"))?;
        Image::read(&directory).with_context(|| format!("reading the manifests in {directory:?}"))
    }

    fn read(directory: &Path) -> Result<Image> {
        let mut all = Vec::new();
        for file in fs::read_dir(directory)? {
            let file = file?;
            let name = file.file_name();
            if MANIFEST_NAMES.iter().any(|start| name.to_string_lossy().starts_with(start)) {
                all.extend(strings(&String::from_utf8_lossy(&fs::read(file.path())?))?);
            }
        }
        Ok(Image(all))
    }

    /// Whether this annotation may have come from the image.
    pub fn has(&self, key: &str, value: &str) -> bool {
        self.0.windows(2).any(|pair| pair == [key, value])
    }
}

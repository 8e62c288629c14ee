//! Finds and reads schema files, each once.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
    sync::Arc,
};

use jsonschema::{Retrieve, Uri};
use parking_lot::Mutex;
use serde_json::Value;
use url::Url;

use super::{cost, dialect::Dialect, walk::each_schema};
use crate::{json, text};

/// Bounds on the search for an `$id`.
const MAX_ENTRIES_SEARCHED: usize = 20_000;
const MAX_FOLDER_DEPTH: usize = 4;

#[derive(Clone, Default)]
pub struct Files(Arc<Mutex<Known>>);

#[derive(Default)]
struct Known {
    /// Ready to compile.
    documents: BTreeMap<PathBuf, Result<Arc<Value>, String>>,
    parts_of_early_openapi: BTreeSet<PathBuf>,
    ids_by_folder: BTreeMap<PathBuf, BTreeMap<String, PathBuf>>,
}

impl Files {
    pub fn read(&self, path: &Path) -> Result<Arc<Value>, String> {
        let known = &mut *self.0.lock();
        if let Some(document) = known.documents.get(path) {
            return document.clone();
        }
        let document = parse(path).map(|mut content| {
            let dialect = Dialect::of(&content, known.parts_of_early_openapi.contains(path));
            if dialect == Dialect::EarlyOpenApi {
                known
                    .parts_of_early_openapi
                    .extend(files_referred_to(path, &mut content));
            }
            prepare(&mut content, dialect);
            Arc::new(content)
        });
        known.documents.insert(path.to_owned(), document.clone());
        document
    }

    /// What finds the files that `document` refers to.
    pub fn beside(&self, path: &Path, document: &Value) -> LocalFiles {
        LocalFiles {
            files: self.clone(),
            folder: path.parent().unwrap_or(path).to_owned(),
            published: id_of(document).and_then(|id| Url::parse(id).ok()),
        }
    }

    /// Every file that was asked for. It frees their content, since validators may hold on to `self`.
    pub fn finish(self) -> BTreeSet<PathBuf> {
        let known = std::mem::take(&mut *self.0.lock());
        known.documents.into_keys().collect()
    }

    /// The file under `folder` whose `$id` is `uri`, or the longest relative `$id` that ends it.
    fn find_by_id(&self, folder: &Path, uri: &str) -> Option<PathBuf> {
        let mut known = self.0.lock();
        let ids = known
            .ids_by_folder
            .entry(folder.to_owned())
            .or_insert_with(|| collect_ids(folder));
        let uri = percent_encoding::percent_decode_str(uri).decode_utf8_lossy();
        let tails = uri
            .match_indices('/')
            .flat_map(|(slash, _)| [&uri[slash..], &uri[slash + 1..]]);
        std::iter::once(&*uri)
            .chain(tails)
            .find_map(|id| ids.get(id).cloned())
    }
}

/// A relative `$id` is dropped: the file's own place is the base for its references.
fn prepare(content: &mut Value, dialect: Dialect) {
    if id_of(content).is_some_and(|id| Url::parse(id).is_err())
        && let Some(object) = content.as_object_mut()
    {
        object.retain(|key, value| !(matches!(key.as_str(), "$id" | "id") && value.is_string()));
    }
    dialect.translate(content);
    cost::add_meters(content);
}

fn files_referred_to(path: &Path, content: &mut Value) -> BTreeSet<PathBuf> {
    let base = Url::from_file_path(path).ok();
    let mut files = BTreeSet::new();
    each_schema(content, &mut |schema| {
        let reference = schema.get("$ref").and_then(Value::as_str);
        let other = reference.filter(|reference| !reference.starts_with('#'));
        files.extend(other.and_then(|other| base.as_ref()?.join(other).ok()?.to_file_path().ok()));
    });
    files
}

fn parse(path: &Path) -> Result<Value, String> {
    let text = text::read_file(path)?;
    let is_json = has_extension(path, &["json"])
        || !has_extension(path, &["yaml", "yml"]) && text.trim_start().starts_with('{');
    let parsed = match json::parse(text.as_bytes()) {
        Err(_) if !is_json => json::parse_yaml(&text),
        parsed => parsed,
    };
    parsed.map_err(|why| format!("{} is {why}", path.display()))
}

fn has_extension(path: &Path, any_of: &[&str]) -> bool {
    let extension = path.extension().unwrap_or_default();
    any_of.iter().any(|one| extension.eq_ignore_ascii_case(one))
}

pub fn id_of(document: &Value) -> Option<&str> {
    Some(
        document
            .get("$id")
            .or(document.get("id"))?
            .as_str()?
            .trim_end_matches('#'),
    )
}

fn collect_ids(root: &Path) -> BTreeMap<String, PathBuf> {
    let mut ids = BTreeMap::new();
    let mut folders = std::collections::VecDeque::from([(root.to_owned(), 0)]);
    let mut budget = MAX_ENTRIES_SEARCHED;
    while let Some((folder, depth)) = folders.pop_front() {
        let entries = std::fs::read_dir(folder)
            .into_iter()
            .flatten()
            .flatten()
            .take(budget);
        let paths: BTreeSet<_> = entries
            .filter(|entry| !entry.file_name().to_string_lossy().starts_with('.'))
            .map(|entry| entry.path())
            .collect();
        budget -= paths.len();
        for path in paths {
            if path.is_dir() && depth < MAX_FOLDER_DEPTH {
                folders.push_back((path, depth + 1));
            } else if has_extension(&path, &["json", "yaml", "yml"])
                && path.is_file()
                && let Some(id) = parse(&path).ok().as_ref().and_then(id_of)
            {
                ids.entry(id.to_owned()).or_insert(path);
            }
        }
    }
    ids
}

#[derive(Clone)]
pub struct LocalFiles {
    files: Files,
    folder: PathBuf,
    /// The root schema's absolute `$id`. What is beside that is beside the file, too.
    published: Option<Url>,
}

impl Retrieve for LocalFiles {
    fn retrieve(
        &self,
        uri: &Uri<String>,
    ) -> Result<Value, Box<dyn std::error::Error + Send + Sync>> {
        let url = Url::parse(uri.as_str())?;
        let beside = || {
            Some(
                self.folder
                    .join(self.published.as_ref()?.make_relative(&url)?),
            )
        };
        let by_path = if url.scheme() == "file" {
            url.to_file_path().ok()
        } else {
            beside()
        };
        let by_id = || {
            self.folder
                .ancestors()
                .take(2)
                .find_map(|folder| self.files.find_by_id(folder, uri.as_str()))
        };
        let path = by_path.filter(|path| path.is_file()).or_else(by_id).ok_or(
            "no local file has that path, and none under the schema's folder or its parent has that $id; nothing is fetched from the network",
        )?;
        Ok(Value::clone(&*self.files.read(&path)?))
    }
}

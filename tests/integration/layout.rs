//! Modules import only from those below them, and no files import each other.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    fs,
    path::Path,
};

use regex::Regex;

/// From the top. Modules on one level do not import each other.
const LEVELS: [&[&str]; 13] = [
    &["cli", "internals"],
    &["gateway"],
    &["admin", "config"],
    &["operations"],
    &["ingress", "delivery"],
    &["tenant"],
    &["route", "upstream"],
    &["journal"],
    &["provider", "rules", "trace"],
    &["net"],
    &["event"],
    &["json", "log", "metrics", "token"],
    &["secret", "text", "units", "wording"],
];

fn level(module: &str) -> usize {
    LEVELS
        .iter()
        .position(|level| level.contains(&module))
        .unwrap_or_else(|| panic!("{module} has no place in the layout"))
}

fn source(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(entries) => entries
            .map(|entry| source(&entry.unwrap().path()))
            .collect(),
        Err(_) if path.extension().is_some_and(|extension| extension == "rs") => {
            fs::read_to_string(path).unwrap()
        }
        Err(_) => String::new(),
    }
}

/// The first segment of each path after `crate::`, in braces or not.
fn imports(source: &str) -> Vec<&str> {
    let word = |text| {
        str::split(str::trim_start(text), |c: char| !c.is_ascii_lowercase())
            .next()
            .unwrap_or_default()
    };
    let mut found = Vec::new();
    for rest in source.split("crate::").skip(1) {
        found.push(word(rest));
        let mut depth = 0;
        for (at, character) in rest.char_indices().take_while(|_| rest.starts_with('{')) {
            depth += i32::from(character == '{') - i32::from(character == '}');
            match (depth, character) {
                (0, _) => break,
                (1, '{' | ',') => found.push(word(&rest[at + 1..])),
                _ => {}
            }
        }
    }
    found
        .into_iter()
        .filter(|module| !module.is_empty())
        .collect()
}

#[test]
fn imports_point_down() {
    let mut checked = 0;
    for entry in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src")).unwrap() {
        let path = entry.unwrap().path();
        let (module, source) = (path.file_stem().unwrap().to_str().unwrap(), source(&path));
        for imported in imports(&source)
            .into_iter()
            .filter(|imported| *imported != module)
        {
            assert!(
                level(imported) > level(module),
                "{module} imports {imported}"
            );
            checked += 1;
        }
    }
    assert!(checked > 100, "only {checked} imports were found");
}

/// A path from the crate's root or as written, in segments.
type Segments = Vec<String>;

/// What one source file names.
#[derive(Default)]
struct File {
    name: String,
    /// The names that its `use` declarations bind, re-exports included.
    bindings: BTreeMap<String, Segments>,
    /// The paths in its code and its private `use` declarations.
    paths: Vec<Segments>,
}

/// Words, `::` and single signs, without comments and literals.
fn tokens(source: &str) -> Vec<&str> {
    let skipped = [
        r"//[^\n]*",
        r"(?s:/\*.*?\*/)",
        r###"(?s:b?r##".*?"##)"###,
        r##"(?s:b?r#".*?"#)"##,
        r#"b?r"[^"]*""#,
        r#"(?s:"(?:\\.|[^"\\])*")"#,
        r"'(?:\\.[^']*|[^'\\])'",
    ];
    let pattern = format!(r"{}|(\w+|::|\.\.|\S)", skipped.join("|"));
    Regex::new(&pattern)
        .unwrap()
        .captures_iter(source)
        .filter_map(|found| Some(found.get(1)?.as_str()))
        .collect()
}

fn is_word(token: &str) -> bool {
    token.starts_with(|first: char| first.is_alphabetic() || first == '_')
}

/// What follows the item that `tokens` starts with.
fn after_item<'a>(tokens: &'a [&'a str]) -> &'a [&'a str] {
    let mut depth = 0;
    for (at, token) in tokens.iter().enumerate() {
        match *token {
            "{" => depth += 1,
            "}" if depth > 1 => depth -= 1,
            "}" => return &tokens[at + 1..],
            ";" if depth == 0 => return &tokens[at + 1..],
            _ => {}
        }
    }
    &[]
}

/// Reads a path, or a tree of them in braces. Gives each with the name that a `use` would bind.
fn read_tree(tokens: &mut &[&str], mut path: Segments) -> Vec<(String, Segments)> {
    let mut found = Vec::new();
    loop {
        match *tokens {
            ["{", rest @ ..] => {
                *tokens = rest;
                while tokens[0] != "}" {
                    found.extend(read_tree(tokens, path.clone()));
                    *tokens = tokens.strip_prefix(&[","]).unwrap_or(tokens);
                }
                *tokens = &tokens[1..];
                return found;
            }
            [segment, "::", rest @ ..] if rest[0] != "<" => {
                path.push(segment.to_string());
                *tokens = rest;
            }
            [last, rest @ ..] => {
                if *last != "self" || path.is_empty() {
                    path.push(last.to_string());
                }
                let (name, rest) = match rest {
                    ["as", alias, rest @ ..] if is_word(alias) => (alias.to_string(), rest),
                    _ => (path.last().unwrap().clone(), rest),
                };
                *tokens = rest;
                return vec![(name, path)];
            }
            [] => return found,
        }
    }
}

fn read_file(name: &str, source: &str) -> File {
    let mut file = File {
        name: name.into(),
        ..File::default()
    };
    let tokens = tokens(source);
    let mut rest = &tokens[..];
    while !rest.is_empty() {
        match rest {
            ["#", "[", "cfg", "(", "test", ")", "]", "mod", ..] => rest = after_item(rest),
            ["pub", "use", after @ ..] | ["pub", "(", _, ")", "use", after @ ..] => {
                rest = after;
                file.bindings.extend(read_tree(&mut rest, Vec::new()));
            }
            ["use", after @ ..] => {
                rest = after;
                for (name, path) in read_tree(&mut rest, Vec::new()) {
                    file.paths.push(path.clone());
                    file.bindings.insert(name, path);
                }
            }
            // A field, a method, or a name that is being declared.
            ["." | "::" | "mod" | "fn", word, after @ ..] if is_word(word) => rest = after,
            [word, ..] if is_word(word) => {
                let found = read_tree(&mut rest, Vec::new());
                file.paths.extend(found.into_iter().map(|(_, path)| path));
            }
            _ => rest = &rest[1..],
        }
    }
    file
}

/// The files of a crate, by the paths of their modules.
struct Crate(BTreeMap<Segments, File>);

enum Resolved {
    Module(Segments),
    /// Something that this module's file defines.
    Item(Segments),
}

impl Crate {
    /// Takes each file's name below `src/`, and its text.
    fn new<'a>(sources: impl IntoIterator<Item = (&'a str, &'a str)>) -> Self {
        let mut files = BTreeMap::new();
        for (name, source) in sources {
            let segments = name.trim_end_matches(".rs").split('/');
            let module = segments
                .filter(|segment| !["mod", "lib"].contains(segment))
                .map(String::from)
                .collect();
            files.insert(module, read_file(name, source));
        }
        Self(files)
    }

    /// Where a path leads from the module `from`. `None` for other crates and for local names.
    fn resolve(&self, from: &[String], path: &[String]) -> Option<Resolved> {
        let mut module = from.to_vec();
        for (at, segment) in path.iter().enumerate() {
            let child = [&module[..], std::slice::from_ref(segment)].concat();
            let is_child = self.0.contains_key(&child);
            let binding = self.0.get(&module)?.bindings.get(segment);
            match (segment.as_str(), binding) {
                ("crate", _) => module.clear(),
                ("self", _) => {}
                ("super", _) => module.truncate(module.len().checked_sub(1)?),
                // A function may share its module's name, and can only end a path.
                _ if is_child && (binding.is_none() || at + 1 < path.len()) => module = child,
                // As in `use name::name`, where the first is another crate.
                (_, Some(bound)) if bound[0] == *segment && !is_child => return None,
                (_, Some(bound)) => match self.resolve(&module, bound)? {
                    Resolved::Module(found) => module = found,
                    item => return Some(item),
                },
                (_, None) if at == 0 => return None,
                (_, None) => return Some(Resolved::Item(module)),
            }
        }
        Some(Resolved::Module(module))
    }

    /// For each file, the files that define what it names.
    fn imports(&self) -> BTreeMap<&str, BTreeSet<&str>> {
        let mut imports = BTreeMap::new();
        for (module, file) in &self.0 {
            let mut imported = BTreeSet::new();
            for path in &file.paths {
                if let Some(Resolved::Item(home)) = self.resolve(module, path)
                    && home != *module
                {
                    imported.insert(self.0[&home].name.as_str());
                }
            }
            imports.insert(file.name.as_str(), imported);
        }
        imports
    }

    /// The shortest circle through each file that is in one.
    fn circles(&self) -> BTreeSet<String> {
        let imports = self.imports();
        let mut circles = BTreeSet::new();
        for start in imports.keys() {
            if let Some(mut circle) = shortest_circle(&imports, start) {
                // Start at the same file each time, so that a circle is listed once.
                let first = (0..circle.len()).min_by_key(|at| circle[*at]).unwrap();
                circle.rotate_left(first);
                circle.push(circle[0]);
                circles.insert(circle.join(" -> "));
            }
        }
        circles
    }
}

fn shortest_circle<'a>(
    imports: &BTreeMap<&'a str, BTreeSet<&'a str>>,
    start: &'a str,
) -> Option<Vec<&'a str>> {
    let mut seen = BTreeSet::new();
    let mut trails = VecDeque::from([vec![start]]);
    while let Some(trail) = trails.pop_front() {
        for &next in &imports[trail.last()?] {
            if next == start {
                return Some(trail);
            }
            if seen.insert(next) {
                trails.push_back([&trail[..], &[next]].concat());
            }
        }
    }
    None
}

/// The name below `root` and the text of each Rust file in `folder`, but for those of tests.
fn sources(root: &Path, folder: &Path) -> Vec<(String, String)> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = path.strip_prefix(root).unwrap().to_str().unwrap();
        if path.is_dir() {
            found.extend(sources(root, &path));
        } else if name.ends_with(".rs") && !path.ends_with("tests.rs") {
            found.push((name.to_owned(), fs::read_to_string(&path).unwrap()));
        }
    }
    found
}

#[test]
fn no_files_import_each_other() {
    let root = Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/src"));
    let sources = sources(root, root);
    let files = Crate::new(sources.iter().map(|(name, text)| (&**name, &**text)));
    let count: usize = files.imports().values().map(BTreeSet::len).sum();
    assert!(count > 400, "only {count} imports were found");
    let circles = files.circles();
    assert!(circles.is_empty(), "{circles:#?}");
}

#[test]
fn a_circle_is_found_however_it_is_written() {
    let circles = |parent: &str, two: &str| {
        let files = Crate::new([
            ("lib.rs", "mod a; mod b;"),
            (
                "a/mod.rs",
                &format!("mod one; mod two; pub use one::One; {parent}")[..],
            ),
            ("a/one.rs", "use super::two::Two; pub struct One;"),
            ("a/two.rs", two),
            ("b.rs", "use crate::a::One; pub struct B;"),
        ]);
        Vec::from_iter(files.circles())
    };
    for two in [
        "use super::one::One;",
        "use super::One as Other;",
        "use crate::{a::{self}}; fn f(_: a::One) {}",
        "fn f() { let _ = ('\"', crate::a::One::new(), \"\"); }",
    ] {
        assert_eq!(
            circles("", two),
            ["a/one.rs -> a/two.rs -> a/one.rs"],
            "{two}"
        );
    }
    assert_eq!(
        circles("", "use crate::b::B;"),
        ["a/one.rs -> a/two.rs -> b.rs -> a/one.rs"]
    );
    assert_eq!(
        circles("pub struct Parent(One);", "use super::Parent;"),
        ["a/mod.rs -> a/one.rs -> a/two.rs -> a/mod.rs"]
    );
    for two in [
        "use super::Parent;",
        "// super::One\nconst TEXT: &str = \"super::One\";",
        "#[cfg(test)] mod tests { fn f() {} use crate::a::One; }",
    ] {
        assert!(circles("pub struct Parent;", two).is_empty(), "{two}");
    }
}

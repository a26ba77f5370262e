//! Imports run one way: between the top-level modules of every crate in the workspace, and between the products.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// For each top-level module, those that it names, each with a file that does.
type Imports = BTreeMap<String, BTreeMap<String, PathBuf>>;

fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn members() -> Vec<String> {
    let manifest = fs::read_to_string(workspace().join("Cargo.toml")).unwrap();
    let (_, list) = manifest.split_once("\nmembers = [").unwrap();
    list.split(']').next().unwrap().split('"').skip(1).step_by(2).map(String::from).collect()
}

/// Words and single marks, without comments or the unit tests, which may use anything.
fn tokens(source: &str) -> Vec<&str> {
    let code = source.split("\n#[cfg(test)]\nmod tests {").next().unwrap();
    let is_word = |c: char| c.is_alphanumeric() || c == '_';
    let mut tokens = Vec::new();
    for line in code.lines() {
        let mut rest = line.trim_start();
        while let Some(first) = rest.chars().next().filter(|_| !rest.starts_with("// ") && !is_doc(rest)) {
            let length =
                if is_word(first) { rest.find(|c| !is_word(c)).unwrap_or(rest.len()) } else { first.len_utf8() };
            tokens.push(&rest[..length]);
            rest = rest[length..].trim_start();
        }
    }
    tokens
}

fn is_doc(text: &str) -> bool {
    text.starts_with("///") || text.starts_with("//!")
}

/// The first word of a path, or of each path in braces.
fn heads<'a>(path: &[&'a str]) -> Vec<&'a str> {
    if path[0] != "{" {
        return vec![path[0]];
    }
    let mut heads = Vec::new();
    let mut depth = 0;
    for pair in path.windows(2) {
        depth += i32::from(pair[0] == "{") - i32::from(pair[0] == "}");
        match depth {
            0 => break,
            1 if matches!(pair[0], "{" | ",") => heads.push(pair[1]),
            _ => {}
        }
    }
    heads
}

/// What a module that lies `depth` below the crate's root names in that root.
fn names_in_root(source: &str, depth: usize) -> BTreeSet<&str> {
    let tokens = tokens(source);
    let ways_up = [vec!["crate", ":", ":"], ["super", ":", ":"].repeat(depth)];
    let paths = (0..tokens.len()).flat_map(|at| ways_up.each_ref().map(|way| tokens[at..].strip_prefix(&way[..])));
    paths.flatten().flat_map(heads).collect()
}

/// The module behind each name that the root imports or re-exports.
fn origins(root: &str) -> BTreeMap<&str, &str> {
    let tokens = tokens(root);
    let mut origins = BTreeMap::new();
    for statement in tokens.split(|token| *token == ";") {
        let Some(start) = statement.iter().position(|token| *token == "use") else { continue };
        let mut words = statement[start + 1..].iter().filter(|token| !matches!(**token, "crate" | "self" | ":"));
        let module = words.next().unwrap();
        origins.extend(words.map(|name| (*name, *module)));
    }
    origins
}

fn sources(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let paths = paths.filter(|path| path.file_stem().unwrap() != "tests");
    let files = paths.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] });
    files.filter(|path| path.extension().is_some_and(|extension| extension == "rs")).collect()
}

fn imports(member: &str) -> Imports {
    let folder = workspace().join(member).join("src");
    let root = fs::read_to_string(folder.join("lib.rs")).or_else(|_| fs::read_to_string(folder.join("main.rs")));
    let root = root.unwrap();
    let origins = origins(&root);
    let is_module = |name: &str| folder.join(name).is_dir() || folder.join(format!("{name}.rs")).is_file();
    let mut imports = Imports::new();
    for file in sources(&folder) {
        let place = file.strip_prefix(&folder).unwrap().with_extension("");
        let module = place.iter().next().unwrap().to_str().unwrap();
        let depth = place.iter().filter(|part| *part != "mod").count();
        let source = fs::read_to_string(&file).unwrap();
        let named = names_in_root(&source, depth).into_iter().map(|name| *origins.get(name).unwrap_or(&name));
        let others = named.filter(|name| *name != module && is_module(name));
        imports.entry(module.into()).or_default().extend(others.map(|name| (name.into(), place.clone())));
    }
    imports
}

/// The imports that lead from a module back to it.
fn cycles(imports: &Imports) -> Vec<String> {
    let leads_to = |from: &String, to: &String| {
        let mut reached = BTreeSet::new();
        let mut next = vec![from];
        while let Some(module) = next.pop() {
            next.extend(imports[module].keys().filter(|other| reached.insert(*other)));
        }
        reached.contains(to)
    };
    let all = imports.iter().flat_map(|(module, named)| named.iter().map(move |(other, file)| (module, other, file)));
    let circular = all.filter(|(module, other, _)| leads_to(other, module));
    circular.map(|(_, other, file)| format!("{} uses {other}", file.display())).collect()
}

#[test]
fn no_crate_has_a_cycle_between_its_top_level_modules() {
    let with_modules = members().into_iter().filter(|member| workspace().join(member).join("src").is_dir());
    let found = with_modules.map(|member| (cycles(&imports(&member)), member));
    let found: Vec<_> = found.filter(|(cycles, _)| !cycles.is_empty()).collect();
    assert!(found.is_empty(), "{found:#?}");
}

#[test]
fn the_parts_of_swarm_use_only_those_below_them() {
    let order = [
        "overlay",
        "holder",
        "retrieval",
        "push",
        "download",
        "upload",
        "sync",
        "health",
        "rekey",
        "parts",
        "serve",
        "peer",
    ];
    let imports = imports("protocol/swarm");
    for (place, part) in order.iter().enumerate() {
        for (used, file) in &imports[*part] {
            assert!(!order[place..].contains(&&**used), "{} uses {used}", file.display());
        }
    }
    assert!(imports["upload"].contains_key("push"), "no import was found");
}

#[test]
fn the_products_know_nothing_of_one_another() {
    for product in members().iter().filter(|member| member.starts_with("protocol/")) {
        let manifest = fs::read_to_string(workspace().join(product).join("Cargo.toml")).unwrap();
        for own in manifest.lines().filter_map(|line| line.strip_prefix("skep-")?.split(['.', ' ']).next()) {
            assert!(["coding", "proto", "host"].contains(&own), "{product} depends on skep-{own}");
        }
    }
}

#[test]
fn every_way_to_name_a_module_is_seen() {
    let source = "use crate::{a::{x, y}, b};\n/// crate::c\nfn f() { super::super::d::g(); super::e() } // crate::h";
    assert_eq!(Vec::from_iter(names_in_root(source, 2)), ["a", "b", "d"]);
    assert_eq!(origins("mod a;\npub use a::{X, y::Z};\nuse crate::b::W;")["Z"], "a");

    let import = |from: &str, to: &str| (from.into(), [(to.into(), from.into())].into());
    let imports = [import("a", "b"), import("b", "c"), import("c", "b")].into();
    assert_eq!(cycles(&imports), ["b uses c", "c uses b"]);
}

//! Dependencies point one way between the files of a crate, as cargo makes them between crates.

use crate::support::repository;
use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
};

/// Each file's code, by its module's path.
type Modules = BTreeMap<Vec<String>, String>;

fn read_modules(folder: &Path, parent: &[String], modules: &mut Modules) {
    for entry in std::fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        let module = match name.as_str() {
            "main" => continue,
            "lib" | "mod" => parent.to_vec(),
            _ => [parent, &[name]].concat(),
        };
        if path.is_dir() {
            read_modules(&path, &module, modules);
            continue;
        }
        let text = std::fs::read_to_string(path).unwrap();
        let lines = text
            .split("#[cfg(test)]\nmod tests")
            .next()
            .unwrap()
            .lines();
        let code = lines.filter(|line| !line.trim().starts_with("//"));
        modules.insert(module, code.collect::<Vec<_>>().join("\n"));
    }
}

/// Takes `a::{b, c::d}` off the front of the text, and gives the paths that it stands for.
fn take_paths(text: &mut &str) -> Vec<Vec<String>> {
    *text = text.trim_start();
    if let Some(rest) = text.strip_prefix('{') {
        *text = rest;
        let mut paths = Vec::new();
        loop {
            paths.extend(take_paths(text));
            let (skipped, rest) = text.split_at(text.find([',', '}']).unwrap() + 1);
            *text = rest;
            if skipped.ends_with('}') {
                return paths;
            }
        }
    }
    let end = text.find(|letter: char| !letter.is_alphanumeric() && letter != '_');
    let (name, rest) = text.split_at(end.unwrap_or(text.len()));
    *text = rest.strip_prefix("::").unwrap_or(rest);
    let tails = match (name, rest.starts_with("::")) {
        ("", _) => return Vec::new(),
        (_, true) => take_paths(text),
        (_, false) => vec![Vec::new()],
    };
    tails
        .iter()
        .map(|tail| [&[name.to_owned()], &tail[..]].concat())
        .collect()
}

/// The module that defines what a path names, when it is written in `from`.
fn definer(modules: &Modules, from: &[String], path: &[String]) -> Vec<String> {
    let mut module = from.to_vec();
    for name in path {
        let child = [&module[..], std::slice::from_ref(name)].concat();
        match name.as_str() {
            "crate" => module.clear(),
            "super" => drop(module.pop()),
            "self" => {}
            _ if modules.contains_key(&child) => module = child,
            _ => {
                let is_its_macro = |code: &&String| code.contains(&format!("macro_rules! {name} "));
                if let Some((owner, _)) = modules.iter().find(|(_, code)| is_its_macro(code)) {
                    return owner.clone();
                }
                let exports = modules[&module].split("pub use ").skip(1);
                let export = exports
                    .flat_map(|mut rest| take_paths(&mut rest))
                    .find(|export| export.last() == Some(name));
                return match export {
                    Some(export) if !export[0].starts_with("fenpos_") => {
                        definer(modules, &module, &export)
                    }
                    _ => module,
                };
            }
        }
    }
    module
}

fn dependencies(modules: &Modules, module: &[String]) -> BTreeSet<Vec<String>> {
    let code = &modules[module];
    let children = modules
        .keys()
        .filter_map(|other| match other.strip_prefix(module)? {
            [child] => Some(child.as_str()),
            _ => None,
        });
    let mut found = BTreeSet::new();
    for start in children.chain(["crate", "super"]) {
        for (at, _) in code.match_indices(&format!("{start}::")) {
            let is_inside_a_path = code[..at]
                .ends_with(|letter: char| letter.is_alphanumeric() || "_:$".contains(letter));
            if !is_inside_a_path && !code[..at].ends_with("pub use ") {
                let paths = take_paths(&mut &code[at..]);
                found.extend(paths.iter().map(|path| definer(modules, module, path)));
            }
        }
    }
    found.remove(module);
    found
}

/// The modules that are in a circle, or between two.
fn circles(modules: &Modules) -> BTreeMap<Vec<String>, BTreeSet<Vec<String>>> {
    let mut left: BTreeMap<_, _> = modules
        .keys()
        .map(|module| (module.clone(), dependencies(modules, module)))
        .collect();
    loop {
        let before = left.clone();
        left.retain(|module, needs| {
            needs.retain(|needed| before.contains_key(needed));
            !needs.is_empty() && before.values().any(|other| other.contains(module))
        });
        if left == before {
            return left;
        }
    }
}

#[test]
fn no_files_depend_on_each_other_in_a_circle() {
    let crates = std::fs::read_dir(repository().join("crates")).unwrap();
    let at_the_top = ["terminal-app", "card-sim", "psam-sim"].map(|name| repository().join(name));
    let mut faults = Vec::new();
    for folder in crates.map(|entry| entry.unwrap().path()).chain(at_the_top) {
        let mut modules = Modules::new();
        read_modules(&folder.join("src"), &[], &mut modules);
        let named = |(module, needs)| format!("{}: {module:?} needs {needs:?}", folder.display());
        faults.extend(circles(&modules).into_iter().map(named));
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn a_circle_through_a_re_export_is_found() {
    let modules = Modules::from([
        (vec![], "pub use a::{A, B};".into()),
        (vec!["a".into()], "use crate::b::{self, C};".into()),
        (vec!["b".into()], "fn f() -> crate::B {}".into()),
        (vec!["c".into()], "use crate::A;".into()),
    ]);
    let found: Vec<_> = circles(&modules).into_keys().flatten().collect();
    assert_eq!(found, ["a", "b"]);
}

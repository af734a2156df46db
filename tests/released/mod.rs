//! What each release offered to outside programs, which every later version must keep.
//!
//! Each folder here was taken from the program of the commit that it is named after, and never
//! changes. `scripts/test` also builds and runs the `program` in each.

use crate::support::{Http, Server, Shop, repository};
use serde_json::{Value, json};

const RELEASES: [&str; 1] = ["fcf5b9e"];

fn released(name: &str) -> [String; RELEASES.len()] {
    let folder = repository().join("tests/released");
    RELEASES.map(|commit| std::fs::read_to_string(folder.join(commit).join(name)).unwrap())
}

#[test]
fn every_command_and_option_is_still_there() {
    let shop = Shop::empty();
    for line in released("commands.txt").concat().lines() {
        let (options, command): (Vec<&str>, Vec<&str>) = line
            .split(' ')
            .skip(1)
            .partition(|word| word.starts_with("--"));
        let help = shop.text(&format!("{} --help", command.join(" ")));
        let offered: Vec<&str> = help.out.split_whitespace().collect();
        assert_eq!(help.code, 0, "{line}");
        for option in options {
            assert!(offered.contains(&option), "{command:?} has lost {option}");
        }
    }
}

/// `shape` has every field of the released output, each with an empty value of its type.
fn assert_has_shape(found: &Value, shape: &Value, place: &str) {
    match shape {
        Value::Null => {}
        Value::Object(fields) => {
            for (name, shape) in fields {
                let place = format!("{place}.{name}");
                let field = found.get(name).unwrap_or_else(|| panic!("{place} is gone"));
                assert_has_shape(field, shape, &place);
            }
        }
        Value::Array(items) => {
            assert!(found.is_array(), "{place} is no longer a list");
            for shape in items {
                assert_has_shape(&found[0], shape, place);
            }
        }
        _ => assert_eq!(
            std::mem::discriminant(found),
            std::mem::discriminant(shape),
            "{place} has another type"
        ),
    }
}

#[test]
fn every_command_keeps_its_exit_code_and_its_json_fields() {
    for outputs in released("outputs.jsonl") {
        let mut shop = Shop::empty();
        shop.variables.push(("FENPOS_NEW_PIN", "123456".into()));
        for line in outputs.lines() {
            let then: Value = serde_json::from_str(line).unwrap();
            let command = then["command"].as_str().unwrap();
            let now = shop.run(command);
            assert_eq!(now.code, then["exit"], "{command}: {now:?}");
            assert_has_shape(&now.last(), &then["last_line"], command);
        }
    }
}

/// Where `new` breaks a client of the OpenAPI document `old`. It may add routes, optional fields
/// and alternatives, and reword descriptions.
fn breaks(old: &Value, new: &Value, place: &str) -> Vec<String> {
    match (old, new) {
        (Value::Object(old), Value::Object(new)) => {
            let mut found = Vec::new();
            let is_prose = |name: &str| ["description", "summary", "tags", "info"].contains(&name);
            for (name, value) in old {
                if !is_prose(name) || place.ends_with("/properties") {
                    let now = new.get(name).unwrap_or(&Value::Null);
                    found.extend(breaks(value, now, &format!("{place}/{name}")));
                }
            }
            if new.contains_key("required") && old.get("required") != new.get("required") {
                found.push(format!("{place} requires other fields"));
            }
            found
        }
        (Value::Array(old), Value::Array(new)) => {
            let is_kept = |item: &&Value| new.iter().any(|now| breaks(item, now, place).is_empty());
            let lost = old.iter().filter(|item| !is_kept(item));
            lost.map(|item| format!("{place} has lost {item}"))
                .collect()
        }
        _ if old == new => Vec::new(),
        _ => vec![format!("{place} was {old}, and is {new}")],
    }
}

#[test]
fn both_openapi_documents_keep_all_that_they_described() {
    let shop = Shop::new();
    for (name, command) in [("service", "serve"), ("issuer", "issuer serve")] {
        let server = Server::start(&shop, &format!("{command} --listen 127.0.0.1:0"));
        let now = Http::new(&server.address, "none").get("/openapi.json");
        for then in released(&format!("{name}.openapi.json")) {
            let then: Value = serde_json::from_str(&then).unwrap();
            assert_eq!(breaks(&then, &now, name), [""; 0]);
        }
    }
}

#[test]
fn the_comparison_tells_a_break_from_an_addition() {
    let old = json!({ "required": ["a"], "properties": { "a": { "type": "string" } } });
    let changed = |pointer: &str, value: Value| {
        let mut new = old.clone();
        *new.pointer_mut(pointer).unwrap() = value;
        breaks(&old, &new, "").len()
    };
    let wider = json!({ "a": { "type": "string" }, "b": { "type": "string" } });
    assert_eq!(changed("/properties", wider), 0);
    assert_eq!(changed("/properties", json!({})), 1);
    assert_eq!(changed("/properties/a/type", json!("integer")), 1);
    assert_eq!(changed("/required", json!(["a", "b"])), 1);
}

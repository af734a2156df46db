//! The model reads every state that format 1 stored, and means by it what that release meant.
//!
//! Each line of `format_1.jsonl` was written by commit fcf5b9e during its simulation: a stored
//! transaction, and what that release derived from it.

#![allow(clippy::unwrap_used, clippy::indexing_slicing)]

use fenpos_journal::{decode, encode};
use serde_json::{Value, json};

/// What the model no longer keeps, because nothing reads it in that state.
fn without_dead_fields(mut stored: Value) -> Value {
    let is_dispensing_or_before =
        ["sent", "dispensing"].contains(&stored["stage"].as_str().unwrap());
    let most_is_read = is_dispensing_or_before && stored["refusal"].is_null();
    if stored["fuel"].is_object() && !most_is_read {
        stored["fuel"]["most"] = Value::Null;
    }
    if stored["evidence"]["psam_accepts"].is_boolean() {
        stored["evidence"]
            .as_object_mut()
            .unwrap()
            .remove("psam_asked");
    }
    if stored["evidence"]["proof"].is_string() {
        stored["evidence"]
            .as_object_mut()
            .unwrap()
            .remove("no_proof");
    }
    // The rule of a doubt is worked out from its evidence, each time that it is asked for.
    if stored["status"] == "in_doubt" {
        stored.as_object_mut().unwrap().remove("rule");
    }
    stored
}

#[test]
fn every_state_of_format_1_is_read_and_written_back_the_same() {
    let lines: Vec<&str> = include_str!("format_1.jsonl").lines().collect();
    assert!(lines.len() > 50);
    for line in lines {
        let then: Value = serde_json::from_str(line).unwrap();
        let transaction = decode(&then["stored"].to_string()).unwrap();

        let mut record = transaction.record();
        record.iter_mut().for_each(|record| record.order = None);
        assert_eq!(json!(record), then["record"], "{line}");
        assert_eq!(json!(transaction.balance()), then["balance"], "{line}");
        assert_eq!(transaction.must_be_examined(), then["watched"], "{line}");
        assert_eq!(
            transaction.state.can_be_resumed(),
            then["resumable"],
            "{line}"
        );

        let written = serde_json::from_str(&encode(&transaction).unwrap()).unwrap();
        assert_eq!(
            without_dead_fields(written),
            without_dead_fields(then["stored"].clone())
        );
    }
}

#[test]
fn fields_that_contradict_each_other_are_refused_by_name() {
    let first = include_str!("format_1.jsonl").lines().next().unwrap();
    let mut stored = serde_json::from_str::<Value>(first).unwrap()["stored"].take();
    (stored["status"], stored["intent"]) = (json!("approved"), Value::Null);
    let error = decode(&stored.to_string()).unwrap_err().to_string();
    assert!(
        error.contains(stored["id"].as_str().unwrap()) && error.contains("damaged"),
        "{error}"
    );
}

//! The books of each format, and the terminals of release 1, get the answers that they always got.
//!
//! `released/fcf5b9e/fleet` has every request that four terminals and an operator of release 1 made
//! to a host of release 1, with its reply. `issuer.db` and `issuer.sql` are that host's books between
//! `before.jsonl` and `after.jsonl`, which opens with every report. `fixtures/issuer-2` has the same
//! books in format 2. Never remake any of them.

use super::office::{NOON, Office};
use crate::support::{Http, Server, killed_at, repository};
use fenpos_issuer::{Caller, Instruction};
use serde_json::{Value, json};
use std::path::PathBuf;

const FORMAT_1: &str = "released/fcf5b9e/fleet";
const FORMAT_2: &str = "fixtures/issuer-2";

fn fixture(folder: &str, name: &str) -> PathBuf {
    repository().join("tests").join(folder).join(name)
}

fn exchanges(name: &str) -> Vec<Value> {
    let text = std::fs::read_to_string(fixture(FORMAT_1, name)).unwrap();
    text.lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

fn with_the_fleets_keys(office: Office) -> Office {
    office.home.write(
        "keys.toml",
        std::fs::read(fixture(FORMAT_1, "keys.toml")).unwrap(),
    );
    office
}

fn with_books_of(format: &str, office: Office) -> Office {
    match &office.cluster {
        Some(cluster) => cluster.restore(&fixture(format, "issuer.sql")),
        None => office.home.write(
            "issuer.db",
            std::fs::read(fixture(format, "issuer.db")).unwrap(),
        ),
    }
    with_the_fleets_keys(office)
}

fn assert_same_replies(office: &Office, exchanges: &[Value]) {
    let host = Server::start(&office.home, "issuer serve --listen 127.0.0.1:0");
    for then in exchanges {
        let (token, path) = (
            then["token"].as_str().unwrap(),
            then["path"].as_str().unwrap(),
        );
        let now =
            Http::new(&host.address, token).try_send(path, Some(&then["request"].to_string()));
        assert_eq!(
            json!(now),
            json!([then["status"], then["reply"]]),
            "{}",
            then["request"]
        );
    }
    office
        .home
        .run("issuer audit")
        .is(0, json!({ "differences": 0 }));
}

#[test]
fn terminals_of_release_1_get_the_replies_that_their_own_host_gave() {
    let office = with_the_fleets_keys(Office::on_sqlite());
    let all = [exchanges("before.jsonl"), exchanges("after.jsonl")].concat();
    let operator = Instruction::AddOperator {
        name: "Operator".into(),
        token_hash: fenpos_messages::sha256_hex(all[0]["token"].as_str().unwrap()),
    };
    office
        .books(NOON)
        .instruct(&Caller::Local, &operator)
        .unwrap();
    assert_same_replies(&office, &all);
}

#[test]
fn each_format_goes_on_as_it_would_have_on_sqlite() {
    for format in [FORMAT_1, FORMAT_2] {
        assert_same_replies(
            &with_books_of(format, Office::on_sqlite()),
            &exchanges("after.jsonl"),
        );
    }
}

#[test]
#[ignore = "needs postgresql"]
fn each_format_goes_on_as_it_would_have_on_postgresql() {
    for format in [FORMAT_1, FORMAT_2] {
        assert_same_replies(
            &with_books_of(format, Office::on_postgresql()),
            &exchanges("after.jsonl"),
        );
    }
}

fn records_go_to_the_year_of_their_arrival(office: Office) {
    let office = with_books_of(FORMAT_1, office);
    // Loads came on the last second of 2023, and debits on odd counters on the first of 2024.
    office.tamper(
        "UPDATE records SET received = 1704067199 WHERE body LIKE '%\"kind\":\"load\"%';
        UPDATE records SET received = 1704067200 WHERE body LIKE '%\"kind\":\"purchase\"%' AND slot % 2 = 1",
    );
    assert_same_replies(&office, &exchanges("after.jsonl"));
    if let Some(cluster) = &office.cluster {
        for (year, kind) in [(2023, "load"), (2024, "purchase")] {
            let kinds =
                format!("SELECT DISTINCT CAST(body AS JSON) ->> 'kind' FROM record_log_{year}");
            assert_eq!(cluster.sql(&kinds), kind);
        }
    }
}

#[test]
fn books_of_several_years_are_migrated_on_sqlite() {
    records_go_to_the_year_of_their_arrival(Office::on_sqlite());
}

#[test]
#[ignore = "needs postgresql"]
fn books_of_several_years_are_migrated_on_postgresql() {
    records_go_to_the_year_of_their_arrival(Office::on_postgresql());
}

#[test]
#[ignore = "needs strace"]
fn a_migration_that_crashes_at_a_write_is_taken_up_again() {
    for (call, step) in [("pwrite64", 11), ("fsync", 1)] {
        let killed = (1..).step_by(step).take_while(|nth| {
            let office = with_books_of(FORMAT_1, Office::on_sqlite());
            let was_killed = killed_at(&office.home, call, *nth, "issuer migrate");
            assert_same_replies(&office, &exchanges("after.jsonl"));
            was_killed
        });
        assert!(killed.count() >= 3, "{call}");
    }
}

/// Each attempt gets one message further, on what the last one left.
#[test]
#[ignore = "needs postgresql and strace"]
fn a_migration_on_postgresql_that_is_killed_is_taken_up_again() {
    let office = with_books_of(FORMAT_1, Office::on_postgresql());
    let killed = (1..).take_while(|nth| killed_at(&office.home, "sendto", *nth, "issuer migrate"));
    assert!(killed.count() >= 20);
    assert_same_replies(&office, &exchanges("after.jsonl"));
}

#[test]
fn books_that_a_newer_version_migrates_are_refused_by_a_host_that_is_running() {
    let office = Office::on_sqlite();
    let running = office.books(NOON);
    office.tamper("UPDATE fenpos_issuer SET version = version + 1");
    let refusal = running.upload(&Caller::Local, &[office.purchase(1, 0, 1, NOON)], false);
    assert!(
        refusal
            .unwrap_err()
            .to_string()
            .contains("from a newer fenpos")
    );
}

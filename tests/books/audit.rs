//! The audit finds each kind of damage, and nothing in sound books.

use super::office::{NOON, Office, serial};
use serde_json::json;
use std::collections::BTreeSet;

fn finds_each_kind_of_damage(office: &Office) {
    let sales = [(1, 0, 100), (1, 1, 250), (2, 0, 300)];
    let sales = sales.map(|(card, counter, fen)| office.purchase(card, counter, fen, NOON));
    office.book(NOON, &sales);
    office.receive(NOON, &[office.doubt(3, 0, 400, NOON)]);
    let sound = json!({ "cards": 3, "records": 4, "proofs_verified": 3, "differences": 0 });
    office.home.run("issuer audit").is(0, sound.clone());

    let (card, tac) = (serial(2), sales[2].proof.unwrap().to_string());
    let forged = format!("UPDATE record_log SET body = replace(body, '{tac}', '00000000')");
    let of_card = format!("WHERE card = '{card}'");
    let damages = [
        (
            "balances",
            "UPDATE balances SET credit = credit + 1".into(),
            "balance",
        ),
        (
            "balances",
            "DELETE FROM balances WHERE account = 'float'".into(),
            "balance",
        ),
        (
            "day_totals",
            "UPDATE day_totals SET amount = amount - 1".into(),
            "day_total",
        ),
        (
            "day_totals",
            "UPDATE day_totals SET day = '2025-03-11'".into(),
            "day_total",
        ),
        ("refunds", "INSERT INTO refunds VALUES ('A', 'R', 5, 4, NULL)".into(), "refunds"),
        ("credits", "INSERT INTO credits VALUES ('1', 'R', '1', 'purse', 5, 'granted', 'waiting', NULL, 0, '', NULL)".into(), "credits"),
        (
            "holders",
            "INSERT INTO holders VALUES ('H', 5)".into(),
            "balance",
        ),
        ("record_log", forged, "proof"),
        (
            "record_log",
            format!("DELETE FROM record_log {of_card}"),
            "card entries",
        ),
        (
            "record_log",
            format!("UPDATE record_log SET body = '' {of_card}"),
            "card damaged entries",
        ),
        ("cards", format!("DELETE FROM cards {of_card}"), "card"),
        (
            "listed_records",
            "DELETE FROM listed_records".into(),
            "list",
        ),
        (
            "entry_log",
            format!("UPDATE entry_log SET amount = 301 {of_card}"),
            "balance day_total entries",
        ),
        (
            "entry_log",
            format!("INSERT INTO entry_log SELECT * FROM entry_log {of_card}"),
            "balance day_total entries",
        ),
    ];
    for (table, damage, checks) in damages {
        office.tamper(&format!(
            "CREATE TABLE kept AS SELECT * FROM {table}; {damage}"
        ));
        let audit = office.home.run("issuer audit");
        let lines = audit.lines();
        let found: BTreeSet<&str> = lines
            .iter()
            .filter_map(|line| line["check"].as_str())
            .collect();
        assert_eq!(
            (audit.code, found),
            (1, checks.split(' ').collect()),
            "{damage}"
        );
        office.tamper(&format!(
            "DELETE FROM {table}; INSERT INTO {table} SELECT * FROM kept; DROP TABLE kept"
        ));
    }
    office.home.run("issuer audit").is(0, sound);
}

#[test]
fn on_sqlite() {
    finds_each_kind_of_damage(&Office::on_sqlite());
}

#[test]
#[ignore = "needs postgresql"]
fn on_postgresql() {
    finds_each_kind_of_damage(&Office::on_postgresql());
}

#[test]
fn proofs_of_a_retired_key_version_are_counted_apart() {
    let office = Office::on_sqlite();
    office.book(NOON, &[office.purchase(1, 0, 100, NOON)]);
    std::fs::remove_file(office.home.path("keys.toml")).unwrap();
    office.home.ok("keys generate keys.toml --key-version 2");
    let expected = json!({ "proofs_verified": 0, "proofs_unchecked": 1, "differences": 0 });
    office.home.run("issuer audit").is(0, expected);
}

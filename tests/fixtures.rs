//! What each released format stored, which every later version must open whole.
//!
//! `fixtures/1` is a home with test keys. It holds a load, a purchase, a declined one and a closed
//! shift, all settled; then an unsent purchase, a torn one, and fuel that is owed. Never remake it.

use crate::support::{Shop, holds, repository};
use serde_json::json;

fn copy_of(version: &str) -> Shop {
    let shop = Shop::empty();
    for file in std::fs::read_dir(repository().join("tests/fixtures").join(version))
        .unwrap()
        .map(Result::unwrap)
    {
        std::fs::copy(file.path(), shop.path(file.file_name().to_str().unwrap())).unwrap();
    }
    shop
}

#[test]
fn a_home_of_format_1_opens_whole_and_its_doubts_are_recovered() {
    let shop = copy_of("1");
    let (now, then) = (shop.ok("journal").lines(), shop.read("journal.jsonl"));
    assert_eq!(now.len(), 6);
    for (now, then) in now.into_iter().zip(then.lines()) {
        holds(now, serde_json::from_str(then).unwrap());
    }
    assert!(
        shop.text("diagnose TORN")
            .out
            .contains("It tore at the card's DEBIT FOR PURCHASE")
    );
    assert_eq!(
        shop.ok("shift 1").last()["totals"]
            .as_array()
            .unwrap()
            .len(),
        3
    );
    assert_eq!(
        ["merchant:书店", "holder:H"].map(|account| shop.ledger(account)),
        [1250, 40_000]
    );
    shop.run("issuer denied")
        .is(0, json!({ "card": "00003100000000000099" }));

    shop.run("batch import batch.jsonl --receipts new.jsonl")
        .is(0, json!({ "accepted": 1, "pending": 2 }));
    shop.ok("batch acknowledge receipts.jsonl");
    assert!(
        shop.ok("recover")
            .lines()
            .iter()
            .all(|recovered| recovered["status"] == "approved")
    );
    assert_eq!(
        [shop.balance(""), shop.balance("--account fuel")],
        [10_000 - 1250 - 100 - 200, 47_000]
    );
    shop.run("settle")
        .is(0, json!({ "rejected": 0, "pending": 0 }));
    assert_eq!(shop.ledger("merchant:书店"), 1250 + 100 + 200 + 3000);
    shop.run("card issue --serial 00003100000000000007 --yes")
        .is(1, json!({ "reason": "serial_taken" }));
    let replay = format!("replay:{}", shop.path("recording.txt").display());
    shop.sibling()
        .run(&format!("purchase 12.50 --card {replay} --psam {replay}"))
        .is(0, json!({ "balance_fen": 8750 }));
}

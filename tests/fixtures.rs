//! What each released format stored, which every later version must open whole.
//!
//! `fixtures/1` is a home with test keys. It holds a load, a purchase, a declined one and a closed
//! shift, all settled; then an unsent purchase, a torn one, and fuel that is owed.
//!
//! `fixtures/2` is the same home once its journal has format 2. It was recovered and pruned, its PIN
//! unblock failed twice, and its card paid through the service and was left on the reader.
//!
//! `fixtures/3` is that home with its journal and its books in format 3. A supervisor has sold 20.00
//! and refunded 6.00 of it, a denied card is replaced, and the collection of a credit of 30.00 is torn.
//!
//! `fixtures/4` is another home, whose journal has format 4. Its pump has given 5 litres for a sale and 2 by
//! hand, in a closed shift, and a sale of 24.00 is open at it. `fm.json` is an FM1208 that holds 28.00.
//!
//! Never remake any of them.

use crate::{
    station::Station,
    support::{Shop, holds, killed_at, repository},
};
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

/// `journal.jsonl` is what its own release listed.
fn assert_journal_is_whole(shop: &Shop, length: usize) {
    let (now, then) = (shop.ok("journal").lines(), shop.read("journal.jsonl"));
    assert_eq!(now.len(), length);
    for (now, then) in now.into_iter().zip(then.lines()) {
        holds(now, serde_json::from_str(then).unwrap());
    }
}

#[test]
fn a_home_of_format_1_opens_whole_and_its_doubts_are_recovered() {
    let shop = copy_of("1");
    assert_journal_is_whole(&shop, 6);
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

#[test]
fn a_journal_of_format_2_keeps_its_pruned_orders_its_last_card_and_its_events() {
    let shop = copy_of("2");
    assert_journal_is_whole(&shop, 4);
    shop.run("purchase 12.50 --order A-17")
        .is(1, json!({ "reason": "order_spent" }));
    shop.run("card unblock-pin").fails(1, "last try");

    let station = Station::serve(shop.without_waiting());
    let mut replayed = crate::events::listen(&station, Some("0")).map(|(_, event)| event);
    let result = replayed.find(|event| event["event"] != "gap").unwrap();
    holds(
        result["transaction"].clone(),
        json!({ "order": "LYING", "status": "approved" }),
    );
    holds(station.sell("NEXT", 100), json!({ "reason": "no_card" }));
}

#[test]
fn a_home_of_format_3_keeps_its_staff_refunds_credits_and_replaced_cards() {
    let shop = copy_of("3");
    assert_journal_is_whole(&shop, 8);
    let token = shop.read("supervisor.token");
    shop.run(&format!("FENPOS_STAFF_TOKEN={} refund S-1", token.trim()))
        .is(
            0,
            json!({ "by": "老王", "amount_fen": 1400, "balance_fen": 8150 - 100 + 3000 }),
        );
    shop.ok("settle");
    shop.run("issuer card 00003100407522315122").is(
        0,
        json!({ "name": "王芳", "balance_fen": 11_050, "waiting_fen": 0 }),
    );
    shop.run("issuer card 00003100000000000099")
        .is(0, json!({ "state": "replaced" }));
    shop.run("issuer card 00003100000000000098")
        .is(0, json!({ "waiting_fen": 700 }));
    shop.run("issuer audit").is(0, json!({ "differences": 0 }));
}

#[test]
fn a_home_of_format_4_keeps_its_pumps_readings_and_open_sale_and_its_fm1208() {
    let shop = copy_of("4");
    assert_journal_is_whole(&shop, 4);
    let shift = shop.ok("shift 1").last();
    holds(
        shift["totalisers"][0].clone(),
        json!({ "millilitres": 123_456_000 + 7000 }),
    );
    holds(
        shift["unpaid_fuel"][0].clone(),
        json!({ "cause": "no_sale", "amount_fen": 2 * 785 }),
    );
    shop.run("recover --without-pump").is(
        0,
        json!({ "order": "OPEN", "balance_fen": 50_000 - 5 * 785 - 2400 }),
    );
    shop.run("purchase 1 --card sim:fm.json")
        .is(0, json!({ "balance_fen": 2700 }));
    shop.run("settle")
        .is(0, json!({ "accepted": 2, "rejected": 0 }));
}

#[test]
#[ignore = "needs strace"]
fn a_migration_that_crashes_at_any_write_is_taken_up_again() {
    for call in ["pwrite64", "fsync"] {
        let killed = (1..).take_while(|nth| {
            let shop = copy_of("1");
            let was_killed = killed_at(&shop, call, *nth, "journal");
            assert_journal_is_whole(&shop, 6);
            shop.ok("purchase 1 --order NEW");
            was_killed
        });
        assert!(killed.count() >= 2, "{call}");
    }
}

//! `card prove`, in a home that has nothing.

use crate::support::{HOLDER, Run, Shop};
use serde_json::{Value, json};

/// The options that describe a transaction, from its JSON.
fn describing(sale: &Value) -> String {
    format!(
        "--counter {} --amount {} --terminal {} --time {}",
        sale["card_counter"],
        fenpos_input::yuan(sale["amount_fen"].as_i64().unwrap()),
        sale["terminal_id"].as_str().unwrap(),
        sale["time"].as_str().unwrap()
    )
}

fn prove(shop: &Shop, card: &str, options: &str) -> Run {
    let card = shop.path(&format!("{card}.json"));
    Shop::empty().run(&format!(
        "card prove --card sim:{} {options}",
        card.display()
    ))
}

fn torn(shop: &Shop, when: &str, options: &str) -> Value {
    let fault = format!("--fault card:{when}:debit-for-purchase");
    shop.run(&format!("purchase 2.50 --wait 0 {fault} {options}"))
        .is(4, json!({ "status": "in_doubt" }))
}

#[test]
fn a_torn_debit_is_shown_with_the_tac_that_recovery_finds() {
    let shop = Shop::loaded();
    let sale = describing(&torn(&shop, "after", ""));
    let answer =
        prove(&shop, "card", &sale).is(0, json!({ "verdict": "debited", "rule": "in_log" }));
    assert_eq!(answer["applications"][0]["offline_counter"], 1);
    let paid = shop.ok("recover").last();
    assert_eq!((&answer["tac"], shop.balance("")), (&paid["tac"], 9750));

    let keys = format!("{sale} --keys {}", shop.path("keys.toml").display());
    let verified =
        json!({ "rule": "tac_verified", "terminal_sequence": paid["terminal_sequence"] });
    prove(&shop, "card", &keys).is(0, verified);
    let wrong = json!({ "verdict": "unknown", "rule": "wrong_tac", "tac": null });
    prove(&shop, "card", &format!("{keys} --sequence 999")).is(0, wrong);

    shop.ok("purchase 2.50");
    prove(&shop, "card", &sale).is(0, json!({ "verdict": "debited", "tac": null }));
}

#[test]
fn another_shops_proof_of_the_same_fare_is_not_taken() {
    let shop = Shop::loaded();
    let sale = describing(&torn(&shop, "before", ""));
    prove(&shop, "card", &sale).is(
        0,
        json!({ "verdict": "not_debited", "rule": "counter_unmoved" }),
    );
    shop.sibling()
        .ok(&format!("purchase 2.50 {}", shop.card_option()));
    let taken = json!({ "verdict": "not_debited", "rule": "counter_taken", "tac": null });
    prove(&shop, "card", &sale).is(0, taken);
    let unsure = json!({ "verdict": "unknown", "rule": "fits_in_part", "tac": null });
    prove(&shop, "card", "--counter 0 --amount 2.50").is(0, unsure);
}

#[test]
fn with_no_question_it_gets_a_proof_that_an_initialize_would_wipe() {
    let shop = Shop::new();
    let quirks = "[chip]\nproof_given_once = true\nproof_wiped_by_initialize = true";
    let card = shop.card("odd", &format!("{HOLDER}{quirks}"), "");
    let paid = shop.ok(&format!("purchase 3 {card}")).last();
    let answer =
        prove(&shop, "odd", "").is(0, json!({ "verdict": "unknown", "rule": "nothing_asked" }));
    let found = &answer["applications"][0];
    assert_eq!(found["proofs"][0]["tac"], paid["tac"]);
    assert_eq!(found["log"][0]["amount_fen"], 300);
}

#[test]
fn the_pin_is_sent_only_where_the_answer_is_behind_it() {
    let shop = Shop::loaded();
    let sale = describing(&shop.ok("purchase 1").last());
    assert!(
        !prove(&shop, "card", &format!("{sale} --trace"))
            .err
            .contains("VERIFY")
    );

    let card = shop.card("shy", HOLDER, "log_needs_pin = true");
    let sale = describing(&shop.ok(&format!("purchase 1 {card}")).last());
    let line = format!("card prove {card} {sale} --trace");
    shop.run(&line).is(0, json!({ "verdict": "debited" }));
    let refused = shop.run(&format!("FENPOS_PIN=999999 {line}"));
    refused.is(0, json!({ "verdict": "unknown" }));
    assert_eq!(refused.err.matches("VERIFY").count(), 1);
}

#[test]
fn a_deposits_purchase_is_not_ruled_out_by_the_purses_counter() {
    let shop = Shop::new();
    shop.ok("load 9 --account deposit");
    let sale = describing(&torn(&shop, "after", "--account deposit"));
    prove(&shop, "card", &sale).is(0, json!({ "verdict": "unknown", "rule": "other_account" }));
    prove(&shop, "card", &format!("{sale} --account deposit"))
        .is(0, json!({ "verdict": "debited" }));
}

#[test]
fn a_card_that_leaves_at_any_command_gets_no_wrong_verdict() {
    let shop = Shop::loaded();
    let line = format!("card prove {}", describing(&torn(&shop, "after", "")));
    let commands = shop
        .ok(&format!("{line} --trace"))
        .err
        .matches("card >")
        .count();
    for nth in 1..=commands {
        let last = shop
            .run(&format!("{line} --fault card:before:{nth}"))
            .last();
        assert!(
            last["error"] == true || last["verdict"] != "not_debited",
            "{nth}: {last}"
        );
    }
    shop.run("card prove --time 10:15")
        .fails(2, "the day and the second");
}

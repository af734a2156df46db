//! Tears through the real program and a real journal. The torture crate tears every command.

use crate::support::{HOLDER, Shop, Tampered, holds};
use serde_json::{Value, json};

const AFTER_DEBIT: &str = "--wait 0 --fault card:after:debit-for-purchase";
const BEFORE_DEBIT: &str = "--wait 0 --fault card:before:debit-for-purchase";

fn tear(shop: &Shop, line: &str) -> Value {
    shop.run(line)
        .is(4, json!({ "status": "in_doubt", "balance_fen": null }))
}

#[test]
fn a_card_that_comes_back_within_the_wait_pays_once() {
    for kind in [
        "before", "during=1", "during=6", "after", "cut=0", "cut=1", "cut=6", "reset", "timeout",
    ] {
        let shop = Shop::loaded();
        shop.run(&format!(
            "purchase 2 --fault card:{kind}:debit-for-purchase"
        ))
        .is(0, json!({ "balance_fen": 9800 }));
        assert_eq!(shop.balance(""), 9800, "{kind}");
    }
}

#[test]
fn with_no_order_id_the_same_card_and_amount_continue_a_torn_sale_once() {
    let shop = Shop::loaded();
    let torn = tear(&shop, &format!("purchase 2 {AFTER_DEBIT}"));
    shop.run("purchase 2")
        .is(0, json!({ "id": torn["id"], "balance_fen": 9800 }));
    shop.run("purchase 2").is(0, json!({ "balance_fen": 9600 }));
}

#[test]
fn the_next_visit_examines_a_doubt_before_its_own_sale() {
    let shop = Shop::loaded();
    let torn = tear(&shop, &format!("purchase 2 --order A {AFTER_DEBIT}"));
    let [earlier, own] = shop.ok("purchase 3 --order B").lines().try_into().unwrap();
    holds(earlier, json!({ "id": torn["id"], "status": "approved" }));
    holds(own, json!({ "order": "B", "balance_fen": 9500 }));
}

#[test]
fn a_card_used_elsewhere_is_judged_by_its_log_and_not_by_its_proof() {
    for (fault, status, balance) in [
        (AFTER_DEBIT, "approved", 9600),
        (BEFORE_DEBIT, "voided", 9800),
    ] {
        let shop = Shop::loaded();
        let torn = tear(&shop, &format!("purchase 2 {fault}"));
        shop.sibling()
            .ok(&format!("purchase 2 {}", shop.card_option()));
        let found = shop
            .ok("recover")
            .lines()
            .into_iter()
            .find(|found| found["id"] == torn["id"])
            .unwrap();
        holds(found, json!({ "status": status, "tac": null }));
        assert_eq!(shop.balance(""), balance);
    }
}

#[test]
fn every_dialect_is_a_profile_option_and_recovers() {
    let shop = Shop::new();
    let chips = [
        "proof_counter = 'n'",
        "log_counter = 'n'",
        "log_purse_purchases = false",
        "proof_given_once = true",
        "proof_lacks_mac2 = true",
        "proof_wiped_by_initialize = true",
    ];
    let dialects = chips
        .map(|chip| (chip, ""))
        .into_iter()
        .chain([("", "log_needs_pin = true")]);
    for ((chip, purse), number) in dialects.zip(0..) {
        let card = shop.card(
            &format!("card{number}"),
            &format!("{HOLDER}[chip]\n{chip}"),
            purse,
        );
        tear(&shop, &format!("purchase 2 {card} {AFTER_DEBIT}"));
        shop.run(&format!("recover {card}"))
            .is(0, json!({ "status": "approved", "balance_fen": 9800 }));
    }
}

#[test]
fn the_same_fare_paid_elsewhere_is_never_booked_as_ours() {
    let shop = Shop::new();
    let card = shop.card(
        "unlogged",
        &format!("{HOLDER}chip.log_purse_purchases = false"),
        "",
    );
    let torn = tear(
        &shop,
        &format!("purchase 2 --order A {card} {BEFORE_DEBIT}"),
    );
    shop.sibling().ok(&format!(
        "purchase 2 --card sim:{}",
        shop.path("unlogged.json").display()
    ));
    shop.ok(&format!("purchase 5 {card}"));
    shop.run("settle")
        .is(0, json!({ "accepted": 1, "pending": 1 }));
    shop.run("journal --search A --status in_doubt")
        .is(0, json!({ "id": torn["id"] }));
}

#[test]
fn a_status_word_that_the_debits_table_lacks_is_no_refusal() {
    let shop = Shop::loaded();
    let mut is_gone = false;
    let card = Tampered::new(&shop.path("card.json"), move |command, chip| {
        let reply = chip.process(command).filter(|_| !is_gone);
        is_gone |= command.starts_with(&[0x80, 0x54]);
        reply.map(|reply| if is_gone { vec![0x94, 0x01] } else { reply })
    });
    tear(
        &shop,
        &format!("purchase 2 --order A --wait 0 --card {}", card.listen()),
    );
    shop.run("purchase 2 --order A")
        .is(0, json!({ "balance_fen": 9800 }));
}

/// The station's card, with one bit wrong in the last four bytes of its replies to a command.
fn with_false_tac(shop: &Shop, start: &'static [u8]) -> String {
    let meddle = move |command: &[u8], chip: &mut dyn fenpos_iso7816::Chip| {
        let mut reply = chip.process(command)?;
        if command.starts_with(start) && reply.len() >= 6 {
            let at = reply.len() - 3;
            reply[at] ^= 1;
        }
        Some(reply)
    };
    format!(
        "--card {}",
        Tampered::new(&shop.path("card.json"), meddle).listen()
    )
}

#[test]
fn a_load_with_a_wrong_tac_is_suspect() {
    let shop = Shop::new();
    shop.run(&format!("load 5 {}", with_false_tac(&shop, &[0x80, 0x52])))
        .is(3, json!({ "status": "suspect" }));
}

#[test]
fn a_wrong_tac_does_not_end_a_debt_for_fuel() {
    for (when, command) in [("after", &[0xE0, 0xCA]), ("before", &[0xE0, 0x7E])] {
        let shop = Shop::new();
        shop.run(&format!(
            "fuel 2 --wait 0 --fault card:{when}:debit-for-unlock"
        ));
        shop.run(&format!("recover {}", with_false_tac(&shop, command)))
            .is(4, json!({ "status": "owed", "reason": "card_mac_wrong" }));
        shop.run("recover")
            .is(0, json!({ "status": "approved", "balance_fen": 49_800 }));
    }
}

#[test]
fn forged_fuel_cards_do_not_lock_the_psam() {
    let shop = Shop::new();
    let profile = "chip.forged = true\napplication = [{ kind = 'fuel', fuel.balance = 9 }]";
    shop.write("forged.toml", format!("{HOLDER}{profile}"));
    for (number, status) in ["suspect", "suspect", "declined", "declined"]
        .into_iter()
        .enumerate()
    {
        shop.ok(&format!("sim new-card {number}.json --profile forged.toml"));
        shop.run(&format!("fuel 2 --card sim:{number}.json"))
            .is(3, json!({ "status": status, "reason": "card_mac_wrong" }));
    }
    shop.ok("fuel 2");
}

#[test]
fn one_forged_card_and_lost_replies_do_not_lock_the_psam_with_the_issuer_away() {
    let shop = Shop::loaded();
    let forged = shop.card("forged", &format!("{HOLDER}chip.forged = true"), "");
    std::fs::remove_file(shop.path("keys.toml")).unwrap();
    let lost = "--fault psam:after:credit-sam-for-purchase";
    for order in 0..4 {
        let run = shop.run(&format!(
            "purchase 2 --order {order} --wait 0 {forged} {lost} {lost}@2"
        ));
        assert_ne!(run.code, 0);
    }
    shop.ok("purchase 1");
}

#[test]
fn a_card_whose_fuel_an_operator_decided_is_freed_for_what_was_decided() {
    for (verdict, debited) in [("--paid", 1000), ("--not-paid", 0)] {
        let shop = Shop::new();
        shop.run("fuel 10 --order F --wait 0 --fault card:before:debit-for-unlock");
        shop.ok("settle");
        shop.run(&format!("resolve F {verdict} --by Operator --reason gone"))
            .is(0, json!({ "balance_fen": null }));
        shop.run("fuel 1")
            .is(0, json!({ "balance_fen": 49_900 - debited }));
        shop.run("settle")
            .is(0, json!({ "rejected": 0, "pending": 0 }));
        assert_eq!(shop.ledger("merchant"), 100 + debited);
        assert_eq!(
            [shop.ok("issuer gaps").out, shop.ok("issuer parked").out],
            ["", ""]
        );
    }
}

#[test]
fn a_decision_at_the_issuer_frees_a_torn_lock() {
    for verdict in ["--paid", "--not-paid"] {
        let shop = Shop::new();
        let torn = tear(
            &shop,
            "fuel 10 --order F --wait 0 --fault card:after:grey-lock",
        );
        let decide = format!(
            "issuer decide {} {verdict} --by Operator --reason gone",
            torn["id"].as_str().unwrap()
        );
        for line in ["settle", &decide, "settle"] {
            shop.ok(line);
        }
        shop.run("fuel 1").is(0, json!({ "balance_fen": 49_900 }));
    }
}

#[test]
fn a_decision_that_fuel_is_paid_does_not_pass_for_its_cards_unlock() {
    let shop = Shop::new();
    let torn = "--wait 0 --fault card:before:debit-for-unlock";
    shop.run(&format!("fuel 10 --order F {torn}"));
    shop.ok("resolve F --paid --by Operator --reason gone");
    shop.run(&format!("unlock {torn}"))
        .is(4, json!({ "status": "owed" }));
    shop.run("settle").is(0, json!({ "pending": 1 }));
    shop.run("recover")
        .is(0, json!({ "status": "approved", "balance_fen": 49_000 }));
    shop.run("settle")
        .is(0, json!({ "rejected": 0, "pending": 0 }));
    assert_eq!(shop.ledger("merchant"), 1000);
}

#[test]
fn a_mistyped_pin_costs_one_try_whatever_is_in_doubt() {
    let shop = Shop::loaded();
    shop.run("fuel 10 --wait 0 --fault card:before:debit-for-unlock");
    shop.run("FENPOS_PIN=9999 load 1")
        .is(3, json!({ "tries_left": 2 }));
    shop.run("FENPOS_PIN=9999 balance --account fuel")
        .is(3, json!({ "tries_left": 2 }));
}

#[test]
fn a_debit_that_an_operator_voided_wrongly_shows_as_a_gap() {
    let shop = Shop::loaded();
    tear(&shop, &format!("purchase 2 --order A {AFTER_DEBIT}"));
    for line in [
        "resolve A --not-paid --by Operator --reason guess",
        "purchase 3",
        "settle",
    ] {
        shop.ok(line);
    }
    shop.run("issuer gaps")
        .is(0, json!({ "first_missing": 0, "last_missing": 0 }));
}

#[test]
fn a_sale_spends_one_try_at_most_of_another_applications_pin() {
    let shop = Shop::new();
    shop.ok("FENPOS_NEW_PIN=2468 change-pin");
    shop.run("fuel 10 --wait 0 --fault card:before:debit-for-unlock");
    for _ in 0..4 {
        shop.ok("FENPOS_PIN=2468 load 1");
    }
    shop.run("recover")
        .is(0, json!({ "status": "approved", "balance_fen": 49_000 }));
}

#[test]
fn a_forged_card_is_suspect_and_then_refused() {
    let shop = Shop::loaded();
    let forged = shop.card("forged", &format!("{HOLDER}chip.forged = true"), "");
    shop.run(&format!("purchase 2 {forged}")).is(
        3,
        json!({ "status": "suspect", "reason": "card_mac_wrong" }),
    );
    for _ in 0..4 {
        shop.run(&format!("purchase 2 {forged}"))
            .is(3, json!({ "status": "declined", "reason": "card_suspect" }));
    }
    shop.ok("purchase 1");
    shop.run("settle")
        .is(0, json!({ "accepted": 2, "rejected": 1 }));
}

#[test]
fn a_second_card_that_pays_the_order_leaves_a_refund_due_on_the_first() {
    let shop = Shop::loaded();
    let first = tear(&shop, &format!("purchase 2 --order A {AFTER_DEBIT}"));
    shop.run(&format!(
        "purchase 2 --order A {}",
        shop.card("second", HOLDER, "")
    ))
    .is(0, json!({ "refund_due": false }));
    shop.run("recover").is(
        0,
        json!({ "id": first["id"], "status": "approved", "refund_due": true }),
    );
    shop.ok("settle");
    shop.run("issuer refunds")
        .is(0, json!({ "id": first["id"] }));
    assert_eq!(
        [shop.ledger("merchant"), shop.ledger("suspense")],
        [200, 200]
    );
    shop.ok(&format!(
        "issuer decide {} --paid --by Operator --reason refunded",
        first["id"].as_str().unwrap()
    ));
    assert_eq!(shop.ledger("suspense"), 0);
}

#[test]
fn a_psam_that_fails_after_the_debit_needs_no_card_to_recover() {
    let shop = Shop::loaded();
    let torn = tear(
        &shop,
        "purchase 2 --wait 0 --fault psam:before:credit-sam-for-purchase",
    );
    assert!(torn["tac"].is_string());
    std::fs::remove_file(shop.path("card.json")).unwrap();
    shop.run("recover --wait 0")
        .is(0, json!({ "status": "approved", "tac": torn["tac"] }));
}

#[test]
fn a_torn_load_stays_in_suspense_until_the_card_shows_what_happened() {
    for (kind, status, float) in [("after", "approved", 500), ("before", "voided", 0)] {
        let shop = Shop::new();
        tear(
            &shop,
            &format!("load 5 --wait 0 --fault card:{kind}:credit-for-load"),
        );
        shop.run("settle").is(0, json!({ "pending": 1 }));
        assert_eq!(shop.ledger("suspense"), 500);
        shop.run("recover").is(0, json!({ "status": status }));
        shop.run("settle").is(0, json!({ "pending": 0 }));
        assert_eq!(
            [
                shop.ledger("suspense"),
                shop.ledger("float"),
                shop.balance("")
            ],
            [0, float, float]
        );
    }
}

#[test]
fn fuel_that_was_given_is_owed_and_is_debited_once() {
    let faults = [
        ("card:after:grey-lock", "in_doubt", "voided", 50_000),
        ("card:before:debit-for-unlock", "owed", "approved", 47_000),
        ("card:after:debit-for-unlock", "owed", "approved", 47_000),
        (
            "psam:after:credit-sam-grey-lock",
            "owed",
            "approved",
            47_000,
        ),
    ];
    for (fault, torn, recovered, balance) in faults {
        let shop = Shop::new();
        shop.run(&format!("fuel 30 --wait 0 --fault {fault}"))
            .is(4, json!({ "status": torn }));
        shop.run("FENPOS_PIN= recover --wait 0")
            .fails(4, "pin_required");
        shop.run("recover").is(0, json!({ "status": recovered }));
        assert_eq!(shop.balance("--account fuel"), balance, "{fault}");
        assert_eq!(
            shop.ok("card show --pin").last()["applications"][1]["lock"]["state"],
            "clear"
        );
    }
}

#[test]
fn what_the_evidence_cannot_settle_is_diagnosed_and_decided_by_an_operator() {
    let shop = Shop::new();
    let card = shop.card("short-log", HOLDER, "");
    let torn = tear(&shop, &format!("purchase 2 --order A {card} {AFTER_DEBIT}"));
    let elsewhere = shop.sibling();
    for _ in 0..10 {
        elsewhere.ok(&format!(
            "purchase 2 --card sim:{}",
            shop.path("short-log.json").display()
        ));
    }
    shop.run(&format!("recover {card}"))
        .is(4, json!({ "status": "in_doubt", "reason": "no_evidence" }));

    let stored = || {
        ["journal.db", "short-log.json", "psam.json"]
            .map(|name| std::fs::read(shop.path(name)).unwrap())
    };
    let before = stored();
    let report = shop.text("diagnose").out;
    assert_eq!(stored(), before);
    for part in [
        "the intent is on disk",
        "It tore at the card's DEBIT FOR PURCHASE",
        "answered 9406",
        "was 0, now 11",
        "rolled over",
        "Verdict: in_doubt",
        "fenpos resolve",
    ] {
        assert!(report.contains(part), "{part}: {report}");
    }
    shop.run("resolve A --paid --by Operator")
        .fails(2, "--reason");
    shop.run("resolve A --paid --by Operator --reason camera")
        .is(
            0,
            json!({ "id": torn["id"], "status": "approved", "backing": "operator" }),
        );
    shop.run("resolve A --not-paid --by Operator --reason again")
        .fails(2, "only what is in doubt");
    shop.run("settle")
        .is(0, json!({ "accepted": 1, "pending": 0 }));
    shop.run(&format!(
        "issuer history {}",
        torn["card"].as_str().unwrap()
    ))
    .is(0, json!({ "decision": "Operator: camera" }));
}

#[test]
fn torture_reports_its_counts_and_its_progress() {
    let run = Shop::empty().run("torture --seed 9 --transactions 300");
    run.is(
        0,
        json!({ "seed": 9, "transactions": 300, "violations": 0 }),
    );
    assert!(run.err.contains("sales: 300/300"));
}

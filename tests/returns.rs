//! Refunds, credits, lost cards and redemption, with the issuer embedded and behind a host.

use crate::{
    bank::Bank,
    support::{Cluster, HOLDER, Shop, holds},
};
use serde_json::{Value, json};

const TORN_BEFORE: &str = "--wait 0 --fault card:before:credit-for-load";
const TORN_AFTER: &str = "--wait 0 --fault card:after:credit-for-load";

fn text(value: &Value) -> String {
    value.as_str().unwrap().to_owned()
}

/// A station whose card has 100.00 in its purse, and that card's serial.
fn loaded(bank: &Bank, merchant: &str) -> (Shop, String) {
    let shop = bank.station(merchant);
    let card = text(&shop.ok("load 100").last()["card"]);
    (shop, card)
}

fn declined(shop: &Shop, line: &str, reason: &str) {
    shop.run(line)
        .is(3, json!({ "status": "declined", "reason": reason }));
}

fn account(bank: &Bank, card: &str, fields: Value) {
    bank.desk.run(&format!("issuer card {card}")).is(0, fields);
}

fn settle(shops: &[&Shop]) {
    for shop in shops {
        shop.run("settle").is(0, json!({ "rejected": 0 }));
    }
}

/// The other stories' terminals never settle again, and would keep a lost card's balance frozen.
fn retire(bank: &Bank, shops: &[&Shop]) {
    settle(shops);
    for shop in shops {
        bank.desk.ok(&format!("issuer revoke {}", shop.terminal()));
    }
}

fn refunds_at_any_terminal_never_exceed_their_sale(bank: &Bank) {
    let ((shop, card), sister, stranger) = (
        loaded(bank, "books"),
        bank.station("books"),
        bank.station("stranger"),
    );
    let (sale, theirs) = (shop.ok("purchase 30 --order A").last(), shop.card_option());
    for _ in 0..2 {
        shop.run("refund A 10 --order R1").is(
            0,
            json!({ "kind": "refund", "cash": false, "sale": sale["id"], "amount_fen": 1000, "balance_fen": 8000 }),
        );
    }
    shop.run(&format!("refund {} 10 --order R1", text(&sale["id"])))
        .is(0, json!({ "balance_fen": 8000 }));
    shop.run("refund A 9 --order R1")
        .is(1, json!({ "reason": "order_conflict" }));
    declined(&shop, "refund A 20.01", "refund_too_large");
    declined(&shop, "refund B", "sale_not_found");
    declined(&shop, "refund R1", "sale_not_approved");
    declined(&sister, "refund A 1", "wrong_card");
    declined(&sister, "refund A 10 --cash --order R1", "already_refunded");
    declined(&stranger, "refund A --cash", "sale_not_found");

    sister.run("refund A 5 --cash").is(
        0,
        json!({ "kind": "refund", "cash": true, "card": card, "balance_fen": null }),
    );
    let id = text(&sale["id"]);
    stranger
        .run(&format!("refund {id} 4 {theirs}"))
        .is(0, json!({ "balance_fen": 8400 }));
    for _ in 0..2 {
        bank.desk
            .run(&format!("issuer refund {id} 3 --reference letter"))
            .is(0, json!({ "amount_fen": 300 }));
    }
    shop.run("refund A").is(0, json!({ "amount_fen": 800 }));
    declined(&shop, "refund A --cash", "refund_too_large");
    shop.run("collect")
        .is(0, json!({ "amount_fen": 300, "balance_fen": 9500 }));

    retire(bank, &[&shop, &sister, &stranger]);
    let cash = format!("cash:{}", sister.terminal());
    assert_eq!(
        ["merchant:books", "merchant:stranger", &cash].map(|name| bank.desk.ledger(name)),
        [0, 0, 500]
    );
    account(
        bank,
        &card,
        json!({ "state": "active", "balance_fen": 9500, "basis": "signed", "waiting_fen": 0 }),
    );
}

fn a_refund_in_doubt_counts_until_it_is_voided(bank: &Bank) {
    let ((shop, _), sister) = (loaded(bank, "torn"), bank.station("torn"));
    shop.ok("purchase 30 --order T");
    shop.run(&format!("refund T --order R {TORN_BEFORE}"))
        .is(4, json!({ "status": "in_doubt" }));
    declined(&sister, "refund T 1 --cash", "refund_too_large");
    shop.run(&format!("refund T --order R {TORN_AFTER}"))
        .is(4, json!({ "amount_fen": 3000 }));
    shop.run("refund T --order R")
        .is(0, json!({ "amount_fen": 3000, "balance_fen": 10_000 }));

    // With no order id, the same command and card continue it.
    shop.ok("fuel 40 --order F");
    shop.run(&format!("refund F 15 {TORN_AFTER}"))
        .is(4, json!({ "account": "fuel" }));
    shop.run("refund F 15")
        .is(0, json!({ "balance_fen": 47_500 }));
    retire(bank, &[&shop, &sister]);
    assert_eq!(bank.desk.ledger("merchant:torn"), 2500);
}

fn a_payment_that_is_due_back_is_refunded_once_and_leaves_its_list(bank: &Bank) {
    let (shop, _) = loaded(bank, "twice");
    let second = shop.card("second", HOLDER, "");
    let [by_till, by_operator] = ["D", "E"].map(|order| {
        shop.run(&format!(
            "purchase 2 --order {order} --wait 0 --fault card:after:debit-for-purchase"
        ));
        shop.ok(&format!("purchase 2 --order {order} {second}"));
        text(&shop.run("recover").is(0, json!({ "refund_due": true }))["id"])
    });
    declined(&shop, "refund D 1", "refund_must_be_whole");
    shop.run("refund D")
        .is(0, json!({ "sale": by_till, "balance_fen": 9800 }));
    settle(&[&shop]);
    assert_eq!(bank.desk.ok("issuer refunds").lines().len(), 1);
    bank.desk.ok(&format!(
        "issuer decide {by_operator} --paid --by Operator --reason cash"
    ));
    for order in ["D", "E"] {
        declined(&shop, &format!("refund {order} --cash"), "refund_too_large");
    }
    retire(bank, &[&shop]);
    assert_eq!(
        (
            bank.desk.ok("issuer refunds").out.as_str(),
            bank.desk.ledger("merchant:twice")
        ),
        ("", 400)
    );
}

fn a_credit_is_collected_once(bank: &Bank) {
    let (desk, (shop, card), other) =
        (&bank.desk, loaded(bank, "canteen"), bank.station("canteen"));
    let elsewhere = format!("collect {}", shop.card_option());
    for (line, changed) in [
        ("50 --reference May", 1),
        ("50 --reference May", 0),
        ("7 --reference slip", 1),
        ("9 --reference fuel --account fuel", 1),
    ] {
        desk.run(&format!("issuer credit {card} {line}"))
            .is(0, json!({ "changed": changed }));
    }
    desk.run(&format!("issuer credit {card} 51 --reference May"))
        .is(1, json!({ "reason": "bad_list" }));
    desk.ok(&format!("issuer withdraw {card} --reference slip"));
    account(bank, &card, json!({ "waiting_fen": 5900 }));

    shop.run(&format!("collect {TORN_BEFORE}@2"))
        .is(4, json!({ "amount_fen": 5000 }));
    declined(&other, &elsewhere, "no_credit");
    desk.run(&format!("issuer withdraw {card} --reference May"))
        .fails(1, "authorised");
    shop.run(&format!("collect {TORN_AFTER}"))
        .is(4, json!({ "amount_fen": 5000 }));
    declined(&other, &elsewhere, "no_credit");
    shop.run("collect")
        .is(0, json!({ "kind": "collection", "balance_fen": 15_000 }));
    declined(&shop, "collect", "no_credit");
    desk.run(&format!("issuer credit {card} 50 --reference May"))
        .is(0, json!({ "changed": 0 }));
    retire(bank, &[&shop, &other]);
    account(
        bank,
        &card,
        json!({ "balance_fen": 15_000, "fuel_fen": 50_900, "waiting_fen": 0 }),
    );
    assert_eq!(desk.ledger("credits"), 0);
}

fn a_list_is_taken_whole_or_names_every_bad_row(bank: &Bank) {
    let (desk, serial) = (&bank.desk, |number: u32| {
        format!("0000320000000000{number:04}")
    });
    let good: String = (1..=30)
        .map(|number| format!("{},\"1,200.50\",六月\r\n", serial(number)))
        .collect();
    let bad: String = (31..=55)
        .map(|number| format!("{},12;5,六月\r\n", serial(number)))
        .collect();
    let more = format!(
        "{},1,六月\r\n3.2E+15,1,六月\r\n{},0,六月\r\n{},1,\r\n",
        serial(1),
        serial(60),
        serial(61)
    );
    desk.write("bad.csv", format!("卡号,金额,批次\r\n{good}{bad}{more}"));
    let message = text(
        &desk
            .run("issuer credit --file bad.csv")
            .is(1, json!({ "reason": "bad_list" }))["message"],
    );
    let named: Vec<&str> = message
        .lines()
        .filter_map(|line| line.strip_prefix("line ")?.split(':').next())
        .collect();
    assert_eq!(
        named,
        Vec::from_iter((32..=60).map(|line| line.to_string()))
    );
    assert_eq!(desk.ledger("credits"), 0);

    desk.write(
        "june.csv",
        encoding_rs::GBK
            .encode(&format!("卡号,金额,批次\r\n{good}"))
            .0,
    );
    desk.write("bare.csv", &good);
    assert!(
        desk.ok("issuer credit --file june.csv --preview")
            .lines()
            .iter()
            .all(|row| row["effect"] == "new")
    );
    desk.run("issuer credit --file june.csv").is(
        0,
        json!({ "rows": 30, "changed": 30, "amount_fen": 3_601_500 }),
    );
    desk.run("issuer credit --file bare.csv")
        .is(0, json!({ "rows": 30, "changed": 0 }));
    account(
        bank,
        &serial(7),
        json!({ "state": "active", "balance_fen": null, "waiting_fen": 120_050 }),
    );

    desk.write(
        "holders.csv",
        format!(
            "name,number,serial\n王芳,1001,{}\n=1+1,1002,{}\n",
            serial(7),
            serial(8)
        ),
    );
    desk.ok("issuer holder --file holders.csv");
    for found_by in ["芳", "1001", "00000007"] {
        desk.run(&format!("issuer find {found_by}"))
            .is(0, json!({ "card": serial(7), "name": "王芳" }));
    }
    assert!(desk.text("issuer find 1002 --csv").out.contains(",'=1+1,"));
}

fn a_lost_cards_money_waits_for_every_terminal_and_then_moves_once(bank: &Bank) {
    let (desk, (shop, old), gate) = (&bank.desk, loaded(bank, "lost"), bank.station("gate"));
    let (at_gate, new) = (shop.card_option(), text(&gate.ok("balance").last()["card"]));
    desk.ok(&format!("issuer holder {old} --name 李伟"));
    desk.ok(&format!("issuer credit {old} 20 --reference July"));
    gate.ok(&format!("purchase 10 {at_gate}"));
    let torn = shop
        .run("purchase 5 --wait 0 --fault card:before:debit-for-purchase")
        .last();
    let replace = format!("issuer replace {old} {new}");
    desk.run(&replace)
        .is(1, json!({ "reason": "card_not_denied" }));
    desk.ok(&format!("issuer deny {old}"));
    settle(&[&shop]);
    let refusal = text(
        &desk
            .run(&replace)
            .is(1, json!({ "reason": "balance_frozen" }))["message"],
    );
    assert!(
        refusal.contains(&gate.terminal()) && !refusal.contains(&shop.terminal()),
        "{refusal}"
    );

    settle(&[&gate]);
    for _ in 0..2 {
        desk.run(&replace)
            .is(0, json!({ "moved_fen": 8500, "in_doubt_fen": 500 }));
    }
    desk.run(&format!("issuer allow {old}"))
        .is(1, json!({ "reason": "card_retired" }));
    desk.run(&format!("issuer replace {old} 00003200000000009999"))
        .is(1, json!({ "reason": "card_retired" }));
    for card in [&old, &new] {
        desk.run(&format!("issuer credit {card} 20 --reference July"))
            .is(0, json!({ "changed": 0 }));
    }
    account(bank, &new, json!({ "name": "李伟", "waiting_fen": 10_500 }));
    desk.ok(&format!(
        "issuer decide {} --not-paid --by Operator --reason gone",
        text(&torn["id"])
    ));
    gate.run("collect").is(0, json!({ "balance_fen": 11_000 }));
    account(
        bank,
        &old,
        json!({ "state": "replaced", "replaced_by": new, "balance_fen": 0, "waiting_fen": 0 }),
    );
    declined(&shop, "purchase 1", "card_denied");
    retire(bank, &[&shop, &gate]);
    assert_eq!(desk.ledger("loss"), 0);
}

fn a_debit_that_comes_after_an_override_is_the_issuers_loss(bank: &Bank) {
    let (desk, (shop, old), far) = (&bank.desk, loaded(bank, "near"), bank.station("far"));
    far.ok(&format!("purchase 12 {}", shop.card_option()));
    desk.ok(&format!("issuer deny {old}"));
    settle(&[&shop]);
    desk.run(&format!(
        "issuer replace {old} 00003200000000008888 --override leaving"
    ))
    .is(0, json!({ "moved_fen": 10_000 }));
    retire(bank, &[&shop, &far]);
    assert_eq!(
        [desk.ledger("merchant:far"), desk.ledger("loss")],
        [1200, -1200]
    );
    assert!(
        text(&desk.ok(&format!("issuer card {old}")).last()["override"]).ends_with(": leaving")
    );
}

fn redemption_pays_cash_and_closes_the_card(bank: &Bank) {
    let (shop, card) = loaded(bank, "desk");
    shop.ok("purchase 12.50");
    shop.run("redeem --order X --wait 0 --fault card:after:debit-for-purchase")
        .is(4, json!({ "status": "in_doubt" }));
    for _ in 0..2 {
        shop.run("redeem --order X").is(
            0,
            json!({ "kind": "redemption", "amount_fen": 8750, "balance_fen": 0 }),
        );
    }
    for line in ["load 1", "purchase 0", "redeem"] {
        declined(&shop, line, "card_denied");
    }
    declined(&shop, "refund X --cash", "sale_not_approved");
    bank.desk
        .run(&format!("issuer credit {card} 1 --reference late"))
        .fails(1, "is closed");
    retire(bank, &[&shop]);
    account(bank, &card, json!({ "state": "closed", "balance_fen": 0 }));
    let cash = format!("cash:{}", shop.terminal());
    assert_eq!(
        [bank.desk.ledger("merchant:desk"), bank.desk.ledger(&cash)],
        [1250, -1250]
    );
}

fn tell_every_story(bank: &Bank) {
    refunds_at_any_terminal_never_exceed_their_sale(bank);
    a_refund_in_doubt_counts_until_it_is_voided(bank);
    a_payment_that_is_due_back_is_refunded_once_and_leaves_its_list(bank);
    a_credit_is_collected_once(bank);
    a_list_is_taken_whole_or_names_every_bad_row(bank);
    a_lost_cards_money_waits_for_every_terminal_and_then_moves_once(bank);
    a_debit_that_comes_after_an_override_is_the_issuers_loss(bank);
    redemption_pays_cash_and_closes_the_card(bank);
    bank.desk
        .run("issuer audit")
        .is(0, json!({ "differences": 0 }));
    assert_eq!(bank.desk.ledger("suspense"), 0);
    bank.home.ok("issuer backup copy.db");
    bank.home
        .run("FENPOS_DATABASE=copy.db issuer audit")
        .is(0, json!({ "differences": 0 }));
}

#[test]
fn embedded() {
    tell_every_story(&Bank::open(false, None));
}

#[test]
fn hosted_on_sqlite() {
    tell_every_story(&Bank::open(true, None));
}

#[test]
#[ignore = "needs postgresql"]
fn hosted_on_postgresql() {
    let cluster = Cluster::start();
    tell_every_story(&Bank::open(true, Some(&cluster.url())));
}

#[test]
fn a_station_with_its_own_issuer_is_waited_for_before_it_has_ever_settled() {
    let shop = Shop::new();
    let (funded, new) = (shop.card("old", HOLDER, ""), "00003200000000000001");
    let old = text(&shop.ok(&format!("purchase 30 {funded}")).last()["card"]);
    shop.ok(&format!("issuer deny {old}"));
    shop.run(&format!("issuer replace {old} {new}"))
        .fails(1, &shop.terminal());
    shop.ok("settle");
    shop.run(&format!("issuer card {old}")).is(
        0,
        json!({ "state": "denied", "balance_fen": 7000, "basis": "terminals", "frozen_for": null }),
    );
    shop.run(&format!("issuer replace {old} {new}"))
        .is(0, json!({ "moved_fen": 7000 }));
}

/// Each card pays 30.00 of the 100.00 that it was issued with, and is given 30.00. Its records would
/// fit as well a card that was issued with 70.00, and has 70.00 left.
#[test]
fn a_replacement_is_not_given_what_only_the_clocks_vouch_for() {
    let shop = Shop::new();
    for (name, gift, margin) in [
        ("loaded", "load 30", 3000),
        ("refunded", "refund refunded", 0),
    ] {
        let card = shop.card(name, HOLDER, "");
        let old = text(
            &shop
                .ok(&format!("purchase 30 --order {name} {card}"))
                .last()["card"],
        );
        shop.ok(&format!("{gift} {card}"));
        shop.ok(&format!("issuer deny {old}"));
        shop.ok("settle");
        shop.run(&format!("issuer card {old}")).is(
            0,
            json!({ "balance_fen": 10_000, "clock_margin_fen": margin }),
        );
        shop.run(&format!("issuer replace {old} 00003200000000000001"))
            .is(
                0,
                json!({ "moved_fen": 10_000 - margin, "in_doubt_fen": margin }),
            );
    }
}

#[test]
fn a_terminal_that_settles_by_file_thaws_a_lost_card_with_its_second_file() {
    let bank = Bank::open(true, None);
    let (shop, old) = loaded(&bank, "island");
    bank.desk.ok(&format!("issuer deny {old}"));
    for (round, code) in [(1, 1), (2, 0)] {
        let [sent, receipts] = ["sent", "receipts"]
            .map(|name| shop.path(&format!("{name}{round}")).display().to_string());
        shop.ok(&format!("batch export {sent}"));
        bank.desk
            .ok(&format!("batch import {sent} --receipts {receipts}"));
        shop.ok(&format!("batch acknowledge {receipts}"));
        assert_eq!(
            bank.desk
                .run(&format!("issuer replace {old} 00003200000000000001"))
                .code,
            code
        );
    }
}

#[test]
fn a_collection_that_was_voided_on_somebodys_word_is_not_collected_again() {
    let shop = Shop::loaded();
    let card = text(&shop.ok("balance").last()["card"]);
    shop.ok(&format!("issuer credit {card} 50 --reference May"));
    let torn = shop.run(&format!("collect {TORN_AFTER}")).last();
    shop.ok("settle");
    shop.run(&format!("issuer card {card}"))
        .is(0, json!({ "waiting_fen": 0, "unconfirmed_fen": 5000 }));
    shop.ok(&format!(
        "issuer decide {} --not-paid --by Operator --reason guess",
        text(&torn["id"])
    ));
    shop.run(&format!("issuer card {card}"))
        .is(0, json!({ "waiting_fen": 5000 }));
    shop.ok("recover");
    declined(&shop, "collect", "no_credit");
    shop.ok("settle");
    assert_eq!(
        [
            shop.balance(""),
            shop.ledger("credits"),
            shop.ledger("loss")
        ],
        [15_000, 0, 0]
    );
    shop.run("issuer audit").is(0, json!({ "differences": 0 }));
}

#[test]
fn a_tap_collects_where_the_setting_says_so_and_a_wrong_common_pin_costs_one_try() {
    let shop = Shop::new();
    shop.write(
        "settings.toml",
        shop.read("settings.toml")
            .replace("wait_seconds", "collect_on_tap = true\nwait_seconds"),
    );
    let card = text(&shop.ok("load 10").last()["card"]);
    shop.ok(&format!("issuer credit {card} 50 --reference May"));
    let tap = |common_pin: &str| {
        shop.ok(&format!("FENPOS_PIN= {common_pin} purchase 1"))
            .lines()
    };
    assert_eq!(tap("").len(), 1);
    holds(
        tap("FENPOS_COMMON_PIN=999999").remove(0),
        json!({ "reason": "wrong_pin", "tries_left": 2 }),
    );
    for _ in 0..3 {
        assert_eq!(tap("FENPOS_COMMON_PIN=999999").len(), 1);
    }
    shop.run("collect").is(0, json!({ "balance_fen": 5500 }));

    shop.ok(&format!("issuer credit {card} 50 --reference June"));
    let lines = tap("FENPOS_COMMON_PIN=123456");
    assert_eq!(
        [&lines[0]["kind"], &lines[1]["balance_fen"]],
        [&json!("collection"), &json!(10_400)]
    );
}

#[test]
fn the_library_refunds_credits_replaces_and_redeems() -> Result<(), fenpos::Error> {
    use fenpos::{Account, Amount, Sale, Station, Status};
    let (shop, fen) = (Shop::loaded(), Amount::from_fen);
    let token = text(&shop.ok("staff add 小陈 --role cashier").last()["token"]);
    let mut station = Station::open(shop.path(""))?;
    station.set_pin("123456")?;
    station.sign_in(Some(&token))?;
    let sale = station.run(&Sale::purchase(fen(900), Account::Purse).order("A"))?;
    assert_eq!(sale.by.as_deref(), Some("小陈"));
    assert_eq!(
        station.run(&Sale::refund("A", None)).unwrap_err().reason(),
        "forbidden"
    );
    station.sign_in(None)?;

    let (card, new) = (sale.card.unwrap(), "00003200000000000001");
    assert_eq!(
        station.run(&Sale::refund("A", Some(fen(200))))?.balance_fen,
        Some(9300)
    );
    assert_eq!(station.run(&Sale::cash_refund("A", None))?.amount_fen, 700);
    station.credit(&card, fen(50), "May")?;
    assert_eq!(station.run(&Sale::collection())?.balance_fen, Some(9350));
    let redeemed = station.run(&Sale::redemption())?;
    assert_eq!(
        (redeemed.status, redeemed.amount_fen),
        (Status::Approved, 9350)
    );
    assert_eq!(station.card_account(&card)?.state, "closed");

    station.credit(new, fen(70), "May")?;
    station.deny(new, "lost")?;
    assert_eq!(
        station
            .replace(new, "00003200000000000002")
            .unwrap_err()
            .reason(),
        "balance_frozen"
    );
    station.settle()?;
    station.replace(new, "00003200000000000002")?;
    assert_eq!(
        station.card_account("00003200000000000002")?.waiting_fen,
        70
    );
    Ok(())
}

#[test]
fn a_redemption_that_is_recovered_closes_the_card_before_the_issuer_hears() {
    let shop = Shop::loaded();
    shop.run("redeem --wait 0 --fault card:after:debit-for-purchase");
    shop.run("recover")
        .is(0, json!({ "status": "approved", "amount_fen": 10_000 }));
    declined(&shop, "load 50", "card_denied");
}

#[test]
fn a_card_that_lies_on_the_reader_is_refunded_and_must_still_be_lifted_to_pay() {
    let station = crate::station::Station::serve(Shop::loaded().without_waiting());
    station.sell("A", 900);
    let refund = json!({ "order": "R", "sale": "A", "pin": "123456" });
    station.http.expect(
        "/v1/lanes/1/refunds",
        refund,
        200,
        json!({ "balance_fen": 10_000 }),
    );
    holds(station.sell("B", 100), json!({ "reason": "no_card" }));
    holds(
        station.restarted().sell("B", 100),
        json!({ "reason": "no_card" }),
    );
}

#[test]
fn a_lost_card_and_its_replacement_each_keep_their_own_credit() {
    let (shop, [old, new]) = (
        Shop::new(),
        ["00003200000000000001", "00003200000000000002"],
    );
    shop.write("both.csv", format!("{old},20,May\n{new},20,May\n"));
    for line in [
        "issuer credit --file both.csv",
        &format!("issuer deny {old}"),
        &format!("issuer replace {old} {new}"),
    ] {
        shop.ok(line);
    }
    shop.run("issuer credit --file both.csv")
        .is(0, json!({ "changed": 0 }));
    for (card, waiting) in [(old, 2000), (new, 0)] {
        shop.ok(&format!("issuer withdraw {card} --reference May"));
        shop.run(&format!("issuer card {new}"))
            .is(0, json!({ "waiting_fen": waiting }));
    }
    shop.write("both.csv", format!("{old},20,June\n{new},20,June\n"));
    shop.run("issuer credit --file both.csv")
        .is(0, json!({ "changed": 1 }));
}

//! An order id is paid once, even when the journal no longer holds its transaction.

use crate::{
    events::listen,
    station::Station,
    support::{HOLDER, Shop, holds},
};
use serde_json::json;

/// Pays order A, and prunes it.
fn pruned() -> Shop {
    let shop = Shop::loaded();
    shop.run("purchase 200 --order DECLINED");
    for line in ["purchase 2 --order A", "settle", "shift --close"] {
        shop.ok(line);
    }
    // Only what began in an earlier second is old enough.
    std::thread::sleep(std::time::Duration::from_millis(1100));
    shop.run("prune --keep-days 0")
        .is(0, json!({ "pruned": 3 }));
    shop
}

#[test]
fn a_pruned_order_that_was_paid_is_refused_and_one_that_was_not_may_be_paid() {
    let shop = pruned();
    for again in ["purchase 2", "purchase 3", "load 2"] {
        let refused = shop.run(&format!("{again} --order A"));
        refused.is(1, json!({ "reason": "order_spent" }));
        refused.fails(1, "purchase of 2.00");
    }
    shop.run("purchase 1 --order DECLINED")
        .is(0, json!({ "balance_fen": 9700 }));
}

#[test]
fn a_till_that_looks_up_a_pruned_order_is_not_told_that_it_is_unknown() {
    let station = Station::serve(pruned());
    let (status, problem) = station.http.try_send("/v1/orders/A", None).unwrap();
    assert_eq!(status, 409);
    holds(problem, json!({ "reason": "order_spent" }));
}

fn restore(shop: &Shop) {
    std::fs::copy(shop.path("copy.db"), shop.path("journal.db")).unwrap();
}

#[test]
fn orders_paid_since_a_backup_are_learnt_from_the_issuer() {
    let with_fenpos = |shop: &Shop| {
        shop.ok("backup copy.db");
    };
    let by_hand = |shop: &Shop| {
        std::fs::copy(shop.path("journal.db"), shop.path("copy.db")).unwrap();
    };
    for back_up in [with_fenpos, by_hand] {
        let shop = Shop::loaded();
        back_up(&shop);
        let sales = [
            "purchase 2 --order A",
            "load 5 --order B",
            "fuel 7 --order C",
        ];
        for line in sales.into_iter().chain(["settle"]) {
            shop.ok(line);
        }
        restore(&shop);
        for line in sales {
            shop.run(line).is(1, json!({ "reason": "order_spent" }));
        }
        shop.run("purchase 2 --order NEW")
            .is(0, json!({ "balance_fen": 10_100 }));
    }
}

#[test]
fn after_a_restore_no_order_is_taken_until_the_issuer_has_answered() {
    let shop = Shop::loaded();
    for line in ["backup copy.db", "purchase 2 --order A", "settle"] {
        shop.ok(line);
    }
    restore(&shop);
    std::fs::rename(shop.path("keys.toml"), shop.path("away")).unwrap();
    for line in ["purchase 2 --order A", "purchase 1 --order B", "catch-up"] {
        let held = shop.run(line);
        held.is(1, json!({ "reason": "journal_restored" }));
        held.fails(1, "the issuer cannot be reached");
    }
    // With no order id, a sale cannot be the retry of a lost one.
    shop.run("purchase 1").is(0, json!({ "balance_fen": 9700 }));

    let station = Station::serve(shop);
    let warnings = station.http.get("/health")["warnings"].to_string();
    assert!(warnings.contains("restored from a backup"), "{warnings}");
    assert_eq!(station.http.try_send("/v1/orders/A", None).unwrap().0, 503);
    let shop = &station.shop;
    std::fs::rename(shop.path("away"), shop.path("keys.toml")).unwrap();
    shop.run("catch-up").is(0, json!({ "orders": 1 }));
    assert_eq!(station.http.try_send("/v1/orders/A", None).unwrap().0, 409);
    assert_eq!(station.http.get("/health")["warnings"], json!([]));
}

#[test]
fn an_operator_can_go_on_without_the_issuer() {
    let shop = Shop::loaded();
    shop.ok("backup copy.db");
    restore(&shop);
    std::fs::remove_file(shop.path("keys.toml")).unwrap();
    shop.run("catch-up --skip")
        .is(1, json!({ "reason": "not_confirmed" }));
    shop.ok("catch-up --skip --yes");
    shop.ok("purchase 2 --order A");
}

#[test]
fn a_lost_sale_that_the_issuer_never_had_is_found_in_its_cards_log() {
    let shop = Shop::loaded();
    for line in [
        "purchase 2 --order KEPT",
        "backup copy.db",
        "purchase 2 --order A",
    ] {
        shop.ok(line);
    }
    restore(&shop);
    shop.run("purchase 2 --order A")
        .is(1, json!({ "reason": "order_may_be_paid" }));
    shop.run("purchase 3 --order B")
        .is(0, json!({ "balance_fen": 9300 }));
    shop.ok(&format!(
        "purchase 2 --order C {}",
        shop.card("other", HOLDER, "")
    ));
}

/// As a backup of the whole folder does. Nothing in the home then shows the restore.
fn copy_journal_and_mark(shop: &Shop, from: &str, to: &str) {
    for ending in ["db", "db-mark"] {
        let [from, to] = [from, to].map(|name| shop.path(&format!("{name}.{ending}")));
        std::fs::copy(from, to).unwrap();
    }
}

#[test]
fn a_restore_that_leaves_no_sign_is_shown_by_the_psams_sequence_number() {
    for sale in ["purchase 2 --order A", "fuel 2 --order A"] {
        let shop = Shop::loaded();
        shop.ok("purchase 1");
        copy_journal_and_mark(&shop, "journal", "copy");
        shop.ok(sale);
        shop.ok("settle");
        copy_journal_and_mark(&shop, "copy", "journal");
        shop.run(sale).is(1, json!({ "reason": "order_spent" }));
        shop.ok("purchase 3 --order B");
    }
}

#[test]
fn catch_up_asks_the_issuer_even_if_no_restore_was_noticed() {
    let shop = Shop::loaded();
    copy_journal_and_mark(&shop, "journal", "copy");
    shop.ok("load 2 --order A");
    copy_journal_and_mark(&shop, "copy", "journal");
    shop.run("catch-up").is(0, json!({ "orders": 1 }));
    shop.run("load 2 --order A")
        .is(1, json!({ "reason": "order_spent" }));
}

#[test]
fn neither_a_prune_nor_a_skipped_catch_up_is_taken_for_a_new_restore() {
    let pruned = Shop::loaded();
    let other_card = pruned.card("other", HOLDER, "");
    pruned.run(&format!(
        "purchase 1 {other_card} --wait 0 --fault card:before:debit-for-purchase"
    ));
    for line in ["purchase 1", "purchase 1", "settle", "shift --close"] {
        pruned.ok(line);
    }
    std::thread::sleep(std::time::Duration::from_millis(1100));
    pruned.ok("prune --keep-days 0");

    let skipped = Shop::loaded();
    for line in ["purchase 1", "backup copy.db", "purchase 1", "purchase 1"] {
        skipped.ok(line);
    }
    restore(&skipped);
    skipped.ok("catch-up --skip --yes");
    for shop in [pruned, skipped] {
        std::fs::remove_file(shop.path("keys.toml")).unwrap();
        shop.ok("purchase 2 --order NEW");
    }
}

#[test]
fn after_a_restore_a_log_that_needs_the_pin_is_not_taken_for_an_empty_one() {
    let shop = Shop::loaded();
    let card = shop.card("guarded", HOLDER, "log_needs_pin = true");
    let sale = format!("purchase 5 --order A {card}");
    shop.ok("backup copy.db");
    shop.ok(&sale);
    restore(&shop);
    shop.run(&format!("FENPOS_PIN= {sale}"))
        .is(3, json!({ "reason": "pin_required" }));
    shop.run(&sale)
        .is(1, json!({ "reason": "order_may_be_paid" }));
}

/// Stops the service, puts `copy.db` in place of its journal, and starts it again.
fn restored(station: Station) -> Station {
    let Station { server, shop, .. } = station;
    drop(server);
    for ending in ["wal", "shm"] {
        std::fs::remove_file(shop.path(&format!("journal.db-{ending}"))).ok();
    }
    restore(&shop);
    Station::serve(shop)
}

#[test]
fn after_a_restore_a_card_on_the_reader_must_be_lifted_and_a_till_is_told_of_the_gap() {
    let station = Station::serve(Shop::loaded().without_waiting());
    station.shop.ok("backup copy.db");
    let (start, _) = listen(&station, None).next().unwrap();
    station.sell("A", 200);
    let station = restored(station);
    let (_, first) = listen(&station, Some(&start)).next().unwrap();
    holds(first, json!({ "event": "gap" }));
    holds(station.sell("B", 300), json!({ "reason": "no_card" }));
    station.tap(None);
    holds(station.sell("B", 300), json!({ "balance_fen": 9500 }));
}

#[test]
fn fuel_that_was_flowing_at_the_backup_ends_at_the_total_that_the_issuer_has() {
    let station = Station::serve(Shop::new());
    let open = station
        .http
        .post("/v1/lanes/1/fuel", json!({ "order": "F", "pin": "123456" }));
    let sale = format!("/v1/fuel/{}", open["id"].as_str().unwrap());
    station
        .http
        .post(&format!("{sale}/total"), json!({ "amount_fen": 100 }));
    station.shop.ok("backup copy.db");
    station
        .http
        .post(&format!("{sale}/finish"), json!({ "amount_fen": 5000 }));
    station.shop.ok("settle");

    let Station { server, shop, .. } = restored(station);
    drop(server);
    shop.ok("recover");
    shop.run("settle")
        .is(0, json!({ "rejected": 0, "pending": 0 }));
    shop.run("journal")
        .is(0, json!({ "status": "approved", "amount_fen": 5000 }));
    assert_eq!(shop.ledger("merchant"), 5000);
}

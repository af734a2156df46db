//! An order id is paid once, even when the journal no longer holds its transaction.

use crate::{
    service::Station,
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

//! A card's balance as the books work it out, and credits that expire.

use super::office::{NOON, Office, serial};
use crate::support::Shop;
use fenpos_issuer::{Caller, Instruction, NewCredit};
use fenpos_pboc::Amount;
use serde_json::json;

/// Every clock says the same second, and the debits arrive last, so only the balances show the order.
#[test]
fn the_figure_starts_from_the_last_signed_balance_whatever_order_records_come_in() {
    for (lines, balance) in [
        (&["load 100", "purchase 100", "load 100"][..], 10_000),
        (&["load 100", "purchase 100", "load 100", "purchase 100"], 0),
        (
            &[
                "load 50",
                "purchase 20",
                "load 20",
                "purchase 20",
                "load 20",
                "purchase 5",
            ],
            4500,
        ),
    ] {
        let (desk, mut card) = (Shop::new(), json!(null));
        let mut gate = desk.sibling();
        gate.variables.push((
            "FENPOS_DATABASE",
            desk.path("issuer.db").display().to_string(),
        ));
        for line in lines {
            let at = if line.starts_with("load") {
                &desk
            } else {
                &gate
            };
            card = at.ok(&format!("{line} {}", desk.card_option())).last()["card"].clone();
        }
        desk.ok("settle");
        gate.ok("settle");
        let expected = json!({ "balance_fen": balance, "basis": "signed", "flag": null });
        desk.run(&format!("issuer card {}", card.as_str().unwrap()))
            .is(0, expected);
    }
}

#[test]
fn a_card_that_reports_more_than_the_books_allow_is_flagged() {
    let shop = Shop::loaded();
    let card = shop.ok("purchase 30").last()["card"].clone();
    // The card has this load, and the books are told that it has not.
    shop.run("load 20 --order L --wait 0 --fault card:after:credit-for-load");
    shop.ok("resolve L --not-paid --by Operator --reason guess");
    for (line, balance) in [("purchase 1", 6900), ("load 1", 9000)] {
        shop.ok(line);
        shop.ok("settle");
        let expected = json!({ "balance_fen": balance, "flag": "reports_more" });
        shop.run(&format!("issuer card {}", card.as_str().unwrap()))
            .is(0, expected);
    }
}

#[test]
fn a_credit_expires_after_its_last_day_and_leaves_the_ledger_when_a_day_is_closed() {
    let (office, card) = (Office::on_sqlite(), serial(1).parse().unwrap());
    let credit = |reference: &str, fen, expires: Option<&str>| NewCredit {
        card,
        amount_fen: Amount::from_fen(fen),
        reference: reference.into(),
        expires: expires.map(|day| day.parse().unwrap()),
        account: None,
        line: None,
    };
    let credits = vec![
        credit("March", 300, Some("2025-03-31")),
        credit("gift", 20, None),
    ];
    office
        .books(NOON)
        .instruct(
            &Caller::Local,
            &Instruction::Credit {
                credits,
                preview: false,
            },
        )
        .unwrap();
    let waiting = |now: &str| office.books(now).waiting_credits(card).unwrap().len();
    assert_eq!(
        [
            waiting("2025-03-31T23:59:59+08:00"),
            waiting("2025-04-01T00:00:00+08:00")
        ],
        [2, 1]
    );
    assert_eq!(office.home.ledger("credits"), 320);
    office.home.ok("issuer close-day");
    assert_eq!(
        [office.home.ledger("credits"), office.home.ledger("bank")],
        [20, -20]
    );
    office.assert_audit_is_clean(0);
}

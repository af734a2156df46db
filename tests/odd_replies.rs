//! Cards whose status words mislead: a refusal of what was done, or of an amount of 0.

use crate::support::{HOLDER, Shop, Tampered};
use serde_json::json;

/// The station's card, which carries out a command and then answers `status` to it.
fn refusing(shop: &Shop, start: [u8; 2], status: [u8; 2], then_leaves: bool) -> String {
    let mut has_refused = false;
    let card = Tampered::new(&shop.path("card.json"), move |command, chip| {
        if has_refused && then_leaves {
            return None;
        }
        let reply = chip.process(command);
        if command.starts_with(&start) && !has_refused {
            has_refused = true;
            return Some(status.to_vec());
        }
        reply
    });
    format!("--wait 0 --card {}", card.listen())
}

#[test]
fn a_command_that_took_hold_is_never_declined_on_its_status_word() {
    let sales = [
        ("fuel 2", [0xE0, 0x7C], "fuel", 49_800),
        ("fuel 2", [0xE0, 0x7E], "fuel", 49_800),
        ("purchase 2", [0x80, 0x54], "purse", 9800),
        ("load 2", [0x80, 0x52], "purse", 10_200),
        ("unload 2 --account fuel", [0x80, 0x54], "fuel", 49_800),
    ];
    for (sale, command, account, balance) in sales {
        for then_leaves in [true, false] {
            let shop = Shop::loaded();
            let card = refusing(&shop, command, [0x93, 0x02], then_leaves);
            let first = shop.run(&format!("{sale} --order A {card}")).last();
            assert_ne!(first["status"], "declined", "{sale}, {then_leaves}");
            shop.ok("recover");
            shop.ok(&format!("{sale} --order A"));
            assert_eq!(shop.balance(&format!("--account {account}")), balance);
        }
    }
}

#[test]
fn a_debit_for_unlock_that_took_hold_is_approved_while_its_card_is_still_there() {
    let shop = Shop::new();
    let card = refusing(&shop, [0xE0, 0x7E], [0x69, 0x85], false);
    shop.run(&format!("fuel 2 {card}"))
        .is(0, json!({ "balance_fen": 49_800 }));
}

#[test]
fn a_true_refusal_is_declined_once_the_counter_has_confirmed_it() {
    for (sale, start) in [("fuel 2", [0xE0, 0x7C]), ("purchase 2", [0x80, 0x54])] {
        let shop = Shop::loaded();
        let card = Tampered::new(&shop.path("card.json"), move |command, chip| {
            if command.starts_with(&start) {
                return Some(vec![0x69, 0x85]);
            }
            chip.process(command)
        });
        shop.run(&format!("{sale} --card {}", card.listen()))
            .is(3, json!({ "status": "declined", "reason": "card_refused" }));
    }
}

/// A card that answers 6A80 to any INITIALIZE whose amount is 0.
fn refusing_zero(shop: &Shop, file: &str) -> String {
    let card = Tampered::new(&shop.path(file), |command, chip| match command {
        [0x80, 0x50, _, _, 11, _, 0, 0, 0, 0, ..] => Some(vec![0x6A, 0x80]),
        _ => chip.process(command),
    });
    format!("--card {}", card.listen())
}

#[test]
fn a_card_that_refuses_an_amount_of_0_is_asked_with_1_fen() {
    let tears = [
        ("purchase 2", "before:debit-for-purchase", "voided", 10_000),
        ("purchase 2", "after:debit-for-purchase", "approved", 9800),
        ("purchase 100", "after:debit-for-purchase", "approved", 0),
        ("load 2", "before:credit-for-load", "voided", 10_000),
    ];
    for (sale, tear, status, balance) in tears {
        let shop = Shop::loaded();
        shop.run(&format!("{sale} --wait 0 --fault card:{tear}"))
            .is(4, json!({ "status": "in_doubt" }));
        if sale.starts_with("purchase") {
            std::fs::remove_file(shop.path("keys.toml")).unwrap();
        }
        shop.run(&format!("recover {}", refusing_zero(&shop, "card.json")))
            .is(0, json!({ "status": status }));
        assert_eq!(shop.balance(""), balance, "{sale}, {tear}");
    }
}

#[test]
fn a_card_that_cannot_make_a_purchase_of_0_proves_its_key_to_the_issuer() {
    let shop = Shop::new();
    let card = shop.card("moved-on", HOLDER, "");
    shop.run(&format!(
        "purchase 2 {card} --wait 0 --fault card:after:debit-for-purchase"
    ));
    let path = shop.path("moved-on.json");
    shop.sibling()
        .ok(&format!("purchase 3 --card sim:{}", path.display()));
    let card = refusing_zero(&shop, "moved-on.json");
    shop.run(&format!("recover {card}"))
        .is(0, json!({ "status": "approved", "backing": "log" }));
}

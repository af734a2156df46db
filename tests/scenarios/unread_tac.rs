//! The terminal, and a card whose unread TAC is shown in place of a later lock (SmartCOS 6.41).

use crate::support::{Shop, Tampered};
use serde_json::json;

const CLEAR_TAC_UNREAD: [u8; 3] = [0xE0, 0xCA, 0x01];

/// The station's card, whose 500.00 of fuel has paid 10.00 and been locked again with that TAC unread.
/// The second sale is torn by this fault.
fn locked_behind_unread_tac(shop: &Shop, fault: &str) {
    // As for a terminal that pays the flag no heed.
    let card = Tampered::new(&shop.path("card.json"), |command, chip| {
        if command.starts_with(&CLEAR_TAC_UNREAD) {
            return Some(vec![0x90, 0x00]);
        }
        let mut reply = chip.process(command)?;
        if command.starts_with(&[0xE0, 0xCA]) && reply[0] == 0x10 {
            reply[0] = 0x00;
        }
        Some(reply)
    })
    .listen();
    shop.ok(&format!("fuel 10 --card {card}"));
    shop.run(&format!(
        "fuel 20 --card {card} --wait 0 --fault card:{fault}"
    ))
    .is(4, json!({}));
    assert_eq!(shown_state(shop), "tac_unread");
}

fn shown_state(shop: &Shop) -> serde_json::Value {
    shop.ok("card show --pin").last()["applications"][1]["lock"]["state"].clone()
}

#[test]
fn the_terminal_finds_its_own_lock_behind_an_unread_tac() {
    for (fault, status, balance) in [
        ("before:debit-for-unlock", "approved", 47_000),
        ("after:grey-lock", "voided", 49_000),
    ] {
        let shop = Shop::new();
        locked_behind_unread_tac(&shop, fault);
        shop.run("recover").is(0, json!({ "status": status }));
        assert_eq!(shown_state(&shop), "clear");
        assert_eq!(shop.balance("--account fuel"), balance);
    }
}

#[test]
fn another_terminal_finds_the_lock_behind_an_unread_tac() {
    for (command, balance) in [
        ("unlock", 47_000),
        ("unlock --online", 47_000),
        ("fuel 5", 46_500),
    ] {
        let shop = Shop::new();
        locked_behind_unread_tac(&shop, "before:debit-for-unlock");
        shop.run("settle");
        let elsewhere = shop.sibling();
        let settings = elsewhere.read("settings.toml");
        let books = shop.path("issuer.db");
        elsewhere.write(
            "settings.toml",
            settings.replace("issuer.db", books.to_str().unwrap()),
        );
        elsewhere
            .run(&format!("{command} {}", shop.card_option()))
            .is(0, json!({ "balance_fen": balance }));
    }
}

#[test]
fn a_card_that_keeps_its_tac_unread_is_not_locked_again() {
    let shop = Shop::new();
    let card = Tampered::new(&shop.path("card.json"), |command, chip| {
        if command.starts_with(&CLEAR_TAC_UNREAD) {
            Some(vec![0x6A, 0x86])
        } else {
            chip.process(command)
        }
    })
    .listen();
    shop.ok(&format!("fuel 10 --card {card}"));
    shop.run(&format!("fuel 20 --card {card}"))
        .is(3, json!({ "reason": "card_refused" }));
    shop.run("fuel 20").is(0, json!({ "balance_fen": 47_000 }));
}

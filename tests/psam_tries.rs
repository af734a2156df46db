//! Three wrong MAC2s lock a PSAM, so its last try goes only to a card that has proved its key.

use crate::{
    station::Station,
    support::{HOLDER, Shop, holds},
};
use serde_json::json;

/// A card of any serial, whose counter is far on, and which accepts any MAC.
fn forge(shop: &Shop, name: &str, serial: &str) -> String {
    let head = format!("{HOLDER}serial = '{serial:0>20}'\nchip.forged = true");
    let rest = "purse.offline_counter = 50\n[[application]]\nkind = 'fuel'\nfuel.balance = 100";
    shop.card(name, &head, rest)
}

/// A shop whose own card has paid, whose issuer is away, and whose PSAM has one try left. Also the
/// options that present a third forged card, a copy of the shop's own card, and a new honest one.
fn on_last_try(sale: &str) -> (Shop, [String; 3]) {
    let shop = Shop::loaded();
    let paid = shop.ok("purchase 1").last();
    let cards = [
        forge(&shop, "third", "3"),
        forge(&shop, "copy", paid["card"].as_str().unwrap()),
        shop.card("stranger", HOLDER, ""),
    ];
    let first_two = ["1", "2"].map(|serial| forge(&shop, serial, serial));
    std::fs::remove_file(shop.path("keys.toml")).unwrap();
    for forged in first_two {
        shop.run(&format!("{sale} {forged}"))
            .is(3, json!({ "status": "suspect" }));
    }
    (shop, cards)
}

#[test]
fn forged_cards_never_get_the_last_try_and_a_known_card_restores_the_others() {
    for sale in ["purchase 2", "fuel 2"] {
        let (shop, [third, _, stranger]) = on_last_try(sale);
        let declined = json!({ "status": "declined", "reason": "psam_last_try" });
        shop.run(&format!("{sale} {third}")).is(3, declined.clone());
        shop.run(&format!("purchase 2 {stranger}")).is(3, declined);
        shop.ok(sale);
        shop.run(&format!("purchase 2 {stranger}"))
            .is(0, json!({ "balance_fen": 9800 }));
    }
}

#[test]
fn a_forged_card_with_a_known_cards_serial_does_not_get_the_last_try() {
    for sale in ["purchase 2", "fuel 2"] {
        let (shop, [_, copy, _]) = on_last_try(sale);
        shop.run(&format!("{sale} {copy}")).is(
            3,
            json!({ "status": "suspect", "reason": "card_mac_wrong" }),
        );
        let psam = shop.ok("psam show").last();
        holds(psam["applications"][0].clone(), json!({ "locked": false }));
    }
}

#[test]
fn with_the_issuer_there_a_card_that_is_new_here_pays_on_the_last_try() {
    let shop = Shop::loaded();
    for serial in ["1", "2", "3", "4"] {
        shop.run(&format!("purchase 2 {}", forge(&shop, serial, serial)))
            .is(3, json!({ "status": "suspect" }));
    }
    shop.run(&format!("purchase 2 {}", shop.card("new", HOLDER, "")))
        .is(0, json!({ "backing": "mac2" }));
}

#[test]
fn health_and_the_lane_say_what_to_do_until_the_tries_are_back() {
    let station = Station::serve(on_last_try("purchase 2").0);
    let warning = station.http.get("/v1/lanes")[0]["warning"].clone();
    holds(warning.clone(), json!({ "reason": "psam_last_try" }));
    assert!(warning["message"].as_str().unwrap().contains("paid here"));
    let health = station.http.get("/health");
    assert_eq!(health["warnings"][0]["message"], warning["message"]);
    holds(station.sell("RESTORE", 0), json!({ "status": "approved" }));
    assert_eq!(station.http.get("/health")["warnings"], json!([]));
}

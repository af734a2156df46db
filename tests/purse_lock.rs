//! The grey lock of the purse.

use crate::support::Shop;
use serde_json::json;

#[test]
fn a_purse_pays_for_fuel_and_is_unlocked_here_or_elsewhere() {
    let shop = Shop::loaded();
    let types = || {
        let shown = shop.ok("card show").last();
        shown["log"]
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| entry["type"].as_str().unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    shop.run("fuel 100.01 --account purse")
        .is(3, json!({ "reason": "insufficient_funds" }));
    shop.run("fuel 1 --account deposit")
        .fails(2, "can be locked");
    shop.run("fuel 30 --account purse")
        .is(0, json!({ "account": "purse", "balance_fen": 7000 }));

    for (unlock, balance) in [("unlock", 6000), ("unlock --online", 5000)] {
        let elsewhere = shop.sibling();
        let settings = elsewhere.read("settings.toml");
        elsewhere.write(
            "settings.toml",
            settings.replace("issuer.db", shop.path("issuer.db").to_str().unwrap()),
        );
        let torn = format!(
            "fuel 10 --account purse --wait 0 --fault card:before:debit-for-unlock {}",
            shop.card_option()
        );
        elsewhere.run(&torn).is(4, json!({ "status": "owed" }));
        shop.run("purchase 1")
            .is(3, json!({ "reason": "card_locked" }));
        for looks in ["card show", "card prove"] {
            let seen = shop.ok(&format!("FENPOS_PIN=123456 {looks}")).last();
            assert_eq!(seen["applications"][0]["lock"]["state"], "locked", "{seen}");
        }
        elsewhere.run("settle");
        shop.run(&format!("{unlock} --account purse"))
            .is(0, json!({ "balance_fen": balance }));
    }
    assert_eq!(types(), ["96", "94", "94", "02"]);
    shop.run("purchase 1").is(0, json!({ "balance_fen": 4900 }));
    shop.run("settle")
        .is(0, json!({ "rejected": 0, "pending": 0 }));
    assert_eq!(
        [shop.ledger("merchant"), shop.balance("--account fuel")],
        [5100, 50_000]
    );
    shop.run("issuer audit").is(0, json!({ "differences": 0 }));

    let plain = shop.card("plain", crate::support::HOLDER, "");
    shop.run(&format!("fuel 1 --account purse {plain}"))
        .is(3, json!({ "reason": "card_refused" }));
}

#[test]
fn the_decoder_checks_a_purses_lock_under_its_own_types() {
    let shop = Shop::loaded();
    shop.ok("fuel 30 --account purse --record sale.txt");
    let totals = shop.ok("trace decode sale.txt --keys keys.toml").last();
    let seen = totals["transactions"].as_array().unwrap();
    assert_eq!(
        Vec::from_iter(seen.iter().map(|it| &it["type"])),
        ["92", "94"]
    );
    // MAC1, MAC2 and GTAC of the lock, and GMAC and TAC of the debit.
    assert_eq!((&totals["right"], &totals["wrong"]), (&json!(5), &json!(0)));
}

//! Several schemes on one terminal, compound purchases and SM4.

use crate::support::{HOLDER, Shop};
use serde_json::json;

#[test]
fn one_terminal_takes_several_schemes_each_with_its_own_psam_application() {
    let shop = Shop::new();
    shop.ok("sim new-psam multi.json --levels 3,2");
    shop.write("settings.toml", "schemes = ['t-union', 'highway-toll', 'pboc']\npsam_applications = { t-union = 'DF02', highway-toll = 'DF02' }\n\
                                 lane = [{ name = '1', card = 'sim:card.json', psam = 'sim:multi.json' }]");
    let toll = HOLDER.replace("8475310000000001", "D4C6C4CF00000001");
    let cards = [
        (shop.card("plain", HOLDER, ""), "A00000000386980701"),
        (
            shop.card("transit", HOLDER, "scheme = 't-union'"),
            "A000000632010105",
        ),
        (
            shop.card(
                "toll",
                &toll,
                "scheme = 'highway-toll'\nname = '5041592E4554432E4E4D'\nfile_id = '1001'",
            ),
            "1001",
        ),
    ];
    for (card, application) in cards.iter().chain(&cards) {
        shop.run(&format!("purchase 1 {card}"))
            .is(0, json!({ "application": application }));
    }
    shop.ok("doctor");
    shop.run("settle")
        .is(0, json!({ "accepted": 6, "rejected": 0 }));
}

#[test]
fn a_card_with_two_purses_pays_from_the_first_in_the_settings() {
    let shop = Shop::new();
    shop.ok("sim new-psam two.json --levels 2");
    let card = shop.card(
        "dual",
        HOLDER,
        "scheme = 'city-union'\n[[application]]\nkind = 'purse'\nscheme = 't-union'\npurse.balance = 7",
    );
    for (schemes, application, balance) in [
        ("'t-union', 'city-union'", "A000000632010105", 600),
        ("'city-union', 't-union'", "A00000000386980701", 9900),
    ] {
        shop.write(
            "settings.toml",
            format!("schemes = [{schemes}]\nlane = [{{ name = '1', card = 'tray', psam = 'sim:two.json' }}]"),
        );
        shop.run(&format!("purchase 1 {card}")).is(
            0,
            json!({ "application": application, "balance_fen": balance }),
        );
    }
}

#[test]
fn a_users_own_scheme_sets_its_factors_and_key_index() {
    let shop = Shop::new();
    shop.ok("sim new-psam two.json --levels 2");
    let factors = "factors = ['issuer[2..4] 800000000000']";
    let line = format!(
        "purchase 1 --psam sim:two.json {}",
        shop.card("city", HOLDER, &format!("{factors}\nkey_index = 5"))
    );
    shop.write(
        "city.toml",
        format!(
            "name = 'city'\napplications = ['A00000000386980701']\n{factors}\nkeys.purchase = 5"
        ),
    );
    shop.run(&line)
        .is(3, json!({ "reason": "wrong_key_version" }));
    shop.write(
        "settings.toml",
        shop.read("settings.toml")
            .replace("\"pboc\"", "'city.toml'"),
    );
    shop.run(&line).is(0, json!({ "balance_fen": 9900 }));
}

#[test]
fn a_compound_purchase_writes_its_record_exactly_when_it_debits() {
    for (kind, balance, record) in [("before", 10_000, "00"), ("after", 9800, "77")] {
        let shop = Shop::loaded();
        shop.run(&format!(
            "compound 2 --write 19:010E0077 --wait 0 --fault card:{kind}:debit-for-purchase"
        ))
        .is(4, json!({}));
        shop.ok("recover");
        shop.write(
            "script",
            format!(
                "00A4040009A00000000386980701\n00B201C800 = 010E00{record}{} 9000",
                "00".repeat(12)
            ),
        );
        shop.ok("apdu script");
        assert_eq!(shop.balance(""), balance);
    }
    let shop = Shop::loaded();
    shop.ok("compound 0 --write 19:1:010E01");
    shop.run("compound 2 --write 19:010E00")
        .is(3, json!({ "reason": "record_locked" }));
}

#[test]
fn sm4_is_chosen_by_the_cards_algorithm_id() {
    let shop = Shop::new();
    let card = shop.card("sm4", HOLDER, "algorithm = 'sm4'");
    let trace = ["load 5", "purchase 1"]
        .map(|line| shop.ok(&format!("{line} {card} --trace")).err)
        .concat();
    assert!(trace.contains("algorithm=04"));
    shop.run("settle")
        .is(0, json!({ "accepted": 2, "rejected": 0 }));
    shop.write("trace", trace);
    shop.run("trace decode trace --keys keys.toml")
        .is(0, json!({ "right": 6, "wrong": 0 }));
    shop.write(
        "settings.toml",
        shop.read("settings.toml").replace("pboc", "city-union"),
    );
    shop.run(&format!("purchase 1 {card}"))
        .is(3, json!({ "reason": "unknown_algorithm" }));
}

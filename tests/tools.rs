//! The tools for finding out why a card fails, and for keeping a journal.

use crate::support::{HOLDER, Shop, Tampered, bytes, holds};
use serde_json::{Value, json};

/// The published purchase of the card whose keys are all this one (github.com/klks/fmcos-python).
const KEY: &str = "00112233445566778899AABBCCDDEEFF";

#[test]
fn card_show_needs_no_set_up_and_sends_no_pin_unasked() {
    let (shop, nowhere) = (Shop::loaded(), Shop::empty());
    let run = nowhere.run(&format!("card show --trace {}", shop.card_option()));
    let card = run.is(0, json!({ "balance_fen": 10_000 }));
    assert!(!run.err.contains("VERIFY") && card["applications"][1]["fuel_fen"].is_null());
    assert_eq!(
        nowhere
            .ok(&format!("card show --pin {}", shop.card_option()))
            .last()["applications"][1]["fuel_fen"],
        50_000
    );
    assert_eq!(
        shop.run("FENPOS_PIN=1111 card show --pin --trace")
            .err
            .matches("VERIFY")
            .count(),
        1
    );
    assert_eq!(std::fs::read_dir(nowhere.path("")).unwrap().count(), 0);
}

#[test]
fn card_show_gives_what_it_can_of_a_broken_card() {
    let shop = Shop::loaded();
    let broken = Tampered::new(&shop.path("card.json"), |command, chip| {
        let reply = chip.process(command)?;
        Some(match command[..4] {
            [0, 0xA4, 4, _] if reply.len() > 2 => bytes("6F7F8401 9000"),
            [0, 0xB0, 0x95, _] => {
                bytes("8475310000000001 0301 00003100000000000042 20201399 FFFFFFFF 0000 9000")
            }
            [0, 0xB2, 1, 0xC4] => bytes("0002 000000 00001388 02 880120025491 13881207095399 9000"),
            [0, 0xB2, 2, 0xC4] => bytes("0102 9000"),
            _ => reply,
        })
    });
    let reader = broken.listen();
    let card = shop.run(&format!("card show --card {reader}")).is(
        0,
        json!({ "serial": "00003100000000000042", "balance_fen": 10_000 }),
    );
    holds(
        card["applications"][0]["identity"].clone(),
        json!({ "start": "20201399", "fci": "6F7F8401" }),
    );
    holds(
        card["log"][0].clone(),
        json!({ "amount_fen": 5000, "time": null }),
    );
    holds(
        card["log"][1].clone(),
        json!({ "amount_fen": null, "hex": "0102" }),
    );
    shop.run(&format!("purchase 1 --card {reader}"))
        .is(3, json!({ "reason": "card_dates_invalid" }));
}

#[test]
fn a_script_follows_61xx_unless_it_is_raw_and_stops_at_a_wrong_reply() {
    let shop = Shop::loaded();
    shop.write(
        "script",
        "00A4040009 A00000000386980701 = 9000\n805C000204 = 00002711 9000\n0020000003 111111",
    );
    shop.run("apdu script --link t0").fails(
        1,
        "line 2: expected 000027119000, and the reply is 000027109000",
    );
    shop.run("apdu script --link t0 --raw")
        .fails(1, "line 1: expected 9000, and the reply is 6130");
    shop.write(
        "script",
        "00A4040009 A00000000386980701\n0020000003 111111\nnonsense",
    );
    shop.run("apdu script").fails(1, "line 3");
    shop.run("FENPOS_PIN=1111 load 1")
        .is(3, json!({ "tries_left": 2 }));
}

#[test]
fn every_mac_of_every_transaction_verifies_in_the_decoder() {
    let shop = Shop::new();
    let lines = [
        "load 9",
        "purchase 1",
        "compound 1 --write 19:01",
        "load 9 --account deposit",
        "cash 1",
        "unload 1",
        "overdraft 1",
    ];
    let mut trace = lines
        .map(|line| shop.ok(&format!("{line} --trace --link t0")).err)
        .concat();
    trace += &shop.ok("fuel 1 --trace").err;
    shop.write("trace", trace);
    shop.run("trace decode trace --keys keys.toml")
        .is(0, json!({ "right": 7 * 3 + 5, "wrong": 0 }));
}

/// A purchase of 0.01 by this key, with the type byte and the TAC key's treatment given.
fn purchase_made_with(shop: &Shop, factors: &[&str], kind: &str, tac: &str) -> Vec<Value> {
    let calc = |line: String| {
        shop.text(&format!("FENPOS_KEY={KEY} calc {line}"))
            .out
            .trim()
            .to_owned()
    };
    let factors: String = factors
        .iter()
        .map(|factor| format!("--factor {factor} "))
        .collect();
    let mac = |data: String| calc(format!("mac {data} --session 584633C900000000 {factors}"));
    let (mac1, mac2) = (
        mac(format!("00000001{kind}00112233445520161216134600")),
        mac("00000001".into()),
    );
    let tac = calc(format!(
        "{tac} 00000001060011223344550000000020161216134600 --factor 3100000020000001"
    ));
    shop.write(
        "keys.toml",
        format!("version = 1\ncard = {{ purchase = '{KEY}', tac = '{KEY}' }}"),
    );
    shop.write("log", format!(
        "> 00A4040009A00000000386980701\n< 6F2E8409A00000000386980701A5219F0C1E8475310000000007000031003100000020000001201510102065101000009000\n\
         > 805001020B0100000001001122334455\n< 0000200000000000000000584633C99000\n> 805401000F0000000020161216134600{mac1}08\n< {tac}{mac2}9000"
    ));
    shop.run("trace decode log --keys keys.toml").lines()[2]["checks"]
        .as_array()
        .unwrap()
        .clone()
}

#[test]
fn the_decoder_names_each_of_the_usual_mistakes() {
    let (shop, [card, bank, city]) = (
        Shop::empty(),
        ["3100000020000001", "8475310000000007", "3100FF0000000000"],
    );
    assert!(
        purchase_made_with(&shop, &[card, bank, city], "06", "tac")
            .iter()
            .all(|check| check["right"] == true)
    );
    for (factors, kind, tac, check, mistake) in [
        (&[city, bank, card][..], "06", "tac", 0, "factor order"),
        (
            &[card, bank],
            "06",
            "tac",
            0,
            "number of levels: it fits 2, not 3",
        ),
        (
            &[card, city],
            "06",
            "tac",
            0,
            "number of levels: it fits 2, not 3, with the factors of scheme city-union",
        ),
        (
            &[card, bank, city],
            "05",
            "tac",
            0,
            "type byte: it fits 05, not 06",
        ),
        (&[card, bank, city], "06", "mac", 2, "unfolded TAC key"),
    ] {
        let found = &purchase_made_with(&shop, factors, kind, tac)[check];
        assert!(
            found["mistake"].as_str().unwrap().starts_with(mistake),
            "{found}"
        );
    }
}

#[test]
fn calc_gives_the_published_values() {
    let shop = Shop::empty();
    for (line, result) in [
        (
            "diversify 1122334455667788",
            "496BD7A3513644533100B54E71196528",
        ),
        ("session-key 584633C900000000", "C08346DF9F1D457A"),
        (
            "mac 000000010600112233445520161216134600 --session 584633C900000000",
            "D45737C5",
        ),
        (
            "tac 00000001060011223344550000000020161216134600",
            "8AF270DC",
        ),
    ] {
        assert_eq!(
            shop.text(&format!("FENPOS_KEY={KEY} calc {line}"))
                .out
                .trim(),
            result
        );
    }
}

#[test]
fn a_recorded_tear_replays_with_no_card_and_no_psam() {
    let shop = Shop::loaded();
    let paid = shop
        .ok("purchase 2 --link t0 --record field.txt --fault card:after:debit-for-purchase")
        .last();
    let lab = shop.sibling();
    lab.write("field.txt", shop.read("field.txt"));
    let replay = "purchase 2 --card replay:field.txt --psam replay:field.txt";
    lab.run(&format!("{replay} --wait 0")).is(
        4,
        json!({ "status": "in_doubt", "card": paid["card"], "terminal_id": paid["terminal_id"] }),
    );
    shop.run("trace decode field.txt --keys keys.toml")
        .is(0, json!({ "wrong": 0, "right": 1 }));
}

#[test]
fn pruning_keeps_whatever_is_unsent_unsettled_or_in_the_open_shift() {
    let shop = Shop::loaded();
    let prune = || {
        // Its cut-off is the present second.
        std::thread::sleep(std::time::Duration::from_millis(1100));
        shop.ok("prune --keep-days 0").last()["pruned"].clone()
    };
    shop.run(&format!(
        "purchase 1 --wait 0 --fault card:after:debit-for-purchase {}",
        shop.card("torn", HOLDER, "")
    ));
    shop.ok("settle");
    shop.ok("purchase 2");
    assert_eq!(prune(), 0);
    let closed = shop.ok("shift --close").last();
    assert_eq!(prune(), 1);
    assert_eq!(
        shop.ok("journal")
            .lines()
            .iter()
            .map(|kept| kept["status"].clone())
            .collect::<Vec<_>>(),
        ["in_doubt", "approved"]
    );
    assert_eq!(shop.ok("shift 1").last(), closed);
}

#[test]
fn a_sale_after_everything_was_pruned_counts_in_its_shift() {
    let shop = Shop::loaded();
    for line in ["purchase 1", "purchase 2", "settle", "shift --close"] {
        shop.ok(line);
    }
    std::thread::sleep(std::time::Duration::from_millis(1100));
    shop.run("prune --keep-days 0")
        .is(0, json!({ "pruned": 3 }));
    shop.ok("purchase 4");
    let totals =
        json!([{ "kind": "purchase", "status": "approved", "count": 1, "amount_fen": 400 }]);
    shop.run("shift")
        .is(0, json!({ "shift": 2, "totals": totals }));
}

#[test]
fn completions_and_manual_pages_cover_the_commands() {
    let shop = Shop::empty();
    assert!(["bash", "zsh", "fish"].iter().all(|shell| {
        shop.text(&format!("completions {shell}"))
            .out
            .contains("new-psam")
    }));
    shop.ok("man pages");
    assert!(
        shop.read("pages/fenpos.1").contains("purchase")
            && shop.read("pages/fenpos-issuer-serve.1").contains("tls")
    );
}

/// Their times are not judged here. Each fails by itself if a record is not booked.
fn assert_the_issuers_benchmarks_run(options: &str) {
    let shop = Shop::empty();
    let figures = shop
        .ok(&format!("bench clearing fleet --size 2000 {options}"))
        .lines();
    assert_eq!(figures.len(), 14);
    for figure in figures.iter().filter(|figure| figure["unit"] != "MB") {
        assert!(figure["ratio"].as_f64().unwrap() > 0.0, "{figure}");
    }
}

/// The benchmark itself fails unless all that the pumps gave is charged.
#[test]
fn one_service_sells_at_32_pumps_on_4_lines() {
    let figures = Shop::empty().ok("bench forecourt --size 1000").lines();
    assert_eq!(figures.iter().filter(|it| it["ratio"].is_f64()).count(), 4);
}

#[test]
fn the_issuers_benchmarks_run_on_sqlite() {
    assert_the_issuers_benchmarks_run("");
}

#[test]
#[ignore = "needs postgresql"]
fn the_issuers_benchmarks_run_on_postgresql() {
    let cluster = crate::support::Cluster::start();
    let other = cluster.database("other");
    assert_the_issuers_benchmarks_run(&format!("--postgres {} {other}", cluster.url()));
}

//! Every transaction through the real program, and every way to refuse one.

use crate::support::{HOLDER, PIN, Run, Server, Shop, holds};
use fenpos::{Account, Amount, Sale, Station, Status};
use serde_json::json;
use std::{collections::BTreeSet, os::unix::fs::PermissionsExt};

#[test]
fn the_demo_tells_the_whole_story_on_two_screens() {
    let story = Shop::empty().text("demo");
    assert_eq!(story.code, 0, "{story:?}");
    for line in [
        "purse balance 87.50",
        "in_doubt: purchase of 20.00",
        "diagnosis: it tore",
        "fuel balance 563.20",
        "accepted 6, rejected 0, pending 0",
    ] {
        assert!(story.out.contains(line), "{line}: {}", story.out);
    }
    assert!(story.out.lines().count() <= 48);
}

#[test]
fn a_transaction_prints_the_fields_of_the_interface() {
    let shop = Shop::loaded();
    shop.ok("purchase 1");
    let card = shop.ok("card show").last();
    let expected = json!({
        "order": "A-17", "kind": "purchase", "status": "approved", "reason": null, "card": card["serial"], "amount_fen": 1250,
        "balance_fen": 8650, "card_counter": 1, "terminal_id": shop.terminal(), "terminal_sequence": 1,
    });
    let paid = shop.run("purchase 12.5 --order A-17").is(0, expected);
    assert!(chrono::DateTime::parse_from_rfc3339(paid["time"].as_str().unwrap()).is_ok());
    assert_eq!(
        paid["tac"]
            .as_str()
            .map(|tac| (tac.len(), tac.to_uppercase() == tac)),
        Some((8, true))
    );
    assert_eq!(shop.ok("journal").last(), paid);

    let card = holds(shop.ok("card show").last(), json!({ "balance_fen": 8650 }));
    let time = &paid["time"].as_str().unwrap()[..19];
    holds(
        card["log"][0].clone(),
        json!({ "counter": 2, "amount_fen": 1250, "type": "06", "terminal_id": paid["terminal_id"], "time": time }),
    );
}

#[test]
fn every_kind_of_transaction_moves_its_money_and_clears() {
    let shop = Shop::new();
    let steps = [
        ("load 100", "load", 10_000),
        ("purchase 12.50", "purchase", 8750),
        ("compound 2 --write 19:010E0099", "compound_purchase", 8550),
        ("load 300 --account deposit", "load", 30_000),
        ("purchase 30 --account deposit", "purchase", 27_000),
        ("cash 20", "cash_withdrawal", 25_000),
        ("unload 50", "unload", 20_000),
        ("overdraft 40", "overdraft_update", 24_000),
        ("fuel 123.45", "fuel", 37_655),
    ];
    for (line, kind, balance) in steps {
        shop.run(line).is(
            0,
            json!({ "kind": kind, "status": "approved", "balance_fen": balance }),
        );
    }
    assert_eq!(
        ["purse", "deposit", "fuel"].map(|account| shop.balance(&format!("--account {account}"))),
        [8550, 24_000, 37_655]
    );
    shop.run("settle")
        .is(0, json!({ "accepted": 9, "rejected": 0, "pending": 0 }));
    shop.run("settle")
        .is(0, json!({ "accepted": 0, "rejected": 0, "pending": 0 }));
    assert_eq!(
        ["merchant", "cash"].map(|account| shop.ledger(account)),
        [1250 + 200 + 3000 + 12_345, 2000 + 5000 - 40_000]
    );
}

#[test]
fn each_refusal_has_its_reason_and_moves_no_money() {
    let shop = Shop::loaded();
    let stranger = Shop::loaded();
    shop.ok("keys generate second.toml --key-version 2");
    shop.ok("sim new-card newer.json --keys second.toml");
    shop.ok("sim new-card transit.json --profile transit");
    shop.ok("sim new-psam blank-psam.json --blank");
    let (blocked, denied) = (
        shop.card("blocked", HOLDER, ""),
        shop.card("denied", HOLDER, ""),
    );
    shop.ok(&format!("card block-application {blocked}"));
    shop.ok(&format!(
        "issuer deny {}",
        shop.ok(&format!("card show {denied}")).last()["serial"]
            .as_str()
            .unwrap()
    ));
    let refusals = [
        ("purchase 100.01".to_owned(), "insufficient_funds"),
        ("fuel 500.01".into(), "insufficient_funds"),
        ("FENPOS_PIN= load 1".into(), "pin_required"),
        (
            format!(
                "purchase 1 {}",
                shop.card("old", &HOLDER.replace("2099", "2021"), "")
            ),
            "card_expired",
        ),
        (
            format!(
                "purchase 1 {}",
                shop.card("young", &HOLDER.replace("2020", "2098"), "")
            ),
            "card_not_yet_valid",
        ),
        (
            format!(
                "purchase 1 {}",
                shop.card("worn", HOLDER, "purse.offline_counter = 65535")
            ),
            "counter_exhausted",
        ),
        (format!("purchase 1 {blocked}"), "card_blocked"),
        (format!("purchase 1 {denied}"), "card_denied"),
        ("purchase 0 --card sim:transit.json".into(), "foreign_card"),
        (
            "purchase 0 --card sim:newer.json".into(),
            "wrong_key_version",
        ),
        ("load 1 --card sim:newer.json".into(), "wrong_key_version"),
        (
            format!("purchase 1 {}", stranger.card_option()),
            "key_mismatch",
        ),
        (
            format!("load 1 {}", stranger.card_option()),
            "card_mac_wrong",
        ),
        ("purchase 1 --card sim:missing.json".into(), "no_reader"),
        ("purchase 1 --psam sim:missing.json".into(), "no_psam"),
        (
            "purchase 1 --fault card:cut=9:initialize-for-purchase".into(),
            "malformed_reply",
        ),
        ("unlock".into(), "not_locked"),
    ];
    for (line, reason) in refusals {
        let declined = shop
            .run(&format!("{line} --wait 0"))
            .is(3, json!({ "status": "declined", "reason": reason }));
        assert!(
            declined["message"].as_str().unwrap().contains(". ")
                || declined["message"].as_str().unwrap().ends_with('.')
        );
    }
    assert_eq!(
        [
            shop.balance(""),
            stranger.balance(""),
            shop.balance("--account fuel")
        ],
        [10_000, 10_000, 50_000]
    );
    shop.run("settle")
        .is(0, json!({ "accepted": 1, "rejected": 0, "pending": 0 }));
}

#[test]
fn a_wrong_pin_counts_down_and_a_changed_one_is_the_only_one() {
    let shop = Shop::new();
    shop.ok("FENPOS_NEW_PIN=9876 change-pin");
    shop.ok("FENPOS_PIN=9876 load 1");
    for (reason, left) in [
        ("wrong_pin", 2),
        ("wrong_pin", 1),
        ("wrong_pin", 0),
        ("pin_blocked", 0),
    ] {
        shop.run("load 1")
            .is(3, json!({ "reason": reason, "tries_left": left }));
    }
    shop.run("FENPOS_PIN=12 load 1").fails(2, "4 to 12 digits");
}

#[test]
fn an_order_is_paid_once_and_only_for_its_own_amount() {
    let shop = Shop::loaded();
    shop.run("purchase 200 --order A")
        .is(3, json!({ "status": "declined" }));
    shop.ok("load 150");
    let paid = shop.ok("purchase 200 --order A").last();
    assert_eq!(
        shop.ok("purchase 200 --order A --card sim:missing.json")
            .last(),
        paid
    );
    shop.run("purchase 2 --order A")
        .is(1, json!({ "reason": "order_conflict" }));
    shop.run("load 200 --order A")
        .is(1, json!({ "reason": "order_conflict" }));
    assert_eq!(shop.balance(""), 5000);
}

#[test]
fn a_purchase_needs_the_psam_alone() {
    let shop = Shop::loaded();
    std::fs::remove_file(shop.path("keys.toml")).unwrap();
    shop.run("purchase 1").is(0, json!({ "backing": "mac2" }));
    shop.run("load 1").is(
        3,
        json!({ "status": "declined", "reason": "issuer_unreachable" }),
    );
    shop.run("settle")
        .is(1, json!({ "accepted": 0, "pending": 3 }));
}

#[test]
fn processes_on_one_home_take_turns() {
    let shop = Shop::loaded();
    let sales: Vec<Run> = std::thread::scope(|scope| {
        let shop = &shop;
        let sales: Vec<_> = (0..12)
            .map(|number| {
                scope.spawn(move || shop.ok(&format!("purchase 1 --order {}", number / 2)))
            })
            .collect();
        sales.into_iter().map(|sale| sale.join().unwrap()).collect()
    });
    let sequences: BTreeSet<u64> = sales
        .iter()
        .map(|sale| sale.last()["terminal_sequence"].as_u64().unwrap())
        .collect();
    assert_eq!((sequences, shop.balance("")), ((0..6).collect(), 9400));
}

#[test]
fn no_key_or_pin_reaches_a_trace_a_recording_or_the_journal() {
    let shop = Shop::empty();
    let mut shown = shop.text("init --trace").err;
    let lines = [
        "FENPOS_NEW_PIN=987654 change-pin",
        "FENPOS_PIN=987654 load 1 --link t0 --record load.txt",
        "FENPOS_NEW_PIN=987654 card reload-pin",
        "diagnose",
        "keys show",
    ];
    for line in lines {
        let run = shop.text(&format!("{line} --trace"));
        assert_eq!(run.code, 0, "{run:?}");
        shown.extend([run.out, run.err]);
    }
    assert!(
        shown.contains("# CREDIT FOR LOAD when=")
            && shown.contains("VERIFY (data hidden)")
            && shown.contains("mac1=")
    );
    shown.extend([
        shop.read("load.txt"),
        String::from_utf8_lossy(&std::fs::read(shop.path("journal.db")).unwrap()).into(),
    ]);
    let stored = format!("{}{}", shop.read("keys.toml"), shop.read("card.json"));
    let keys: Vec<&str> = stored
        .split('"')
        .filter(|word| {
            word.len() == 32 && hex::decode(word).is_ok_and(|key| key[..4] != [1, 14, 0, 0])
        })
        .collect();
    assert!(keys.len() > 30);
    for secret in keys.into_iter().chain(["03987654", "FF987654", "123456FF"]) {
        assert!(!shown.contains(secret), "{secret}");
    }
}

#[test]
fn a_holders_name_and_number_are_in_a_trace_or_a_recording_only_if_asked_for() {
    // 张三 in GBK, and the ID number in ASCII and in BCD.
    let personal = ["D5C5C8FD", "313130313035313934", "110105194912"];
    for link in ["direct", "t0"] {
        let shop = Shop::new();
        let holder = "name = '张三'\nid_number = '11010519491231002X'";
        let applications = "application = [{ kind = 'purse' }, { kind = 'resident' }]";
        shop.write("id.toml", format!("{HOLDER}{holder}\n{applications}"));
        shop.write(
            "script",
            "00A4040009A00000000386980701\n00A40000020016\n00B0000010",
        );
        let traces = |card: &str, option: &str| {
            let on_card = format!("--card sim:{card}.json --link {link}");
            let lines = [
                format!("sim new-card {card}.json --profile id.toml"),
                format!("card resident --set id_number=11010519491231002X {on_card}"),
                format!("apdu script {on_card}"),
            ];
            let traces = lines.into_iter().zip(0..).map(|(line, number)| {
                let recording = format!("{card}{number}.txt");
                let run = shop.ok(&format!("{line} --trace --record {recording} {option}"));
                run.err + &shop.read(&recording)
            });
            traces.collect::<String>()
        };
        let (masked, shown) = (traces("masked", ""), traces("shown", "--trace-personal"));
        assert!(masked.contains("(personal data hidden)"));
        for bytes in personal {
            assert!(
                !masked.contains(bytes) && shown.contains(bytes),
                "{link}: {bytes}"
            );
        }
    }
}

#[test]
fn wrong_usage_is_json_too() {
    let shop = Shop::empty();
    for line in [
        "purchase",
        "purchase 1.005",
        "purchse 1",
        "journal --colour",
        "card",
        "",
    ] {
        let run = shop.run(line);
        run.is(2, json!({ "error": true, "reason": "invalid_request" }));
        assert_eq!(run.lines().len(), 1, "{line}");
    }
    assert!(
        shop.run("purchase 1.005").last()["message"]
            .as_str()
            .unwrap()
            .contains("decimal")
    );
    assert_eq!(shop.text("purchase").out, "");
}

#[test]
fn a_one_shot_purchase_sends_the_card_three_commands() {
    let trace = Shop::loaded().run("purchase 1 --trace").err;
    let sent: Vec<&str> = trace
        .lines()
        .filter_map(|line| line.strip_prefix("card > "))
        .map(|line| &line[..4])
        .collect();
    assert_eq!(sent, ["00A4", "8050", "8054"]);
}

#[test]
fn both_simulators_serve_over_tcp_on_every_link() {
    for link in ["direct", "t0", "contactless"] {
        let shop = Shop::new();
        let [card, psam] = ["card", "psam"].map(|chip| {
            Server::start(
                &shop,
                &format!("sim serve {chip}.json --listen 127.0.0.1:0 --link {link}"),
            )
        });
        let readers = format!("--card tcp:{} --psam tcp:{}", card.address, psam.address);
        for (line, balance) in [("load 10", 1000), ("purchase 1", 900), ("fuel 1", 49_900)] {
            shop.run(&format!("{line} {readers}"))
                .is(0, json!({ "balance_fen": balance }));
        }
        drop(card);
        shop.run(&format!("purchase 1 --wait 0 {readers}"))
            .is(3, json!({ "reason": "no_card" }));
    }
}

#[test]
fn init_keeps_its_files_private_and_never_overwrites() {
    let shop = Shop::loaded();
    for name in [
        "keys.toml",
        "card.json",
        "psam.json",
        "journal.db",
        "issuer.db",
    ] {
        assert_eq!(
            shop.path(name).metadata().unwrap().permissions().mode() & 0o077,
            0,
            "{name}"
        );
    }
    for line in [
        "init",
        "sim new-card card.json",
        "sim new-psam psam.json --blank",
        "keys generate keys.toml",
        "backup journal.db",
    ] {
        shop.run(line).is(1, json!({ "reason": "file_exists" }));
    }
    assert_eq!(shop.balance(""), 10_000);
    Shop::empty().run("purchase 1").fails(1, "fenpos init");
}

#[test]
fn a_program_can_run_a_station_and_script_its_faults() {
    let home = tempfile::tempdir().unwrap();
    let mut station = Station::init(home.path()).unwrap();
    station.set_pin(PIN).unwrap();
    station.set_wait(std::time::Duration::ZERO);
    station
        .run(&Sale::load(Amount::from_fen(500), Account::Purse))
        .unwrap();
    station.inject("card:during=7:debit-for-purchase").unwrap();
    assert_eq!(
        station
            .run(&Sale::purchase(Amount::from_fen(200), Account::Purse))
            .unwrap()
            .status,
        Status::InDoubt
    );
    assert_eq!(
        station
            .recover()
            .unwrap()
            .iter()
            .map(|found| found.status)
            .collect::<Vec<_>>(),
        [Status::Approved]
    );
    assert_eq!(station.balance(Account::Purse).unwrap(), 300);
    assert_eq!(
        station
            .log()
            .unwrap()
            .iter()
            .map(|entry| entry.amount_fen.unwrap())
            .collect::<Vec<_>>(),
        [200, 500]
    );

    let elsewhere = Sale::purchase(Amount::from_fen(1), Account::Purse).only_card("0".repeat(20));
    assert_eq!(
        station.run(&elsewhere).unwrap().reason,
        Some(fenpos::Reason::NoCard)
    );
    assert_eq!(
        station
            .run(&Sale::fuel(Amount::ZERO).holder("h"))
            .unwrap_err()
            .reason(),
        "invalid_request"
    );
    assert_eq!(station.settle().unwrap().accepted, 2);
}

//! A real pcscd, with both simulators in its virtual readers. `scripts/test` runs these one at a
//! time, in a network and a /run of their own.

use crate::{
    station::Station,
    support::{Run, Server, Shop, Tampered, eventually, holds, tool},
};
use serde_json::json;
use std::{
    path::Path,
    process::{Command, Stdio},
};

const SOCKET: &str = "/run/pcscd/pcscd.comm";
const SLOTS: [&str; 2] = ["127.0.0.1:35963", "127.0.0.1:35964"];

/// With no readers, it is as if they were all unplugged.
fn start_daemon(shop: &Shop, has_readers: bool) -> Server {
    assert!(
        std::env::var_os("FENPOS_TEST_IS_ISOLATED").is_some(),
        "run this through scripts/test, so that it disturbs no real pcscd"
    );
    std::fs::remove_dir_all("/run/pcscd").ok();
    std::fs::create_dir_all(shop.path("no-readers")).unwrap();
    let readers = if has_readers {
        "/etc/reader.conf.d".into()
    } else {
        shop.path("no-readers")
    };
    let child = Command::new("pcscd")
        .args(["--foreground", "--config"])
        .arg(readers)
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    let daemon = Server {
        child,
        address: String::new(),
    };
    eventually("pcscd", || {
        (Path::new(SOCKET).exists() && atrs(shop).len() == if has_readers { 2 } else { 0 })
            .then_some(())
    });
    daemon
}

fn atrs(shop: &Shop) -> Vec<bool> {
    let readers = shop.run("readers").lines();
    readers
        .iter()
        .filter(|reader| reader["used_as"].is_null())
        .map(|reader| reader["atr"].is_string())
        .collect()
}

fn await_slot(shop: &Shop, slot: usize, is_full: bool) {
    eventually("the slot's change", || {
        (atrs(shop).get(slot) == Some(&is_full)).then_some(())
    });
}

fn insert(shop: &Shop, slot: usize, file_and_options: &str) -> Server {
    let simulator = Server::start(
        shop,
        &format!("sim serve {file_and_options} --vpcd {}", SLOTS[slot]),
    );
    await_slot(shop, slot, true);
    simulator
}

fn shop_on_pcsc() -> Shop {
    let shop = Shop::loaded();
    shop.write(
        "settings.toml",
        shop.read("settings.toml")
            .replace("sim:card.json", "pcsc:00 00")
            .replace("sim:psam.json", "pcsc:00 01"),
    );
    shop
}

/// Takes the card out and puts it back, as the next customer's would come.
fn tap_again(shop: &Shop, card: Server) -> Server {
    drop(card);
    await_slot(shop, 0, false);
    insert(shop, 0, "card.json")
}

#[test]
#[ignore = "needs pcscd"]
fn load_purchase_and_fuel_run_through_pcscd() {
    for link in ["t0", "contactless"] {
        let shop = shop_on_pcsc();
        let _daemon = start_daemon(&shop, true);
        let _chips = [
            insert(&shop, 0, &format!("card.json --link {link}")),
            insert(&shop, 1, "psam.json --link t0"),
        ];
        for (line, balance) in [
            ("load 50", 15_000),
            ("purchase 12.50", 13_750),
            ("fuel 200", 30_000),
        ] {
            shop.run(line)
                .is(0, json!({ "status": "approved", "balance_fen": balance }));
        }
        shop.run("settle")
            .is(0, json!({ "accepted": 4, "rejected": 0, "pending": 0 }));
        shop.ok("doctor");
        Shop::empty()
            .run("card show")
            .is(0, json!({ "balance_fen": 13_750 }));
    }
}

#[test]
#[ignore = "needs pcscd"]
fn scriptor_and_opensc_tool_drive_the_card_and_their_logs_decode() {
    let shop = shop_on_pcsc();
    let _daemon = start_daemon(&shop, true);
    let _card = insert(&shop, 0, "card.json --link contactless");
    let (select, balance) = (
        "00 A4 04 00 09 A0 00 00 00 03 86 98 07 01",
        "80 5C 00 02 04",
    );
    shop.write(
        "script",
        format!("reset\n# The purse\n{select}\n{balance}\nexit\n"),
    );
    let scriptor = tool(
        Command::new("scriptor")
            .args(["-r", "Virtual PCD 00 00"])
            .arg(shop.path("script")),
    );
    let opensc = tool(Command::new("opensc-tool").args([
        "-r",
        "0",
        "-c",
        "default",
        "-s",
        &format!("{select} 00"),
        "-s",
        balance,
    ]));
    for log in [scriptor, opensc] {
        shop.write("log", &log);
        let [selected, read, _] = shop
            .ok("trace decode log")
            .lines()
            .try_into()
            .unwrap_or_else(|found| panic!("{log}: {found:?}"));
        assert_eq!(
            (
                &selected["reply_fields"]["expiry"],
                &read["reply_fields"]["balance_fen"]
            ),
            (&json!("2099-12-31"), &json!(10_000))
        );
    }
    shop.run("apdu script")
        .is(0, json!({ "reply": "00002710" }));
}

#[test]
#[ignore = "needs pcscd"]
fn a_card_pulled_inside_its_debit_is_in_doubt_until_it_is_back() {
    let shop = shop_on_pcsc();
    let _daemon = start_daemon(&shop, true);
    let _chips = [
        insert(&shop, 0, "card.json --fault card:after:debit-for-purchase"),
        insert(&shop, 1, "psam.json"),
    ];
    shop.run("purchase 2 --wait 0")
        .is(4, json!({ "status": "in_doubt" }));
    shop.run("recover")
        .is(0, json!({ "status": "approved", "balance_fen": 9800 }));
}

#[test]
#[ignore = "needs pcscd"]
fn each_cause_of_having_no_card_is_told_apart() {
    let shop = shop_on_pcsc();
    let cause = |options: &str| shop.run(&format!("balance --wait 0 {options}")).err;
    std::fs::remove_dir_all("/run/pcscd").ok();
    assert!(cause("").contains("service is not running"));
    let daemon = start_daemon(&shop, false);
    assert!(cause("").contains("no PC/SC reader is plugged in"));
    drop(daemon);
    let _daemon = start_daemon(&shop, true);
    assert!(cause("").contains("No card was presented"));
    assert!(cause("--card pcsc:Virtual").contains("matches several readers"));
    assert!(cause("--card pcsc:ACR").contains("there are: Virtual PCD 00 00"));
    let _card = insert(&shop, 0, "card.json");
    shop.run("purchase 1").is(3, json!({ "reason": "no_psam" }));
}

#[test]
#[ignore = "needs pcscd"]
fn a_machine_without_the_library_says_so_and_still_runs() {
    let shop = Shop::loaded();
    shop.write("libpcsclite.so.1", "no library");
    let without = |line: &str| {
        Run::of(
            shop.command(line)
                .arg("--json")
                .env("LD_LIBRARY_PATH", shop.path("")),
        )
    };
    let declined = without("purchase 1 --card pcsc:any").is(3, json!({ "reason": "no_reader" }));
    assert!(
        declined["message"]
            .as_str()
            .unwrap()
            .contains("install the package pcscd")
    );
    without("purchase 1").is(0, json!({ "balance_fen": 9900 }));
}

#[test]
#[ignore = "needs pcscd"]
fn a_reply_of_256_bytes_arrives_whole() {
    let shop = shop_on_pcsc();
    let _daemon = start_daemon(&shop, true);
    Tampered::new(&shop.path("card.json"), |_, _| {
        Some([&[0xAB; 256][..], &[0x90, 0]].concat())
    })
    .insert(SLOTS[0]);
    await_slot(&shop, 0, true);
    shop.write("script", "00B0000000");
    shop.run("apdu script")
        .is(0, json!({ "reply": "AB".repeat(256), "status": "9000" }));
}

#[test]
#[ignore = "needs pcscd"]
fn the_service_outlives_a_restart_of_pcscd_and_a_replug_and_checks_its_psam_again() {
    let shop = shop_on_pcsc();
    let daemon = start_daemon(&shop, true);
    let (card, psam) = (insert(&shop, 0, "card.json"), insert(&shop, 1, "psam.json"));
    let station = Station::serve(shop);
    let shop = &station.shop;
    holds(station.sell("1", 100), json!({ "balance_fen": 9900 }));

    drop(daemon);
    let unplugged = start_daemon(shop, false);
    holds(station.sell("2", 100), json!({ "reason": "no_reader" }));
    drop(unplugged);
    let _daemon = start_daemon(shop, true);
    await_slot(shop, 1, true);
    let card = tap_again(shop, card);
    holds(station.sell("2", 100), json!({ "balance_fen": 9800 }));

    drop(psam);
    await_slot(shop, 1, false);
    shop.ok("sim new-psam other.json");
    let (_other, _card) = (insert(shop, 1, "other.json"), tap_again(shop, card));
    holds(station.sell("3", 100), json!({ "reason": "psam_changed" }));
}

#[test]
#[ignore = "needs pcscd"]
fn another_program_may_reset_both_cards_while_a_pin_is_awaited() {
    let shop = shop_on_pcsc();
    let _daemon = start_daemon(&shop, true);
    let _chips = [insert(&shop, 0, "card.json"), insert(&shop, 1, "psam.json")];
    let station = Station::serve(shop);
    let authorising = station.begin("/v1/lanes/1/fuel", json!({ "order": "F" }));
    station.await_state("1", "enter_pin");
    station.shop.write("script", "reset\n");
    for reader in ["Virtual PCD 00 00", "Virtual PCD 00 01"] {
        tool(
            Command::new("scriptor")
                .args(["-r", reader])
                .arg(station.shop.path("script")),
        );
    }
    station
        .http
        .post("/v1/lanes/1/pin", json!({ "pin": "123456" }));
    let open = holds(authorising.join().unwrap(), json!({ "status": "open" }));
    let finish = format!("/v1/fuel/{}/finish", open["id"].as_str().unwrap());
    station.http.expect(
        &finish,
        json!({ "amount_fen": 700 }),
        200,
        json!({ "status": "approved", "balance_fen": 49_300 }),
    );
}

#[test]
#[ignore = "needs pcscd"]
fn a_pcscd_that_hangs_holds_up_neither_a_result_nor_a_shutdown() {
    let shop = shop_on_pcsc();
    let daemon = start_daemon(&shop, true);
    let _chips = [insert(&shop, 0, "card.json"), insert(&shop, 1, "psam.json")];
    let mut station = Station::serve(shop);
    daemon.signal("STOP");
    holds(station.sell("1", 100), json!({ "status": "declined" }));
    station.server.signal("TERM");
    assert_eq!(station.server.exit_code(), Some(0));
}

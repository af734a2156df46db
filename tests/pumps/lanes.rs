//! A lane of the service that runs its own pump.

use super::*;
use crate::{
    station::Station,
    support::{PIN, holds},
};
use serde_json::{Value, json};

fn with_lane(shop: &Shop, lines: &str) {
    let settings = shop.read("settings.toml");
    let settings = settings
        .replace("wait_seconds = 30", "wait_seconds = 5")
        .replace(
            "card = \"sim:card.json\"",
            &format!("card = 'tray'\n{lines}"),
        );
    shop.write(
        "settings.toml",
        settings + "[service]\ntray = ['card.json']\n",
    );
}

fn await_lane(station: &Station, what: &str, is_so: impl Fn(&Value) -> bool) -> Value {
    eventually(what, || {
        Some(station.http.get("/v1/lanes")[0].clone()).filter(&is_so)
    })
}

fn await_pump(station: &Station, state: &str) -> Value {
    await_lane(station, state, |lane| lane["pump"]["state"] == state)
}

fn await_result(station: &Station, status: &str) -> Value {
    await_lane(station, status, |lane| lane["last"]["status"] == status)["last"].clone()
}

/// With the card in, its PIN entered, and the lock taken.
fn forecourt(protocol: &str, flow: u32) -> (Station, Pumps) {
    let shop = Shop::new();
    let pumps = Pumps::start(&shop, &format!("{protocol} --flow {flow} --prices 1,1"));
    let printing = "printer = 'slips.txt'\nprinter_format = 'text'";
    with_lane(
        &shop,
        &format!(
            "pump = '{}'\nprices = ['7.50', '8']\ngrades = ['92#', '95#']\n{printing}",
            pumps.first
        ),
    );
    shop.write("slips.txt", "");
    let station = Station::serve(shop);
    await_pump(&station, "idle");
    (station, pumps)
}

fn insert_card(station: &Station) {
    station.tap(None);
    station.await_state("1", "enter_pin");
    station.http.post("/v1/lanes/1/pin", json!({ "pin": PIN }));
    await_result(station, "open");
}

#[test]
fn a_lane_with_a_pump_sets_its_prices_and_sells_with_no_till() {
    for protocol in PROTOCOLS {
        let (station, mut pumps) = forecourt(protocol, 1200);
        station
            .http
            .post("/v1/lanes/1/preset", json!({ "amount_fen": 4000 }));
        insert_card(&station);
        pumps.play("lift 1 50 2");
        await_lane(&station, "the preset", |lane| {
            lane["pump"]["amount_fen"] == 4000
        });
        let id = station.http.get("/v1/lanes")[0]["last"]["id"]
            .as_str()
            .unwrap()
            .to_owned();
        for (route, reason) in [("total", "pump_unavailable"), ("finish", "pump_answers")] {
            let (path, body) = (
                format!("/v1/fuel/{id}/{route}"),
                json!({ "amount_fen": 4001 }),
            );
            station
                .http
                .expect(&path, body, 409, json!({ "reason": reason }));
        }
        pumps.play("hang 1");
        let sale = holds(
            await_result(&station, "approved"),
            json!({ "amount_fen": 4000, "balance_fen": OPENING - 4000 }),
        );
        holds(
            sale["fuel"].clone(),
            json!({ "grade": "95#", "millilitres": 5000, "price_fen": 800 }),
        );
        eventually("the receipt", || {
            station.shop.read("slips.txt").contains("95#").then_some(())
        });

        // The preset was for one sale.
        insert_card(&station);
        pumps.play("lift 1 10");
        await_lane(&station, "ten litres", |lane| {
            lane["pump"]["amount_fen"] == 7500
        });
        pumps.play("hang 1");
        holds(
            await_result(&station, "approved"),
            json!({ "balance_fen": OPENING - 11_500 }),
        );
    }
}

#[test]
fn a_pulled_card_stops_the_pump_and_pays_when_it_comes_back() {
    for protocol in PROTOCOLS {
        let (station, mut pumps) = forecourt(protocol, 60);
        insert_card(&station);
        pumps.play("lift 1 60");
        await_pump(&station, "filling");
        station
            .http
            .post("/v1/lanes/1/tap", json!({ "card": null }));
        let given = pumps.next_fill()["amount_fen"].as_i64().unwrap();
        assert!((1..45_000).contains(&given), "{given}");
        pumps.play("hang 1");
        await_lane(&station, "the hang-up, while the card is awaited", |lane| {
            lane["state"] == "present_same_card" && lane["pump"]["state"] == "idle"
        });
        holds(
            await_result(&station, "owed"),
            json!({ "amount_fen": given }),
        );
        station.tap(None);
        let paid = eventually("the payment", || {
            station
                .http
                .try_send("/v1/lanes/1/pin", Some(&json!({ "pin": PIN }).to_string()));
            station
                .http
                .get("/v1/transactions?status=approved")
                .as_array()
                .unwrap()
                .first()
                .cloned()
        });
        holds(
            paid,
            json!({ "amount_fen": given, "balance_fen": OPENING - given }),
        );
    }
}

#[test]
fn a_service_that_comes_back_settles_from_the_pumps_totalisers() {
    for protocol in PROTOCOLS {
        let (station, mut pumps) = forecourt(protocol, 300);
        insert_card(&station);
        pumps.play("lift 1 10");
        await_pump(&station, "filling");
        let Station { server, shop, .. } = station;
        drop(server);
        pumps.play("power-cut 1");
        let given = pumps.next_fill();
        let station = Station::serve(shop);
        let owed = eventually("the debt", || {
            station
                .http
                .get("/v1/transactions?status=owed")
                .as_array()
                .unwrap()
                .first()
                .cloned()
        });
        holds(owed, json!({ "amount_fen": given["amount_fen"] }));
    }
}

#[test]
fn a_shift_shows_its_totalisers_and_fuel_that_was_given_by_hand() {
    for protocol in PROTOCOLS {
        let (station, mut pumps) = forecourt(protocol, 6000);
        station.http.post("/v1/shift/close", json!({}));
        pumps.play("by-hand 1 4");
        await_lane(&station, "four litres", |lane| {
            lane["pump"]["amount_fen"] == 3000
        });
        pumps.play("hang 1");
        await_pump(&station, "idle");
        let shift = station.http.post("/v1/shift/close", json!({}));
        assert_eq!(shift["unpaid_fuel"].as_array().unwrap().len(), 1, "{shift}");
        holds(
            shift["unpaid_fuel"][0].clone(),
            json!({ "cause": "no_sale", "millilitres": 4000, "amount_fen": 3000 }),
        );
        holds(
            shift["totalisers"][0].clone(),
            json!({ "nozzle": 1, "millilitres": 123_456_000 + 4000 }),
        );

        // With no service, the command reads them.
        let Station { server, shop, .. } = station;
        drop(server);
        pumps.play("by-hand 1 0.02 2");
        eventually("fuel by hand", || {
            pumps.play("hang 1");
            pumps.play("by-hand 1 0.02 2");
            pumps.next_fill()["amount_fen"]
                .as_i64()
                .filter(|fen| *fen == 16)
        });
        pumps.play("power-cut 1");
        let more = pumps.next_fill()["millilitres"].as_i64().unwrap();
        let shift = shop.ok("shift --close").last();
        holds(
            shift["unpaid_fuel"][0].clone(),
            json!({ "millilitres": 20 + more }),
        );
    }
}

/// The new simulator has the first one's starting totalisers, and 10 litres on its display.
#[test]
fn a_pump_that_is_replaced_during_a_sale_has_neither_its_display_charged_nor_its_totaliser_wrapped()
{
    for protocol in PROTOCOLS {
        let shop = Shop::new();
        let options = format!("{protocol} --flow 60 --prices 8 --device line.tty");
        let pumps = Pumps::start(&shop, &format!("{options} --litres 3"));
        let sell = format!("fuel --pump {}", pumps.first);
        shop.run(&sell).is(0, json!({ "amount_fen": 2400 }));
        let sale = begin(&shop, &format!("{sell} --limit 16"));
        await_running(&shop, 1);
        drop(pumps);
        let _new = Pumps::start(&shop, &options);
        let charged = end(sale).1["amount_fen"].as_i64().unwrap();
        assert!((1..=1600).contains(&charged), "{charged}");
        let unpaid = shop.ok("shift").last()["unpaid_fuel"].clone();
        holds(
            unpaid[0].clone(),
            json!({ "cause": "totaliser_reset", "amount_fen": null }),
        );
    }
}

#[test]
fn the_doctor_and_the_health_route_name_a_pump_that_does_not_answer() {
    let (station, mut pumps) = forecourt("dart", 40);
    pumps.play("cut-off 1");
    await_pump(&station, "out_of_order");
    let (status, health) = station.http.try_send("/health", None).unwrap();
    assert!(
        status == 503 && health.to_string().contains("does not answer"),
        "{health}"
    );
    let Station { server, shop, .. } = station;
    drop(server);
    let sick = shop.text("doctor");
    assert!(
        sick.code == 1 && sick.out.contains("check its power"),
        "{sick:?}"
    );
    pumps.play("connect 1");
    let well = shop.text("doctor");
    assert!(well.out.contains("nozzles with totalisers: 2"), "{well:?}");
}

#[test]
fn a_lanes_pump_settings_are_checked() {
    let second = "\n[[lane]]\nname = '2'\ncard = 'sim:b.json'\npsam = 'sim:c.json'\n";
    for (lines, cause) in [
        ("prices = ['7']".to_owned(), "it has no `pump`"),
        ("pump = 'wayne:x@1'".into(), "dart or two-wire"),
        ("pump = 'dart:tcp:x@1'".into(), "tcp:HOST:PORT"),
        (
            "pump = 'dart:x@1'\nprice = '5'".into(),
            "both a pump and a fixed price",
        ),
        (
            "pump = 'dart:x@1'\nprices = ['7.85']\npump_decimals.price = 1".into(),
            "cannot show the price 7.85",
        ),
        (
            format!("pump = 'dart:x@1'\npsam = 'sim:a.json'{second}pump = 'dart:x@1'"),
            "the same pump",
        ),
        (
            format!("pump = 'dart:x@1'\npsam = 'sim:a.json'{second}pump = 'two-wire:x@2'"),
            "not the same protocol",
        ),
    ] {
        let shop = Shop::new();
        let own = if lines.contains("psam") {
            ""
        } else {
            "psam = 'sim:psam.json'\n"
        };
        shop.write("settings.toml", format!("format = 1\nmerchant = 'M'\n[[lane]]\nname = '1'\ncard = 'sim:card.json'\n{own}{lines}"));
        shop.run("balance").fails(1, cause);
    }
}

//! A lane that charges each card that is tapped, with no till.

use crate::{
    station::Station,
    support::{HOLDER, Shop, eventually, holds},
};
use chrono::{Local, TimeDelta};
use serde_json::{Value, json};

fn with_lane(shop: &Shop, lines: &str) {
    let settings = shop.read("settings.toml").replace(
        "card = \"sim:card.json\"",
        &format!("card = 'tray'\n{lines}"),
    );
    shop.write(
        "settings.toml",
        settings + "[service]\ntray = ['card.json', 'second.json']\n",
    );
}

/// From so many hours ago until so many from now.
fn hours(from: i64, until: i64, price: &str) -> String {
    let [from, until] =
        [from, until].map(|hours| (Local::now() + TimeDelta::hours(hours)).format("%H:%M"));
    format!("{{ from = '{from}', until = '{until}', price = '{price}' }}")
}

fn tap(station: &Station, body: Value) -> Value {
    let lane = || station.http.get("/v1/lanes")[0].clone();
    let before = lane()["last"].clone();
    station.http.post("/v1/lanes/1/tap", body);
    eventually("a result", || {
        Some(lane()["last"].clone()).filter(|last| *last != before)
    })
}

#[test]
fn each_card_pays_the_price_of_the_hour_once() {
    let shop = Shop::loaded();
    shop.card("second", HOLDER, "");
    with_lane(
        &shop,
        &format!(
            "repeat_seconds = 3600\nhours = [{}, {}]",
            hours(-5, -2, "3"),
            hours(-2, 2, "8.50")
        ),
    );
    let station = Station::serve(shop.without_waiting());
    holds(
        station.http.get("/v1/lanes")[0].clone(),
        json!({ "fixed_price": { "amount_fen": 850 } }),
    );
    holds(
        tap(&station, json!({ "card": "card" })),
        json!({ "status": "approved", "balance_fen": 9150 }),
    );
    holds(
        tap(&station, json!({ "card": "card" })),
        json!({ "reason": "already_charged" }),
    );
    let torn = holds(
        tap(
            &station,
            json!({ "card": "second", "pull": "after:debit-for-purchase" }),
        ),
        json!({ "status": "in_doubt" }),
    );
    holds(
        tap(&station, json!({ "card": "second" })),
        json!({ "id": torn["id"], "balance_fen": 9150 }),
    );

    let station = station.restarted();
    holds(
        tap(&station, json!({ "card": "second" })),
        json!({ "reason": "already_charged" }),
    );
    let paid = station.http.get("/v1/transactions?status=approved");
    assert_eq!(paid.as_array().unwrap().len(), 3);
}

#[test]
fn a_card_pays_again_once_the_time_is_up_and_not_for_lying_there() {
    let shop = Shop::loaded();
    shop.card("second", HOLDER, "");
    with_lane(&shop, "price = 2\nrepeat_seconds = 1");
    let station = Station::serve(shop);
    holds(
        tap(&station, json!({ "card": "card" })),
        json!({ "balance_fen": 9800 }),
    );
    std::thread::sleep(std::time::Duration::from_millis(2100));
    holds(
        tap(&station, json!({ "card": "card" })),
        json!({ "status": "approved", "balance_fen": 9600 }),
    );
}

#[test]
fn outside_its_hours_it_charges_nothing_and_hours_may_not_overlap() {
    let shop = Shop::loaded();
    shop.card("second", HOLDER, "");
    with_lane(&shop, &format!("hours = [{}]", hours(2, -2, "3")));
    let station = Station::serve(shop);
    station
        .http
        .post("/v1/lanes/1/tap", json!({ "card": "card" }));
    std::thread::sleep(std::time::Duration::from_millis(300));
    holds(
        station.http.get("/v1/lanes")[0].clone(),
        json!({ "fixed_price": { "amount_fen": null }, "last": null }),
    );

    let shop = Shop::new();
    with_lane(
        &shop,
        &format!("hours = [{}, {}]", hours(0, 3, "3"), hours(2, 5, "8")),
    );
    shop.run("journal").fails(1, "overlap");
}

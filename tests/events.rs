//! The service's stream of events, for a till that loses it and connects again.

use crate::{
    station::Station,
    support::{Http, Shop, holds},
};
use serde_json::{Value, json};
use std::io::{BufRead, BufReader};

/// Each event's id and data.
pub(crate) fn listen(
    station: &Station,
    last_id: Option<&str>,
) -> impl Iterator<Item = (String, Value)> + use<> {
    listen_as(&station.http, last_id)
}

pub(crate) fn listen_as(
    http: &Http,
    last_id: Option<&str>,
) -> impl Iterator<Item = (String, Value)> + use<> {
    let mut request = http
        .agent
        .get(format!("{}/v1/events", http.url))
        .header("Authorization", format!("Bearer {}", http.token));
    if let Some(id) = last_id {
        request = request.header("Last-Event-ID", id);
    }
    let lines = BufReader::new(request.call().unwrap().into_body().into_reader()).lines();
    let (mut id, mut data) = (String::new(), None);
    lines.map(Result::unwrap).filter_map(move |line| {
        match line.split_once(": ") {
            Some(("id", value)) => id = value.into(),
            Some(("data", value)) => data = serde_json::from_str(value).ok(),
            _ => return Some((id.clone(), data.take()?)),
        }
        None
    })
}

/// The results that come before the lanes' present states.
fn replayed(station: &Station, last_id: &str) -> Vec<(String, Value)> {
    listen(station, Some(last_id))
        .take_while(|(_, event)| event["event"] != "lane")
        .map(|(id, event)| (id, event["transaction"].clone()))
        .collect()
}

fn results(events: &[(String, Value)]) -> Vec<Value> {
    events.iter().map(|(_, result)| result.clone()).collect()
}

#[test]
fn missed_results_are_replayed_in_order_even_after_a_restart() {
    let station = Station::serve(Shop::loaded());
    let (start, _) = listen(&station, None).next().unwrap();
    let sold = [("A", 100), ("TOO-DEAR", 99_999), ("B", 200)].map(|(order, fen)| {
        station.tap(None);
        station.sell(order, fen)
    });
    let missed = replayed(&station, &start);
    assert_eq!(results(&missed), sold);

    let station = station.restarted();
    assert_eq!(replayed(&station, &start), missed);
    assert_eq!(replayed(&station, &missed[0].0), missed[1..]);
    let mut live = listen(&station, Some(&missed[2].0));
    station.tap(None);
    let paid = station.sell("C", 300);
    let first = live.find(|(_, event)| event["event"] == "transaction");
    assert_eq!(first.unwrap().1["transaction"], paid);
}

#[test]
fn a_result_that_a_power_cut_kept_from_the_stream_is_announced_at_the_next_start() {
    let station = Station::serve(Shop::loaded());
    let (start, _) = listen(&station, None).next().unwrap();
    let paid = station.sell("A", 100);
    let journal = rusqlite::Connection::open(station.shop.path("journal.db")).unwrap();
    journal.execute("DELETE FROM announcements", []).unwrap();
    assert_eq!(results(&replayed(&station.restarted(), &start)), [paid]);
}

#[test]
fn a_till_that_is_behind_what_is_kept_is_told_so() {
    let station = Station::serve(Shop::loaded());
    let (start, _) = listen(&station, None).next().unwrap();
    station.sell("A", 100);
    std::thread::sleep(std::time::Duration::from_millis(1100));
    station.shop.ok("prune --keep-days 0");
    let (_, first) = listen(&station, Some(&start)).next().unwrap();
    holds(first, json!({ "event": "gap" }));
}

#[test]
fn a_result_that_a_command_gave_meanwhile_is_announced() {
    let station = Station::serve(Shop::loaded().without_waiting());
    let mut live = listen(&station, None).map(|(_, event)| event["transaction"].clone());
    station.tap(Some("after:debit-for-purchase"));
    station.sell("A", 100);
    station
        .shop
        .ok("resolve A --paid --by Operator --reason seen");
    station.http.post("/v1/settle", json!({}));
    station.tap(None);
    station.sell("B", 100);
    let paid = live.find(|result| result["status"] == "approved");
    holds(paid.unwrap(), json!({ "order": "A" }));
}

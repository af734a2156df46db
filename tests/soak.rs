//! Eight lanes under faults and restarts. `FENPOS_SOAK` sets the number of sales.

use crate::{
    events::listen,
    station::Station,
    support::{HOLDER, Http, Shop},
};
use fenpos_reader::Shared;
use serde_json::json;
use std::{
    collections::BTreeSet,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

const LANES: u64 = 8;
const OPENING_FEN: i64 = 10_000_000;
const PULLS: [&str; 6] = [
    "before:debit-for-purchase",
    "during=2:debit-for-purchase",
    "during=6:debit-for-purchase",
    "after:debit-for-purchase",
    "cut=3:debit-for-purchase",
    "after:initialize-for-purchase",
];

fn fare(sale: u64) -> u64 {
    1 + sale % 7
}

/// A till that asks again, under the same order id, until it is told that the sale is paid.
fn till(lane: u64, sales: u64, service: &Shared<Http>, done: &AtomicU64) {
    let mut dice = fastrand::Rng::with_seed(lane);
    for sale in (lane..sales).step_by(LANES as usize) {
        let paid = (0..2000).any(|_| {
            let http = service.lock().clone();
            let pull = dice.choice(PULLS).filter(|_| dice.u8(..8) == 0);
            let post = |action: &str, body: serde_json::Value| {
                http.try_send(
                    &format!("/v1/lanes/{lane}/{action}"),
                    Some(&body.to_string()),
                )
            };
            let result = post(
                "tap",
                json!({ "card": format!("card{lane}"), "pull": pull }),
            )
            .and_then(|_| {
                post(
                    "sales",
                    json!({ "order": sale.to_string(), "amount_fen": fare(sale) }),
                )
            });
            if result.as_ref().is_none_or(|(status, _)| *status != 200) {
                std::thread::sleep(Duration::from_millis(30));
            }
            result.is_some_and(|(_, result)| result["status"] == "approved")
        });
        assert!(paid, "sale {sale}");
        done.fetch_add(1, Relaxed);
    }
}

/// A till whose stream of events keeps breaking. It notes each order that it hears is paid.
fn catch_up(station: &Station, last_event: &mut String, paid: &mut BTreeSet<String>) {
    for (id, event) in listen(station, Some(&last_event.clone())) {
        *last_event = id;
        let result = &event["transaction"];
        if event["event"] == "lane" {
            break;
        } else if let (true, Some(order)) =
            (result["status"] == "approved", result["order"].as_str())
        {
            paid.insert(order.into());
        }
    }
}

/// Its resident memory in KB, and the least number of files that it had open over a moment.
fn footprint(station: &Station) -> (u64, usize) {
    let process = format!("/proc/{}", station.server.child.id());
    let status = std::fs::read_to_string(format!("{process}/status")).unwrap();
    let memory = status.lines().find_map(|line| {
        line.strip_prefix("VmRSS:")?
            .split_whitespace()
            .next()?
            .parse()
            .ok()
    });
    (
        memory.unwrap(),
        (0..200)
            .map(|_| std::fs::read_dir(format!("{process}/fd")).unwrap().count())
            .min()
            .unwrap(),
    )
}

#[test]
#[cfg(target_os = "linux")]
fn eight_lanes_end_with_correct_books_and_a_flat_footprint() {
    let sales: u64 = std::env::var("FENPOS_SOAK").map_or(2400, |sales| sales.parse().unwrap());
    let shop = Shop::new();
    shop.write(
        "profile.toml",
        format!(
            "{HOLDER}application = [{{ kind = 'purse', purse.balance = {} }}]",
            OPENING_FEN / 100
        ),
    );
    let mut settings = "wait_seconds = 0\nservice.upload_seconds = 1\n".to_owned();
    for lane in 0..LANES {
        shop.ok(&format!(
            "sim new-card card{lane}.json --profile profile.toml"
        ));
        shop.ok(&format!("sim new-psam psam{lane}.json"));
        settings += &format!(
            "[[lane]]\nname = '{lane}'\ncard = 'sim:card{lane}.json'\npsam = 'sim:psam{lane}.json'\n"
        );
    }
    shop.write("settings.toml", settings);

    let mut station = Station::serve(shop);
    let (service, done) = (Shared::new(station.http.clone()), AtomicU64::new(0));
    let (start, _) = listen(&station, None).next().unwrap();
    let (mut last_event, mut heard_paid) = (start, BTreeSet::new());
    let (station, [early, late]) = std::thread::scope(|scope| {
        let (service, done) = (&service, &done);
        let tills: Vec<_> = (0..LANES)
            .map(|lane| scope.spawn(move || till(lane, sales, service, done)))
            .collect();
        let reach = |percent: u64| {
            while done.load(Relaxed) < sales * percent / 100
                && !tills.iter().all(|till| till.is_finished())
            {
                std::thread::sleep(Duration::from_millis(5));
            }
        };
        for (percent, signal) in [
            (3, "KILL"),
            (6, "TERM"),
            (9, "KILL"),
            (12, "KILL"),
            (15, "TERM"),
            (18, "KILL"),
        ] {
            reach(percent);
            catch_up(&station, &mut last_event, &mut heard_paid);
            station.server.signal(signal);
            station.server.exit_code();
            station = Station::serve(station.shop);
            *service.lock() = station.http.clone();
        }
        let mut footprints = Vec::new();
        for percent in (20..100).step_by(5) {
            reach(percent);
            if [50, 95].contains(&percent) {
                footprints.push(footprint(&station));
            }
            catch_up(&station, &mut last_event, &mut heard_paid);
        }
        let footprints: [_; 2] = footprints.try_into().unwrap();
        (station, footprints)
    });
    println!("{sales} sales; (KB, files) at 50%: {early:?}, at 95%: {late:?}");
    assert!(
        late.0 < early.0 + 8_000 && late.1 <= early.1 + 2 * LANES as usize,
        "{early:?} then {late:?}"
    );

    catch_up(&station, &mut last_event, &mut heard_paid);
    assert_eq!(heard_paid.len() as u64, sales);

    let Station { server, shop, .. } = station;
    drop(server);
    shop.run("settle")
        .is(0, json!({ "rejected": 0, "pending": 0 }));
    let owed = (0..sales).map(fare).sum::<u64>() as i64;
    let taken: i64 = (0..LANES)
        .map(|lane| OPENING_FEN - shop.balance(&format!("--lane {lane}")))
        .sum();
    let paid = shop
        .ok("journal --status approved")
        .lines()
        .iter()
        .filter(|paid| paid["order"].is_string())
        .count() as u64;
    assert_eq!((taken, shop.ledger("merchant"), paid), (owed, owed, sales));
    assert!(shop.ok("journal --status voided").lines().len() as u64 > sales / 100);
}

//! The POS service, through its API.

use crate::{
    station::{SALES, Station},
    support::{HOLDER, Http, PIN, Server, Shop, Tampered, eventually, holds},
};
use serde_json::{Value, json};
use std::{
    io::{BufRead, BufReader, Write},
    net::TcpStream,
    sync::mpsc,
};

#[test]
fn a_card_left_on_the_reader_is_not_charged_again_and_the_wait_can_be_cancelled() {
    let station = Station::serve(Shop::loaded());
    let paid = holds(station.sell("A", 200), json!({ "balance_fen": 9800 }));
    assert_eq!(
        (station.sell("A", 200), station.http.get("/v1/orders/A")),
        (paid.clone(), paid)
    );
    station.http.expect(
        SALES,
        json!({ "order": "A", "amount_fen": 1 }),
        409,
        json!({ "reason": "order_conflict" }),
    );

    let next = station.begin(SALES, json!({ "order": "B", "amount": "¥２.00" }));
    station.await_state("1", "present_card");
    station.http.expect(
        SALES,
        json!({ "order": "C", "amount_fen": 1 }),
        409,
        json!({ "reason": "lane_busy" }),
    );
    holds(
        station.http.try_send("/v1/orders/B", None).unwrap().1,
        json!({ "reason": "order_in_progress" }),
    );
    station.http.expect(
        "/v1/lanes/1/cancel",
        json!({}),
        200,
        json!({ "before_debit": true }),
    );
    holds(
        next.join().unwrap(),
        json!({ "status": "declined", "reason": "cancelled" }),
    );
    station.tap(None);
    holds(station.sell("B", 200), json!({ "balance_fen": 9600 }));
    station
        .shop
        .run("purchase 1")
        .is(1, json!({ "reason": "home_busy" }));
}

#[test]
fn a_card_left_on_the_reader_over_a_restart_must_be_presented_anew() {
    let mut station = Station::serve(Shop::loaded().without_waiting());
    station.sell("A", 200);
    for _ in 0..2 {
        station = station.restarted();
        holds(station.sell("B", 200), json!({ "reason": "no_card" }));
    }
    station.tap(None);
    holds(station.sell("B", 200), json!({ "balance_fen": 9600 }));

    // A card whose sale is in doubt may finish that sale, and start no other.
    station.tap(Some("after:debit-for-purchase"));
    holds(station.sell("C", 200), json!({ "status": "in_doubt" }));
    let station = station.restarted();
    holds(station.sell("D", 200), json!({ "reason": "no_card" }));
    holds(station.sell("C", 200), json!({ "balance_fen": 9400 }));
    holds(station.sell("D", 200), json!({ "reason": "no_card" }));
}

#[test]
fn a_card_whose_payment_was_recovered_must_be_presented_anew() {
    let mut station = Station::serve(Shop::loaded().without_waiting());
    station.tap(Some("after:debit-for-purchase"));
    station.sell("A", 200);
    station.tap(None);
    let recovered = station.http.post("/v1/lanes/1/recover", json!({}));
    holds(recovered[0].clone(), json!({ "status": "approved" }));
    for _ in 0..2 {
        holds(station.sell("B", 200), json!({ "reason": "no_card" }));
        station = station.restarted();
    }
}

#[test]
fn a_torn_sale_asks_for_the_same_card_and_a_till_that_asks_again_joins_it() {
    let shop = Shop::loaded();
    shop.card("other", HOLDER, "");
    shop.configure("[service]\ntray = ['other.json']");
    let station = Station::serve(shop);
    let events = station
        .http
        .agent
        .get(format!("{}/v1/events", station.http.url))
        .header("Authorization", format!("Bearer {}", station.http.token));
    let events = BufReader::new(events.call().unwrap().into_body().into_reader());
    station.tap(Some("after:debit-for-purchase"));
    let sale = json!({ "order": "A", "amount_fen": 200 });
    let first = station.begin(SALES, sale.clone());
    station.await_state("1", "present_same_card");
    let again = station.begin(SALES, sale);
    station
        .http
        .post("/v1/lanes/1/tap", json!({ "card": "other" }));
    holds(
        station.http.get("/v1/orders/A"),
        json!({ "status": "in_doubt" }),
    );
    station.tap(None);
    let paid = holds(
        first.join().unwrap(),
        json!({ "status": "approved", "balance_fen": 9800 }),
    );
    assert_eq!(
        (
            again.join().unwrap(),
            station.shop.ok("card show --card sim:other.json").last()["balance_fen"].clone()
        ),
        (paid.clone(), json!(10_000))
    );

    let events = events.lines().filter_map(|line| {
        serde_json::from_str::<Value>(line.unwrap().strip_prefix("data: ")?).ok()
    });
    let mut states: Vec<Value> = events
        .take_while(|event| event["transaction"] != paid)
        .map(|event| event["lane"]["state"].clone())
        .collect();
    states.dedup();
    assert_eq!(states, ["idle", "working", "present_same_card", "working"]);
    let diagnosis = station.http.get(&format!(
        "/v1/transactions/{}/diagnosis",
        paid["id"].as_str().unwrap()
    ));
    assert!(
        diagnosis["timeline"]
            .to_string()
            .contains("GET TRANSACTION PROVE")
    );
}

#[test]
fn cancelling_the_retry_of_a_torn_order_does_not_say_that_nothing_was_debited() {
    let shop = Shop::loaded();
    shop.run("purchase 2 --order A --wait 0 --fault card:after:debit-for-purchase");
    let station = Station::serve(shop);
    station.http.post("/v1/lanes/1/tap", json!({}));
    let retry = station.begin(SALES, json!({ "order": "A", "amount_fen": 200 }));
    station.await_state("1", "present_same_card");
    station.http.expect(
        "/v1/lanes/1/cancel",
        json!({}),
        200,
        json!({ "before_debit": false }),
    );
    holds(retry.join().unwrap(), json!({ "status": "in_doubt" }));
}

#[test]
fn fuel_cannot_end_below_its_running_total_and_a_repeat_may_bring_the_pin() {
    let station = Station::serve(Shop::new());
    let sale = station.open_fuel();
    station
        .http
        .post(&format!("{sale}/total"), json!({ "amount_fen": 1000 }));
    let (station, finish) = (station.restarted(), format!("{sale}/finish"));
    station.http.expect(
        &finish,
        json!({ "amount_fen": 0 }),
        400,
        json!({ "reason": "invalid_request" }),
    );
    let first = station.begin(&finish, json!({ "amount_fen": 3000 }));
    station.await_state("1", "enter_pin");
    station
        .http
        .post(&finish, json!({ "amount_fen": 3000, "pin": PIN }));
    holds(
        first.join().unwrap(),
        json!({ "status": "approved", "balance_fen": 47_000 }),
    );
}

#[test]
fn lanes_work_at_once_and_never_share_an_order() {
    let shop = Shop::loaded();
    shop.ok("sim new-psam second.json");
    shop.write("twin.json", shop.read("psam.json"));
    shop.configure("[[lane]]\nname = '2'\ncard = 'tray'\npsam = 'sim:second.json'");
    let station = Station::serve(shop);
    let waiting = station.begin(
        "/v1/lanes/2/loads",
        json!({ "order": "L", "amount_fen": 500 }),
    );
    station.await_state("2", "present_card");
    holds(station.sell("A", 200), json!({ "status": "approved" }));
    station.http.expect(
        SALES,
        json!({ "order": "L", "amount_fen": 500 }),
        409,
        json!({ "reason": "order_in_progress" }),
    );
    station
        .http
        .post("/v1/lanes/2/tap", json!({ "card": "card" }));
    station.await_state("2", "enter_pin");
    station.http.post("/v1/lanes/2/pin", json!({ "pin": PIN }));
    holds(
        waiting.join().unwrap(),
        json!({ "kind": "load", "balance_fen": 10_300 }),
    );

    station
        .shop
        .configure("[[lane]]\nname = '3'\ncard = 'tray'\npsam = 'sim:twin.json'");
    let (status, health) = station.restarted().http.try_send("/health", None).unwrap();
    assert!(
        status == 503 && health.to_string().contains("same terminal id"),
        "{health}"
    );
}

#[test]
fn staged_fuel_prints_its_receipt_and_closes_with_the_shift() {
    let shop = Shop::loaded();
    shop.write(
        "settings.toml",
        shop.read("settings.toml")
            .replace("name = \"1\"", "name = '1'\nprinter = 'printer.bin'"),
    );
    let station = Station::serve(shop);
    let (http, fuel) = (&station.http, station.open_fuel());
    http.expect(
        SALES,
        json!({ "order": "A", "amount_fen": 1 }),
        409,
        json!({ "reason": "lane_busy" }),
    );
    http.expect(
        &format!("{fuel}/total"),
        json!({ "amount_fen": 50_001 }),
        400,
        json!({}),
    );
    http.expect(
        &format!("{fuel}/total"),
        json!({ "amount_fen": 4000 }),
        200,
        json!({ "status": "open", "amount_fen": 4000 }),
    );
    let total =
        json!({ "amount_fen": 7850, "grade": "92号", "millilitres": 10_000, "price_fen": 785 });
    let paid = http.expect(
        &format!("{fuel}/finish"),
        total.clone(),
        200,
        json!({ "status": "approved", "balance_fen": 42_150 }),
    );
    assert_eq!(http.post(&format!("{fuel}/finish"), total), paid);

    let transaction = fuel.replace("fuel", "transactions");
    let (receipt, card) = (
        http.get(&format!("{transaction}/receipt")),
        paid["card"].as_str().unwrap(),
    );
    assert!(
        ["92号", "10.000", "78.50", &format!("****{}", &card[16..])]
            .iter()
            .all(|part| receipt.as_str().unwrap().contains(part)),
        "{receipt}"
    );
    http.post(&format!("{transaction}/reprint"), json!({ "lane": "1" }));
    let totals = json!([
        { "kind": "fuel", "status": "approved", "count": 1, "amount_fen": 7850 }, { "kind": "load", "status": "approved", "count": 1, "amount_fen": 10_000 },
    ]);
    http.expect(
        "/v1/shift/close",
        json!({}),
        200,
        json!({ "shift": 1, "totals": totals }),
    );
    holds(http.get("/v1/shift"), json!({ "shift": 2, "totals": [] }));
    holds(http.get("/v1/today"), json!({ "totals": totals }));
    let printed = || {
        Some(
            encoding_rs::GBK
                .decode(&std::fs::read(station.shop.path("printer.bin")).ok()?)
                .0
                .into_owned(),
        )
    };
    let printed = eventually("three slips", || {
        printed().filter(|printed| printed.matches("\x1DV").count() == 3)
    });
    assert!(
        printed.starts_with("\x1B@")
            && printed.contains("92号")
            && printed.matches("REPRINT").count() == 1
            && !printed.contains(card)
    );
}

#[test]
fn after_a_power_cut_fuel_is_charged_at_the_pumps_final_total_or_else_its_last() {
    for (grace, charged) in [(600, 5000), (0, 4000)] {
        let shop = Shop::new();
        shop.configure(&format!("[service]\npump_grace_seconds = {grace}"));
        let station = Station::serve(shop);
        let fuel = station.open_fuel();
        station
            .http
            .post(&format!("{fuel}/total"), json!({ "amount_fen": 4000 }));
        let station = station.restarted();
        if grace > 0 {
            station.http.post(
                &format!("{fuel}/finish"),
                json!({ "amount_fen": 5000, "pin": PIN }),
            );
        } else {
            eventually("the debt", || {
                (station.http.get("/v1/orders/F")["status"] == "owed").then_some(())
            });
            station
                .http
                .post("/v1/lanes/1/recover", json!({ "pin": PIN }));
        }
        holds(
            station.http.get("/v1/orders/F"),
            json!({ "status": "approved", "balance_fen": 50_000 - charged }),
        );
    }
}

#[test]
fn once_the_debit_is_sent_neither_a_cancel_nor_sigterm_stops_the_sale() {
    let (shop, (reached, at_debit), (release, released)) =
        (Shop::loaded(), mpsc::channel(), mpsc::channel());
    let slow = Tampered::new(&shop.path("card.json"), move |command, chip| {
        if command.starts_with(&[0x80, 0x54]) {
            reached.send(()).unwrap();
            released.recv().unwrap()
        }
        chip.process(command)
    });
    shop.write(
        "settings.toml",
        shop.read("settings.toml")
            .replace("sim:card.json", &slow.listen()),
    );
    let mut station = Station::serve(shop);
    let sale = station.begin(SALES, json!({ "order": "A", "amount_fen": 200 }));
    at_debit.recv().unwrap();
    station.http.expect(
        "/v1/lanes/1/cancel",
        json!({}),
        409,
        json!({ "reason": "too_late" }),
    );
    station.server.signal("TERM");
    eventually("the stop", || {
        station
            .shop
            .read("server.log")
            .contains("stopping")
            .then_some(())
    });
    release.send(()).unwrap();
    holds(sale.join().unwrap(), json!({ "status": "approved" }));
    assert_eq!(station.server.exit_code(), Some(0));
}

#[test]
fn a_warm_lane_sends_the_card_three_commands_and_the_psam_two() {
    let station = Station::serve(Shop::loaded());
    let diagnosis = station.http.get(&format!(
        "/v1/transactions/{}/diagnosis",
        station.sell("A", 1)["id"].as_str().unwrap()
    ));
    let apdus = diagnosis["timeline"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|step| step["apdus"].as_array().unwrap());
    let sent: Vec<&str> = apdus
        .map(|line| &line.as_str().unwrap()[..11])
        .filter(|line| line.contains('>'))
        .collect();
    assert_eq!(
        sent,
        [
            "card > 00A4",
            "card > 8050",
            "psam > 8070",
            "card > 8054",
            "psam > 8072"
        ]
    );
}

#[test]
fn every_described_route_but_health_and_metrics_needs_the_token_and_our_origin() {
    let station = Station::serve(Shop::loaded());
    let stranger = Http::new(&station.http.url, "wrong");
    let description = stranger.get("/openapi.json");
    let paths = description["paths"].as_object().unwrap();
    assert_eq!(paths.len(), 37);
    for (path, methods) in paths {
        let (status, _) = stranger
            .try_send(
                &path.replace(['{', '}'], ""),
                methods.get("post").map(|_| "{}"),
            )
            .unwrap();
        assert_eq!(
            status,
            if path.starts_with("/v1") { 401 } else { 200 },
            "{path}"
        );
    }
    let from = |origin: &str| {
        let request = station
            .http
            .agent
            .get(format!("{}/v1/lanes", station.http.url))
            .header("Origin", origin);
        request
            .header("Authorization", format!("Bearer {}", station.http.token))
            .call()
            .unwrap()
            .status()
            .as_u16()
    };
    assert_eq!(
        [
            from(&station.http.url),
            from("http://shop.example"),
            from("null")
        ],
        [200, 403, 403]
    );
    station
        .shop
        .run("issuer serve --listen 192.0.2.1:1")
        .fails(1, "not a loopback address");
}

#[test]
fn bad_requests_get_a_reason_and_change_nothing() {
    let station = Station::serve(Shop::loaded());
    let large = format!("{{\"order\": \"{}\"}}", "a".repeat(20_000));
    let bodies = [
        ("{", 400),
        (r#"{"order": "A"}"#, 400),
        (r#"{"order": "A", "amount_fen": -1}"#, 400),
        (r#"{"order": "A", "amount_fen": 1.5}"#, 400),
        (r#"{"order": "A", "amount": "1.005"}"#, 400),
        (r#"{"order": "A\n", "amount_fen": 1}"#, 400),
        (r#"{"order": "A", "amount_fen": 1, "kind": "load"}"#, 400),
        (r#"{"order": "A", "amount_fen": 1, "pin": 987654}"#, 400),
        (&large, 413),
    ];
    for (body, expected) in bodies {
        let (status, problem) = station.http.try_send(SALES, Some(body)).unwrap();
        assert!(
            status == expected
                && problem["reason"].is_string()
                && !problem.to_string().contains("987654"),
            "{body}: {status} {problem}"
        );
    }
    station.http.expect(
        "/v1/lanes/9/sales",
        json!({ "order": "A", "amount_fen": 1 }),
        404,
        json!({ "reason": "not_found" }),
    );
    assert_eq!(
        station
            .http
            .get("/v1/transactions")
            .as_array()
            .unwrap()
            .len(),
        1
    );
}

#[test]
fn a_connection_past_the_limit_is_closed_until_a_place_is_free() {
    let shop = Shop::loaded();
    let server = Server::start(&shop, "serve --listen 127.0.0.1:0");
    let address = server.address.trim_start_matches("http://");
    let answered = || {
        let mut stream = TcpStream::connect(address).unwrap();
        stream
            .write_all(format!("GET /health HTTP/1.1\r\nHost: {address}\r\n\r\n").as_bytes())
            .ok()?;
        let status = BufReader::new(&stream).lines().next()?.ok()?;
        status.starts_with("HTTP/1.1 ").then_some(stream)
    };
    let mut held: Vec<_> = (0..512).map(|_| answered().unwrap()).collect();
    assert!(answered().is_none());
    held.pop();
    eventually("a free place", answered);
}

#[test]
fn uploads_the_deny_list_metrics_logs_and_backups_run_beside_the_sales() {
    let shop = Shop::loaded();
    shop.configure("[service]\nupload_seconds = 1");
    let station = Station::serve(shop);
    let (shop, paid) = (&station.shop, station.sell("\"A\"<b>", 200));
    eventually("the upload", || {
        (station.http.get("/v1/today")["backlog"] == 0).then_some(())
    });
    assert_eq!(shop.ledger("merchant"), 200);
    let metrics = station.http.get("/metrics");
    for sample in [
        "fenpos_tap_seconds_count 1\n",
        "fenpos_doubts 0\n",
        "fenpos_backlog 0\n",
        "fenpos_psam_tries_left{lane=\"1\"} 3\n",
    ] {
        assert!(
            metrics.as_str().unwrap().contains(sample),
            "{sample}: {metrics}"
        );
    }
    let log = shop.read("server.log");
    assert!(
        log.lines()
            .map(|line| serde_json::from_str::<Value>(line).unwrap())
            .any(|line| line["order"] == paid["order"])
    );
    assert!(!log.contains(paid["card"].as_str().unwrap()) && !log.contains(&station.http.token));

    shop.ok(&format!("issuer deny {}", paid["card"].as_str().unwrap()));
    station.tap(None);
    holds(station.sell("B", 1), json!({ "reason": "card_denied" }));
    let restored = Shop::empty();
    restored.write("settings.toml", "");
    shop.ok(&format!("backup {}", restored.path("journal.db").display()));
    assert_eq!(restored.ok("journal").lines(), shop.ok("journal").lines());
}

#[test]
fn a_search_of_the_journal_links_to_its_older_pages() {
    let shop = Shop::loaded();
    for order in ["A1", "B1", "A2", "A3", "B2", "A4"] {
        shop.ok(&format!("purchase 1 --order lunch-{order}"));
    }
    let Station {
        http,
        server: _server,
        shop: _shop,
    } = Station::serve(shop);
    let (mut pages, mut next) = (
        Vec::new(),
        Some("/v1/transactions?search=lunch-A&limit=2".to_owned()),
    );
    while let Some(path) = next {
        let request = http.agent.get(format!("{}{path}", http.url));
        let reply = request
            .header("Authorization", format!("Bearer {}", http.token))
            .call()
            .unwrap();
        let link = reply
            .headers()
            .get("Link")
            .map(|link| link.to_str().unwrap());
        next = link.map(|link| link.split(['<', '>']).nth(1).unwrap().to_owned());
        let found = http.get(&path);
        pages.push(Vec::from_iter(
            found
                .as_array()
                .unwrap()
                .iter()
                .map(|sale| sale["order"].clone()),
        ));
    }
    assert_eq!(pages, [["lunch-A4", "lunch-A3"], ["lunch-A2", "lunch-A1"]]);
}

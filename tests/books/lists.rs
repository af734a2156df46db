//! No list is cut short, whether it is printed, streamed or paged.

use super::office::{NOON, Office, serial};
use crate::support::{Http, Server};
use fenpos_issuer::{Caller, Page};
use fenpos_messages::Record;
use serde_json::{Value, json};

/// More than a page.
const MANY: u32 = 10_050;

fn operator_over_http(office: &Office) -> (Server, Http) {
    office
        .home
        .ok("issuer add-operator Operator --credential operator.toml");
    let host = Server::start(&office.home, "issuer serve --listen 127.0.0.1:0");
    let credential = office.home.read("operator.toml");
    let http = Http::new(&host.address, credential.rsplit('"').nth(1).unwrap());
    (host, http)
}

fn rows(table: &Value) -> Vec<Value> {
    table["rows"].as_array().unwrap().clone()
}

#[test]
fn a_list_of_more_than_a_page_comes_whole() {
    let (office, desk) = (Office::on_sqlite(), crate::support::Shop::empty());
    let cards: Vec<String> = (0..MANY).map(serial).collect();
    let without_proof = |card| Record {
        proof: None,
        ..office.purchase(card, 0, 1, NOON)
    };
    office.receive(NOON, &Vec::from_iter((0..MANY).map(without_proof)));
    office.home.write("lost.csv", cards.join("\n"));
    office.home.ok("issuer deny --file lost.csv");

    let (host, http) = operator_over_http(&office);
    desk.write("operator.toml", office.home.read("operator.toml"));
    let settings = format!(
        "[issuer]\nurls = ['{}']\ncredentials = ['operator.toml']",
        host.address
    );
    desk.write("settings.toml", settings);
    for list in ["parked", "denied"] {
        for home in [&office.home, &desk] {
            let lines = home.ok(&format!("issuer {list}")).lines();
            let mut listed: Vec<&str> = lines
                .iter()
                .map(|row| row["card"].as_str().unwrap())
                .collect();
            listed.sort_unstable();
            assert!(listed == cards, "{list} has {}", listed.len());
        }
        for form in ["", "--csv"] {
            let printed = desk.text(&format!("issuer {list} {form}")).out;
            assert_eq!(printed.lines().count(), 1 + cards.len(), "{list} {form}");
        }
        let streamed = http.post("/v1/instructions", json!({ "do": list }));
        assert_eq!(
            (rows(&streamed).len(), streamed.get("next")),
            (cards.len(), None)
        );
    }
}

fn every_list_pages_to_the_same_rows(office: &Office) {
    let home = &office.home;
    home.ok("issuer close-day 2025-03-08");
    home.ok("issuer close-day 2025-03-09");
    home.ok("issuer close-day 2025-03-10");
    let mut records = Vec::new();
    for card in 1..=3 {
        home.ok(&format!(
            "issuer enrol 31000000000{card} --merchant 店{card} --credential {card}.toml"
        ));
        home.ok(&format!("issuer deny {}", serial(90 + card)));
        records.extend([0, 2, 4].map(|counter| office.purchase(card, counter, 1, NOON)));
        records.push(office.doubt(10 + card, 0, 1, NOON));
        records.push(Record {
            proof: None,
            ..office.purchase(20 + card, 0, 1, NOON)
        });
        records.push(Record {
            refund_due: true,
            ..office.purchase(30 + card, 0, 1, NOON)
        });
    }
    office.receive(NOON, &records);
    let unreadable =
        ["1", "2", "3"].map(|text| serde_json::value::RawValue::from_string(text.into()).unwrap());
    office
        .books(NOON)
        .upload_raw(&Caller::Local, &unreadable, false)
        .unwrap();

    let (_host, http) = operator_over_http(office);
    let lists = [
        (json!({ "do": "terminals" }), 3),
        (json!({ "do": "denied" }), 3),
        (json!({ "do": "closings" }), 3),
        (json!({ "do": "doubts" }), 3),
        (json!({ "do": "refunds" }), 3),
        (json!({ "do": "parked" }), 3 + 3),
        (json!({ "do": "gaps" }), 3 * 2),
        (json!({ "do": "history", "card": serial(1) }), 3),
        (json!({ "do": "late", "day": "2025-03-11" }), 3 * (3 + 2)),
        (json!({ "do": "settlement", "day": "2025-03-11" }), 2),
        (json!({ "do": "ledger" }), 3),
    ];
    for (instruction, length) in lists {
        let whole = rows(&http.post("/v1/instructions", instruction.clone()));
        assert_eq!(whole.len(), length, "{instruction}: {whole:?}");
        for limit in 1..=4 {
            let (mut paged, mut after) = (Vec::new(), Some(String::new()));
            while let Some(cursor) = after {
                let page = http.post(
                    &format!("/v1/instructions?limit={limit}{cursor}"),
                    instruction.clone(),
                );
                assert!(rows(&page).len() <= limit);
                paged.extend(rows(&page));
                after = page["next"].as_str().map(|next| format!("&after={next}"));
            }
            assert_eq!(paged, whole, "{instruction}, by {limit}");
        }
        for bad in [
            "after=ZZ".into(),
            "after=7B7D".into(),
            "limit=0".into(),
            format!("limit={}", Page::MOST_ROWS + 1),
        ] {
            let refusal = json!({ "reason": "invalid_request" });
            http.expect(
                &format!("/v1/instructions?{bad}"),
                instruction.clone(),
                400,
                refusal,
            );
        }
    }
}

#[test]
fn paged_on_sqlite() {
    every_list_pages_to_the_same_rows(&Office::on_sqlite());
}

#[test]
#[ignore = "needs postgresql"]
fn paged_on_postgresql() {
    every_list_pages_to_the_same_rows(&Office::on_postgresql());
}

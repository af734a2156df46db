//! `fuel --pump`, which runs a pump with no service.

use super::*;
use crate::support::holds;
use serde_json::{Value, json};
use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
};

#[test]
fn one_command_runs_a_whole_sale_on_either_protocol_and_either_kind_of_line() {
    for protocol in PROTOCOLS {
        for line in ["", "--listen 127.0.0.1:0"] {
            let shop = Shop::new();
            let pumps = Pumps::start(
                &shop,
                &format!("{protocol} {line} --litres 12.50 --flow 3000 --prices 8"),
            );
            let sell = format!("fuel --pump {} --order A", pumps.first);
            let sale = shop.run(&sell).is(
                0,
                json!({ "amount_fen": 10_000, "balance_fen": OPENING - 10_000 }),
            );
            holds(
                sale["fuel"].clone(),
                json!({ "millilitres": 12_500, "price_fen": 800 }),
            );
            shop.run(&sell).is(0, json!({ "id": sale["id"] }));
            shop.ok("settle");
            assert_eq!(shop.ledger("merchant"), 10_000);
        }
    }
}

#[test]
fn the_pump_stops_at_the_limit_or_at_what_the_card_can_pay() {
    for protocol in PROTOCOLS {
        let shop = Shop::loaded();
        let mut pumps = Pumps::start(&shop, &format!("{protocol} --litres 99 --flow 9000"));
        let sell = format!("fuel --pump {}", pumps.first);
        shop.run(&format!("{sell} --limit 50"))
            .is(0, json!({ "amount_fen": 5000 }));
        shop.run(&format!("{sell} --account purse"))
            .is(0, json!({ "amount_fen": 10_000, "balance_fen": 0 }));
        for fen in [5000, 10_000] {
            holds(pumps.next_fill(), json!({ "amount_fen": fen }));
        }
    }
}

/// The simulated pump starts with 10 litres on its display.
#[test]
fn the_amount_of_the_sale_before_is_never_charged() {
    for protocol in PROTOCOLS {
        let shop = Shop::new();
        let pumps = Pumps::start(&shop, &format!("{protocol} --litres 0"));
        let sale = shop.run(&format!("fuel --pump {}", pumps.first)).last();
        holds(sale, json!({ "amount_fen": 0 }));
        assert_eq!(fuel_balance(&shop), OPENING);
        assert_eq!(shop.ok("journal --status open").lines(), [] as [Value; 0]);
    }
}

#[test]
fn a_pump_that_falls_silent_leaves_the_sale_open_until_it_gives_its_own_total() {
    for protocol in PROTOCOLS {
        let shop = Shop::new();
        shop.configure("[service]\npump_grace_seconds = 1");
        let mut pumps = Pumps::start(&shop, &format!("{protocol} --flow 300 --prices 8"));
        pumps.play("lift 1 10");
        let sale = begin(&shop, &format!("fuel --pump {}", pumps.first));
        await_running(&shop, 1);
        pumps.play("cut-off 1");
        let (code, open) = end(sale);
        assert_eq!((code, &open["status"]), (Some(4), &json!("open")));
        shop.run("recover").is(4, json!({ "status": "open" }));

        pumps.play("hang 1");
        pumps.play("connect 1");
        holds(pumps.next_fill(), json!({ "amount_fen": 8000 }));
        shop.run("recover")
            .is(0, json!({ "id": open["id"], "amount_fen": 8000 }));
        assert_eq!(fuel_balance(&shop), OPENING - 8000);
    }
}

#[test]
fn a_terminal_that_is_killed_while_fuel_flows_charges_the_whole_of_it_once() {
    for protocol in PROTOCOLS {
        let shop = Shop::new();
        let mut pumps = Pumps::start(
            &shop,
            &format!("{protocol} --flow 300 --prices 8 --litres 10"),
        );
        let sell = format!("fuel --pump {} --order A", pumps.first);
        let mut sale = begin(&shop, &sell);
        await_running(&shop, 1);
        sale.kill().unwrap();
        sale.wait().unwrap();
        holds(pumps.next_fill(), json!({ "amount_fen": 8000 }));
        shop.run(&sell).is(0, json!({ "amount_fen": 8000 }));
        assert_eq!(fuel_balance(&shop), OPENING - 8000);
    }
}

#[test]
fn no_card_is_locked_for_a_pump_that_is_not_there() {
    let shop = Shop::new();
    let pumps = Pumps::start(&shop, "dart");
    for (pump, cause) in [
        (pumps.first.replace("@1", "@2"), "does not answer"),
        ("two-wire:nowhere@1".into(), "nowhere"),
    ] {
        let run = shop.run(&format!("fuel --pump {pump}"));
        let refusal = run.is(1, json!({ "reason": "pump_unavailable" }));
        assert!(refusal.to_string().contains(cause), "{refusal}");
    }
    shop.run("fuel --pump dart:x@33").fails(2, "from 1 to 32");
    assert_eq!(shop.ok("journal").lines(), [] as [Value; 0]);
}

/// The line raises every running amount by 50.00, which no checksum shows.
#[test]
fn a_running_amount_that_was_misheard_is_not_charged() {
    let shop = Shop::new();
    let pumps = Pumps::start(
        &shop,
        "two-wire --listen 127.0.0.1:0 --prices 8 --litres 1 --flow 40",
    );
    let address = pumps
        .first
        .trim_start_matches("two-wire:tcp:")
        .trim_end_matches("@1");
    let (mut pump, line) = (
        TcpStream::connect(address).unwrap(),
        TcpListener::bind("127.0.0.1:0").unwrap(),
    );
    let sale = begin(
        &shop,
        &format!("fuel --pump two-wire:tcp:{}@1", line.local_addr().unwrap()),
    );
    let (mut terminal, _) = line.accept().unwrap();
    let (mut from_terminal, mut to_pump) =
        (terminal.try_clone().unwrap(), pump.try_clone().unwrap());
    terminal.set_nodelay(true).unwrap();
    std::thread::spawn(move || std::io::copy(&mut from_terminal, &mut to_pump));
    std::thread::spawn(move || {
        let (mut byte, mut before) = ([0], [0; 4]);
        while pump.read_exact(&mut byte).is_ok() {
            // The echo of the question, and then three digits, come before the thousands of fen.
            let is_thousands = before[0] == 0x61 && before[1..].iter().all(|digit| *digit >= 0xE0);
            before = [before[1], before[2], before[3], byte[0]];
            terminal
                .write_all(&[if is_thousands { 0xE5 } else { byte[0] }])
                .ok();
        }
    });
    let (_, paid) = end(sale);
    holds(
        paid.clone(),
        json!({ "status": "approved", "amount_fen": 800 }),
    );
    let story = shop
        .text(&format!("diagnose {}", paid["id"].as_str().unwrap()))
        .out;
    assert!(story.contains("less than its running total"), "{story}");
}

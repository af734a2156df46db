//! Fuel sales at `sim pump`. Amounts are litres times the price, worked out here.

mod command_line;
mod lanes;

use crate::support::{Server, Shop, eventually};
use serde_json::Value;
use std::{
    io::{BufRead, BufReader, Lines, Write},
    process::{Child, ChildStdout, Stdio},
};

const PROTOCOLS: [&str; 2] = ["dart", "two-wire"];
/// What `init` puts on its card for fuel.
const OPENING: i64 = 50_000;

struct Pumps {
    server: Server,
    said: Lines<BufReader<ChildStdout>>,
    /// The first one's name.
    first: String,
}

impl Pumps {
    fn start(shop: &Shop, options: &str) -> Self {
        let mut command = shop.command(&format!("sim pump --json {options}"));
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let said = BufReader::new(child.stdout.take().unwrap()).lines();
        let server = Server {
            child,
            address: String::new(),
        };
        let mut pumps = Self {
            server,
            said,
            first: String::new(),
        };
        pumps.first = pumps.next_fill()["pump"].as_str().unwrap().into();
        pumps
    }

    fn play(&mut self, line: &str) {
        writeln!(self.server.child.stdin.as_mut().unwrap(), "{line}").unwrap();
    }

    /// What a pump really gave.
    fn next_fill(&mut self) -> Value {
        serde_json::from_str(&self.said.next().unwrap().unwrap()).unwrap()
    }
}

fn begin(shop: &Shop, line: &str) -> Child {
    let mut command = shop.command(line);
    command
        .arg("--json")
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap()
}

fn end(sale: Child) -> (Option<i32>, Value) {
    let output = sale.wait_with_output().unwrap();
    let last = String::from_utf8(output.stdout)
        .unwrap()
        .lines()
        .last()
        .map(str::to_owned);
    (
        output.status.code(),
        serde_json::from_str(&last.unwrap()).unwrap(),
    )
}

/// Waits until the journal has an open sale of at least so much.
fn await_running(shop: &Shop, fen: i64) {
    eventually("a running total", || {
        let open = shop.ok("journal --status open").lines().pop();
        open.filter(|sale| sale["amount_fen"].as_i64() >= Some(fen))
    });
}

fn fuel_balance(shop: &Shop) -> i64 {
    shop.balance("--account fuel")
}

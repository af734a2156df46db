//! A full journal and a long deny list, beside an empty one.

use crate::{
    figure::Figure,
    lane::Lane,
    server::Server,
    timing::{failed, race},
};
use fenpos_pboc::{Account, Amount};
use fenpos_station::{
    Sale,
    failure::Result,
    home::{Home, TOKEN_FILE},
    lane::LaneChoice,
    readers::Wiring,
    setup,
};
use fenpos_terminal::{Request, Unattended};
use rusqlite::Connection;
use std::{
    io::{Read, Write},
    net::TcpStream,
    path::Path,
    sync::Arc,
};

const STEP: u32 = 10_000;

/// Copies one real purchase, with its timeline, as if each had been paid earlier and acknowledged.
fn fill(home: &Home, size: u32, progress: &mut dyn FnMut(u32)) -> Result<()> {
    Lane::direct(home, Arc::new(home.journal()?))?.tap()?;
    let connection = Connection::open(home.path.join("journal.db"))?;
    for first in (0..size).step_by(STEP as usize) {
        let numbers = format!(
            "WITH RECURSIVE n (i) AS (SELECT {first} UNION ALL SELECT i + 1 FROM n WHERE i + 1 < {})",
            size.min(first + STEP)
        );
        connection.execute_batch(&format!(
            "BEGIN;
             {numbers} INSERT INTO transactions (id, revision, order_id, card, attention, edition, acknowledged, shift, body, timeline)
                 SELECT unhex(printf('%08X', i) || hex(randomblob(8))), revision, 'old-' || i, randomblob(10), 0, 1, 1, 1, body, timeline
                 FROM n, transactions WHERE number = 1;
             {numbers} INSERT INTO denied SELECT unhex(printf('%020d', i * 6200000011)) FROM n;
             COMMIT"
        ))?;
        progress(size.min(first + STEP));
    }
    Ok(connection.execute_batch(
        "UPDATE transactions SET acknowledged = edition WHERE number = 1; PRAGMA wal_checkpoint(TRUNCATE)",
    )?)
}

/// Runs the real service on the home, makes it work, and reads its peak memory.
fn service_megabytes(home: &Path) -> Result<f64> {
    let service = Server::start(&["serve"], home, "issuer.db")?;
    let address = service.url.replace("http://", "");
    let exercise = || -> Option<f64> {
        let token = std::fs::read_to_string(home.join(TOKEN_FILE)).ok()?;
        let call = |request: &str, body: &str| {
            let (mut stream, mut reply) = (TcpStream::connect(&address).ok()?, String::new());
            let headers = format!(
                "Host: {address}\r\nConnection: close\r\nAuthorization: Bearer {}",
                token.trim()
            );
            write!(
                stream,
                "{request} HTTP/1.1\r\n{headers}\r\nContent-Length: {}\r\n\r\n{body}",
                body.len()
            )
            .ok()?;
            stream
                .read_to_string(&mut reply)
                .ok()
                .filter(|_| reply.starts_with("HTTP/1.1 200"))
        };
        for order in 0..500 {
            call("POST /v1/lanes/1/tap", r#"{"card": "card"}"#)?;
            call(
                "POST /v1/lanes/1/sales",
                &format!(r#"{{"order": "{order}", "amount_fen": 0}}"#),
            )?;
        }
        [
            "POST /v1/settle",
            "GET /v1/today",
            "GET /v1/transactions?search=none",
            "GET /metrics",
        ]
        .iter()
        .try_for_each(|request| call(request, "").map(drop))?;
        Some(service.peak_megabytes())
    };
    exercise().ok_or_else(|| failed("the service did not answer"))
}

pub(crate) fn measure(
    folder: &Path,
    size: u32,
    progress: &mut dyn FnMut(u32),
) -> Result<Vec<Figure>> {
    let station = |name: &str| {
        setup::init(&folder.join(name), None).and_then(|_| Home::open(&folder.join(name)))
    };
    let (full, empty) = (station("full")?, station("empty")?);
    fill(&full, size, progress)?;

    let lane = |home: &Home| Lane::direct(home, Arc::new(home.journal()?));
    let (mut busy, mut new) = (lane(&full)?, lane(&empty)?);
    let tap_with_order = |lane: &mut Lane| {
        lane.purchase.order = Some(format!("old-{}-again", fastrand::u64(..)));
        lane.tap().map(drop)
    };
    let taps = race(
        301,
        10,
        || tap_with_order(&mut busy),
        || tap_with_order(&mut new),
    )?;
    drop((busy, new));
    let purchase = Request::try_from(&Sale::purchase(Amount::ZERO, Account::Purse))?;
    let first_sale = |home: &Home| {
        let mut lane = LaneChoice::default().open(&Home::open(&home.path)?, Wiring::default())?;
        lane.terminal.run(&purchase, &mut Unattended(None))?;
        Ok(())
    };
    Ok(vec![
        Figure::timed(
            &format!("tap with {size} stored and denied"),
            taps,
            Some(1.1),
        ),
        Figure::timed(
            "start-up and first sale with the same",
            race(41, 1, || first_sale(&full), || first_sale(&empty))?,
            None,
        ),
        Figure::new(
            "peak memory of the service with the same",
            service_megabytes(&full.path)?,
            "MB",
            None,
            Some(50.0),
        ),
    ])
}

//! Business days, their closing, and records that come late.

use super::office::{NOON, Office};
use fenpos_issuer::{Caller, Instruction};
use serde_json::json;

fn a_closed_days_statement_never_changes(office: &Office) {
    let home = &office.home;
    home.run("issuer calendar --zone Asia/Shanghai --cut-off 04:00")
        .is(
            0,
            json!({ "zone": "Asia/Shanghai", "cut_off": "04:00", "closed_through": null }),
        );
    // Shanghai is at +08:00, so its 11 March begins at 20:00 UTC on the 10th.
    let sales = [
        office.purchase(1, 0, 100, NOON),
        office.purchase(1, 1, 20, "2025-03-10T19:59:59+00:00"),
        office.purchase(1, 2, 3, "2025-03-10T20:00:00+00:00"),
    ];
    let (doubt, next_noon) = (office.doubt(3, 0, 5000, NOON), "2025-03-11T12:00:00+08:00");
    office.book(next_noon, &sales);
    office.receive(next_noon, std::slice::from_ref(&doubt));
    home.run("issuer settlement 2025-03-10")
        .is(0, json!({ "count": 2, "amount_fen": 120 }));

    for again in ["2025-03-10", "2025-03-10", "2025-03-01"] {
        home.run(&format!("issuer close-day {again}"))
            .is(0, json!({ "closed_through": "2025-03-10" }));
    }
    home.run("issuer close-day 2999-01-01")
        .fails(1, "has not begun");
    assert_eq!(home.ok("issuer closings").lines().len(), 1);
    let statements =
        || ["09", "10"].map(|day| home.ok(&format!("issuer settlement 2025-03-{day}")).out);
    let paid = statements();

    let late = [
        office.purchase(2, 0, 400, NOON),
        office.purchase(2, 1, 600, "2025-03-09T12:00:00+08:00"),
    ];
    office.book(next_noon, &[&late[..], &sales].concat());
    home.ok(&format!(
        "issuer decide {} --paid --by Operator --reason slip",
        doubt.id
    ));
    home.ok("issuer calendar --zone -05:00 --cut-off 00:00");
    assert_eq!(statements(), paid);
    home.run("issuer settlement 2025-03-11").is(
        0,
        json!({ "count": 4, "amount_fen": 6003, "late_count": 3, "late_amount_fen": 6000 }),
    );
    let listed = home.ok("issuer late 2025-03-11").lines();
    let listed: Vec<_> = listed
        .iter()
        .map(|row| json!([row["amount_fen"], row["late_from"]]))
        .collect();
    assert_eq!(
        json!(listed),
        json!([
            [400, "2025-03-10"],
            [600, "2025-03-09"],
            [5000, "2025-03-10"]
        ])
    );
    office.assert_audit_is_clean(6);
}

/// Each day is closed while batches of its sales keep coming, and is read at once.
fn a_day_that_is_closed_amid_uploads_is_final_at_once(office: &Office) {
    const NOW: &str = "2025-03-31T12:00:00+08:00";
    let books = office.books(NOW);
    let instruct = |instruction| books.instruct(&Caller::Local, &instruction).unwrap().rows;
    let days = (10..20).map(|day| format!("2025-03-{day}").parse().unwrap());
    let at_closing: Vec<_> = std::thread::scope(|scope| {
        for host in 0..3_u32 {
            scope.spawn(move || {
                let books = office.books(NOW);
                for counter in 0..40 {
                    let sale = |card| office.purchase(1000 + host * 100 + card, counter, 1, NOON);
                    let batch = Vec::from_iter((0..25).map(sale));
                    books.upload(&Caller::Local, &batch, false).unwrap();
                }
            });
        }
        let close = |day| {
            std::thread::sleep(std::time::Duration::from_millis(30));
            instruct(Instruction::CloseDay { day: Some(day) });
            instruct(Instruction::Settlement { day })
        };
        days.clone().map(close).collect()
    });
    assert_eq!(
        Vec::from_iter(days.map(|day| instruct(Instruction::Settlement { day }))),
        at_closing
    );
    office.assert_audit_is_clean(3 * 40 * 25);
}

#[test]
fn on_sqlite() {
    a_closed_days_statement_never_changes(&Office::on_sqlite());
    a_day_that_is_closed_amid_uploads_is_final_at_once(&Office::on_sqlite());
}

#[test]
#[ignore = "needs postgresql"]
fn on_postgresql() {
    a_closed_days_statement_never_changes(&Office::on_postgresql());
    a_day_that_is_closed_amid_uploads_is_final_at_once(&Office::on_postgresql());
}

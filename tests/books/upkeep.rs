//! Backing the books up, moving them to another database, and archiving a year.

use super::office::{NOON, Office, serial};
use crate::support::{Cluster, Shop, killed_at};
use fenpos_messages::{Disposition, Record};
use serde_json::json;

const LAST_YEAR: &str = "2024-12-31T12:00:00+08:00";

/// Two years, with something in each table. Returns the sales that are booked.
fn fill(office: &Office) -> Vec<Record> {
    let sales = [
        office.purchase(1, 0, 100, LAST_YEAR),
        office.purchase(2, 0, 20, LAST_YEAR),
        office.purchase(1, 2, 3, NOON),
    ];
    office.book(LAST_YEAR, &sales[..2]);
    office.book(NOON, &sales[2..]);
    office.receive(NOON, &[office.doubt(3, 0, 400, NOON)]);
    for line in [
        "calendar --zone Asia/Shanghai --cut-off 04:00",
        "close-day 2025-01-31",
        "enrol 310000000002 --merchant 书店 --credential terminal.toml",
        "open-account H",
        "fund H 5 --reference R",
        "deny 00000000000000000009",
    ] {
        office.home.ok(&format!("issuer {line}"));
    }
    sales.into()
}

fn reports(office: &Office) -> Vec<String> {
    let lists = [
        "ledger",
        "gaps",
        "doubts",
        "denied",
        "terminals",
        "closings",
        "calendar",
        "settlement 2024-12-31",
        "settlement 2025-03-10",
        "history 00000000000000000001",
    ];
    Vec::from_iter(lists.map(|list| office.home.ok(&format!("issuer {list}")).out))
}

/// The books know their old records and references, and take new ones.
fn assert_goes_on(office: &Office, sales: &[Record]) {
    office.book(
        NOON,
        &[sales, &[office.purchase(1, 1, 4000, NOON)]].concat(),
    );
    office
        .home
        .run("issuer fund H 5 --reference R")
        .is(0, json!({ "balance_fen": 500 }));
    assert_eq!(office.home.ledger("merchant"), 4123);
    office.assert_audit_is_clean(5);
}

fn a_backup_opens_as_the_books_were(mut office: Office) {
    let sales = fill(&office);
    let before = reports(&office);
    office.home.ok("issuer backup copy.db");
    office.home.run("issuer backup copy.db").fails(1, "copy.db");
    office.book(NOON, &[office.purchase(7, 0, 1, NOON)]);
    office.use_database("copy.db");
    assert_eq!(reports(&office), before);
    assert_goes_on(&office, &sales);
}

#[test]
fn a_backup_on_sqlite() {
    a_backup_opens_as_the_books_were(Office::on_sqlite());
}

#[test]
#[ignore = "needs postgresql"]
fn a_backup_on_postgresql() {
    a_backup_opens_as_the_books_were(Office::on_postgresql());
}

#[test]
fn restored_books_get_back_from_the_terminals_what_came_after_the_backup() {
    let shop = Shop::loaded();
    for line in [
        "issuer open-account H",
        "issuer fund H 50 --reference R",
        "purchase 1",
        "settle",
        "issuer backup copy.db",
    ] {
        shop.ok(line);
    }
    let load = shop.ok("load 30 --holder H").last();
    for line in [
        "purchase 2",
        "fuel 40",
        &format!("issuer deny {}", serial(9)),
        "settle",
    ] {
        shop.ok(line);
    }
    let card = load["card"].as_str().unwrap();
    std::fs::rename(shop.path("copy.db"), shop.path("issuer.db")).unwrap();
    assert_eq!(shop.ledger("merchant"), 100);

    shop.run("resend --since 2999-01-01")
        .is(0, json!({ "queued": 0 }));
    shop.run("resend --since 2020-01-01")
        .is(0, json!({ "queued": 5 }));
    shop.run("settle")
        .is(0, json!({ "accepted": 4, "rejected": 1, "pending": 0 }));
    shop.run("issuer parked")
        .is(0, json!({ "id": load["id"], "reason": "not_authorised" }));
    shop.ok(&format!(
        "issuer decide {} --paid --by Operator --reason restored",
        load["id"].as_str().unwrap()
    ));
    let balances = ["merchant", "holder:H", "suspense"].map(|account| shop.ledger(account));
    assert_eq!(balances, [4300, 2000, 0]);
    shop.run("issuer audit").is(0, json!({ "differences": 0 }));
    // This takes the version number that the lost denial had.
    shop.ok(&format!("issuer deny {card}"));
    shop.run("purchase 1")
        .is(3, json!({ "reason": "card_denied" }));
}

#[test]
#[ignore = "needs postgresql"]
fn books_go_on_postgresql_and_leave_their_old_database_closed() {
    let (mut office, cluster) = (Office::on_sqlite(), Cluster::start());
    let sales = fill(&office);
    let (before, running_host) = (reports(&office), office.books(NOON));
    let occupied = cluster.database("occupied");
    office.home.ok(&format!(
        "FENPOS_DATABASE={occupied} issuer open-account theirs"
    ));
    office
        .home
        .run(&format!("issuer migrate --to {occupied}"))
        .fails(1, "holds books already");
    office
        .home
        .run("issuer migrate --to issuer.db")
        .fails(1, "in that database already");
    assert_eq!(reports(&office), before);

    for _ in 0..2 {
        office
            .home
            .run(&format!("issuer migrate --to {}", cluster.url()))
            .is(0, json!({ "moved": true }));
    }
    office.home.run("issuer ledger").fails(1, "have moved");
    office
        .home
        .run("issuer migrate --to second.db")
        .fails(1, "already moved");
    assert!(
        running_host
            .upload(&fenpos_issuer::Caller::Local, &sales, false)
            .is_err()
    );
    office.use_database(&cluster.url());
    assert_eq!(reports(&office), before);
    assert_goes_on(&office, &sales);
}

/// Kills the move at each of these calls in turn. `target` gives an empty database.
fn kill_the_move_at_each(call: &str, step: usize, target: impl Fn(usize) -> String) {
    let mut office = Office::on_sqlite();
    let sales = fill(&office);
    let (books, before) = (
        std::fs::read(office.home.path("issuer.db")).unwrap(),
        reports(&office),
    );
    let killed = (1..).step_by(step).take_while(|&nth| {
        let (source, target) = (format!("{nth}.db"), target(nth));
        office.home.write(&source, &books);
        office.use_database(&source);
        let line = format!("issuer migrate --to {target}");
        let was_killed = killed_at(&office.home, call, nth, &line);

        let has_books = |database: &String| {
            let ledger = office
                .home
                .run(&format!("FENPOS_DATABASE={database} issuer ledger"));
            ledger.code == 0 && !ledger.out.is_empty()
        };
        let (old_works, new_works) = (has_books(&source), has_books(&target));
        assert!(!(old_works && new_works), "{call} {nth}");
        if old_works {
            // Work goes on, which the copy that was left behind lacks.
            office.home.ok("issuer deny 00000000000000000008");
        }
        office.home.ok(&line);
        office.use_database(&target);
        let allowed = office.home.run("issuer allow 00000000000000000008");
        allowed.is(0, json!({ "changed": u8::from(old_works) }));
        assert_eq!(reports(&office), before, "{call} {nth}");
        assert_goes_on(&office, &sales);
        was_killed
    });
    assert!(killed.count() >= 6, "{call}");
}

#[test]
#[ignore = "needs strace"]
fn a_move_that_crashes_at_any_sync_is_finished_by_running_it_again() {
    kill_the_move_at_each("fsync", 1, |nth| format!("new-{nth}.db"));
}

#[test]
#[ignore = "needs postgresql and strace"]
fn a_move_on_postgresql_that_is_killed_is_finished_by_running_it_again() {
    let cluster = Cluster::start();
    kill_the_move_at_each("fsync", 1, |nth| cluster.database(&format!("sync_{nth}")));
    kill_the_move_at_each("sendto", 13, |nth| cluster.database(&format!("send_{nth}")));
}

#[test]
#[ignore = "needs postgresql"]
fn a_year_is_archived_on_postgresql_and_its_records_are_never_booked_again() {
    let office = Office::on_postgresql();
    let (home, old_doubt) = (&office.home, office.doubt(4, 0, 50_000, LAST_YEAR));
    office.receive(LAST_YEAR, std::slice::from_ref(&old_doubt));
    let sales = fill(&office);
    home.run("issuer archive 2025")
        .fails(1, "archive 2024 first");
    home.run("issuer archive 2024")
        .fails(1, "decide them first");
    home.ok(&format!(
        "issuer decide {} --not-paid --by Operator --reason none",
        old_doubt.id
    ));
    let mut before = reports(&office);

    for _ in 0..2 {
        home.run("issuer archive 2024").is(
            0,
            json!({ "tables": ["record_log_2024", "entry_log_2024"] }),
        );
    }
    let cluster = office.cluster.as_ref().unwrap();
    assert_eq!(cluster.sql("SELECT sum(amount) FROM entry_log_2024"), "120");
    cluster.sql("DROP TABLE record_log_2024, entry_log_2024");
    let history = home.ok(&format!("issuer history {}", serial(1))).lines();
    assert_eq!(
        [&history[0]["state"], &history[1]["amount_fen"]],
        [&json!("archived"), &json!(3)]
    );
    // Every test record reports 10,000.00 before it, and this card's only one is archived.
    home.run(&format!("issuer card {}", serial(2)))
        .is(0, json!({ "balance_fen": 999_980 }));
    let mut after = reports(&office);
    assert_ne!(before.pop(), after.pop());
    assert_eq!(after, before);
    office.assert_audit_is_clean(3);

    let clone = office.purchase(2, 0, 21, NOON);
    for receipt in office.receive(NOON, &[&sales[..2], &[clone]].concat()) {
        assert_eq!(
            (receipt.disposition, receipt.reason.as_deref()),
            (Disposition::Parked, Some("archived"))
        );
    }
    office.book(NOON, &[office.purchase(1, 1, 4000, LAST_YEAR)]);
    assert_eq!(home.ledger("merchant"), 4123);
    office.assert_audit_is_clean(7);
    home.ok("issuer backup copy.db");
    home.run("FENPOS_DATABASE=copy.db issuer audit")
        .is(0, json!({ "records": 7 }));
    home.run("FENPOS_DATABASE=copy.db issuer archive 2025")
        .fails(1, "only books on PostgreSQL");
}

//! The real program, killed or starved of disk, over a real SQLite file.

use crate::support::{PROGRAM, Run, Shop, Tampered, killed_at, tool};
use fenpos_reader::Shared;
use serde_json::json;
use std::process::{Child, Command, Stdio};

/// Each sale, the account that it moves, and that account's balance after exactly one of it.
const SALES: [(&str, &str, i64); 4] = [
    ("purchase 2", "purse", 9800),
    ("load 2", "purse", 10_200),
    ("fuel 2", "fuel", 49_800),
    ("unload 2 --account fuel", "fuel", 49_800),
];

/// However it was stopped, asking again under the same order id pays exactly once.
fn assert_recovers(shop: &Shop, (sale, account, balance): (&str, &str, i64), case: &str) {
    assert_eq!(shop.run("recover").code, 0, "{case}");
    shop.run(&format!("{sale} --order A"))
        .is(0, json!({ "status": "approved" }));
    assert_eq!(
        shop.balance(&format!("--account {account}")),
        balance,
        "{case}"
    );
    shop.run("settle")
        .is(0, json!({ "rejected": 0, "pending": 0 }));
    assert_eq!(
        shop.ledger("float"),
        shop.balance("") + shop.balance("--account fuel") - 50_000,
        "{case}"
    );
}

/// Kills it when the `step`th half of an exchange is reached: a command sent, or its reply on the
/// way. `false` if the sale has no such step.
fn kill_at(shop: &Shop, sale: &str, step: usize) -> bool {
    let (child, steps) = (Shared::new(None::<Child>), Shared::new(0));
    let [card, psam] = ["card.json", "psam.json"].map(|file| {
        let (child, steps) = (child.clone(), steps.clone());
        let survives = move || {
            let mut steps = steps.lock();
            *steps += 1;
            *steps - 1 != step || child.lock().as_mut().unwrap().kill().is_err()
        };
        Tampered::new(&shop.path(file), move |command, chip| {
            survives()
                .then(|| chip.process(command))?
                .filter(|_| survives())
        })
        .listen()
    });
    let mut command = shop.command(&format!("{sale} --order A --card {card} --psam {psam}"));
    let mut started = child.lock();
    *started = Some(command.stdout(Stdio::null()).spawn().unwrap());
    drop(started);
    crate::support::eventually("its end", || {
        child.lock().as_mut().unwrap().try_wait().unwrap()
    })
    .code()
    .is_none()
}

#[test]
fn a_kill_at_each_exchange_is_recovered() {
    for sale in SALES {
        let killed = (0..).take_while(|step| {
            let shop = Shop::loaded();
            let was_killed = kill_at(&shop, sale.0, *step);
            assert_recovers(&shop, sale, &format!("{}, step {step}", sale.0));
            was_killed
        });
        assert!(killed.count() >= 12, "{}", sale.0);
    }
}

#[test]
#[ignore = "needs strace"]
fn a_kill_at_each_disk_sync_is_recovered() {
    for sale in SALES {
        let killed = (1..).take_while(|sync| {
            let shop = Shop::loaded();
            let was_killed = killed_at(&shop, "fsync", *sync, &format!("{} --order A", sale.0));
            assert_recovers(&shop, sale, &format!("{}, sync {sync}", sale.0));
            was_killed
        });
        assert!(killed.count() >= 6, "{}", sale.0);
    }
}

#[test]
#[ignore = "needs strace"]
fn a_tap_has_one_sync_before_its_debit_and_one_after() {
    let (shop, mut strace) = (Shop::loaded(), Command::new("strace"));
    let [card, psam] = ["card.json", "psam.json"].map(|file| {
        Tampered::new(&shop.path(file), |command, chip| chip.process(command)).listen()
    });
    shop.prepare(&mut strace);
    strace.args([
        "-o",
        "calls",
        "-s",
        "40",
        "-e",
        "trace=fsync,fdatasync,write",
        PROGRAM,
        "purchase",
        "1",
        "--trace",
        "--card",
        &card,
        "--psam",
        &psam,
    ]);
    tool(&mut strace);
    let calls = shop.read("calls");
    let step = |call: &str| {
        [
            ("sync(", "sync"),
            ("card > 00A4", "select"),
            ("card > 8054", "debit"),
            ("approved", "told"),
        ]
        .into_iter()
        .find(|(mark, _)| call.contains(mark))
    };
    let steps: Vec<&str> = calls
        .lines()
        .filter_map(step)
        .map(|(_, step)| step)
        .skip_while(|step| *step != "select")
        .collect();
    assert_eq!(steps[..5], ["select", "sync", "debit", "sync", "told"]);
}

/// The journal's log may grow by one more page each time, until the sale goes through.
#[test]
fn with_the_disk_full_no_debit_is_sent_without_its_intent_on_disk() {
    let mut outcomes = Vec::new();
    for spare_pages in 0.. {
        let (shop, debits) = (Shop::loaded(), Shared::new(0));
        let open = rusqlite::Connection::open(shop.path("journal.db")).unwrap();
        open.execute_batch("INSERT INTO facts VALUES ('ballast', zeroblob(40000))")
            .unwrap();
        let blocks =
            (shop.path("journal.db-wal").metadata().unwrap().len() + spare_pages * 4120) / 512;
        let [card, psam] = ["card.json", "psam.json"].map(|file| {
            let debits = debits.clone();
            let count = move |command: &[u8], chip: &mut dyn fenpos_iso7816::Chip| {
                *debits.lock() += usize::from(command.starts_with(&[0x80, 0x54]));
                chip.process(command)
            };
            Tampered::new(&shop.path(file), count).listen()
        });
        let mut limited = Command::new("sh");
        shop.prepare(&mut limited);
        let run = Run::of(limited.args(["-c", &format!("trap '' XFSZ; ulimit -f {blocks}; exec '{PROGRAM}' purchase 2 --order A --json --card {card} --psam {psam}")]));
        let on_disk = shop
            .ok("journal --search A")
            .lines()
            .iter()
            .filter(|found| found["order"] == "A")
            .count();
        assert_eq!(*debits.lock(), on_disk, "{run:?}");
        assert!(
            run.code == 0 || run.last()["reason"] == "journal_failed",
            "{run:?}"
        );
        outcomes.push((run.code, on_disk));
        assert_recovers(&shop, SALES[0], &format!("{spare_pages} pages"));
        if run.code == 0 {
            break;
        }
    }
    outcomes.dedup();
    assert_eq!(outcomes, [(1, 0), (4, 1), (0, 1)]);
}

#[test]
fn with_a_journal_that_cannot_be_opened_the_card_is_not_touched() {
    let shop = Shop::loaded();
    std::fs::remove_file(shop.path("journal.db")).unwrap();
    std::fs::create_dir(shop.path("journal.db")).unwrap();
    let run = shop.run("purchase 1 --trace");
    run.is(1, json!({ "reason": "journal_failed" }));
    assert!(!run.err.contains("card >"));
}

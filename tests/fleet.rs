//! Fifty terminals and two hosts on PostgreSQL, while hosts and databases die.

use crate::support::{Cluster, HOLDER, Http, PIN, Server, Shop, eventually, port_to};
use chrono::{DateTime, FixedOffset, Local};
use fenpos_card_sim::Dialect;
use fenpos_cos::Simulator;
use fenpos_issuance::{Profile, PsamPlan, personalise, personalise_psam};
use fenpos_issuer_host::{Client, Credential};
use fenpos_journal::MemoryJournal;
use fenpos_keys::KeyFile;
use fenpos_messages::{Clock, Issuer, Record, Status};
use fenpos_pboc::{Account, Amount, TerminalId, scheme::Scheme};
use fenpos_psam_sim::Psam;
use fenpos_reader::{Peer, Shared, SimReader};
use fenpos_terminal::{Operation, Policy, Request, Terminal, Transaction, Unattended, settle};
use serde_json::{Value, json};
use std::{
    sync::{
        Arc, Barrier,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

const TERMINALS: u8 = 50;
const SALES_EACH: u32 = 120;
const PRICE: u32 = 7;

struct WallClock;

impl Clock for WallClock {
    fn now(&self) -> DateTime<FixedOffset> {
        Local::now().fixed_offset()
    }

    fn elapsed(&self) -> Duration {
        Duration::ZERO
    }

    fn pause(&self, _: Duration) {}

    fn nonce(&self) -> u64 {
        fastrand::u64(..)
    }
}

struct Till {
    terminal: Terminal,
    journal: Arc<MemoryJournal>,
    client: Arc<Client>,
}

impl Till {
    fn enrol(bank: &Shop, number: u8, mut urls: [String; 2]) -> Self {
        let (id, keys) = (
            TerminalId([0x31, 0, 0, 0, 0, number]),
            KeyFile::read(&bank.path("keys.toml")).unwrap(),
        );
        bank.ok(&format!(
            "issuer enrol {id} --merchant m{number} --credential {number}.toml"
        ));
        let profile = Profile::<Dialect>::parse(&format!(
            "{HOLDER}application = [{{ kind = 'purse', purse.balance = 100 }}]"
        ))
        .unwrap();
        let (card, psam) = (
            Shared::new(Simulator::in_memory(crate::scenarios::blank_card())),
            Shared::new(Simulator::in_memory(Psam::blank(1))),
        );
        personalise(
            &mut port_to(card.clone(), Peer::Card),
            &profile,
            &profile.holder(format!("{number:020}").parse().unwrap()),
            &keys,
        )
        .unwrap();
        personalise_psam(
            &mut port_to(psam.clone(), Peer::Psam),
            &PsamPlan {
                terminal: id,
                levels: vec![3],
                key_index: 1,
            },
            &[keys],
        )
        .unwrap();
        urls.rotate_left(usize::from(number % 2));
        let credential = Credential::read(&bank.path(&format!("{number}.toml"))).unwrap();
        let (journal, client) = (
            Arc::new(MemoryJournal::default()),
            Arc::new(Client::new(&urls, vec![credential], None, false).unwrap()),
        );
        let (card, psam, policy) = (
            Box::new(SimReader::new(card)),
            Box::new(SimReader::new(psam)),
            Policy::new(vec![Scheme::named("pboc").unwrap()]),
        );
        Self {
            terminal: Terminal::new(
                card,
                psam,
                journal.clone(),
                client.clone(),
                Arc::new(WallClock),
                policy,
            ),
            journal,
            client,
        }
    }

    fn run(&mut self, operation: Operation) -> Status {
        self.terminal
            .run(
                &Request {
                    operation,
                    order: None,
                    card: None,
                },
                &mut Unattended(PIN.parse().ok()),
            )
            .unwrap()
            .transaction
            .status()
    }

    fn load(&mut self, fen: u32, holder: Option<&str>) -> Status {
        self.run(Operation::Load {
            amount: Amount::from_fen(fen),
            account: Account::Purse,
            holder: holder.map(Into::into),
        })
    }

    fn sell(&mut self, sales: u32) {
        for _ in 0..sales {
            let purchase = Operation::Purchase {
                amount: Amount::from_fen(PRICE),
                account: Account::Purse,
            };
            assert_eq!(self.run(purchase), Status::Approved);
        }
    }

    /// Sends its outbox, which a record leaves for good once its receipt has come.
    fn try_to_settle(&self) -> Option<()> {
        let settled = settle(&*self.journal, &*self.client, &WallClock).unwrap();
        assert_eq!(settled.rejected, []);
        (settled.pending == 0).then_some(())
    }

    /// Sends every record three times, in any order, whether or not the upload gets through.
    fn upload_carelessly(&self, seed: u8, uploads: &AtomicU32) {
        let mut records: Vec<Record> = self
            .journal
            .all()
            .iter()
            .filter_map(Transaction::record)
            .collect();
        let mut dice = fastrand::Rng::with_seed(seed.into());
        for _ in 0..3 {
            dice.shuffle(&mut records);
            for batch in records.chunks(20) {
                if self.client.upload(batch, false).is_err() {
                    std::thread::sleep(Duration::from_millis(300));
                }
                uploads.fetch_add(1, Relaxed);
            }
        }
    }
}

/// The bank's home, its two hosts, and their terminals. A holder `H` has 200.00.
fn open_fleet(database: String) -> (Shop, [Server; 2], Vec<Till>) {
    let mut bank = Shop::empty();
    bank.variables.push(("FENPOS_DATABASE", database));
    for line in [
        "keys generate keys.toml",
        "issuer open-account H",
        "issuer fund H 200 --reference opening",
    ] {
        bank.ok(line);
    }
    let hosts = [(); 2].map(|()| Server::start(&bank, "issuer serve --listen 127.0.0.1:0"));
    let urls = hosts.each_ref().map(|host| host.address.clone());
    let tills = (1..=TERMINALS)
        .map(|number| Till::enrol(&bank, number, urls.clone()))
        .collect();
    (bank, hosts, tills)
}

/// `sales` has what each terminal sold, and `loaded` is in fen.
fn assert_books_are_right(bank: &Shop, sales: &[u32], loaded: u32) {
    let ledger = bank.ok("issuer ledger").lines();
    for (sold, number) in sales.iter().zip(1..) {
        let is_its = |row: &&Value| row["account"] == format!("merchant:m{number}");
        assert_eq!(
            ledger.iter().find(is_its).unwrap()["credit_fen"],
            sold * PRICE
        );
    }
    let spent = sales.iter().sum::<u32>() * PRICE;
    assert_eq!(bank.ledger("float"), i64::from(loaded) - i64::from(spent));
    assert_eq!(bank.ledger("suspense"), 0);
    for list in ["parked", "doubts", "gaps"] {
        assert_eq!(bank.ok(&format!("issuer {list}")).out, "", "{list}");
    }
    bank.run("issuer audit").is(0, json!({ "differences": 0 }));
}

#[test]
#[ignore = "needs postgresql and pgbouncer"]
fn every_record_is_booked_exactly_once_behind_a_pooler_while_a_host_and_the_database_crash() {
    let cluster = Cluster::start();
    let pooler = cluster.pooler();
    let (bank, [first, _second], tills) = open_fleet(pooler.url.clone());
    let first_address = first.address.replace("http://", "");

    let (together, uploads, loads) = (
        &Barrier::new(TERMINALS.into()),
        &AtomicU32::new(0),
        &AtomicU32::new(0),
    );
    std::thread::scope(|scope| {
        for (mut till, seed) in tills.into_iter().zip(0..) {
            scope.spawn(move || {
                together.wait();
                loads.fetch_add(
                    (till.load(1000, Some("H")) == Status::Approved).into(),
                    Relaxed,
                );
                till.sell(SALES_EACH);
                together.wait();
                till.upload_carelessly(seed, uploads);
                eventually("settlement", || till.try_to_settle());
            });
        }
        let reach =
            |count: u32| eventually("uploads", || (uploads.load(Relaxed) >= count).then_some(()));
        reach(40);
        drop(first);
        reach(120);
        cluster.control("restart");
        eventually("the pooler", || {
            (bank.run("issuer closings").code == 0).then_some(())
        });
        let _again = Server::start(&bank, &format!("issuer serve --listen {first_address}"));
        reach(700);
    });
    assert_eq!((loads.load(Relaxed), bank.ledger("holder")), (20, 0));
    assert_books_are_right(&bank, &[SALES_EACH; TERMINALS as usize], 20_000);
}

#[test]
#[ignore = "needs postgresql"]
fn a_standby_takes_over_from_a_primary_that_dies_in_mid_batch() {
    const SALES_A_BATCH: u32 = 10;
    let primary = Cluster::start();
    let standby = primary.synchronous_standby();
    // The standby is named first, so that the hosts must pass it over.
    let (bank, mut hosts, tills) = open_fleet(format!(
        "postgres://fenpos@127.0.0.1:{},127.0.0.1:{}/postgres?target_session_attrs=read-write",
        standby.port, primary.port
    ));

    let (settled, is_over) = (&AtomicU32::new(0), &AtomicBool::new(false));
    let trade = |mut till: Till, seed: u8| {
        let (mut sales, mut loaded) = (0, 0);
        while !is_over.load(Relaxed) && sales < 1000 {
            till.sell(SALES_A_BATCH);
            sales += SALES_A_BATCH;
            if till.load(50, None) == Status::Approved {
                loaded += 50;
            }
            match till.try_to_settle() {
                Some(()) => drop(settled.fetch_add(1, Relaxed)),
                None => std::thread::sleep(Duration::from_millis(500)),
            }
        }
        eventually("settlement", || till.try_to_settle());
        // Some send it all again, to show a double booking. The rest never do, to show a loss.
        if seed.is_multiple_of(10) {
            till.upload_carelessly(seed, &AtomicU32::new(0));
        }
        (sales, loaded)
    };
    let (sales, loaded): (Vec<u32>, Vec<u32>) = std::thread::scope(|scope| {
        let start = |(till, seed)| scope.spawn(move || trade(till, seed));
        let trading: Vec<_> = tills.into_iter().zip(0..).map(start).collect();
        let await_batches = |more: u32| {
            let count = settled.load(Relaxed) + more;
            eventually("batches", || (settled.load(Relaxed) >= count).then_some(()));
        };
        await_batches(100);
        // With the standby cut off first, the primary dies with commits that it alone has.
        standby.control("stop");
        let held_up = "SELECT count(*) >= 4 FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
        eventually("commits in flight", || {
            (primary.sql(held_up) == "t").then_some(())
        });
        primary.control("stop");
        standby.control("start");
        standby.control("promote");
        await_batches(100);
        is_over.store(true, Relaxed);
        trading.into_iter().map(|till| till.join().unwrap()).unzip()
    });

    assert_books_are_right(&bank, &sales, loaded.iter().sum());
    for host in &mut hosts {
        assert!(host.child.try_wait().unwrap().is_none());
        Http::new(&host.address, "none").get("/health");
    }
}

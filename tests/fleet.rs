//! Fifty terminals and two hosts on one PostgreSQL, while a host is killed and the database crashes.

use crate::support::{Cluster, HOLDER, PIN, Server, Shop, eventually, port_to};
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
use serde_json::json;
use std::{
    sync::{
        Arc, Barrier,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

const TERMINALS: u8 = 50;
const SALES_EACH: u32 = 120;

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

#[test]
#[ignore = "needs postgresql"]
fn every_record_is_booked_exactly_once_and_the_ledger_balances() {
    let (cluster, mut bank) = (Cluster::start(), Shop::empty());
    bank.variables.push(("FENPOS_DATABASE", cluster.url()));
    for line in [
        "keys generate keys.toml",
        "issuer open-account H",
        "issuer fund H 200 --reference opening",
    ] {
        bank.ok(line);
    }
    let [first, second] =
        [(); 2].map(|()| Server::start(&bank, "issuer serve --listen 127.0.0.1:0"));
    let urls = [first.address.clone(), second.address.clone()];
    let tills: Vec<Till> = (1..=TERMINALS)
        .map(|number| Till::enrol(&bank, number, urls.clone()))
        .collect();

    let (together, uploads, loads) = (
        &Barrier::new(TERMINALS.into()),
        &AtomicU32::new(0),
        &AtomicU32::new(0),
    );
    std::thread::scope(|scope| {
        for (mut till, seed) in tills.into_iter().zip(0..) {
            scope.spawn(move || {
                together.wait();
                let load = Operation::Load {
                    amount: Amount::from_fen(1000),
                    account: Account::Purse,
                    holder: Some("H".into()),
                };
                loads.fetch_add((till.run(load) == Status::Approved).into(), Relaxed);
                let purchase = Operation::Purchase {
                    amount: Amount::from_fen(7),
                    account: Account::Purse,
                };
                let paid = (0..SALES_EACH)
                    .filter(|_| till.run(purchase.clone()) == Status::Approved)
                    .count();
                together.wait();
                assert_eq!(paid, SALES_EACH as usize);
                till.upload_carelessly(seed, uploads);
                let settled = eventually("settlement", || {
                    Some(settle(&*till.journal, &*till.client, &WallClock).unwrap())
                        .filter(|done| done.pending == 0)
                });
                assert_eq!(settled.rejected, []);
            });
        }
        let reach =
            |count: u32| eventually("uploads", || (uploads.load(Relaxed) >= count).then_some(()));
        reach(40);
        drop(first);
        reach(120);
        cluster.control("restart");
        let _again = Server::start(
            &bank,
            &format!("issuer serve --listen {}", urls[0].replace("http://", "")),
        );
        reach(700);
    });

    let (loaded, spent) = (
        i64::from(loads.load(Relaxed)) * 1000,
        i64::from(SALES_EACH * 7),
    );
    assert_eq!(
        [loaded, bank.ledger("holder"), bank.ledger("suspense")],
        [20_000, 0, 0]
    );
    assert_eq!(bank.ledger("float"), loaded - spent * i64::from(TERMINALS));
    let purchases: Vec<_> = bank
        .ok("issuer ledger")
        .lines()
        .into_iter()
        .filter(|row| row["account"].as_str().unwrap().starts_with("merchant"))
        .collect();
    assert!(
        purchases.len() == usize::from(TERMINALS)
            && purchases
                .iter()
                .all(|row| row["credit_fen"] == json!(spent)),
        "{purchases:?}"
    );
    assert!(
        ["parked", "doubts", "gaps"]
            .iter()
            .all(|list| bank.ok(&format!("issuer {list}")).out.is_empty())
    );
}

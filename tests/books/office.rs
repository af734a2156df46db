//! An issuer's home, and records with real TACs to fill it, with no card or terminal to run.

use crate::support::{Cluster, Shop};
use chrono::{DateTime, FixedOffset};
use fenpos_issuer::{Books, Caller, Store};
use fenpos_keys::{KeyFile, KeyRing, Role};
use fenpos_messages::{Clock, Disposition, Receipt, Record};
use fenpos_pboc::{Algorithm, Cipher, Sequence, TransactionType, formula::Offline};
use serde_json::json;
use std::{sync::Arc, time::Duration};

pub(super) const TERMINAL: &str = "310000000001";
pub(super) const NOON: &str = "2025-03-10T12:00:00+08:00";

struct StoppedClock(DateTime<FixedOffset>);

impl Clock for StoppedClock {
    fn now(&self) -> DateTime<FixedOffset> {
        self.0
    }

    fn elapsed(&self) -> Duration {
        Duration::ZERO
    }

    fn pause(&self, _: Duration) {}

    fn nonce(&self) -> u64 {
        0
    }
}

pub(super) fn serial(card: u32) -> String {
    format!("{card:020}")
}

pub(super) struct Office {
    pub(super) home: Shop,
    pub(super) cluster: Option<Cluster>,
    tac_master: Cipher,
}

impl Office {
    pub(super) fn on_sqlite() -> Self {
        let home = Shop::empty();
        home.ok("keys generate keys.toml");
        let keys = KeyFile::read(&home.path("keys.toml")).unwrap();
        Self {
            tac_master: Cipher::new(Algorithm::Des, keys.master(Role::Tac).unwrap()),
            home,
            cluster: None,
        }
    }

    pub(super) fn on_postgresql() -> Self {
        let (mut office, cluster) = (Self::on_sqlite(), Cluster::start());
        office.use_database(&cluster.url());
        office.cluster = Some(cluster);
        office
    }

    pub(super) fn use_database(&mut self, location: &str) {
        self.home.variables = vec![("FENPOS_DATABASE", location.into())];
    }

    /// Changes the database behind the program's back.
    pub(super) fn tamper(&self, statements: &str) {
        match &self.cluster {
            Some(cluster) => drop(cluster.sql(statements)),
            None => rusqlite::Connection::open(self.home.path("issuer.db"))
                .and_then(|database| database.execute_batch(statements))
                .unwrap(),
        }
    }

    pub(super) fn purchase(&self, card: u32, counter: u16, fen: u32, time: &str) -> Record {
        let made: DateTime<FixedOffset> = time.parse().unwrap();
        let mut record: Record = serde_json::from_value(json!({
            "id": format!("{card:08X}{counter:08X}{fen:08X}"), "edition": 1,
            "kind": "purchase", "account": "purse", "status": "approved", "backing": "mac2",
            "card": serial(card), "counter": counter, "amount": fen, "balance": 1_000_000,
            "terminal": TERMINAL, "sequence": 1, "random": "00000000", "key_version": 1, "algorithm": 0,
            "time": time, "when": made.format("%Y%m%d%H%M%S").to_string(),
        }))
        .unwrap();
        let sale = Offline {
            kind: TransactionType::PURSE_PURCHASE,
            amount: record.amount,
            terminal: record.terminal,
            sequence: Sequence(1),
            when: record.when,
        };
        let key = self.tac_master.diversify(record.card.factor());
        record.proof = Some(Cipher::for_tac(Algorithm::Des, &key).mac(&sale.tac_input()));
        record
    }

    /// The same purchase, torn before its TAC was read.
    pub(super) fn doubt(&self, card: u32, counter: u16, fen: u32, time: &str) -> Record {
        Record {
            status: fenpos_messages::Status::InDoubt,
            proof: None,
            backing: None,
            ..self.purchase(card, counter, fen, time)
        }
    }

    /// The books as a host has them, whose clock says `now`.
    pub(super) fn books(&self, now: &str) -> Books {
        let location = self
            .home
            .variables
            .first()
            .map_or("issuer.db", |(_, value)| value);
        let keys = [KeyFile::read(&self.home.path("keys.toml")).unwrap()];
        Books::new(
            Store::open(location, &self.home.path(""), &mut |_, _| ()).unwrap(),
            Arc::new(KeyRing::new(&keys).unwrap()),
            Arc::new(StoppedClock(now.parse().unwrap())),
        )
    }

    pub(super) fn receive(&self, now: &str, records: &[Record]) -> Vec<Receipt> {
        let books = self.books(now);
        let upload = |batch| books.upload(&Caller::Local, batch, false).unwrap();
        records.chunks(1000).flat_map(upload).collect()
    }

    #[track_caller]
    pub(super) fn book(&self, now: &str, records: &[Record]) {
        for receipt in self.receive(now, records) {
            assert_eq!(receipt.disposition, Disposition::Booked, "{receipt:?}");
        }
    }

    #[track_caller]
    pub(super) fn assert_audit_is_clean(&self, records: usize) {
        let clean = json!({ "records": records, "differences": 0 });
        self.home.run("issuer audit").is(0, clean);
    }
}

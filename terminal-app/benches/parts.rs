//! The parts of a tap, each beside its floor. `fenpos bench` measures the whole.

#![allow(clippy::unwrap_used)]

use criterion::{Criterion, criterion_group, criterion_main};
use des::cipher::{BlockCipherEncrypt, KeyInit};
use fenpos_iso7816::tlv;
use fenpos_pboc::{Block, Cipher, Key, Wire, card::OfflineQuote};
use std::hint::black_box;

fn ciphers(criterion: &mut Criterion) {
    let (bare, single) = (
        des::Des::new(&[7; 8].into()),
        Cipher::des(&Key::single([7; 8])),
    );
    let mut mac = criterion.benchmark_group("MAC of 18 bytes");
    mac.bench_function("floor: three DES blocks", |bench| {
        let mut block = [1; 8].into();
        bench.iter(|| (0..3).for_each(|_| bare.encrypt_block(black_box(&mut block))));
    });
    mac.bench_function("fenpos", |bench| {
        bench.iter(|| single.mac(black_box(&[1; 18])))
    });
    mac.finish();

    let (bare, double) = (
        des::TdesEde2::new(&[7; 16].into()),
        Cipher::des(&Key::double([7; 8], [9; 8])),
    );
    let mut level = criterion.benchmark_group("one level of diversification");
    level.bench_function("floor: two 3DES blocks and a key schedule", |bench| {
        let mut block = [1; 8].into();
        bench.iter(|| {
            (0..2).for_each(|_| bare.encrypt_block(black_box(&mut block)));
            des::TdesEde2::new(black_box(&[1; 16].into()))
        });
    });
    level.bench_function("fenpos", |bench| {
        bench.iter(|| double.child(black_box(Block([1; 8]))))
    });
    level.finish();
}

fn parsing(criterion: &mut Criterion) {
    let fci = tlv::encode(
        0x6F,
        &[
            tlv::encode(0x84, &[0xA0; 9]),
            tlv::encode(0xA5, &tlv::encode(0x9F0C, &[1; 30])),
        ]
        .concat(),
    );
    let mut group = criterion.benchmark_group("reading replies");
    group.bench_function("floor: copying an FCI", |bench| {
        bench.iter(|| black_box(&fci).clone())
    });
    group.bench_function("the serial in an FCI", |bench| {
        bench.iter(|| tlv::find(black_box(&fci), 0x9F0C).unwrap())
    });
    group.bench_function("a purchase's quote", |bench| {
        bench.iter(|| OfflineQuote::decode(black_box(&[1; 15])).unwrap())
    });
    group.finish();
}

fn journal(criterion: &mut Criterion) {
    use fenpos_terminal::{Event, Journal};
    let home = tempfile::tempdir().unwrap();
    let free = fenpos::Sale::purchase(fenpos::Amount::ZERO, fenpos::Account::Purse);
    let id = fenpos::Station::init(home.path())
        .unwrap()
        .run(&free)
        .unwrap()
        .id
        .parse()
        .unwrap();
    let journal = fenpos_journal::SqliteJournal::open(&home.path().join("journal.db")).unwrap();
    let (mut transaction, event): (_, Event) = (
        journal.get(id).unwrap().unwrap(),
        journal.timeline(id).unwrap().remove(0),
    );
    let bare = rusqlite::Connection::open(home.path().join("bare.db")).unwrap();
    bare.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE sales (body TEXT)",
    )
    .unwrap();

    let mut group = criterion.benchmark_group("one write to the journal");
    group.bench_function("floor: a bare commit", |bench| {
        bench.iter(|| {
            bare.execute("INSERT INTO sales VALUES ('intent')", [])
                .unwrap()
        })
    });
    group.bench_function("fenpos", |bench| {
        bench.iter(|| {
            fastrand::fill(&mut transaction.id.0);
            transaction.revision = 1;
            let write = fenpos_terminal::Write {
                transaction: &transaction,
                event: event.clone(),
                tries: None,
                reader_use: None,
            };
            journal.save(write).unwrap();
        });
    });
    group.finish();
}

criterion_group!(parts, ciphers, parsing, journal);
criterion_main!(parts);

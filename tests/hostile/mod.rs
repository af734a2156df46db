//! The fuzz targets as seeded property tests.

mod line_targets;
mod targets;

use crate::support::repository;
use proptest::{
    collection::vec,
    prelude::*,
    test_runner::{Config, RngSeed, TestRunner},
};

fn for_all(cases: u32, inputs: impl Strategy<Value = Vec<u8>>, target: fn(&[u8])) {
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    };
    let check = |bytes: Vec<u8>| {
        target(&bytes);
        Ok(())
    };
    TestRunner::new(config).run(&inputs, check).unwrap();
}

/// A sample with a few of its bytes replaced by others of its own.
fn damaged(sample: Vec<u8>) -> impl Strategy<Value = Vec<u8>> {
    vec((0..sample.len(), 0..sample.len()), 0..6).prop_map(move |swaps| {
        let mut bytes = sample.clone();
        swaps
            .into_iter()
            .for_each(|(to, from)| bytes[to] = sample[from]);
        bytes
    })
}

#[test]
fn the_binary_parsers_take_any_bytes() {
    for target in [targets::apdu, targets::tlv, targets::atr, targets::blocks] {
        for_all(
            2000,
            vec(
                prop_oneof![any::<u8>(), 0..8_u8, Just(0x3B), Just(0x80), Just(0xA2)],
                0..200,
            ),
            target,
        );
    }
}

#[test]
fn pumps_readers_and_their_drivers_take_any_bytes() {
    let likely = prop::sample::select(vec![
        0x3B, 0x41, 0x4B, 0x60, 0x61, 0x65, 0x71, 0x90, 0xF6, 0xFA,
    ]);
    // A reader's driver really waits for each reset, so it gets fewer.
    for (cases, target) in [
        (2000, line_targets::pump_line as fn(&[u8])),
        (150, line_targets::reader_line),
    ] {
        let byte = prop_oneof![any::<u8>(), 0..10_u8, likely.clone()];
        for_all(cases, vec(byte, 0..300), target);
    }
}

#[test]
fn the_decoder_takes_any_damaged_log() {
    for_all(
        500,
        damaged(std::fs::read(repository().join("tests/fixtures/1/recording.txt")).unwrap()),
        targets::trace,
    );
    for_all(
        2000,
        "([0-9A-F]{2,12}|[ \n:()#<>→-]|SW|bytes|发送|sw1=0x){0,60}".prop_map(String::into_bytes),
        targets::trace,
    );
}

#[test]
fn a_damaged_state_file_is_refused_or_runs() {
    let file: serde_json::Value = serde_json::from_slice(
        &std::fs::read(repository().join("tests/fixtures/1/card.json")).unwrap(),
    )
    .unwrap();
    for_all(
        400,
        damaged(file["chip"].to_string().into_bytes()),
        targets::state_file,
    );
}

#[test]
fn the_engine_faces_any_hostile_card() {
    for_all(1500, vec(any::<u8>(), 0..120), targets::hostile_card);
}

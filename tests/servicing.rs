//! Some commands block a card for good at their third failure. None of ours may be that third.

use crate::support::{Shop, Tampered};
use serde_json::json;

/// RELOAD PIN's MAC is single DES under the folded key, which a SAM's CRYPT cannot make: under a
/// 16-byte key, its P1 02 is the 3DES MAC (SmartCOS 6.4 and 7.3.1).
#[test]
fn a_pin_is_reloaded_through_a_sam_that_follows_the_manual() {
    let shop = Shop::loaded();
    shop.ok("sim new-card sam.json --profile sam");
    let by_the_manual = Tampered::new(&shop.path("sam.json"), |command, chip| match command {
        [0x80, 0xF8, 2, key, length, data @ ..] => {
            chip.process(&[&[0x80, 0xF8, 3, *key, length + 8], &[0; 8][..], data].concat())
        }
        _ => chip.process(command),
    });
    let sam = by_the_manual.listen();
    for _ in 0..3 {
        shop.ok(&format!("FENPOS_NEW_PIN=2468 card reload-pin --sam {sam}"));
    }
    shop.ok("FENPOS_PIN=2468 load 1");
}

#[test]
fn a_sam_that_cannot_give_the_reload_key_costs_the_card_no_try() {
    let shop = Shop::loaded();
    shop.ok("sim new-card sam.json --profile sam");
    let without_crypt_keys = Tampered::new(&shop.path("sam.json"), |command, chip| match command {
        [0x80, 0xF8, _, 1..=255, ..] => Some(vec![0x94, 0x03]),
        _ => chip.process(command),
    });
    let sam = without_crypt_keys.listen();
    let run = shop.run(&format!(
        "FENPOS_NEW_PIN=2468 card reload-pin --sam {sam} --trace"
    ));
    run.fails(1, "--keys");
    assert!(!run.err.contains("RELOAD PIN"));
}

#[test]
fn wrong_keys_cost_a_card_no_try_from_any_home() {
    let shop = Shop::loaded();
    let with_other_keys = |command: &str| {
        for _ in 0..3 {
            let line = format!("FENPOS_NEW_PIN=2468 card {command} {}", shop.card_option());
            Shop::new().run(&line).fails(1, "not the card's keys");
        }
    };
    with_other_keys("reload-pin");
    with_other_keys("unblock-pin");
    shop.ok("card block-application");
    with_other_keys("unblock-application");
    shop.ok("card unblock-application");
    shop.ok("load 1");
}

#[test]
fn a_third_wrong_pin_is_not_sent_to_unblock_it() {
    let shop = Shop::loaded();
    for cause in ["63C2", "63C1", "last try", "last try"] {
        shop.run("FENPOS_PIN=1111 card unblock-pin").fails(1, cause);
    }
    shop.ok("load 1");
    shop.ok("card unblock-pin --risk-last-try");
    shop.run("FENPOS_PIN=1111 card unblock-pin")
        .fails(1, "63C2");
}

#[test]
fn a_try_whose_answer_was_lost_counts_as_spent() {
    let shop = Shop::loaded();
    for _ in 0..2 {
        shop.run("FENPOS_PIN=1111 card unblock-pin --fault card:after:pin-unblock");
    }
    shop.run("FENPOS_PIN=1111 card unblock-pin")
        .fails(1, "last try");
    shop.ok("load 1");
}

#[test]
fn wrong_keys_do_not_block_a_psam_for_good() {
    let shop = Shop::loaded();
    shop.ok("keys generate other.toml");
    for _ in 0..4 {
        shop.run("psam unblock --keys other.toml")
            .is(1, json!({ "reason": "issuing_failed" }));
    }
    shop.ok("purchase 1");
}

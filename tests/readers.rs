//! What real readers do wrong, where no PC/SC daemon is needed to show it. `pcsc` has the rest.

use crate::support::{Server, Shop, Tampered, bytes};
use fenpos_reader::Shared;
use serde_json::json;
use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
};

#[test]
fn a_reply_of_no_bytes_or_one_is_a_typed_error() {
    let shop = Shop::loaded();
    for length in [0, 1] {
        shop.run(&format!(
            "purchase 1 --wait 0 --fault card:cut={length}:select"
        ))
        .is(3, json!({ "reason": "malformed_reply" }));
    }
}

#[test]
fn a_debits_reply_cut_to_look_like_a_status_is_no_refusal_and_is_never_resent() {
    for lookalike in ["6C08", "6985", "9302", "6108", "6581"] {
        let (shop, debits) = (Shop::loaded(), Shared::new(0));
        let counted = debits.clone();
        let card = Tampered::new(&shop.path("card.json"), move |command, chip| {
            let (reply, is_debit) = (chip.process(command), command.starts_with(&[0x80, 0x54]));
            *counted.lock() += u32::from(is_debit);
            if is_debit {
                Some(bytes(lookalike))
            } else {
                reply
            }
        });
        let card = card.listen();
        shop.run(&format!("purchase 1 --wait 0 --card {card}"))
            .is(4, json!({ "status": "in_doubt" }));
        shop.run(&format!("recover --card {card}"))
            .is(0, json!({ "status": "approved", "balance_fen": 9900 }));
        assert_eq!(*debits.lock(), 1, "{lookalike}");
    }
}

#[test]
fn endless_61xx_and_6cxx_end_in_a_named_error() {
    let shop = Shop::loaded();
    for reply in ["6110", "AA6101", "6C10"] {
        let card = Tampered::new(&shop.path("card.json"), move |_, _| Some(bytes(reply))).listen();
        let reason = if reply == "6C10" {
            "foreign_card"
        } else {
            "malformed_reply"
        };
        shop.run(&format!("purchase 1 --wait 0 --card {card}"))
            .is(3, json!({ "reason": reason }));
        assert!(
            !shop.ok(&format!("card show --card {card}")).last()["notes"]
                .as_array()
                .unwrap()
                .is_empty()
        );
    }
}

#[test]
fn under_t0_no_command_has_both_data_and_le() {
    let shop = Shop::loaded();
    let picky = Tampered::new(&shop.path("card.json"), |command, chip| {
        match command.get(4) {
            Some(length) if command.len() == usize::from(*length) + 6 => None,
            _ => chip.process(command),
        }
    });
    shop.run(&format!("purchase 1 --wait 0 --card {}", picky.listen()))
        .is(0, json!({ "balance_fen": 9900 }));
}

#[test]
fn a_sam_slot_that_is_present_but_mute_debits_nothing() {
    let (shop, slot) = (Shop::loaded(), TcpListener::bind("127.0.0.1:0").unwrap());
    let psam = format!("tcp:{}", slot.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut stream in slot.incoming().flatten() {
            // Power on and a request for the ATR, answered with an empty one.
            while stream
                .read_exact(&mut [0; 6])
                .and_then(|()| stream.write_all(&[0, 0]))
                .is_ok()
            {}
        }
    });
    let declined = shop
        .run(&format!("purchase 1 --psam {psam}"))
        .is(3, json!({ "reason": "no_psam" }));
    assert!(
        declined["message"]
            .as_str()
            .unwrap()
            .contains("no usable PSAM in")
    );
    assert_eq!(shop.balance(""), 10_000);
}

#[test]
fn a_simulator_answers_the_systems_own_commands_and_keeps_its_session_over_atr_polls() {
    let shop = Shop::new();
    let card = Server::start(
        &shop,
        "sim serve card.json --listen 127.0.0.1:0 --random 0102",
    );
    let mut stream = TcpStream::connect(&card.address).unwrap();
    let mut ask = |message: &str| {
        stream
            .write_all(&[&[0, message.len() as u8 / 2], &bytes(message)[..]].concat())
            .unwrap();
        let mut length = [0; 2];
        stream.read_exact(&mut length).unwrap();
        let mut reply = vec![0; length[1].into()];
        stream.read_exact(&mut reply).unwrap();
        hex::encode_upper(reply)
    };
    assert_eq!(
        ["FFCA000000", "00A4040005A000000308", "0000"].map(&mut ask),
        ["6E00", "6A82", "6700"]
    );
    assert!(ask("00A4040009A00000000386980701").ends_with("9000"));
    assert_eq!(ask("0020000003123456"), "9000");
    assert!(ask("04").starts_with("3B6C"));
    assert_eq!(
        ["805C000104", "0084000004"].map(&mut ask),
        ["000000009000", "010201029000"]
    );
}

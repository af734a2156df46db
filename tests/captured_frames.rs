//! Each frame that was captured from a real pump or reader decodes to its stated meaning, and
//! encodes to the same bytes again.

use crate::support::{bytes, shared};
use fenpos_iso7816::{Atr, Protocol};
use fenpos_pump::{
    Figures,
    dart::{self, Control, FromPump, ToPump},
    two_wire::{self, Block, GradeTotals, NozzleStatus},
};
use fenpos_reader::pn532::{self, Target};
use serde_json::Value;

pub(crate) struct Captured {
    pub(crate) bytes: Vec<u8>,
    pub(crate) is_sent: bool,
    pub(crate) meaning: Value,
}

pub(crate) fn captured(protocol: &str) -> Vec<Captured> {
    let files = ["pump", "reader"].map(|name| shared(&format!("data/{name}-frames.json")));
    let frames = files
        .iter()
        .flatten()
        .flat_map(|text| serde_json::from_str::<Vec<Value>>(text).unwrap());
    let found = Vec::from_iter(
        frames
            .filter(|frame| frame["protocol"] == protocol)
            .map(|frame| Captured {
                bytes: bytes(frame["hex"].as_str().unwrap()),
                is_sent: frame["direction"].as_str().unwrap().starts_with("to_"),
                meaning: frame["meaning"].clone(),
            }),
    );
    assert!(files.contains(&None) || !found.is_empty(), "{protocol}");
    found
}

fn field<T: serde::de::DeserializeOwned>(meaning: &Value, name: &str) -> T {
    serde_json::from_value(meaning[name].clone())
        .unwrap_or_else(|_| panic!("`{name}` of {meaning}"))
}

fn figures(meaning: &Value) -> Figures {
    Figures {
        volume: field(meaning, "volume"),
        amount: field(meaning, "amount"),
    }
}

fn to_pump(meaning: &Value) -> ToPump {
    match meaning["id"].as_str().unwrap() {
        "CD1" => ToPump::Command(match meaning["command"].as_str().unwrap() {
            "return status" => dart::command::RETURN_STATUS,
            "return filling information" => dart::command::RETURN_FILLING,
            "reset" => dart::command::RESET,
            "authorise" => dart::command::AUTHORISE,
            "stop" => dart::command::STOP,
            other => panic!("{other}"),
        }),
        "CD2" => ToPump::AllowedNozzles(field(meaning, "allowed_nozzles")),
        "CD3" => ToPump::VolumePreset(field(meaning, "preset_volume")),
        "CD4" => ToPump::AmountPreset(field(meaning, "preset_amount")),
        "CD5" => ToPump::Prices(field(meaning, "prices")),
        "CD101" => ToPump::AskTotals(field(meaning, "counter")),
        other => panic!("{other}"),
    }
}

fn from_pump(meaning: &Value) -> FromPump {
    match meaning["id"].as_str().unwrap() {
        "DC1" => FromPump::Status(field(meaning, "status")),
        "DC2" => FromPump::Filled(figures(meaning)),
        "DC3" => FromPump::Nozzle {
            price: field(meaning, "price"),
            nozzle: field(meaning, "nozzle"),
            is_lifted: field(meaning, "out"),
        },
        "DC101" => FromPump::Totals {
            nozzle: field(meaning, "counter"),
            counts: field(meaning, "totals"),
        },
        other => panic!("{other}"),
    }
}

fn dart_frames(bytes: &[u8]) -> Vec<dart::Frame> {
    let mut deframer = dart::Deframer::default();
    bytes
        .iter()
        .filter_map(|byte| deframer.push(*byte).flatten())
        .collect()
}

#[test]
fn dart() {
    for Captured {
        bytes,
        is_sent,
        meaning,
    } in captured("dart")
    {
        let transactions = || meaning["transactions"].as_array().unwrap().iter();
        let control = match meaning["kind"].as_str().unwrap() {
            "poll" => Control::Poll,
            "eot" => Control::Nothing,
            "ack" => Control::Acknowledge,
            "nak" => Control::Refuse,
            _ if is_sent => {
                let stated = Vec::from_iter(transactions().map(to_pump));
                assert_eq!(
                    ToPump::decode(&ToPump::encode(&stated)).as_ref(),
                    Some(&stated)
                );
                Control::Block(ToPump::encode(&stated))
            }
            _ => {
                let stated = Vec::from_iter(transactions().map(from_pump));
                assert_eq!(
                    FromPump::decode(&FromPump::encode(&stated)).as_ref(),
                    Some(&stated)
                );
                Control::Block(FromPump::encode(&stated))
            }
        };
        let stated = dart::Frame {
            address: field(&meaning, "address"),
            number: field(&meaning, "sequence"),
            control,
        };
        assert_eq!(stated.encode(), bytes, "{meaning}");
        assert_eq!(dart_frames(&bytes), [stated]);
    }
}

fn two_wire_word(name: &str, is_sent: bool) -> u8 {
    use two_wire::{command, status};
    match (name, is_sent) {
        ("status", true) => command::STATUS,
        ("authorise", true) => command::AUTHORISE,
        ("data next", true) => command::DATA_NEXT,
        ("stop", true) => command::STOP,
        ("transaction", true) => command::TRANSACTION,
        ("totals", true) => command::TOTALS,
        ("running amount", true) => command::RUNNING_AMOUNT,
        ("off", false) => status::IDLE,
        ("call", false) => status::LIFTED,
        ("busy", false) => status::FILLING,
        ("peot", false) => status::FINISHED,
        ("stop", false) => status::STOPPED,
        ("send data", false) => status::SEND_DATA,
        other => panic!("{other:?}"),
    }
}

fn two_wire_block(kind: &str, meaning: &Value) -> Block {
    let totals = |grade: &Value| GradeTotals {
        grade: field(grade, "grade"),
        volume: field(grade, "volume"),
        amount: field(grade, "amount"),
        prices: [field(grade, "price1"), field(grade, "price2")],
    };
    match kind {
        "special function" => Block::Function(field(meaning, "code")),
        "amount preset" => Block::AmountPreset(field(meaning, "amount")),
        "price" => Block::Price {
            level: field(meaning, "level"),
            grade: field(meaning, "grade"),
            price: field(meaning, "price"),
        },
        "transaction" => Block::Transaction {
            pump: field(meaning, "address"),
            grade: field(meaning, "grade"),
            level: field(meaning, "level"),
            price: field(meaning, "price"),
            figures: figures(meaning),
        },
        "totals" => Block::Totals(
            meaning["grades"]
                .as_array()
                .unwrap()
                .iter()
                .map(totals)
                .collect(),
        ),
        other => panic!("{other}"),
    }
}

#[test]
fn two_wire() {
    for Captured {
        bytes,
        is_sent,
        meaning,
    } in captured("two-wire")
    {
        let word = meaning["command"].as_str().or(meaning["status"].as_str());
        match (word, meaning["kind"].as_str()) {
            (Some(name), _) => {
                let pump = field(&meaning, "address");
                assert_eq!(
                    bytes,
                    [two_wire_word(name, is_sent) | two_wire::address_of(pump)]
                );
                assert_eq!(two_wire::pump_of(bytes[0]), pump);
            }
            (_, None) => assert_eq!(
                two_wire::running_amount(&bytes),
                Some(field(&meaning, "running_amount"))
            ),
            (_, Some("extended status")) => {
                let stated = NozzleStatus {
                    pump: field(&meaning, "address"),
                    nozzle: field(&meaning, "nozzle"),
                };
                assert_eq!(NozzleStatus::text(&bytes), Some(field(&meaning, "text")));
                assert_eq!(
                    (NozzleStatus::decode(&bytes), stated.encode()),
                    (Some(stated), bytes)
                );
            }
            (_, Some(kind)) => {
                let stated = two_wire_block(kind, &meaning);
                assert_eq!(stated.encode(), bytes, "{meaning}");
                assert_eq!(Block::decode(&bytes), Some(stated));
            }
        }
    }
}

#[test]
fn a_pumps_block_with_any_bit_wrong_gives_no_other_amount() {
    let each_spoilt = |bytes: Vec<u8>| {
        (0..bytes.len() * 8).map(move |bit| {
            let mut spoilt = bytes.clone();
            spoilt[bit / 8] ^= 1 << (bit % 8);
            spoilt
        })
    };
    for frame in captured("dart")
        .into_iter()
        .filter(|frame| frame.meaning["kind"] == "data")
    {
        for spoilt in each_spoilt(frame.bytes) {
            let is_block = |frame: &dart::Frame| matches!(frame.control, Control::Block(_));
            assert!(!dart_frames(&spoilt).iter().any(is_block), "{spoilt:02X?}");
        }
    }
    for frame in captured("two-wire") {
        let whole = Block::decode(&frame.bytes);
        for spoilt in each_spoilt(frame.bytes) {
            let decoded = Block::decode(&spoilt);
            assert!(decoded.is_none() || decoded == whole, "{spoilt:02X?}");
        }
    }
}

#[test]
fn pn532() {
    for Captured {
        bytes: sent,
        is_sent,
        meaning,
    } in captured("pn532")
    {
        let mut deframer = pn532::Deframer::default();
        let frames = Vec::from_iter(sent.iter().filter_map(|byte| deframer.push(*byte)));
        let [Ok(frame)] = &frames[..] else {
            panic!("{meaning}: {frames:?}")
        };
        // One of them has the wake-up before it.
        assert!(sent.ends_with(&frame.encode()), "{meaning}");
        let pn532::Frame::Data(data) = frame else {
            assert_eq!(
                (frame, &meaning["kind"]),
                (&pn532::Frame::Ack, &"ack".into())
            );
            continue;
        };
        let hex = |name: &str| bytes(meaning[name].as_str().unwrap());
        let (code, rest) = (data[1] - u8::from(!is_sent), &data[2..]);
        assert_eq!(
            data[0],
            if is_sent {
                pn532::TO_CHIP
            } else {
                pn532::FROM_CHIP
            }
        );
        assert_eq!(
            (pn532::command_name(code), rest),
            (meaning["command"].as_str(), &hex("data")[..])
        );
        if !is_sent {
            assert_eq!(pn532::takes_status(code), meaning.get("status").is_some());
            let stated = meaning.get("uid").map(|_| Target {
                number: field(&meaning, "tg"),
                atqa: hex("atqa").try_into().unwrap(),
                sak: hex("sak")[0],
                uid: hex("uid"),
                ats: hex("ats"),
            });
            assert_eq!(Target::in_reply(code, rest), stated);
        }
    }
}

#[test]
fn a_psams_answer_to_reset() {
    for frame in captured("t0") {
        let atr = Atr::parse_from_card(&frame.bytes).unwrap();
        assert_eq!(
            (atr.protocol, &frame.meaning["protocol"]),
            (Protocol::T0, &"T=0".into())
        );
        assert_eq!(
            atr.extra_guard_bits,
            field::<u8>(&frame.meaning, "extra_guard_etu")
        );
        assert_eq!(
            atr.historical,
            bytes(frame.meaning["historical"].as_str().unwrap())
        );
    }
}

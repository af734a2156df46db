//! Naming the frames of a Dart line.

use super::frame::{Heard, LineProtocol, WireFrame, WireLog, bytes_of, cut, fields_of};
use crate::{Fields, contents::hex, piece::Side};
use fenpos_pump::dart::{
    Control, Deframer, FIRST_ADDRESS, Frame, FromPump, ToPump, command, status,
};
use serde_json::{Value, json};
use std::collections::BTreeMap;

fn command_name(code: u8) -> Value {
    match code {
        command::RETURN_STATUS => json!("return status"),
        command::RETURN_FILLING => json!("return filling information"),
        command::RESET => json!("reset"),
        command::AUTHORISE => json!("authorise"),
        command::STOP => json!("stop"),
        other => json!(other),
    }
}

fn status_name(code: u8) -> Value {
    match code {
        status::NOT_PROGRAMMED => json!("not programmed"),
        status::RESET => json!("reset"),
        status::AUTHORISED => json!("authorised"),
        status::FILLING => json!("filling"),
        status::COMPLETED => json!("completed"),
        status::PRESET_REACHED => json!("preset reached"),
        status::SWITCHED_OFF => json!("switched off"),
        status::SUSPENDED => json!("suspended"),
        other => json!(other),
    }
}

fn to_pump(transaction: ToPump) -> Value {
    match transaction {
        ToPump::Command(code) => json!({ "command": command_name(code) }),
        ToPump::AllowedNozzles(nozzles) => json!({ "allowed_nozzles": nozzles }),
        ToPump::VolumePreset(volume) => json!({ "preset_volume": volume }),
        ToPump::AmountPreset(amount) => json!({ "preset_amount": amount }),
        ToPump::Prices(prices) => json!({ "prices": prices }),
        ToPump::AskTotals(nozzle) => json!({ "totals_of_nozzle": nozzle }),
        ToPump::Unknown(id, data) => json!({ "unknown": id, "data": hex(&data) }),
    }
}

fn from_pump(transaction: FromPump) -> Value {
    match transaction {
        FromPump::Status(code) => json!({ "status": status_name(code) }),
        FromPump::Filled(figures) => json!({ "volume": figures.volume, "amount": figures.amount }),
        FromPump::Nozzle {
            price,
            nozzle,
            is_lifted,
        } => json!({ "nozzle": nozzle, "lifted": is_lifted, "price": price }),
        FromPump::Totals { nozzle, counts } => json!({ "nozzle": nozzle, "totals": counts }),
        FromPump::Unknown(id, data) => json!({ "unknown": id, "data": hex(&data) }),
    }
}

/// The same ids mean other things in each direction, so with none a block is left unread.
fn parts(block: &[u8], sent: Option<bool>) -> Vec<Fields> {
    let parts: Option<Vec<Value>> = match sent {
        Some(true) => ToPump::decode(block).map(|all| all.into_iter().map(to_pump).collect()),
        Some(false) => FromPump::decode(block).map(|all| all.into_iter().map(from_pump).collect()),
        None => None,
    };
    parts.into_iter().flatten().map(fields_of).collect()
}

/// Whether the terminal sent it, if its transactions make sense in one direction only.
fn direction_by_contents(block: &[u8]) -> Option<bool> {
    let suits_terminal = ToPump::decode(block)?.into_iter().all(|it| match it {
        ToPump::Command(code) => command_name(code).is_string(),
        ToPump::AllowedNozzles(nozzles) => nozzles.iter().all(|nozzle| (1..16).contains(nozzle)),
        ToPump::Unknown(..) => false,
        _ => true,
    });
    let is_known = |it: &FromPump| !matches!(it, FromPump::Unknown(..));
    let suits_pump = FromPump::decode(block)?.iter().all(is_known);
    (suits_terminal != suits_pump).then_some(suits_terminal)
}

/// For a log with no arrows. A pump sends a block only when it has just been polled.
fn direction(
    frame: &Frame,
    before: Option<&(Frame, Option<bool>)>,
    has_polls: bool,
) -> Option<bool> {
    let before = before.filter(|(before, _)| before.address == frame.address);
    match (&frame.control, before) {
        (Control::Poll, _) => Some(true),
        (Control::Nothing, _) => Some(false),
        (Control::Block(block), _) => {
            let was_polled = before.is_some_and(|(before, _)| before.control == Control::Poll);
            direction_by_contents(block).or(has_polls.then_some(!was_polled))
        }
        (_, Some((before, sent))) if matches!(before.control, Control::Block(_)) => {
            sent.map(|sent| !sent)
        }
        _ => None,
    }
}

pub(super) fn read(heard: &[Heard]) -> WireLog {
    let frames = cut(heard, Deframer::push);
    let polls_on = |side: Side| {
        let is_one = |(frame, heard): &&(Option<Frame>, Vec<Heard>)| {
            frame
                .as_ref()
                .is_some_and(|frame| frame.control == Control::Poll)
                && heard.iter().all(|heard| heard.side == side)
        };
        frames.iter().filter(is_one).count()
    };
    // A sniffer's labels are its own, so the side that polls is the terminal.
    let is_turned = polls_on(Side::Reply) > polls_on(Side::Command);
    let has_polls = polls_on(Side::Unmarked) > 0;

    let (mut log, mut before) = (WireLog::default(), None);
    let mut last_blocks: BTreeMap<(u8, Option<bool>), Frame> = BTreeMap::new();
    for (frame, heard) in frames {
        let Some(first) = heard.first() else { continue };
        let mut named = WireFrame::new(
            LineProtocol::Dart,
            first.line,
            WireFrame::SPOILT,
            &bytes_of(&heard),
        );
        named.sent =
            (first.side != Side::Unmarked).then_some((first.side == Side::Command) != is_turned);
        if let Some(frame) = frame {
            named.sent = named.sent.or(direction(&frame, before.as_ref(), has_polls));
            let pump = frame.address - FIRST_ADDRESS + 1;
            named.fields = fields_of(json!({ "pump": pump, "number": frame.number }));
            named.name = match &frame.control {
                Control::Poll => "poll",
                Control::Nothing => "nothing to say",
                Control::Acknowledge => "acknowledge",
                Control::Refuse => "refuse",
                Control::Block(block) => {
                    named.parts = parts(block, named.sent);
                    let last = last_blocks.insert((frame.address, named.sent), frame.clone());
                    let is_repeated = frame.number != 0 && last.as_ref() == Some(&frame);
                    if is_repeated {
                        "repeated block"
                    } else {
                        "block"
                    }
                }
            };
            before = Some((frame, named.sent));
        }
        log.add(named, &heard);
    }
    log
}

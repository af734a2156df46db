//! Decoding a log of APDUs, or of a serial line.

use super::{
    context::{Context, Exit},
    output::{label, shown},
};
use clap::Subcommand;
use fenpos_input::read_log;
use fenpos_inspect::{
    Check, Decoded, Decoder, Fields, LineProtocol, Log, Reset, Seen, TestKeys, WireFrame,
};
use fenpos_keys::KeyFile;
use fenpos_station::settings::find_scheme;
use serde_json::json;
use std::path::{Path, PathBuf};
use zeroize::Zeroizing;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Turn a log into named commands and fields, and give each transaction its verdict. It exits 3 if a MAC is wrong
    Decode {
        /// From fenpos, scriptor, opensc-tool, pcscd, a Proxmark, a T=0 wire, an application, or the serial line of a pump or a PN532 [default: standard input]
        file: Option<PathBuf>,
        /// Test keys, with which to recompute each session key, MAC and TAC
        #[arg(long, value_name = "FILE")]
        keys: Option<PathBuf>,
        /// They are the card's own keys, not masters
        #[arg(long, requires = "keys")]
        card_keys: bool,
        /// The card's scheme, by name or as a file [default: by its application]
        #[arg(long)]
        scheme: Option<String>,
        /// For a serial line: dart, two-wire or pn532 [default: by the checksums]
        #[arg(long)]
        protocol: Option<LineProtocol>,
    },
}

fn pairs(fields: &Fields) -> String {
    fields
        .iter()
        .map(|(name, value)| format!(" {}={}", label(name), shown(name, value)))
        .collect()
}

fn check_lines(check: &Check) -> Vec<String> {
    let Check {
        name,
        found,
        computed,
        ..
    } = check;
    let verdict = if check.right {
        "is right".into()
    } else {
        format!("is WRONG: these keys give {computed}")
    };
    let mut lines = vec![format!("  # {name} {found} {verdict}")];
    lines.extend(
        check
            .input
            .iter()
            .map(|input| format!("  #   input {input}")),
    );
    lines.extend(
        check
            .session_key
            .iter()
            .zip(&check.session_input)
            .map(|(key, input)| format!("  #   session key {key}, from {input}")),
    );
    if !check.right {
        lines.push(format!(
            "  #   {}",
            check
                .mistake
                .as_deref()
                .unwrap_or("none of the usual mistakes fits, so the key is probably another")
        ));
    }
    lines
}

/// In the form of our own traces, so that it can be decoded again.
pub(super) fn text(decoded: &Decoded) -> String {
    let Decoded {
        peer,
        command,
        name,
        ..
    } = decoded;
    let outcome = match decoded.status.as_ref().zip(decoded.meaning) {
        // What the log did not hold stays in the comment, so that it never passes for the card's.
        Some((status, _)) if decoded.status_assumed => format!(
            "{}  # no status word in the log; {status} is assumed{}",
            decoded.reply.as_deref().unwrap_or_default(),
            pairs(&decoded.reply_fields)
        ),
        Some((status, meaning)) => format!(
            "{}{status}  # {meaning}{}",
            decoded.reply.as_deref().unwrap_or_default(),
            pairs(&decoded.reply_fields)
        ),
        None => "# no reply".into(),
    };
    let lines = [
        format!("{peer} > {command}  # {name}{}", pairs(&decoded.fields)),
        format!("{peer} < {outcome}"),
    ];
    lines
        .into_iter()
        .chain(decoded.checks.iter().flat_map(check_lines))
        .collect::<Vec<_>>()
        .join("\n")
}

/// A pump's frame can be decoded again. A reader's is a comment, beside the APDUs that it carried.
fn frame_text(frame: &WireFrame) -> String {
    let arrow = frame.sent.map_or("", |sent| if sent { "> " } else { "< " });
    let parts: String = frame
        .parts
        .iter()
        .map(|part| format!(";{}", pairs(part)))
        .collect();
    let meaning = format!("{}{}{parts}", frame.name, pairs(&frame.fields));
    match &frame.hex {
        Some(hex) if frame.protocol != LineProtocol::Pn532 => {
            format!("pump {arrow}{hex}  # {meaning}")
        }
        _ => format!("# reader {arrow}{meaning}"),
    }
}

fn reset_text(reset: &Reset) -> String {
    format!(
        "# Line {}: answer to reset {}, {}, historical bytes {}, extra guard bits {}",
        reset.line, reset.atr, reset.protocol, reset.historical, reset.extra_guard_bits
    )
}

fn transaction_text(seen: &Seen) -> String {
    let facts = [
        seen.amount_fen.map(|amount| format!(" of {amount}")),
        seen.card.as_ref().map(|card| format!(", card {card}")),
        seen.card_counter.map(|n| format!(", counter {}", n.0)),
        seen.terminal_id.map(|id| format!(", terminal {id}")),
        seen.time.as_ref().map(|time| format!(", at {time}")),
        seen.tac.map(|tac| format!(", TAC {tac}")),
    ];
    let facts: String = facts.into_iter().flatten().collect();
    let mut lines = vec![
        format!("# Line {}: {}{facts}", seen.line, seen.meaning),
        format!("#   {}. {}", seen.verdict, seen.why),
    ];
    lines.extend((!seen.ask.is_empty()).then(|| "#   Ask the card for:".into()));
    lines.extend(seen.ask.iter().map(|ask| format!("#   - {ask}")));
    lines.join("\n")
}

pub(super) fn run(
    context: &Context,
    Command::Decode {
        file,
        keys,
        card_keys,
        scheme,
        protocol,
    }: Command,
) -> Exit {
    let keys = keys
        .map(|path| KeyFile::read(&path))
        .transpose()?
        .map(|file| TestKeys {
            file,
            are_the_cards: card_keys,
        });
    let mut schemes = Vec::from_iter(
        scheme
            .map(|name| find_scheme(&name, Path::new("")))
            .transpose()?,
    );
    schemes.extend(context.home()?.all_schemes()?);
    let contents = Zeroizing::new(read_log(&file.unwrap_or_else(|| "-".into()))?);
    let log = Log::parse_as(&contents, protocol);
    let (mut decoder, mut right, mut wrong) = (Decoder::new(keys, schemes), 0, 0);
    let mut frames = log.frames.iter().peekable();
    let mut emit_frames_until = |line: usize| {
        while let Some(frame) = frames.next_if(|frame| frame.line <= line) {
            context.out.emit(frame, || frame_text(frame));
        }
    };
    for logged in &log.exchanges {
        emit_frames_until(logged.line);
        let decoded = decoder.decode(logged);
        decoded
            .checks
            .iter()
            .for_each(|check| *(if check.right { &mut right } else { &mut wrong }) += 1);
        context.out.emit(&decoded, || text(&decoded));
    }
    emit_frames_until(usize::MAX);
    for reset in &log.resets {
        context.out.say(&reset_text(reset));
    }
    let spoilt = log.frames.iter().filter(|frame| frame.is_spoilt()).count();
    let (exchanges, skipped) = (log.exchanges.len(), log.skipped);
    let macs = if right + wrong == 0 {
        String::new()
    } else {
        format!("; MACs right: {right}, wrong: {wrong}")
    };
    let transactions = decoder.transactions();
    for seen in &transactions {
        context.out.say(&transaction_text(seen));
    }
    let all = log.exchanges.iter();
    let assumed = all.filter(|logged| logged.is_status_assumed).count();
    let totals = json!({
        "exchanges": exchanges,
        "skipped": skipped,
        "right": right,
        "wrong": wrong,
        "statuses_assumed": assumed,
        "transactions": transactions,
        "frames": log.frames.len(),
        "spoilt": spoilt,
        "resets": log.resets,
    });
    context.out.emit(&totals, || {
        let assumed = match assumed {
            0 => String::new(),
            count => format!("; status words assumed: {count}"),
        };
        let frames = match log.frames.len() {
            0 => String::new(),
            count => format!("; frames: {count}, spoilt: {spoilt}"),
        };
        format!("# Exchanges: {exchanges}; lines skipped: {skipped}{assumed}{macs}{frames}")
    });
    Ok(if wrong > 0 { 3 } else { 0 })
}

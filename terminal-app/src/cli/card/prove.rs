//! Asking a card whether a purchase was debited.

use crate::cli::{
    context::{Context, Exit},
    prompt, show,
};
use chrono::{DateTime, NaiveDateTime};
use clap::Args;
use fenpos_input::{InputError, narrow};
use fenpos_inspect::{Answer, Description, Examined, PinUse, Question};
use fenpos_keys::KeyFile;
use fenpos_pboc::{Account, Amount, Counter, Sequence, TerminalId, When};
use fenpos_reader::Peer;
use fenpos_station::{failure::Failure, home::Home, receipt::yuan};
use std::path::PathBuf;

#[derive(Args)]
pub(in crate::cli) struct Arguments {
    /// The card's counter before the purchase, which is a transaction's `card_counter`
    #[arg(long, value_name = "N")]
    counter: Option<u16>,
    /// In yuan
    #[arg(long, allow_negative_numbers = true)]
    amount: Option<Amount>,
    /// The terminal that made it
    #[arg(long, value_name = "ID")]
    terminal: Option<TerminalId>,
    /// By that terminal's clock, to the second, like 2026-12-21T10:15:00+08:00
    #[arg(long, value_parser = parse_time)]
    time: Option<When>,
    /// purse or deposit [default: purse]
    #[arg(long)]
    account: Option<Account>,
    /// A file of master keys, with which to verify the card's proof. Repeat it for several versions
    #[arg(long, value_name = "FILE")]
    keys: Vec<PathBuf>,
    /// The PSAM's sequence number, which the proof covers
    #[arg(long, value_name = "T", requires = "keys")]
    sequence: Option<u32>,
    /// Give the PIN. Without this, FENPOS_PIN is sent only if the answer is behind it
    #[arg(long)]
    pin: bool,
}

/// A card logs the terminal's own clock with no zone, so an offset is dropped and not applied.
fn parse_time(typed: &str) -> Result<When, InputError> {
    let text = narrow(typed).trim().replace('/', "-").replacen(' ', "T", 1);
    let with_offset = DateTime::parse_from_rfc3339(&text).map(|time| time.naive_local());
    let time = with_offset
        .or_else(|_| NaiveDateTime::parse_from_str(&text, "%Y-%m-%dT%H:%M:%S%.f"))
        .or_else(|_| NaiveDateTime::parse_from_str(&text, "%Y%m%d%H%M%S"));
    time.map(When::from)
        .map_err(|_| InputError::new("write the day and the second, like 2026-12-21T10:15:00"))
}

pub(super) fn run(context: &Context, home: &Home, arguments: Arguments) -> Exit {
    if arguments.account == Some(Account::Fuel) {
        return Err(Failure::usage(
            "fuel is proved by its lock; leave --account out and give --pin to see that",
        ));
    }
    let keys = arguments.keys.iter().map(|path| KeyFile::read(path));
    let keys = keys.collect::<Result<Vec<_>, _>>()?;
    let pin = if arguments.pin {
        PinUse::Always(prompt::pin()?)
    } else {
        prompt::pin_at_hand()?.map_or(PinUse::Never, PinUse::IfNeeded)
    };
    let question = Question {
        purchase: Description {
            counter: arguments.counter.map(Counter),
            amount: arguments.amount,
            terminal: arguments.terminal,
            when: arguments.time,
        },
        account: arguments.account,
        sequence: arguments.sequence.map(Sequence),
        keys: &keys,
    };
    let schemes = home.all_schemes()?;
    let mut port = context.connect(home, Peer::Card)?;
    let answer = fenpos_inspect::prove(&mut port, &schemes, &question, pin)?;
    context.out.emit(&answer, || text(&answer));
    Ok(0)
}

fn application(found: &Examined) -> Vec<String> {
    let mut lines = vec![String::new(), format!("Application {}", found.name)];
    let counters = [
        ("offline counter", found.offline_counter),
        ("online counter", found.online_counter),
    ];
    for (name, counter) in counters {
        lines.extend(counter.map(|counter| format!("  {name:<20} {}", counter.0)));
    }
    lines.extend(found.proofs.iter().map(|proof| {
        format!(
            "  {:<20} type {} under counter {}: MAC2 {}, TAC {}",
            "proof", proof.kind, proof.counter.0, proof.mac2, proof.tac
        )
    }));
    lines.extend(show::lock_and_log(found.lock.as_ref(), &found.log));
    lines
}

fn text(answer: &Answer) -> String {
    let serial = answer.serial.as_deref().unwrap_or("with no serial");
    let mut evidence = vec![format!("Card {serial}")];
    evidence.extend(answer.applications.iter().flat_map(application));

    let mut lines = vec![show::with_notes(evidence, &answer.notes), String::new()];
    lines.extend(answer.record.iter().filter_map(|record| {
        Some(format!(
            "Record {} of the log: {} at terminal {}, {}",
            record.counter?,
            yuan(record.amount_fen?.try_into().ok()?),
            record.terminal_id?,
            record.time.as_ref()?
        ))
    }));
    lines.extend(answer.tac.map(|tac| match answer.terminal_sequence {
        Some(sequence) => format!("Its TAC is {tac}, with sequence number {}", sequence.0),
        None => format!("Its TAC is {tac}"),
    }));
    lines.push(format!("Verdict: {}. {}", answer.verdict, answer.why));
    lines.join("\n")
}

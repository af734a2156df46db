//! A transaction's timeline as stored: one line of JSON for each event, so that a write only appends.

use chrono::{DateTime, FixedOffset};
use fenpos_messages::Status;
use fenpos_pboc::Bytes;
use fenpos_reader::{Exchange, Peer};
use fenpos_terminal::Event;

type StoredExchange = (Peer, Bytes, Bytes, Option<String>);

pub(crate) fn encode(event: &Event) -> serde_json::Result<String> {
    let exchanges = event
        .exchanges
        .iter()
        .map(|sent| (sent.peer, &sent.command, &sent.reply, &sent.failure));
    let time = chrono::SubsecRound::trunc_subsecs(event.time, 3);
    Ok(serde_json::to_string(&(
        time,
        event.status,
        &event.note,
        exchanges.collect::<Vec<_>>(),
    ))? + "\n")
}

pub(crate) fn decode(text: &str) -> serde_json::Result<Vec<Event>> {
    let event = |line: &str| {
        let (time, status, note, exchanges): (
            DateTime<FixedOffset>,
            Status,
            String,
            Vec<StoredExchange>,
        ) = serde_json::from_str(line)?;
        let exchanges = exchanges
            .into_iter()
            .map(|(peer, command, reply, failure)| Exchange {
                peer,
                command,
                reply,
                failure,
                is_masked: false,
            });
        Ok(Event {
            time,
            status,
            note: note.into(),
            exchanges: exchanges.collect(),
        })
    };
    text.lines().map(event).collect()
}

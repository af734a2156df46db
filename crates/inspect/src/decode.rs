//! Naming the exchanges of a log. It follows what is selected, so it decodes the contents too.

use crate::{
    Check, Fields, Logged, TestKeys,
    contents::{self, hex},
    outcome::Seen,
    seen::{Answered, Follower},
    shape::{self, may_be_secret},
    verify::Verifier,
};
use fenpos_iso7816::{Apdu, Response, Status, tlv};
use fenpos_pboc::{describe, files, scheme::Scheme};
use fenpos_reader::Peer;
use serde::Serialize;
use serde_json::{Value, json};

#[derive(Debug, Serialize)]
pub struct Decoded {
    pub line: usize,
    pub peer: Peer,
    pub name: &'static str,
    /// Only the header, if it may hold a key or a PIN.
    pub command: String,
    pub fields: Fields,
    /// Without its status word. Null if none came, or if it may be secret.
    pub reply: Option<String>,
    pub status: Option<String>,
    /// The log has no status word here, and the data is what a success returns.
    pub status_assumed: bool,
    pub meaning: Option<&'static str>,
    pub reply_fields: Fields,
    pub checks: Vec<Check>,
}

/// What is selected on one chip.
#[derive(Default)]
struct Selection {
    application: Vec<u8>,
    file: u8,
    balance: Option<i64>,
    /// A command whose reply has yet to be fetched, and as much of the reply as has come.
    fetching: Option<(Vec<u8>, Vec<u8>)>,
}

pub struct Decoder {
    card: Selection,
    psam: Selection,
    last_peer: Peer,
    verifier: Option<Verifier>,
    follower: Follower,
}

fn fields(described: fenpos_pboc::Fields) -> Fields {
    let mut fields = Fields::new();
    for (name, value) in described {
        let joined = fields
            .get(name)
            .and_then(Value::as_str)
            .map(|earlier| format!("{earlier} {value}"));
        fields.insert(name.into(), json!(joined.unwrap_or(value)));
    }
    fields
}

/// Cards of other makers give a known instruction other parameters.
fn name_by_instruction(command: &[u8]) -> &'static str {
    match command {
        [] => "(no command in the log)",
        [_, 0x50, ..] => "INITIALIZE",
        _ => shape::declaration(command).map_or("UNKNOWN", |known| known.name),
    }
}

impl Decoder {
    /// With keys, it also recomputes each MAC. The first scheme that fits a card is expected of it.
    pub fn new(keys: Option<TestKeys>, schemes: Vec<Scheme>) -> Self {
        let (card, psam) = Default::default();
        Self {
            card,
            psam,
            last_peer: Peer::Card,
            verifier: keys.map(|keys| Verifier::new(keys, schemes)),
            follower: Follower::default(),
        }
    }

    /// Each transaction in the exchanges so far, with its verdict.
    pub fn transactions(&self) -> Vec<Seen> {
        self.follower.transactions()
    }

    pub fn decode(&mut self, logged: &Logged) -> Decoded {
        let peer = logged.peer.unwrap_or(match logged.command[..] {
            [0x80, 0x70 | 0x72 | 0x1A, ..] | [0xE0, 0x40..=0x46, ..] => Peer::Psam,
            [] | [_, 0xC0, ..] => self.last_peer,
            _ => Peer::Card,
        });
        self.last_peer = peer;
        let selection = if peer == Peer::Card {
            &mut self.card
        } else {
            &mut self.psam
        };
        let response = Response::parse(logged.reply.clone());
        let status = response.as_ref().map(|response| response.status);
        let part = response.map(|response| response.data).unwrap_or_default();

        // A fetched reply belongs to the command before it.
        let fetched = selection
            .fetching
            .take()
            .filter(|_| logged.command.get(1) == Some(&0xC0));
        let (command, mut data) = fetched.unwrap_or_else(|| (logged.command.clone(), Vec::new()));
        data.extend(&part);
        let is_whole = !matches!(status.map(Status::bytes), Some([0x61 | 0x6C, _]));
        let succeeded = status == Some(Status::OK);

        let header = logged.command.get(..4);
        let own = describe(&logged.command, &[]);
        let mut decoded = Decoded {
            line: logged.line,
            peer,
            name: if own.name == "UNKNOWN" {
                name_by_instruction(&logged.command)
            } else {
                own.name
            },
            command: hex(header
                .filter(|_| may_be_secret(&logged.command))
                .unwrap_or(&logged.command)),
            fields: fields(own.data),
            reply: status
                .filter(|_| !may_be_secret(&command))
                .map(|_| hex(&part)),
            status: status.map(|status| format!("{status:?}")),
            status_assumed: logged.is_status_assumed,
            meaning: status.map(Status::meaning),
            reply_fields: fields(describe(&command, if succeeded { &data } else { &[] }).reply),
            checks: Vec::new(),
        };
        if let (true, Ok(apdu)) = (is_whole, Apdu::parse(&command)) {
            if succeeded {
                let contents = selection.follow(&apdu, &data);
                decoded
                    .reply_fields
                    .retain(|name, _| !contents.contains_key(&format!("{name}_fen")));
                decoded.reply_fields.extend(contents);
            }
            if let Some(verifier) = &mut self.verifier {
                decoded.checks = verifier.follow(peer, &apdu, succeeded.then_some(&data));
            }
        }
        if let Ok(apdu) = Apdu::parse(&command) {
            self.follower.follow(&Answered {
                logged,
                peer,
                apdu,
                data: &data,
                status,
                decoded_serial: decoded.reply_fields.get("serial").and_then(Value::as_str),
                checks: &decoded.checks,
            });
        }
        if let [_, 0xA4, _, _, length, name @ ..] = logged.command.as_slice() {
            let name = name.get(..usize::from(*length)).unwrap_or(name);
            decoded
                .fields
                .insert("file".into(), json!(contents::name(name)));
        }
        selection.fetching = (!is_whole && data.len() < 4096).then_some((command, data));
        decoded
    }
}

impl Selection {
    /// Notes what a successful command selected, and decodes what it read.
    fn follow(&mut self, apdu: &Apdu<'_>, data: &[u8]) -> Fields {
        let mut address = |sfi: u8| {
            self.file = if sfi == 0 { self.file } else { sfi };
            self.file
        };
        match (apdu.ins, apdu.p1, apdu.p2) {
            (0xA4, ..) => {
                match (apdu.data, tlv::find(data, files::tag::NAME)) {
                    ([0, sfi], None) => self.file = *sfi,
                    (asked, name) => {
                        (self.application, self.file) = (name.unwrap_or(asked).to_vec(), 0)
                    }
                }
                self.balance = None;
                contents::tagged(data, &self.application)
            }
            (0xB0, p1 @ (0 | 0x80..=0x9F), 0) if !apdu.is_secured() => {
                contents::binary_file(address(p1 & 0x1F), data, &self.application)
            }
            (0xB2, _, p2) => {
                let mut fields = contents::record(address(p2 >> 3), data);
                if let Some(amount) = fields.get_mut("amount_fen") {
                    *amount = json!(
                        amount
                            .as_u64()
                            .map(|units| units * contents::fen_per_unit(&self.application))
                    );
                }
                fields
            }
            (0x5C, p1, _) => {
                let Ok(reported) = data.try_into().map(u32::from_be_bytes) else {
                    return Fields::new();
                };
                let fen = contents::balance(reported, &self.application);
                if p1 == 0 {
                    self.balance = fen;
                }
                let shown = match (p1, fen, self.balance) {
                    (_, None, _) => json!({ "balance": "none" }),
                    (0, ..) => json!({ "balance_fen": fen }),
                    (_, Some(fen), Some(balance)) => {
                        json!({ "overdraft_fen": fen, "owned_fen": balance - fen })
                    }
                    (_, _, None) => json!({ "overdraft_fen": fen }),
                };
                shown.as_object().cloned().unwrap_or_default()
            }
            _ => Fields::new(),
        }
    }
}

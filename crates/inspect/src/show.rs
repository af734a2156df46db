//! Looking at a card with no keys. It only reads, and shows whatever it could get.

use crate::{
    contents::{self, Fields, hex},
    probe::{Probe, is_blocked},
};
use fenpos_iso7816::{Status, tlv};
use fenpos_pboc::{
    Amount, Pin, TerminalId, Wire,
    card::{self, LockProof},
    files::{self, LogRecord},
    scheme::{KeyIndexes, Scheme},
};
use fenpos_reader::{LinkError, Port};
use serde::Serialize;
use serde_json::{Value, json};

const MOST_LOG_RECORDS: u8 = 64;
/// Purses that no directory lists and no shipped scheme names.
const UNLISTED: [&[u8]; 4] = [&[0x10, 0x01], b"PAY.SZT", b"PAY.APPY", b"PAY.TICL"];

#[derive(Debug, Default, Serialize)]
pub struct CardView {
    pub serial: Option<String>,
    /// Of the first application that has a purse.
    pub balance_fen: Option<i64>,
    pub log: Vec<LogEntry>,
    pub atr: String,
    pub applications: Vec<ApplicationView>,
    /// What could not be read, and why.
    pub notes: Vec<String>,
}

#[derive(Debug, Default, Serialize)]
pub struct ApplicationView {
    pub name: String,
    pub scheme: Option<String>,
    pub blocked: bool,
    pub identity: Fields,
    pub purse_fen: Option<i64>,
    pub deposit_fen: Option<i64>,
    pub fuel_fen: Option<i64>,
    pub lock: Option<Fields>,
    pub log: Vec<LogEntry>,
    /// The name or file id that the card answered to.
    #[serde(skip)]
    pub(crate) selected_by: Vec<u8>,
    /// The name that it gave itself.
    #[serde(skip)]
    pub(crate) df_name: Vec<u8>,
    #[serde(skip)]
    pub(crate) keys: KeyIndexes,
    #[serde(skip)]
    pub(crate) is_fuel: bool,
    #[serde(skip)]
    pub(crate) is_log_behind_pin: bool,
}

#[derive(Clone, Debug, Serialize)]
pub struct LogEntry {
    pub counter: Option<u16>,
    pub amount_fen: Option<u64>,
    #[serde(rename = "type")]
    pub kind: Option<String>,
    pub meaning: Option<&'static str>,
    pub terminal_id: Option<TerminalId>,
    pub time: Option<String>,
    pub hex: String,
}

impl LogEntry {
    /// With its amount in fen, whatever the card counts in.
    pub(crate) fn record(&self) -> Option<LogRecord> {
        let record = LogRecord::take(&mut hex::decode(&self.hex).ok()?.as_slice())?;
        let amount = Amount::from_fen(self.amount_fen?.try_into().ok()?);
        Some(LogRecord { amount, ..record })
    }
}

impl Probe<'_> {
    /// The log, and whether it is behind the PIN.
    pub(crate) fn log(&mut self, application: &[u8]) -> (Vec<LogEntry>, bool) {
        let mut log = Vec::new();
        for number in 1..=MOST_LOG_RECORDS {
            let command = || card::read_record(files::LOG_FILE, number);
            let reply = self.ask(command().le(files::LOG_RECORD_LENGTH), &());
            let bytes = match reply.or_else(|status| {
                if number == 1 || !log.is_empty() {
                    self.ask(command(), &())
                } else {
                    Err(status)
                }
            }) {
                Ok(bytes) if files::is_unused(&bytes.0) => continue,
                Ok(bytes) => bytes.0,
                Err(Some(Status::SECURITY_NOT_SATISFIED)) => {
                    self.note_needs_pin("the log");
                    return (log, true);
                }
                Err(_) => break,
            };
            let record = LogRecord::take(&mut bytes.as_slice());
            let record = record.as_ref();
            log.push(LogEntry {
                counter: record.map(|record| record.counter.0),
                amount_fen: record.map(|record| {
                    u64::from(record.amount.fen()) * contents::fen_per_unit(application)
                }),
                kind: record.map(|record| record.kind.to_string()),
                meaning: record.map(|record| record.kind.meaning()),
                terminal_id: record.map(|record| record.terminal),
                time: record.and_then(|record| contents::time(record.when)),
                hex: hex(&bytes),
            });
        }
        (log, false)
    }

    fn balance(&mut self, p2: u8, scheme: Option<&Scheme>, application: &[u8]) -> Option<i64> {
        let reported = self
            .ask(card::GET_BALANCE.p2(p2), &())
            .inspect_err(|status| {
                if *status == Some(Status::SECURITY_NOT_SATISFIED) {
                    self.note_needs_pin("a balance");
                }
            });
        let Some(fen) = contents::balance(reported.ok()?.balance.fen(), application) else {
            self.note("GET BALANCE gives FFFFFFFF, which means that there is none".into());
            return None;
        };
        let rule = scheme
            .map(|scheme| scheme.balance.clone())
            .unwrap_or_default();
        let overdraft = rule
            .overdraft_p1
            .map(|p1| self.ask(card::GET_BALANCE.p1(p1).p2(p2), &()));
        let overdraft = match overdraft {
            Some(Ok(reply)) => contents::balance(reply.balance.fen(), &[]).unwrap_or(0),
            // With no answer, there is no telling how much of the balance is the holder's.
            Some(Err(None)) => return None,
            Some(Err(Some(_))) | None => 0,
        };
        Some(fen - overdraft - i64::from(rule.reserve_fen))
    }

    /// Few purses can be locked, so theirs is shown only when it is not clear.
    pub(crate) fn lock(&mut self, is_fuel: bool) -> Option<Fields> {
        let proof = self.ask(card::GET_LOCK_PROOF, &()).ok();
        let proof = proof.filter(|proof| is_fuel || proof.state != LockProof::CLEAR)?;
        if proof.has_unread_tac() {
            self.note("an unread TAC is shown in place of any later lock; `fenpos unlock` looks behind it".into());
        }
        let shown = match proof.state {
            LockProof::LOCKED => json!({
                "state": "locked",
                "terminal_id": proof.terminal,
                "time": contents::time(proof.when).unwrap_or_else(|| proof.when.to_string()),
                "when": proof.when,
                "counter": proof.counter.0.saturating_sub(1),
            }),
            LockProof::CLEAR => json!({ "state": "clear" }),
            LockProof::TAC_UNREAD => json!({ "state": "tac_unread" }),
            _ => json!({ "state": "unknown", "hex": hex(&proof.encode()) }),
        };
        shown.as_object().cloned()
    }

    fn application(
        &mut self,
        asked: &[u8],
        name: &[u8],
        fci: &[u8],
        schemes: &[Scheme],
        pin: &mut Option<Pin>,
    ) -> ApplicationView {
        let named = |scheme: &&Scheme| {
            scheme
                .applications
                .iter()
                .any(|known| known.0 == asked || known.0 == name)
        };
        let layout = schemes
            .iter()
            .find(named)
            .map(|scheme| scheme.identity.clone())
            .unwrap_or_default();
        let in_fci = tlv::find(fci, files::tag::ISSUER_DATA)
            .filter(|_| layout.in_fci)
            .map(<[u8]>::to_vec);
        let has_serial = |data: &Vec<u8>| {
            layout
                .read(data)
                .is_some_and(|found| found.serial.0 != [0; 10])
        };
        let mut data = in_fci.clone().filter(has_serial);
        if data.is_none() && layout.in_master_file {
            data = self
                .select(&files::MASTER_FILE)
                .ok()
                .and_then(|_| self.read(layout.file, &[layout.length, 0]));
            self.select(asked).ok();
        }
        let data = data
            .or_else(|| self.read(layout.file, &[layout.length, 0, 30]))
            .or(in_fci)
            .unwrap_or_default();

        let identity = layout.read(&data);
        let scheme = schemes
            .iter()
            .filter(named)
            .find(|scheme| identity.is_none_or(|identity| scheme.accepts(&identity)));
        let mut fields = contents::public_file(&data, name);
        if let (Some(identity), true) =
            (identity, (layout.serial, layout.serial_length) != (10, 10))
        {
            fields = Fields::from_iter([("serial".into(), json!(identity.serial))]);
            fields.extend([
                ("start".into(), json!(identity.start)),
                ("expiry".into(), json!(identity.expiry)),
            ]);
        }
        fields.extend((!data.is_empty()).then(|| ("hex".into(), json!(hex(&data)))));
        fields.extend(
            contents::tagged(fci, name)
                .remove("broken_tlv")
                .map(|_| ("fci".into(), json!(hex(fci)))),
        );

        // A wrong PIN is tried on one application only.
        pin.take_if(|pin| !self.verify(pin));
        let is_fuel = scheme.is_some_and(|scheme| scheme.fuel);
        let purse_fen = self.balance(2, scheme, name);
        let second = self.balance(1, None, name);
        let lock = self.lock(is_fuel);
        let (log, is_log_behind_pin) = self.log(name);
        ApplicationView {
            name: contents::name(name),
            scheme: scheme.map(|scheme| scheme.name.clone()),
            blocked: false,
            identity: fields,
            purse_fen,
            deposit_fen: second.filter(|_| !is_fuel),
            fuel_fen: second.filter(|_| is_fuel),
            lock,
            log,
            selected_by: asked.to_vec(),
            df_name: name.to_vec(),
            keys: scheme.map(|scheme| scheme.keys.clone()).unwrap_or_default(),
            is_fuel,
            is_log_behind_pin,
        }
    }
}

/// The PIN is sent only if one is given.
pub fn show_card(
    port: &mut Port,
    schemes: &[Scheme],
    pin: Option<Pin>,
) -> Result<CardView, LinkError> {
    let atr = hex(&port.atr());
    let mut probe = Probe::new(port);
    let view = survey(&mut probe, schemes, pin);
    let notes = probe.finish(!view.applications.is_empty())?;
    Ok(CardView { atr, notes, ..view })
}

/// Finds the applications and reads each. It sends no INITIALIZE, and asks for no proof.
pub(crate) fn survey(probe: &mut Probe<'_>, schemes: &[Scheme], mut pin: Option<Pin>) -> CardView {
    let mut view = CardView::default();
    let listed = probe.directory();
    let in_master_file = probe
        .read(contents::BEIJING_FILE, &[32])
        .map(|data| contents::binary_file(contents::BEIJING_FILE, &data, &[]));
    let known = schemes
        .iter()
        .flat_map(|scheme| &scheme.applications)
        .map(|name| name.0.as_slice());
    let (mut seen, mut refusals): (Vec<Vec<u8>>, Vec<ApplicationView>) = Default::default();
    for asked in known
        .chain(listed.iter().map(Vec::as_slice))
        .chain(UNLISTED)
    {
        if seen.iter().any(|earlier| earlier == asked) {
            continue;
        }
        seen.push(asked.to_vec());
        match probe.select(asked) {
            Ok(fci) => {
                let name = tlv::find(&fci.0, files::tag::NAME).unwrap_or(asked);
                if name == asked || !seen.iter().any(|earlier| earlier == name) {
                    seen.push(name.to_vec());
                    view.applications
                        .push(probe.application(asked, name, &fci.0, schemes, &mut pin));
                }
            }
            Err(status) if is_blocked(status) => {
                refusals.push(ApplicationView {
                    name: contents::name(asked),
                    blocked: true,
                    selected_by: asked.to_vec(),
                    ..ApplicationView::default()
                });
            }
            Err(_) => {}
        }
    }
    if refusals.len() == seen.len() {
        probe.note("the card refuses every application: it is blank, or blocked".into());
    } else {
        view.applications.append(&mut refusals);
    }
    if view.applications.is_empty() {
        probe.note("no known application was found; look further with `fenpos apdu`".into());
    }

    let main = view
        .applications
        .iter()
        .find(|found| found.purse_fen.is_some())
        .or(view.applications.first());
    let identities = main
        .into_iter()
        .chain(&view.applications)
        .map(|found| &found.identity)
        .chain(&in_master_file);
    let serials = identities.filter_map(|identity| identity.get("serial").and_then(Value::as_str));
    view.serial = serials
        .into_iter()
        .find(|serial| serial.contains(|digit| digit != '0'))
        .map(str::to_owned);
    (view.balance_fen, view.log) = main
        .map(|main| (main.purse_fen, main.log.clone()))
        .unwrap_or_default();
    if let Some(first) = view
        .applications
        .first_mut()
        .filter(|first| first.identity.is_empty())
    {
        first.identity = in_master_file.unwrap_or_default();
    }
    view
}

//! Asking a card about its last transactions, in the order that loses nothing.
//!
//! Some cards give their proof once, or forget it at an INITIALIZE, which is the only way to read a
//! counter. So the log comes first, to tell which proof to ask for, then the proof, then the counters.

use crate::{
    contents::Fields,
    probe::Probe,
    show::{ApplicationView, LogEntry},
    verdict::Description,
};
use fenpos_iso7816::Status;
use fenpos_pboc::{
    Account, Amount, Command, Counter, Mac, Pin, TerminalId, TransactionType, Wire,
    card::{self, Initialize},
    files::LogRecord,
};
use serde::Serialize;

/// Tried in turn, until the card knows one.
const USUAL_KEY_INDEXES: [u8; 3] = [1, 2, 0];

/// When the card is given its PIN. A wrong one costs a try.
pub enum PinUse {
    Never,
    /// If the card keeps the log or the account in question behind it.
    IfNeeded(Pin),
    Always(Pin),
}

/// An answer to GET TRANSACTION PROVE.
#[derive(Clone, Debug, Serialize)]
pub struct GivenProof {
    #[serde(rename = "type")]
    pub kind: String,
    /// The counter that it was asked for under: `n` or n+1.
    pub counter: Counter,
    pub mac2: Mac,
    pub tac: Mac,
}

/// What one application of a card showed. What it would not show is null.
#[derive(Debug, Default, Serialize)]
pub struct Examined {
    pub name: String,
    pub offline_counter: Option<Counter>,
    pub online_counter: Option<Counter>,
    pub proofs: Vec<GivenProof>,
    pub lock: Option<Fields>,
    pub log: Vec<LogEntry>,
    #[serde(skip)]
    pub(crate) records: Vec<LogRecord>,
    /// Whether it has the account in question, or may have.
    #[serde(skip)]
    pub(crate) holds_account: bool,
    #[serde(skip)]
    pub(crate) algorithm: Option<u8>,
}

pub(crate) fn purchase_types(account: Account) -> [TransactionType; 2] {
    use TransactionType as T;
    if account == Account::Purse {
        [T::PURSE_PURCHASE, T::COMPOUND_PURCHASE]
    } else {
        [T::DEPOSIT_PURCHASE, T::CASH_WITHDRAWAL]
    }
}

pub(crate) struct Examiner<'a, 'b> {
    pub(crate) probe: &'a mut Probe<'b>,
    pub(crate) pin: PinUse,
    pub(crate) account: Account,
}

impl Examiner<'_, '_> {
    /// Selects the application, and gives it the PIN if that is called for. `false` if it is gone.
    fn enter(&mut self, application: &ApplicationView) -> bool {
        if self.probe.select(&application.selected_by).is_err() {
            return false;
        }
        let is_needed = !application.is_fuel
            && (self.account != Account::Purse || application.is_log_behind_pin);
        let pin = match &self.pin {
            PinUse::Always(pin) => pin,
            PinUse::IfNeeded(pin) if is_needed => pin,
            _ => return true,
        };
        if !self.probe.verify(pin) {
            self.pin = PinUse::Never;
        }
        true
    }

    /// All that can be read without an INITIALIZE.
    pub(crate) fn read_proofs(
        &mut self,
        application: &ApplicationView,
        asked: &Description,
    ) -> Examined {
        let mut found = Examined {
            name: application.name.clone(),
            holds_account: !application.is_fuel,
            ..Examined::default()
        };
        if !self.enter(application) {
            return found;
        }
        (found.log, _) = self.probe.log(&application.df_name);
        found.records = found.log.iter().filter_map(LogEntry::record).collect();
        found.lock = self.probe.lock(application.is_fuel);
        if let Some(counter) = asked.counter.filter(|_| found.holds_account) {
            self.ask_purchase_proof(&mut found, [counter.next(), Some(counter)]);
        }
        if let Some(&LogRecord { kind, counter, .. }) = found.records.first() {
            // The log and the proof may each go by `n` or by n+1.
            self.ask_proof(
                &mut found,
                kind,
                [counter.next(), Some(counter), before(counter)],
            );
        }
        found
    }

    pub(crate) fn read_counters(&mut self, application: &ApplicationView, found: &mut Examined) {
        if application.is_fuel || !self.enter(application) {
            return;
        }
        let (p2, keys) = (self.account.p2(), &application.keys);
        match self.initialize(card::INITIALIZE_FOR_PURCHASE.p2(p2), keys.purchase) {
            Ok(quote) => {
                found.offline_counter = Some(quote.counter);
                found.algorithm = Some(quote.algorithm);
                // For a last purchase that the log leaves out.
                self.ask_purchase_proof(found, [Some(quote.counter), before(quote.counter)]);
            }
            Err(Some(Status::COUNTER_EXHAUSTED)) => found.offline_counter = Some(Counter(u16::MAX)),
            Err(Some(Status::SECURITY_NOT_SATISFIED)) => {
                self.probe.note_needs_pin("the counter");
            }
            Err(Some(
                Status::FILE_NOT_FOUND | Status::UNKNOWN_INSTRUCTION | Status::UNKNOWN_CLASS,
            )) if application.purse_fen.is_none() || self.account != Account::Purse => {
                found.holds_account = false;
            }
            Err(Some(status)) => self.probe.note(format!("INITIALIZE answered {status}")),
            Err(None) => {}
        }
        let quote = self.initialize(card::INITIALIZE_FOR_LOAD.p2(p2), Some(keys.load));
        found.online_counter = quote.ok().map(|quote| quote.counter);
    }

    fn ask_purchase_proof(&mut self, found: &mut Examined, counters: [Option<Counter>; 2]) {
        for kind in purchase_types(self.account) {
            self.ask_proof(found, kind, counters);
        }
    }

    fn ask_proof(
        &mut self,
        found: &mut Examined,
        kind: TransactionType,
        counters: impl IntoIterator<Item = Option<Counter>>,
    ) {
        if found.proof_of(kind).is_some() {
            return;
        }
        let command = card::GET_TRANSACTION_PROVE.p2(kind.0);
        let given = counters.into_iter().flatten().find_map(|counter| {
            let stored = self.probe.ask(command, &counter).ok()?;
            Some(GivenProof {
                kind: kind.to_string(),
                counter,
                mac2: stored.mac2,
                tac: stored.tac,
            })
        });
        found.proofs.extend(given);
    }

    /// It moves nothing. Some cards refuse an amount of 0, so 1 fen is tried next.
    fn initialize<Quote: Wire>(
        &mut self,
        command: Command<Initialize, Quote>,
        known_index: Option<u8>,
    ) -> Result<Quote, Option<Status>> {
        let mut answer = Err(None);
        for key_index in known_index.into_iter().chain(USUAL_KEY_INDEXES) {
            let mut ask = |fen: u32| {
                let data = Initialize {
                    key_index,
                    amount: Amount::from_fen(fen),
                    terminal: TerminalId::default(),
                };
                self.probe.ask(command, &data)
            };
            answer = ask(0).or_else(|_| ask(1));
            if !matches!(answer, Err(Some(Status::KEY_NOT_FOUND))) {
                break;
            }
        }
        answer
    }
}

impl Examined {
    pub(crate) fn proof_of(&self, kind: TransactionType) -> Option<&GivenProof> {
        let kind = kind.to_string();
        self.proofs.iter().find(|proof| proof.kind == kind)
    }
}

fn before(counter: Counter) -> Option<Counter> {
    counter.0.checked_sub(1).map(Counter)
}

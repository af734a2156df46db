//! Was that purchase debited? The answer of the card alone. It moves no money.

use crate::{
    examination::{Examined, Examiner, PinUse, purchase_types},
    probe::Probe,
    show::{ApplicationView, LogEntry, survey},
    verdict::{Description, Ground, History, Verdict},
};
use fenpos_keys::{KeyFile, Role};
use fenpos_pboc::{
    Account, Algorithm, Cipher, Counter, Mac, Sequence, Serial, TransactionType, files::LogRecord,
    formula::Offline, scheme::Scheme,
};
use fenpos_reader::{LinkError, Port};
use serde::Serialize;

/// A TAC covers the PSAM's sequence number, which no card keeps. Where that is not given, this many
/// are tried, and a made-up TAC then passes once in 65,536 times.
const SEQUENCES_TRIED: u32 = 1 << 16;

/// Those that do not come out of the purse.
const OTHER_DEBITS: [TransactionType; 4] = [
    TransactionType::CASH_WITHDRAWAL,
    TransactionType::DEPOSIT_PURCHASE,
    TransactionType::DEBIT_FOR_UNLOCK,
    TransactionType::ONLINE_UNLOCK,
];

#[derive(Default)]
pub struct Question<'a> {
    pub purchase: Description,
    /// The purse, unless it is given.
    pub account: Option<Account>,
    pub sequence: Option<Sequence>,
    /// Master keys, with which to verify the proof.
    pub keys: &'a [KeyFile],
}

#[derive(Debug, Serialize)]
pub struct Answer {
    pub verdict: Verdict,
    pub rule: Ground,
    pub why: &'static str,
    pub serial: Option<String>,
    /// The card's proof, if it is that purchase's.
    pub tac: Option<Mac>,
    /// The sequence number under which the keys give that TAC.
    pub terminal_sequence: Option<Sequence>,
    /// The record of the log that the verdict rests on.
    pub record: Option<LogEntry>,
    pub applications: Vec<Examined>,
    pub notes: Vec<String>,
}

/// What one application's evidence comes to.
struct Finding {
    ground: Ground,
    tac: Option<Mac>,
    sequence: Option<Sequence>,
    record: Option<LogEntry>,
    note: Option<&'static str>,
}

impl From<Ground> for Finding {
    fn from(ground: Ground) -> Self {
        Self {
            ground,
            tac: None,
            sequence: None,
            record: None,
            note: None,
        }
    }
}

pub fn prove(
    port: &mut Port,
    schemes: &[Scheme],
    question: &Question<'_>,
    pin: PinUse,
) -> Result<Answer, LinkError> {
    let mut probe = Probe::new(port);
    let card = survey(&mut probe, schemes, None);
    probe.forget_pin_notes();
    let mut examiner = Examiner {
        probe: &mut probe,
        pin,
        account: question.account.unwrap_or(Account::Purse),
    };
    // Applications may share one proof, so none gets an INITIALIZE until all have been asked.
    let views = card.applications.iter();
    let mut applications: Vec<Examined> = views
        .clone()
        .map(|view| examiner.read_proofs(view, &question.purchase))
        .collect();
    for (view, found) in views.clone().zip(&mut applications) {
        examiner.read_counters(view, found);
    }

    let findings = views
        .zip(&applications)
        .filter(|(_, found)| found.holds_account)
        .map(|(view, found)| question.judge(view, found, card.serial.as_deref()));
    // Of several purses, one is enough for a debit, and it takes all to rule one out.
    let weight = |finding: &Finding| match finding.ground.verdict() {
        Verdict::Debited => 0,
        Verdict::Unknown => 1,
        Verdict::NotDebited => 2,
    };
    let mut finding = findings
        .min_by_key(weight)
        .unwrap_or(Ground::Undecided.into());
    if finding.ground.verdict() != Verdict::Debited && question.fits_another_account(&applications)
    {
        finding = Ground::OtherAccount.into();
    }
    let mut notes = probe.finish(!applications.is_empty())?;
    notes.extend(finding.note.map(String::from));
    Ok(Answer {
        verdict: finding.ground.verdict(),
        rule: finding.ground,
        why: finding.ground.why(),
        serial: card.serial,
        tac: finding.tac,
        terminal_sequence: finding.sequence,
        record: finding.record,
        applications,
        notes,
    })
}

impl Question<'_> {
    fn fits_another_account(&self, applications: &[Examined]) -> bool {
        let mut records = applications.iter().flat_map(|found| &found.records);
        self.account.is_none()
            && records.any(|record| {
                OTHER_DEBITS.contains(&record.kind) && self.purchase.identifies(record)
            })
    }

    fn judge(&self, view: &ApplicationView, found: &Examined, serial: Option<&str>) -> Finding {
        let [kind, _] = purchase_types(self.account.unwrap_or(Account::Purse));
        let history = History::new(&found.records, kind, found.offline_counter);
        let (ground, record) = history.judge(&self.purchase);
        let mut finding = Finding::from(ground);
        let mut entries = found.log.iter();
        finding.record = record
            .and_then(|record| entries.find(|entry| entry.record().as_ref() == Some(record)))
            .cloned();
        if ground == Ground::InLog && self.purchase.counter.is_none() {
            finding.note = Some(
                "without --counter, a second sale like it in the same second cannot be told from it",
            );
        }
        let own_serial = view
            .identity
            .get("serial")
            .and_then(|serial| serial.as_str());
        let ciphers = self.tac_ciphers(own_serial.or(serial), found.algorithm);
        match (ground, record) {
            // A card keeps only its last proof, and a later one of this type would be in the log.
            (Ground::InLog, Some(record)) if history.newest() == Some(record) => {
                finding.tac = found.proof_of(record.kind).map(|proof| proof.tac);
                self.verify_logged(record, &ciphers, &mut finding);
            }
            (Ground::Undecided, _) => {
                if let Some(tac) = self.verify_unlogged(found, &ciphers) {
                    finding = Ground::TacVerified.into();
                    (finding.tac, finding.sequence) = (Some(tac), self.sequence);
                }
            }
            _ => {}
        }
        if ground == Ground::InLog && !self.keys.is_empty() {
            if finding.tac.is_none() && finding.ground == ground {
                finding.note =
                    Some("the card no longer has this purchase's proof, so nothing was verified");
            } else if ciphers.is_empty() {
                finding.note =
                    Some("verifying needs a `tac` key, and the card's serial and algorithm");
            }
        }
        finding
    }

    /// One for each version of the keys.
    fn tac_ciphers(&self, serial: Option<&str>, algorithm: Option<u8>) -> Vec<Cipher> {
        let serial = serial.and_then(|serial| format!("{serial:0>20}").parse::<Serial>().ok());
        let Some((serial, algorithm)) = serial.zip(algorithm.and_then(Algorithm::from_id)) else {
            return Vec::new();
        };
        let masters = self
            .keys
            .iter()
            .filter_map(|file| file.master(Role::Tac).ok());
        masters
            .map(|master| master.diversified(algorithm, &[serial.factor()]))
            .map(|key| Cipher::for_tac(algorithm, &key))
            .collect()
    }

    fn verify_logged(&self, record: &LogRecord, ciphers: &[Cipher], finding: &mut Finding) {
        let Some(tac) = finding.tac.filter(|_| !ciphers.is_empty()) else {
            return;
        };
        let is_right = |sequence: &Sequence| {
            let sale = Offline {
                kind: record.kind,
                amount: record.amount,
                terminal: record.terminal,
                sequence: *sequence,
                when: record.when,
            };
            is_tac_of(&sale, tac, ciphers)
        };
        finding.sequence = match self.sequence {
            Some(given) => Some(given).filter(is_right),
            None => (0..SEQUENCES_TRIED).map(Sequence).find(is_right),
        };
        match (finding.sequence, self.sequence) {
            (Some(_), _) => finding.ground = Ground::TacVerified,
            (None, Some(_)) => (finding.ground, finding.tac) = (Ground::WrongTac, None),
            (None, None) => {
                finding.note = Some(
                    "these keys give that TAC under no sequence number up to 65535; give it with --sequence",
                );
            }
        }
    }

    /// With no log the TAC decides alone, so its sequence number is never guessed. A TAC does not
    /// cover the counter, which must therefore have moved by just one.
    fn verify_unlogged(&self, found: &Examined, ciphers: &[Cipher]) -> Option<Mac> {
        let Description {
            counter,
            amount,
            terminal,
            when,
        } = self.purchase;
        if counter.is_some() && counter.and_then(Counter::next) != found.offline_counter {
            return None;
        }
        let kinds = purchase_types(self.account.unwrap_or(Account::Purse));
        kinds.into_iter().find_map(|kind| {
            let sale = Offline {
                kind,
                amount: amount?,
                terminal: terminal?,
                sequence: self.sequence?,
                when: when?,
            };
            let tac = found.proof_of(kind)?.tac;
            is_tac_of(&sale, tac, ciphers).then_some(tac)
        })
    }
}

fn is_tac_of(sale: &Offline, tac: Mac, ciphers: &[Cipher]) -> bool {
    let input = sale.tac_input();
    ciphers.iter().any(|cipher| cipher.mac(&input) == tac)
}

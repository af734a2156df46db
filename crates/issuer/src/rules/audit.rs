//! Working a card's part of the books out again from its records, and comparing.

use super::{
    calendar::SettlementDay,
    card_summary::{CardSummary, Link},
    filed::{Filed, List, RowNumber, Slot, Standing, Suspense},
    ledger::{Line, Postings, Purpose},
    proofs,
    validity::is_same_transaction,
};
use fenpos_keys::{KeyError, Vault};
use fenpos_messages::{Backing, TransactionId};
use fenpos_pboc::{Amount, named_enum};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use utoipa::ToSchema;

named_enum! {
    /// What an audit found to be wrong.
    pub enum Check {
        Damaged = "damaged",
        Proof = "proof",
        BookedTwice = "booked_twice",
        Entries = "entries",
        Card = "card",
        List = "list",
        Balance = "balance",
        DayTotal = "day_total",
        Credits = "credits",
        Refunds = "refunds",
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Difference {
    pub check: Check,
    /// The card, the account or the line of a statement.
    pub subject: String,
    pub detail: String,
}

/// A record's place on an operator's list.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Listing {
    pub(crate) row: RowNumber,
    pub(crate) list: List,
    pub(crate) position: String,
    pub(crate) id: TransactionId,
}

/// All that is stored of one card, in no order.
#[derive(Default)]
pub(crate) struct CardFile {
    pub(crate) card: String,
    pub(crate) rows: Vec<(Filed, Link)>,
    pub(crate) lines: Vec<Line>,
    pub(crate) summary: CardSummary,
    pub(crate) is_marked_for_gaps: bool,
    pub(crate) listings: Vec<Listing>,
    /// What its records in archived years came to.
    pub(crate) archived: CardSummary,
    /// The table of each row that could not be read.
    pub(crate) damaged: Vec<String>,
}

#[derive(Default)]
pub(crate) struct CardAudit {
    pub(crate) records: u64,
    pub(crate) proofs_verified: u64,
    /// Their key version is no longer loaded.
    pub(crate) proofs_unchecked: u64,
    pub(crate) differences: Vec<Difference>,
}

/// What shows that a record happened: its own proof, or for fuel that of whatever ended its lock.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Proven {
    No,
    KeyMissing,
    Yes,
}

impl CardFile {
    pub(crate) fn new(card: &str) -> Self {
        Self {
            card: card.into(),
            ..Self::default()
        }
    }

    pub(crate) fn audit(&self, vault: &dyn Vault) -> Result<CardAudit, KeyError> {
        let mut audit = CardAudit::default();
        let mut faults: Vec<(Check, String)> = Vec::new();
        for table in &self.damaged {
            faults.push((
                Check::Damaged,
                format!("a row of `{table}` cannot be read, or contradicts itself"),
            ));
        }
        let mut rows: Vec<&(Filed, Link)> = self.rows.iter().collect();
        rows.sort_by_key(|(filed, _)| filed.row);
        if !self.summary_follows(&rows) {
            faults.push((
                Check::Card,
                "its row, or a link between its records, is not what its records give".into(),
            ));
        }

        let mut by_slot: BTreeMap<Slot, Vec<&Filed>> = BTreeMap::new();
        let mut current: BTreeMap<(Slot, TransactionId), &Filed> = BTreeMap::new();
        for (filed, _) in rows {
            for slot in Slot::all_of(&filed.record) {
                by_slot.entry(slot).or_default().push(filed);
            }
            current.insert((filed.slot(), filed.record.id), filed);
        }
        if !self.lists_follow(current.values().copied()) {
            faults.push((
                Check::List,
                "its places under `doubts`, `parked` and `refunds` are not what its records give"
                    .into(),
            ));
        }
        let mut lines: BTreeMap<(i64, String), Vec<&Line>> = BTreeMap::new();
        for line in &self.lines {
            lines
                .entry((line.slot, line.id.clone()))
                .or_default()
                .push(line);
        }

        let mut taken = BTreeSet::new();
        for (&(slot, id), &filed) in &current {
            audit.records += 1;
            let related = by_slot.get(&slot).map_or(&[][..], Vec::as_slice);
            // Its proof, or its first entries, may have left with an earlier year.
            let began_in_archive = self.archived.newest_row_if_reported(slot).is_some();
            if filed.takes_slot && !taken.insert(slot) {
                faults.push((
                    Check::BookedTwice,
                    format!("record {id} has a counter that another has taken"),
                ));
            }
            if matches!(
                filed.standing,
                Standing::Booked(Backing::Tac | Backing::Mac3, _)
            ) {
                match proven(vault, filed, related)? {
                    Proven::Yes => audit.proofs_verified += 1,
                    Proven::KeyMissing => audit.proofs_unchecked += 1,
                    Proven::No if began_in_archive && filed.record.proof.is_none() => {}
                    Proven::No => faults.push((
                        Check::Proof,
                        format!("record {id} is booked on a TAC or MAC3 that is wrong"),
                    )),
                }
            }
            let mut own_lines = lines
                .remove(&(slot.number(), id.to_string()))
                .unwrap_or_default();
            own_lines.sort_by_key(|line| line.step);
            let is_whole = !began_in_archive || own_lines.len() as i64 >= filed.ledger_entries;
            if is_whole && !entries_follow(filed, &own_lines, related, began_in_archive) {
                faults.push((
                    Check::Entries,
                    format!("the entries of record {id} are not those that it calls for"),
                ));
            }
        }
        for (_, id) in lines.keys() {
            faults.push((
                Check::Entries,
                format!("record {id} has entries, and is not in the books"),
            ));
        }

        let difference = |(check, detail)| Difference {
            check,
            subject: self.card.clone(),
            detail,
        };
        audit.differences = faults.into_iter().map(difference).collect();
        Ok(audit)
    }

    fn summary_follows(&self, rows_in_order: &[&(Filed, Link)]) -> bool {
        let mut summary = self.archived.clone();
        let mut rows = rows_in_order.iter();
        rows.all(|(filed, link)| summary.add(filed, filed.row.unwrap_or_default()) == *link)
            && summary == self.summary
            && summary.has_gaps() == self.is_marked_for_gaps
    }

    fn lists_follow<'a>(&self, records: impl Iterator<Item = &'a Filed>) -> bool {
        let listing = |filed: &Filed| {
            Some(Listing {
                row: filed.row?,
                list: filed.list()?,
                position: filed.position(),
                id: filed.record.id,
            })
        };
        let expected: BTreeSet<Listing> = records.filter_map(listing).collect();
        expected.len() == self.listings.len()
            && self.listings.iter().all(|found| expected.contains(found))
    }
}

fn proven(vault: &dyn Vault, filed: &Filed, related: &[&Filed]) -> Result<Proven, KeyError> {
    let record = &filed.record;
    let mut best = Proven::No;
    for Filed {
        record: witness, ..
    } in related
    {
        let is_itself = witness.id == record.id && is_same_transaction(witness, record);
        let ended_its_lock =
            record.kind.is_grey() && (witness.lock, witness.amount) == (record.lock, record.amount);
        if (is_itself || ended_its_lock) && witness.proof.is_some() && best != Proven::Yes {
            best = best.max(match proofs::verify(vault, witness)?.proof {
                Some(true) => Proven::Yes,
                Some(false) => Proven::No,
                None => Proven::KeyMissing,
            });
        }
    }
    Ok(best)
}

/// Posts the record's entries afresh, in the order of those that are stored, and compares.
fn entries_follow(
    filed: &Filed,
    lines: &[&Line],
    related: &[&Filed],
    began_in_archive: bool,
) -> bool {
    let blank = || Filed::waiting(filed.record.clone(), filed.received);
    let (mut replayed, mut postings, mut bookings) = (blank(), Postings::default(), 0);
    for line in lines {
        match line.purpose {
            Purpose::Hold => postings.hold(&mut replayed),
            Purpose::Release => postings.release(&mut replayed),
            Purpose::RefundDue => postings.set_aside_refund(&mut replayed),
            Purpose::RefundPaid => postings.end_refund(&mut replayed, true),
            Purpose::RefundWaived => postings.end_refund(&mut replayed, false),
            Purpose::RefundMade => postings.end_refund_as_made(&mut replayed),
            _ => {
                bookings += 1;
                postings.book(&mut replayed);
            }
        }
    }
    let is_the_same = postings.0.len() == lines.len()
        && postings.0.iter().zip(lines).all(|(entry, &line)| {
            let (day, late_from) = (line.day, line.late_from);
            entry.line(&line.merchant, SettlementDay { day, late_from }) == *line
        });

    let mut booking = Postings::default();
    booking.book(&mut blank());
    let moves_money = matches!(filed.standing, Standing::Booked(..)) && !booking.0.is_empty();
    // Of several reports of one fuel sale, only the one that took the slot has the money.
    let is_holder = |other: &&Filed| other.takes_slot && other.is_same_fuel_sale(filed);
    let echoes_another = !filed.takes_slot && (related.iter().any(is_holder) || began_in_archive);
    let is_booked_once = bookings == i32::from(moves_money) || (bookings == 0 && echoes_another);

    let suspense_agrees = replayed.suspense == filed.suspense
        || (filed.record.amount == Amount::ZERO && filed.suspense == Suspense::Nothing);
    is_the_same
        && is_booked_once
        && suspense_agrees
        && replayed.ledger_entries == filed.ledger_entries
}

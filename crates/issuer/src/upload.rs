//! Taking a batch of records. A bad one is kept aside, and never fails the others.

use crate::{
    books::{Books, make_answer_durable},
    caller::Caller,
    error::BooksError,
    parallel::{CORES, on_every_core, side_by_side},
    rules::{clearing::clear, filed::Slot, validity::fault_in, worksheet::Worksheet},
    store::tables::{Unreadable, lock_of},
};
use fenpos_messages::{Disposition, Receipt, Record, TransactionId, Verification, sha256_hex};
use fenpos_pboc::TerminalId;
use serde::Deserialize;
use serde_json::value::RawValue;

const LONGEST_REASON: usize = 300;
/// Fewer records than this do not repay a database transaction of their own.
const SMALLEST_PART: usize = 200;

/// A record whose MACs have been checked, and its place in its batch.
#[derive(Clone, Copy)]
struct Checked<'a> {
    place: usize,
    record: &'a Record,
    macs: Verification,
}

/// With no receipt if it contradicts an earlier edition of itself.
type Cleared<'a> = (Checked<'a>, Option<Receipt>);

fn clear_all<'a>(sheet: &mut Worksheet, batch: &[Checked<'a>]) -> Vec<Cleared<'a>> {
    sheet.reserve(batch.len());
    let is_taken = |checked: &Checked<'_>| clear(sheet, checked.record, checked.macs).is_ok();
    let taken: Vec<bool> = batch.iter().map(is_taken).collect();
    // Receipts are made last, because a later record of the batch can settle an earlier one.
    let with_receipt = |(checked, is_taken): (&Checked<'a>, bool)| {
        let filed = sheet.find(checked.record).filter(|_| is_taken);
        (
            *checked,
            filed.map(|filed| filed.receipt(checked.record.edition)),
        )
    };
    batch.iter().zip(taken).map(with_receipt).collect()
}

impl Books {
    /// How many parts of batches are worth clearing at once: enough to verify one while another is
    /// written, and few enough to leave loads a connection.
    pub fn most_parts_at_once(&self) -> usize {
        (self.store.most_writers * 3 / 4).max(2)
    }

    /// Where the database has several writers, a large batch is cleared in parts: one for each core,
    /// and one more to run while another waits for its commit.
    pub fn parts_for(&self, records: usize) -> usize {
        let most = (*CORES + 1).min(self.store.most_writers / 2);
        (records / SMALLEST_PART).min(most).max(1)
    }

    /// Cards share nothing but totals, so parts with different cards can be committed apart.
    fn clear_batch<'a>(
        &self,
        batch: &[Checked<'a>],
        drained: Option<TerminalId>,
    ) -> Result<Vec<Cleared<'a>>, BooksError> {
        let count = self.parts_for(batch.len());
        if count == 1 {
            return self.clear_part(batch, drained);
        }
        let part = |number: usize| {
            let is_its =
                |checked: &&Checked<'_>| lock_of(checked.record.card) as usize % count == number;
            Vec::from_iter(batch.iter().filter(is_its).copied())
        };
        let mut cleared = Vec::with_capacity(batch.len());
        for part in side_by_side(&Vec::from_iter(0..count), |number| {
            self.clear_part(&part(*number), None)
        }) {
            cleared.extend(part?);
        }
        cleared.sort_by_key(|(checked, _)| checked.place);
        if drained.is_some() {
            self.clear_part(&[], drained)?;
        }
        Ok(cleared)
    }

    /// `drained` names a terminal that has nothing older than these still to send.
    fn clear_part<'a>(
        &self,
        part: &[Checked<'a>],
        drained: Option<TerminalId>,
    ) -> Result<Vec<Cleared<'a>>, BooksError> {
        let slots = part.iter().flat_map(|checked| Slot::all_of(checked.record));
        self.work_on(slots, |sheet, tables| {
            if let Some(terminal) = drained {
                tables.note_drained(terminal, sheet.now)?;
            }
            let cleared = clear_all(sheet, part);
            if !part.is_empty() {
                make_answer_durable(sheet, tables)?;
            }
            Ok(cleared)
        })
    }

    /// Takes records as they came over the wire. One that cannot be read is kept as it is.
    pub fn upload_raw(
        &self,
        caller: &Caller,
        raw: &[Box<RawValue>],
        drained: bool,
    ) -> Result<Vec<Receipt>, BooksError> {
        let (mut records, mut receipts) = (Vec::new(), Vec::new());
        for text in raw.iter().map(|raw| raw.get()) {
            match serde_json::from_str(text) {
                Ok(record) => records.push(record),
                Err(error) => {
                    receipts.extend(self.set_aside(
                        caller,
                        text,
                        &format!("unreadable: {error}"),
                    )?);
                }
            }
        }
        receipts.extend(self.upload(caller, &records, drained)?);
        Ok(receipts)
    }

    /// `drained` says that the caller has nothing older still to send.
    pub fn upload(
        &self,
        caller: &Caller,
        records: &[Record],
        drained: bool,
    ) -> Result<Vec<Receipt>, BooksError> {
        // The MACs are verified before any card is locked.
        let (mut batch, mut unfit) = (Vec::with_capacity(records.len()), Vec::new());
        let verified = on_every_core(records, |record| self.verify(caller, record));
        for (record, verified) in records.iter().zip(verified) {
            match (verified, fault_in(record)) {
                (Err(BooksError::Forbidden(fault)), _) => unfit.push((record, fault)),
                (_, Some(fault)) => unfit.push((record, fault.into())),
                (macs, None) => batch.push(Checked {
                    place: batch.len(),
                    record,
                    macs: macs?,
                }),
            }
        }

        let drained_terminal = match caller {
            Caller::Terminal(terminal) if drained => Some(*terminal),
            _ => None,
        };
        let mut receipts = Vec::with_capacity(records.len());
        for (Checked { record, .. }, receipt) in self.clear_batch(&batch, drained_terminal)? {
            let Some(mut receipt) = receipt else {
                unfit.push((record, "it contradicts an earlier edition of itself".into()));
                continue;
            };
            if receipt.disposition == Disposition::Waiting
                && (drained || record.lock.is_some())
                && let Some(reviewed) = self.review(record)?
            {
                receipt = reviewed.receipt(record.edition);
            }
            receipts.push(receipt);
        }
        for (record, fault) in unfit {
            let text = serde_json::to_string(record).unwrap_or_default();
            receipts.extend(self.set_aside(caller, &text, &fault)?);
        }
        Ok(receipts)
    }

    /// Keeps what has no place among a card's records. It gets a receipt if it has an id.
    fn set_aside(
        &self,
        caller: &Caller,
        text: &str,
        reason: &str,
    ) -> Result<Option<Receipt>, BooksError> {
        #[derive(Deserialize)]
        struct Heading {
            id: TransactionId,
            edition: u32,
        }
        let reason: String = reason.chars().take(LONGEST_REASON).collect();
        let unreadable = Unreadable {
            digest: sha256_hex(text),
            sender: caller.name(),
            reason: fenpos_input::printable(&reason),
            received: self.now(),
        };
        self.store.transact(|tables| {
            tables.keep_unreadable(&unreadable, text)?;
            tables.await_standby()
        })?;
        Ok(serde_json::from_str(text)
            .ok()
            .map(|Heading { id, edition }| Receipt {
                id,
                edition,
                disposition: Disposition::Parked,
                backing: None,
                reason: Some(unreadable.reason),
            }))
    }
}

//! Taking a batch of records. A bad one is kept aside, and never fails the others.

use crate::{
    books::{Books, make_answer_durable},
    caller::Caller,
    error::BooksError,
    parallel::on_every_core,
    rules::{clearing::clear, filed::Slot, validity::fault_in, worksheet::Worksheet},
    store::tables::Unreadable,
};
use fenpos_messages::{Disposition, Receipt, Record, TransactionId, Verification, sha256_hex};
use serde::Deserialize;
use serde_json::value::RawValue;

const LONGEST_REASON: usize = 300;

/// Gives each record's receipt, or none if it contradicts an earlier edition of itself.
fn clear_batch(sheet: &mut Worksheet, batch: &[(&Record, Verification)]) -> Vec<Option<Receipt>> {
    let taken: Vec<Option<&Record>> = batch
        .iter()
        .map(|(record, checked)| clear(sheet, record, *checked).ok().map(|()| *record))
        .collect();
    // Receipts are made last, because a later record of the batch can settle an earlier one.
    let receipt = |record: &Record| Some(sheet.find(record)?.receipt(record.edition));
    taken.into_iter().map(|record| receipt(record?)).collect()
}

impl Books {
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
                (checked, None) => batch.push((record, checked?)),
            }
        }

        let slots = batch.iter().flat_map(|(record, _)| Slot::all_of(record));
        let cleared = self.work_on(slots, |sheet, tables| {
            if let (Caller::Terminal(terminal), true) = (caller, drained) {
                tables.note_drained(*terminal, sheet.now)?;
            }
            let receipts = clear_batch(sheet, &batch);
            if !batch.is_empty() {
                make_answer_durable(sheet, tables)?;
            }
            Ok(receipts)
        })?;

        let mut receipts = Vec::with_capacity(records.len());
        for ((record, _), receipt) in batch.into_iter().zip(cleared) {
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

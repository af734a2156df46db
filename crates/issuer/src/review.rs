//! Settling a doubt from the card's records on either side of it.

use crate::{
    Books, BooksError, Caller, StoreError,
    desk::{Desk, ROW_COLUMNS, Row, Slot},
    proofs,
    store::Value,
};
use fenpos_pboc::{Amount, Counter};
use fenpos_terminal::{Backing, Disposition, Record};

/// A terminal's word that it holds nothing back may have been this long on its way.
const DRAIN_MARGIN_SECONDS: i64 = 600;

impl Books {
    /// Returns the record as it stands afterwards.
    pub(crate) fn review(&self, record: &Record) -> Result<Option<Row>, BooksError> {
        // The card came back with another sale's proof, and that sale may be what fills the gap.
        let is_contradicted = self.verify(&Caller::Local, record)?.proof == Some(false);
        let slot = Slot::of(record);
        self.at_desk(Slot::all_of(record).collect(), |desk| {
            let Some(mut row) = desk.find(slot, record.id).cloned() else {
                return Ok(None);
            };
            if row.state == Disposition::Waiting
                && !record.kind.is_online()
                && !is_contradicted
                && desk.shows_debit(&row)?
            {
                desk.book(&mut row, Backing::Issuer)?;
                desk.put(row.clone());
            }
            Ok(Some(row))
        })
    }
}

impl Desk<'_> {
    /// The records that took the slots from `first` to the end of its counter, in order.
    fn taken_from(&mut self, first: Slot, most: i64) -> Result<Vec<Row>, StoreError> {
        let statement = format!(
            "SELECT {ROW_COLUMNS} FROM records WHERE card = $1 AND slot >= $2 AND slot <= $3 AND flags & 1 = 1 ORDER BY slot LIMIT $4"
        );
        let range = [first.number, first.number | (Slot::COUNTERS - 1), most].map(Value::Integer);
        self.sql
            .query(
                &statement,
                &[&[Value::text(first.card)], &range[..]].concat(),
            )?
            .iter()
            .map(|row| Row::read(row))
            .collect()
    }

    fn shows_debit(&mut self, doubt: &Row) -> Result<bool, StoreError> {
        let (record, slot) = (&doubt.record, Slot::of(&doubt.record));
        let is_rival = |other: &Row| {
            let same_sale = record.lock.is_some()
                && (other.record.lock, other.record.amount) == (record.lock, record.amount);
            other.record.id != record.id && other.state != Disposition::Voided && !same_sale
        };
        let Some(next) = self.taken_from(slot, 1)?.pop().filter(|next| next.verified) else {
            return Ok(false);
        };
        if self.rows(slot).iter().any(is_rival) {
            return Ok(false);
        }
        // A card cannot be locked again until it is unlocked, and only this amount can unlock it.
        // Fuel or a GMAC shows that the lock took hold; a lock torn before either may not have.
        if record.kind.is_grey() {
            return Ok(record.amount > Amount::ZERO || record.gmac.is_some());
        }
        // Fares repeat, so the gap is ours only if no terminal can still bring a record for it. That
        // can be known only of an enrolled fleet.
        let statement = "SELECT id FROM terminals WHERE token_hash IS NOT NULL AND id = $1";
        if self
            .sql
            .first(statement, &[Value::text(record.terminal)])?
            .is_none()
        {
            return Ok(false);
        }
        let statement =
            "SELECT id FROM terminals WHERE token_hash IS NOT NULL AND drained < $1 LIMIT 1";
        let awaited = self
            .sql
            .first(
                statement,
                &[Value::Integer(next.received + DRAIN_MARGIN_SECONDS)],
            )?
            .is_some();
        let (Some(mut balance), false) = (record.balance.checked_sub(record.amount), awaited)
        else {
            return Ok(false);
        };
        if Some(next.record.counter) != record.counter.next() {
            return Ok(false);
        }
        if balance == next.record.balance {
            return Ok(true);
        }
        // The holder may have loaded the card in between.
        for transfer in self.taken_from(
            Slot::new(record.card, record.account, true, Counter(0)),
            Slot::COUNTERS,
        )? {
            let between = (record.time..=next.record.time).contains(&transfer.record.time)
                && transfer.record.balance == balance;
            balance = proofs::online(&transfer.record)
                .and_then(|online| online.new_balance())
                .filter(|_| between)
                .unwrap_or(balance);
        }
        Ok(balance == next.record.balance)
    }
}

//! Clearing: uploads come at least once and in any order, and each is booked exactly once.

use crate::{
    Books, BooksError, Caller, StoreError,
    desk::{Desk, Row, Slot},
    store::Value,
};
use fenpos_pboc::{Account, Amount};
use fenpos_terminal::{
    Backing, Disposition, Kind, Receipt, Record, Status, TransactionId, Verification,
};
use serde_json::value::RawValue;

/// What makes a record meaningless, whatever its MACs.
pub(crate) fn fault_in(record: &Record) -> Option<&'static str> {
    let has_lock = record.kind.is_grey() || record.kind == Kind::OnlineUnlock;
    let account_fits = match record.kind {
        _ if has_lock => record.account == Account::Fuel,
        Kind::Purchase => record.account != Account::Fuel,
        Kind::CompoundPurchase => record.account == Account::Purse,
        Kind::CashWithdrawal => record.account == Account::Deposit,
        Kind::Load => true,
        _ => record.account != Account::Purse,
    };
    let own_lock = |lock: fenpos_terminal::Lock| {
        (lock.counter, lock.when) == (record.counter, record.when)
            && (record.kind == Kind::Unlock || lock.terminal == record.terminal)
    };
    let unfit = |text: &String| text.len() > 500 || text.contains('\0');
    let texts = record
        .decision
        .iter()
        .flat_map(|decision| [&decision.by, &decision.reason]);
    if !account_fits
        || has_lock != record.lock.is_some()
        || (record.kind.is_grey() && !record.lock.is_some_and(own_lock))
    {
        Some("its kind, account and lock do not fit together")
    } else if record.holder.is_some() && !matches!(record.kind, Kind::Load | Kind::Unload) {
        Some("only a load or an unload names a holder")
    } else if texts.chain(&record.holder).any(unfit) {
        Some("a name in it is too long, or is not text")
    } else {
        None
    }
}

/// Whether two editions agree on all that cannot change.
pub(crate) fn is_same_transaction(old: &Record, new: &Record) -> bool {
    let fixed = |record: &Record| {
        (
            record.kind,
            record.terminal,
            record.when,
            record.balance,
            record.random,
            record.overdraft,
            record.lock,
        )
    };
    fixed(old) == fixed(new) && old.holder == new.holder && old.amount == new.amount
}

/// An operator can say that fuel is paid for, but only the card can show that it was unlocked.
fn awaits_card(doubt: &Row, taker: &Row) -> bool {
    doubt.record.kind == Kind::Unlock
        && taker.is_decided()
        && is_same_sale(&doubt.record, &taker.record)
}

pub(crate) fn is_same_sale(one: &Record, other: &Record) -> bool {
    one.kind.is_grey()
        && other.kind.is_grey()
        && (one.lock, one.amount) == (other.lock, other.amount)
}

enum Ruling {
    Book(Backing),
    Void(&'static str),
    Park(&'static str),
    Wait,
}

fn rule(record: &Record, checked: Verification) -> Ruling {
    let attested = record
        .attestation
        .filter(|_| checked.attestation == Some(true) && record.kind.is_online());
    let by_proof = if matches!(record.kind, Kind::Unload | Kind::OnlineUnlock) {
        Backing::Mac3
    } else {
        Backing::Tac
    };
    match (record.status, checked.proof, record.backing) {
        (Status::Suspect, ..) => Ruling::Park("suspect_card"),
        (_, Some(true), _) => Ruling::Book(by_proof),
        (Status::Declined | Status::Voided, ..) => Ruling::Void("voided_by_terminal"),
        (Status::Approved, _, Some(Backing::Operator)) if record.decision.is_some() => {
            Ruling::Book(Backing::Operator)
        }
        (_, Some(false), _) if !record.proof_uncertain => Ruling::Park(Receipt::WRONG_PROOF),
        (Status::Approved, None, _) if record.proof.is_some() => {
            Ruling::Park("unknown_key_version")
        }
        (Status::Approved, _, Some(Backing::Log)) if record.kind != Kind::Unload => {
            Ruling::Book(Backing::Log)
        }
        (Status::Approved, _, Some(Backing::Issuer)) => Ruling::Wait,
        (Status::Approved, ..) => Ruling::Park("no_proof"),
        _ if attested.is_some_and(|signed| signed.counter == record.counter) => {
            Ruling::Void("counter_unmoved")
        }
        _ if attested.is_some() && record.logged && record.kind != Kind::Unload => {
            Ruling::Book(Backing::Log)
        }
        _ => Ruling::Wait,
    }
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
                Err(error) => receipts.extend(self.set_aside(
                    caller,
                    text,
                    &format!("unreadable: {error}"),
                )?),
            }
        }
        receipts.extend(self.upload(caller, &records, drained)?);
        Ok(receipts)
    }

    pub(crate) fn upload(
        &self,
        caller: &Caller,
        records: &[Record],
        drained: bool,
    ) -> Result<Vec<Receipt>, BooksError> {
        let (checked, mut set_aside) = self.check_all(caller, records)?;
        let slots = checked
            .iter()
            .flat_map(|(record, _)| Slot::all_of(record))
            .collect();
        let cleared: Vec<Option<Receipt>> = self.at_desk(slots, |desk| {
            if let (Caller::Terminal(terminal), true) = (caller, drained) {
                desk.sql.query(
                    "UPDATE terminals SET drained = $2 WHERE id = $1",
                    &[Value::text(terminal), Value::Integer(desk.now)],
                )?;
            }
            desk.clear_all(&checked)
        })?;
        let mut receipts = Vec::with_capacity(records.len());
        for ((record, _), receipt) in checked.into_iter().zip(cleared) {
            match receipt {
                Some(waiting)
                    if waiting.disposition == Disposition::Waiting
                        && (drained || record.kind.is_grey()) =>
                {
                    receipts.push(
                        self.review(record)?
                            .map_or(waiting, |row| row.receipt(record.edition)),
                    );
                }
                Some(receipt) => receipts.push(receipt),
                None => set_aside.extend(self.set_record_aside(
                    caller,
                    record,
                    "it contradicts an earlier edition of itself",
                )?),
            }
        }
        receipts.append(&mut set_aside);
        Ok(receipts)
    }

    /// Verifies the MACs, before any lock is taken.
    pub(crate) fn check_all<'a>(
        &self,
        caller: &Caller,
        records: &'a [Record],
    ) -> Result<(Vec<Checked<'a>>, Vec<Receipt>), BooksError> {
        let (mut checked, mut set_aside) = (Vec::with_capacity(records.len()), Vec::new());
        for record in records {
            match (fault_in(record), self.verify(caller, record)) {
                (None, Ok(verification)) => checked.push((record, verification)),
                (_, Err(BooksError::Forbidden(fault))) => {
                    set_aside.extend(self.set_record_aside(caller, record, &fault)?)
                }
                (Some(fault), _) => set_aside.extend(self.set_record_aside(caller, record, fault)?),
                (None, Err(error)) => return Err(error),
            }
        }
        Ok((checked, set_aside))
    }

    fn set_record_aside(
        &self,
        caller: &Caller,
        record: &Record,
        reason: &str,
    ) -> Result<Option<Receipt>, BooksError> {
        self.set_aside(
            caller,
            &serde_json::to_string(record).unwrap_or_default(),
            reason,
        )
    }

    /// Keeps what has no place among a card's records, once however often it comes.
    fn set_aside(
        &self,
        caller: &Caller,
        text: &str,
        reason: &str,
    ) -> Result<Option<Receipt>, BooksError> {
        #[derive(serde::Deserialize)]
        struct Name {
            id: TransactionId,
            edition: u32,
        }
        let sender = match caller {
            Caller::Terminal(terminal) => terminal.to_string(),
            Caller::Operator(name) => name.clone(),
            Caller::Local => "local".into(),
        };
        let reason = fenpos_input::printable(&reason.chars().take(300).collect::<String>());
        let row = [
            fenpos_web::token_hash(text),
            sender,
            reason.clone(),
            text.to_owned(),
        ]
        .map(Value::Text);
        let row = [&row[..], &[Value::Integer(self.now())]].concat();
        self.store.transact(|sql| {
            sql.query(
                "INSERT INTO unreadable VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING",
                &row,
            )
        })?;
        let receipt = |Name { id, edition }| Receipt {
            id,
            edition,
            disposition: Disposition::Parked,
            backing: None,
            reason: Some(reason),
        };
        Ok(serde_json::from_str(text).ok().map(receipt))
    }
}

pub(crate) type Checked<'a> = (&'a Record, Verification);

impl Desk<'_> {
    /// Receipts are made last, because a later record of the batch can settle an earlier one.
    /// There is none for a record that contradicts an earlier edition of itself.
    pub(crate) fn clear_all(
        &mut self,
        checked: &[Checked<'_>],
    ) -> Result<Vec<Option<Receipt>>, BooksError> {
        let taken = checked
            .iter()
            .map(|(record, verification)| self.clear(record, *verification))
            .collect::<Result<Vec<bool>, _>>()?;
        let receipt = |record: &Record| {
            Some(
                self.find(Slot::of(record), record.id)?
                    .receipt(record.edition),
            )
        };
        Ok(checked
            .iter()
            .zip(taken)
            .map(|((record, _), taken)| receipt(record).filter(|_| taken))
            .collect())
    }

    fn clear(&mut self, record: &Record, checked: Verification) -> Result<bool, StoreError> {
        let known = self.find(Slot::of(record), record.id).cloned();
        let mut row = match known {
            Some(row) if !is_same_transaction(&row.record, record) => return Ok(false),
            // A repeat changes nothing, unless the key that it lacked has been loaded since.
            Some(row)
                if row.record.edition >= record.edition
                    && (row.state != Disposition::Waiting || checked.proof != Some(true)) =>
            {
                return Ok(true);
            }
            Some(row) => row,
            None => Row {
                reason: record.kind.is_online().then(|| "not_authorised".into()),
                ..Row::new(record.clone(), self.now)
            },
        };
        let refund_was_due = row.record.refund_due && row.state == Disposition::Booked;
        let unauthorised = row.reason.as_deref() == Some("not_authorised");
        row.record = Record {
            refund_due: record.refund_due || row.record.refund_due,
            ..record.clone()
        };
        match (row.state, rule(record, checked)) {
            (Disposition::Booked, Ruling::Void(_) | Ruling::Park(_))
                if record.amount > Amount::ZERO =>
            {
                row.reason = Some("terminal_disagrees".into())
            }
            (Disposition::Booked, _)
            | (Disposition::Voided, Ruling::Void(_) | Ruling::Wait)
            | (Disposition::Parked, Ruling::Wait) => {}
            (Disposition::Voided, Ruling::Book(_)) if row.takes => {}
            (_, Ruling::Book(_)) if unauthorised => row.state = Disposition::Parked,
            (_, Ruling::Book(backing)) => {
                row.verified = checked.proof == Some(true);
                self.book(&mut row, backing)?;
                self.put(row);
                return Ok(true);
            }
            (_, Ruling::Void(reason)) => self.void(&mut row, reason)?,
            (_, Ruling::Park(reason)) => {
                (row.state, row.reason) = (Disposition::Parked, Some(reason.into()))
            }
            (_, Ruling::Wait) => {
                if let Some(taker) = self
                    .taker(&row.record)
                    .filter(|taker| !awaits_card(&row, taker))
                    .cloned()
                {
                    self.yield_to(&mut row, &taker)?;
                }
            }
        }
        if row.state == Disposition::Booked && row.record.refund_due && !refund_was_due {
            self.post_refund_due(&mut row)?;
        }
        self.put(row);
        Ok(true)
    }

    /// The other record that has taken this one's slot.
    pub(crate) fn taker(&self, record: &Record) -> Option<&Row> {
        self.rows(Slot::of(record))
            .iter()
            .find(|other| other.takes && other.record.id != record.id)
    }

    pub(crate) fn void(&mut self, row: &mut Row, reason: &str) -> Result<(), StoreError> {
        (row.state, row.reason) = (Disposition::Voided, Some(reason.into()));
        self.post_release(row)
    }

    /// Settles a doubt whose counter another record has taken.
    fn yield_to(&mut self, row: &mut Row, taker: &Row) -> Result<(), StoreError> {
        if is_same_sale(&row.record, &taker.record) {
            (row.state, row.backing, row.reason) =
                (taker.state, taker.backing, taker.reason.clone());
        } else if row.record.kind.is_grey() && row.record.amount > Amount::ZERO {
            // Fuel was given, so it is not for the books to forget it.
            (row.state, row.reason) = (Disposition::Parked, Some("counter_taken".into()));
        } else {
            self.void(row, "counter_taken")?;
        }
        Ok(())
    }

    /// Books a record, unless its counter is taken, and settles the doubts on that counter.
    pub(crate) fn book(&mut self, row: &mut Row, backing: Backing) -> Result<(), StoreError> {
        match self.taker(&row.record).cloned() {
            Some(mut taker) if is_same_sale(&row.record, &taker.record) => {
                if row.verified && taker.is_decided() {
                    (taker.verified, taker.backing) = (true, Some(backing));
                    self.put(taker.clone());
                }
                return self.yield_to(row, &taker);
            }
            Some(taker) => {
                let is_clone = taker.verified && row.verified;
                self.clones.extend(is_clone.then_some(row.record.card));
                (row.state, row.reason) = (
                    Disposition::Parked,
                    Some(if is_clone { "clone" } else { "counter_taken" }.into()),
                );
                return Ok(());
            }
            None => row.takes = true,
        }
        self.book_regardless(row, backing)?;
        let was_waived = |other: &Row| {
            other.state == Disposition::Voided
                && other.is_decided()
                && is_same_sale(&row.record, &other.record)
        };
        if row.state == Disposition::Booked
            && row.verified
            && self.rows(Slot::of(&row.record)).iter().any(was_waived)
        {
            row.reason = Some("debited_after_waiver".into());
        }
        let waiting = |other: &&Row| {
            other.state == Disposition::Waiting
                && other.record.id != row.record.id
                && !awaits_card(other, row)
        };
        for mut doubt in self
            .rows(Slot::of(&row.record))
            .iter()
            .filter(waiting)
            .cloned()
            .collect::<Vec<_>>()
        {
            self.yield_to(&mut doubt, row)?;
            self.put(doubt);
        }
        Ok(())
    }

    pub(crate) fn book_regardless(
        &mut self,
        row: &mut Row,
        backing: Backing,
    ) -> Result<(), StoreError> {
        let no_fuel = row.record.kind.is_grey() && row.record.amount == Amount::ZERO;
        row.state = if no_fuel {
            Disposition::Voided
        } else {
            Disposition::Booked
        };
        (row.backing, row.reason) = (Some(backing), no_fuel.then(|| "no_fuel".into()));
        self.post_booking(row)?;
        if row.record.refund_due {
            self.post_refund_due(row)?;
        }
        let Some(lock) = row
            .record
            .lock
            .filter(|_| row.record.kind == Kind::OnlineUnlock)
        else {
            return Ok(());
        };
        let sales = self.rows(Slot::of_lock(row.record.card, lock.counter));
        let is_it = |sale: &&Row| {
            let owed = if sale.is_decided() {
                Amount::ZERO
            } else {
                sale.record.amount
            };
            (sale.record.lock, owed) == (Some(lock), row.record.amount)
        };
        if let Some(mut sale) = sales
            .iter()
            .find(is_it)
            .filter(|_| sales.iter().all(|sale| !sale.takes))
            .cloned()
        {
            if sale.is_decided() {
                // Its debt was waived, and its lock has still used up a counter.
                sale.takes = true;
            } else {
                sale.verified = row.verified;
                self.book(&mut sale, backing)?;
            }
            self.put(sale);
        }
        Ok(())
    }
}

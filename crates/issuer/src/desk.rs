//! The records that one database transaction works on: read together, changed in memory, and
//! written together.

use crate::{
    BooksError, StoreError,
    store::{ENTRIES, RECORDS, Rows, Sql, Value},
};
use fenpos_pboc::{Account, Counter, Serial, TerminalId};
use fenpos_terminal::{Backing, Disposition, Reason, Receipt, Record, TransactionId};
use std::collections::BTreeMap;

/// Cards share this many locks, so that a large batch cannot fill PostgreSQL's lock table.
const CARD_LOCKS: u64 = 1024;
const DENY_LIST_LOCK: i64 = -2;
pub(crate) const ROW_COLUMNS: &str = "state, flags, list, reason, backing, steps, received, body";

/// One value of one of a card's counters. At most one transaction can have taken it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Slot {
    pub(crate) card: Serial,
    pub(crate) number: i64,
}

impl Slot {
    pub(crate) const COUNTERS: i64 = 1 << 16;

    pub(crate) fn new(card: Serial, account: Account, online: bool, counter: Counter) -> Self {
        let account = match account {
            Account::Purse => 0,
            Account::Deposit => 2,
            _ => 4,
        };
        Self {
            card,
            number: (account + i64::from(online)) * Self::COUNTERS + i64::from(counter.0),
        }
    }

    pub(crate) fn of(record: &Record) -> Self {
        Self::new(
            record.card,
            record.account,
            record.kind.is_online(),
            record.counter,
        )
    }

    pub(crate) fn of_lock(card: Serial, counter: Counter) -> Self {
        Self::new(card, Account::Fuel, false, counter)
    }

    /// The record's own slot and, for an online unlock, its lock's.
    pub(crate) fn all_of(record: &Record) -> impl Iterator<Item = Self> {
        std::iter::once(Self::of(record)).chain(
            record
                .lock
                .map(|lock| Self::of_lock(record.card, lock.counter)),
        )
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Row {
    pub(crate) record: Record,
    pub(crate) state: Disposition,
    /// It took its slot. Other records of the same fuel sale are booked without taking it.
    pub(crate) takes: bool,
    pub(crate) verified: bool,
    /// A load's funds are in suspense.
    pub(crate) held: bool,
    /// An operator owes it a decision on a refund.
    pub(crate) refund_open: bool,
    pub(crate) reason: Option<String>,
    pub(crate) backing: Option<Backing>,
    pub(crate) steps: i64,
    pub(crate) received: i64,
    pub(crate) stored: bool,
    pub(crate) changed: bool,
}

impl Row {
    pub(crate) fn new(record: Record, received: i64) -> Self {
        let (takes, verified, held, refund_open, stored) = Default::default();
        let state = Disposition::Waiting;
        Self {
            record,
            state,
            takes,
            verified,
            held,
            refund_open,
            reason: None,
            backing: None,
            steps: 0,
            received,
            stored,
            changed: true,
        }
    }

    pub(crate) fn read(values: &[Value]) -> Result<Self, StoreError> {
        let read = || {
            let [state, flags, list, reason, backing, steps, received, body] = values else {
                return None;
            };
            let flag = |bit: i64| flags.integer().is_some_and(|flags| flags & bit != 0);
            Some(Self {
                record: serde_json::from_str(body.str()?).ok()?,
                state: state.str()?.parse().ok()?,
                takes: flag(1),
                verified: flag(2),
                held: flag(4),
                refund_open: list.str() == Some("refunds"),
                reason: reason.str().map(str::to_owned),
                backing: backing.str().and_then(|backing| backing.parse().ok()),
                steps: steps.integer()?,
                received: received.integer()?,
                stored: true,
                changed: false,
            })
        };
        read().ok_or_else(|| StoreError("a stored record is damaged".into()))
    }

    /// The operator's list that it is on.
    pub(crate) fn list(&self) -> Option<&'static str> {
        match self.state {
            Disposition::Waiting => Some("doubts"),
            Disposition::Parked => Some("parked"),
            _ if self.refund_open => Some("refunds"),
            // Booked on a proof, although its terminal says that no money moved.
            Disposition::Booked if self.reason.is_some() => Some("parked"),
            _ => None,
        }
    }

    pub(crate) const VOIDED_BY_OPERATOR: &'static str = "voided_by_operator";

    /// Whether it rests on an operator's word, given here or at its terminal, and not on the card's.
    pub(crate) fn is_decided(&self) -> bool {
        match self.state {
            Disposition::Waiting | Disposition::Parked => false,
            _ if self.backing.is_some() => self.backing == Some(Backing::Operator),
            _ => {
                self.record.decision.is_some()
                    || self.reason.as_deref() == Some(Self::VOIDED_BY_OPERATOR)
            }
        }
    }

    fn values(&self, slot: Slot) -> Result<Vec<Value>, StoreError> {
        Ok(vec![
            Value::text(slot.card),
            Value::Integer(slot.number),
            Value::text(self.record.id),
            Value::Text(self.state.name().into()),
            Value::Integer(
                i64::from(self.takes) | i64::from(self.verified) << 1 | i64::from(self.held) << 2,
            ),
            Value::optional(self.list()),
            Value::optional(self.reason.as_ref()),
            Value::optional(self.backing),
            Value::Integer(self.steps),
            Value::Integer(self.received),
            Value::Text(
                serde_json::to_string(&self.record)
                    .map_err(|error| StoreError(error.to_string()))?,
            ),
        ])
    }

    pub(crate) fn receipt(&self, edition: u32) -> Receipt {
        Receipt {
            id: self.record.id,
            edition,
            disposition: self.state,
            backing: self.backing,
            reason: self.reason.clone(),
        }
    }
}

pub(crate) struct Desk<'a> {
    pub(crate) sql: &'a mut dyn Sql,
    pub(crate) now: i64,
    slots: BTreeMap<Slot, Vec<Row>>,
    merchants: BTreeMap<TerminalId, String>,
    pub(crate) entries: Rows,
    /// In order of name, so that two hosts cannot deadlock over them.
    pub(crate) holder_changes: BTreeMap<String, i64>,
    pub(crate) clones: Vec<Serial>,
}

impl<'a> Desk<'a> {
    pub(crate) fn open(
        sql: &'a mut dyn Sql,
        slots: Vec<Slot>,
        now: i64,
    ) -> Result<Self, StoreError> {
        let mut locks: Vec<i64> = slots
            .iter()
            .map(|slot| (u64::from_be_bytes(slot.card.factor().0) % (CARD_LOCKS - 3)) as i64)
            .collect();
        locks.sort_unstable();
        locks.dedup();
        sql.lock(&locks)?;
        let mut slots: BTreeMap<Slot, Vec<Row>> =
            slots.into_iter().map(|slot| (slot, Vec::new())).collect();
        let keys: Vec<(String, i64)> = slots
            .keys()
            .map(|slot| (slot.card.to_string(), slot.number))
            .collect();
        for values in sql.records_in(ROW_COLUMNS, &keys)? {
            let row = Row::read(&values)?;
            slots.entry(Slot::of(&row.record)).or_default().push(row);
        }
        let (merchants, entries, holder_changes, clones) = Default::default();
        Ok(Self {
            sql,
            now,
            slots,
            merchants,
            entries,
            holder_changes,
            clones,
        })
    }

    pub(crate) fn rows(&self, slot: Slot) -> &[Row] {
        self.slots.get(&slot).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn find(&self, slot: Slot, id: TransactionId) -> Option<&Row> {
        self.rows(slot).iter().find(|row| row.record.id == id)
    }

    pub(crate) fn put(&mut self, row: Row) {
        let rows = self.slots.entry(Slot::of(&row.record)).or_default();
        rows.retain(|other| other.record.id != row.record.id);
        rows.push(Row {
            changed: true,
            ..row
        });
    }

    /// A terminal that was never enrolled, as with the embedded issuer, is the merchant `local`.
    pub(crate) fn merchant(&mut self, terminal: TerminalId) -> Result<String, StoreError> {
        if let Some(merchant) = self.merchants.get(&terminal) {
            return Ok(merchant.clone());
        }
        let found = self.sql.first(
            "SELECT merchant FROM terminals WHERE id = $1",
            &[Value::text(terminal)],
        )?;
        let merchant = found
            .as_ref()
            .and_then(Value::str)
            .unwrap_or("local")
            .to_owned();
        self.merchants.insert(terminal, merchant.clone());
        Ok(merchant)
    }

    /// Writes all that changed. Returns the new rows of `records` and of `entries`.
    pub(crate) fn close(self) -> Result<(Rows, Rows), BooksError> {
        let (mut new, mut old) = (Rows::new(), Rows::new());
        for (slot, row) in self
            .slots
            .iter()
            .flat_map(|(slot, rows)| rows.iter().map(move |row| (*slot, row)))
        {
            if row.changed {
                if row.stored { &mut old } else { &mut new }.push(row.values(slot)?);
            }
        }
        for (shape, rows, all_new) in [
            (&RECORDS, &new, true),
            (&RECORDS, &old, false),
            (&ENTRIES, &self.entries, true),
        ] {
            if !rows.is_empty() {
                self.sql.write(shape, rows, all_new)?;
            }
        }
        for (holder, change) in &self.holder_changes {
            // One statement checks and changes, so two loads at once cannot both see the same money.
            let statement = "UPDATE holders SET balance = balance + $2 WHERE name = $1 AND balance + $2 >= 0 RETURNING balance";
            if self
                .sql
                .first(statement, &[Value::text(holder), Value::Integer(*change)])?
                .is_none()
            {
                return Err(BooksError::Refused(
                    Reason::HolderFunds,
                    format!("account {holder}"),
                ));
            }
        }
        deny(self.sql, &self.clones, true, "clone")?;
        Ok((new, self.entries))
    }
}

/// Changes the deny list, and returns how many cards that changed. Versions are given out under a
/// lock, so they become visible in order.
pub(crate) fn deny(
    sql: &mut dyn Sql,
    cards: &[Serial],
    denied: bool,
    reason: &str,
) -> Result<i64, StoreError> {
    if cards.is_empty() {
        return Ok(0);
    }
    sql.lock(&[DENY_LIST_LOCK])?;
    let before = sql
        .first("SELECT max(version) FROM denied", &[])?
        .and_then(|version| version.integer())
        .unwrap_or(0);
    let mut version = before;
    let statement = match denied {
        true => "INSERT INTO denied VALUES ($1, 1, $2, $3)
                 ON CONFLICT (card) DO UPDATE SET denied = 1, version = $2, reason = $3 WHERE denied.denied = 0 RETURNING version",
        false => "UPDATE denied SET denied = 0, version = $2, reason = $3 WHERE card = $1 AND denied = 1 RETURNING version",
    };
    for card in cards {
        let row = [
            Value::text(card),
            Value::Integer(version + 1),
            Value::text(reason),
        ];
        version += i64::from(sql.first(statement, &row)?.is_some());
    }
    Ok(version - before)
}

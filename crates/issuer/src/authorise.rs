//! Authorising a load, an unload, an overdraft update or an online unlock.

use crate::{
    Books, BooksError, Caller,
    clearing::{fault_in, is_same_transaction},
    desk::{Desk, Row, Slot},
    proofs,
    store::Value,
};
use fenpos_pboc::Mac;
use fenpos_terminal::{Disposition, Kind, Reason, Record};

fn refuse<T>(reason: Reason, message: &str) -> Result<T, BooksError> {
    Err(BooksError::Refused(reason, message.into()))
}

impl Books {
    /// MAC2 is returned only after the authorisation has been committed. No time-out reverses it.
    pub(crate) fn authorise(
        &self,
        caller: &Caller,
        record: &Record,
        mac1: Mac,
    ) -> Result<Mac, BooksError> {
        caller.may_act_for(record.terminal)?;
        let online = proofs::online(record)
            .ok_or("only a load, unload, overdraft update or online unlock is authorised");
        let online = fault_in(record)
            .map_or(online, Err)
            .map_err(|fault| BooksError::Invalid(fault.into()))?;
        let session = proofs::session(
            &*self.vault,
            record.card,
            &online,
            (record.key_version, record.algorithm, record.random),
        )?;
        if session.mac(&online.mac1_input()) != mac1 {
            return refuse(Reason::CardMacWrong, "MAC1 is wrong");
        }
        if online.new_balance().is_none() {
            return refuse(Reason::InsufficientFunds, "the card cannot hold the result");
        }
        self.at_desk(Slot::all_of(record).collect(), |desk| {
            match desk.find(Slot::of(record), record.id) {
                Some(row)
                    if row.state == Disposition::Waiting
                        && is_same_transaction(&row.record, record) =>
                {
                    Ok(())
                }
                Some(_) => refuse(Reason::IssuerRefused, "this transaction has already ended"),
                None => desk.admit(record),
            }
        })?;
        Ok(session.mac(&online.mac2_input(record.when)))
    }
}

impl Desk<'_> {
    fn admit(&mut self, record: &Record) -> Result<(), BooksError> {
        if let Some(lock) = record.lock {
            if self
                .grey_record(record.card, lock)
                .is_none_or(|held| held.amount != record.amount)
            {
                return refuse(
                    Reason::CardLocked,
                    "the issuer holds no such amount for this lock",
                );
            }
        } else if self
            .sql
            .first(
                "SELECT card FROM denied WHERE card = $1 AND denied = 1",
                &[Value::text(record.card)],
            )?
            .is_some()
        {
            return refuse(Reason::CardDenied, "by the issuer");
        }
        if self
            .rows(Slot::of(record))
            .iter()
            .any(|row| row.takes && row.verified)
        {
            return refuse(
                Reason::IssuerRefused,
                "the card's counter has been used before, so it may be a clone",
            );
        }
        // A change of nothing still proves that the account exists.
        self.holder_changes
            .extend(record.holder.iter().map(|holder| (holder.clone(), 0)));
        let mut row = Row::new(
            Record {
                edition: 0,
                ..record.clone()
            },
            self.now,
        );
        if record.kind == Kind::Load {
            self.post_hold(&mut row)?;
        }
        self.put(row);
        Ok(())
    }
}

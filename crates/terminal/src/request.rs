//! What a till asks of a terminal.

use crate::{error::Error, transaction::Terms};
use fenpos_messages::Kind;
use fenpos_pboc::{Account, Amount, Limit, Serial};

const LONGEST_NAME: usize = 128;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub operation: Operation,
    /// Makes a retry safe: the same order id is the same sale.
    pub order: Option<String>,
    /// The only card that may pay, for a fare that was worked out from what that card holds.
    pub card: Option<Serial>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Operation {
    Purchase {
        amount: Amount,
        account: Account,
    },
    /// A purse purchase that writes records in the same atomic step.
    CompoundPurchase {
        amount: Amount,
        records: Vec<CachedRecord>,
    },
    CashWithdrawal {
        amount: Amount,
    },
    Load {
        amount: Amount,
        account: Account,
        holder: Option<String>,
    },
    Unload {
        amount: Amount,
        account: Account,
        holder: Option<String>,
    },
    OverdraftUpdate {
        limit: Amount,
        account: Account,
    },
    /// With no amount, the card is locked and the sale stays open for the pump.
    Fuel {
        amount: Option<Amount>,
    },
    /// Completes whatever fuel sale has the card locked. `online` does without its GMAC.
    Unlock {
        online: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CachedRecord {
    pub sfi: u8,
    /// The record's number. With none, the record is found by its first byte.
    pub number: Option<u8>,
    pub data: Vec<u8>,
}

impl Request {
    pub fn terms(&self) -> Terms {
        let (kind, account, amount) = match self.operation {
            Operation::Purchase { amount, account } => (Kind::Purchase, account, Some(amount)),
            Operation::CompoundPurchase { amount, .. } => {
                (Kind::CompoundPurchase, Account::Purse, Some(amount))
            }
            Operation::CashWithdrawal { amount } => {
                (Kind::CashWithdrawal, Account::Deposit, Some(amount))
            }
            Operation::Load {
                amount, account, ..
            } => (Kind::Load, account, Some(amount)),
            Operation::Unload {
                amount, account, ..
            } => (Kind::Unload, account, Some(amount)),
            Operation::OverdraftUpdate { limit, account } => {
                (Kind::OverdraftUpdate, account, Some(limit))
            }
            Operation::Fuel { amount } => (Kind::Fuel, Account::Fuel, amount),
            Operation::Unlock { .. } => (Kind::Unlock, Account::Fuel, None),
        };
        Terms {
            kind,
            account,
            amount,
            holder: self.holder().cloned(),
        }
    }

    fn holder(&self) -> Option<&String> {
        match &self.operation {
            Operation::Load { holder, .. } | Operation::Unload { holder, .. } => holder.as_ref(),
            _ => None,
        }
    }

    pub fn check(&self) -> Result<(), Error> {
        let unfit = |name: &String| {
            name.trim().is_empty() || name.len() > LONGEST_NAME || name.contains(char::is_control)
        };
        let fault = match &self.operation {
            _ if self.order.iter().chain(self.holder()).any(unfit) => {
                "an order id or a holder's account is 1 to 128 bytes, with no control characters"
            }
            Operation::Purchase {
                account: Account::Fuel,
                ..
            } => "the fuel balance pays only for fuel",
            Operation::Unload {
                account: Account::Purse,
                ..
            } => "a purse cannot be unloaded",
            Operation::OverdraftUpdate {
                account: Account::Purse,
                ..
            } => "a purse has no overdraft",
            Operation::OverdraftUpdate { limit, .. } if Limit::new(*limit).is_none() => {
                "an overdraft limit is at most 167772.15"
            }
            Operation::CompoundPurchase { records, .. } if !(1..=8).contains(&records.len()) => {
                "a compound purchase writes 1 to 8 records"
            }
            Operation::CompoundPurchase { records, .. }
                if records.iter().any(|record| {
                    !(1..=30).contains(&record.sfi) || !(1..=249).contains(&record.data.len())
                }) =>
            {
                "a record has 1 to 249 bytes, and its file a short id from 1 to 30"
            }
            Operation::Unlock { .. } if self.order.is_some() => "an unlock takes no order id",
            _ => return Ok(()),
        };
        Err(Error::Invalid(fault.into()))
    }
}

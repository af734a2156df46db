//! What a till asks of a terminal.

use crate::{
    error::Error,
    transaction::{RefundOf, Terms},
};
use fenpos_messages::{Kind, RefundedSale};
use fenpos_pboc::{Account, Amount, Limit, Serial};
use std::time::Duration;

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
        account: Account,
    },
    /// Completes whatever fuel sale has the card locked. `online` does without its GMAC.
    Unlock {
        online: bool,
        account: Account,
    },
    /// A purse purchase that is declined if its card has paid at this terminal within that time.
    FixedPrice {
        amount: Amount,
        once_in: Duration,
    },
    /// `sale` is an id or an order id. With no amount, it gives back all that is left.
    Refund {
        sale: String,
        amount: Option<Amount>,
        in_cash: bool,
    },
    /// What a `Refund` to the card becomes, once its sale is found.
    RefundToCard {
        named: String,
        sale: RefundedSale,
        amount: Option<Amount>,
    },
    /// With no account, it collects for each that has credits.
    Collection {
        account: Option<Account>,
    },
    Redemption,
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
            Operation::Fuel { amount, account } => (Kind::Fuel, account, amount),
            Operation::Unlock { account, .. } => (Kind::Unlock, account, None),
            Operation::FixedPrice { amount, .. } => (Kind::Purchase, Account::Purse, Some(amount)),
            Operation::Refund {
                amount,
                in_cash: true,
                ..
            } => (Kind::CashRefund, Account::Purse, amount),
            Operation::Refund { amount, .. } => (Kind::Refund, Account::Purse, amount),
            Operation::RefundToCard { sale, amount, .. } => (Kind::Refund, sale.account, amount),
            Operation::Collection { account } => {
                (Kind::Collection, account.unwrap_or(Account::Purse), None)
            }
            Operation::Redemption => (Kind::Redemption, Account::Purse, None),
        };
        Terms {
            kind,
            account,
            amount,
            holder: self.holder().cloned(),
            refund_of: self.refund_of().map(Box::new),
        }
    }

    fn refund_of(&self) -> Option<RefundOf> {
        let (named, sale) = match &self.operation {
            Operation::Refund { sale, .. } => (sale.clone(), None),
            Operation::RefundToCard { named, sale, .. } => (named.clone(), Some(*sale)),
            _ => return None,
        };
        Some(RefundOf { named, sale })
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
            Operation::Fuel {
                account: Account::Deposit,
                ..
            }
            | Operation::Unlock {
                account: Account::Deposit,
                ..
            } => "only the fuel balance or the purse can be locked",
            Operation::Unlock { .. } if self.order.is_some() => "an unlock takes no order id",
            Operation::Refund { sale, .. } if unfit(sale) => {
                "a refund names its sale by its id or its order id"
            }
            Operation::Refund {
                amount: Some(Amount::ZERO),
                ..
            } => "a refund is of more than 0",
            Operation::Collection { .. } if self.order.is_some() => {
                "a collection takes no order id: each credit is collected once without one"
            }
            _ => return Ok(()),
        };
        Err(Error::Invalid(fault.into()))
    }
}

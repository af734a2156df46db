//! What a program asks a station to do.

use crate::failure::{Failure, Result};
use fenpos_pboc::{Account, Amount};
use fenpos_terminal::{CachedRecord, Operation, Request};

/// One transaction to run. Give it an [`order`](Self::order) id, and running it again is safe.
#[derive(Clone, Debug)]
#[must_use]
pub struct Sale {
    operation: Operation,
    order: Option<String>,
    holder: Option<String>,
    card: Option<String>,
    records: Vec<CachedRecord>,
}

impl Sale {
    fn of(operation: Operation) -> Self {
        Self {
            operation,
            order: None,
            holder: None,
            card: None,
            records: Vec::new(),
        }
    }

    /// From the purse or the deposit.
    pub fn purchase(amount: Amount, account: Account) -> Self {
        Self::of(Operation::Purchase { amount, account })
    }

    /// A purse purchase that writes each [`record`](Self::record) in the same atomic step.
    pub fn compound_purchase(amount: Amount) -> Self {
        Self::of(Operation::CompoundPurchase {
            amount,
            records: Vec::new(),
        })
    }

    /// From the deposit.
    pub fn cash_withdrawal(amount: Amount) -> Self {
        Self::of(Operation::CashWithdrawal { amount })
    }

    /// Paid in cash, unless a [`holder`](Self::holder) is named.
    pub fn load(amount: Amount, account: Account) -> Self {
        Self::of(Operation::Load {
            amount,
            account,
            holder: None,
        })
    }

    /// From the deposit or the fuel balance. Paid out in cash, unless a [`holder`](Self::holder) is named.
    pub fn unload(amount: Amount, account: Account) -> Self {
        Self::of(Operation::Unload {
            amount,
            account,
            holder: None,
        })
    }

    /// Sets the overdraft limit of the deposit or the fuel balance.
    pub fn overdraft_update(limit: Amount, account: Account) -> Self {
        Self::of(Operation::OverdraftUpdate { limit, account })
    }

    /// Locks the card, takes `amount` as what the pump gave, and unlocks.
    pub fn fuel(amount: Amount) -> Self {
        Self::of(Operation::Fuel {
            account: Account::Fuel,
            amount: Some(amount),
        })
    }

    /// Locks the card and leaves the sale open, for [`Station::finish_fuel`](crate::Station::finish_fuel).
    pub fn open_fuel() -> Self {
        Self::of(Operation::Fuel {
            account: Account::Fuel,
            amount: None,
        })
    }

    /// Completes the fuel sale that has the card locked, wherever it began.
    pub fn unlock() -> Self {
        Self::of(Operation::Unlock {
            account: Account::Fuel,
            online: false,
        })
    }

    /// The same under the issuer's own MAC, without the GMAC of the terminal that locked it.
    pub fn online_unlock() -> Self {
        Self::of(Operation::Unlock {
            account: Account::Fuel,
            online: true,
        })
    }

    /// Gives an approved sale back to the card that paid. `sale` is its id or its order id. With no
    /// amount, it gives all that is left of it.
    pub fn refund(sale: impl Into<String>, amount: Option<Amount>) -> Self {
        Self::of(Operation::Refund {
            sale: sale.into(),
            amount,
            in_cash: false,
        })
    }

    /// The same in cash, with no card. Pay only if it is approved.
    pub fn cash_refund(sale: impl Into<String>, amount: Option<Amount>) -> Self {
        Self::of(Operation::Refund {
            sale: sale.into(),
            amount,
            in_cash: true,
        })
    }

    /// Loads the credits that wait for the card.
    pub fn collection() -> Self {
        Self::of(Operation::Collection { account: None })
    }

    /// Takes the whole purse, to be paid out in cash, and closes the card.
    pub fn redemption() -> Self {
        Self::of(Operation::Redemption)
    }

    /// A purse purchase that is declined if the card has paid at this terminal within `once_in`.
    pub fn fixed_price(amount: Amount, once_in: std::time::Duration) -> Self {
        Self::of(Operation::FixedPrice { amount, once_in })
    }

    /// For fuel or an unlock: it is the purse that is locked, and not the fuel balance.
    pub fn of_purse(mut self) -> Self {
        match &mut self.operation {
            Operation::Fuel { account, .. } | Operation::Unlock { account, .. } => {
                *account = Account::Purse
            }
            _ => {}
        }
        self
    }

    /// The same order id is the same sale.
    pub fn order(self, order: impl Into<String>) -> Self {
        Self {
            order: Some(order.into()),
            ..self
        }
    }

    /// The account at the issuer that pays a load, or takes an unload.
    pub fn holder(self, holder: impl Into<String>) -> Self {
        Self {
            holder: Some(holder.into()),
            ..self
        }
    }

    /// Waits for the card with this serial, and leaves any other alone.
    pub fn only_card(self, serial: impl Into<String>) -> Self {
        Self {
            card: Some(serial.into()),
            ..self
        }
    }

    /// For a compound purchase: replaces the record of file `sfi` that starts with the same byte.
    pub fn record(self, sfi: u8, data: &[u8]) -> Self {
        self.with_record(CachedRecord {
            sfi,
            number: None,
            data: data.to_vec(),
        })
    }

    /// For a compound purchase: replaces record `number` of file `sfi`.
    pub fn numbered_record(self, sfi: u8, number: u8, data: &[u8]) -> Self {
        self.with_record(CachedRecord {
            sfi,
            number: Some(number),
            data: data.to_vec(),
        })
    }

    fn with_record(mut self, record: CachedRecord) -> Self {
        self.records.push(record);
        self
    }

    fn request(&self) -> Result<Request> {
        let Self {
            mut operation,
            order,
            mut holder,
            card,
            mut records,
        } = self.clone();
        match &mut operation {
            Operation::Load { holder: named, .. } | Operation::Unload { holder: named, .. } => {
                *named = holder.take()
            }
            Operation::CompoundPurchase {
                records: cached, ..
            } => cached.append(&mut records),
            _ => {}
        }
        if holder.is_some() || !records.is_empty() {
            return Err(Failure::usage(
                "only a load or an unload names a holder, and only a compound purchase has records",
            ));
        }
        let card = card
            .map(|serial| serial.parse())
            .transpose()
            .map_err(|error| Failure::usage(format_args!("the card's serial: {error}")))?;
        let request = Request {
            operation,
            order,
            card,
        };
        request.check()?;
        Ok(request)
    }
}

impl TryFrom<&Sale> for Request {
    type Error = Failure;

    fn try_from(sale: &Sale) -> Result<Self> {
        sale.request()
    }
}

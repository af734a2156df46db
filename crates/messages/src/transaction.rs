//! A transaction's id, its kind and its status.

use chrono::{DateTime, FixedOffset};
use fenpos_pboc::{hex_value, named_enum};
use std::ops::RangeInclusive;

hex_value! {
    /// The second in which it began, then eight random bytes.
    #[derive(PartialEq, Eq, PartialOrd, Ord, Hash)]
    TransactionId[12];
}

impl TransactionId {
    pub fn new(began: DateTime<FixedOffset>, nonce: u64) -> Self {
        Self::from_parts(began.timestamp(), nonce)
    }

    /// Every id of a transaction that began in this Unix second.
    pub fn of_second(second: i64) -> RangeInclusive<Self> {
        Self::from_parts(second, 0)..=Self::from_parts(second, u64::MAX)
    }

    fn from_parts(second: i64, nonce: u64) -> Self {
        let number = (second as u128) << 64 | u128::from(nonce);
        let [_, _, _, _, id @ ..] = number.to_be_bytes();
        Self(id)
    }
}

named_enum! {
    /// What a transaction does.
    #[non_exhaustive]
    pub enum Kind {
        Purchase = "purchase",
        CompoundPurchase = "compound_purchase",
        CashWithdrawal = "cash_withdrawal",
        Load = "load",
        Unload = "unload",
        OverdraftUpdate = "overdraft_update",
        Fuel = "fuel",
        /// Another terminal's fuel sale, completed here from its GMAC.
        Unlock = "unlock",
        OnlineUnlock = "online_unlock",
        /// A sale given back, whole or in part, as a load.
        Refund = "refund",
        /// The same in cash, with no card. A transaction shows it as a `refund` with `cash`.
        CashRefund = "cash_refund",
        /// A load of the credits that waited for the card at the issuer.
        Collection = "collection",
        /// The whole purse paid out in cash, which closes the card.
        Redemption = "redemption",
    }

    /// Where a transaction stands.
    #[non_exhaustive]
    pub enum Status {
        /// The money moved.
        Approved = "approved",
        /// Refused; no money moved.
        Declined = "declined",
        /// Was in doubt, and is shown not to have moved money.
        Voided = "voided",
        /// The card's MAC was wrong.
        Suspect = "suspect",
        /// Not known yet.
        InDoubt = "in_doubt",
        /// The fuel card is locked, and fuel may flow.
        Open = "open",
        /// Fuel was given, and its debit is not yet proved.
        Owed = "owed",
    }

    /// What an approval rests on.
    pub enum Backing {
        Mac2 = "mac2",
        Tac = "tac",
        Mac3 = "mac3",
        Log = "log",
        /// The card's other records at the issuer.
        Issuer = "issuer",
        Operator = "operator",
    }
}

impl Kind {
    /// Whether the issuer makes its MAC2.
    pub fn is_online(self) -> bool {
        self.is_load()
            || matches!(
                self,
                Self::Unload | Self::OverdraftUpdate | Self::OnlineUnlock
            )
    }

    /// Whether it puts money on the card.
    pub fn is_load(self) -> bool {
        matches!(self, Self::Load | Self::Refund | Self::Collection)
    }

    /// Whether a merchant is paid for it, and so can refund it.
    pub fn is_sale(self) -> bool {
        self.is_grey() || matches!(self, Self::Purchase | Self::CompoundPurchase)
    }

    /// Whether it ends with DEBIT FOR UNLOCK.
    pub fn is_grey(self) -> bool {
        matches!(self, Self::Fuel | Self::Unlock)
    }
}

impl Status {
    /// Whether it is known what became of the money.
    pub fn is_settled(self) -> bool {
        !matches!(self, Self::InDoubt | Self::Open | Self::Owed)
    }
}

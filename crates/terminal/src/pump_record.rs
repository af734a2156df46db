//! What the journal keeps of a lane's pump. These forms are stored as they are.

use chrono::{DateTime, FixedOffset};
use fenpos_messages::TransactionId;
use fenpos_pboc::{Amount, named_enum};
use fenpos_pump::{Baseline, Decimals, Delivered, Meter};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PumpRecord {
    /// As the settings name it.
    pub pump: String,
    pub decimals: Decimals,
    /// Every drop up to this reading is in a sale, or is listed as unpaid.
    pub meter: Option<Meter>,
    /// The last sale for which it may have been authorised.
    pub sale: Option<PumpSale>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PumpSale {
    pub id: TransactionId,
    pub baseline: Baseline,
    pub preset: Amount,
    /// Once the pump has said what it came to.
    pub delivered: Option<Delivered>,
}

named_enum! {
    pub enum UnpaidCause {
        /// The pump gave more than the card could pay.
        BeyondTheCard = "beyond_the_card",
        /// The totalisers moved with no card's sale to show for it, as when a pump is worked by hand.
        NoSale = "no_sale",
        /// The totalisers went back, so nobody knows what was given since their last reading.
        TotaliserReset = "totaliser_reset",
    }
}

/// Fuel that was given, and that no card is charged for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct UnpaidFuel {
    pub pump: String,
    /// When it was noticed.
    pub time: DateTime<FixedOffset>,
    pub cause: UnpaidCause,
    /// The sale beside which it was given, if there was one.
    pub sale: Option<TransactionId>,
    pub millilitres: u64,
    /// `None` if the pump counts only litres, and its price is not known.
    pub amount_fen: Option<u64>,
}

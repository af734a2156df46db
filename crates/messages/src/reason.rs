//! Why a transaction was not approved: a stable code, and what to do about it.

use fenpos_pboc::named_enum;

macro_rules! reasons {
    ($($variant:ident = $code:literal, $advice:literal;)*) => {
        named_enum! {
            /// Why a transaction was not approved.
            #[non_exhaustive]
            pub enum Reason { $(#[doc = $advice] $variant = $code),* }
        }

        impl Reason {
            /// A sentence that says what to do.
            pub fn advice(self) -> &'static str {
                match self { $(Self::$variant => $advice),* }
            }
        }
    };
}

reasons! {
    NoCard = "no_card", "No card was presented. Present one and try again.";
    Cancelled = "cancelled", "The sale was cancelled before any money moved.";
    NoReader = "no_reader", "The reader cannot be used. Check it with `fenpos doctor`.";
    CardRemoved = "card_removed", "Contact with the card was lost. Present the same card again.";
    CardUnreadable = "card_unreadable", "The card does not answer. Check that it is the right way round, or use another.";
    MalformedReply = "malformed_reply", "The card's reply was malformed. Present the same card again; if it recurs, check the reader.";
    ForeignCard = "foreign_card", "This terminal does not take this card. Use another, or add its scheme to the settings.";
    CardBlocked = "card_blocked", "The card is blocked. Its issuer can unblock or replace it.";
    CardDenied = "card_denied", "The card is on the deny list. Its holder should ask the issuer.";
    CardSuspect = "card_suspect", "This card once gave a wrong MAC here, and is refused. Its holder should ask the issuer.";
    CardExpired = "card_expired", "The card has expired. Its issuer can replace it.";
    CardNotYetValid = "card_not_yet_valid", "The card is not valid yet. Check the terminal's clock.";
    CardDatesInvalid = "card_dates_invalid", "The card's validity dates are not dates. Check the scheme's layout with `fenpos card show`.";
    CardLocked = "card_locked", "The card is locked by an unfinished fuel sale. Run `fenpos settle` at the terminal that locked it, or ask the issuer.";
    NotLocked = "not_locked", "The card is not locked, so there is nothing to unlock.";
    CardRefused = "card_refused", "The card refused. Run with --trace to see the exchange.";
    CardMacWrong = "card_mac_wrong", "The card's MAC is wrong: it is forged, damaged or has other keys. Take another means of payment.";
    KeyMismatch = "key_mismatch", "The card does not accept this terminal's MAC. It is another issuer's, or the scheme's factors are wrong.";
    WrongKeyVersion = "wrong_key_version", "There is no key for this card's key version or index. Load that version into the PSAM and the issuer.";
    UnknownAlgorithm = "unknown_algorithm", "The card uses an algorithm that its scheme does not list. Use another card.";
    CounterExhausted = "counter_exhausted", "The card's transaction counter is used up. Its issuer must replace it.";
    RecordLocked = "record_locked", "The card's record for this service is locked. Its holder should ask the issuer.";
    InsufficientFunds = "insufficient_funds", "The card holds too little. Load it, or pay another way.";
    PinRequired = "pin_required", "The card's PIN is needed. Enter it, or set FENPOS_PIN.";
    WrongPin = "wrong_pin", "The PIN is wrong. Enter it again, with care.";
    PinBlocked = "pin_blocked", "The PIN is blocked. The issuer can unblock it.";
    NoPsam = "no_psam", "There is no usable PSAM. Check that it is seated, with `fenpos doctor`.";
    PsamLocked = "psam_locked", "The PSAM is locked. Unblock it with `fenpos psam unblock`.";
    PsamLastTry = "psam_last_try", "One more forged card would lock the PSAM, and the issuer cannot be asked about this one. Take a payment, even of 0, from a card that has paid here before, or restore the link.";
    PsamChanged = "psam_changed", "Another PSAM is in the reader. Put the first back, or restart the terminal.";
    PsamFailed = "psam_failed", "The PSAM failed. Check it, then run `fenpos recover`.";
    PumpUnavailable = "pump_unavailable", "The pump cannot start a sale. Check it with `fenpos doctor`.";
    IssuerUnreachable = "issuer_unreachable", "The issuer cannot be reached. Try again when the link is back.";
    IssuerRefused = "issuer_refused", "The issuer refused. Ask its operator.";
    HolderFunds = "holder_funds", "The holder's account is unknown or holds too little. Fund it, or pay in cash.";
    OfflineAmount = "offline_amount", "The amount is above the limit for sales while the issuer is away. Restore the link, or pay another way.";
    OfflineBacklog = "offline_backlog", "Too many transactions wait for the issuer. Run `fenpos settle`.";
    DenyListStale = "deny_list_stale", "The deny list is too old. Run `fenpos settle`.";
    Interrupted = "interrupted", "The terminal stopped in the middle of it. Present the same card, and run `fenpos recover`.";
    JournalFailed = "journal_failed", "The journal could not be written. Free its disk, then run `fenpos recover`.";
    NoEvidence = "no_evidence", "The card no longer shows what happened. The issuer or an operator must decide.";
    NoMoneyMoved = "no_money_moved", "No money moved.";
    SaleNotFound = "sale_not_found", "The issuer has no such sale. Check the order id, or give the receipt's ID; if another terminal made it, settle there first.";
    SaleNotApproved = "sale_not_approved", "Only an approved purchase or fuel sale can be refunded. If it is in doubt, recover it first.";
    RefundTooLarge = "refund_too_large", "That is more than is left of the sale. Refund what is left, or nothing.";
    RefundMustBeWhole = "refund_must_be_whole", "Another card paid the same order, so this payment is refunded whole. Give no amount.";
    AlreadyRefunded = "already_refunded", "This refund's order id has been used for this sale at another terminal. Look there; another refund needs another order id.";
    WrongCard = "wrong_card", "This is not the card that paid. Present that one, or refund in cash.";
    NoCredit = "no_credit", "Nothing waits for this card. If a collection was torn, present the card where it tore.";
    AlreadyCharged = "already_charged", "This card has just paid here, and was not charged again.";
    BadList = "bad_list", "The list has bad rows, so none of it was taken. Correct them, and import it again.";
    BalanceFrozen = "balance_frozen", "A terminal may still hold sales of the lost card. Settle at each one that is named, or override with a reason.";
    CardNotDenied = "card_not_denied", "Only a denied or closed card can be replaced. Deny it first.";
    CardRetired = "card_retired", "The card has been replaced or closed, which cannot be undone. Use another card.";
}

impl Reason {
    /// What to do, and then the particulars of the case, unless they begin with it already.
    pub fn advice_with(self, detail: &str) -> String {
        let advice = self.advice();
        if detail.starts_with(advice) {
            detail.to_owned()
        } else {
            format!("{advice}\n{detail}")
        }
    }
}

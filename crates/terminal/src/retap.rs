//! A card that is tapped again: whether it continues an earlier sale, and whether it may start another.

use crate::{
    lane::Lane,
    request::Request,
    state::State,
    transaction::{Origin, Transaction},
    verdict::Suspicion,
};
use fenpos_messages::Kind;
use fenpos_pboc::{Amount, Serial};

/// Goods can be refunded if two cards pay. Cash, loads and fuel cannot be taken back.
pub(crate) fn card_that_must_return(torn: &Transaction) -> Option<Serial> {
    match torn.terms.kind {
        Kind::Purchase | Kind::CompoundPurchase => None,
        Kind::Fuel if torn.amount() == Amount::ZERO => None,
        _ => torn.card(),
    }
}

/// A card that accepts any MAC is caught each time at no cost, and its serial may be an honest
/// holder's. Any other suspect bars its serial.
pub(crate) fn bars_its_card(earlier: &Transaction) -> bool {
    matches!(earlier.state, State::Suspect(_, suspicion) if suspicion != Suspicion::AcceptsAnyMac)
}

/// Whether a request is the same sale as an earlier transaction of the card in hand.
pub(crate) fn continues(lane: &Lane<'_>, request: &Request, earlier: &Transaction) -> bool {
    if let Some(order) = &request.order {
        return earlier.order() == Some(order)
            && (earlier.may_have_moved_money() || bars_its_card(earlier));
    }
    let age = (lane.journal.clock.now() - earlier.time).abs().to_std();
    can_be_retapped(request)
        && earlier.awaits_retap()
        && earlier.is_for(&request.terms())
        && age.is_ok_and(|age| age <= lane.policy.retap_window)
}

/// Staged fuel names no amount, an unlock goes by the card's own state, and a cash refund has no card.
fn can_be_retapped(request: &Request) -> bool {
    let terms = request.terms();
    terms.kind != Kind::CashRefund && (terms.amount.is_some() || terms.takes_all_by_default())
}

/// What a later request will know this one by.
pub(crate) fn origin_of(request: &Request) -> Origin {
    match &request.order {
        Some(order) => Origin::Order(order.clone()),
        None => Origin::Tap {
            result_unreported: can_be_retapped(request),
        },
    }
}

//! An operator's credits: granting, withdrawing, listing and expiring them.

use crate::{
    books::{Books, post},
    caller::Caller,
    consequences::{collectable, payee_of},
    error::{BooksError, Stored, invalid},
    instruction::{NewCredit, Table, checked_text},
    list_effects::{Effect, Effects},
    paging::Page,
    rules::{
        credits::{Credit, CreditSource, CreditState},
        ledger::{LedgerAccount, Purpose, Transfer},
    },
    store::tables::Tables,
};
use chrono::{DateTime, FixedOffset, NaiveDate};
use fenpos_messages::WaitingCredit;
use fenpos_pboc::{Amount, Serial};
use serde_json::json;
use std::collections::{BTreeMap, BTreeSet};

/// A card can collect more than these, in a further collection.
const MOST_AT_ONCE: usize = 24;

fn paid_in(purpose: Purpose, credit: &Credit, sign: i64) -> Transfer {
    let accounts = (LedgerAccount::Bank, LedgerAccount::Credits);
    Transfer::new(
        purpose,
        credit.key(),
        accounts,
        sign * i64::from(credit.amount.fen()),
    )
}

/// What one row would do. `listed` has the line of each card and reference that the list had before it.
fn effect_of(
    tables: &mut dyn Tables,
    (new, line): (&NewCredit, u64),
    today: NaiveDate,
    listed: &mut BTreeMap<(Serial, String), u64>,
) -> Stored<(Effect, Serial)> {
    let (payee, is_closed) = payee_of(tables, new.card)?;
    let bad = |problem: String| Ok((Effect::Bad(problem), payee));
    if checked_text(&new.reference).is_err() {
        return bad("its reference is not 1 to 500 bytes of text".into());
    }
    if let Some(first) = listed.insert((new.card, new.reference.clone()), line) {
        return bad(format!("line {first} has the same card and reference"));
    }
    let earlier = tables.credits_named(payee, &new.reference)?;
    let is_the_same =
        |earlier: &Credit| (earlier.amount, earlier.account) == (new.amount_fen, new.account());
    match earlier.first() {
        Some(_) if earlier.iter().any(is_the_same) => Ok((Effect::Already, payee)),
        Some(other) => bad(format!(
            "its reference was used for {} on this card's {}",
            other.amount, other.account
        )),
        None if new.amount_fen == Amount::ZERO => bad("its amount is 0".into()),
        None if is_closed => bad(format!("card {payee} is closed")),
        None if new.expires.is_some_and(|last_day| last_day < today) => {
            bad("its last day has passed".into())
        }
        None => Ok((Effect::New, payee)),
    }
}

/// Takes the credits that have expired out of the ledger.
pub(crate) fn expire(
    tables: &mut dyn Tables,
    today: NaiveDate,
    now: DateTime<FixedOffset>,
) -> Result<(), BooksError> {
    loop {
        let expired = tables.expired_credits(today)?;
        if expired.is_empty() {
            return Ok(());
        }
        let mut transfers = Vec::new();
        for credit in &expired {
            if tables.change_credit(credit, CreditState::Expired, None)? {
                transfers.push(paid_in(Purpose::CreditExpired, credit, -1));
            }
        }
        post(tables, &[], &transfers, now)?;
    }
}

impl Books {
    pub fn waiting_credits(&self, card: Serial) -> Result<Vec<WaitingCredit>, BooksError> {
        let credits = self
            .store
            .read(|tables| collectable(tables, card, self.clock.now()))?;
        let waiting = |credit: &Credit| WaitingCredit {
            account: credit.account,
            amount: credit.amount,
        };
        Ok(credits.iter().take(MOST_AT_ONCE).map(waiting).collect())
    }

    /// All of them or none. It runs alone, so that no card is replaced or credited meanwhile.
    pub(crate) fn grant(
        &self,
        caller: &Caller,
        list: &[NewCredit],
        preview: bool,
    ) -> Result<Table, BooksError> {
        let now = self.clock.now();
        self.change_by_list(preview, |tables| {
            let today = tables.calendar()?.day_of(now);
            let mut effects =
                Effects::new(&["name", "amount_fen", "account", "reference", "expires"]);
            let (mut listed, mut payees, mut credits) =
                (BTreeMap::new(), BTreeSet::new(), Vec::new());
            for (new, place) in list.iter().zip(1..) {
                let line = new.line.unwrap_or(place);
                let (effect, payee) = effect_of(tables, (new, line), today, &mut listed)?;
                // A lost card and its replacement may both be listed, and are one holder's.
                let is_repeat = effect == Effect::New && !payees.insert((payee, &new.reference));
                let effect = if is_repeat { Effect::Already } else { effect };
                if effect == Effect::New {
                    credits.push(Credit {
                        card: payee,
                        reference: new.reference.clone(),
                        payee,
                        account: new.account(),
                        amount: new.amount_fen,
                        source: CreditSource::Granted,
                        state: CreditState::Waiting,
                        expires: new.expires,
                        granted: now.timestamp(),
                        by: caller.name(),
                    });
                }
                let name = tables.card_holder(payee)?.and_then(|holder| holder.name);
                effects.add(
                    line,
                    payee,
                    effect,
                    [
                        json!(name),
                        json!(new.amount_fen),
                        json!(new.account()),
                        json!(new.reference),
                        json!(new.expires),
                    ],
                );
            }
            if preview {
                return Ok(effects.table());
            }
            let mut summary = effects.summary()?;
            let transfers: Vec<Transfer> = credits
                .iter()
                .map(|credit| paid_in(Purpose::Credit, credit, 1))
                .collect();
            tables.add_credits(&credits)?;
            post(tables, &[], &transfers, now)?;
            summary.push((
                "amount_fen",
                json!(transfers.iter().map(|transfer| transfer.fen).sum::<i64>()),
            ));
            Ok(Table::one_row(summary))
        })
    }

    pub(crate) fn withdraw(&self, card: Serial, reference: &str) -> Result<Table, BooksError> {
        self.begin_year()?;
        self.store.transact(|tables| {
            let (payee, _) = payee_of(tables, card)?;
            // A lost card and its replacement may each have had one under this reference.
            let named = tables.credits_named(payee, reference)?.into_iter();
            let Some(credit) = named.max_by_key(|credit| credit.card == card) else {
                return invalid(format_args!("{card} has no credit with that reference"));
            };
            match credit.state {
                _ if credit.source != CreditSource::Granted => {
                    return invalid("it is the holder's own money, and cannot be withdrawn");
                }
                CreditState::Withdrawn => {}
                CreditState::Waiting
                    if tables.change_credit(&credit, CreditState::Withdrawn, None)? =>
                {
                    post(
                        tables,
                        &[],
                        &[paid_in(Purpose::CreditWithdrawn, &credit, -1)],
                        self.clock.now(),
                    )?;
                }
                state => {
                    return invalid(format_args!(
                        "it is {state}, so it can no longer be withdrawn"
                    ));
                }
            }
            Ok(Table::one_row([
                ("withdrawn", json!(reference)),
                ("amount_fen", json!(credit.amount)),
            ]))
        })
    }

    pub(crate) fn credits(&self, card: Serial, page: &Page) -> Result<Table, BooksError> {
        let (after, now) = (page.key()?, self.clock.now());
        self.store.read(|tables| {
            let (today, credits) = (
                tables.calendar()?.day_of(now),
                tables.credits(card, &after, page.limit)?,
            );
            let cells = |credit: &Credit| {
                vec![
                    json!(credit.reference),
                    json!(self.time_of(credit.granted)),
                    json!(credit.account),
                    json!(credit.amount),
                    json!(credit.source),
                    json!(credit.state_on(today)),
                    json!(credit.expires),
                    json!(credit.by),
                ]
            };
            let columns = [
                "reference",
                "time",
                "account",
                "amount_fen",
                "source",
                "state",
                "expires",
                "by",
            ];
            Ok(Table {
                next: page.next(&credits, |last| json!([last.reference, last.card])),
                ..Table::new(&columns, credits.iter().map(cells).collect())
            })
        })
    }
}

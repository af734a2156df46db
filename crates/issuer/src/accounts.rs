//! A card's account: its holder, its state and its balances, and its replacement when it is lost.

use crate::{
    books::{Books, post},
    caller::Caller,
    consequences::{balances, collectable, move_balance},
    error::{BooksError, Stored, invalid, refuse},
    instruction::{CardHolder, Table, checked_text},
    list_effects::{Effect, Effects},
    paging::Page,
    rules::{card_balance::Balance, retirement::Retired},
    store::tables::Tables,
};
use fenpos_messages::Reason;
use fenpos_pboc::{Account, Serial};
use serde_json::json;
use std::collections::{BTreeMap, BTreeSet};

fn retirement(tables: &mut dyn Tables, card: Serial) -> Stored<Option<Retired>> {
    Ok(tables.retired(&BTreeSet::from([card]))?.pop())
}

fn state_of(tables: &mut dyn Tables, card: Serial) -> Stored<&'static str> {
    Ok(match (retirement(tables, card)?, tables.denial(card)?) {
        (
            Some(Retired {
                successor: Some(_), ..
            }),
            _,
        ) => "replaced",
        (Some(_), _) => "closed",
        (None, Some(_)) => "denied",
        (None, None) => "active",
    })
}

/// The terminals that may still hold sales of a denied card.
fn awaited_terminals(tables: &mut dyn Tables, card: Serial) -> Stored<Vec<String>> {
    let Some(denial) = tables.denial(card)? else {
        return Ok(Vec::new());
    };
    let fleet = tables.fleet("", usize::MAX)?.into_iter();
    let behind = fleet.filter(|member| member.drained_with < denial.version);
    Ok(behind.map(|member| member.terminal.to_string()).collect())
}

impl Books {
    pub(crate) fn account(&self, card: Serial) -> Result<Table, BooksError> {
        self.store.read(|tables| {
            let (state, holder) = (state_of(tables, card)?, tables.card_holder(card)?);
            let (retired, mut balances) = (retirement(tables, card)?, balances(tables, card)?);
            for (account, moved) in retired.iter().flat_map(|retired| &retired.moved) {
                if let Some(balance) = balances.get_mut(account) {
                    balance.fen += moved.lost - moved.credited;
                }
            }
            let waiting = collectable(tables, card, self.clock.now())?;
            let waiting: i64 = waiting
                .iter()
                .map(|credit| i64::from(credit.amount.fen()))
                .sum();
            let awaited = if state == "denied" {
                awaited_terminals(tables, card)?
            } else {
                Vec::new()
            };
            let fen = |account: Account| json!(balances.get(&account).map(|balance| balance.fen));
            let basis = |balance: &Balance| {
                if balance.is_signed {
                    "signed"
                } else {
                    "terminals"
                }
            };
            let total = |part: fn(&Balance) -> i64| json!(balances.values().map(part).sum::<i64>());
            let is_flagged = balances.values().any(|balance| balance.reports_more);
            Ok(Table::one_row([
                ("card", json!(card)),
                ("state", json!(state)),
                (
                    "name",
                    json!(holder.as_ref().and_then(|holder| holder.name.as_ref())),
                ),
                (
                    "number",
                    json!(holder.as_ref().and_then(|holder| holder.number.as_ref())),
                ),
                ("balance_fen", fen(Account::Purse)),
                ("basis", json!(balances.get(&Account::Purse).map(basis))),
                ("deposit_fen", fen(Account::Deposit)),
                (
                    "deposit_basis",
                    json!(balances.get(&Account::Deposit).map(basis)),
                ),
                ("fuel_fen", fen(Account::Fuel)),
                ("fuel_basis", json!(balances.get(&Account::Fuel).map(basis))),
                ("in_doubt_fen", total(|balance| balance.in_doubt)),
                ("unconfirmed_fen", total(|balance| balance.unconfirmed)),
                (
                    "clock_margin_fen",
                    total(|balance| balance.clock_margin.less.max(balance.clock_margin.more)),
                ),
                ("waiting_fen", json!(waiting)),
                ("flag", json!(is_flagged.then_some("reports_more"))),
                (
                    "frozen_for",
                    json!((!awaited.is_empty()).then(|| awaited.join(" "))),
                ),
                (
                    "replaced_by",
                    json!(retired.as_ref().and_then(|retired| retired.successor)),
                ),
                (
                    "override",
                    json!(retired.and_then(|retired| Some(format!(
                        "{}: {}",
                        retired.by, retired.override_reason?
                    )))),
                ),
            ]))
        })
    }

    pub(crate) fn find_cards(&self, text: &str, page: &Page) -> Result<Table, BooksError> {
        let after: String = page.key()?;
        let whole_serial = text.parse::<Serial>().ok();
        let text = whole_serial.map_or_else(|| text.trim().to_owned(), |card| card.to_string());
        self.store.read(|tables| {
            let mut found = tables.find_holders(&text, &after, page.limit)?;
            if let (Some(card), true) = (whole_serial, found.is_empty() && after.is_empty()) {
                found.push(CardHolder {
                    card,
                    name: None,
                    number: None,
                });
            }
            let mut table = Table::new(&["card", "name", "number", "state"], Vec::new());
            for CardHolder { card, name, number } in &found {
                table.rows.push(vec![
                    json!(card),
                    json!(name),
                    json!(number),
                    json!(state_of(tables, *card)?),
                ]);
            }
            table.next = page.next(&found, |last| last.card);
            Ok(table)
        })
    }

    /// `lines` has the line of each in its list, if it came from one.
    pub(crate) fn name_holders(
        &self,
        holders: &[CardHolder],
        lines: &[u64],
        preview: bool,
    ) -> Result<Table, BooksError> {
        self.change_by_list(preview, |tables| {
            let (mut effects, mut listed, mut changed) = (
                Effects::new(&["name", "number"]),
                BTreeMap::new(),
                Vec::new(),
            );
            for (holder, line) in holders.iter().zip(lines.iter().copied().chain(1..)) {
                let mut texts = holder.name.iter().chain(&holder.number);
                let effect = if texts.any(|text| checked_text(text).is_err()) {
                    Effect::Bad(
                        "a name or a number is 1 to 500 bytes, with no control characters".into(),
                    )
                } else if let Some(first) = listed.insert(holder.card, line) {
                    Effect::Bad(format!("line {first} has the same card"))
                } else if tables.card_holder(holder.card)?.as_ref() == Some(holder) {
                    Effect::Already
                } else {
                    changed.push(holder);
                    Effect::New
                };
                effects.add(
                    line,
                    holder.card,
                    effect,
                    [json!(holder.name), json!(holder.number)],
                );
            }
            if preview {
                return Ok(effects.table());
            }
            let summary = effects.summary()?;
            changed
                .into_iter()
                .try_for_each(|holder| tables.name_holder(holder))?;
            Ok(Table::one_row(summary))
        })
    }

    pub(crate) fn preview_denials(
        &self,
        cards: &[Serial],
        lines: &[u64],
    ) -> Result<Table, BooksError> {
        self.store.read(|tables| {
            let (mut effects, mut listed) = (Effects::new(&["name"]), BTreeSet::new());
            for (&card, line) in cards.iter().zip(lines.iter().copied().chain(1..)) {
                let is_new = listed.insert(card) && tables.denial(card)?.is_none();
                let name = tables.card_holder(card)?.and_then(|holder| holder.name);
                effects.add(
                    line,
                    card,
                    if is_new { Effect::New } else { Effect::Already },
                    [json!(name)],
                );
            }
            Ok(effects.table())
        })
    }

    /// It runs alone, so that no record of either card is cleared meanwhile.
    pub(crate) fn replace(
        &self,
        caller: &Caller,
        old: Serial,
        new: Serial,
        override_reason: Option<&str>,
    ) -> Result<Table, BooksError> {
        self.begin_year()?;
        self.store.transact_alone(|tables| {
            match retirement(tables, old)?.and_then(|retired| retired.successor) {
                Some(successor) if successor == new => {}
                Some(other) => {
                    return refuse(
                        Reason::CardRetired,
                        format_args!("{old} was replaced by {other}"),
                    );
                }
                None => self.replace_anew(tables, caller, (old, new), override_reason)?,
            }
            let moved = retirement(tables, old)?
                .map(|retired| retired.moved)
                .unwrap_or_default();
            let withheld: i64 = balances(tables, old)?.values().map(Balance::withheld).sum();
            Ok(Table::one_row([
                ("card", json!(old)),
                ("replaced_by", json!(new)),
                (
                    "moved_fen",
                    json!(moved.values().map(|moved| moved.credited).sum::<i64>()),
                ),
                ("in_doubt_fen", json!(withheld)),
            ]))
        })
    }

    fn replace_anew(
        &self,
        tables: &mut dyn Tables,
        caller: &Caller,
        (old, new): (Serial, Serial),
        override_reason: Option<&str>,
    ) -> Result<(), BooksError> {
        if old == new {
            return invalid("a card cannot replace itself");
        }
        match (state_of(tables, old)?, state_of(tables, new)?) {
            ("active", _) => return refuse(Reason::CardNotDenied, format_args!("{old} is active")),
            (_, "active") => {}
            (_, "denied") => {
                return refuse(
                    Reason::CardDenied,
                    format_args!("the new card, {new}, is denied"),
                );
            }
            (_, state) => {
                return refuse(
                    Reason::CardRetired,
                    format_args!("the new card, {new}, is {state}"),
                );
            }
        }
        let awaited = awaited_terminals(tables, old)?;
        if !awaited.is_empty() && override_reason.is_none() {
            return refuse(
                Reason::BalanceFrozen,
                format_args!("it waits for {}", awaited.join(", ")),
            );
        }
        if let (Some(holder), None) = (tables.card_holder(old)?, tables.card_holder(new)?) {
            tables.name_holder(&CardHolder {
                card: new,
                ..holder
            })?;
        }
        tables.redirect_credits(old, new)?;
        let replaced = Retired {
            card: old,
            successor: Some(new),
            moved: BTreeMap::new(),
            by: caller.name(),
            override_reason: override_reason
                .filter(|_| !awaited.is_empty())
                .map(str::to_owned),
        };
        let now = self.clock.now();
        let transfers = move_balance(tables, replaced, now)?;
        post(tables, &[], &transfers, now)
    }
}

//! What is kept of a card beside its records: its holder, its end, and its archived balances.

use super::{
    columns::{read_counters, to_json},
    sql::{Queries, Row, Value, damaged, decode},
    tables::AccountTables,
};
use crate::{
    error::Stored,
    instruction::CardHolder,
    rules::{card_balance::Balance, card_summary::CardSummary, retirement::Retired},
};
use fenpos_pboc::{Account, Serial};
use std::collections::{BTreeMap, BTreeSet};

fn read_holder(row: &[Value]) -> Option<CardHolder> {
    let [card, name, number] = row else {
        return None;
    };
    Some(CardHolder {
        card: card.parse()?,
        name: name.parse(),
        number: number.parse(),
    })
}

pub(super) fn read_archived_balance(row: &[Value]) -> Option<(Serial, Account, Balance)> {
    let [card, account, fen, is_signed, overdraft, debits_from] = row else {
        return None;
    };
    let balance = Balance {
        fen: fen.integer()?,
        is_signed: is_signed.integer()? == 1,
        overdraft: overdraft.integer()?,
        debits_from: debits_from.integer()?.try_into().ok()?,
        ..Balance::default()
    };
    Some((card.parse()?, account.parse()?, balance))
}

pub(super) fn archived_balance_row(card: Serial, account: Account, balance: &Balance) -> Row {
    let numbers = [
        balance.fen,
        balance.is_signed.into(),
        balance.overdraft,
        balance.debits_from.into(),
    ];
    [Value::text(card), Value::text(account)]
        .into_iter()
        .chain(numbers.map(Value::Integer))
        .collect()
}

impl AccountTables for Queries<'_> {
    fn retired(&mut self, cards: &BTreeSet<Serial>) -> Stored<Vec<Retired>> {
        // Most books have retired few cards, and a batch need not name a thousand to learn of none.
        if cards.is_empty()
            || !self
                .sql
                .has_row("SELECT card FROM retired_cards LIMIT 1", &[])?
        {
            return Ok(Vec::new());
        }
        let rows = self.sql.query(
            "SELECT * FROM retired_cards WHERE card = ANY($1)",
            &[Value::texts(cards)],
        )?;
        decode(rows, |row| {
            let [card, successor, moved, by, override_reason] = row else {
                return None;
            };
            Some(Retired {
                card: card.parse()?,
                successor: successor.parse_optional()?,
                moved: serde_json::from_str(moved.str()?).ok()?,
                by: by.parse()?,
                override_reason: override_reason.parse(),
            })
        })
    }

    fn retire(&mut self, retired: &Retired) -> Stored<()> {
        let statement = "INSERT INTO retired_cards VALUES ($1, $2, $3, $4, $5) ON CONFLICT (card) DO UPDATE
            SET successor = excluded.successor, moved = excluded.moved, operator = excluded.operator,
                override_reason = excluded.override_reason";
        let row = [
            Value::text(retired.card),
            Value::optional(retired.successor),
            to_json(&retired.moved)?,
            Value::text(&retired.by),
            Value::optional(retired.override_reason.as_ref()),
        ];
        self.sql.execute(statement, &row)
    }

    fn card_holder(&mut self, card: Serial) -> Stored<Option<CardHolder>> {
        let rows = self.sql.query(
            "SELECT * FROM card_holders WHERE card = $1",
            &[Value::text(card)],
        )?;
        Ok(decode(rows, read_holder)?.pop())
    }

    fn name_holder(&mut self, holder: &CardHolder) -> Stored<()> {
        let statement = "INSERT INTO card_holders VALUES ($1, $2, $3)
            ON CONFLICT (card) DO UPDATE SET name = excluded.name, number = excluded.number";
        let row = [
            Value::text(holder.card),
            Value::optional(holder.name.as_ref()),
            Value::optional(holder.number.as_ref()),
        ];
        self.sql.execute(statement, &row)
    }

    fn find_holders(&mut self, text: &str, after: &str, most: usize) -> Stored<Vec<CardHolder>> {
        let ends_in_it = "length($1) >= 4 AND substr(card, 21 - length($1)) = $1";
        let statement = format!(
            "SELECT * FROM (
                SELECT * FROM card_holders WHERE {}(lower(name), lower($1)) > 0 OR number = $1 OR ({ends_in_it})
                UNION ALL SELECT card, NULL, NULL FROM cards
                WHERE {ends_in_it} AND NOT EXISTS (SELECT 1 FROM card_holders WHERE card_holders.card = cards.card)
            ) AS found WHERE card > $2 ORDER BY card LIMIT $3",
            self.sql.engine().substring_search()
        );
        let parameters = [Value::text(text), Value::text(after), Value::count(most)];
        decode(self.sql.query(&statement, &parameters)?, read_holder)
    }

    fn archived(&mut self, card: Serial) -> Stored<(CardSummary, BTreeMap<Account, Balance>)> {
        let key = [Value::text(card)];
        let Some(counters) = self
            .sql
            .first("SELECT counters FROM archived_cards WHERE card = $1", &key)?
        else {
            return Ok(Default::default());
        };
        let rows = self
            .sql
            .query("SELECT * FROM archived_balances WHERE card = $1", &key)?;
        let balances = decode(rows, read_archived_balance)?.into_iter();
        Ok((
            read_counters(&counters).ok_or_else(damaged)?,
            balances
                .map(|(_, account, balance)| (account, balance))
                .collect(),
        ))
    }
}

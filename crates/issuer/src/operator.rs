//! What an operator can ask of the books. Each instruction can be repeated safely.

use crate::{
    Books, BooksError, Caller,
    clearing::is_same_sale,
    desk::{Row, Slot, deny},
    ledger::{BANK, HOLDER},
    store::{Sql, Value},
};
use chrono::NaiveDate;
use fenpos_pboc::{Account, Amount, Limit, Random, Serial, TerminalId};
use fenpos_terminal::{Backing, Disposition, Kind, Lock, Record, Status, TransactionId};
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(tag = "do", rename_all = "snake_case", deny_unknown_fields)]
pub enum Instruction {
    /// The caller makes the token and sends its SHA-256, so that no reply holds a secret.
    Enrol {
        terminal: TerminalId,
        merchant: String,
        token_hash: String,
    },
    Revoke {
        terminal: TerminalId,
    },
    Terminals,
    AddOperator {
        name: String,
        token_hash: String,
    },
    RevokeOperator {
        name: String,
    },
    OpenAccount {
        holder: String,
    },
    /// The same reference is the same payment.
    Fund {
        holder: String,
        amount_fen: Amount,
        reference: String,
    },
    Deny {
        cards: Vec<Serial>,
        reason: String,
    },
    Allow {
        cards: Vec<Serial>,
    },
    Denied,
    Parked,
    Doubts,
    Refunds,
    Gaps,
    /// `paid` books a doubt or a parked record, or says that a refund was paid out. Over HTTP, the
    /// operator's own name replaces `by`.
    Decide {
        id: TransactionId,
        paid: bool,
        by: String,
        reason: String,
    },
    /// Sets the amount for a lock whose terminal will never report, so that it can be unlocked online.
    Hold {
        card: Serial,
        lock: Lock,
        amount_fen: Amount,
        by: String,
        reason: String,
    },
    History {
        card: Serial,
    },
    Settlement {
        day: NaiveDate,
    },
    Ledger,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Table {
    pub columns: Vec<String>,
    pub rows: Vec<Vec<serde_json::Value>>,
}

impl Table {
    pub fn new(columns: &[&str], rows: Vec<Vec<serde_json::Value>>) -> Self {
        Self {
            columns: columns.iter().map(|column| (*column).to_owned()).collect(),
            rows,
        }
    }

    pub(crate) fn of(
        sql: &mut dyn Sql,
        columns: &[&str],
        statement: &str,
        parameters: &[Value],
    ) -> Result<Self, BooksError> {
        let cell = |value: Value| match value {
            Value::Null => serde_json::Value::Null,
            Value::Integer(integer) => integer.into(),
            Value::Text(text) => text.into(),
        };
        Ok(Self::new(
            columns,
            sql.query(statement, parameters)?
                .into_iter()
                .map(|row| row.into_iter().map(cell).collect())
                .collect(),
        ))
    }

    /// The cell of a row under a column.
    pub fn cell<'a>(&self, row: &'a [serde_json::Value], column: &str) -> &'a serde_json::Value {
        self.columns
            .iter()
            .position(|name| name == column)
            .and_then(|at| row.get(at))
            .unwrap_or(&serde_json::Value::Null)
    }
}

fn invalid<T>(message: impl ToString) -> Result<T, BooksError> {
    Err(BooksError::Invalid(message.to_string()))
}

fn text(value: &str) -> Result<Value, BooksError> {
    if value.trim().is_empty() || value.len() > 500 || value.contains(char::is_control) {
        return invalid("a name or a reason is 1 to 500 bytes, with no control characters");
    }
    Ok(Value::text(value))
}

fn hash(value: &str) -> Result<Value, BooksError> {
    let is_sha256 = value.len() == 64 && value.bytes().all(|digit| digit.is_ascii_hexdigit());
    if is_sha256 {
        Ok(Value::text(value.to_lowercase()))
    } else {
        invalid("`token_hash` is a SHA-256 in hex")
    }
}

impl Books {
    pub fn instruct(
        &self,
        caller: &Caller,
        instruction: &Instruction,
    ) -> Result<Table, BooksError> {
        let signed = |by: &str| {
            if let Caller::Operator(name) = caller {
                text(name)
            } else {
                text(by)
            }
        };
        let change =
            |columns: &[&str], statement: &str, parameters: &[Value], otherwise: String| {
                let table = self
                    .store
                    .transact(|sql| Table::of(sql, columns, statement, parameters))?;
                if table.rows.is_empty() {
                    invalid(otherwise)
                } else {
                    Ok(table)
                }
            };
        match instruction {
            _ if matches!(caller, Caller::Terminal(_)) => Err(BooksError::Forbidden("this needs an operator's credential".into())),
            Instruction::Enrol { terminal, merchant, token_hash } => change(
                &["terminal", "merchant"],
                "INSERT INTO terminals VALUES ($1, $2, $3, 0) ON CONFLICT (id) DO UPDATE SET merchant = $2, token_hash = $3
                WHERE terminals.token_hash IS NULL OR terminals.token_hash = $3 RETURNING id, merchant",
                &[Value::text(terminal), text(merchant)?, hash(token_hash)?],
                format!("terminal {terminal} is enrolled already; revoke it first"),
            ),
            Instruction::Revoke { terminal } => change(
                &["revoked"],
                "UPDATE terminals SET token_hash = NULL WHERE id = $1 RETURNING id",
                &[Value::text(terminal)],
                format!("terminal {terminal} was never enrolled"),
            ),
            Instruction::AddOperator { name, token_hash } => change(
                &["operator"],
                "INSERT INTO operators VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET token_hash = $2
                WHERE operators.token_hash IS NULL OR operators.token_hash = $2 RETURNING name",
                &[text(name)?, hash(token_hash)?],
                format!("{name} is an operator already; revoke them first"),
            ),
            Instruction::RevokeOperator { name } => change(
                &["revoked"],
                "UPDATE operators SET token_hash = NULL WHERE name = $1 RETURNING name",
                &[text(name)?],
                format!("{name} was never an operator"),
            ),
            Instruction::OpenAccount { holder } => change(
                &["holder", "balance_fen"],
                "INSERT INTO holders VALUES ($1, 0) ON CONFLICT (name) DO UPDATE SET name = $1 RETURNING name, balance",
                &[text(holder)?],
                String::new(),
            ),
            Instruction::Fund { holder, amount_fen, reference } => self.fund(holder, *amount_fen, text(reference)?),
            Instruction::Deny { cards, reason } => text(reason).and_then(|_| self.change_deny_list(cards, true, reason)),
            Instruction::Allow { cards } => self.change_deny_list(cards, false, "allowed"),
            Instruction::Decide { id, paid, by, reason } => self.decide(*id, *paid, [signed(by)?, text(reason)?]),
            Instruction::Hold { card, lock, amount_fen, by, reason } => self.hold(*card, *lock, *amount_fen, [signed(by)?, text(reason)?]),
            Instruction::Terminals => self.terminals(),
            Instruction::Denied => self.denied(),
            Instruction::Parked => self.parked(),
            Instruction::Doubts => self.doubts(),
            Instruction::Refunds => self.listed("refunds").map(|rows| crate::reports::records_table(&rows)),
            Instruction::Gaps => self.gaps(),
            Instruction::History { card } => self.history(*card),
            Instruction::Settlement { day } => self.settlement(*day),
            Instruction::Ledger => self.ledger(),
        }
    }

    fn change_deny_list(
        &self,
        cards: &[Serial],
        denied: bool,
        reason: &str,
    ) -> Result<Table, BooksError> {
        let changed = self
            .store
            .transact(|sql| deny(sql, cards, denied, reason))?;
        Ok(Table::new(
            &["cards", "changed"],
            vec![vec![json!(cards.len()), json!(changed)]],
        ))
    }

    fn fund(&self, holder: &str, amount: Amount, reference: Value) -> Result<Table, BooksError> {
        let (credit, fen) = (
            Value::Text(format!("{HOLDER}{holder}")),
            Value::Integer(amount.fen().into()),
        );
        let entry = [
            reference,
            credit,
            fen,
            Value::text(BANK),
            Value::text(self.clock.now().date_naive()),
        ];
        let [reference, credit, fen, ..] = &entry;
        self.store.transact(|sql| {
            let statement = "INSERT INTO entries VALUES ('', 0, $1, 0, $4, $2, $3, 'funding', $5, '', '') ON CONFLICT DO NOTHING RETURNING id";
            let is_new = sql.first(statement, &entry)?.is_some();
            let earlier = "SELECT credit, amount FROM entries WHERE card = '' AND slot = 0 AND id = $1";
            if !is_new && sql.query(earlier, std::slice::from_ref(reference))? != [[credit.clone(), fen.clone()]] {
                return invalid("that reference was used for another payment");
            }
            let statement = "UPDATE holders SET balance = balance + $2 WHERE name = $1 RETURNING name, balance";
            let added = if is_new { fen.clone() } else { Value::Integer(0) };
            let table = Table::of(sql, &["holder", "balance_fen"], statement, &[text(holder)?, added])?;
            if table.rows.is_empty() { invalid(format_args!("there is no account {holder}; open it first")) } else { Ok(table) }
        })
    }

    fn decide(
        &self,
        id: TransactionId,
        paid: bool,
        signature: [Value; 2],
    ) -> Result<Table, BooksError> {
        let statement = "SELECT body FROM records WHERE list IS NOT NULL AND id = $1";
        let body = self
            .store
            .read(|sql| sql.first(statement, &[Value::text(id)]))?;
        let Some(record) = body.and_then(|body| serde_json::from_str::<Record>(body.str()?).ok())
        else {
            return self.decide_unlisted(id, paid, signature);
        };
        let row = self.at_desk(Slot::all_of(&record).collect(), |desk| {
            let listed = desk
                .find(Slot::of(&record), id)
                .and_then(|row| Some((row.list()?, row.clone())));
            let Some((list, mut row)) = listed else {
                return invalid("it has just been settled");
            };
            match (row.state, paid) {
                _ if row.refund_open => desk.post_refund_decision(&mut row, paid)?,
                (Disposition::Booked, true) => row.reason = None,
                (Disposition::Booked, false) => {
                    return invalid("it is booked on the card's own proof, so it cannot be voided");
                }
                (_, true)
                    if desk
                        .taker(&record)
                        .is_some_and(|taker| !is_same_sale(&record, &taker.record)) =>
                {
                    desk.book_regardless(&mut row, Backing::Operator)?
                }
                (_, true) => desk.book(&mut row, Backing::Operator)?,
                (_, false) => desk.void(&mut row, Row::VOIDED_BY_OPERATOR)?,
            }
            record_decision(
                desk.sql,
                (record.card.to_string(), id),
                (list, paid),
                signature,
                desk.now,
            )?;
            desk.put(row.clone());
            Ok(row)
        })?;
        Ok(crate::reports::records_table(&[row]))
    }

    /// A repeat of a decision, or the dismissal of something that could not be read.
    fn decide_unlisted(
        &self,
        id: TransactionId,
        paid: bool,
        signature: [Value; 2],
    ) -> Result<Table, BooksError> {
        self.store.transact(|sql| {
            let earlier =
                sql.first("SELECT paid FROM decisions WHERE id = $1 ORDER BY time DESC", &[Value::text(id)])?;
            let is_unreadable = sql
                .first(
                    "SELECT digest FROM unreadable WHERE upper(substr(digest, 1, 24)) = $1",
                    &[Value::text(id)],
                )?
                .is_some();
            match earlier {
                Some(earlier) if earlier == Value::Integer(paid.into()) => {}
                Some(_) => return invalid("it has already been decided the other way"),
                None if is_unreadable && !paid => {
                    record_decision(sql, (String::new(), id), ("parked", paid), signature, self.now())?
                }
                None if is_unreadable => {
                    return invalid(
                        "what cannot be read cannot be booked; it can only be dismissed, as not paid",
                    );
                }
                None => return invalid(format_args!("{id} is not a doubt, a parked record or a refund due")),
            }
            Ok(Table::new(&["id", "paid"], vec![vec![json!(id), json!(paid)]]))
        })
    }

    fn hold(
        &self,
        card: Serial,
        lock: Lock,
        amount: Amount,
        signature: [Value; 2],
    ) -> Result<Table, BooksError> {
        let (slot, time) = (Slot::of_lock(card, lock.counter), self.clock.now());
        let row = self.at_desk(vec![slot], |desk| {
            match desk.rows(slot).iter().find(|row| {
                row.record.lock == Some(lock) && (row.takes || row.state == Disposition::Waiting)
            }) {
                Some(row) if row.record.amount == amount => return Ok(row.clone()),
                Some(row) => {
                    return invalid(format_args!(
                        "the issuer already has {} for this lock",
                        row.record.amount
                    ));
                }
                None => {}
            }
            let [_, _, _, _, id @ ..] =
                ((desk.now as u128) << 64 | u128::from(self.clock.nonce())).to_be_bytes();
            let record = Record {
                id: TransactionId(id),
                edition: 1,
                kind: Kind::Fuel,
                account: Account::Fuel,
                status: Status::Owed,
                card,
                terminal: lock.terminal,
                time,
                when: lock.when,
                amount,
                balance: Amount::ZERO,
                counter: lock.counter,
                random: Random::default(),
                key_version: 0,
                algorithm: 0,
                sequence: None,
                overdraft: Limit::default(),
                proof: None,
                proof_uncertain: false,
                backing: None,
                logged: false,
                attestation: None,
                lock: Some(lock),
                gmac: None,
                holder: None,
                refund_due: false,
                decision: None,
            };
            record_decision(
                desk.sql,
                (card.to_string(), record.id),
                ("hold", true),
                signature,
                desk.now,
            )?;
            let row = Row::new(record, desk.now);
            desk.put(row.clone());
            Ok(row)
        })?;
        Ok(crate::reports::records_table(&[row]))
    }
}

fn record_decision(
    sql: &mut dyn Sql,
    (card, id): (String, TransactionId),
    (list, paid): (&str, bool),
    [by, reason]: [Value; 2],
    now: i64,
) -> Result<(), BooksError> {
    let row = [
        Value::Text(card),
        Value::text(id),
        Value::text(list),
        Value::Integer(paid.into()),
        by,
        reason,
        Value::Integer(now),
    ];
    Ok(sql
        .query(
            "INSERT INTO decisions VALUES ($1, $2, $3, $4, $5, $6, $7)",
            &row,
        )
        .map(drop)?)
}

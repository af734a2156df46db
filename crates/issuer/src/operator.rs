//! Carrying out an operator's instructions.

use crate::{
    books::{Books, LOCAL_MERCHANT},
    caller::Caller,
    error::{BooksError, Stored, invalid, refuse},
    instruction::{Denial, Instruction, Table, checked_text},
    paging::{Page, whole},
    reports::records_table,
    rules::{
        decisions,
        filed::{Filed, List, Slot, Suspense},
        ledger::{LedgerAccount, Purpose, Transfer},
        refunds,
    },
    store::tables::{FundingOutcome, KeptDecision, Tables},
};
use fenpos_messages::{Decision, Lock, Reason, TransactionId};
use fenpos_pboc::{Amount, Serial, TerminalId};
use serde_json::{Value, json};

type Answer = Result<Table, BooksError>;

fn checked_hash(hash: &str) -> Result<String, BooksError> {
    if hash.len() != 64 || !hash.bytes().all(|digit| digit.is_ascii_hexdigit()) {
        return invalid("`token_hash` is a SHA-256 in hex");
    }
    Ok(hash.to_lowercase())
}

/// An operator with a credential signs with their own name, whatever name was given.
fn signed(caller: &Caller, by: &str, reason: &str) -> Result<Decision, BooksError> {
    let by = match caller {
        Caller::Operator(name) => name,
        _ => by,
    };
    Ok(Decision {
        by: checked_text(by)?.into(),
        reason: checked_text(reason)?.into(),
    })
}

fn one_row<const N: usize>(cells: [(&str, Value); N]) -> Answer {
    Ok(Table::one_row(cells))
}

impl Books {
    /// With the whole of a list as its answer.
    pub fn instruct(&self, caller: &Caller, instruction: &Instruction) -> Answer {
        whole(|page| self.instruct_paged(caller, instruction, page))
    }

    pub fn instruct_paged(
        &self,
        caller: &Caller,
        instruction: &Instruction,
        page: &Page,
    ) -> Answer {
        caller.require_operator()?;
        if !(1..=Page::MOST_ROWS).contains(&page.limit) {
            return invalid(format_args!("`limit` is from 1 to {}", Page::MOST_ROWS));
        }
        match instruction {
            Instruction::Enrol {
                terminal,
                merchant,
                token_hash,
            } => self.enrol(
                *terminal,
                checked_text(merchant)?,
                &checked_hash(token_hash)?,
            ),
            Instruction::Revoke { terminal } => self.revoke(*terminal),
            Instruction::AddOperator { name, token_hash } => {
                self.add_operator(checked_text(name)?, &checked_hash(token_hash)?)
            }
            Instruction::RevokeOperator { name } => self.revoke_operator(checked_text(name)?),
            Instruction::OpenAccount { holder } => self.open_account(checked_text(holder)?),
            Instruction::Fund {
                holder,
                amount_fen,
                reference,
            } => self.fund(checked_text(reference)?, checked_text(holder)?, *amount_fen),
            Instruction::Deny { cards, reason } => {
                self.change_deny_list(cards, true, checked_text(reason)?)
            }
            Instruction::DenyEach { denials } => self.deny_each(denials),
            Instruction::Allow { cards } => self.change_deny_list(cards, false, "allowed"),
            Instruction::Decide {
                id,
                paid,
                by,
                reason,
            } => self.decide(*id, *paid, &signed(caller, by, reason)?),
            Instruction::Hold {
                card,
                lock,
                amount_fen,
                by,
                reason,
            } => self.hold(*card, *lock, *amount_fen, &signed(caller, by, reason)?),
            Instruction::Calendar { zone, cut_off } => self.calendar(*zone, *cut_off),
            Instruction::CloseDay { day } => self.close_day(caller, *day),
            Instruction::Closings => self.closings(page),
            Instruction::Terminals => self.terminals(page),
            Instruction::Denied => self.denied(page),
            Instruction::Parked => self.parked(page),
            Instruction::Doubts => self.doubts(page),
            Instruction::Refunds => self.refunds(page),
            Instruction::Gaps => self.gaps(page),
            Instruction::History { card } => self.history(*card, page),
            Instruction::Settlement { day } => self.settlement(*day, page),
            Instruction::Late { day } => self.late(*day, page),
            Instruction::Ledger => self.ledger(page),
            Instruction::Credit { credits, preview } => self.grant(caller, credits, *preview),
            Instruction::WithdrawCredit { card, reference } => {
                self.withdraw(*card, checked_text(reference)?)
            }
            Instruction::Credits { card } => self.credits(*card, page),
            Instruction::Refund {
                sale,
                amount_fen,
                reference,
            } => self.refund_as_credit(caller, *sale, *amount_fen, checked_text(reference)?),
            Instruction::Card { card } => self.account(*card),
            Instruction::FindCards { text } => self.find_cards(checked_text(text)?, page),
            Instruction::NameHolders {
                holders,
                lines,
                preview,
            } => self.name_holders(holders, lines, *preview),
            Instruction::PreviewDenials { cards, lines } => self.preview_denials(cards, lines),
            Instruction::Replace {
                old,
                new,
                override_reason,
            } => self.replace(
                caller,
                *old,
                *new,
                override_reason.as_deref().map(checked_text).transpose()?,
            ),
            Instruction::Fleet => self.fleet(page),
            Instruction::Sums { from, to, by } => self.sums(*from, *to, *by, page),
            Instruction::Evidence { card } => self.evidence(*card, page),
        }
    }

    fn enrol(&self, terminal: TerminalId, merchant: &str, token_hash: &str) -> Answer {
        if !self
            .store
            .transact(|tables| tables.enrol(terminal, merchant, token_hash))?
        {
            return invalid(format_args!(
                "terminal {terminal} is enrolled already; revoke it first"
            ));
        }
        one_row([("terminal", json!(terminal)), ("merchant", json!(merchant))])
    }

    fn revoke(&self, terminal: TerminalId) -> Answer {
        let revoke = |tables: &mut dyn Tables| -> Stored<bool> {
            Ok(tables.revoke(terminal)? || tables.revoke_unenrolled(terminal, LOCAL_MERCHANT)?)
        };
        if !self.store.transact(revoke)? {
            return invalid(format_args!("terminal {terminal} was never enrolled"));
        }
        one_row([("revoked", json!(terminal))])
    }

    fn add_operator(&self, name: &str, token_hash: &str) -> Answer {
        if !self
            .store
            .transact(|tables| tables.add_operator(name, token_hash))?
        {
            return invalid(format_args!(
                "{name} is an operator already; revoke them first"
            ));
        }
        one_row([("operator", json!(name))])
    }

    fn revoke_operator(&self, name: &str) -> Answer {
        if !self.store.transact(|tables| tables.revoke_operator(name))? {
            return invalid(format_args!("{name} was never an operator"));
        }
        one_row([("revoked", json!(name))])
    }

    fn open_account(&self, holder: &str) -> Answer {
        let balance = self.store.transact(|tables| tables.open_account(holder))?;
        one_row([("holder", json!(holder)), ("balance_fen", json!(balance))])
    }

    fn fund(&self, reference: &str, holder: &str, amount: Amount) -> Answer {
        let now = self.clock.now();
        self.begin_year()?;
        self.store.transact(|tables| {
            let accounts = (LedgerAccount::Bank, LedgerAccount::Holder(holder.into()));
            let payment = Transfer::new(
                Purpose::Funding,
                reference.into(),
                accounts,
                amount.fen().into(),
            );
            let line = payment.line("", tables.calendar()?.settlement_day(now, now));
            let is_new = match tables.use_reference(&line)? {
                FundingOutcome::New => true,
                FundingOutcome::Repeated => false,
                FundingOutcome::ReferenceTaken => {
                    return invalid("that reference was used for another payment");
                }
            };
            let Some(balance) = tables.change_balance(holder, if is_new { line.fen } else { 0 })?
            else {
                return invalid(format_args!("there is no account {holder}; open it first"));
            };
            if is_new {
                tables.append_lines(vec![line])?;
            }
            one_row([("holder", json!(holder)), ("balance_fen", json!(balance))])
        })
    }

    fn deny_each(&self, denials: &[Denial]) -> Answer {
        for denial in denials {
            checked_text(&denial.reason)?;
        }
        let changed = self.store.transact(|tables| {
            let deny =
                |Denial { card, reason }: &Denial| tables.change_deny_list(&[*card], true, reason);
            denials.iter().map(deny).sum::<Result<i64, _>>()
        })?;
        one_row([("cards", json!(denials.len())), ("changed", json!(changed))])
    }

    fn change_deny_list(&self, cards: &[Serial], denied: bool, reason: &str) -> Answer {
        // Allowing runs alone, so that no card is replaced or closed meanwhile.
        let changed = if denied {
            self.store
                .transact(|tables| tables.change_deny_list(cards, true, reason))?
        } else {
            self.store.transact_alone(|tables| {
                let retired = tables.retired(&cards.iter().copied().collect())?;
                if !retired.is_empty() {
                    let serials =
                        Vec::from_iter(retired.iter().map(|retired| retired.card.to_string()));
                    return refuse(Reason::CardRetired, serials.join(", "));
                }
                Ok(tables.change_deny_list(cards, false, reason)?)
            })?
        };
        one_row([("cards", json!(cards.len())), ("changed", json!(changed))])
    }

    fn decide(&self, id: TransactionId, paid: bool, decision: &Decision) -> Answer {
        let Some(Filed { record, .. }) = self.store.read(|tables| tables.find_listed(id))? else {
            return self.decide_unlisted(id, paid, decision);
        };
        self.work_on(Slot::all_of(&record), |sheet, tables| {
            let still_listed = sheet.find(&record).filter(|filed| filed.list().is_some());
            let Some(mut filed) = still_listed.cloned() else {
                return invalid("it has just been settled");
            };
            if paid
                && filed.suspense == Suspense::Refund
                && record.kind.is_sale()
                && !tables
                    .refunds_of(&refunds::sale_of(sheet, &filed)?)?
                    .is_empty()
            {
                return refuse(
                    Reason::RefundTooLarge,
                    "a refund of it has been made, or is in doubt",
                );
            }
            tables.record_decision(&KeptDecision {
                card: Some(record.card),
                id,
                list: filed.list(),
                paid,
                decision,
                time: sheet.now,
            })?;
            decisions::decide(sheet, &mut filed, paid)?;
            sheet.put(filed.clone());
            Ok(records_table(&[filed]))
        })
    }

    /// A repeat of a decision, or the dismissal of something that could not be read.
    fn decide_unlisted(&self, id: TransactionId, paid: bool, decision: &Decision) -> Answer {
        self.store.transact(|tables| {
            match tables.last_decision(id)? {
                Some(earlier) if earlier == paid => {}
                Some(_) => return invalid("it has already been decided the other way"),
                None if !tables.is_unreadable(id)? => {
                    return invalid(format_args!("{id} is not a doubt, a parked record or a refund due"));
                }
                None if paid => {
                    return invalid("what cannot be read cannot be booked; it can only be dismissed, as not paid");
                }
                None => tables.record_decision(&KeptDecision {
                    card: None,
                    id,
                    list: Some(List::Parked),
                    paid,
                    decision,
                    time: self.now(),
                })?,
            }
            one_row([("id", json!(id)), ("paid", json!(paid))])
        })
    }

    fn hold(&self, card: Serial, lock: Lock, amount: Amount, decision: &Decision) -> Answer {
        self.work_on([Slot::of_lock(card, lock)], |sheet, tables| {
            match decisions::known_debt(sheet, card, lock) {
                Some(known) if known.record.amount == amount => return Ok(records_table(&[known])),
                Some(Filed { record, .. }) => {
                    return invalid(format_args!(
                        "the issuer already has {} for this lock",
                        record.amount
                    ));
                }
                None => {}
            }
            let time = self.clock.now();
            let id = TransactionId::new(time, self.clock.nonce());
            tables.record_decision(&KeptDecision {
                card: Some(card),
                id,
                list: None,
                paid: true,
                decision,
                time: sheet.now,
            })?;
            let record = decisions::stated_debt(id, time, card, lock, amount);
            let filed = Filed::waiting(record, sheet.now);
            sheet.put(filed.clone());
            Ok(records_table(&[filed]))
        })
    }
}

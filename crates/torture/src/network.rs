//! The way to the issuer, which loses and repeats messages.

use crate::{fate::Surroundings, wrong_rules::WrongRule};
use fenpos_issuer::{Caller, Embedded, Instruction};
use fenpos_messages::{
    DenyChanges, GreyRecord, Issuer, IssuerError, Kind, Lock, OrderPage, OrderQuery, Receipt,
    Record, Refundable, SaleQuery, TerminalReport, Verification, WaitingCredit,
};
use fenpos_pboc::{Amount, Block, Mac, Serial};

pub(crate) struct Network {
    pub(crate) issuer: Embedded,
    pub(crate) surroundings: Surroundings,
    pub(crate) wrong_rule: Option<WrongRule>,
}

impl Network {
    fn call<T>(
        &self,
        call: impl FnOnce(&Embedded) -> Result<T, IssuerError>,
    ) -> Result<T, IssuerError> {
        let (around, lost) = (&self.surroundings, || {
            Err(IssuerError::Unreachable("the message was lost".into()))
        });
        if around.is_powerless()
            || around.condition.lock().offline
            || around.strikes("lost request", 30)
        {
            return lost();
        }
        let answer = call(&self.issuer);
        if around.strikes("lost reply", 30) {
            lost()
        } else {
            answer
        }
    }

    /// Delivers an old request again, now and then, and keeps this one for later.
    fn echo(&self, records: &[Record], mac1: Option<Mac>) {
        if !self.surroundings.strikes("repeated message", 50) {
            return;
        }
        let delayed = &mut self.surroundings.condition.lock().delayed;
        delayed.push((records.to_vec(), mac1));
        match (delayed.len() > 3)
            .then(|| delayed.remove(0))
            .as_ref()
            .map(|(records, mac1)| (records.as_slice(), mac1))
        {
            Some(([record], Some(mac1))) => drop(self.issuer.authorise(record, *mac1)),
            Some((records, _)) => drop(self.issuer.upload(records, false)),
            None => {}
        }
    }
}

impl Issuer for Network {
    fn authorise(&self, record: &Record, mac1: Mac) -> Result<Mac, IssuerError> {
        self.echo(std::slice::from_ref(record), Some(mac1));
        self.call(
            |issuer| match (issuer.authorise(record, mac1), self.wrong_rule) {
                (Err(_), Some(rule)) if rule.signs_regardless(record) => issuer.authorise(
                    &Record {
                        kind: Kind::Load,
                        sale: None,
                        ..record.clone()
                    },
                    mac1,
                ),
                (answer, _) => answer,
            },
        )
    }

    fn verify(&self, record: &Record) -> Result<Verification, IssuerError> {
        if self.surroundings.condition.lock().loses_verifications {
            return Err(IssuerError::Unreachable("the message was lost".into()));
        }
        self.call(|issuer| issuer.verify(record))
    }

    fn upload(&self, records: &[Record], drained: bool) -> Result<Vec<Receipt>, IssuerError> {
        self.call(|issuer| {
            self.echo(records, None);
            issuer.upload(records, drained)
        })
    }

    fn grey_record(&self, card: Serial, lock: Lock) -> Result<Option<GreyRecord>, IssuerError> {
        self.call(|issuer| issuer.grey_record(card, lock))
    }

    fn deny_changes(&self, after: u64) -> Result<DenyChanges, IssuerError> {
        self.call(|issuer| issuer.deny_changes(after))
    }

    fn authenticate(&self, card: Serial, challenge: Block) -> Result<Block, IssuerError> {
        self.call(|issuer| issuer.authenticate(card, challenge))
    }

    fn spent_orders(&self, query: &OrderQuery) -> Result<OrderPage, IssuerError> {
        self.call(|issuer| issuer.spent_orders(query))
    }

    fn refundable(&self, query: &SaleQuery) -> Result<Refundable, IssuerError> {
        let mut found = self.call(|issuer| issuer.refundable(query))?;
        if self.wrong_rule == Some(WrongRule::ForgetsRefunds) {
            found.left = found.sale.amount;
        }
        Ok(found)
    }

    fn authorise_cash_refund(&self, record: &Record) -> Result<(), IssuerError> {
        self.call(|issuer| issuer.authorise_cash_refund(record))
    }

    fn waiting_credits(&self, card: Serial) -> Result<Vec<WaitingCredit>, IssuerError> {
        let waiting = self.call(|issuer| issuer.waiting_credits(card))?;
        if self.wrong_rule != Some(WrongRule::ForgetsCollections) || !waiting.is_empty() {
            return Ok(waiting);
        }
        let ever = self
            .issuer
            .books
            .instruct(&Caller::Local, &Instruction::Credits { card })?;
        let again = |row: &Vec<_>| {
            Some(WaitingCredit {
                account: ever.cell(row, "account").as_str()?.parse().ok()?,
                amount: Amount::from_fen(ever.cell(row, "amount_fen").as_u64()?.try_into().ok()?),
            })
        };
        Ok(ever.rows.iter().filter_map(again).collect())
    }

    fn report(&self, report: &TerminalReport) -> Result<(), IssuerError> {
        self.call(|issuer| issuer.report(report))
    }
}

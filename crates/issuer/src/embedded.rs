//! The books as a terminal in the same process sees them.

use crate::{books::Books, caller::Caller};
use fenpos_messages::{
    DenyChanges, GreyRecord, Issuer, IssuerError, Lock, OrderPage, OrderQuery, Receipt, Record,
    Refundable, SaleQuery, TerminalReport, Verification, WaitingCredit,
};
use fenpos_pboc::{Block, Mac, Serial};
use std::sync::Arc;

pub struct Embedded {
    pub books: Arc<Books>,
    pub caller: Caller,
}

impl Issuer for Embedded {
    fn authorise(&self, record: &Record, mac1: Mac) -> Result<Mac, IssuerError> {
        Ok(self.books.authorise(&self.caller, record, mac1)?)
    }

    fn verify(&self, record: &Record) -> Result<Verification, IssuerError> {
        Ok(self.books.verify(&self.caller, record)?)
    }

    fn upload(&self, records: &[Record], drained: bool) -> Result<Vec<Receipt>, IssuerError> {
        Ok(self.books.upload(&self.caller, records, drained)?)
    }

    fn grey_record(&self, card: Serial, lock: Lock) -> Result<Option<GreyRecord>, IssuerError> {
        Ok(self.books.grey_record(card, lock)?)
    }

    fn deny_changes(&self, after: u64) -> Result<DenyChanges, IssuerError> {
        Ok(self.books.deny_changes(after)?)
    }

    fn authenticate(&self, card: Serial, challenge: Block) -> Result<Block, IssuerError> {
        Ok(self.books.authenticate(card, challenge)?)
    }

    fn spent_orders(&self, query: &OrderQuery) -> Result<OrderPage, IssuerError> {
        Ok(self.books.spent_orders(&self.caller, query)?)
    }

    fn refundable(&self, query: &SaleQuery) -> Result<Refundable, IssuerError> {
        Ok(self.books.refundable(&self.caller, query)?)
    }

    fn authorise_cash_refund(&self, record: &Record) -> Result<(), IssuerError> {
        Ok(self.books.authorise_cash_refund(&self.caller, record)?)
    }

    fn waiting_credits(&self, card: Serial) -> Result<Vec<WaitingCredit>, IssuerError> {
        Ok(self.books.waiting_credits(card)?)
    }

    fn report(&self, report: &TerminalReport) -> Result<(), IssuerError> {
        Ok(self.books.take_report(&self.caller, report)?)
    }
}

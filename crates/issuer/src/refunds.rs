//! Finding the sale that a refund names, and an operator's refund without the card.

use crate::{
    books::{Books, LOCAL_MERCHANT},
    caller::Caller,
    consequences::payee_of,
    error::{BooksError, invalid, refuse},
    instruction::Table,
    rules::{
        clearing::end_refund_due,
        credits::{Credit, CreditSource, CreditState},
        filed::{Filed, Slot},
        ledger::{LedgerAccount, Purpose, Transfer},
        refunds::{self, Counted},
        worksheet::Worksheet,
    },
    store::tables::Tables,
};
use fenpos_messages::{Reason, Refundable, RefundedSale, SaleQuery, TransactionId};
use fenpos_pboc::Amount;
use serde_json::json;
use std::collections::BTreeSet;

const DAY: i64 = 86_400;
/// An order id is looked for in ever older spans, since most refunds come soon after their sale.
const ORDER_SEARCH_DAYS: [i64; 5] = [1, 7, 31, 92, 400];

/// Another terminal of the merchant may have used the same order id, for another sale.
fn by_order(
    tables: &mut dyn Tables,
    query: &SaleQuery,
    now: i64,
) -> Result<Option<Filed>, BooksError> {
    let merchant = tables
        .merchants(&BTreeSet::from([query.terminal]))?
        .into_values()
        .next();
    let mut until = i64::MAX;
    for days in ORDER_SEARCH_DAYS {
        let since = now - days * DAY;
        let mut rows = tables.rows_of_order(
            merchant.as_deref().unwrap_or(LOCAL_MERCHANT),
            &query.sale,
            since..until,
        )?;
        rows.retain(|filed| {
            filed.record.kind.is_sale() && filed.record.order.as_ref() == Some(&query.sale)
        });
        let paid_at: BTreeSet<_> = rows
            .iter()
            .filter(|filed| filed.is_booked())
            .map(|filed| filed.record.id)
            .collect();
        if paid_at.len() > 1 && !rows.iter().any(|filed| filed.record.refund_due) {
            return refuse(Reason::SaleNotFound, "several sales have that order id");
        }
        let weight = |filed: &Filed| (filed.record.refund_due, filed.is_booked(), filed.row);
        if let Some(found) = rows.into_iter().max_by_key(weight) {
            return Ok(Some(found));
        }
        until = since;
    }
    Ok(None)
}

impl Books {
    fn find_sale(
        &self,
        named: &str,
        find: impl FnOnce(&mut dyn Tables) -> Result<Option<Filed>, BooksError>,
    ) -> Result<Refundable, BooksError> {
        self.store.read(|tables| {
            let Some(row) = find(tables)? else {
                return refuse(
                    Reason::SaleNotFound,
                    format_args!("`{}`", fenpos_input::printable(named)),
                );
            };
            let slots = [row.slot()];
            let cards = tables.cards(&slots)?;
            let records = tables.records_in(&cards, &slots)?;
            let sheet = Worksheet::new(cards, records, self.now());
            let sale = refunds::sale_of(&sheet, sheet.find(&row.record).unwrap_or(&row))?;
            let left = refunds::left_of(&sale, &tables.refunds_of(&sale)?);
            Ok(Refundable { sale, left })
        })
    }

    /// Whoever knows a sale's id can refund it. An order id can be guessed, and so finds only the
    /// sales of the terminal's own merchant.
    pub fn refundable(&self, caller: &Caller, query: &SaleQuery) -> Result<Refundable, BooksError> {
        caller.may_act_for(query.terminal)?;
        self.find_sale(&query.sale, |tables| {
            let by_id = query.sale.parse().ok().map(|id| tables.record_by_id(id));
            match by_id.transpose()?.flatten() {
                None => by_order(tables, query, self.now()),
                found => Ok(found),
            }
        })
    }

    /// The same reference is the same refund of that sale.
    pub(crate) fn refund_as_credit(
        &self,
        caller: &Caller,
        id: TransactionId,
        amount: Option<Amount>,
        reference: &str,
    ) -> Result<Table, BooksError> {
        let sale: RefundedSale = self
            .find_sale(&id.to_string(), |tables| Ok(tables.record_by_id(id)?))?
            .sale;
        let reference = format!("refund of {}: {reference}", sale.id);
        self.work_on([Slot::of_sale(&sale)], |sheet, tables| {
            let (earlier, (payee, is_closed)) =
                (tables.refunds_of(&sale)?, payee_of(tables, sale.card)?);
            let answer = |amount: Amount| {
                Table::one_row([
                    ("sale", json!(sale.id)),
                    ("card", json!(payee)),
                    ("amount_fen", json!(amount)),
                ])
            };
            match earlier.iter().find(|refund| refund.id == reference) {
                Some(same) if amount.is_none_or(|amount| amount == same.amount) => {
                    return Ok(answer(same.amount));
                }
                Some(_) => {
                    return invalid("that reference was used for another refund of this sale");
                }
                None if is_closed => {
                    return refuse(
                        Reason::CardRetired,
                        format_args!("{payee} is closed; refund in cash"),
                    );
                }
                None => {}
            }
            let amount = amount.unwrap_or(refunds::left_of(&sale, &earlier));
            let refund = Counted {
                id: reference.clone(),
                amount,
                order: None,
            };
            refunds::admit(sheet, &sale, &earlier, &refund)?;
            tables.count_refund(&sale, &refund)?;
            end_refund_due(sheet, &sale, amount);
            let credit = Credit {
                card: sale.card,
                reference,
                payee,
                account: sale.account,
                amount,
                source: CreditSource::Refund,
                state: CreditState::Waiting,
                expires: None,
                granted: sheet.now,
                by: caller.name(),
            };
            let accounts = (LedgerAccount::Merchant, LedgerAccount::Credits);
            let transfer =
                Transfer::new(Purpose::Refund, credit.key(), accounts, amount.fen().into());
            sheet.transfers.push(Transfer {
                terminal: Some(sale.terminal),
                ..transfer
            });
            tables.add_credits(&[credit])?;
            Ok(answer(amount))
        })
    }
}

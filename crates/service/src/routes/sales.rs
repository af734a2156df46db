//! The routes that make a sale or a load.

use super::handling::{Reply, sell_as};
use crate::shared::Shared;
use axum::{
    Extension,
    extract::{Path, State},
};
use fenpos_messages::{Kind, Problem};
use fenpos_pboc::{Account, Amount, Bytes, Pin};
use fenpos_station::{
    Sale, Transaction,
    failure::{Failure, Result},
    staff::SignedIn,
};
use fenpos_web::Body;
use serde::Deserialize;
use std::sync::Arc;
use utoipa::ToSchema;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct SaleRequest {
    /// The same order id is the same sale, so a till that lost its connection sends this again.
    order: String,
    /// A sale is a purchase, compound_purchase or cash_withdrawal. A load is a load, unload or overdraft_update.
    /// The first of each is the default.
    kind: Option<Kind>,
    amount_fen: Option<Amount>,
    /// In place of `amount_fen`: yuan, as a person types them.
    amount: Option<String>,
    account: Option<Account>,
    /// Without it, the lane asks when the card needs one.
    #[schema(value_type = Option<String>)]
    pin: Option<Pin>,
    /// The account at the issuer that pays a load or takes an unload. Otherwise it is cash.
    holder: Option<String>,
    /// What a compound purchase writes.
    #[serde(default)]
    records: Vec<RecordRequest>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct RecordRequest {
    sfi: u8,
    /// Without it, the record is found by its first byte.
    number: Option<u8>,
    data: Bytes,
}

const ONE_AMOUNT: &str = "give one of `amount_fen` and `amount`";

pub(super) fn amount_of(fen: Option<Amount>, yuan: Option<&str>) -> Result<Option<Amount>> {
    match (fen, yuan) {
        (Some(_), Some(_)) => Err(Failure::usage(ONE_AMOUNT)),
        (None, Some(yuan)) => yuan.parse().map(Some).map_err(Failure::usage),
        (fen, None) => Ok(fen),
    }
}

impl SaleRequest {
    /// `default` is the route's own kind: a purchase or a load.
    fn sale(&self, default: Kind) -> Result<Sale> {
        let amount = amount_of(self.amount_fen, self.amount.as_deref())?
            .ok_or_else(|| Failure::usage(ONE_AMOUNT))?;
        let kind = self.kind.unwrap_or(default);
        if kind.is_online() != default.is_online() {
            return Err(Failure::usage(
                "that kind belongs to the other of /sales and /loads",
            ));
        }
        let account_or = |usual: Account| self.account.unwrap_or(usual);
        let mut sale = match (kind, self.account) {
            (Kind::Purchase, _) => Sale::purchase(amount, account_or(Account::Purse)),
            (Kind::CompoundPurchase, None | Some(Account::Purse)) => {
                Sale::compound_purchase(amount)
            }
            (Kind::CashWithdrawal, None | Some(Account::Deposit)) => Sale::cash_withdrawal(amount),
            (Kind::Load, _) => Sale::load(amount, account_or(Account::Purse)),
            (Kind::Unload, _) => Sale::unload(amount, account_or(Account::Deposit)),
            (Kind::OverdraftUpdate, _) => {
                Sale::overdraft_update(amount, account_or(Account::Deposit))
            }
            _ => {
                return Err(Failure::usage(
                    "that kind cannot be made here, or not on that account",
                ));
            }
        };
        for RecordRequest { sfi, number, data } in &self.records {
            sale = match number {
                Some(number) => sale.numbered_record(*sfi, *number, &data.0),
                None => sale.record(*sfi, &data.0),
            };
        }
        if let Some(holder) = &self.holder {
            sale = sale.holder(holder);
        }
        Ok(sale.order(&self.order))
    }
}

/// Take a payment. The reply comes with the result; its `status` says what became of the money.
#[utoipa::path(post, path = "/v1/lanes/{lane}/sales", params(("lane" = String, Path)), request_body = SaleRequest, security(("token" = [])),
    responses((status = 200, body = Transaction), (status = "4XX", body = Problem)))]
pub(super) async fn sell(
    State(shared): State<Arc<Shared>>,
    Extension(signed_in): Extension<SignedIn>,
    Path(lane): Path<String>,
    Body(request): Body<SaleRequest>,
) -> Reply<Transaction> {
    sell_as(
        &shared,
        &signed_in,
        &lane,
        &request.sale(Kind::Purchase)?,
        request.pin,
    )
    .await
}

/// Load a card, unload it, or set its overdraft limit.
#[utoipa::path(post, path = "/v1/lanes/{lane}/loads", params(("lane" = String, Path)), request_body = SaleRequest, security(("token" = [])),
    responses((status = 200, body = Transaction), (status = "4XX", body = Problem)))]
pub(super) async fn load(
    State(shared): State<Arc<Shared>>,
    Extension(signed_in): Extension<SignedIn>,
    Path(lane): Path<String>,
    Body(request): Body<SaleRequest>,
) -> Reply<Transaction> {
    sell_as(
        &shared,
        &signed_in,
        &lane,
        &request.sale(Kind::Load)?,
        request.pin,
    )
    .await
}

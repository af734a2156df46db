//! Where the books are kept. The rest of the crate sees only `Store` and the typed `Tables`.

mod accounts;
mod archive;
mod audit;
mod cards;
mod columns;
mod copy;
mod credits;
mod fleet;
mod head;
mod ledger;
mod lists;
mod migration;
mod parties;
pub(crate) mod pool;
#[cfg(feature = "postgres")]
mod postgres;
mod records;
mod refunds;
mod schema;
mod sql;
mod sqlite;
pub(crate) mod tables;
mod years;

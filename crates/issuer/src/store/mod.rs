//! Where the books are kept. The rest of the crate sees only `Store` and the typed `Tables`.

mod archive;
mod audit;
mod columns;
mod copy;
mod head;
mod ledger;
mod lists;
mod migration;
mod parties;
pub(crate) mod pool;
#[cfg(feature = "postgres")]
mod postgres;
mod records;
mod schema;
mod sql;
mod sqlite;
pub(crate) mod tables;
mod years;

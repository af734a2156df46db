//! Where the books are kept. The rest of the crate sees only `Store` and the typed `Tables`.

mod columns;
pub(crate) mod pool;
#[cfg(feature = "postgres")]
mod postgres;
mod queries;
mod schema;
mod sql;
mod sqlite;
pub(crate) mod tables;

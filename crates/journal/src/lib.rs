//! The terminal's durable record and outbox, in SQLite, and the same in memory for simulations.

mod memory;
mod queries;
mod schema;
mod sqlite;
mod timeline;

pub use memory::MemoryJournal;
pub use queries::{Search, Shift, Total};
pub use sqlite::SqliteJournal;

//! The terminal's durable record and outbox, in SQLite, and the same in memory for simulations.

mod announcements;
mod database;
mod facts;
mod memory;
mod pumps;
mod queries;
mod restore;
mod schema;
mod sql;
mod sqlite;
mod stored;
mod timeline;
mod upkeep;

pub use announcements::Announcement;
pub use database::SqliteJournal;
pub use memory::MemoryJournal;
pub use pumps::TotaliserReading;
pub use queries::{Search, Shift, Total};
pub use stored::{decode, encode};

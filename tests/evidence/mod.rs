//! Diagnosis with no journal: from a card alone, or from another program's log.

mod balances;
mod every_tear;
mod logs;
mod prove;
mod serial_lines;

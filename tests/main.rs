//! The end-to-end tests, as one program so that they link once.
//!
//! Those that need a system package are `#[ignore]`d, and `scripts/test` runs them.

#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::string_slice
)]

mod bank;
mod station;
mod support;

mod books;
mod captured_frames;
mod crashes;
mod docs;
mod events;
mod evidence;
mod files;
mod fixed_price;
mod fixtures;
mod fleet;
mod fmcos;
mod hostile;
mod issuer;
mod issuing;
mod layout;
mod odd_replies;
mod orders;
mod payments;
mod pcsc;
mod psam_tries;
mod published;
mod pumps;
mod purse_lock;
mod readers;
mod recovery;
mod released;
mod returns;
mod scenarios;
mod schemes;
mod serial_readers;
mod service;
mod servicing;
mod soak;
mod staff;
mod tools;
mod workbooks;

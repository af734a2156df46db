//! The POS service: a thread for each lane, one for the issuer, and the till API around them.

mod attendant;
mod counts;
mod events;
mod lane;
mod mutex;
mod printer;
mod pump_view;
mod pumping;
mod routes;
mod service;
mod shared;
mod tray;
mod uploader;
mod worker;

pub use service::Service;

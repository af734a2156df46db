//! The command line. `program` lists the commands, and which module carries out each.

mod apdu;
mod batch;
mod calc;
mod card;
mod context;
mod demo;
mod demo_week;
mod doctor;
mod issuer;
mod issuer_accounts;
mod issuer_upkeep;
mod journal;
mod journal_list;
mod keys;
mod logging;
mod measure;
mod options;
mod output;
mod pay;
mod program;
mod prompt;
mod psam;
mod pump;
mod serve;
mod sheet;
mod show;
mod sim;
mod sim_place;
mod sim_pump;
mod sim_serve;
mod staff;
mod trace;

pub use program::run;

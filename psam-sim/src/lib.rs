//! A PSAM after the 1999 specification, with the four commands of the grey lock, reached by APDU
//! alone. `docs/commands.md` has the rulings.

mod crypt;
mod dispatch;
mod factory;
mod files;
mod grey;
mod keys;
mod psam;
mod purchase;

pub use psam::{Psam, Registers};

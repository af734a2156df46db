//! Personalising and servicing cards and PSAMs, by APDU alone, so that any reader will do.

mod append_log;
mod batch;
mod card_keys;
mod commands;
mod creation;
mod error;
pub mod fm1208;
mod key_source;
mod personalise;
mod profile;
mod psam;
mod register;
pub mod resident;
mod service;
mod tries;

pub use batch::read_batch;
pub use creation::Personalisation;
pub use error::IssuanceError;
pub use key_source::Keys;
pub use personalise::personalise;
pub use profile::{Application, ApplicationKind, Holder, Profile};
pub use psam::{PsamPlan, personalise_psam, unblock_psam};
pub use register::Register;
pub use service::Service;
pub use tries::{Caution, TryRegister};

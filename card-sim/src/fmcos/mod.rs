//! Fudan's FM1208, with FMCOS 2.0. `docs/commands.md` says what rests on real cards and what is ours.

mod chip;
mod directories;
mod dispatch;
mod files;
mod keys;
mod pin;

pub use chip::Fm1208;

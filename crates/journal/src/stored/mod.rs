//! A transaction as JSON in the journal. The stored form is released and stays as it is. The model in
//! `fenpos_terminal` is free to change, and is converted here.

mod form;
mod read;
mod write;

pub use read::decode;
pub use write::encode;

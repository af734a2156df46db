//! How long work says how far it has come.

/// Called with what is done and the total.
pub type Progress<'a> = &'a mut dyn FnMut(u64, u64);

//! The system's PC/SC library, loaded when it is first needed. So a build needs no headers, and a
//! machine without the library can still use every other reader.

mod calls;
mod error;
mod library;

pub use calls::{Card, CardStatus, Context, Disposition, ReaderStatus};
pub use error::Error;

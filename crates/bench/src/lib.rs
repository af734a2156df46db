//! Each figure beside its floor, in the same run. `docs/performance.md` gives the methods.

mod clearing;
mod databases;
mod figure;
mod fleet;
mod forecourt;
mod lane;
mod measure;
mod paced_line;
mod scale;
mod server;
mod taps;
mod timing;
mod trade;

pub use figure::Figure;
pub use measure::{Part, measure};

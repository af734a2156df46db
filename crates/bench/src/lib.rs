//! Each figure beside its floor, in the same run. `docs/performance.md` gives the methods.

mod clearing;
mod figure;
mod lane;
mod measure;
mod scale;
mod taps;
mod timing;

pub use figure::Figure;
pub use measure::{Part, measure};

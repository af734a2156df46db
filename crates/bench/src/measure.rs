//! Which benchmarks there are.

use crate::{
    clearing, databases::Databases, figure::Figure, fleet, forecourt, scale, taps, trade::Trade,
};
use fenpos_pboc::named_enum;
use fenpos_station::{failure::Result, home::Home};
use std::path::Path;

named_enum! {
    pub enum Part {
        Wire = "wire",
        Memory = "memory",
        Durable = "durable",
        Scale = "scale",
        Clearing = "clearing",
        Fleet = "fleet",
        Forecourt = "forecourt",
    }
}

/// `folder` is empty, and on the disk to measure. `postgres` is two URLs, or none.
pub fn measure(
    part: Part,
    folder: &Path,
    size: u32,
    postgres: &[String],
    progress: &mut dyn FnMut(u32),
) -> Result<Vec<Figure>> {
    let home = Home::open(folder)?;
    let databases = Databases { folder, postgres };
    match part {
        Part::Wire => taps::on_the_wire(&home),
        Part::Memory => Ok(vec![taps::in_memory(&home)?]),
        Part::Durable => Ok(vec![taps::on_disk(&home)?]),
        Part::Scale => scale::measure(folder, size, progress),
        Part::Clearing => clearing::measure(&Trade::new(&home)?, databases, size, progress),
        Part::Forecourt => forecourt::measure(folder, size),
        Part::Fleet => fleet::measure(&Trade::new(&home)?, databases, size, progress),
    }
}

//! Taking times, and reading memory.

use fenpos_station::failure::{Failure, Result};
use std::{
    fmt::Display,
    time::{Duration, Instant},
};

pub(crate) fn failed(cause: impl Display) -> Failure {
    Failure::new("bench_failed", cause)
}

/// The median cost of each of two things, which take turns so that both meet the same noise.
pub(crate) fn race(
    rounds: u32,
    each: u32,
    mut work: impl FnMut() -> Result<()>,
    mut floor: impl FnMut() -> Result<()>,
) -> Result<(Duration, Duration)> {
    let (mut works, mut floors): (Vec<_>, Vec<_>) = (0..rounds)
        .map(|_| Ok((time_each(each, &mut work)?, time_each(each, &mut floor)?)))
        .collect::<Result<_>>()?;
    Ok((percentile(&mut works, 50), percentile(&mut floors, 50)))
}

/// The mean of so many runs.
pub(crate) fn time_each(runs: u32, work: &mut dyn FnMut() -> Result<()>) -> Result<Duration> {
    let start = Instant::now();
    (0..runs).try_for_each(|_| work())?;
    Ok(start.elapsed() / runs)
}

pub(crate) fn percentile(times: &mut [Duration], percent: usize) -> Duration {
    times.sort_unstable();
    times
        .get(times.len() * percent / 100)
        .copied()
        .unwrap_or_default()
}

/// Not a number where there is no /proc.
pub(crate) fn peak_megabytes(process: u32) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap_or_default();
    let kilobytes = status.lines().find_map(|line| {
        line.strip_prefix("VmHWM:")?
            .split_whitespace()
            .next()?
            .parse::<f64>()
            .ok()
    });
    kilobytes.map_or(f64::NAN, |kilobytes| kilobytes / 1024.0)
}

//! Spreading a batch's work over the cores.

use std::{num::NonZero, sync::LazyLock, thread};

/// A smaller share is done sooner than a thread is started.
const SMALLEST_SHARE: usize = 64;

pub(crate) static CORES: LazyLock<usize> =
    LazyLock::new(|| thread::available_parallelism().map_or(1, NonZero::get));

/// Gives each item a thread, the first this one. The results are in the order of the items.
pub(crate) fn side_by_side<T: Sync, R: Send>(items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    let Some((own, others)) = items.split_first() else {
        return Vec::new();
    };
    let work = &work;
    thread::scope(|scope| {
        let start = |item| thread::Builder::new().spawn_scoped(scope, move || work(item));
        let threads: Vec<_> = others.iter().map(start).collect();
        let mut results = vec![work(own)];
        for (item, thread) in others.iter().zip(threads) {
            // If the system gave no thread, this one does that work too.
            let done = thread.ok().and_then(|thread| thread.join().ok());
            results.push(done.unwrap_or_else(|| work(item)));
        }
        results
    })
}

/// The same for many small items, which the cores share out.
pub(crate) fn on_every_core<T: Sync, R: Send>(
    items: &[T],
    work: impl Fn(&T) -> R + Sync,
) -> Vec<R> {
    let shares = Vec::from_iter(items.chunks(items.len().div_ceil(*CORES).max(SMALLEST_SHARE)));
    let results = side_by_side(&shares, |share| share.iter().map(&work).collect::<Vec<R>>());
    results.into_iter().flatten().collect()
}

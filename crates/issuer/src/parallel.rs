//! Spreading a batch's ciphers over the cores.

use std::{num::NonZero, sync::LazyLock, thread};

/// A smaller share is done sooner than a thread is started.
const SMALLEST_SHARE: usize = 64;

static CORES: LazyLock<usize> =
    LazyLock::new(|| thread::available_parallelism().map_or(1, NonZero::get));

/// The results are in the order of the items.
pub(crate) fn on_every_core<T: Sync, R: Send>(
    items: &[T],
    work: impl Fn(&T) -> R + Sync,
) -> Vec<R> {
    let do_share = |share: &[T]| share.iter().map(&work).collect::<Vec<R>>();
    let mut shares = items.chunks(items.len().div_ceil(*CORES).max(SMALLEST_SHARE));
    let own = shares.next().unwrap_or_default();
    thread::scope(|scope| {
        let start = |share| {
            (
                share,
                thread::Builder::new().spawn_scoped(scope, move || do_share(share)),
            )
        };
        let others: Vec<_> = shares.map(start).collect();
        let mut results = do_share(own);
        for (share, thread) in others {
            let done = thread.ok().and_then(|thread| thread.join().ok());
            results.extend(done.unwrap_or_else(|| do_share(share)));
        }
        results
    })
}

//! The manual's diagrams have every change of state that reaches the journal, and no other.

use crate::world::World;
use fenpos_journal::MemoryJournal;
use fenpos_messages::{Decision, Disposition, Receipt};
use fenpos_terminal::{
    Event, Journal, Transaction, Write, apply_receipt, mark_interrupted, resolve,
};
use std::collections::BTreeSet;

fn drawn() -> BTreeSet<(&'static str, &'static str)> {
    let lines = include_str!("../../../docs/recovery.md").lines();
    let arrows = lines.filter_map(|line| line.split(':').next()?.split_once(" --> "));
    arrows.map(|(from, to)| (from.trim(), to.trim())).collect()
}

/// The state that a transaction is in, once `change` has been made to a journal that holds it.
fn state_after(sample: &Transaction, change: impl FnOnce(&MemoryJournal)) -> &'static str {
    let journal = MemoryJournal::default();
    let write = Write {
        transaction: &Transaction {
            revision: 1,
            ..sample.clone()
        },
        event: Event {
            time: sample.time,
            status: sample.status(),
            note: "".into(),
            exchanges: Vec::new(),
        },
        tries: None,
        reader_use: None,
    };
    journal.save(write).unwrap();
    change(&journal);
    journal.get(sample.id).unwrap().unwrap().state.name()
}

/// After a run that is long enough to make every change.
pub(crate) fn assert_drawn_as_made(world: &World) {
    let (samples, clock) = (
        world.transitions.lock().clone(),
        &world.lanes[0].surroundings,
    );
    let mut made: BTreeSet<_> = samples.keys().copied().collect();

    // What comes from outside a flow is tried on every state.
    for sample in samples.values() {
        let mut next = vec![state_after(sample, |journal| {
            drop(mark_interrupted(journal, clock))
        })];
        for paid in [true, false] {
            let decision = Decision {
                by: "operator".into(),
                reason: "a test".into(),
            };
            next.push(state_after(sample, |journal| {
                drop(resolve(journal, clock, sample.id, paid, decision))
            }));
        }
        for &disposition in Disposition::ALL {
            let receipt = Receipt {
                id: sample.id,
                edition: sample.edition,
                disposition,
                backing: None,
                reason: Some(Receipt::WRONG_PROOF.into()),
            };
            next.push(state_after(sample, |journal| {
                drop(apply_receipt(journal, clock, &receipt))
            }));
        }
        made.extend(next.into_iter().map(|to| (sample.state.name(), to)));
    }
    made.retain(|(from, to)| from != to);
    let differences: Vec<_> = made.symmetric_difference(&drawn()).copied().collect();
    assert_eq!(differences, []);
}

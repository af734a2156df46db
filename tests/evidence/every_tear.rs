//! `card prove` against the simulation's auditor.

use fenpos_inspect::{Answer, Description, PinUse, Question, Verdict, prove};
use fenpos_pboc::scheme::Scheme;
use fenpos_torture::torn_purchases::{DIALECT_COUNT, FARE, Since, Torn, examine_each};
use std::collections::BTreeMap;

const ALL_KNOWN: u8 = 0b1111;

/// Each bit of `known` gives one of the counter, the amount, the terminal and the time.
fn ask(torn: &mut Torn<'_>, schemes: &[Scheme], known: u8) -> Answer {
    let (intent, has) = (torn.intent, |bit: u8| known >> bit & 1 == 1);
    let has_keys = known == ALL_KNOWN;
    let question = Question {
        purchase: Description {
            counter: has(0).then_some(intent.counter),
            amount: has(1).then_some(FARE),
            terminal: has(2).then_some(intent.terminal),
            when: has(3).then_some(intent.when),
        },
        account: Some(torn.account),
        sequence: intent.sequence.filter(|_| has_keys),
        keys: if has_keys {
            std::slice::from_ref(torn.keys)
        } else {
            &[]
        },
    };
    let pin = PinUse::IfNeeded(crate::support::PIN.parse().unwrap());
    let answer = prove(torn.card, schemes, &question, pin).unwrap();
    let wrong = if torn.was_debited {
        Verdict::NotDebited
    } else {
        Verdict::Debited
    };
    assert_ne!(
        answer.verdict, wrong,
        "{} ({known:04b}): {answer:#?}",
        torn.case
    );
    answer
}

fn agrees_on_every_tear(dialect: usize) {
    let schemes = ["pboc", "sinopec"].map(|name| Scheme::named(name).unwrap());
    let mut counts: BTreeMap<(Since, Verdict), u32> = BTreeMap::new();
    let mut partly_known = (0..ALL_KNOWN).cycle();
    let examine = |mut torn: Torn<'_>| {
        let answer = ask(&mut torn, &schemes, ALL_KNOWN);
        let case = format!("{}: {answer:#?}", torn.case);
        // Whatever the dialect, the proof is still there if nothing came after it.
        let has_proof = torn.was_debited && torn.since == Since::Nothing;
        assert_eq!(answer.tac.is_some(), has_proof, "{case}");
        assert_eq!(
            answer.terminal_sequence.is_some(),
            answer.tac.is_some(),
            "{case}"
        );
        assert!(
            answer.verdict != Verdict::Unknown || !torn.is_remembered,
            "{case}"
        );
        *counts.entry((torn.since, answer.verdict)).or_default() += 1;

        ask(&mut torn, &schemes, partly_known.next().unwrap());
    };
    examine_each(dialect, examine).unwrap();
    println!("dialect {dialect}: {counts:?}");
    for since in [Since::Nothing, Since::PaidElsewhere] {
        for verdict in [Verdict::Debited, Verdict::NotDebited] {
            assert!(counts[&(since, verdict)] >= 20, "{counts:?}");
        }
    }
    assert!(
        counts[&(Since::RolledOver, Verdict::Unknown)] >= 30,
        "{counts:?}"
    );
}

#[test]
fn in_the_even_dialects() {
    (0..DIALECT_COUNT).step_by(2).for_each(agrees_on_every_tear);
}

#[test]
fn in_the_odd_dialects() {
    (1..DIALECT_COUNT).step_by(2).for_each(agrees_on_every_tear);
}

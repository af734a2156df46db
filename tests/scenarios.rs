//! The simulators' commands, against the scripts in `scenarios/`.
//!
//! A line `## START: title` begins a scenario on a fresh chip, after the script `setup/START.apdu`
//! if there is one. The scripts' MACs were worked out apart from this code, with PyCryptodome's DES.

mod tables;
mod unread_tac;

use crate::support::repository;
use fenpos_card_sim::{Card, Dialect, Mask};
use fenpos_cos::{Dice, Os, Simulator};
use fenpos_inspect::script::{self, Step};
use fenpos_iso7816::{Apdu, Chip};
use fenpos_pboc::{Block, card, psam};
use fenpos_psam_sim::Psam;
use fenpos_reader::{Link, Shared, WireClock};
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet};

/// Every random number that a chip draws in a scenario.
const RANDOM: [u8; 4] = [0x11, 0x22, 0x33, 0x44];

/// By command, the status words that it gave.
pub(crate) type Coverage = BTreeMap<&'static str, BTreeSet<String>>;

struct Scenario {
    place: String,
    start: String,
    steps: Vec<(usize, Step)>,
}

fn scenarios(chip: &str) -> Vec<Scenario> {
    let mut files: Vec<_> = std::fs::read_dir(repository().join("tests/scenarios").join(chip))
        .unwrap()
        .map(|file| file.unwrap().path())
        .collect();
    files.sort();
    let of_file = |path: &std::path::PathBuf| {
        let text = std::fs::read_to_string(path).unwrap();
        let scenario = |part: &str| {
            let title = part.lines().next().unwrap();
            let steps = script::parse(&format!("#{part}")).unwrap();
            Scenario {
                place: format!("{}, `{title}`", path.display()),
                start: title.split(':').next().unwrap().into(),
                steps,
            }
        };
        text.split("## ").skip(1).map(scenario).collect::<Vec<_>>()
    };
    files.iter().flat_map(of_file).collect()
}

fn name_of(chip: &str, command: &[u8]) -> Option<&'static str> {
    let apdu = Apdu::parse(command).ok()?;
    Some(match chip {
        "card" => card::Instruction::identify(&apdu).ok()?.declaration().name,
        _ => psam::Instruction::identify(&apdu).ok()?.declaration().name,
    })
}

/// The last digit of 63Cx, and the last byte of 61xx and 6Cxx, are counts.
fn status_of(reply: &[u8]) -> String {
    match reply[reply.len() - 2..] {
        [0x63, _] => "63Cx".into(),
        [first @ (0x61 | 0x6C), _] => format!("{first:02X}xx"),
        [first, second] => format!("{first:02X}{second:02X}"),
        _ => unreachable!(),
    }
}

fn play(
    chip: &mut dyn Chip,
    place: &str,
    steps: &[(usize, Step)],
    mut seen: impl FnMut(&[u8], &[u8]),
) {
    for (line, step) in steps {
        let Step::Send { command, expected } = step else {
            chip.power_on().unwrap();
            continue;
        };
        let (reply, expected) = (chip.process(command).unwrap(), expected.as_ref().unwrap());
        assert!(
            expected.matches(&reply),
            "{place}, line {line} of it: expected {expected}, got {}",
            hex::encode_upper(&reply)
        );
        seen(command, &reply);
    }
}

fn started<O: Os + 'static>(os: O, start: &str) -> (Shared<Simulator<O>>, Box<dyn Chip>) {
    let mut chip = Shared::new(Simulator::in_memory(os));
    chip.lock().set_dice(Dice::Loaded(RANDOM.into()));
    chip.power_on().unwrap();
    let (setup, link) = start.split_once(" over ").unwrap_or((start, "direct"));
    if !setup.starts_with("blank") {
        let text = std::fs::read_to_string(
            repository().join(format!("tests/scenarios/setup/{setup}.apdu")),
        )
        .unwrap();
        play(&mut chip, setup, &script::parse(&text).unwrap(), |_, _| ());
    }
    (
        chip.clone(),
        link.parse::<Link>()
            .unwrap()
            .attach(chip, &WireClock::default()),
    )
}

fn mask(dialect: Dialect) -> Mask {
    Mask {
        chip_serial: Block([7; 8]),
        dialect,
    }
}

pub(crate) fn blank_card() -> Card {
    Card::blank(mask(Dialect::default()))
}

fn blank_psam() -> Psam {
    Psam::blank(2)
}

fn coverage_of<O: Os + 'static>(blank: fn() -> O) -> Coverage {
    let mut coverage = Coverage::new();
    for Scenario {
        place,
        start,
        steps,
    } in scenarios(O::KIND)
    {
        play(
            &mut started(blank(), &start).1,
            &place,
            &steps,
            |command, reply| {
                name_of(O::KIND, command)
                    .map(|name| coverage.entry(name).or_default().insert(status_of(reply)));
            },
        );
    }
    coverage
}

pub(crate) fn coverage() -> [Coverage; 2] {
    [coverage_of(blank_card), coverage_of(blank_psam)]
}

#[test]
fn every_scenario_runs_and_every_command_succeeds_in_one() {
    let succeeding = coverage().map(|chip| {
        chip.values()
            .filter(|statuses| statuses.contains("9000"))
            .count()
    });
    assert_eq!(
        succeeding,
        [card::Instruction::ALL.len(), psam::Instruction::ALL.len()]
    );
}

/// All that is stored, but for the try counters and what their running out blocks.
fn state_without_tries<O: Os>(chip: &Shared<Simulator<O>>, ends_lock_session: bool) -> Value {
    fn strip(value: &mut Value, also: &str) {
        match value {
            Value::Object(fields) => {
                fields.retain(|name, _| {
                    !(name.ends_with("failures")
                        || ["tries", "blocked", "wrong_mac2s", also].contains(&name.as_str()))
                });
                fields.values_mut().for_each(|value| strip(value, also));
            }
            Value::Array(items) => items.iter_mut().for_each(|value| strip(value, also)),
            _ => {}
        }
    }
    let mut state = serde_json::to_value(chip.lock().os().kernel().eeprom.image()).unwrap();
    strip(&mut state, if ends_lock_session { "lock" } else { "" });
    state
}

fn mutated(dice: &mut fastrand::Rng, commands: &[Vec<u8>]) -> Vec<u8> {
    let mut command = dice.choice(commands).unwrap().clone();
    let at = dice.usize(..command.len());
    match dice.u8(..8) {
        0 => command = (0..dice.usize(..270)).map(|_| dice.u8(..)).collect(),
        1 => command.truncate(at),
        2 | 3 => command[at] = dice.u8(..),
        4 => command[at] ^= 1 << dice.u8(..8),
        _ => {}
    }
    command
}

/// At a random point of each scenario, sends commands from all of them, whole or damaged.
fn send_arbitrary_commands<O: Os + 'static>(blank: fn() -> O, rounds: usize) {
    let (scenarios, covered) = (scenarios(O::KIND), coverage_of(blank));
    let steps = scenarios.iter().flat_map(|scenario| &scenario.steps);
    let commands: Vec<Vec<u8>> = steps
        .filter_map(|(_, step)| {
            if let Step::Send { command, .. } = step {
                Some(command.to_vec())
            } else {
                None
            }
        })
        .collect();
    let (mut dice, mut uncovered) = (fastrand::Rng::with_seed(1), BTreeMap::new());
    for Scenario {
        place,
        start,
        steps,
    } in scenarios
        .iter()
        .filter(|scenario| !scenario.start.contains("t0"))
        .cycle()
        .take(rounds)
    {
        let (chip, mut link) = started(blank(), start);
        play(
            &mut link,
            place,
            &steps[..dice.usize(..=steps.len())],
            |_, _| (),
        );
        for _ in 0..25 {
            let command = mutated(&mut dice, &commands);
            let is_lock_mac2 = command.starts_with(&[0xE0, 0x42]);
            let before = state_without_tries(&chip, is_lock_mac2);
            let (reply, shown) = (link.process(&command).unwrap(), hex::encode_upper(&command));
            let status = status_of(&reply);
            assert!(
                status == "9000"
                    || (reply.len() == 2 && state_without_tries(&chip, is_lock_mac2) == before),
                "{shown} gave {status} and changed something"
            );
            if let Some(name) =
                name_of(O::KIND, &command).filter(|name| !covered[name].contains(&status))
            {
                uncovered.insert((name, status), format!("{shown} in {place}"));
            }
        }
    }
    assert!(
        uncovered.is_empty(),
        "no scenario shows these: {uncovered:#?}"
    );
}

#[test]
fn any_bytes_get_a_status_from_the_card_that_a_scenario_covers_and_a_refusal_changes_nothing() {
    send_arbitrary_commands(blank_card, 300);
}

#[test]
fn any_bytes_get_a_status_from_the_psam_that_a_scenario_covers_and_a_refusal_changes_nothing() {
    send_arbitrary_commands(blank_psam, 300);
}

#[test]
fn a_write_that_cannot_be_stored_answers_6581_and_is_forgotten() {
    let folder = tempfile::tempdir().unwrap();
    let [here, away] = ["here", "away"].map(|name| folder.path().join(name));
    std::fs::create_dir(&here).unwrap();
    started(blank_card(), "card")
        .0
        .lock()
        .create(&here.join("card.json"))
        .unwrap();
    let mut chip = Simulator::<Card>::open(&here.join("card.json")).unwrap();
    let mut run = |script: &str| {
        chip.power_on().unwrap();
        std::fs::rename(&here, &away).unwrap();
        play(
            &mut chip,
            "6581",
            &script::parse(&format!("00A40000022F01 = 9000\n{script}")).unwrap(),
            |_, _| (),
        );
        std::fs::rename(&away, &here).unwrap();
    };
    run("00D68C0001FF = 6581");
    run("00B08C0001 = 00 9000");
}

#[test]
fn the_atr_shows_the_life_cycle() {
    let life = |start: &str| started(blank_card(), start).1.atr()[5];
    assert_eq!(["blank", "begun", "card"].map(life), [0x00, 0x20, 0x60]);
}

/// Chapter 4 has one state for a card that was blocked before its personalisation ended.
#[test]
fn the_atr_shows_whether_a_blocked_card_was_finished() {
    let key = "80D4000018010100050F002F33B8CEE4FA10263C52687E94AAC0D6EC02 = 9000\n";
    for (start, first, expected) in [("begun", key, 0x10), ("card", "", 0x70)] {
        let block = format!("{first}0084000004 = 9000\n8416000004FF3F7A40 = 9000");
        let mut card = started(blank_card(), start).1;
        play(&mut card, start, &script::parse(&block).unwrap(), |_, _| ());
        assert_eq!(card.atr()[5], expected);
    }
}

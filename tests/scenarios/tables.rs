//! Each status word in a specification's tables is reached here, or the manual says why it never comes.

use super::{
    Coverage, RANDOM, Scenario, blank_card, blank_psam, mask, name_of, play, scenarios, started,
    status_of,
};
use crate::support::repository;
use fenpos_card_sim::{Card, Dialect};
use fenpos_cos::{Dice, Os, Simulator};
use fenpos_inspect::script::{self, Step};
use fenpos_iso7816::Chip;
use fenpos_pboc::{Declaration, card, psam};
use fenpos_reader::Shared;
use std::collections::BTreeSet;

/// A document, one of its sections, and a status word.
type Entry = [String; 3];

fn note(reached: &mut Coverage, name: &'static str, reply: &[u8]) {
    reached.entry(name).or_default().insert(status_of(reply));
}

fn stored<O: Os>(chip: &Shared<Simulator<O>>) -> String {
    serde_json::to_string(chip.lock().os().kernel().eeprom.image()).unwrap()
}

/// The reply to a command that follows these steps, on a chip whose file has gone just before it.
fn reply_without_storage<O: Os + 'static>(
    os: O,
    start: &str,
    steps: &[(usize, Step)],
    command: &[u8],
) -> Vec<u8> {
    let (folder, chip) = (tempfile::tempdir().unwrap(), started(os, start).0);
    let path = folder.path().join("chip.json");
    chip.lock().create(&path).unwrap();
    let selected = chip.lock().os().kernel().current().map(|it| it.header.id);

    let mut chip = Simulator::<O>::open(&path).unwrap();
    chip.set_dice(Dice::Loaded(RANDOM.into()));
    chip.power_on().unwrap();
    if let Ok([high, low]) = selected.map(u16::to_be_bytes) {
        chip.process(&[0x00, 0xA4, 0, 0, 2, high, low]);
    }
    play(&mut chip, start, steps, |_, _| ());
    folder.close().unwrap();
    chip.process(command).unwrap()
}

/// Plays a scenario. The first time that a command writes, it is also tried without storage.
fn follow<O: Os + 'static>(blank: fn() -> O, scenario: &Scenario, reached: &mut Coverage) {
    let Scenario {
        place,
        start,
        steps,
    } = scenario;
    let (chip, mut link) = started(blank(), start);
    for at in 0..steps.len() {
        let before = stored(&chip);
        play(&mut link, place, &steps[at..=at], |command, reply| {
            let Some(name) = name_of(O::KIND, command) else {
                return;
            };
            note(reached, name, reply);
            if !reached[name].contains("6581") && stored(&chip) != before {
                let failed = reply_without_storage(blank(), start, &steps[..at], command);
                assert_eq!(status_of(&failed), "6581", "{place}: {name}");
                note(reached, name, &failed);
            }
        });
    }
}

/// Each command with a class, an instruction and a P1 that no command has.
fn spoil_headers(chip: &mut dyn Chip, commands: &[&'static Declaration], reached: &mut Coverage) {
    for command in commands {
        let (class, instruction) = (command.classes[0], command.instructions[0]);
        let p1 = command.p1.unwrap_or(0);
        let spoilt = [
            Some(([0xA0, instruction, p1, 0], "6E00")),
            Some(([class, instruction | 1, p1, 0], "6D00")),
            command.p1.map(|_| ([class, instruction, 0x7F, 0], "6A86")),
        ];
        for (header, expected) in spoilt.into_iter().flatten() {
            let reply = chip.process(&header).unwrap();
            assert_eq!(status_of(&reply), expected, "{}", command.name);
            note(reached, command.name, &reply);
        }
    }
}

fn reached_by<O: Os + 'static>(
    blank: fn() -> O,
    commands: &[&'static Declaration],
    is_resident: bool,
) -> Coverage {
    let mut reached = Coverage::new();
    for scenario in scenarios(O::KIND) {
        if scenario.start.starts_with("resident") == is_resident {
            follow(blank, &scenario, &mut reached);
        }
    }
    let start = if is_resident { "resident" } else { O::KIND };
    spoil_headers(&mut started(blank(), start).1, commands, &mut reached);
    reached
}

/// Two tables have 6985 for the cards that give it when they have nothing to show.
fn ask_for_nothing(reached: &mut Coverage) {
    let card = Card::blank(mask(Dialect {
        nothing_is_6985: true,
        ..Dialect::default()
    }));
    let script =
        "00A40000022F02 = 9000\n0020000003123456 = 9000\n805A0005020001 = 6985\nE0CA00001E = 6985";
    let steps = script::parse(script).unwrap();
    play(
        &mut started(card, "card").1,
        "6985",
        &steps,
        |command, reply| note(reached, name_of("card", command).unwrap(), reply),
    );
}

fn cells(row: &str) -> Vec<&str> {
    row.trim_matches('|').split('|').map(str::trim).collect()
}

fn never_reached() -> BTreeSet<Entry> {
    let of_card: Vec<_> = card::Instruction::ALL.iter().map(|(_, it)| *it).collect();
    let of_psam: Vec<_> = psam::Instruction::ALL.iter().map(|(_, it)| *it).collect();
    let mut by_card = reached_by(blank_card, &of_card, false);
    ask_for_nothing(&mut by_card);
    let by_resident = reached_by(blank_card, &of_card, true);
    let by_psam = reached_by(blank_psam, &of_psam, false);

    let mut missing = BTreeSet::new();
    for row in include_str!("tables.txt")
        .lines()
        .filter(|row| !row.starts_with('#'))
    {
        let [document, section, commands, words] = cells(row).try_into().unwrap();
        let reached = match document {
            "SmartCOS" => &by_card,
            "Resident ID" => &by_resident,
            _ => &by_psam,
        };
        let given: Vec<_> = match commands {
            "any" => reached.values().collect(),
            _ => commands.split(", ").map(|name| &reached[name]).collect(),
        };
        for word in words.split(' ') {
            if !given.iter().any(|statuses| statuses.contains(word)) {
                missing.insert([document, section, word].map(String::from));
            }
        }
    }
    missing
}

fn explained() -> BTreeSet<Entry> {
    let page = std::fs::read_to_string(repository().join("docs/commands.md")).unwrap();
    let (_, part) = page.split_once("## Status words that never come").unwrap();
    let mut entries = BTreeSet::new();
    for row in part.lines().filter(|line| line.starts_with('|')).skip(2) {
        let [document, sections, words, why] = cells(row).try_into().unwrap();
        assert!(!why.is_empty(), "{row}");
        for section in sections.split(", ") {
            let entry = |word| [document, section, word].map(String::from);
            entries.extend(words.split(' ').map(entry));
        }
    }
    entries
}

#[test]
fn every_status_word_of_a_specifications_table_is_reached_or_explained() {
    let (missing, explained) = (never_reached(), explained());
    assert!(
        missing == explained,
        "neither reached nor explained: {:?}\nexplained, but reached or in no table: {:?}",
        missing.difference(&explained),
        explained.difference(&missing),
    );
}

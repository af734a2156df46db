//! A metro fare by compound purchase. The entry gate writes its station on the card, for nothing.
//! The exit gate charges by distance, and clears the entry in the same atomic step.

use fenpos::{Account, Amount, Sale, Station, Status};

const JOURNEY_FILE: u8 = 0x19;
const METRO: u8 = 0x01;

/// The record's id, its length, its lock flag, whether the holder is inside, and where they entered.
fn journey(entered_at: Option<u8>) -> [u8; 5] {
    [
        METRO,
        14,
        0,
        entered_at.is_some().into(),
        entered_at.unwrap_or(0),
    ]
}

fn fare(from: u8, to: u8) -> Amount {
    Amount::from_fen(200 + 50 * u32::from(from.abs_diff(to)))
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let home = tempfile::tempdir()?;
    let mut gate = Station::init(home.path())?;
    gate.set_pin("123456")?;
    gate.run(&Sale::load("50".parse()?, Account::Purse))?;

    let entry =
        gate.run(&Sale::compound_purchase(Amount::ZERO).record(JOURNEY_FILE, &journey(Some(3))))?;
    println!("in at station 3: {entry}");

    let (card, record) = gate.read_record(JOURNEY_FILE, METRO)?;
    let [_, _, _, 1, entered_at, ..] = *record.as_slice() else {
        return Err("this card did not enter".into());
    };
    // The fare is this card's, so no other card may pay it.
    let sale = Sale::compound_purchase(fare(entered_at, 9))
        .record(JOURNEY_FILE, &journey(None))
        .only_card(card);
    let exit = gate.run(&sale)?;
    println!("out at station 9: {exit}");
    assert_eq!(
        (exit.status, exit.balance_fen),
        (Status::Approved, Some(4500))
    );
    Ok(())
}

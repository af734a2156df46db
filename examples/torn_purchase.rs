//! A test of your own till against a card that is pulled away after its debit.

use fenpos::{Account, Sale, Station, Status};
use std::time::Duration;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let home = tempfile::tempdir()?;
    let mut station = Station::init(home.path())?;
    station.set_pin("123456")?;
    station.run(&Sale::load("100".parse()?, Account::Purse))?;

    // With no wait, the card does not come back in time.
    station.set_wait(Duration::ZERO);
    station.inject("card:after:debit-for-purchase")?;
    let sale = Sale::purchase("20".parse()?, Account::Purse).order("A-18");
    let torn = station.run(&sale)?;
    println!("{torn}");
    assert_eq!(torn.status, Status::InDoubt);

    // The same order id continues the sale, and never starts a second.
    let recovered = station.run(&sale)?;
    println!("{recovered}");
    assert_eq!(
        (recovered.id, station.balance(Account::Purse)?),
        (torn.id, 8000)
    );
    Ok(())
}

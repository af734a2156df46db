//! A driver leaves one pump without paying, and the card is unlocked at another station.

use fenpos::{Options, Sale, Station, Status};
use std::{fs, time::Duration};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let (first, second) = (folder.path().join("first"), folder.path().join("second"));
    let mut pump = Station::init(&first)?;
    pump.set_pin("123456")?;
    pump.set_wait(Duration::ZERO);

    // `init` keeps a key file that is there. The two stations also share the first one's issuer.
    fs::create_dir(&second)?;
    fs::copy(first.join("keys.toml"), second.join("keys.toml"))?;
    drop(Station::init(&second)?);
    let settings = fs::read_to_string(second.join("settings.toml"))?;
    fs::write(
        second.join("settings.toml"),
        settings.replace("issuer.db", "../first/issuer.db"),
    )?;
    let mut elsewhere = Options::new(&second)
        .card(&format!("sim:{}", first.join("card.json").display()))
        .open()?;
    elsewhere.set_pin("123456")?;

    for (order, unlock) in [("F-1", Sale::unlock()), ("F-2", Sale::online_unlock())] {
        pump.inject("card:before:debit-for-unlock")?;
        println!("{}", pump.run(&Sale::fuel("100".parse()?).order(order))?);
        pump.settle()?;

        let unlocked = elsewhere.run(&unlock)?;
        println!("{unlocked}");
        elsewhere.settle()?;
        assert_eq!(
            (unlocked.status, pump.settle()?.pending),
            (Status::Approved, 0)
        );
    }
    Ok(())
}

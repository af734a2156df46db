//! Each kind of transaction, on a test station in a temporary folder.

use fenpos::{Account, Sale, Station, Status};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let home = tempfile::tempdir()?;
    let mut station = Station::init(home.path())?;
    station.set_pin("123456")?;

    for sale in [
        Sale::load("100".parse()?, Account::Purse),
        Sale::purchase("12.50".parse()?, Account::Purse).order("A-17"),
        Sale::load("300".parse()?, Account::Deposit),
        Sale::purchase("30".parse()?, Account::Deposit),
        Sale::cash_withdrawal("20".parse()?),
        Sale::unload("50".parse()?, Account::Deposit),
        Sale::overdraft_update("40".parse()?, Account::Deposit),
        Sale::fuel("200".parse()?),
    ] {
        let transaction = station.run(&sale)?;
        println!("{transaction}");
        assert_eq!(transaction.status, Status::Approved);
    }

    // A real pump's amount is not known until the nozzle is hung up.
    let open = station.run(&Sale::open_fuel())?;
    station.report_fuel(&open.id, "40".parse()?)?;
    println!("{}", station.finish_fuel(&open.id, "78.50".parse()?)?);

    println!("the purse holds {} fen", station.balance(Account::Purse)?);
    println!("the card's log has {} records", station.log()?.len());
    station.change_pin(Account::Purse, "2468")?;
    println!("the issuer accepted {} records", station.settle()?.accepted);
    Ok(())
}

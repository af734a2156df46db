//! Uses every export of commit fcf5b9e, with its types written out. Never change it to suit a
//! later version.

use fenpos::{
    Account, Amount, Error, FuelSale, Kind, LogEntry, Options, Reason, Sale, Settlement, Station,
    Status, Transaction,
};
use serde::{Serialize, de::DeserializeOwned};
use std::{
    fmt::{Debug, Display},
    hash::Hash,
    path::Path,
    str::FromStr,
    time::Duration,
};

fn is_named<T>(_all: &[T])
where
    T: Copy + Debug + Display + FromStr + Ord + Hash + Serialize + DeserializeOwned + Send + Sync,
{
}

fn is_plain_data<T: Clone + Debug + Eq + Send + Sync>() {}

fn is_error<T: std::error::Error + Send + Sync + 'static>() {}

fn is_sendable<T: Send>() {}

fn is_builder<T: Clone + Debug + Send + Sync>() {}

fn check_types() {
    is_named(Account::ALL);
    is_named(Kind::ALL);
    is_named(Reason::ALL);
    is_named(Status::ALL);
    is_plain_data::<(Amount, Transaction, FuelSale, Settlement, LogEntry)>();
    is_error::<Error>();
    is_sendable::<Station>();
    is_builder::<(Options, Sale)>();

    assert!(Kind::Load.is_online() && Kind::Fuel.is_grey() && Status::Voided.is_settled());
    assert_eq!((Account::Purse.p2(), Account::Fuel.name()), (2, "fuel"));
    assert_eq!(Reason::NoMoneyMoved.advice(), "No money moved.");
    let one: Amount = Amount::from_fen(1);
    assert_eq!(Amount::ZERO.checked_add(one).map(Amount::fen), Some(1));
    assert_eq!(Amount::default().checked_sub(one), None);
    assert_eq!(one.to_string(), "0.01");
}

macro_rules! check_names {
    ($type:ident: $($variant:ident)*) => {$(
        let name: &'static str = $type::$variant.name();
        assert_eq!(name.replace('_', ""), stringify!($variant).to_lowercase());
        assert_eq!(name.parse::<$type>().ok(), Some($type::$variant));
    )*};
}

fn check_names() {
    check_names!(Account: Purse Deposit Fuel);
    check_names!(Status: Approved Declined Voided Suspect InDoubt Open Owed);
    check_names!(Kind: Purchase CompoundPurchase CashWithdrawal Load Unload OverdraftUpdate Fuel
        Unlock OnlineUnlock);
    check_names!(Reason: NoCard Cancelled NoReader CardRemoved CardUnreadable MalformedReply
        ForeignCard CardBlocked CardDenied CardSuspect CardExpired CardNotYetValid CardDatesInvalid
        CardLocked NotLocked CardRefused CardMacWrong KeyMismatch WrongKeyVersion UnknownAlgorithm
        CounterExhausted RecordLocked InsufficientFunds PinRequired WrongPin PinBlocked NoPsam
        PsamLocked PsamChanged PsamFailed IssuerUnreachable IssuerRefused HolderFunds OfflineAmount
        OfflineBacklog DenyListStale Interrupted JournalFailed NoEvidence NoMoneyMoved);
}

fn check_fields(paid: Transaction) {
    assert_eq!(serde_json::json!(paid)["amount_fen"], 1250);
    assert!(paid.to_string().starts_with("approved: purchase of 12.50"));
    let _: [String; 2] = [paid.id, paid.time];
    let _: [Option<String>; 8] = [
        paid.order,
        paid.card,
        paid.terminal_id,
        paid.tac,
        paid.application,
        paid.message,
        paid.backing,
        paid.settles,
    ];
    let _: (Kind, Status, Account) = (paid.kind, paid.status, paid.account);
    let _: (u32, bool, Option<Reason>) = (paid.amount_fen, paid.refund_due, paid.reason);
    let _: [Option<u32>; 2] = [paid.balance_fen, paid.terminal_sequence];
    let _: (Option<u16>, Option<u8>) = (paid.card_counter, paid.tries_left);
}

fn pay(station: &mut Station) -> Result<(), Error> {
    let sales: [(Sale, u32); 8] = [
        (Sale::load("100".parse()?, Account::Purse), 10_000),
        (Sale::purchase("1".parse()?, Account::Purse), 9900),
        (
            Sale::compound_purchase("2".parse()?).record(0x19, &[1, 14, 0, 7]),
            9700,
        ),
        (
            Sale::compound_purchase("2".parse()?).numbered_record(0x19, 1, &[1, 14, 0, 8]),
            9500,
        ),
        (Sale::load("300".parse()?, Account::Deposit), 30_000),
        (Sale::cash_withdrawal("20".parse()?), 28_000),
        (Sale::unload("50".parse()?, Account::Deposit), 23_000),
        (
            Sale::overdraft_update("40".parse()?, Account::Deposit),
            27_000,
        ),
    ];
    for (sale, balance) in sales {
        assert_eq!(station.run(&sale)?.balance_fen, Some(balance));
    }
    let (serial, record): (String, Vec<u8>) = station.read_record(0x19, 1)?;
    assert!(record.starts_with(&[1, 14, 0, 8]));

    let sale: Sale = Sale::purchase("12.50".parse()?, Account::Purse)
        .order("A-17")
        .only_card(serial);
    station.inject("card:after:debit-for-purchase")?;
    assert_eq!(station.run(&sale)?.status, Status::InDoubt);
    let recovered: Vec<Transaction> = station.recover()?;
    assert_eq!(recovered, [station.run(&sale)?]);
    check_fields(station.run(&sale)?);
    let balance: i64 = station.balance(Account::Purse)?;
    assert_eq!(balance, 8250);

    let newest: LogEntry = station.log()?.remove(0);
    let _: (Option<u16>, [Option<String>; 2]) = (newest.counter, [newest.terminal_id, newest.time]);
    assert_eq!(newest.amount_fen, Some(1250_u64));
    assert_eq!(newest.kind.as_deref(), Some("06"));
    Ok(())
}

fn sell_fuel(station: &mut Station) -> Result<(), Error> {
    let open: Transaction = station.run(&Sale::open_fuel())?;
    let fuel: FuelSale = open.fuel.expect("it is a fuel sale");
    let _: (Option<String>, [Option<u32>; 2]) = (fuel.grade, [fuel.millilitres, fuel.price_fen]);
    assert_eq!(fuel.most_fen, Some(50_000_u32));
    let running: Transaction = station.report_fuel(&open.id, "10".parse()?)?;
    let finished: Transaction = station.finish_fuel(&open.id, "30".parse()?)?;
    let preset: Transaction = station.run(&Sale::fuel("5".parse()?))?;
    assert_eq!(running.amount_fen, 1000);
    assert_eq!(finished.balance_fen, Some(47_000));
    assert_eq!(preset.balance_fen, Some(46_500));
    for unlock in [Sale::unlock(), Sale::online_unlock()] {
        assert_eq!(station.run(&unlock)?.reason, Some(Reason::NotLocked));
    }
    Ok(())
}

fn be_refused(station: &mut Station) -> Result<(), Error> {
    let load: Sale = Sale::load("1".parse()?, Account::Purse);
    station.change_pin(Account::Purse, "2468")?;
    assert_eq!(station.run(&load)?.tries_left, Some(2));
    station.clear_pin();
    assert_eq!(station.run(&load)?.reason, Some(Reason::PinRequired));
    station.set_pin("2468")?;
    let unfunded: Transaction = station.run(&load.holder("nobody"))?;
    assert_eq!(unfunded.reason, Some(Reason::HolderFunds));
    let other_amount: Sale = Sale::purchase("1".parse()?, Account::Purse).order("A-17");
    let error: Error = station.run(&other_amount).expect_err("the order is taken");
    assert_eq!(error.reason(), "order_conflict");
    Ok(())
}

fn reopen(home: &Path) -> Result<Station, Error> {
    let simulator = |name: &str| format!("sim:{}", home.join(name).display());
    drop(Station::open(home)?);
    Options::new(home)
        .lane("1")
        .card(&simulator("card.json"))
        .psam(&simulator("psam.json"))
        .wait(Duration::ZERO)
        .open()
}

fn main() -> Result<(), Error> {
    check_types();
    check_names();

    let home: tempfile::TempDir = tempfile::tempdir()?;
    let mut station: Station = Station::init(home.path())?;
    station.set_pin("123456")?;
    station.set_wait(Duration::ZERO);
    pay(&mut station)?;
    sell_fuel(&mut station)?;
    be_refused(&mut station)?;
    drop(station);

    let mut station: Station = reopen(home.path())?;
    let settlement: Settlement = station.settle()?;
    let counts: [u64; 3] = [settlement.accepted, settlement.rejected, settlement.pending];
    assert_eq!(counts, [11, 0, 0]);
    assert_eq!(serde_json::json!(settlement)["accepted"], 11);
    assert_eq!(settlement.failure, None::<String>);
    let journal: Vec<Transaction> = station.journal()?;
    assert_eq!(journal.len(), 16);
    println!("A program written against commit fcf5b9e still works.");
    Ok(())
}

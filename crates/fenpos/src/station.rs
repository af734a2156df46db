//! One lane of a home, driven from this process.

use crate::{
    clock::SystemClock,
    error::Error,
    explanation::parse_id,
    failure::Failure,
    home::Home,
    lane::{LaneChoice, OpenLane},
    readers::{Wiring, await_contact},
    results::{CardAccount, LogEntry, Settlement, Transaction},
    sale::Sale,
    setup,
    staff::Role,
};
use fenpos_issuer::{Instruction, NewCredit, Table};
use fenpos_journal::Search;
use fenpos_pboc::{Account, Amount, Pin};
use fenpos_terminal::{Attendant, Request, Staff, settle, state::Delivery};
use std::{
    path::{Path, PathBuf},
    time::Duration,
};
use zeroize::Zeroizing;

type Result<T> = std::result::Result<T, Error>;

/// How to open a [`Station`], where that differs from its settings.
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    home: PathBuf,
    lane: LaneChoice,
}

impl Options {
    /// The station in this folder, on its first lane.
    pub fn new(home: impl AsRef<Path>) -> Self {
        Self {
            home: home.as_ref().to_owned(),
            lane: LaneChoice::default(),
        }
    }

    /// Another lane, by name.
    pub fn lane(mut self, name: &str) -> Self {
        self.lane.name = Some(name.into());
        self
    }

    /// Another card reader, such as `pcsc:PICC` or `sim:other.json`.
    pub fn card(mut self, reader: &str) -> Self {
        self.lane.card = Some(reader.into());
        self
    }

    /// Another PSAM reader.
    pub fn psam(mut self, reader: &str) -> Self {
        self.lane.psam = Some(reader.into());
        self
    }

    /// How long to wait for a card, or for a torn one to come back.
    pub fn wait(mut self, wait: Duration) -> Self {
        self.lane.wait = Some(wait);
        self
    }

    /// Takes the home for this process, waiting for any other that has it.
    pub fn open(&self) -> Result<Station> {
        let home = Home::open(&self.home)?;
        Ok(self.lane.open(&home, Wiring::default())?.into())
    }
}

/// A terminal with its readers, journal and issuer. While it is open, no other can use its home.
pub struct Station {
    lane: OpenLane,
    attendant: Program,
}

/// The program that drives the station, with the PIN and the person that it has named.
#[derive(Default)]
struct Program {
    pin: Option<Pin>,
    token: Option<Zeroizing<String>>,
    staff: Staff,
}

impl Attendant for Program {
    fn pin(&mut self) -> Option<Pin> {
        self.pin.clone()
    }

    fn staff(&self) -> Staff {
        self.staff.clone()
    }
}

impl From<OpenLane> for Station {
    fn from(lane: OpenLane) -> Self {
        Self {
            lane,
            attendant: Program::default(),
        }
    }
}

impl Station {
    /// Makes a test station with random keys and one simulated card, whose PIN is 123456, and opens it.
    pub fn init(home: impl AsRef<Path>) -> Result<Self> {
        setup::init(home.as_ref(), None)?;
        Self::open(home)
    }

    /// Opens a home as its settings say. [`Options`] can override them.
    pub fn open(home: impl AsRef<Path>) -> Result<Self> {
        Options::new(home).open()
    }

    /// The PIN to give whichever card asks for one from now on.
    pub fn set_pin(&mut self, pin: &str) -> Result<()> {
        self.attendant.pin = Some(pin.parse()?);
        Ok(())
    }

    /// Forgets the PIN, so that the next holder's card is not given it.
    pub fn clear_pin(&mut self) {
        self.attendant.pin = None;
    }

    /// How long to wait for a card, or for a torn one to come back.
    pub fn set_wait(&mut self, wait: Duration) {
        self.lane.terminal.policy_mut().wait = wait;
    }

    /// Scripts one fault, written as for `--fault`, such as `card:after:debit-for-purchase`.
    pub fn inject(&mut self, fault: &str) -> Result<()> {
        self.lane.wiring.inject(&fault.parse()?);
        Ok(())
    }

    /// Runs a transaction. Its `status` says what became of the money.
    pub fn run(&mut self, sale: &Sale) -> Result<Transaction> {
        let request = Request::try_from(sale)?;
        self.attendant.staff = self.permit(Role::needed_for(request.terms().kind))?;
        let outcome = self.lane.terminal.run(&request, &mut self.attendant)?;
        Ok(Transaction::from(&outcome.transaction))
    }

    /// From now on, transactions name the person whose token this is, and only what their role
    /// allows is done. With `None`, all is allowed again.
    pub fn sign_in(&mut self, token: Option<&str>) -> Result<()> {
        token
            .map(|token| self.lane.home.folder.sign_in(token))
            .transpose()?;
        self.attendant.token = token.map(|token| Zeroizing::new(token.to_owned()));
        Ok(())
    }

    fn permit(&self, needed: Role) -> Result<Staff> {
        let signed_in = self
            .attendant
            .token
            .as_ref()
            .map(|token| self.lane.home.folder.sign_in(token));
        Ok(signed_in.transpose()?.unwrap_or_default().permit(needed)?)
    }

    /// With a remote issuer, this needs an operator's credential in the settings.
    fn instruct(&self, instruction: &Instruction) -> Result<Table> {
        self.permit(Role::Owner)?;
        let access = self
            .lane
            .home
            .issuer
            .issuer_access()
            .map_err(Failure::from)?;
        let answer = access.instruct(instruction)?;
        if matches!(instruction, Instruction::Deny { .. }) {
            access.share_deny_list(&*self.lane.home.journal)?;
        }
        Ok(answer)
    }

    /// Leaves a credit for a card's purse. The same reference is the same credit.
    pub fn credit(&self, serial: &str, amount: Amount, reference: &str) -> Result<()> {
        let credit = NewCredit {
            card: serial.parse()?,
            amount_fen: amount,
            reference: reference.into(),
            expires: None,
            account: None,
            line: None,
        };
        self.instruct(&Instruction::Credit {
            credits: vec![credit],
            preview: false,
        })
        .map(drop)
    }

    /// A card's account at the issuer.
    pub fn card_account(&self, serial: &str) -> Result<CardAccount> {
        let table = self.instruct(&Instruction::Card {
            card: serial.parse()?,
        })?;
        let fields = table
            .columns
            .into_iter()
            .zip(table.rows.into_iter().flatten());
        Ok(serde_json::from_value(fields.collect())
            .map_err(|error| Failure::new("issuer_refused", error))?)
    }

    /// Puts a lost card on the deny list, which freezes its balance.
    pub fn deny(&self, serial: &str, reason: &str) -> Result<()> {
        self.instruct(&Instruction::Deny {
            cards: vec![serial.parse()?],
            reason: reason.into(),
        })
        .map(drop)
    }

    /// Moves a denied card's money to another card, as credits, once every terminal has settled.
    pub fn replace(&self, old: &str, new: &str) -> Result<()> {
        self.instruct(&Instruction::Replace {
            old: old.parse()?,
            new: new.parse()?,
            override_reason: None,
        })
        .map(drop)
    }

    /// Journals an open fuel sale's running total, which is what a power cut would leave to be charged.
    pub fn report_fuel(&mut self, id: &str, total: Amount) -> Result<Transaction> {
        Ok(Transaction::from(
            &self.lane.terminal.report_fuel(parse_id(id)?, total)?,
        ))
    }

    /// Charges an open fuel sale and unlocks its card. It can be repeated.
    pub fn finish_fuel(&mut self, id: &str, total: Amount) -> Result<Transaction> {
        let outcome = self.lane.terminal.finish_fuel(
            parse_id(id)?,
            total,
            Delivery::default(),
            &mut self.attendant,
        )?;
        Ok(Transaction::from(&outcome.transaction))
    }

    /// Settles what it can with the card presented, and returns each transaction that it looked at.
    pub fn recover(&mut self) -> Result<Vec<Transaction>> {
        Ok(self
            .lane
            .terminal
            .recover(&mut self.attendant)?
            .0
            .iter()
            .map(Transaction::from)
            .collect())
    }

    /// Sends the issuer what it has not had, and fetches the deny list.
    pub fn settle(&mut self) -> Result<Settlement> {
        Ok(Settlement::from(&settle(
            &*self.lane.home.journal,
            &*self.lane.home.issuer,
            &SystemClock,
        )?))
    }

    /// Every transaction, oldest first, as it stands now.
    pub fn journal(&self) -> Result<Vec<Transaction>> {
        self.lane
            .home
            .journal
            .each(&Search::default())
            .map(|stored| Ok(Transaction::from(&stored?)))
            .collect()
    }

    /// What the card reports for an account, in fen, less any overdraft that its scheme names.
    pub fn balance(&mut self, account: Account) -> Result<i64> {
        Ok(self.lane.terminal.balance(account, &mut self.attendant)?.1)
    }

    /// The log of the card's purse application, newest first.
    pub fn log(&mut self) -> Result<Vec<LogEntry>> {
        let policy = self.lane.terminal.policy_mut().clone();
        let schemes: Vec<_> = policy
            .schemes
            .iter()
            .map(|scheme| (**scheme).clone())
            .collect();
        let view =
            self.lane
                .terminal
                .with_card_port(|port| -> std::result::Result<_, Failure> {
                    await_contact(port, policy.wait, |_| true)?;
                    Ok(fenpos_inspect::show_card(
                        port,
                        &schemes,
                        self.attendant.pin.clone(),
                    )?)
                })?;
        Ok(view.log.into_iter().map(LogEntry::of).collect())
    }

    /// The card's serial, and the record of file `sfi` that starts with `id`.
    pub fn read_record(&mut self, sfi: u8, id: u8) -> Result<(String, Vec<u8>)> {
        let (serial, record) = self.lane.terminal.read_record(sfi, id)?;
        Ok((serial.to_string(), record.0))
    }

    /// Changes the PIN of the account's application from the one that was set.
    pub fn change_pin(&mut self, account: Account, new: &str) -> Result<()> {
        Ok(self
            .lane
            .terminal
            .change_pin(account, &new.parse::<Pin>()?, &mut self.attendant)
            .map(drop)?)
    }
}

//! A warm lane, with its card and three-level PSAM in memory.

use crate::timing::failed;
use fenpos_keys::KeyFile;
use fenpos_messages::Status;
use fenpos_pboc::{Account, Amount};
use fenpos_reader::{Link, SimReader, WireClock};
use fenpos_station::{
    Sale, clock::SystemClock, failure::Result, home::Home, issuer_access::LazyIssuer, setup,
};
use fenpos_terminal::{Journal, Request, Terminal, Transaction, Unattended};
use std::sync::Arc;

const RICH_CARD: &str = "issuer = '8475310000000001'\npin = '123456'\nstart = 2020-01-01\nexpiry = 2099-12-31\n\
                         application = [{ kind = 'purse', purse.balance = 100000 }]";

pub(crate) fn keys() -> KeyFile {
    KeyFile::seeded(1)
}

pub(crate) struct Lane {
    terminal: Terminal,
    pub(crate) purchase: Request,
}

impl Lane {
    pub(crate) fn new(
        home: &Home,
        journal: Arc<dyn Journal>,
        [card_link, psam_link]: [Link; 2],
        wire: &WireClock,
    ) -> Result<Self> {
        let card = setup::new_card(
            &setup::parse_profile(RICH_CARD)?,
            setup::random_serial()?,
            &keys(),
        )?;
        let psam = setup::station_psam(setup::random_terminal()?, &keys())?;
        let terminal = Terminal::new(
            Box::new(SimReader::new(card_link.attach(card, wire))),
            Box::new(SimReader::new(psam_link.attach(psam, wire))),
            journal,
            Arc::new(LazyIssuer::new(home)),
            Arc::new(SystemClock),
            home.policy()?,
        );
        let purchase = Request::try_from(&Sale::purchase(Amount::from_fen(1), Account::Purse))?;
        let mut lane = Self { terminal, purchase };
        lane.tap()?;
        Ok(lane)
    }

    pub(crate) fn direct(home: &Home, journal: Arc<dyn Journal>) -> Result<Self> {
        Self::new(home, journal, [Link::Direct; 2], &WireClock::default())
    }

    pub(crate) fn tap(&mut self) -> Result<Transaction> {
        let paid = self
            .terminal
            .run(&self.purchase, &mut Unattended(None))?
            .transaction;
        match paid.status() {
            Status::Approved => Ok(paid),
            other => Err(failed(format_args!("a purchase was {other}"))),
        }
    }
}

//! One lane: a card reader, a PSAM, and what can be asked of them.

use crate::{
    attendant::{Attendant, Unattended},
    card::Card,
    card_reader::{Awaited, CardReader, Lying},
    error::Error,
    flows::fuel,
    journal::Journal,
    lane::Lane,
    policy::Policy,
    psam::Psam,
    recorder::{LaneMemory, Recorder},
    recovery::{self, OpenFuel},
    refunds,
    refusal::Refusal,
    request::{Operation, Request},
    restore, returns, sale,
    state::Delivery,
    transaction::Transaction,
    tries::Mac2Tries,
    unlocking,
};
use fenpos_messages::{Clock, Issuer, TransactionId};
use fenpos_pboc::{Account, Amount, Bytes, Pin, Serial, TerminalId, card};
use fenpos_reader::{Peer, Port, Reader, Trail};
use std::{sync::Arc, time::Duration};

#[derive(Clone, Debug)]
pub struct Outcome {
    /// The transaction that was asked for.
    pub transaction: Transaction,
    /// Those that were looked at on the way.
    pub earlier: Vec<Transaction>,
}

#[derive(Clone, Copy, Debug)]
pub struct PsamState {
    pub terminal: TerminalId,
    pub tries: Mac2Tries,
}

pub struct Terminal {
    reader: CardReader,
    psam: Psam,
    journal: Arc<dyn Journal>,
    memory: LaneMemory,
    issuer: Arc<dyn Issuer>,
    clock: Arc<dyn Clock>,
    policy: Policy,
}

impl Outcome {
    fn of((transaction, mut earlier): (Transaction, Vec<Transaction>)) -> Self {
        earlier.retain(|earlier| earlier.id != transaction.id);
        Self {
            transaction,
            earlier,
        }
    }

    /// Everything that was looked at, and the transaction that was asked for last.
    pub fn into_all(mut self) -> Vec<Transaction> {
        self.earlier.push(self.transaction);
        self.earlier
    }
}

impl Terminal {
    pub fn new(
        card: Box<dyn Reader>,
        psam: Box<dyn Reader>,
        journal: Arc<dyn Journal>,
        issuer: Arc<dyn Issuer>,
        clock: Arc<dyn Clock>,
        policy: Policy,
    ) -> Self {
        let (trail, mut memory) = (Trail::default(), LaneMemory::default());
        memory.trail = Some(trail.clone());
        Self {
            reader: CardReader::new(Port::new(card, Peer::Card).with_trail(trail.clone())),
            psam: Psam::new(Port::new(psam, Peer::Psam).with_trail(trail)),
            journal,
            memory,
            issuer,
            clock,
            policy,
        }
    }

    pub fn policy_mut(&mut self) -> &mut Policy {
        &mut self.policy
    }

    pub(crate) fn journal(&self) -> &dyn Journal {
        &*self.journal
    }

    pub(crate) fn clock(&self) -> &dyn Clock {
        &*self.clock
    }

    /// It stays the same for as long as one card stays in the reader. `None` if there is none.
    pub(crate) fn card_presentation(&mut self) -> Option<u64> {
        self.reader.presentation_now()
    }

    /// From now on, a card that may have paid must leave the reader before it can start another
    /// sale. The lane's last card is kept in the journal under this name, so a restart changes nothing.
    pub fn require_fresh_cards(&mut self, lane: &str) -> Result<(), Error> {
        self.memory.lane = Some(lane.to_owned());
        self.reader.lying = match restore::recent(&*self.journal, &*self.clock)? {
            Some(_) => Some(Lying::AnyCard),
            None => self.journal.last_reader_use(lane)?.map(Lying::Card),
        };
        Ok(())
    }

    /// For an idle lane, so that a card which is lifted and brought back is seen to be.
    pub fn look_at_reader(&mut self) {
        self.reader.look();
    }

    /// Whether the reader could not say if the last card is still on it.
    pub fn is_unsure_of_reader(&self) -> bool {
        self.reader.is_unsure()
    }

    /// Runs a transaction. A refusal or a tear is an outcome, not an error.
    pub fn run(
        &mut self,
        request: &Request,
        attendant: &mut dyn Attendant,
    ) -> Result<Outcome, Error> {
        request.check()?;
        let result = self.serve(|reader, lane| {
            lane.journal.staff = attendant.staff();
            match &request.operation {
                Operation::Refund {
                    sale,
                    amount,
                    in_cash,
                } => refunds::refund(reader, lane, attendant, request, (sale, *amount, *in_cash)),
                Operation::Collection { account: None } => {
                    returns::collect_all(reader, lane, attendant, request)
                }
                Operation::Redemption => returns::redeem(reader, lane, attendant, request),
                _ => sale::sell(reader, lane, attendant, request),
            }
        });
        result.map(Outcome::of)
    }

    /// For a lane with no till: `true` once for each card that is laid on the reader.
    pub fn has_new_card(&mut self) -> bool {
        self.reader.has_new_card()
    }

    /// Journals a pump's running total, which is what a power cut would leave to be charged.
    pub fn report_fuel(&mut self, id: TransactionId, total: Amount) -> Result<Transaction, Error> {
        let (sale, _) =
            self.serve(|_, lane| fuel::record_running_total(&mut lane.journal, id, total))?;
        Ok(sale)
    }

    pub(crate) fn lower_running_total(
        &mut self,
        id: TransactionId,
        total: Amount,
    ) -> Result<(), Error> {
        self.serve(|_, lane| fuel::lower_running_total(&mut lane.journal, id, total))
            .map(drop)
    }

    /// Charges an open fuel sale and unlocks its card. It can be repeated.
    pub fn finish_fuel(
        &mut self,
        id: TransactionId,
        total: Amount,
        delivery: Delivery,
        attendant: &mut dyn Attendant,
    ) -> Result<Outcome, Error> {
        let finished = self.serve(|reader, lane| {
            let mut sale = fuel::record_final_total(&mut lane.journal, id, total, delivery)?;
            if sale.is_settled() {
                return Ok(sale);
            }
            unlocking::obtain_gmac(lane, &mut sale)?;
            sale::conclude(reader, lane, attendant, &sale)
        });
        finished.map(Outcome::of)
    }

    /// Settles what needs no card. `end_open_fuel` also ends open fuel sales at their last total.
    pub fn resume(&mut self, end_open_fuel: bool) -> Result<Vec<Transaction>, Error> {
        let open_fuel = if end_open_fuel {
            OpenFuel::End
        } else {
            OpenFuel::Leave
        };
        let ((), resumed) = self.serve(|_, lane| Ok(recovery::resume(lane, open_fuel)?))?;
        Ok(resumed)
    }

    /// Settles what it can, with the card that is presented. Returns all that it looked at, and why
    /// it could not go on, if it could not.
    pub fn recover(
        &mut self,
        attendant: &mut dyn Attendant,
    ) -> Result<(Vec<Transaction>, Option<Refusal>), Error> {
        let (obstacle, examined) =
            self.serve(|reader, lane| recovery::recover(reader, lane, attendant))?;
        Ok((examined, obstacle))
    }

    /// The card, and what the account's holder owns in fen: negative inside an overdraft.
    pub fn balance(
        &mut self,
        account: Account,
        attendant: &mut dyn Attendant,
    ) -> Result<(Serial, i64), Error> {
        self.with_card(account, attendant, |card| card.owned_balance(account))
    }

    /// It does not wait for one.
    pub fn card_in_reader(&mut self, account: Account) -> Result<Serial, Error> {
        let (serial, _) = self.serve(|reader, lane| {
            let (awaited, mut nobody) = (
                Awaited::any(Some(account), Duration::ZERO),
                Unattended(None),
            );
            Ok(reader
                .await_card(&awaited, lane.policy, lane.journal.clock, &mut nobody)?
                .serial())
        })?;
        Ok(serial)
    }

    /// The card, and its purse's record that starts with `id`, as a compound purchase last wrote it.
    pub fn read_record(&mut self, sfi: u8, id: u8) -> Result<(Serial, Bytes), Error> {
        self.with_card(Account::Purse, &mut Unattended(None), |card| {
            Ok(card.port.send(card::READ_RECORD.p1(id).p2(sfi << 3), &())?)
        })
    }

    /// Changes the PIN of the account's application.
    pub fn change_pin(
        &mut self,
        account: Account,
        new: &Pin,
        attendant: &mut dyn Attendant,
    ) -> Result<Serial, Error> {
        let (serial, ()) = self.with_card(account, attendant, |card| card.change_pin(new))?;
        Ok(serial)
    }

    /// For looking at a card between sales.
    pub fn with_card_port<T>(&mut self, look: impl FnOnce(&mut Port) -> T) -> T {
        let seen = look(&mut self.reader.port);
        self.reader.release();
        seen
    }

    /// Reaches the PSAM and selects its application, so that the next sale need not.
    pub fn warm_up(&mut self) -> Result<PsamState, Error> {
        let (state, _) = self.serve(|_, lane| {
            let terminal = match lane.policy.schemes.first() {
                Some(scheme) => lane.psam.hold(scheme)?.terminal,
                None => lane.psam.identify()?,
            };
            Ok(PsamState {
                terminal,
                tries: lane.journal.tries(terminal)?,
            })
        })?;
        Ok(state)
    }

    fn with_card<T>(
        &mut self,
        account: Account,
        attendant: &mut dyn Attendant,
        work: impl FnOnce(&mut Card<'_>) -> Result<T, Refusal>,
    ) -> Result<(Serial, T), Error> {
        let (result, _) = self.serve(|reader, lane| {
            let awaited = Awaited::any(Some(account), lane.deadline());
            let mut card =
                reader.await_card(&awaited, lane.policy, lane.journal.clock, attendant)?;
            Ok((card.serial(), work(&mut card)?))
        })?;
        Ok(result)
    }

    /// Runs one request, and then lets go of the card. Also returns what was examined on the way.
    fn serve<T>(
        &mut self,
        work: impl FnOnce(&mut CardReader, &mut Lane<'_>) -> Result<T, Error>,
    ) -> Result<(T, Vec<Transaction>), Error> {
        let mut lane = Lane {
            psam: &mut self.psam,
            journal: Recorder::new(&*self.journal, &*self.clock, &mut self.memory),
            issuer: &*self.issuer,
            policy: &self.policy,
        };
        let result = work(&mut self.reader, &mut lane);
        self.reader.release();
        Ok((result?, lane.journal.examined))
    }
}

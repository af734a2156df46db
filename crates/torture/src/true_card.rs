//! A simulated card, and what is really on it.

use fenpos_card_sim::{Card, Wallet};
use fenpos_cos::{Blocked, Os, Simulator};
use fenpos_pboc::{Account, Counter, Serial};
use fenpos_reader::Shared;

pub(crate) const ACCOUNTS: [Account; 3] = [Account::Purse, Account::Deposit, Account::Fuel];

#[derive(Clone)]
pub(crate) struct TrueCard {
    pub(crate) serial: Serial,
    pub(crate) chip: Shared<Simulator<Card>>,
    /// It refuses any INITIALIZE for an amount of 0.
    pub(crate) refuses_zero: bool,
}

impl TrueCard {
    pub(crate) fn wallet(&self, account: Account) -> Wallet {
        let chip = self.chip.lock();
        let ledger = chip
            .os()
            .kernel()
            .directories()
            .get(if account == Account::Fuel { 2 } else { 1 })
            .map(|found| &found.state);
        ledger
            .map(|ledger| {
                if account == Account::Purse {
                    ledger.purse
                } else {
                    ledger.deposit
                }
            })
            .unwrap_or_default()
    }

    pub(crate) fn money(&self) -> i64 {
        ACCOUNTS
            .iter()
            .map(|account| i64::from(self.wallet(*account).balance.fen()))
            .sum()
    }

    pub(crate) fn is_locked(&self, account: Account) -> bool {
        let chip = self.chip.lock();
        let mut locks = chip
            .os()
            .kernel()
            .directories()
            .iter()
            .filter_map(|directory| directory.state.lock.as_ref());
        locks.any(|lock| lock.is_locked() && lock.kind.locked_account() == account)
    }

    pub(crate) fn is_blocked(&self) -> bool {
        has_blocked_directory(&self.chip)
    }

    pub(crate) fn is_forged(&self) -> bool {
        self.chip.lock().os().mask().dialect.forged
    }

    /// Whether the card can still show what became of an offline counter: it has not moved, or the
    /// log holds every transaction since.
    pub(crate) fn remembers(&self, account: Account, counter: Counter) -> bool {
        let since = usize::from(self.wallet(account).offline.0.saturating_sub(counter.0));
        let chip = self.chip.lock();
        let types: &[u8] = if account == Account::Purse {
            &[6, 9, 0x94]
        } else {
            &[4, 5]
        };
        let log = chip
            .os()
            .kernel()
            .directories()
            .get(1)
            .into_iter()
            .flat_map(|found| &found.files)
            .filter(|file| file.id == 0x18);
        since
            <= log
                .flat_map(|file| &file.records)
                .filter(|record| record.0.get(9).is_some_and(|kind| types.contains(kind)))
                .count()
    }
}

pub(crate) fn has_blocked_directory<System: Os>(chip: &Shared<Simulator<System>>) -> bool {
    let chip = chip.lock();
    let mut directories = chip.os().kernel().directories().iter();
    directories.any(|directory| directory.header.blocked != Blocked::No)
}

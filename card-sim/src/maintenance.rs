//! Blocking and unblocking (6.5 to 6.7).

use crate::{Card, Ledger};
use fenpos_cos::{Blocked, Life, Outcome, Write, require};
use fenpos_iso7816::{Apdu, Status};

impl Card {
    fn check_maintenance_mac(&self, apdu: &Apdu<'_>) -> Result<(), Status> {
        require(apdu.data.len() == 4, Status::WRONG_LENGTH)?;
        self.kernel
            .verified(apdu, self.maintenance_key()?)
            .map(drop)
    }

    pub(crate) fn block_application(&mut self, apdu: &Apdu<'_>) -> Outcome {
        let blocked = match apdu.p2 {
            0 => Blocked::Temporarily,
            1 => Blocked::ForGood,
            _ => return Err(Status::WRONG_PARAMETERS),
        };
        require(
            self.kernel.current()?.header.blocked != Blocked::ForGood,
            Status::BLOCKED_FOR_GOOD,
        )?;
        self.check_maintenance_mac(apdu)?;
        self.kernel.commit([self
            .kernel
            .header_write(|header| header.blocked = blocked)?])
    }

    pub(crate) fn unblock_application(&mut self, apdu: &Apdu<'_>) -> Outcome {
        let key = self.maintenance_key()?.clone();
        let ledger = Ledger {
            unlock_failures: 0,
            ..self.ledger()?.clone()
        };
        self.kernel.unblock_application(apdu, &key, ledger)
    }

    pub(crate) fn block_card(&mut self, apdu: &Apdu<'_>) -> Outcome {
        require(apdu.p2 == 0, Status::WRONG_PARAMETERS)?;
        self.check_maintenance_mac(apdu)?;
        self.kernel.commit([Write::Life(Life {
            blocked: true,
            ..self.kernel.eeprom.image().life
        })])
    }

    /// Counts a wrong MAC against one of the ledger's counters. The third in a row blocks the
    /// application. Returns the tries left.
    pub(crate) fn count_failure(
        &mut self,
        counter: fn(&mut Ledger) -> &mut u8,
        then: Blocked,
    ) -> Result<u8, Status> {
        let mut ledger = self.ledger()?.clone();
        let failures = counter(&mut ledger);
        *failures = failures.saturating_add(1);
        let left = 3_u8.saturating_sub(*failures);
        let block = self.kernel.header_write(|header| header.blocked = then)?;
        self.kernel.commit(
            [self.kernel.state_write(ledger)]
                .into_iter()
                .chain((left == 0).then_some(block)),
        )?;
        Ok(left)
    }
}

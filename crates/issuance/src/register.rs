//! The register of which chip has which serial.

use crate::{
    Holder, IssuanceError, Personalisation, Profile, append_log::AppendLog, fm1208,
    tries::TryRegister,
};
use fenpos_keys::KeyFile;
use fenpos_pboc::{Bytes, Serial};
use fenpos_reader::Port;
use std::{collections::BTreeMap, path::Path};

const HEADING: &str = "fenpos issued 1";

/// A serial is bound to a chip on disk before the chip learns it, and is never
/// given to another.
pub struct Register {
    log: AppendLog,
    /// Each serial's chip, and whether it is finished.
    cards: BTreeMap<Serial, (Bytes, bool)>,
}

impl Register {
    pub fn open(path: &Path) -> Result<Self, IssuanceError> {
        let entry = |line: &str| match line.split(' ').collect::<Vec<_>>()[..] {
            [serial, chip, state] => {
                Some((serial.parse().ok()?, (chip.parse().ok()?, state == "done")))
            }
            _ => None,
        };
        let (log, cards) = AppendLog::open(path, HEADING, entry)?;
        Ok(Self { log, cards })
    }

    pub fn is_done(&self, serial: Serial) -> bool {
        self.cards.get(&serial).is_some_and(|(_, done)| *done)
    }

    fn note(&mut self, serial: Serial, chip: &Bytes, done: bool) -> Result<(), IssuanceError> {
        let state = if done { "done" } else { "begun" };
        self.log.append(&format!("{serial} {chip} {state}"))?;
        self.cards.insert(serial, (chip.clone(), done));
        Ok(())
    }

    fn begun_on(&self, chip: &Bytes) -> Option<Serial> {
        self.cards
            .iter()
            .find(|(_, (bound, done))| bound == chip && !done)
            .map(|(serial, _)| *serial)
    }

    /// Gives the card in hand the serial that it was begun with, or else the first free one.
    pub fn issue<Chip>(
        &mut self,
        port: &mut Port,
        profile: &Profile<Chip>,
        holders: &[Holder],
        keys: &KeyFile,
    ) -> Result<Serial, IssuanceError> {
        let mut card = match Personalisation::begin(port, &profile.transport_code) {
            Err(IssuanceError::NotBlank) => {
                // It may have been finished in the moment before the register could say so.
                let chip = port
                    .send(fenpos_pboc::card::GET_CARD_DATA.p2(1).le(8), &())
                    .map_err(|_| IssuanceError::NotBlank)?;
                let serial = self.begun_on(&chip).ok_or(IssuanceError::NotBlank)?;
                return self.note(serial, &chip, true).map(|()| serial);
            }
            other => other?,
        };
        let chip = card.chip_serial()?;
        let holder = self.bind(&chip, profile, holders)?;
        card.finish(profile, holder, keys)?;
        self.note(holder.serial, &chip, true)
            .map(|()| holder.serial)
    }

    /// The same for an FM1208. `tries` counts the failures of its transport code.
    pub fn issue_fm1208<Chip>(
        &mut self,
        port: &mut Port,
        profile: &Profile<Chip>,
        holders: &[Holder],
        (keys, tries): (&KeyFile, &mut TryRegister),
    ) -> Result<Serial, IssuanceError> {
        let card = fm1208::Personalisation::begin(port, profile, Some(tries))?;
        let chip = card.chip_serial.clone();
        if card.mark.is_some() && self.begun_on(&chip).is_none() {
            return Err(IssuanceError::NotBlank);
        }
        let holder = self.bind(&chip, profile, holders)?;
        card.finish(profile, holder, keys)?;
        self.note(holder.serial, &chip, true)
            .map(|()| holder.serial)
    }

    fn bind<'a, Chip>(
        &mut self,
        chip: &Bytes,
        profile: &Profile<Chip>,
        holders: &'a [Holder],
    ) -> Result<&'a Holder, IssuanceError> {
        let holder = match self.begun_on(chip) {
            Some(serial) => holders
                .iter()
                .find(|holder| holder.serial == serial)
                .ok_or(format!(
                    "this card was begun as {serial}; finish it with that serial"
                )),
            None => holders
                .iter()
                .find(|holder| !self.cards.contains_key(&holder.serial))
                .ok_or("every serial has been given to a card already".into()),
        };
        let holder = holder.map_err(IssuanceError::Other)?;
        holder.check(profile.needs_pin())?;
        self.note(holder.serial, chip, false).map(|()| holder)
    }
}

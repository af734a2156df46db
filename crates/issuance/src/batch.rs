//! Issuing many cards: the list of holders, and the register of which chip has which serial.

use crate::{Holder, IssuanceError, Personalisation, Profile, append_log::AppendLog};
use fenpos_input::{Column, InputError, LIST_LIMIT, parse_date, read_table, read_text};
use fenpos_keys::KeyFile;
use fenpos_pboc::{Bytes, Serial};
use fenpos_reader::Port;
use std::{collections::BTreeMap, path::Path};

const SERIAL: Column = &["serial", "card", "card_number", "卡号"];
const PIN: Column = &["pin", "密码"];
const NAME: Column = &["name", "姓名"];
const ID_NUMBER: Column = &["id_number", "证件号码"];
const START: Column = &["start", "启用日期"];
const EXPIRY: Column = &["expiry", "有效期"];

/// Reads and checks every row. What a row leaves out comes from the profile.
pub fn read_batch<Chip>(path: &Path, profile: &Profile<Chip>) -> Result<Vec<Holder>, InputError> {
    let text = zeroize::Zeroizing::new(read_text(path, LIST_LIMIT)?);
    let (mut holders, mut lines) = (Vec::new(), BTreeMap::new());
    let read = read_table(
        &text,
        &[SERIAL, PIN, NAME, ID_NUMBER, START, EXPIRY],
        |row| {
            let serial: Serial = row
                .parse(SERIAL, str::parse)?
                .ok_or_else(|| InputError::new("it has no serial"))?;
            // Keys are diversified by the last eight bytes, so those must differ too.
            if let Some(first) = lines.insert(serial.factor().0, row.line) {
                return Err(InputError(format!(
                    "line {first} has the same serial, or the same last 16 digits"
                )));
            }
            let usual = profile.holder(serial);
            let holder = Holder {
                serial,
                pin: row.parse(PIN, str::parse)?.or(usual.pin),
                name: row.get(NAME).map_or(usual.name, str::to_owned),
                id_number: row.get(ID_NUMBER).map_or(usual.id_number, str::to_owned),
                start: row.parse(START, parse_date)?.unwrap_or(usual.start),
                expiry: row.parse(EXPIRY, parse_date)?.unwrap_or(usual.expiry),
            };
            if holder.id_number.to_uppercase().contains("E+") {
                return Err(InputError::new(
                    "id_number: a spreadsheet has rounded it; format the column as text",
                ));
            }
            if holder.expiry < holder.start {
                return Err(InputError::new("it expires before it starts"));
            }
            holder
                .check(profile.needs_pin())
                .map(|()| holders.push(holder))
        },
    );
    read.map(|()| holders)
        .map_err(|error| error.at(path.display()))
}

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
        let holder = match self.begun_on(&chip) {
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
        self.note(holder.serial, &chip, false)?;
        card.finish(profile, holder, keys)?;
        self.note(holder.serial, &chip, true)
            .map(|()| holder.serial)
    }
}

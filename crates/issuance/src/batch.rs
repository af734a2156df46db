//! Issuing many cards: the list of holders, and the register of which chip has which serial.

use crate::{Holder, IssuanceError, Personalisation, Profile};
use fenpos_input::{Column, InputError, LIST_LIMIT, parse_date, read_table, read_text};
use fenpos_keys::KeyFile;
use fenpos_pboc::{Bytes, Serial};
use fenpos_reader::Port;
use std::{
    collections::BTreeMap,
    fs::File,
    io::{Read, Write},
    path::Path,
};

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

/// An append-only file. A serial is bound to a chip on disk before the chip learns it, and is never
/// given to another.
pub struct Register {
    file: File,
    /// Each serial's chip, and whether it is finished.
    cards: BTreeMap<Serial, (Bytes, bool)>,
}

impl Register {
    pub fn open(path: &Path) -> Result<Self, IssuanceError> {
        let fail = |cause: &dyn std::fmt::Display| {
            IssuanceError::Other(format!("{}: {cause}", path.display()))
        };
        if !path.exists() {
            fenpos_input::create_private(path, format!("{HEADING}\n").as_bytes())
                .map_err(|error| fail(&error))?;
        }
        let mut file = File::options()
            .read(true)
            .append(true)
            .open(path)
            .map_err(|error| fail(&error))?;
        file.try_lock()
            .map_err(|_| fail(&"another fenpos is issuing cards from this home"))?;
        let mut text = String::new();
        file.read_to_string(&mut text)
            .map_err(|error| fail(&error))?;
        // A last line with no end was cut by a power failure, before its card was touched.
        let whole = text.rsplit_once('\n').map_or("", |(whole, _)| whole);
        let mut lines = whole.lines().zip(1..);
        if lines.next().map(|(heading, _)| heading) != Some(HEADING) {
            return Err(fail(
                &"it is from a newer fenpos, or is not a register of issued cards",
            ));
        }
        let entry = |line: &str| match line.split(' ').collect::<Vec<_>>()[..] {
            [serial, chip, state] => {
                Some((serial.parse().ok()?, (chip.parse().ok()?, state == "done")))
            }
            _ => None,
        };
        let cards = lines
            .map(|(line, number)| {
                entry(line).ok_or_else(|| fail(&format_args!("line {number} is damaged")))
            })
            .collect::<Result<_, _>>()?;
        file.set_len(whole.len() as u64 + 1)
            .map_err(|error| fail(&error))?;
        Ok(Self { file, cards })
    }

    pub fn is_done(&self, serial: Serial) -> bool {
        self.cards.get(&serial).is_some_and(|(_, done)| *done)
    }

    fn note(&mut self, serial: Serial, chip: &Bytes, done: bool) -> Result<(), IssuanceError> {
        let line = format!("{serial} {chip} {}\n", if done { "done" } else { "begun" });
        let written = self
            .file
            .write_all(line.as_bytes())
            .and_then(|()| self.file.sync_data());
        written.map_err(|error| {
            IssuanceError::Other(format!("the register of issued cards: {error}"))
        })?;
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

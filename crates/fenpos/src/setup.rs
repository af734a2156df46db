//! Making simulated cards, PSAMs and whole test stations, by the APDUs that real ones get.

use crate::{
    failure::{Failure, Result, must_be_new},
    home::{Home, SETTINGS_FILE},
};
use fenpos_card_sim::{Card, Dialect, Fm1208, Mask};
use fenpos_cos::{Os, Simulator};
use fenpos_issuance::{PsamPlan, fm1208, personalise, personalise_psam};
use fenpos_keys::KeyFile;
use fenpos_pboc::{Block, Serial, TerminalId, fmcos::Cos, random_bytes};
use fenpos_psam_sim::Psam;
use fenpos_reader::{Peer, Port, Shared, SimReader};
use std::{os::unix::fs::DirBuilderExt, path::Path};

pub type Profile = fenpos_issuance::Profile<Dialect>;
pub type Chip<O> = Shared<Simulator<O>>;

const SETTINGS: &str = r#"format = 1
merchant = "fenpos test station"
# In order of preference: shipped schemes by name, or your own files.
schemes = ["pboc", "sinopec"]
wait_seconds = 30

# For hardware, name readers such as card = "pcsc:PICC" or "pn532:/dev/ttyUSB0". `fenpos readers` lists them.
[[lane]]
name = "1"
card = "sim:card.json"
psam = "sim:psam.json"

[issuer]
keys = ["keys.toml"]
database = "issuer.db"
"#;

fn random_digits(count: usize) -> Result<String> {
    Ok(random_bytes::<20>()?
        .iter()
        .take(count)
        .map(|byte| char::from(b'0' + byte % 10))
        .collect())
}

/// Not generic, so that its callers do not each compile the TOML reader.
pub fn parse_profile(text: &str) -> Result<Profile> {
    Ok(Profile::parse(text)?)
}

pub fn random_serial() -> Result<Serial> {
    Ok(format!("00003100{}", random_digits(12)?).parse()?)
}

/// Random, so that two test stations never take each other's sales for their own.
pub fn random_terminal() -> Result<TerminalId> {
    Ok(format!("31{}", random_digits(10)?).parse()?)
}

pub fn newest(keys: &[KeyFile]) -> Result<&KeyFile> {
    let newest = keys.iter().max_by_key(|file| file.version);
    newest.ok_or_else(|| {
        Failure::new(
            "key_unavailable",
            "`issuer.keys` lists no key file; give one with --keys",
        )
    })
}

fn contacts<O: Os + 'static>(chip: &Chip<O>, peer: Peer) -> Result<Port> {
    let mut port = Port::new(Box::new(SimReader::new(chip.clone())), peer);
    port.begin()?;
    Ok(port)
}

fn new_mask(profile: &Profile) -> Result<Mask> {
    Ok(Mask {
        chip_serial: Block(random_bytes()?),
        dialect: profile.chip.clone(),
    })
}

fn blank_card(profile: &Profile) -> Result<Chip<Card>> {
    let card = Card::blank_with_code(new_mask(profile)?, &profile.transport_code);
    Ok(Shared::new(Simulator::in_memory(card)))
}

/// Writes a simulated card of either kind to a new file. With no serial and keys, it is blank.
pub fn save_card(
    cos: Cos,
    profile: &Profile,
    issued: Option<(Serial, &KeyFile)>,
    path: &Path,
) -> Result<()> {
    match (cos, issued) {
        (Cos::SmartCos, None) => save(&blank_card(profile)?, path),
        (Cos::SmartCos, Some((serial, keys))) => save(&new_card(profile, serial, keys)?, path),
        (Cos::Fmcos, _) => {
            let card = Fm1208::blank_with_code(new_mask(profile)?, &profile.transport_code);
            let chip = Shared::new(Simulator::in_memory(card));
            if let Some((serial, keys)) = issued {
                fm1208::personalise(
                    &mut contacts(&chip, Peer::Card)?,
                    profile,
                    &profile.holder(serial),
                    keys,
                )?;
            }
            save(&chip, path)
        }
    }
}

pub fn new_card(profile: &Profile, serial: Serial, keys: &KeyFile) -> Result<Chip<Card>> {
    let chip = blank_card(profile)?;
    personalise(
        &mut contacts(&chip, Peer::Card)?,
        profile,
        &profile.holder(serial),
        keys,
    )?;
    Ok(chip)
}

pub fn blank_psam(applications: usize) -> Result<Chip<Psam>> {
    let applications = u8::try_from(applications)
        .ok()
        .filter(|count| (1..=8).contains(count));
    let applications =
        applications.ok_or_else(|| Failure::usage("a simulated PSAM has 1 to 8 applications"))?;
    Ok(Shared::new(Simulator::in_memory(Psam::blank(applications))))
}

pub fn new_psam(plan: &PsamPlan, keys: &[KeyFile]) -> Result<Chip<Psam>> {
    let chip = blank_psam(plan.levels.len())?;
    personalise_psam(&mut contacts(&chip, Peer::Psam)?, plan, keys)?;
    Ok(chip)
}

pub fn station_psam(terminal: TerminalId, keys: &KeyFile) -> Result<Chip<Psam>> {
    new_psam(
        &PsamPlan {
            terminal,
            levels: vec![3],
            key_index: 1,
        },
        std::slice::from_ref(keys),
    )
}

pub fn save<O: Os>(chip: &Chip<O>, path: &Path) -> Result<()> {
    must_be_new(path)?;
    Ok(chip.lock().create(path)?)
}

/// Nothing is written until all of it has been made, and the settings go last.
pub fn init(home: &Path, given_keys: Option<&Path>) -> Result<(Serial, TerminalId)> {
    let [settings, card_file, psam_file, key_file] =
        [SETTINGS_FILE, "card.json", "psam.json", "keys.toml"].map(|name| home.join(name));
    [&settings, &card_file, &psam_file]
        .into_iter()
        .try_for_each(|path| must_be_new(path))?;
    let kept = key_file
        .exists()
        .then(|| KeyFile::read(&key_file))
        .transpose()?;
    let keys = match (given_keys.map(KeyFile::read).transpose()?, kept.clone()) {
        (Some(given), Some(kept))
            if (given.version, given.check_values()) != (kept.version, kept.check_values()) =>
        {
            return Err(Failure::exists(&key_file));
        }
        (Some(keys), _) | (None, Some(keys)) => keys,
        (None, None) => KeyFile::generate(1)?,
    };
    let (serial, terminal) = (random_serial()?, random_terminal()?);
    let (card, psam) = (
        new_card(&Profile::find("station")?, serial, &keys)?,
        station_psam(terminal, &keys)?,
    );

    std::fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(home)
        .map_err(|error| Failure::file(home, error))?;
    if kept.is_none() {
        keys.create(&key_file)
            .map_err(|error| Failure::file(&key_file, error))?;
    }
    save(&card, &card_file)?;
    save(&psam, &psam_file)?;
    fenpos_input::create_private(&settings, SETTINGS.as_bytes())
        .map_err(|error| Failure::file(&settings, error))?;
    let home = Home::open(home)?;
    home.journal()?;
    home.books()?;
    Ok((serial, terminal))
}

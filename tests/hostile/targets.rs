//! What must hold for any bytes at all. The seeded tests and the fuzzers both run these.

use chrono::{DateTime, FixedOffset};
use fenpos_card_sim::{Card, Dialect, Fm1208, Mask};
use fenpos_cos::Simulator;
use fenpos_inspect::{Decoder, Log, TestKeys};
use fenpos_iso7816::{Apdu, Atr, Chip, tlv};
use fenpos_issuance::{Profile, PsamPlan, personalise, personalise_psam};
use fenpos_issuer::{Books, Caller, Embedded, Store};
use fenpos_journal::MemoryJournal;
use fenpos_keys::{KeyFile, KeyRing};
use fenpos_messages::{Clock, Kind, Status};
use fenpos_pboc::{Account, Amount, Block, Serial, TerminalId, scheme::Scheme};
use fenpos_psam_sim::Psam;
use fenpos_reader::{
    Peer, Port, Replay, Shared, SimReader,
    contactless::{Frame, Picc},
};
use fenpos_terminal::{Operation, Policy, Request, Terminal, Unattended};
use std::{
    sync::{
        Arc, LazyLock,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

const OPENING_FEN: u32 = 10_000;

static KEYS: LazyLock<KeyFile> = LazyLock::new(|| KeyFile::seeded(1));
static SCHEMES: LazyLock<Vec<Scheme>> = LazyLock::new(|| Scheme::built_in().unwrap());

fn port(chip: impl Chip + 'static) -> Port {
    let mut port = Port::new(Box::new(SimReader::new(chip)), Peer::Card);
    port.begin().unwrap();
    port
}

/// A copy of a chip that is personalised once.
fn copy<O: fenpos_cos::Os>(original: &Shared<Simulator<O>>) -> Simulator<O> {
    let original = original.lock();
    let mut copy = Simulator::in_memory(O::boot(
        original.os().mask().clone(),
        original.os().kernel().eeprom.clone(),
    ));
    copy.set_dice(fenpos_cos::Dice::Rolled(fastrand::Rng::with_seed(1)));
    copy
}

pub(crate) fn new_card() -> Simulator<Card> {
    static CARD: LazyLock<Shared<Simulator<Card>>> = LazyLock::new(|| {
        let card = Shared::new(Simulator::in_memory(Card::blank(Mask {
            chip_serial: Block::default(),
            dialect: Dialect::default(),
        })));
        let profile = "issuer = '8475310000000001'\npin = '123456'\nstart = 2020-01-01\nexpiry = 2099-12-31\n\
                       application = [{ kind = 'purse', purse.balance = 100 }, { kind = 'fuel', fuel.balance = 100 }]";
        let profile = Profile::<Dialect>::parse(profile).unwrap();
        personalise(
            &mut port(card.clone()),
            &profile,
            &profile.holder(Serial([1; 10])),
            &KEYS,
        )
        .unwrap();
        card
    });
    copy(&CARD)
}

fn new_psam() -> Simulator<Psam> {
    static PSAM: LazyLock<Shared<Simulator<Psam>>> = LazyLock::new(|| {
        let (psam, plan) = (
            Shared::new(Simulator::in_memory(Psam::blank(1))),
            PsamPlan {
                terminal: TerminalId([2; 6]),
                levels: vec![3],
                key_index: 1,
            },
        );
        personalise_psam(&mut port(psam.clone()), &plan, std::slice::from_ref(&KEYS)).unwrap();
        psam
    });
    copy(&PSAM)
}

/// Pieces, each after its length.
pub(crate) fn pieces(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = usize::from(*bytes.split_off_first()?);
        bytes.split_off(..length.min(bytes.len()))
    })
}

pub(crate) fn apdu(bytes: &[u8]) {
    let bought = Simulator::in_memory(Fm1208::blank(Mask {
        chip_serial: Block::default(),
        dialect: Dialect::default(),
    }));
    let mut chips: [Box<dyn Chip>; 3] =
        [Box::new(new_card()), Box::new(new_psam()), Box::new(bought)];
    for (chip, application) in chips.iter_mut().zip([0x3F, 0xDF, 0x3F]) {
        chip.power_on().unwrap();
        chip.process(&[0, 0xA4, 0, 0, 2, application, 1]);
    }
    for command in pieces(bytes) {
        assert!(
            Apdu::parse(command)
                .ok()
                .is_none_or(|apdu| apdu.to_bytes().as_deref() == Some(command))
        );
        assert!(
            chips
                .iter_mut()
                .all(|chip| chip.process(command).is_some_and(|reply| reply.len() >= 2))
        );
    }
}

pub(crate) fn tlv(bytes: &[u8]) {
    assert!(
        tlv::elements(bytes)
            .flatten()
            .map(|element| element.value.len() + 2)
            .sum::<usize>()
            <= bytes.len()
    );
    let value = &bytes[..bytes.len().min(60_000)];
    assert_eq!(
        tlv::find(&tlv::encode(0x6F, &tlv::encode(0x9F0C, value)), 0x9F0C),
        Some(value)
    );
    assert!(tlv::find(bytes, 0x84).is_none_or(|found| found.len() < bytes.len()));
}

pub(crate) fn atr(bytes: &[u8]) {
    assert!(
        Atr::parse(bytes)
            .ok()
            .is_none_or(|atr| atr.historical.len() == usize::from(bytes[1] & 15))
    );
}

pub(crate) fn blocks(bytes: &[u8]) {
    let mut card = Picc::new(new_card());
    card.enter_field().unwrap();
    card.receive(&[0xE0, 0x80, 0x31, 0x73]).unwrap();
    for piece in pieces(bytes) {
        let frame = [
            piece,
            &crc::Crc::<u16>::new(&crc::CRC_16_ISO_IEC_14443_3_A)
                .checksum(piece)
                .to_le_bytes(),
        ]
        .concat();
        assert!(Frame::decode(&frame).is_none_or(|decoded| decoded.encode() == frame));
        assert!(card.receive(&frame).is_none_or(|reply| reply.len() <= 256));
    }
}

pub(crate) fn trace(bytes: &[u8]) {
    let Ok(text) = fenpos_input::decode(bytes) else {
        return;
    };
    let log = Log::parse(&text);
    assert!(log.skipped <= text.lines().count());
    let mut decoder = Decoder::new(
        Some(TestKeys {
            file: KEYS.clone(),
            are_the_cards: false,
        }),
        SCHEMES.clone(),
    );
    for logged in &log.exchanges {
        let decoded = decoder.decode(logged);
        assert!(logged.command.get(1) != Some(&0x20) || decoded.command.len() <= 8);
    }
    drop((
        fenpos_inspect::script::parse(&text),
        Replay::parse(&text, Peer::Card),
    ));
}

/// The checksum is made right, so that what lies behind it is reached.
pub(crate) fn state_file(chip: &[u8]) {
    let chip = String::from_utf8_lossy(chip);
    let checksum = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC)
        .checksum(chip.split_ascii_whitespace().collect::<String>().as_bytes());
    let folder = tempfile::tempdir().unwrap();
    let (path, text) = (
        folder.path().join("card.json"),
        format!(r#"{{"simulator":"card","version":1,"checksum":{checksum},"chip":{chip}}}"#),
    );
    std::fs::write(&path, &text).unwrap();
    match Simulator::<Card>::open(&path) {
        Ok(card) => {
            let card = Shared::new(copy(&Shared::new(card)));
            drop(fenpos_inspect::show_card(
                &mut port(card.clone()),
                &SCHEMES,
                "123456".parse().ok(),
            ));
            sell(Box::new(card), 0);
        }
        Err(_) => assert_eq!(std::fs::read_to_string(&path).unwrap(), text),
    }
}

struct Still(AtomicU64);

impl Clock for Still {
    fn now(&self) -> DateTime<FixedOffset> {
        DateTime::parse_from_rfc3339("2026-12-21T10:15:00+08:00").unwrap()
    }

    fn elapsed(&self) -> Duration {
        Duration::ZERO
    }

    fn pause(&self, _: Duration) {}

    fn nonce(&self) -> u64 {
        self.0.fetch_add(1, Ordering::Relaxed)
    }
}

/// Runs a sale, a recovery and the same order again, and returns the journal.
fn sell(card: Box<dyn Chip>, choice: u8) -> Vec<fenpos_terminal::Transaction> {
    let (amount, clock, journal) = (
        Amount::from_fen(200),
        Arc::new(Still(AtomicU64::new(1))),
        Arc::new(MemoryJournal::default()),
    );
    let books = Books::new(
        Store::in_memory().unwrap(),
        Arc::new(KeyRing::new(std::slice::from_ref(&KEYS)).unwrap()),
        clock.clone(),
    );
    let issuer = Arc::new(Embedded {
        books: Arc::new(books),
        caller: Caller::Local,
    });
    let (card, psam) = (
        Box::new(SimReader::new(card)),
        Box::new(SimReader::new(new_psam())),
    );
    let mut terminal = Terminal::new(
        card,
        psam,
        journal.clone(),
        issuer,
        clock,
        Policy::new(SCHEMES.clone()),
    );
    let operation = match choice % 4 {
        0 => Operation::Purchase {
            amount,
            account: Account::Purse,
        },
        1 => Operation::Load {
            amount,
            account: Account::Purse,
            holder: None,
        },
        2 => Operation::Unload {
            amount,
            account: Account::Fuel,
            holder: None,
        },
        _ => Operation::Fuel {
            account: Account::Fuel,
            amount: Some(amount),
        },
    };
    let (request, mut attendant) = (
        Request {
            operation,
            order: Some("A".into()),
            card: None,
        },
        Unattended("123456".parse().ok()),
    );
    terminal.run(&request, &mut attendant).unwrap();
    terminal.recover(&mut attendant).unwrap();
    terminal.run(&request, &mut attendant).unwrap();
    journal.all()
}

/// A genuine card behind contacts that change, cut, replace or lose its replies as the bytes say.
struct Hostile {
    card: Shared<Simulator<Card>>,
    script: std::vec::IntoIter<u8>,
}

impl Chip for Hostile {
    fn power_on(&mut self) -> Result<(), String> {
        self.card.power_on()
    }

    fn power_off(&mut self) {
        self.card.power_off();
    }

    fn atr(&self) -> Vec<u8> {
        self.card.atr()
    }

    fn process(&mut self, command: &[u8]) -> Option<Vec<u8>> {
        let mut reply = self.card.process(command)?;
        let [action, place, value] = [(); 3].map(|()| self.script.next().unwrap_or(0));
        let at = usize::from(place) % reply.len();
        match action % 16 {
            11 => reply[at] = value,
            12 => reply.truncate(at),
            13 => reply = vec![place, value],
            14 => {
                reply = self
                    .script
                    .by_ref()
                    .take(place.into())
                    .chain([0x90, 0])
                    .collect()
            }
            15 => return None,
            _ => {}
        }
        Some(reply)
    }

    fn fail_power_after(&mut self, _: u32) {}
}

/// Whatever its replies, a purchase is never approved on a MAC unless the card was really debited.
pub(crate) fn hostile_card(bytes: &[u8]) {
    let Some((choice, script)) = bytes.split_first() else {
        return;
    };
    let card = Shared::new(new_card());
    let journal = sell(
        Box::new(Hostile {
            card: card.clone(),
            script: Vec::from(script).into_iter(),
        }),
        *choice,
    );
    let signed = |paid: &&fenpos_terminal::Transaction| {
        paid.terms.kind == Kind::Purchase
            && paid.status() == Status::Approved
            && paid.state.own_proof().is_some()
    };
    let paid: u32 = journal
        .iter()
        .filter(signed)
        .map(|paid| paid.amount().fen())
        .sum();
    let balance = fenpos_cos::Os::kernel(card.lock().os()).directories()[1]
        .state
        .purse
        .balance
        .fen();
    assert!(paid <= OPENING_FEN.saturating_sub(balance), "{journal:#?}");
    drop(fenpos_inspect::show_card(
        &mut port(Hostile {
            card,
            script: Vec::from(script).into_iter(),
        }),
        &SCHEMES,
        None,
    ));
}

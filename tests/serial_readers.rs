//! The serial readers: on pseudo-terminals as a user has them, and on a line that spoils any one byte.

use crate::{
    station::Station,
    support::{Server, Shop, bytes, eventually, holds, tool},
};
use fenpos_iso7816::Chip;
use fenpos_reader::{
    Leave, Link, LinkError, Peer, Phoenix, Reader, Shared, SimReader, SimulatedPhoenix,
    SimulatedReader, WireClock,
    pn532::{Frame, Pn532, SimulatedPn532},
};
use fenpos_serial::{Format, Line, LineError, ModemLine, Parity};
use serde_json::json;
use std::{collections::VecDeque, io::Write, process::Command, time::Duration};

fn plug_in(shop: &Shop, file: &str, options: &str) -> Server {
    Server::start(
        shop,
        &format!("sim serve {file}.json --device {file}.tty --pty {options}"),
    )
}

fn shop_on(card_reader: &str) -> Shop {
    let shop = Shop::loaded();
    let settings = shop
        .read("settings.toml")
        .replace("sim:psam.json", "phoenix:psam.tty");
    shop.write(
        "settings.toml",
        settings.replace("sim:card.json", &format!("{card_reader}:card.tty")),
    );
    shop
}

#[test]
fn load_purchase_fuel_and_recovery_run_through_each_serial_reader() {
    for reader in ["pn532", "phoenix"] {
        let shop = shop_on(reader);
        let torn = format!("{reader} --fault card:after:debit-for-purchase@2");
        let _readers = [plug_in(&shop, "card", &torn), plug_in(&shop, "psam", "")];
        for (line, balance) in [
            ("load 50", 15_000),
            ("purchase 12.50", 13_750),
            ("fuel 200", 30_000),
        ] {
            shop.run(line)
                .is(0, json!({ "status": "approved", "balance_fen": balance }));
        }
        shop.run("purchase 500")
            .is(3, json!({ "reason": "insufficient_funds" }));
        shop.run("purchase 2 --wait 0")
            .is(4, json!({ "status": "in_doubt", "reason": "card_removed" }));
        shop.run("recover")
            .is(0, json!({ "status": "approved", "balance_fen": 13_550 }));
        shop.ok("doctor");
    }
}

#[test]
fn the_service_outlives_a_replug_and_knows_a_card_that_was_never_lifted() {
    for reader in ["pn532", "phoenix"] {
        let shop = shop_on(reader).without_waiting();
        let (card, psam) = (plug_in(&shop, "card", reader), plug_in(&shop, "psam", ""));
        let station = Station::serve(shop);
        holds(station.sell("1", 100), json!({ "balance_fen": 9900 }));
        holds(station.sell("2", 100), json!({ "reason": "no_card" }));

        drop((card, psam));
        assert_eq!(station.sell("2", 100)["status"], "declined");
        let (mut card, _psam) = (
            plug_in(&station.shop, "card", reader),
            plug_in(&station.shop, "psam", ""),
        );
        let is_declined_for = |words: &str| {
            let declined = holds(station.sell("2", 100), json!({ "status": "declined" }));
            declined["message"]
                .as_str()
                .unwrap()
                .ends_with(words)
                .then_some(())
        };
        eventually("the replug", || is_declined_for("must be lifted first)"));

        let mut keyboard = card.child.stdin.take().unwrap();
        writeln!(keyboard).unwrap();
        eventually("the empty reader", || is_declined_for("try again."));
        writeln!(keyboard).unwrap();
        let paid = eventually("the sale", || {
            Some(station.sell("2", 100)).filter(|sale| sale["status"] == "approved")
        });
        holds(paid, json!({ "balance_fen": 9800 }));
    }
}

#[test]
fn doctor_says_what_to_do_about_a_serial_reader_that_is_missing_or_is_another() {
    let shop = shop_on("pn532");
    let _wrong_kind = plug_in(&shop, "card", "phoenix");
    let findings = shop.text("doctor").out;
    assert!(
        findings.contains("no PN532 answers; check its power"),
        "{findings}"
    );
    assert!(findings.contains("psam.tty; plug it in"), "{findings}");
}

#[test]
#[ignore = "needs libnfc-bin"]
fn libnfc_finds_the_card_through_the_simulated_pn532() {
    let shop = Shop::new();
    let _reader = plug_in(&shop, "card", "pn532");
    let device = format!("pn532_uart:{}", shop.path("card.tty").display());
    // Told of its one device, it looks for no other.
    let listing = tool(
        Command::new("nfc-list")
            .env("LIBNFC_DEVICE", device)
            .env("LIBNFC_AUTO_SCAN", "false"),
    );
    for line in [
        "1 ISO14443A passive target(s) found",
        "SAK (SEL_RES): 20",
        "ATS: 78  80  90  02",
    ] {
        assert!(listing.contains(line), "{listing}");
    }
}

/// Counts the commands that it runs, and answers each with that count.
struct Counting(u8);

impl Chip for Counting {
    fn power_on(&mut self) -> Result<(), String> {
        Ok(())
    }
    fn power_off(&mut self) {}
    fn atr(&self) -> Vec<u8> {
        bytes("3B 04 01020304")
    }
    fn process(&mut self, _: &[u8]) -> Option<Vec<u8>> {
        self.0 += 1;
        Some(vec![self.0, 0x90, 0x00])
    }
    fn fail_power_after(&mut self, _: u32) {}
}

#[derive(Clone, Copy, Debug)]
enum Noise {
    Flip,
    Loss,
    Extra,
}

/// A reader on a line that takes no time. `noise` strikes after so many bytes.
struct Wire {
    reader: Box<dyn SimulatedReader>,
    incoming: VecDeque<Result<u8, LineError>>,
    noise: Shared<Option<(usize, Noise)>>,
    format: Format,
    /// The RTS that resets the card, and the only format in which it is understood.
    card_needs: (bool, Format),
}

impl Wire {
    fn to(reader: impl SimulatedReader + 'static, format: Format) -> Self {
        Self {
            reader: Box::new(reader),
            incoming: VecDeque::new(),
            noise: Shared::new(None),
            format,
            card_needs: (true, format),
        }
    }

    fn carry(&mut self, byte: u8) -> Vec<Result<u8, LineError>> {
        let mut noise = self.noise.lock();
        let spoilt = match self.format.parity {
            Parity::None => Ok(byte ^ 0x04),
            _ => Err(LineError::Parity),
        };
        match noise.take() {
            Some((0, Noise::Flip)) => vec![spoilt],
            Some((0, Noise::Loss)) => vec![],
            Some((0, Noise::Extra)) => vec![spoilt, Ok(byte)],
            later => {
                *noise = later.map(|(count, kind)| (count - 1, kind));
                vec![Ok(byte)]
            }
        }
    }

    /// A card of the inverse convention is the one with odd parity.
    fn convert(&self, byte: u8) -> u8 {
        if self.card_needs.1.parity == Parity::Odd {
            !byte.reverse_bits()
        } else {
            byte
        }
    }

    fn answer(&mut self, bytes: Vec<u8>) {
        for byte in bytes {
            let carried = self.carry(self.convert(byte));
            self.incoming.extend(carried);
        }
    }
}

impl Line for Wire {
    fn send(&mut self, bytes: &[u8]) -> Result<(), LineError> {
        for byte in bytes {
            for arrived in self.carry(*byte) {
                match arrived {
                    Ok(byte) => {
                        let reply = self.reader.receive(self.convert(byte));
                        self.answer(reply);
                    }
                    Err(spoilt) => self.incoming.push_back(Err(spoilt)),
                }
            }
        }
        Ok(())
    }

    fn receive(&mut self, _: Duration) -> Result<Option<u8>, LineError> {
        if self.incoming.is_empty() {
            self.reader.fall_quiet();
        }
        self.incoming.pop_front().transpose()
    }
}

impl ModemLine for Wire {
    fn set_format(&mut self, format: Format) -> Result<(), LineError> {
        self.format = format;
        Ok(())
    }

    fn hold_reset(&mut self, _: bool) -> Result<(), LineError> {
        self.incoming.clear();
        Ok(())
    }

    fn release_reset(&mut self, rts: bool) -> Result<(), LineError> {
        let (resetting_rts, format) = self.card_needs;
        if rts != resetting_rts {
            let mut atr = self.reader.reset();
            if format.parity == Parity::Odd {
                atr[0] = 0x3F;
            }
            let is_understood =
                (self.format.baud, self.format.parity) == (format.baud, format.parity);
            self.answer(if is_understood { atr } else { vec![0x00, 0xF8] });
        }
        Ok(())
    }
}

fn counting_card(link: Link) -> (Shared<Counting>, Box<dyn Reader>) {
    let chip = Shared::new(Counting(0));
    let reader = SimReader::new(link.attach(chip.clone(), &WireClock::default()));
    (chip, Box::new(reader))
}

const DEBIT: &str = "8054010003 AABBCC";

#[test]
fn whatever_byte_noise_strikes_a_command_runs_at_most_once_and_no_other_reply_passes_for_its_own() {
    let (mut mended, mut torn) = (0, 0);
    for is_pn532 in [true, false] {
        let (chip, card) = counting_card(if is_pn532 { Link::Direct } else { Link::T0 });
        let wire = match is_pn532 {
            true => Wire::to(SimulatedPn532::new(card), Pn532::<Wire>::FORMAT),
            false => Wire::to(SimulatedPhoenix::new(card), Phoenix::<Wire>::FORMAT),
        };
        let noise = wire.noise.clone();
        let mut reader: Box<dyn Reader> = match is_pn532 {
            true => Box::new(Pn532::new(wire)),
            false => Box::new(Phoenix::new(wire, Peer::Card)),
        };
        for kind in [Noise::Flip, Noise::Loss, Noise::Extra] {
            for place in 0.. {
                chip.lock().0 = 0;
                reader.begin().unwrap();
                reader.transmit(&bytes(DEBIT)).unwrap();
                *noise.lock() = Some((place, kind));
                let (reply, runs) = (reader.transmit(&bytes(DEBIT)), chip.lock().0);
                let has_struck = noise.lock().take().is_none();
                reader.end(Leave::Reset);
                match reply {
                    Ok(reply) => {
                        assert_eq!(
                            (reply, runs),
                            (bytes(if is_pn532 { "029000" } else { "6101" }), 2),
                            "{kind:?} {place}"
                        );
                        mended += usize::from(has_struck);
                    }
                    Err(error) => {
                        assert!(
                            runs <= 2
                                && !matches!(error, LinkError::NoCard | LinkError::NoReader(_))
                        );
                        torn += 1;
                    }
                }
                if !has_struck {
                    break;
                }
            }
        }
    }
    assert!(mended > 50 && torn > 50, "{mended} {torn}");
}

#[test]
fn a_phoenix_reader_finds_its_cards_polarity_speed_and_convention() {
    for (rts, baud, parity, start) in [
        (false, 9600, Parity::Even, 0x3B),
        (true, 38_400, Parity::Even, 0x3B),
        (false, 9600, Parity::Odd, 0x3F),
    ] {
        let mut wire = Wire::to(
            SimulatedPhoenix::new(counting_card(Link::T0).1),
            Phoenix::<Wire>::FORMAT,
        );
        wire.card_needs = (rts, Format::new(baud, parity));
        let mut reader = Phoenix::new(wire, Peer::Psam);
        assert!(reader.begin().unwrap().is_fresh);
        assert_eq!(reader.atr(), [start, 4, 1, 2, 3, 4]);
        assert_eq!(reader.transmit(&bytes("00B0950001")), Ok(bytes("019000")));
        assert!(!reader.begin().unwrap().is_fresh);
    }
}

/// Echoes, and after so many bytes says these.
struct Scripted(&'static str, VecDeque<(usize, &'static str)>);

impl SimulatedReader for Scripted {
    fn reset(&mut self) -> Vec<u8> {
        bytes(self.0)
    }

    fn receive(&mut self, byte: u8) -> Vec<u8> {
        self.1[0].0 -= 1;
        let said = (self.1[0].0 == 0).then(|| self.1.pop_front().unwrap().1);
        [vec![byte], bytes(said.unwrap_or(""))].concat()
    }
}

// ISO/IEC 7816-3, 10.3.3. The ATR offers T=1 as well, so it ends in a check byte.
#[test]
fn t0_follows_each_procedure_byte() {
    let script = [
        (5, "60 60 AB"),
        (1, "60 54"),
        (2, "60 6102"),
        (5, "3F 11 60 C0 22 9000"),
        (5, "0E 9000"),
        (5, "77"),
    ];
    let wire = Wire::to(
        Scripted("3B 80 80 01 01", script.into()),
        Phoenix::<Wire>::FORMAT,
    );
    let mut reader = Phoenix::new(wire, Peer::Psam);
    reader.begin().unwrap();
    assert_eq!(reader.atr(), bytes("3B80800101"));
    for (command, reply) in [
        (DEBIT, "6102"),
        ("00C0000002", "11229000"),
        ("800E0000", "9000"),
    ] {
        assert_eq!(reader.transmit(&bytes(command)), Ok(bytes(reply)));
    }
    assert!(matches!(
        reader.transmit(&bytes(DEBIT)),
        Err(LinkError::Malformed(_))
    ));
}

/// A simulated PN532 whose replies to these commands are replaced, each in its turn.
struct Dubbed(SimulatedPn532, VecDeque<&'static str>);

impl SimulatedReader for Dubbed {
    fn reset(&mut self) -> Vec<u8> {
        self.0.reset()
    }

    fn receive(&mut self, byte: u8) -> Vec<u8> {
        let reply = self.0.receive(byte);
        let is_its_turn = self
            .1
            .front()
            .is_some_and(|next| reply.get(11..13) == Some(&bytes(next)[..2]));
        match is_its_turn {
            true => [
                Frame::Ack.encode(),
                Frame::Data(bytes(self.1.pop_front().unwrap())).encode(),
            ]
            .concat(),
            false => reply,
        }
    }
}

// The two cards' replies were captured, at makerinchina.cn and in a POS's firmware.
#[test]
fn a_pn532_names_a_mifare_classic_takes_an_fm1208_and_joins_a_reply_in_parts() {
    let replies = [
        "D54B 01 01 0004 08 04 901F2AA4",
        "D54B 01 01 0004 28 04 FDE60899 10 78809002 209000 00000000 FDE60899",
        "D541 40 1122",
        "D541 00 339000",
        "D541 01",
    ];
    let chip = SimulatedPn532::new(counting_card(Link::Direct).1);
    let mut reader = Pn532::new(Wire::to(
        Dubbed(chip, replies.into()),
        Pn532::<Wire>::FORMAT,
    ));
    assert!(
        reader
            .begin()
            .unwrap_err()
            .to_string()
            .contains("MIFARE Classic 1K")
    );
    reader.begin().unwrap();
    assert!(
        reader
            .atr()
            .starts_with(&bytes("3B8B8001 209000 00000000 FDE60899"))
    );
    assert_eq!(reader.transmit(&bytes(DEBIT)), Ok(bytes("1122339000")));
    assert_eq!(reader.transmit(&bytes(DEBIT)), Err(LinkError::Removed));
}

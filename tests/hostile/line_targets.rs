//! What must hold for any bytes on the serial line of a pump or a reader.

use super::targets::{new_card, pieces};
use fenpos_inspect::{LineProtocol, Log};
use fenpos_iso7816::Atr;
use fenpos_pump::{Order, Protocol, Pump, dart, sim::Forecourt};
use fenpos_reader::{Peer, Phoenix, Reader, SimReader, SimulatedPhoenix, SimulatedReader, pn532};
use fenpos_serial::{Format, Line, LineError, ModemLine};
use std::{collections::VecDeque, time::Duration};

/// A line on which the other end says these bytes, a piece after each thing that is sent.
struct Scripted {
    pieces: VecDeque<Vec<u8>>,
    incoming: VecDeque<u8>,
    echoes: bool,
}

impl Scripted {
    fn new(pieces: impl Iterator<Item = Vec<u8>>, echoes: bool) -> Self {
        Self {
            pieces: pieces.collect(),
            incoming: VecDeque::new(),
            echoes,
        }
    }
}

impl Line for Scripted {
    fn send(&mut self, bytes: &[u8]) -> Result<(), LineError> {
        let piece = self.pieces.pop_front();
        self.incoming.extend(bytes.iter().filter(|_| self.echoes));
        self.incoming
            .extend(piece.ok_or_else(|| LineError::Down("the script is over".into()))?);
        Ok(())
    }

    fn receive(&mut self, _: Duration) -> Result<Option<u8>, LineError> {
        Ok(self.incoming.pop_front())
    }
}

impl ModemLine for Scripted {
    fn set_format(&mut self, _: Format) -> Result<(), LineError> {
        Ok(())
    }

    fn hold_reset(&mut self, _: bool) -> Result<(), LineError> {
        Ok(())
    }

    fn release_reset(&mut self, _: bool) -> Result<(), LineError> {
        self.send(&[])
    }
}

/// Most pieces are given a right checksum, so that what lies behind it is reached.
fn framed(bytes: &[u8], frame: impl Fn(&[u8]) -> Vec<u8>) -> impl Iterator<Item = Vec<u8>> {
    pieces(bytes).map(move |piece| match piece {
        [kind, rest @ ..] if kind % 4 != 0 => frame(rest),
        _ => piece.get(1..).unwrap_or_default().to_vec(),
    })
}

fn decode_as(protocol: LineProtocol, pieces: &[Vec<u8>]) {
    let line = |(at, piece): (usize, &Vec<u8>)| {
        let hex: String = piece.iter().map(|byte| format!("{byte:02X}")).collect();
        format!("{} {hex}\n", ["<", ">", ""][(at + pieces.len()) % 3])
    };
    let text: String = pieces.iter().enumerate().map(line).collect();
    let log = Log::parse_as(&text, Some(protocol));
    assert!(
        log.frames
            .iter()
            .all(|frame| (1..=pieces.len()).contains(&frame.line))
    );
}

/// Both ends of a pump's line take anything, and no sale comes of it unasked.
pub(crate) fn pump_line(bytes: &[u8]) {
    let in_dart = |piece: &[u8]| {
        let control = match piece.first() {
            Some(0..64) => dart::Control::Acknowledge,
            Some(64..96) | None => dart::Control::Nothing,
            Some(_) => dart::Control::Block(piece[1..].to_vec()),
        };
        let frame = dart::Frame {
            address: dart::FIRST_ADDRESS,
            number: piece.first().map_or(0, |first| first % 16),
            control,
        };
        let mut deframer = dart::Deframer::default();
        let again = frame
            .encode()
            .into_iter()
            .find_map(|byte| deframer.push(byte));
        assert_eq!(again, Some(Some(frame.clone())));
        frame.encode()
    };
    let in_two_wire = |piece: &[u8]| {
        let mut block = [&[0xFF], piece, &[0xFB]].concat();
        block.iter_mut().for_each(|byte| *byte |= 0xE0);
        let sum = block.iter().fold(0_u8, |sum, byte| sum.wrapping_sub(*byte));
        [block, vec![0xE0 | sum & 0x0F, 0xF0]].concat()
    };
    for (protocol, decoded_as, said) in [
        (
            Protocol::Dart,
            LineProtocol::Dart,
            Vec::from_iter(framed(bytes, in_dart)),
        ),
        (
            Protocol::TwoWire,
            LineProtocol::TwoWire,
            Vec::from_iter(framed(bytes, in_two_wire)),
        ),
    ] {
        decode_as(decoded_as, &said);
        let mut simulated = Forecourt::new(protocol, 2, &[785]);
        said.iter()
            .flatten()
            .for_each(|byte| drop(simulated.receive(*byte)));

        let mut line = Scripted::new(said.into_iter(), protocol == Protocol::TwoWire);
        let mut pump = Pump::new(protocol.dispenser(1), protocol.usual_decimals(), vec![785]);
        let mut order = None;
        for second in 0..40 {
            let report = pump.attend(&mut line, order.as_ref(), Duration::from_secs(second));
            assert!(order.is_some() || report.progress.is_none());
            order = order.or(report.baseline.map(|baseline| Order {
                sale: [1; 12],
                baseline,
                preset_fen: 5000,
                resumed_at_fen: None,
                must_stop: false,
            }));
        }
    }
}

/// Both ends of a PN532's line and of a Phoenix's take anything.
pub(crate) fn reader_line(bytes: &[u8]) {
    let in_pn532 = |direction: u8| {
        move |piece: &[u8]| {
            let frame = pn532::Frame::Data([&[direction], piece].concat());
            [pn532::Frame::Ack.encode(), frame.encode()].concat()
        }
    };
    let [replies, commands] = [pn532::FROM_CHIP, pn532::TO_CHIP]
        .map(|direction| Vec::from_iter(framed(bytes, in_pn532(direction))));
    decode_as(LineProtocol::Pn532, &[&commands[..], &replies].concat());

    let card = || Box::new(SimReader::new(new_card()));
    let mut chip = pn532::SimulatedPn532::new(card());
    commands
        .iter()
        .flatten()
        .for_each(|byte| drop(chip.receive(*byte)));
    let mut phoenix = SimulatedPhoenix::new(card());
    assert!(Atr::parse_from_card(&phoenix.reset()).is_ok());
    bytes.iter().for_each(|byte| drop(phoenix.receive(*byte)));

    let readers: [Box<dyn Reader>; 2] = [
        Box::new(pn532::Pn532::new(Scripted::new(replies.into_iter(), false))),
        Box::new(Phoenix::new(
            Scripted::new(pieces(bytes).map(Vec::from), true),
            Peer::Card,
        )),
    ];
    for mut reader in readers {
        drop(reader.begin());
        for command in [&[0x80, 0x5C, 0, 2, 4][..], &[0, 0xA4, 0, 0, 2, 0x3F, 0]] {
            assert!(
                reader
                    .transmit(command)
                    .ok()
                    .is_none_or(|reply| reply.len() <= bytes.len())
            );
        }
    }
}

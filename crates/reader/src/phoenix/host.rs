//! The terminal's side of a Phoenix reader: reset, the ATR, and T=0 byte by byte (ISO/IEC 7816-3).

use crate::{
    exchange::Peer,
    reader::{Contact, Leave, LinkError, Reader},
};
use fenpos_iso7816::{Atr, AtrError, Protocol};
use fenpos_serial::{Format, LineError, ModemLine, Parity};
use std::time::{Duration, Instant};
use zeroize::Zeroizing;

/// A card starts at the first, with the usual clock of 3.579 MHz. Some PSAMs start at the second.
const BAUDS: [u32; 2] = [9600, 38_400];
const IN_RESET: Duration = Duration::from_millis(25);
/// A card begins its ATR within 11 ms. The rest is for USB adapters.
const ATR_DEADLINE: Duration = Duration::from_millis(250);
/// The longest pause between a card's bytes, unless its ATR asks for more.
const WAITING_TIME: Duration = Duration::from_millis(1100);
/// However often the card asks us to wait.
const COMMAND_DEADLINE: Duration = Duration::from_secs(30);
const END_OF_NOISE: Duration = Duration::from_millis(30);
const WAIT: u8 = 0x60;

/// How a reader and its card are wired and clocked, which only trying can tell.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Wiring {
    rts_resets: bool,
    baud: u32,
    /// The inverse convention, in which the parity also looks odd.
    is_inverse: bool,
}

impl Wiring {
    fn format(self) -> Format {
        let parity = if self.is_inverse {
            Parity::Odd
        } else {
            Parity::Even
        };
        Format {
            has_two_stop_bits: true,
            ..Format::new(self.baud, parity)
        }
    }

    /// Between a byte and what the serial line makes of it, either way.
    fn convert(self, byte: u8) -> u8 {
        if self.is_inverse {
            !byte.reverse_bits()
        } else {
            byte
        }
    }

    /// For an ATR that came garbled.
    fn with_each_format(self) -> impl Iterator<Item = Self> {
        let formats = [false, true]
            .into_iter()
            .flat_map(|is_inverse| BAUDS.map(|baud| (baud, is_inverse)));
        formats.map(move |(baud, is_inverse)| Self {
            baud,
            is_inverse,
            ..self
        })
    }
}

enum Answer {
    Silence,
    Garbled,
    Whole(Vec<u8>),
}

pub struct Phoenix<L> {
    line: L,
    peer: Peer,
    /// The last that worked, or else the usual.
    wiring: Wiring,
    has_worked: bool,
    /// That of the card last seen, until the slot is seen empty.
    atr: Vec<u8>,
    /// Known while the card runs.
    session: Option<Atr>,
    presentation: u64,
}

impl<L: ModemLine> Phoenix<L> {
    pub const FORMAT: Format = Format::new(9600, Parity::Even);

    pub fn new(line: L, peer: Peer) -> Self {
        Self {
            line,
            peer,
            wiring: Wiring {
                rts_resets: true,
                baud: 9600,
                is_inverse: false,
            },
            has_worked: false,
            atr: Vec::new(),
            session: None,
            presentation: 0,
        }
    }

    fn reset(&mut self, wiring: Wiring, length: Duration) -> Result<Answer, LineError> {
        self.line.hold_reset(wiring.rts_resets)?;
        self.line.set_format(wiring.format())?;
        std::thread::sleep(length);
        self.line.release_reset(!wiring.rts_resets)?;
        let mut atr = Vec::new();
        loop {
            let patience = if atr.is_empty() {
                ATR_DEADLINE
            } else {
                WAITING_TIME
            };
            match self.line.receive(patience) {
                Ok(Some(byte)) => atr.push(wiring.convert(byte)),
                Ok(None) if atr.is_empty() => return Ok(Answer::Silence),
                Ok(None) | Err(LineError::Parity) => break,
                Err(down) => return Err(down),
            }
            let is_in_convention =
                atr.first() == Some(if wiring.is_inverse { &0x3F } else { &0x3B });
            match Atr::parse_from_card(&atr) {
                Ok(_) if is_in_convention => return Ok(Answer::Whole(atr)),
                Err(AtrError::Truncated) if is_in_convention => {}
                _ => break,
            }
        }
        self.line.discard(END_OF_NOISE).map(|_| Answer::Garbled)
    }

    fn answer_to_reset(&mut self) -> Result<Answer, LineError> {
        let mut wiring = self.wiring;
        let mut answer = self.reset(wiring, IN_RESET)?;
        // One silence does not show that a card has been taken out, and so may pay again.
        for may_be_other_polarity in [!self.has_worked, !self.has_worked] {
            if matches!(answer, Answer::Silence) && (may_be_other_polarity || !self.atr.is_empty())
            {
                wiring.rts_resets ^= may_be_other_polarity;
                answer = self.reset(wiring, IN_RESET * 4)?;
            }
        }
        for other in wiring.with_each_format() {
            if matches!(answer, Answer::Garbled) {
                wiring = other;
                answer = match self.reset(wiring, IN_RESET)? {
                    Answer::Silence => Answer::Garbled,
                    answer => answer,
                };
            }
        }
        if matches!(answer, Answer::Whole(_)) {
            (self.wiring, self.has_worked) = (wiring, true);
        }
        Ok(answer)
    }

    /// The reader echoes even when it is empty, so its silence means a pulled cable.
    fn explain_silence(&mut self) -> LinkError {
        match self
            .line
            .send(&[0x00])
            .and_then(|()| self.line.receive(ATR_DEADLINE))
        {
            Ok(Some(_)) | Err(LineError::Parity) => {
                self.atr.clear();
                LinkError::NoCard
            }
            Ok(None) => LinkError::NoReader(
                "the Phoenix reader does not echo; check its cable and its power".into(),
            ),
            Err(down) => down.into(),
        }
    }

    fn start_session(&mut self) -> Result<Atr, LinkError> {
        let bytes = match self.answer_to_reset()? {
            Answer::Whole(bytes) => bytes,
            Answer::Silence => return Err(self.explain_silence()),
            Answer::Garbled => {
                let cause = "its ATR is garbled at 9600 and at 38400 baud; set the reader's clock to 3.579 MHz";
                return Err(LinkError::Mute(cause.into()));
            }
        };
        let atr = Atr::parse(&bytes).map_err(|error| LinkError::Mute(error.to_string()))?;
        self.presentation += u64::from(self.atr != bytes);
        self.atr = bytes;
        if !atr.starts_in_t0 {
            return Err(LinkError::Mute(
                "it starts in T=1; use a PC/SC reader for it".into(),
            ));
        }
        if let Some(clocks) = atr.fixed_clocks_per_bit {
            let baud = self.wiring.baud * Atr::USUAL_CLOCKS_PER_BIT / clocks;
            self.line.set_format(
                Wiring {
                    baud,
                    ..self.wiring
                }
                .format(),
            )?;
        }
        Ok(atr)
    }

    fn receive(&mut self, atr: &Atr) -> Result<u8, LinkError> {
        let byte = self
            .line
            .receive(WAITING_TIME * u32::from(atr.waiting_integer.max(10)) / 10)?;
        Ok(self.wiring.convert(byte.ok_or(LinkError::Timeout)?))
    }

    fn send(&mut self, bytes: &[u8], atr: &Atr) -> Result<(), LinkError> {
        let on_the_wire = Zeroizing::new(Vec::from_iter(
            bytes.iter().map(|byte| self.wiring.convert(*byte)),
        ));
        if atr.extra_guard_bits == 0 {
            self.line.send(&on_the_wire)?;
        } else {
            let bit = Duration::from_secs(1) / self.wiring.baud;
            for byte in on_the_wire.chunks(1) {
                self.line.send(byte)?;
                std::thread::sleep(bit * (13 + u32::from(atr.extra_guard_bits)));
            }
        }
        for byte in bytes {
            if self.receive(atr)? != *byte {
                return Err(LinkError::Malformed(
                    "noise changed a byte on its way to the card",
                ));
            }
        }
        Ok(())
    }

    /// One command: its header, and then whatever each of the card's procedure bytes asks for (10.3.3).
    fn exchange(&mut self, command: &[u8], atr: &Atr) -> Result<Vec<u8>, LinkError> {
        let (header, mut to_send) = match *command {
            [class, instruction, p1, p2] => ([class, instruction, p1, p2, 0], &[][..]),
            [class, instruction, p1, p2, length, ref rest @ ..]
                if rest.is_empty() || rest.len() >= length.into() =>
            {
                (
                    [class, instruction, p1, p2, length],
                    rest.get(..length.into()).unwrap_or_default(),
                )
            }
            _ => {
                return Err(LinkError::Failed(
                    "T=0 cannot carry a command of that length".into(),
                ));
            }
        };
        let [_, instruction, _, _, length] = header;
        let mut to_receive = match (to_send, length) {
            ([], 0) => 256,
            ([], length) => usize::from(length),
            _ => 0,
        };
        self.line.discard(Duration::ZERO)?;
        self.send(&header, atr)?;
        let (mut reply, start) = (Vec::new(), Instant::now());
        while start.elapsed() < COMMAND_DEADLINE {
            let count = match self.receive(atr)? {
                WAIT => continue,
                first @ (0x61..=0x6F | 0x90..=0x9F) => {
                    reply.extend([first, self.receive(atr)?]);
                    return Ok(reply);
                }
                all if all == instruction => usize::MAX,
                one if one == !instruction => 1,
                _ => return Err(LinkError::Malformed("it has a byte that T=0 does not know")),
            };
            let (now, later) = to_send.split_at(count.min(to_send.len()));
            self.send(now, atr)?;
            to_send = later;
            for _ in 0..count.min(to_receive) {
                match self.receive(atr) {
                    Ok(byte) => reply.push(byte),
                    // A length of 0 also stands for no data, and some cards acknowledge that too.
                    Err(LinkError::Timeout) if length == 0 && reply.len() == 2 => return Ok(reply),
                    Err(error) => return Err(error),
                }
                to_receive -= 1;
            }
        }
        Err(LinkError::Timeout)
    }
}

impl<L: ModemLine> Reader for Phoenix<L> {
    fn begin(&mut self) -> Result<Contact, LinkError> {
        // Only a reset shows whether a user card is still there. A PSAM stays, and is spared it.
        let is_running = self.session.is_some()
            && self.peer == Peer::Psam
            && self.line.discard(Duration::ZERO) == Ok(false);
        if !is_running {
            self.session = None;
            self.session = Some(self.start_session()?);
        }
        Ok(Contact {
            protocol: Protocol::T0,
            is_fresh: !is_running,
            presentation: self.presentation,
        })
    }

    fn transmit(&mut self, command: &[u8]) -> Result<Vec<u8>, LinkError> {
        let atr = self.session.take().ok_or(LinkError::Removed)?;
        let reply = self
            .exchange(command, &atr)
            .map_err(LinkError::inside_a_command)?;
        self.session = Some(atr);
        Ok(reply)
    }

    fn end(&mut self, leave: Leave) {
        if leave == Leave::Reset {
            self.session = None;
            self.line.hold_reset(self.wiring.rts_resets).ok();
        }
    }

    fn atr(&self) -> Vec<u8> {
        self.atr.clone()
    }
}

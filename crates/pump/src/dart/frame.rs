//! Dart's frames: an address, a control byte, and for a block its transactions and a CRC.

const CRC: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_ARC);
const STOP: u8 = 0xFA;
/// It goes before an FA in the data or the CRC. Anywhere else it is plain data.
const ESCAPE: u8 = 0x10;
const END_OF_TEXT: u8 = 0x03;
/// Twice the longest that a pump sends.
const LONGEST_FRAME: usize = 512;

/// Pump 1's.
pub const FIRST_ADDRESS: u8 = 0x50;
const LAST_ADDRESS: u8 = 0x6F;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Control {
    Poll,
    /// The pump has nothing to say.
    Nothing,
    Acknowledge,
    Refuse,
    /// Its transactions.
    Block(Vec<u8>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub address: u8,
    /// A block's own, or that of the block which it answers.
    pub number: u8,
    pub control: Control,
}

/// 0 is only for the first block after a restart.
pub fn next_number(number: u8) -> u8 {
    number % 15 + 1
}

impl Frame {
    pub fn encode(&self) -> Vec<u8> {
        let (kind, data) = match &self.control {
            Control::Poll => (0x20, None),
            Control::Block(data) => (0x30, Some(data)),
            Control::Refuse => (0x50, None),
            Control::Nothing => (0x70, None),
            Control::Acknowledge => (0xC0, None),
        };
        let mut plain = vec![self.address, kind | self.number & 0x0F];
        if let Some(data) = data {
            plain.extend(data);
            plain.extend(CRC.checksum(&plain).to_le_bytes());
            plain.push(END_OF_TEXT);
        }
        let escaped = plain.into_iter().flat_map(|byte| {
            [ESCAPE]
                .into_iter()
                .filter(move |_| byte == STOP)
                .chain([byte])
        });
        escaped.chain([STOP]).collect()
    }

    /// From its bytes without their escapes and the last FA.
    fn decode(plain: &[u8]) -> Option<Self> {
        let [address @ FIRST_ADDRESS..=LAST_ADDRESS, control, rest @ ..] = plain else {
            return None;
        };
        let kind = match (control & 0xF0, rest) {
            (0x20, []) => Control::Poll,
            (0x50, []) => Control::Refuse,
            (0x70, []) => Control::Nothing,
            (0xC0, []) => Control::Acknowledge,
            (0x30, [data @ .., low, high, END_OF_TEXT]) => {
                let is_whole =
                    CRC.checksum(plain.get(..data.len() + 2)?) == u16::from_le_bytes([*low, *high]);
                is_whole.then(|| Control::Block(data.to_vec()))?
            }
            _ => return None,
        };
        Some(Self {
            address: *address,
            number: control & 0x0F,
            control: kind,
        })
    }
}

#[derive(Default)]
pub struct Deframer {
    plain: Vec<u8>,
}

impl Deframer {
    /// At the end of each frame: the frame, or `None` if it is spoilt.
    pub fn push(&mut self, byte: u8) -> Option<Option<Frame>> {
        match (byte, self.plain.last_mut()) {
            (STOP, Some(escape @ &mut ESCAPE)) => *escape = STOP,
            (STOP, _) => {
                // A driver that turns the line round can put a stray byte before the address.
                let plain = std::mem::take(&mut self.plain);
                let skipped = plain
                    .iter()
                    .take_while(|byte| !(FIRST_ADDRESS..=LAST_ADDRESS).contains(byte))
                    .count();
                return Some(plain.get(skipped..).and_then(Frame::decode));
            }
            _ => self.plain.push(byte),
        }
        if self.plain.len() > LONGEST_FRAME {
            self.plain.clear();
            return Some(None);
        }
        None
    }
}

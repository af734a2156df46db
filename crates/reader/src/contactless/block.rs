//! I, R and S blocks, and their CRC (10.2).

const CRC_A: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_ISO_IEC_14443_3_A);
const HAS_CID: u8 = 0x08;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Block {
    Information {
        number: bool,
        chained: bool,
        data: Vec<u8>,
    },
    Ack {
        number: bool,
    },
    Nak {
        number: bool,
    },
    /// A waiting-time extension, with its multiplier.
    Wait(u8),
    Deselect,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub cid: Option<u8>,
    pub block: Block,
}

pub(super) fn with_crc(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend(CRC_A.checksum(&bytes).to_le_bytes());
    bytes
}

pub(super) fn without_crc(frame: &[u8]) -> Option<&[u8]> {
    let (bytes, crc) = frame.split_last_chunk()?;
    (CRC_A.checksum(bytes) == u16::from_le_bytes(*crc)).then_some(bytes)
}

impl Frame {
    pub fn encode(&self) -> Vec<u8> {
        let (control, data): (u8, &[u8]) = match &self.block {
            Block::Information {
                number,
                chained,
                data,
            } => (0x02 | u8::from(*chained) << 4 | u8::from(*number), data),
            Block::Ack { number } => (0xA2 | u8::from(*number), &[]),
            Block::Nak { number } => (0xB2 | u8::from(*number), &[]),
            Block::Wait(multiplier) => (0xF2, std::slice::from_ref(multiplier)),
            Block::Deselect => (0xC2, &[]),
        };
        let control = if self.cid.is_some() {
            control | HAS_CID
        } else {
            control
        };
        with_crc([&[control], self.cid.as_slice(), data].concat())
    }

    /// `None` for a frame that is damaged or is no block.
    pub fn decode(frame: &[u8]) -> Option<Self> {
        let (control, mut data) = without_crc(frame)?.split_first()?;
        let cid = if control & HAS_CID == 0 {
            None
        } else {
            Some(*data.split_off_first()?)
        };
        let number = control & 1 == 1;
        let block = match (control & !HAS_CID, data) {
            (0x02 | 0x03 | 0x12 | 0x13, _) => Block::Information {
                number,
                chained: control & 0x10 != 0,
                data: data.to_vec(),
            },
            (0xA2 | 0xA3, []) => Block::Ack { number },
            (0xB2 | 0xB3, []) => Block::Nak { number },
            (0xF2, [multiplier]) => Block::Wait(*multiplier),
            (0xC2, []) => Block::Deselect,
            _ => return None,
        };
        Some(Self { cid, block })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    // ISO/IEC 14443-3, annex B.
    #[test]
    fn the_crc_is_the_standards() {
        assert_eq!(with_crc(vec![0x00, 0x00]), [0x00, 0x00, 0xA0, 0x1E]);
        assert_eq!(with_crc(vec![0x12, 0x34]), [0x12, 0x34, 0x26, 0xCF]);
    }
}

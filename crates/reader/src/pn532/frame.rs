//! The frames that pass between a host and a PN532 (its user manual, 6.2.1).

use zeroize::Zeroizing;

const START: [u8; 3] = [0x00, 0x00, 0xFF];
/// The direction byte and 264 more.
const LONGEST_DATA: usize = 265;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Frame {
    /// From the chip, it has the command. From the host, it is to drop it.
    Ack,
    /// The last reply is wanted again.
    Nack,
    /// The direction, the command's code, and its data.
    Data(Vec<u8>),
}

fn checksum(bytes: &[u8]) -> u8 {
    bytes
        .iter()
        .fold(0, |sum: u8, byte| sum.wrapping_sub(*byte))
}

impl Frame {
    pub fn encode(&self) -> Vec<u8> {
        let body = match self {
            Self::Ack => vec![0x00, 0xFF],
            Self::Nack => vec![0xFF, 0x00],
            Self::Data(data) => {
                let (extension, length) = match u8::try_from(data.len()) {
                    Ok(length) => (&[][..], vec![length]),
                    Err(_) => (&[0xFF, 0xFF][..], (data.len() as u16).to_be_bytes().into()),
                };
                [
                    extension,
                    &length,
                    &[checksum(&length)],
                    data,
                    &[checksum(data)],
                ]
                .concat()
            }
        };
        [&START[..], &body, &[0x00]].concat()
    }
}

/// A frame whose data does not fit its checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Broken;

/// Finds frames in a stream of bytes, and passes over whatever lies between them.
#[derive(Default)]
pub struct Deframer {
    /// From the `00 FF` that may start a frame.
    pending: Zeroizing<Vec<u8>>,
}

enum Reading {
    Unfinished,
    NoFrame,
    Whole(Result<Frame, Broken>),
}

fn read(bytes: &[u8]) -> Reading {
    let (length, rest) = match bytes {
        [] | [0x00] | [0x00, 0xFF] | [0x00, 0xFF, _] => return Reading::Unfinished,
        [0x00, 0xFF, 0x00, 0xFF] => return Reading::Whole(Ok(Frame::Ack)),
        [0x00, 0xFF, 0xFF, 0x00] => return Reading::Whole(Ok(Frame::Nack)),
        [0x00, 0xFF, 0xFF, 0xFF, rest @ ..] => match rest {
            [high, low, check, rest @ ..] if checksum(&[*high, *low]) == *check => {
                (usize::from(u16::from_be_bytes([*high, *low])), rest)
            }
            [_, _, _, ..] => return Reading::NoFrame,
            _ => return Reading::Unfinished,
        },
        [0x00, 0xFF, length, check, rest @ ..] if checksum(&[*length]) == *check => {
            (usize::from(*length), rest)
        }
        _ => return Reading::NoFrame,
    };
    match rest.split_at_checked(length) {
        _ if !(1..=LONGEST_DATA).contains(&length) => Reading::NoFrame,
        // Without the closing 00, a frame that has lost a 00 would still add up.
        Some((data, [check, 0x00, ..])) if checksum(data) == *check => {
            Reading::Whole(Ok(Frame::Data(data.to_vec())))
        }
        Some((_, [_, _, ..])) => Reading::Whole(Err(Broken)),
        _ => Reading::Unfinished,
    }
}

impl Deframer {
    pub fn push(&mut self, byte: u8) -> Option<Result<Frame, Broken>> {
        self.pending.push(byte);
        loop {
            match read(&self.pending) {
                Reading::Unfinished => return None,
                Reading::NoFrame => drop(self.pending.remove(0)),
                Reading::Whole(frame) => {
                    self.pending = Zeroizing::default();
                    return Some(frame);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frames_in(bytes: &[u8]) -> Vec<Result<Frame, Broken>> {
        let mut deframer = Deframer::default();
        bytes
            .iter()
            .filter_map(|byte| deframer.push(*byte))
            .collect()
    }

    #[test]
    fn a_frame_is_found_after_noise_that_looks_like_a_start() {
        let stream = hex::decode("00FF1300FF000000FF03FDD54100EA000000FF03FDD54100EB00").unwrap();
        assert_eq!(
            frames_in(&stream),
            [Ok(Frame::Data(vec![0xD5, 0x41, 0x00])), Err(Broken)]
        );
    }

    #[test]
    fn a_long_frame_has_a_length_of_two_bytes() {
        let frame = Frame::Data(vec![0x01; 261]);
        let bytes = frame.encode();
        assert_eq!(bytes[..8], hex::decode("0000FFFFFF0105FA").unwrap());
        assert_eq!(bytes[8 + 261..], [0xFB, 0x00]);
        assert_eq!(frames_in(&bytes), [Ok(frame)]);
    }
}

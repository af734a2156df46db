//! Short command and response APDUs (ISO/IEC 7816-4, 5.1).

use crate::Status;

/// A command, borrowed from the bytes that carried it. It has no `Debug`: its data may be a PIN.
#[derive(Clone, Copy)]
pub struct Apdu<'a> {
    pub cla: u8,
    pub ins: u8,
    pub p1: u8,
    pub p2: u8,
    pub data: &'a [u8],
    /// As on the wire: 0 asks for all that there is.
    pub le: Option<u8>,
}

impl<'a> Apdu<'a> {
    /// Splits a command of any of the four cases.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Status> {
        let (&[cla, ins, p1, p2], body) = bytes.split_first_chunk().ok_or(Status::WRONG_LENGTH)?;
        let (data, le): (&[u8], Option<u8>) = match body {
            [] => (&[], None),
            [le] => (&[], Some(*le)),
            [0, ..] => return Err(Status::WRONG_LENGTH),
            [lc, rest @ ..] => match rest.split_at_checked(usize::from(*lc)) {
                Some((data, [])) => (data, None),
                Some((data, [le])) => (data, Some(*le)),
                _ => return Err(Status::WRONG_LENGTH),
            },
        };
        Ok(Self {
            cla,
            ins,
            p1,
            p2,
            data,
            le,
        })
    }

    pub fn header(&self) -> [u8; 4] {
        [self.cla, self.ins, self.p1, self.p2]
    }

    /// Whether the class byte announces secure messaging.
    pub fn is_secured(&self) -> bool {
        self.cla & 0x04 != 0
    }

    /// The bytes to send, or `None` if the data does not fit a short APDU.
    pub fn to_bytes(&self) -> Option<Vec<u8>> {
        let mut bytes = Vec::with_capacity(self.data.len() + 6);
        bytes.extend_from_slice(&self.header());
        if !self.data.is_empty() {
            bytes.push(u8::try_from(self.data.len()).ok()?);
            bytes.extend_from_slice(self.data);
        }
        bytes.extend(self.le);
        Some(bytes)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Response {
    pub data: Vec<u8>,
    pub status: Status,
}

impl Response {
    /// `None` if there are too few bytes to hold a status word.
    pub fn parse(mut bytes: Vec<u8>) -> Option<Self> {
        let (data, status) = bytes.split_last_chunk()?;
        let status = Status(u16::from_be_bytes(*status));
        bytes.truncate(data.len());
        Some(Self {
            data: bytes,
            status,
        })
    }

    pub fn into_bytes(mut self) -> Vec<u8> {
        self.data.extend_from_slice(&self.status.0.to_be_bytes());
        self.data
    }
}

impl From<Status> for Response {
    fn from(status: Status) -> Self {
        Self {
            data: Vec::new(),
            status,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_four_cases_are_told_apart() {
        let shape = |bytes: &[u8]| Apdu::parse(bytes).map(|apdu| (apdu.data.len(), apdu.le));
        assert_eq!(shape(&[0, 1, 2, 3]), Ok((0, None)));
        assert_eq!(shape(&[0, 1, 2, 3, 8]), Ok((0, Some(8))));
        assert_eq!(shape(&[0, 1, 2, 3, 1, 9]), Ok((1, None)));
        assert_eq!(shape(&[0, 1, 2, 3, 1, 9, 0]), Ok((1, Some(0))));
        assert_eq!(shape(&[0, 1, 2, 3, 2, 9]), Err(Status::WRONG_LENGTH));
        assert_eq!(shape(&[0, 1, 2]), Err(Status::WRONG_LENGTH));
    }

    #[test]
    fn a_reply_needs_two_bytes() {
        assert_eq!(Response::parse(vec![0x90]), None);
        assert_eq!(
            Response::parse(vec![7, 0x90, 0]),
            Some(Response {
                data: vec![7],
                status: Status::OK
            })
        );
    }
}

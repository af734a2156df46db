//! T=0 (ISO/IEC 7816-3, 12.2), on the terminal's side and on a simulated card's.

use crate::{LinkError, WireClock};
use fenpos_iso7816::{Apdu, Chip, Protocol, Response, Status};
use std::time::Duration;
use zeroize::Zeroizing;

const GET_RESPONSE: [u8; 4] = [0x00, 0xC0, 0x00, 0x00];
const MOST_STEPS: usize = 32;
/// The most that a SmartCOS card takes or gives in one command.
const CARD_BUFFER: usize = 110;
/// At 9600 bit/s: 12 ETU and the ATR's two extra guard times.
const CHARACTER: Duration = Duration::from_nanos(14 * 104_167);

/// Sends a command and follows 61xx and 6Cxx, under any protocol, because some readers pass them on.
pub(crate) fn exchange(
    protocol: Protocol,
    command: &[u8],
    apdu: &Apdu<'_>,
    mut transmit: impl FnMut(&[u8]) -> Result<Response, LinkError>,
) -> Result<Response, LinkError> {
    let with_le = |header: [u8; 4], le: u8| [&header[..], &[le]].concat();
    let mut response = match (protocol, apdu.le, command.split_last()) {
        (Protocol::T0, Some(_), Some((_, without_le))) if !apdu.data.is_empty() => {
            transmit(without_le)?
        }
        (Protocol::T0, None, _) if apdu.data.is_empty() => transmit(&with_le(apdu.header(), 0))?,
        _ => transmit(command)?,
    };
    // Only a command without data is ever sent again. One that moves money always has data, and
    // its reply may have been cut to two bytes that merely look like 6Cxx.
    let mut repeatable = apdu.data.is_empty().then(|| apdu.header());
    let mut fetching = false;
    let mut data = Vec::new();
    for _ in 0..MOST_STEPS {
        response = match (response.status.bytes(), repeatable) {
            ([0x61, length], _) => {
                data.append(&mut response.data);
                (repeatable, fetching) = (Some(GET_RESPONSE), true);
                transmit(&with_le(GET_RESPONSE, length))?
            }
            ([0x6C, length], Some(header)) if response.data.is_empty() => {
                repeatable = None;
                transmit(&with_le(header, length))?
            }
            // 61xx said that the command had run, so this status must not pass for its refusal.
            _ if fetching && response.status != Status::OK && response.data.is_empty() => {
                return Err(LinkError::Malformed(
                    "the card announced data and then did not give it",
                ));
            }
            _ if data.is_empty() => return Ok(response),
            _ => {
                return Ok(Response {
                    data: [data, response.data].concat(),
                    status: response.status,
                });
            }
        };
    }
    Err(LinkError::Malformed(
        "the card announces more data without end",
    ))
}

/// A chip behind contacts that speak T=0.
pub(crate) struct T0Chip<C> {
    chip: C,
    clock: WireClock,
    waiting: Zeroizing<Vec<u8>>,
}

impl<C: Chip> T0Chip<C> {
    pub(crate) fn new(chip: C, clock: WireClock) -> Self {
        Self {
            chip,
            clock,
            waiting: Zeroizing::default(),
        }
    }

    fn answer(&mut self, command: &[u8]) -> Option<Response> {
        let waiting = std::mem::take(&mut self.waiting);
        let Ok(mut apdu) = Apdu::parse(command) else {
            return Response::parse(self.chip.process(command)?);
        };
        if apdu.header() == GET_RESPONSE && !waiting.is_empty() {
            self.waiting = waiting;
            return Some(self.fetch(apdu.le.unwrap_or(0).into()));
        }
        if apdu.data.len() > CARD_BUFFER {
            return Some(Status::WRONG_LENGTH.into());
        }
        // There is one length byte, so Le cannot follow data.
        apdu.le = apdu.le.filter(|_| apdu.data.is_empty());
        let response = Response::parse(self.chip.process(&Zeroizing::new(apdu.to_bytes()?))?)?;
        let length = response.data.len();
        Some(if length == 0 {
            response
        } else if !apdu.data.is_empty() {
            self.waiting = Zeroizing::new(response.data);
            Status::more_data(length.min(CARD_BUFFER)).into()
        } else if length > CARD_BUFFER || apdu.le.map(usize::from) != Some(length) {
            Status::wrong_le(length.min(CARD_BUFFER)).into()
        } else {
            response
        })
    }

    fn fetch(&mut self, wanted: usize) -> Response {
        let available = self.waiting.len().min(CARD_BUFFER);
        if wanted == 0 {
            return Status::wrong_le(available).into();
        }
        if wanted > available {
            return Status::WRONG_LENGTH.into();
        }
        let data = self.waiting.drain(..wanted).collect();
        let status = match self.waiting.len() {
            0 => Status::OK,
            rest => Status::more_data(rest.min(CARD_BUFFER)),
        };
        Response { data, status }
    }
}

impl<C: Chip> Chip for T0Chip<C> {
    fn power_on(&mut self) -> Result<(), String> {
        self.waiting.clear();
        self.chip.power_on()?;
        self.clock.add(CHARACTER * self.chip.atr().len() as u32);
        Ok(())
    }

    fn power_off(&mut self) {
        self.chip.power_off();
    }

    fn atr(&self) -> Vec<u8> {
        self.chip.atr()
    }

    fn process(&mut self, command: &[u8]) -> Option<Vec<u8>> {
        let reply = self.answer(command)?.into_bytes();
        let procedure_byte = usize::from(command.len() > 5 || reply.len() > 2);
        self.clock
            .add(CHARACTER * (command.len() + procedure_byte + reply.len()) as u32);
        Some(reply)
    }

    fn fail_power_after(&mut self, writes: u32) {
        self.chip.fail_power_after(writes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What was sent, and the result, when the card gives these replies and then the last for ever.
    fn run(
        protocol: Protocol,
        command: &str,
        replies: &[&str],
    ) -> (Vec<String>, Result<String, LinkError>) {
        let (command, mut sent) = (hex::decode(command).unwrap(), Vec::new());
        let result = exchange(
            protocol,
            &command,
            &Apdu::parse(&command).unwrap(),
            |bytes| {
                let reply = replies[sent.len().min(replies.len() - 1)];
                sent.push(hex::encode_upper(bytes));
                Ok(Response::parse(hex::decode(reply).unwrap()).unwrap())
            },
        );
        (
            sent,
            result.map(|response| hex::encode_upper(response.into_bytes())),
        )
    }

    #[test]
    fn le_is_dropped_after_data_under_t0_only() {
        let (sent, result) = run(
            Protocol::T0,
            "8054010001AA08",
            &["6103", "01026101", "039000"],
        );
        assert_eq!(sent, ["8054010001AA", "00C0000003", "00C0000001"]);
        assert_eq!(result.unwrap(), "0102039000");
        assert_eq!(
            run(Protocol::T1, "8054010001AA08", &["9000"]).0,
            ["8054010001AA08"]
        );
    }

    #[test]
    fn only_a_command_without_data_is_repeated() {
        assert_eq!(
            run(Protocol::T0, "00B0950000", &["6C01", "AA9000"]).0,
            ["00B0950000", "00B0950001"]
        );
        assert_eq!(run(Protocol::T0, "8054010001AA08", &["6C08"]).0.len(), 1);
    }

    #[test]
    fn a_failed_fetch_is_no_refusal() {
        assert!(
            run(Protocol::T0, "8054010001AA08", &["6108", "6985"])
                .1
                .is_err()
        );
    }

    #[test]
    fn loops_are_bounded() {
        assert!(run(Protocol::T0, "00B0950000", &["AA6101"]).1.is_err());
        assert_eq!(run(Protocol::T0, "00B0950000", &["6C01"]).0.len(), 2);
    }
}

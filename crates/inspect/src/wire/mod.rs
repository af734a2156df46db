//! Logs of a serial line, which hold a pump's or a reader's frames in place of APDUs.

mod dart;
mod frame;
mod pn532;
mod sniffer;
mod two_wire;

pub(crate) use frame::WireLog;
pub use frame::{LineProtocol, WireFrame};
use zeroize::Zeroizing;

/// `None` if no protocol is given, and most of the log is not one's frames.
pub(crate) fn read(
    lines: &[(Zeroizing<String>, usize)],
    given: Option<LineProtocol>,
) -> Option<WireLog> {
    let heard = sniffer::hear(lines);
    let fills_it = |log: &WireLog| log.whole_bytes * 2 > heard.len();
    match given {
        Some(LineProtocol::Dart) => Some(dart::read(&heard)),
        Some(LineProtocol::TwoWire) => Some(two_wire::read(&heard)),
        Some(LineProtocol::Pn532) => Some(pn532::read(&heard)),
        None => [dart::read, pn532::read]
            .into_iter()
            .map(|read| read(&heard))
            .find(fills_it)
            .or_else(|| two_wire::is_likely(&heard).then(|| two_wire::read(&heard))),
    }
}

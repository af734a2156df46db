//! Card readers. A `Reader` moves bytes; a `Port` adds what every reader needs once: T=0, typed
//! commands, tracing and the trail of exchanges.

pub mod contactless;
mod exchange;
mod fault;
mod link;
mod pcsc;
mod phoenix;
pub mod pn532;
mod port;
mod reader;
mod redaction;
mod replay;
mod serial_reader;
mod sim;
mod t0;
pub mod vpcd;
mod wire_clock;

pub use exchange::{Exchange, Peer, Trail};
pub use fault::{Fault, FaultKind, FaultPlan, Faulty, Schedule};
pub use link::Link;
pub use pcsc::{PcscReader, list_pcsc};
pub use phoenix::{Phoenix, SimulatedPhoenix};
pub use port::{CardError, PERSONAL_TRACE, Port, TRACE};
pub use reader::{Contact, Leave, LinkError, Listed, Reader};
pub use redaction::Personal;
pub use replay::{Recorder, Replay};
pub use serial_reader::{SimulatedReader, play};
pub use sim::{Shared, SimReader, Slot};
pub use wire_clock::WireClock;

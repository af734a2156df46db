//! Serial lines, which card readers and pumps share: a device, a serial server over TCP, and a
//! pseudo-terminal for simulators. A line that breaks is opened again when it is next used.

mod device;
mod inbox;
mod line;
mod pty;
mod socket;

pub use device::Device;
pub use line::{Format, Line, LineError, ModemLine, Parity};
pub use pty::Pty;
pub use socket::Socket;

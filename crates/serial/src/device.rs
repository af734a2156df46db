//! A serial device, such as /dev/ttyUSB0.

use crate::{
    inbox::Inbox,
    line::{Format, Line, LineError, ModemLine, Parity},
};
use rustix::{
    fs::{FlockOperation, flock},
    termios::InputModes,
};
use serial2::{CharSize, FlowControl, KeepSettings, SerialPort, StopBits};
use std::{
    io::{self, ErrorKind},
    os::fd::AsFd,
    path::{Path, PathBuf},
    time::Duration,
};

const WRITE_DEADLINE: Duration = Duration::from_secs(2);

struct Open {
    port: SerialPort,
    inbox: Inbox,
    /// The system sends a spoilt byte as FF 00 and the byte, and so a real FF as FF FF.
    marks_errors: bool,
}

pub struct Device {
    path: PathBuf,
    format: Format,
    open: Option<Open>,
}

impl Device {
    pub fn new(path: &Path, format: Format) -> Self {
        Self {
            path: path.into(),
            format,
            open: None,
        }
    }

    /// It has neither parity nor RTS.
    fn is_pseudo_terminal(&self) -> bool {
        let real_path = self.path.canonicalize();
        real_path.is_ok_and(|path| path.starts_with("/dev/pts"))
    }

    fn connect(&self) -> io::Result<Open> {
        let mut port = SerialPort::open(&self.path, KeepSettings)?;
        flock(port.as_fd(), FlockOperation::NonBlockingLockExclusive)?;
        port.set_write_timeout(WRITE_DEADLINE)?;
        Ok(Open {
            marks_errors: self.configure(&mut port)?,
            port,
            inbox: Inbox::default(),
        })
    }

    /// `true` if spoilt bytes will be marked.
    fn configure(&self, port: &mut SerialPort) -> io::Result<bool> {
        let parity = match self.format.parity {
            _ if self.is_pseudo_terminal() => serial2::Parity::None,
            Parity::None => serial2::Parity::None,
            Parity::Even => serial2::Parity::Even,
            Parity::Odd => serial2::Parity::Odd,
        };
        let mut settings = port.get_configuration()?;
        settings.set_raw();
        settings.set_baud_rate(self.format.baud)?;
        settings.set_char_size(CharSize::Bits8);
        settings.set_flow_control(FlowControl::None);
        settings.set_parity(parity);
        settings.set_stop_bits(if self.format.has_two_stop_bits {
            StopBits::Two
        } else {
            StopBits::One
        });
        let marks_errors = parity != serial2::Parity::None;
        if marks_errors {
            let modes = &mut settings.as_termios_mut().c_iflag;
            *modes |= (InputModes::INPCK | InputModes::PARMRK).bits();
            *modes &= !InputModes::IGNPAR.bits();
        }
        port.set_configuration(&settings).map(|()| marks_errors)
    }

    fn explain(&self, error: &io::Error) -> LineError {
        let path = self.path.display();
        LineError::Down(match error.kind() {
            ErrorKind::NotFound => {
                format!("there is no {path}; plug it in, or look for its name in /dev/serial/by-id")
            }
            ErrorKind::PermissionDenied => {
                format!("this user may not open {path}; add the user to the group dialout")
            }
            ErrorKind::WouldBlock | ErrorKind::ResourceBusy => {
                format!("another program or lane is using {path}")
            }
            ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe => format!("{path} was unplugged"),
            _ => {
                format!("{path} does not work as a serial line ({error}); check its name and cable")
            }
        })
    }

    /// Opens it if need be, and closes it if the work fails.
    fn with_port<T>(
        &mut self,
        work: impl FnOnce(&mut Open) -> io::Result<T>,
    ) -> Result<T, LineError> {
        let open = self.open.take().map_or_else(|| self.connect(), Ok);
        let result = open.and_then(|mut open| {
            let result = work(&mut open)?;
            self.open = Some(open);
            Ok(result)
        });
        result.map_err(|error| self.explain(&error))
    }
}

/// Takes one byte from a stream in which errors are marked.
fn unmark(
    mut next: impl FnMut() -> Result<Option<u8>, LineError>,
) -> Result<Option<u8>, LineError> {
    match next()? {
        Some(0xFF) if next()? != Some(0xFF) => next().and(Err(LineError::Parity)),
        byte => Ok(byte),
    }
}

impl Line for Device {
    fn send(&mut self, bytes: &[u8]) -> Result<(), LineError> {
        self.with_port(|open| open.port.write_all(bytes))
    }

    fn receive(&mut self, patience: Duration) -> Result<Option<u8>, LineError> {
        let marks_errors = self.with_port(|open| Ok(open.marks_errors))?;
        let mut next = || self.with_port(|open| open.inbox.next(&open.port, patience));
        if marks_errors { unmark(next) } else { next() }
    }
}

/// A pseudo-terminal has no RTS, so there a card is in reset for as long as the device is closed.
impl ModemLine for Device {
    fn set_format(&mut self, format: Format) -> Result<(), LineError> {
        let has_changed = std::mem::replace(&mut self.format, format) != format;
        if let Some(mut open) = self.open.take_if(|_| has_changed) {
            let configured = self.configure(&mut open.port);
            open.marks_errors = configured.map_err(|error| self.explain(&error))?;
            self.open = Some(open);
        }
        Ok(())
    }

    fn hold_reset(&mut self, rts: bool) -> Result<(), LineError> {
        if !self.is_pseudo_terminal() {
            self.with_port(|open| open.port.set_rts(rts))?;
        } else if self.open.is_some() {
            self.discard(Duration::ZERO)?;
            self.open = None;
        }
        Ok(())
    }

    fn release_reset(&mut self, rts: bool) -> Result<(), LineError> {
        if self.is_pseudo_terminal() {
            return self.with_port(|_| Ok(()));
        }
        self.discard(Duration::ZERO)?;
        self.with_port(|open| open.port.set_rts(rts))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    // As termios(3) describes PARMRK.
    #[test]
    fn a_spoilt_byte_is_told_from_a_real_ff() {
        let mut stream = [0x61, 0xFF, 0xFF, 0xFF, 0x00, 0x72, 0x00].into_iter();
        let read: Vec<_> = (0..5).map(|_| unmark(|| Ok(stream.next()))).collect();
        assert_eq!(
            read,
            [
                Ok(Some(0x61)),
                Ok(Some(0xFF)),
                Err(LineError::Parity),
                Ok(Some(0)),
                Ok(None)
            ]
        );
    }
}

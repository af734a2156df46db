//! A pseudo-terminal, from the end at which a simulator plays the equipment.

use crate::{
    inbox::Inbox,
    line::{Line, LineError},
};
use rustix::{
    fs::{OFlags, fcntl_setfl},
    pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt},
};
use std::{
    ffi::OsString,
    io,
    os::{fd::OwnedFd, unix::ffi::OsStringExt},
    path::PathBuf,
    time::Duration,
};

pub struct Pty {
    /// The device for the terminal to open. While nobody has it open, the line is down.
    pub path: PathBuf,
    master: OwnedFd,
    inbox: Inbox,
}

impl Pty {
    pub fn open() -> io::Result<Self> {
        let master = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY)?;
        grantpt(&master)?;
        unlockpt(&master)?;
        fcntl_setfl(&master, OFlags::NONBLOCK)?;
        let path = PathBuf::from(OsString::from_vec(ptsname(&master, [])?.into_bytes()));
        // Opened once, so that it is raw from the first byte, and counts as closed from now on.
        serial2::SerialPort::open(&path, |mut settings: serial2::Settings| {
            settings.set_raw();
            Ok(settings)
        })?;
        Ok(Self {
            path,
            master,
            inbox: Inbox::default(),
        })
    }
}

impl Line for Pty {
    /// What nobody reads is lost, as on a wire.
    fn send(&mut self, bytes: &[u8]) -> Result<(), LineError> {
        rustix::io::write(&self.master, bytes).ok();
        Ok(())
    }

    fn receive(&mut self, patience: Duration) -> Result<Option<u8>, LineError> {
        let byte = self.inbox.next(&self.master, patience);
        byte.map_err(|_| LineError::Down(format!("nobody has {} open", self.path.display())))
    }
}

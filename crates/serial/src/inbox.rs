//! Reading a descriptor a byte at a time, with a deadline.

use rustix::{
    event::{PollFd, PollFlags, Timespec, poll},
    io::Errno,
};
use std::{
    io::{self, ErrorKind},
    os::fd::AsFd,
    time::Duration,
};
use zeroize::Zeroizing;

/// What has been read and not yet taken. A contact card echoes its PIN, so it is wiped.
#[derive(Default)]
pub(crate) struct Inbox {
    bytes: Zeroizing<Vec<u8>>,
    taken: usize,
}

impl Inbox {
    /// It fails if the other end has gone.
    pub(crate) fn next(&mut self, source: impl AsFd, patience: Duration) -> io::Result<Option<u8>> {
        if self.taken >= self.bytes.len() && !self.fill(source, patience)? {
            return Ok(None);
        }
        self.taken += 1;
        Ok(self.bytes.get(self.taken - 1).copied())
    }

    fn fill(&mut self, source: impl AsFd, patience: Duration) -> io::Result<bool> {
        let timeout = Timespec::try_from(patience).map_err(io::Error::other)?;
        let mut buffer = Zeroizing::new([0; 512]);
        loop {
            let read = match poll(&mut [PollFd::new(&source, PollFlags::IN)], Some(&timeout)) {
                Ok(0) => return Ok(false),
                Ok(_) => rustix::io::read(&source, buffer.as_mut_slice()),
                Err(error) => Err(error),
            };
            match read {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(count) => {
                    self.bytes = Zeroizing::new(buffer.iter().take(count).copied().collect());
                    self.taken = 0;
                    return Ok(true);
                }
                Err(Errno::INTR) => {}
                Err(Errno::AGAIN) => return Ok(false),
                Err(error) => return Err(error.into()),
            }
        }
    }
}

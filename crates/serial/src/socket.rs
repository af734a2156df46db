//! A serial server: a box that passes a line's bytes to and from a TCP port, unchanged.

use crate::{
    inbox::Inbox,
    line::{Line, LineError},
};
use std::{
    io::{self, ErrorKind, Write},
    net::{TcpStream, ToSocketAddrs},
    time::Duration,
};

const DEADLINE: Duration = Duration::from_secs(2);

pub struct Socket {
    /// `None` for a connection that came to us, which cannot be made again.
    address: Option<String>,
    open: Option<(TcpStream, Inbox)>,
}

fn prepare(stream: TcpStream) -> io::Result<(TcpStream, Inbox)> {
    stream.set_nodelay(true)?;
    stream.set_write_timeout(Some(DEADLINE))?;
    Ok((stream, Inbox::default()))
}

impl Socket {
    pub fn new(address: &str) -> Self {
        Self {
            address: Some(address.into()),
            open: None,
        }
    }

    pub fn accepted(stream: TcpStream) -> Self {
        Self {
            address: None,
            open: prepare(stream).ok(),
        }
    }

    fn connect(&self) -> io::Result<(TcpStream, Inbox)> {
        let mut connection = Err(ErrorKind::NotConnected.into());
        let name = self.address.as_ref().ok_or(ErrorKind::NotConnected)?;
        for address in name.to_socket_addrs()? {
            connection = connection.or_else(|_| TcpStream::connect_timeout(&address, DEADLINE));
        }
        prepare(connection?)
    }

    /// Connects if need be, and hangs up if the work fails.
    fn with_stream<T>(
        &mut self,
        work: impl FnOnce(&TcpStream, &mut Inbox) -> io::Result<T>,
    ) -> Result<T, LineError> {
        let open = self.open.take().map_or_else(|| self.connect(), Ok);
        let result = open.and_then(|(stream, mut inbox)| {
            let result = work(&stream, &mut inbox)?;
            self.open = Some((stream, inbox));
            Ok(result)
        });
        result.map_err(|error| {
            let address = self.address.as_deref().unwrap_or_default();
            LineError::Down(format!(
                "the serial server at {address} cannot be reached ({error}); check its power and its network"
            ))
        })
    }
}

impl Line for Socket {
    fn send(&mut self, bytes: &[u8]) -> Result<(), LineError> {
        self.with_stream(|mut stream, _| stream.write_all(bytes))
    }

    fn receive(&mut self, patience: Duration) -> Result<Option<u8>, LineError> {
        self.with_stream(|stream, inbox| inbox.next(stream, patience))
    }
}

//! The framing of the virtual reader vpcd, over TCP: a reader for cards that listen, and the
//! card's side for simulators. Each message is a two-byte length and then its bytes.

use crate::{Contact, Leave, LinkError, Reader};
use fenpos_iso7816::{Atr, Protocol};
use std::{
    io::{self, ErrorKind, Read, Write},
    net::{TcpStream, ToSocketAddrs},
    time::{Duration, Instant},
};
use zeroize::Zeroizing;

const POWER_OFF: u8 = 0;
const POWER_ON: u8 = 1;
const RESET: u8 = 2;
const SEND_ATR: u8 = 4;
const DEADLINE: Duration = Duration::from_secs(5);

fn send(mut stream: &TcpStream, message: &[u8]) -> io::Result<()> {
    let length = u16::try_from(message.len()).map_err(|_| ErrorKind::InvalidInput)?;
    stream.write_all(&Zeroizing::new([&length.to_be_bytes(), message].concat()))
}

/// The deadline is for the whole message, so that a peer cannot hold us by dripping bytes.
fn receive(mut stream: &TcpStream, deadline: Option<Instant>) -> io::Result<Vec<u8>> {
    let mut fill = |mut buffer: &mut [u8]| -> io::Result<()> {
        while !buffer.is_empty() {
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            stream
                .set_read_timeout(left)
                .map_err(|_| ErrorKind::TimedOut)?;
            // vpcd writes the length and the bytes apart; a delayed ACK would cost 40 ms each time.
            #[cfg(target_os = "linux")]
            socket2::SockRef::from(stream).set_tcp_quickack(true)?;
            match stream.read(buffer) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(count) => drop(buffer.split_off_mut(..count)),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    };
    let mut length = [0; 2];
    fill(&mut length)?;
    let mut message = vec![0; u16::from_be_bytes(length).into()];
    fill(&mut message).map(|()| message)
}

/// Acts as a card until the reader closes the connection, or the card is pulled.
pub fn serve(card: &mut dyn Reader, stream: &TcpStream) -> Result<(), LinkError> {
    let result = (|| {
        stream.set_nodelay(true).map_err(broken)?;
        card.begin()?;
        loop {
            let message = match receive(stream, None) {
                Ok(message) => Zeroizing::new(message),
                Err(_) => return Ok(()),
            };
            match message.as_slice() {
                // Powered again at once, so that a command without a power-on is answered too.
                [POWER_OFF | POWER_ON | RESET] => {
                    card.end(Leave::Reset);
                    card.begin()?;
                }
                [SEND_ATR] => send(stream, &card.atr()).map_err(broken)?,
                [_] => {}
                command => send(stream, &card.transmit(command)?).map_err(broken)?,
            }
        }
    })();
    card.end(Leave::Reset);
    result
}

fn broken(error: io::Error) -> LinkError {
    match error.kind() {
        ErrorKind::TimedOut | ErrorKind::WouldBlock => LinkError::Timeout,
        _ => LinkError::Removed,
    }
}

/// An open connection is a card in the reader; a refused one is an empty reader.
pub struct TcpReader {
    address: String,
    stream: Option<TcpStream>,
    /// Known while the card is powered.
    protocol: Option<Protocol>,
    atr: Vec<u8>,
    connections: u64,
}

impl TcpReader {
    pub fn new(address: &str) -> Self {
        Self {
            address: address.to_owned(),
            stream: None,
            protocol: None,
            atr: Vec::new(),
            connections: 0,
        }
    }

    fn connect(&self) -> Result<TcpStream, LinkError> {
        let unreachable = |error: io::Error| {
            LinkError::NoReader(format!("cannot reach tcp:{}: {error}", self.address))
        };
        let mut failure = LinkError::NoCard;
        for address in self.address.to_socket_addrs().map_err(unreachable)? {
            match TcpStream::connect_timeout(&address, DEADLINE) {
                Ok(stream) => {
                    stream
                        .set_nodelay(true)
                        .and_then(|()| stream.set_write_timeout(Some(DEADLINE)))
                        .map_err(broken)?;
                    return Ok(stream);
                }
                Err(error)
                    if matches!(
                        error.kind(),
                        ErrorKind::ConnectionRefused | ErrorKind::AddrNotAvailable
                    ) => {}
                Err(error) => failure = unreachable(error),
            }
        }
        Err(failure)
    }

    /// Between commands there is nothing to read, unless the card has gone or is out of step.
    fn is_connected(&self) -> bool {
        self.stream.as_ref().is_some_and(|stream| {
            let peeked = stream
                .set_nonblocking(true)
                .and_then(|()| stream.peek(&mut [0]));
            stream.set_nonblocking(false).is_ok()
                && peeked.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
        })
    }

    fn ask(&mut self, messages: &[&[u8]]) -> Result<Vec<u8>, LinkError> {
        let stream = self.stream.as_ref().ok_or(LinkError::Removed)?;
        let sent = messages
            .iter()
            .try_for_each(|message| send(stream, message));
        let reply = sent.and_then(|()| receive(stream, Some(Instant::now() + DEADLINE)));
        // A late reply must never be taken for the next command's.
        reply
            .map_err(broken)
            .inspect_err(|_| (self.stream, self.protocol) = (None, None))
    }
}

impl Reader for TcpReader {
    fn begin(&mut self) -> Result<Contact, LinkError> {
        if !self.is_connected() {
            (self.stream, self.protocol) = (None, None);
            self.stream = Some(self.connect()?);
            self.connections += 1;
        }
        let presentation = self.connections;
        if let Some(protocol) = self.protocol {
            return Ok(Contact {
                protocol,
                is_fresh: false,
                presentation,
            });
        }
        self.atr = match self.ask(&[&[POWER_ON], &[SEND_ATR]]) {
            Err(LinkError::Removed) => return Err(LinkError::NoCard),
            other => other?,
        };
        if self.atr.is_empty() {
            return Err(LinkError::Mute("it gave no ATR".into()));
        }
        // The ATR only tells whether to drop Le, and dropping it is safe under either protocol.
        let protocol = Atr::parse(&self.atr).map_or(Protocol::T0, |atr| atr.protocol);
        self.protocol = Some(protocol);
        Ok(Contact {
            protocol,
            is_fresh: true,
            presentation,
        })
    }

    fn transmit(&mut self, command: &[u8]) -> Result<Vec<u8>, LinkError> {
        if command.len() < 2 {
            return Err(LinkError::Failed(
                "one byte would be taken for a control message".into(),
            ));
        }
        self.ask(&[command])
    }

    fn end(&mut self, leave: Leave) {
        if leave == Leave::Reset {
            self.protocol = None;
            self.stream
                .take_if(|stream| send(stream, &[POWER_OFF]).is_err());
        }
    }

    fn atr(&self) -> Vec<u8> {
        self.atr.clone()
    }
}

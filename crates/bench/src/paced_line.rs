//! A line of simulated pumps behind a serial server on loopback, as slow as its baud rate.

use fenpos_pump::{Protocol, sim::Forecourt};
use fenpos_station::failure::Result;
use std::{
    io::{BufReader, Read, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Instant,
};

pub(crate) const PUMPS_ON_A_LINE: u8 = 8;
const PRICE_FEN: u32 = 785;

pub(crate) struct Pumps {
    pub(crate) forecourt: Forecourt,
    /// For each pump whose valve is open, since when.
    opened: Vec<Option<Instant>>,
}

impl Pumps {
    pub(crate) fn opened_at(&self, pump: u8) -> Option<Instant> {
        *self.opened.get(usize::from(pump) - 1)?
    }

    fn receive(&mut self, byte: u8) -> Vec<u8> {
        let reply = self.forecourt.receive(byte);
        for (pump, opened) in (1..).zip(&mut self.opened) {
            let is_open = self.forecourt.at(pump, |it| it.is_open()) == Some(true);
            *opened = is_open.then(|| opened.unwrap_or_else(Instant::now));
        }
        reply
    }
}

#[derive(Clone)]
pub(crate) struct PacedLine {
    pub(crate) protocol: Protocol,
    pub(crate) address: SocketAddr,
    pumps: Arc<Mutex<Pumps>>,
}

impl PacedLine {
    /// It serves one connection, and ends with it.
    pub(crate) fn start(protocol: Protocol) -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let pumps = Pumps {
            forecourt: Forecourt::new(protocol, PUMPS_ON_A_LINE, &[PRICE_FEN]),
            opened: vec![None; PUMPS_ON_A_LINE.into()],
        };
        let line = Self {
            protocol,
            address: listener.local_addr()?,
            pumps: Arc::new(Mutex::new(pumps)),
        };
        let served = line.clone();
        std::thread::spawn(move || served.serve(&listener.accept()?.0));
        Ok(line)
    }

    pub(crate) fn pumps(&self) -> MutexGuard<'_, Pumps> {
        self.pumps.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn serve(&self, mut stream: &TcpStream) -> std::io::Result<()> {
        stream.set_nodelay(true)?;
        let (byte_time, mut last_run) = (self.protocol.usual_format().time_of(1), Instant::now());
        // When the line will have carried all that it has been given.
        let mut free_at = Instant::now();
        let mut carry = |is_after_a_pause: bool| {
            free_at = if is_after_a_pause {
                Instant::now()
            } else {
                free_at
            } + byte_time;
            std::thread::sleep(free_at.saturating_duration_since(Instant::now()));
        };
        let mut incoming = BufReader::new(stream);
        loop {
            let (mut byte, has_paused) = ([0], incoming.buffer().is_empty());
            incoming.read_exact(&mut byte)?;
            carry(has_paused);
            let reply = {
                let (mut pumps, [byte]) = (self.pumps(), byte);
                pumps
                    .forecourt
                    .run(std::mem::replace(&mut last_run, Instant::now()).elapsed());
                pumps.receive(byte)
            };
            // A current loop's echo is the byte itself, and takes no time of its own.
            let echoed = usize::from(self.protocol == Protocol::TwoWire);
            for (at, byte) in reply.into_iter().enumerate() {
                if at >= echoed {
                    carry(false);
                }
                stream.write_all(&[byte])?;
            }
        }
    }
}

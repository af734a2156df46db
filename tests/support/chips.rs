//! Simulated chips that a test reaches itself, or meddles with on their way to the program.

use fenpos_card_sim::Card;
use fenpos_cos::Simulator;
use fenpos_iso7816::Chip;
use fenpos_psam_sim::Psam;
use fenpos_reader::{Peer, Port, SimReader, vpcd};
use std::{net::TcpListener, path::Path};

pub(crate) fn port_to(chip: impl Chip + 'static, peer: Peer) -> Port {
    let mut port = Port::new(Box::new(SimReader::new(chip)), peer);
    port.begin().unwrap();
    port
}

/// Is given each command and the chip, and returns the reply. `None` pulls the card.
type Meddler = Box<dyn FnMut(&[u8], &mut dyn Chip) -> Option<Vec<u8>> + Send>;

pub(crate) struct Tampered {
    chip: Box<dyn Chip>,
    meddle: Meddler,
}

impl Tampered {
    pub(crate) fn new(
        file: &Path,
        meddle: impl FnMut(&[u8], &mut dyn Chip) -> Option<Vec<u8>> + Send + 'static,
    ) -> Self {
        let chip: Box<dyn Chip> = match Simulator::<Card>::open(file) {
            Ok(card) => Box::new(card),
            Err(_) => Box::new(Simulator::<Psam>::open(file).unwrap()),
        };
        Self {
            chip,
            meddle: Box::new(meddle),
        }
    }

    /// Serves it for as long as the tests run, and returns its reader's name.
    pub(crate) fn listen(self) -> String {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (name, mut reader) = (
            format!("tcp:{}", listener.local_addr().unwrap()),
            SimReader::new(self),
        );
        std::thread::spawn(move || {
            listener
                .incoming()
                .flatten()
                .for_each(|stream| drop(vpcd::serve(&mut reader, &stream)))
        });
        name
    }

    pub(crate) fn insert(self, address: &str) {
        let stream = std::net::TcpStream::connect(address).unwrap();
        std::thread::spawn(move || vpcd::serve(&mut SimReader::new(self), &stream));
    }
}

impl Chip for Tampered {
    fn power_on(&mut self) -> Result<(), String> {
        self.chip.power_on()
    }

    fn power_off(&mut self) {
        self.chip.power_off();
    }

    fn atr(&self) -> Vec<u8> {
        self.chip.atr()
    }

    fn process(&mut self, command: &[u8]) -> Option<Vec<u8>> {
        (self.meddle)(command, &mut *self.chip)
    }

    fn fail_power_after(&mut self, writes: u32) {
        self.chip.fail_power_after(writes);
    }
}

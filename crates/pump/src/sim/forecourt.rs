//! The simulated pumps of one line.

use super::{
    dart::DartPump,
    hydraulics::{Fill, Hydraulics},
    two_wire::TwoWirePump,
};
use crate::{
    dart::{Deframer, FIRST_ADDRESS, Frame},
    protocol::Protocol,
};
use std::time::Duration;

enum Interface {
    Dart(DartPump),
    TwoWire(TwoWirePump),
}

struct Position {
    number: u8,
    hydraulics: Hydraulics,
    interface: Interface,
    /// It goes on working, but hears and says nothing.
    is_cut_off: bool,
}

impl Position {
    fn follow(&mut self) {
        match &mut self.interface {
            Interface::Dart(dart) => dart.follow(&mut self.hydraulics),
            Interface::TwoWire(two_wire) => two_wire.follow(self.number, &self.hydraulics),
        }
    }
}

/// Its pumps are numbered from 1, and have the protocol's usual decimals.
pub struct Forecourt {
    protocol: Protocol,
    positions: Vec<Position>,
    deframer: Deframer,
}

impl Forecourt {
    /// Each pump has one nozzle for each price.
    pub fn new(protocol: Protocol, pumps: u8, prices: &[u32]) -> Self {
        let position = |number: u8| {
            let hydraulics =
                Hydraulics::new(prices, protocol.usual_decimals().millilitres(1) as u32);
            let mut position = Position {
                number,
                interface: Self::interface(protocol, &hydraulics, true),
                hydraulics,
                is_cut_off: false,
            };
            position.follow();
            position
        };
        Self {
            protocol,
            positions: (1..=pumps).map(position).collect(),
            deframer: Deframer::default(),
        }
    }

    fn interface(protocol: Protocol, hydraulics: &Hydraulics, has_prices: bool) -> Interface {
        match protocol {
            Protocol::Dart => Interface::Dart(DartPump::new(hydraulics, has_prices)),
            Protocol::TwoWire => Interface::TwoWire(TwoWirePump::default()),
        }
    }

    fn position(&mut self, pump: u8) -> Option<&mut Position> {
        self.positions.get_mut(usize::from(pump).checked_sub(1)?)
    }

    /// For what a customer or an attendant does. `None` if there is no such pump.
    pub fn at<T>(&mut self, pump: u8, act: impl FnOnce(&mut Hydraulics) -> T) -> Option<T> {
        let position = self.position(pump)?;
        let result = act(&mut position.hydraulics);
        position.follow();
        Some(result)
    }

    pub fn cut_off(&mut self, pump: u8, is_cut_off: bool) {
        self.position(pump)
            .into_iter()
            .for_each(|position| position.is_cut_off = is_cut_off);
    }

    /// The sale ends, and only the totalisers remember it. A Dart pump then wants its prices again.
    pub fn cut_power(&mut self, pump: u8) {
        let protocol = self.protocol;
        if let Some(position) = self.position(pump) {
            let hydraulics = &mut position.hydraulics;
            hydraulics.shut();
            hydraulics.display = Fill {
                nozzle: 1,
                ..Fill::default()
            };
            position.interface = Self::interface(protocol, hydraulics, false);
            position.follow();
        }
    }

    pub fn run(&mut self, time: Duration) {
        for position in &mut self.positions {
            position.hydraulics.run(time);
            position.follow();
        }
    }

    /// What comes back on the line for this byte.
    pub fn receive(&mut self, byte: u8) -> Vec<u8> {
        // A current loop echoes.
        let (mut reply, frame) = match self.protocol {
            Protocol::Dart => (Vec::new(), self.deframer.push(byte).flatten()),
            Protocol::TwoWire => (vec![byte], None),
        };
        for position in self
            .positions
            .iter_mut()
            .filter(|position| !position.is_cut_off)
        {
            let (address, hydraulics) = (
                FIRST_ADDRESS + position.number - 1,
                &mut position.hydraulics,
            );
            match (&mut position.interface, &frame) {
                (Interface::TwoWire(pump), _) => {
                    reply.extend(pump.answer(position.number, hydraulics, byte))
                }
                (Interface::Dart(pump), Some(frame)) if frame.address == address => {
                    if let Some((number, control)) =
                        pump.answer(hydraulics, frame.number, frame.control.clone())
                    {
                        reply.extend(
                            Frame {
                                address,
                                number,
                                control,
                            }
                            .encode(),
                        );
                    }
                }
                (Interface::Dart(_), _) => {}
            }
        }
        reply
    }
}

//! A forecourt: each terminal runs its own pump, two on a Dart line and two on a two-wire one.

use crate::{
    fuel_audit::Given,
    pump_line::NoisyLine,
    true_card::TrueCard,
    world::{Fallible, World, attendant, request, told},
};
use fastrand::Rng;
use fenpos_messages::{Status, TransactionId};
use fenpos_pboc::{Account, Amount};
use fenpos_pump::{Progress, Protocol, Pump, Report, sim::Forecourt};
use fenpos_terminal::{Journal, Operation, PumpLane, PumpSetup};
use std::time::Duration;

const TICK: Duration = Duration::from_millis(250);
const PRICES: [u32; 2] = [785, 842];
/// The worth of the least volume that a Dart pump counts, and of rounding it.
const DART_LEEWAY: u32 = 9;
/// Longer than any sale, outage or wait for a nozzle.
const TICKS_TO_CALM: u32 = 400;

/// What a terminal's process holds, and loses with its power.
struct Process {
    pump: Pump,
    lane: PumpLane,
    report: Report,
    /// Its lane's count when it began.
    restarts: u64,
}

struct Position {
    lane: usize,
    protocol: Protocol,
    /// On its line.
    number: u8,
    process: Option<Process>,
    /// For these two, the ticks that are left.
    terminal_down: u32,
    pump_cut_off: u32,
    has_card: bool,
    /// Whose the fuel is, from when the valve opens until the nozzle is hung up.
    filling_for: Option<Option<TransactionId>>,
    /// Noise opened the valve before the terminal had asked, so any preset was an old one.
    opened_unasked: bool,
    given: Given,
}

impl Position {
    fn leeway(&self) -> u32 {
        if self.protocol == Protocol::Dart {
            DART_LEEWAY
        } else {
            0
        }
    }

    fn open_sale(&self, world: &mut World) -> Fallible<Option<TransactionId>> {
        let resumable = world.lane(self.lane)?.journal().resumable()?;
        Ok(resumable
            .iter()
            .find(|sale| sale.status() == Status::Open)
            .map(|sale| sale.id))
    }

    /// Notes what the pump has really done since this was last called.
    fn witness(&mut self, world: &mut World, pumps: &mut Forecourt) -> Fallible<()> {
        let (is_open, fills) = pumps
            .at(self.number, |pump| {
                (pump.is_open(), std::mem::take(&mut pump.fills))
            })
            .unwrap_or_default();
        if self.filling_for.is_none() && (is_open || !fills.is_empty()) {
            self.filling_for = Some(self.open_sale(world)?);
            let progress = self
                .process
                .as_ref()
                .and_then(|process| process.report.progress.as_ref());
            self.opened_unasked = matches!(progress, Some((_, Progress::AwaitingNozzle)));
        }
        for mut fill in fills {
            fill.had_preset &= !self.opened_unasked;
            let sale = self.filling_for.take().flatten();
            self.given
                .note(fill, sale, if sale.is_some() { 0 } else { self.leeway() });
        }
        Ok(())
    }

    fn start_process(&mut self, world: &mut World) -> Fallible<()> {
        let (lane, decimals) = (world.lane(self.lane)?, self.protocol.usual_decimals());
        let setup = PumpSetup {
            name: format!("{}@{}", self.protocol.name(), self.number),
            decimals,
            grades: Vec::new(),
            nozzle_wait: Duration::from_secs(20),
        };
        self.process = Some(Process {
            pump: Pump::new(
                self.protocol.dispenser(self.number),
                decimals,
                PRICES.into(),
            ),
            lane: PumpLane::new(setup, &mut lane.terminal, lane.id)?,
            report: Report::default(),
            restarts: lane.restarts,
        });
        Ok(())
    }

    /// One turn of the terminal's process. Returns whether it is ready for a card.
    fn run_terminal(
        &mut self,
        world: &mut World,
        pumps: &mut Forecourt,
        dice: &mut Rng,
    ) -> Fallible<bool> {
        if self.process.is_some() && world.strikes("power cut at a pump's terminal", 3) {
            world.lane(self.lane)?.restart();
        }
        let restarts = world.lane(self.lane)?.restarts;
        if self
            .process
            .take_if(|process| process.restarts != restarts)
            .is_some()
        {
            self.terminal_down = dice.u32(..60);
        }
        self.terminal_down = self.terminal_down.saturating_sub(1);
        if self.process.is_none() && self.terminal_down == 0 {
            self.start_process(world)?;
        }
        let Some(process) = &mut self.process else {
            return Ok(false);
        };
        let (surroundings, now) = (
            world.lane(self.lane)?.surroundings.clone(),
            world.fate.lock().elapsed,
        );
        surroundings.condition.lock().disk_full &= dice.u8(..8) > 0;
        let mut line = NoisyLine {
            pumps,
            surroundings: &surroundings,
            incoming: Default::default(),
        };
        process.report = process
            .pump
            .attend(&mut line, process.lane.order().as_ref(), now);
        world.act(self.lane, |terminal| {
            match process.lane.follow(terminal, &process.report)? {
                Some(end) => {
                    let finished = terminal.finish_fuel(
                        end.sale,
                        end.total,
                        end.delivery,
                        &mut attendant(),
                    )?;
                    Ok(((), told(finished).1))
                }
                None => Ok(((), Vec::new())),
            }
        });
        Ok(process.lane.open_sale().is_none()
            && process.report.baseline.is_some()
            && process.restarts == world.lane(self.lane)?.restarts)
    }

    fn serve_new_card(&mut self, world: &mut World, card: &TrueCard, dice: &mut Rng) {
        let Some(process) = &mut self.process else {
            return;
        };
        let account = if dice.u8(..4) == 0 {
            Account::Purse
        } else {
            Account::Fuel
        };
        let limit = dice
            .choice([None, Some(2000), Some(2000)])
            .flatten()
            .map(Amount::from_fen);
        world.auditor.lock().begin_sale();
        world.lay(self.lane, Some(card));
        self.has_card = true;
        world.act(self.lane, |terminal| {
            let outcome = terminal.run(
                &request(
                    Operation::Fuel {
                        amount: None,
                        account,
                    },
                    None,
                ),
                &mut attendant(),
            )?;
            process.lane.begin(terminal, &outcome.transaction, limit);
            Ok(told(outcome))
        });
    }

    /// The customer, the attendant, and what befalls the pump.
    fn run_forecourt(
        &mut self,
        world: &mut World,
        pumps: &mut Forecourt,
        dice: &mut Rng,
    ) -> Fallible<()> {
        let (number, has_sale) = (self.number, self.open_sale(world)?.is_some());
        let (is_lifted, is_open, is_done) = pumps
            .at(number, |pump| {
                (pump.is_lifted(), pump.is_open(), pump.is_done())
            })
            .unwrap_or_default();
        if self.has_card && (!has_sale || world.strikes("card pulled at a pump", 5)) {
            world.lay(self.lane, None);
            self.has_card = false;
        }
        // Volumes come from a short list, because a sale that is like the last is what misleads.
        let (nozzle, wanted) = (
            dice.u8(1..=2),
            dice.choice([0, 2000, 2000, 5130]).unwrap_or(0),
        );
        let is_accounted = self
            .process
            .as_ref()
            .is_some_and(|process| process.report.baseline.is_some());
        if is_lifted && (is_done || dice.u8(..if is_open { 60 } else { 12 }) == 0) {
            pumps.at(number, |pump| pump.hang_up());
        } else if !is_lifted && has_sale && dice.u8(..3) == 0 {
            pumps.at(number, |pump| pump.lift(nozzle, wanted));
        } else if !is_lifted
            && !has_sale
            && is_accounted
            && self.pump_cut_off == 0
            && world.strikes("fuel given by hand", 20)
        {
            pumps.at(number, |pump| {
                pump.lift(nozzle, wanted);
                pump.open(None);
            });
        }
        self.witness(world, pumps)?;
        if world.strikes("power cut at a pump", 3) {
            pumps.cut_power(number);
            self.witness(world, pumps)?;
            self.given.widen_last(self.leeway());
            self.pump_cut_off = dice.u32(..40);
        } else if world.strikes("silent pump", 4) {
            self.pump_cut_off = dice.u32(..80);
        }
        self.pump_cut_off = self.pump_cut_off.saturating_sub(1);
        pumps.cut_off(number, self.pump_cut_off > 0);
        Ok(())
    }
}

/// Serves so many cards under faults, and then goes on without any until every pump is at rest.
/// Returns how often fuel was given.
pub(crate) fn run(
    world: &mut World,
    cards: &[TrueCard],
    mut customers: u64,
    dice: &mut Rng,
) -> Fallible<u64> {
    let mut lines = Vec::new();
    for (protocol, lanes) in Protocol::ALL.into_iter().zip([[0, 1], [2, 3]]) {
        let (mut pumps, mut positions) = (Forecourt::new(protocol, 2, &PRICES), Vec::new());
        for (number, lane) in (1..).zip(lanes) {
            pumps.at(number, |pump| pump.litres_a_minute = 90);
            positions.push(Position {
                lane,
                protocol,
                number,
                process: None,
                terminal_down: 0,
                pump_cut_off: 0,
                has_card: false,
                filling_for: None,
                opened_unasked: false,
                given: Given::from_now_at(world.lane(lane)?),
            });
        }
        lines.push((pumps, positions));
    }
    // A pump's totalisers are known only from its first reading on.
    world.fate.lock().stormy = false;
    let (mut ticks, mut calm_ticks) = (0, 0);
    while calm_ticks < TICKS_TO_CALM {
        ticks += 1;
        world.fate.lock().stormy = customers > 0 && ticks > 40;
        calm_ticks += u32::from(customers == 0);
        world.pass(TICK);
        for (pumps, positions) in &mut lines {
            pumps.run(TICK);
            for position in positions {
                let is_ready = position.run_terminal(world, pumps, dice)?;
                position.witness(world, pumps)?;
                position.run_forecourt(world, pumps, dice)?;
                let is_free = pumps.at(position.number, |pump| !pump.is_open()) == Some(true);
                if is_ready && is_free && !position.has_card && customers > 0 {
                    // No card is at two pumps at once.
                    let its_own = Vec::from_iter(cards.iter().skip(position.lane).step_by(4));
                    position.serve_new_card(
                        world,
                        dice.choice(its_own).ok_or("there are no cards")?,
                        dice,
                    );
                    customers -= 1;
                }
            }
        }
        world.fail_on_violation()?;
    }
    let positions = || lines.iter().flat_map(|(_, positions)| positions);
    for (position, lane) in positions().zip(&world.lanes) {
        position.given.audit(world, lane);
    }
    world.fail_on_violation()?;
    Ok(positions().map(|position| position.given.count()).sum())
}

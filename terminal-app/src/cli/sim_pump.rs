//! Playing the dispensers of one line, and their customers.

use super::{
    context::{Context, Exit},
    output::tell,
    sim_place,
};
use clap::Args;
use fenpos_pboc::Amount;
use fenpos_pump::{Protocol, sim::Forecourt};
use fenpos_serial::{Line, Socket};
use fenpos_station::{
    failure::Failure,
    pump_name::{LineName, PumpName, find_protocol},
};
use serde_json::json;
use std::{
    path::PathBuf,
    sync::mpsc,
    time::{Duration, Instant},
};

const TICK: Duration = Duration::from_millis(5);
/// How long a nozzle hangs before the next customer lifts it.
const BETWEEN_CUSTOMERS: Duration = Duration::from_secs(1);
const COMMANDS: &str =
    "lift N LITRES [NOZZLE], hang N, by-hand N LITRES, cut-off N, connect N or power-cut N";

#[derive(Args)]
pub(super) struct Options {
    /// dart or two-wire
    #[arg(value_parser = find_protocol)]
    protocol: Protocol,
    /// How many pumps are on the line
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=32))]
    pumps: u8,
    /// For a litre, in yuan. Each pump has a nozzle for each
    #[arg(long, value_delimiter = ',', default_value = "7.85")]
    prices: Vec<Amount>,
    /// Customers come by themselves, and each takes this much [default: type what they do]
    #[arg(long, value_parser = millilitres)]
    litres: Option<u32>,
    /// Litres a minute
    #[arg(long, default_value_t = 40, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    flow: u32,
    /// Be a serial server here [default: a pseudo-terminal]
    #[arg(long, value_name = "ADDR", conflicts_with = "device")]
    listen: Option<String>,
    /// Also give the pseudo-terminal this name, which is the same at each start
    #[arg(long, value_name = "PATH")]
    device: Option<PathBuf>,
}

/// Litres are written as yuan are, with two decimals at most.
fn millilitres(litres: &str) -> Result<u32, &'static str> {
    let hundredths = litres
        .parse::<Amount>()
        .ok()
        .map(Amount::fen)
        .filter(|hundredths| *hundredths <= 99_999);
    Ok(hundredths.ok_or("litres are a number from 0 to 999.99")? * 10)
}

struct Play<'a> {
    context: &'a Context,
    forecourt: Forecourt,
    customers_want: Option<u32>,
    /// For each pump, when its nozzle was last seen lifted, and whether it has given fuel since it was.
    customers: Vec<(Option<Instant>, bool)>,
    typed: mpsc::Receiver<String>,
    last_tick: Instant,
}

impl Play<'_> {
    fn obey(&mut self, command: &str) -> Option<()> {
        let words: Vec<&str> = command.split_whitespace().collect();
        let (forecourt, pump) = (&mut self.forecourt, words.get(1)?.parse().ok()?);
        forecourt.at(pump, |_| ())?;
        match words[..] {
            [action @ ("lift" | "by-hand"), _, litres, ref nozzle @ ..] => {
                let (wanted, nozzle) = (
                    millilitres(litres).ok()?,
                    nozzle.first().map_or(Ok(1), |nozzle| nozzle.parse()).ok()?,
                );
                forecourt.at(pump, |pump| pump.lift(nozzle, wanted));
                forecourt.at(pump, |pump| (action == "by-hand").then(|| pump.open(None)));
            }
            ["hang", _] => forecourt.at(pump, |pump| pump.hang_up())?,
            [action @ ("cut-off" | "connect"), _] => forecourt.cut_off(pump, action == "cut-off"),
            ["power-cut", _] => forecourt.cut_power(pump),
            _ => return None,
        }
        Some(())
    }

    fn tick(&mut self) {
        while let Ok(command) = self.typed.try_recv() {
            if self.obey(&command).is_none() {
                tell(&format!("Type {COMMANDS}."));
            }
        }
        self.forecourt
            .run(std::mem::replace(&mut self.last_tick, Instant::now()).elapsed());
        for (number, (last_lifted, has_been_served)) in (1..).zip(&mut self.customers) {
            let fills = self.forecourt.at(number, |pump| {
                *has_been_served |= pump.is_open();
                match self.customers_want {
                    None => {}
                    Some(_) if *has_been_served && (pump.is_done() || !pump.is_open()) => {
                        pump.hang_up();
                        (*last_lifted, *has_been_served) = (Some(Instant::now()), false);
                    }
                    Some(wanted)
                        if last_lifted.is_none_or(|time| time.elapsed() > BETWEEN_CUSTOMERS) =>
                    {
                        pump.lift(1, wanted)
                    }
                    Some(_) => {}
                }
                std::mem::take(&mut pump.fills)
            });
            for fill in fills.into_iter().flatten() {
                let given = json!({ "pump": number, "nozzle": fill.nozzle, "millilitres": fill.millilitres, "amount_fen": fill.fen });
                self.context.out.emit(&given, || {
                    format!(
                        "Pump {number} gave {} mL for {}.",
                        fill.millilitres,
                        Amount::from_fen(fill.fen)
                    )
                });
            }
        }
    }

    /// Until the line goes down.
    fn serve(&mut self, line: &mut dyn Line) {
        while let Ok(byte) = line.receive(TICK) {
            if self.last_tick.elapsed() >= TICK {
                self.tick();
            }
            let reply = byte
                .map(|byte| self.forecourt.receive(byte))
                .unwrap_or_default();
            if !reply.is_empty() && line.send(&reply).is_err() {
                return;
            }
        }
    }

    /// Fuel goes on flowing while no terminal is there.
    fn wait(&mut self) {
        self.tick();
        std::thread::sleep(TICK);
    }
}

pub(super) fn run(context: &Context, options: Options) -> Exit {
    let Options {
        protocol, pumps, ..
    } = options;
    let prices: Vec<u32> = options.prices.iter().map(|price| price.fen()).collect();
    if pumps > protocol.most_pumps()
        || prices.len() > 8
        || !prices.iter().all(|price| (1..=9999).contains(price))
    {
        let most = protocol.most_pumps();
        return Err(Failure::usage(format_args!(
            "a line has at most {most} pumps, and a pump up to 8 prices from 0.01 to 99.99"
        )));
    }
    let mut forecourt = Forecourt::new(protocol, pumps, &prices);
    for pump in 1..=pumps {
        forecourt.at(pump, |pump| pump.litres_a_minute = options.flow);
    }
    let (keyboard, typed) = mpsc::channel();
    sim_place::follow_input(move |line| drop(keyboard.send(line)));
    let mut play = Play {
        context,
        forecourt,
        customers_want: options.litres,
        customers: vec![(None, false); pumps.into()],
        typed,
        last_tick: Instant::now(),
    };
    let announce = |line: LineName, place: String| {
        let first = PumpName {
            protocol,
            line,
            number: 1,
        };
        context
            .out
            .emit(&json!({ "listening": place, "pump": first }), || {
                format!("The first pump is {first}. Type {COMMANDS}.")
            });
    };
    let Some(address) = options.listen else {
        let (mut pty, device) = sim_place::open(options.device.as_deref())?;
        announce(
            LineName::Device(device.clone()),
            device.display().to_string(),
        );
        loop {
            play.serve(&mut pty);
            play.wait();
        }
    };
    let listener = sim_place::listen(&address)?;
    listener.set_nonblocking(true)?;
    let address = listener.local_addr()?.to_string();
    announce(LineName::Tcp(address.clone()), address);
    loop {
        match listener.accept() {
            Ok((stream, _)) => play.serve(&mut Socket::accepted(stream)),
            Err(_) => play.wait(),
        }
    }
}

//! One service with 32 nozzles on 4 lines, all in use: the time from nozzle up to the open valve.

use crate::{
    figure::Figure,
    lane::keys,
    paced_line::{PUMPS_ON_A_LINE, PacedLine},
    server::Server,
    timing::{failed, percentile},
};
use fenpos_pump::Protocol;
use fenpos_station::{
    failure::Result,
    setup::{self, Profile},
};
use serde_json::{Value, json};
use std::{
    fmt::Write,
    path::Path,
    time::{Duration, Instant},
};

const LINES: [Protocol; 4] = [
    Protocol::Dart,
    Protocol::Dart,
    Protocol::TwoWire,
    Protocol::TwoWire,
];
const MILLILITRES: u32 = 2000;
const GLANCE: Duration = Duration::from_millis(100);
/// A customer takes up to this long over each thing that they do.
const DAWDLE_MILLISECONDS: u64 = 2000;
const LONGEST_STEP: Duration = Duration::from_secs(60);

/// The fewest bytes that any terminal needs, from the protocols' own frames.
fn floor(protocol: Protocol) -> Duration {
    let (idle_poll, authorising) = match protocol {
        // A poll, the nozzle's block, its acknowledgement, and one block of reset, nozzle, preset and authorise.
        Protocol::Dart => (3 + 3, 3 + 12 + 3 + 21),
        // A poll and its status, "data next" and its answer, the preset, and "authorise".
        Protocol::TwoWire => (1 + 1, 2 + 2 + 13 + 1),
    };
    // On average, half of the other pumps are polled first.
    let waiting = idle_poll * usize::from(PUMPS_ON_A_LINE - 1) / 2;
    protocol.usual_format().time_of(waiting + authorising)
}

struct Api {
    agent: ureq::Agent,
    url: String,
    authorisation: String,
}

impl Api {
    fn get(&self, path: &str) -> Result<Value> {
        let request = self.agent.get(format!("{}{path}", self.url));
        let reply = request.header("Authorization", &self.authorisation).call();
        serde_json::from_reader(reply.map_err(failed)?.into_body().into_reader()).map_err(failed)
    }

    fn post(&self, lane: &str, action: &str, body: &Value) -> Result<()> {
        let request = self
            .agent
            .post(format!("{}/v1/lanes/{lane}/{action}", self.url));
        let reply = request
            .header("Authorization", &self.authorisation)
            .send(body.to_string());
        reply.map(drop).map_err(failed)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Step {
    Arriving,
    Inserted,
    PinEntered,
    Lifted(Instant),
    Filling,
    HungUp,
}

struct Customer {
    lane: String,
    line: PacedLine,
    pump: u8,
    step: Step,
    not_before: Instant,
    sales: u32,
    waits: Vec<Duration>,
}

impl Customer {
    /// The step that follows, if its time has come. `lane` is as the API shows it.
    fn act(&mut self, api: &Api, lane: &Value) -> Result<Option<Step>> {
        let is = |pointer: &str, value: &str| lane.pointer(pointer).is_some_and(|it| it == value);
        Ok(Some(match self.step {
            Step::Arriving if is("/pump/state", "idle") => {
                api.post(
                    &self.lane,
                    "tap",
                    &json!({ "card": format!("card-{}", self.lane) }),
                )?;
                Step::Inserted
            }
            Step::Inserted if is("/state", "enter_pin") => {
                api.post(&self.lane, "pin", &json!({ "pin": "123456" }))?;
                Step::PinEntered
            }
            Step::PinEntered if is("/state", "fuelling") => {
                self.line
                    .pumps()
                    .forecourt
                    .at(self.pump, |it| it.lift(1, MILLILITRES));
                Step::Lifted(Instant::now())
            }
            Step::Lifted(lifted) => {
                let Some(opened) = self.line.pumps().opened_at(self.pump) else {
                    return Ok(None);
                };
                self.waits.push(opened.saturating_duration_since(lifted));
                Step::Filling
            }
            Step::Filling
                if self.line.pumps().forecourt.at(self.pump, |it| it.is_done()) == Some(true) =>
            {
                self.line.pumps().forecourt.at(self.pump, |it| it.hang_up());
                Step::HungUp
            }
            Step::HungUp if is("/last/status", "approved") => {
                api.post(&self.lane, "tap", &json!({ "card": null }))?;
                self.sales += 1;
                Step::Arriving
            }
            _ => return Ok(None),
        }))
    }

    fn given_fen(&self) -> u64 {
        let mut pumps = self.line.pumps();
        let total = pumps.forecourt.at(self.pump, |it| {
            it.fills.iter().map(|fill| u64::from(fill.fen)).sum()
        });
        total.unwrap_or_default()
    }
}

fn dawdle() -> Instant {
    Instant::now() + Duration::from_millis(fastrand::u64(..DAWDLE_MILLISECONDS))
}

/// Writes a home in which each customer has a lane, a PSAM and a card.
fn build_station(home: &Path) -> Result<Vec<Customer>> {
    let (keys, profile) = (keys(), Profile::find("station")?);
    keys.create(&home.join("keys.toml"))?;
    let mut settings =
        String::from("format = 1\nmerchant = 'Forecourt'\nschemes = ['pboc', 'sinopec']\n");
    let (mut customers, mut tray) = (Vec::new(), Vec::new());
    for protocol in LINES {
        let line = PacedLine::start(protocol)?;
        for pump in 1..=PUMPS_ON_A_LINE {
            let lane = (customers.len() + 1).to_string();
            let (card, psam) = (format!("card-{lane}.json"), format!("psam-{lane}.json"));
            setup::save(
                &setup::new_card(&profile, setup::random_serial()?, &keys)?,
                &home.join(&card),
            )?;
            setup::save(
                &setup::station_psam(setup::random_terminal()?, &keys)?,
                &home.join(&psam),
            )?;
            let name = format!("{}:tcp:{}@{pump}", protocol.name(), line.address);
            writeln!(
                settings,
                "[[lane]]\nname = '{lane}'\ncard = 'tray'\npsam = 'sim:{psam}'\npump = '{name}'"
            )
            .map_err(failed)?;
            tray.push(card);
            customers.push(Customer {
                lane,
                line: line.clone(),
                pump,
                step: Step::Arriving,
                not_before: Instant::now(),
                sales: 0,
                waits: Vec::new(),
            });
        }
    }
    let rest = format!(
        "[issuer]\nkeys = ['keys.toml']\ndatabase = 'issuer.db'\n[service]\ntray = {tray:?}\n"
    );
    std::fs::write(home.join("settings.toml"), settings + &rest)?;
    Ok(customers)
}

/// At the start each pump is asked for nozzles that it may not have, which holds its line up once.
fn await_pumps(api: &Api) -> Result<()> {
    let start = Instant::now();
    let is_idle = |lane: &Value| {
        lane.pointer("/pump/state")
            .is_some_and(|state| state == "idle")
    };
    while !api
        .get("/v1/lanes")?
        .as_array()
        .is_some_and(|lanes| lanes.iter().all(is_idle))
    {
        if start.elapsed() > LONGEST_STEP {
            return Err(failed("the pumps did not all answer"));
        }
        std::thread::sleep(GLANCE);
    }
    Ok(())
}

fn trade(api: &Api, customers: &mut [Customer], sales_each: u32) -> Result<()> {
    while customers.iter().any(|customer| customer.sales < sales_each) {
        let lanes = api.get("/v1/lanes")?;
        for (customer, lane) in customers
            .iter_mut()
            .zip(lanes.as_array().into_iter().flatten())
        {
            if customer.sales == sales_each || Instant::now() < customer.not_before {
                continue;
            }
            match customer.act(api, lane)? {
                Some(step) => (customer.step, customer.not_before) = (step, dawdle()),
                None if customer.not_before.elapsed() > LONGEST_STEP => {
                    return Err(failed(format_args!("a lane is stuck: {lane}")));
                }
                None => {}
            }
        }
        std::thread::sleep(GLANCE);
    }
    Ok(())
}

fn charged_fen(api: &Api) -> Result<u64> {
    let shift = api.get("/v1/shift")?;
    let totals = shift
        .get("totals")
        .and_then(Value::as_array)
        .into_iter()
        .flatten();
    let approved = totals.filter(|total| {
        total
            .get("status")
            .is_some_and(|status| status == "approved")
    });
    Ok(approved
        .filter_map(|total| total.get("amount_fen")?.as_u64())
        .sum())
}

pub(crate) fn measure(home: &Path, size: u32) -> Result<Vec<Figure>> {
    let mut customers = build_station(home)?;
    let service = Server::start(&["serve"], home, &home.join("issuer.db").to_string_lossy())?;
    let api = Api {
        agent: ureq::Agent::config_builder().proxy(None).build().into(),
        url: service.url.clone(),
        authorisation: format!(
            "Bearer {}",
            std::fs::read_to_string(home.join("service.token"))?.trim()
        ),
    };
    await_pumps(&api)?;
    customers
        .iter_mut()
        .for_each(|customer| customer.not_before = dawdle());
    trade(&api, &mut customers, (size / 100_000).clamp(1, 20))?;
    let (given, charged) = (
        customers.iter().map(Customer::given_fen).sum::<u64>(),
        charged_fen(&api)?,
    );
    if given != charged {
        return Err(failed(format_args!(
            "the pumps gave {given} fen, and {charged} were charged"
        )));
    }

    let mut figures = Vec::new();
    for protocol in Protocol::ALL {
        let own = customers
            .iter()
            .filter(|customer| customer.line.protocol == protocol);
        let mut waits: Vec<Duration> = own.flat_map(|customer| customer.waits.clone()).collect();
        let milliseconds = |time: Duration| time.as_secs_f64() * 1e3;
        for (which, percent) in [("median", 50), ("99th percentile", 99)] {
            let name = format!("nozzle up to valve, {}, {which}", protocol.name());
            let wait = milliseconds(percentile(&mut waits, percent));
            figures.push(Figure::new(
                &name,
                wait,
                "ms",
                Some(milliseconds(floor(protocol))),
                None,
            ));
        }
    }
    figures.push(Figure::new(
        "peak memory of a service with 32 pumps",
        service.peak_megabytes(),
        "MB",
        None,
        None,
    ));
    Ok(figures)
}

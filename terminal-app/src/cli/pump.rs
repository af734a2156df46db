//! Running a pump from the command line.

use super::{
    context::{Context, Exit},
    output::{exit_code, tell},
    prompt::Keyboard,
};
use fenpos_messages::Status;
use fenpos_pboc::Amount;
use fenpos_pump::{Progress, Report};
use fenpos_station::{
    failure::{Failure, Result},
    lane::OpenLane,
    pump_name::PumpName,
    pump_sale::{PumpCommand, pump_of_open_sale},
};
use fenpos_terminal::{Journal, Request, Transaction, state::Delivery};
use std::path::Path;

const STILL_OPEN: &str = "The sale stays open until its pump answers. Run `fenpos recover` then.";

/// Says each new thing that the pump is doing.
fn narrator() -> impl FnMut(&Report) {
    let mut last = String::new();
    move |report| {
        let news = match (&report.fault, &report.progress) {
            (Some(fault), _) => format!("The pump: {fault}."),
            (None, Some((_, Progress::AwaitingNozzle))) => "Lift the nozzle.".into(),
            (None, Some((_, Progress::Running { .. }))) => {
                "Fuel may flow. Hang the nozzle up to pay.".into()
            }
            _ => return,
        };
        if news != last {
            tell(&news);
            last = news;
        }
    }
}

pub(super) fn sell(
    context: &Context,
    lane: &mut OpenLane,
    request: &Request,
    (pump, limit): (PumpName, Option<Amount>),
    keyboard: &mut Keyboard,
) -> Exit {
    if limit == Some(Amount::ZERO) {
        return Err(Failure::usage("--limit is more than 0"));
    }
    let plan = lane
        .home
        .folder
        .settings
        .plan_for(pump.under(&std::path::absolute(Path::new("."))?));
    keyboard.keeps_pin = true;
    let all = PumpCommand::new(lane, plan)?.sell(request, limit, keyboard, &mut narrator())?;
    for transaction in &all {
        context.out.transaction(&transaction.into());
    }
    let status = all.last().map_or(Status::InDoubt, Transaction::status);
    if status == Status::Open {
        tell(STILL_OPEN);
    }
    Ok(exit_code(status))
}

/// For a sale that an earlier process left open at its own pump, if there is one.
pub(super) fn end_open_sale(
    lane: &mut OpenLane,
    without_pump: bool,
    keyboard: &mut Keyboard,
) -> Result<Vec<Transaction>> {
    let resumable = lane.home.journal.resumable()?;
    let mut open = resumable
        .into_iter()
        .filter(|sale| sale.status() == Status::Open)
        .peekable();
    let Some(terminal) = open
        .peek()
        .and_then(|_| lane.terminal.warm_up().ok())
        .map(|psam| psam.terminal)
    else {
        return Ok(Vec::new());
    };
    let (sale, pump) = (
        open.find(|sale| sale.terminal() == Some(terminal)),
        pump_of_open_sale(&*lane.home.journal, terminal)?,
    );
    let Some((sale, pump)) = sale.zip(pump) else {
        return Ok(Vec::new());
    };
    if without_pump {
        return Ok(lane
            .terminal
            .finish_fuel(sale.id, sale.amount(), Delivery::default(), keyboard)?
            .into_all());
    }
    let plan = lane.home.folder.settings.plan_for(pump);
    let all = PumpCommand::new(lane, plan)?.see_through(keyboard, &mut narrator())?;
    if all.iter().any(|sale| sale.status() == Status::Open) {
        tell(&format!(
            "{STILL_OPEN} If it never will, add --without-pump."
        ));
    }
    Ok(all)
}

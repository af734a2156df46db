//! A lane's pump, as the API and the console show it.

use fenpos_pump::{Phase, Report};
use fenpos_station::{pump_name::PumpPlan, pump_sale::obstacle};
use serde::Serialize;
use utoipa::ToSchema;

#[derive(Clone, PartialEq, Serialize, ToSchema)]
pub(crate) struct PumpView {
    name: String,
    /// out_of_order, idle, lifted, authorised or filling.
    pub(crate) state: &'static str,
    /// Why it is out of order.
    pub(crate) fault: Option<String>,
    /// The one that is lifted, if the pump says which.
    nozzle: Option<u8>,
    /// While fuel flows.
    amount_fen: Option<u64>,
    /// The same, on a pump that tells it.
    millilitres: Option<u64>,
}

impl PumpView {
    pub(crate) fn of(plan: &PumpPlan, report: &Report) -> Self {
        let (reading, decimals) = (
            report.reading.filter(|_| report.fault.is_none()),
            plan.setup.decimals,
        );
        let flowing = reading.filter(|reading| reading.phase.may_give_fuel());
        let (fault, lifted) = (
            obstacle(report).filter(|_| flowing.is_none()),
            reading.and_then(|reading| reading.lifted),
        );
        Self {
            name: plan.setup.name.clone(),
            state: match flowing {
                _ if fault.is_some() => "out_of_order",
                Some(reading) if reading.phase == Phase::Filling || reading.running.amount > 0 => {
                    "filling"
                }
                Some(_) => "authorised",
                None if lifted.is_some() => "lifted",
                None => "idle",
            },
            fault,
            nozzle: lifted.filter(|nozzle| *nozzle > 0),
            amount_fen: flowing.map(|reading| decimals.fen(reading.running.amount.into())),
            millilitres: flowing
                .map(|reading| decimals.millilitres(reading.running.volume))
                .filter(|millilitres| *millilitres > 0),
        }
    }
}

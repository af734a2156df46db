//! A lane's printer, on its own thread, so that one with no paper never holds up a sale.

use crate::{lane::Lane, shared::Shared};
use fenpos_station::receipt::Slip;
use std::sync::mpsc::Receiver;

pub(crate) fn run(shared: &Shared, lane: &Lane, slips: &Receiver<Slip>) {
    let Some(printer) = &lane.settings.printer else {
        return;
    };
    for slip in slips {
        let fault = slip
            .print(printer, lane.settings.printer_format)
            .err()
            .map(|error| error.to_string());
        if fault.is_some() {
            tracing::warn!(
                lane = lane.settings.name,
                fault,
                "a receipt was not printed"
            );
        }
        if std::mem::replace(&mut lane.status().printer_fault, fault.clone()) != fault {
            shared.announce_lane(lane);
        }
    }
}

//! A lane's printer, on its own thread, so that one with no paper never holds up a sale.

use super::{Hub, lane::Lane};
use crate::receipt::Slip;
use std::sync::mpsc::Receiver;

pub(super) fn run(hub: &Hub, lane: &Lane, slips: &Receiver<Slip>) {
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
        if std::mem::replace(&mut lane.desk().printer_fault, fault.clone()) != fault {
            hub.announce_lane(lane);
        }
    }
}

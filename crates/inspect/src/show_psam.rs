//! Looking at a PSAM with no keys.

use crate::{
    contents::{self, Fields, hex},
    probe::{Probe, is_blocked},
};
use fenpos_pboc::psam;
use fenpos_reader::{LinkError, Port};
use serde::Serialize;
use serde_json::json;

#[derive(Debug, Default, Serialize)]
pub struct PsamView {
    pub terminal_id: Option<String>,
    pub atr: String,
    pub identity: Fields,
    pub applications: Vec<Fields>,
    pub notes: Vec<String>,
}

pub fn show_psam(port: &mut Port) -> Result<PsamView, LinkError> {
    let mut view = PsamView {
        atr: hex(&port.atr()),
        ..PsamView::default()
    };
    let mut probe = Probe::new(port);
    let mut names = probe.directory();
    view.terminal_id = probe.read(psam::TERMINAL_FILE, &[6]).map(|id| hex(&id));
    view.identity = probe
        .read(psam::SERIAL_FILE, &[14, 12, 10])
        .map(|data| contents::public_file(&data, &[]))
        .unwrap_or_default();
    if names.is_empty() {
        names = [[0xDF, 0x01], [0x80, 0x11], [0x10, 0x01]]
            .map(Vec::from)
            .into();
    }
    for name in names {
        let selected = probe.select(&name);
        let locked = selected.as_ref().is_err_and(|status| is_blocked(*status));
        if selected.is_ok() || locked {
            let mut fields = Fields::from_iter([
                ("name".into(), json!(contents::name(&name))),
                ("locked".into(), json!(locked)),
            ]);
            for (sfi, lengths) in [
                (psam::APPLICATION_FILE, &[25, 1][..]),
                (psam::SEQUENCE_FILE, &[4]),
            ] {
                fields.extend(
                    probe
                        .read(sfi, lengths)
                        .map(|data| contents::binary_file(sfi, &data, &[]))
                        .unwrap_or_default(),
                );
            }
            view.applications.push(fields);
        }
    }
    if view.terminal_id.is_none() {
        probe.note("file 0016 gives no terminal id, so this may not be a PSAM".into());
    }
    view.notes = probe.finish(view.terminal_id.is_some())?;
    Ok(view)
}

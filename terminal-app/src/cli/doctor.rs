//! The commands that check a station and list its readers.

use super::{
    context::{Context, Exit},
    output::tell,
};
use fenpos_issuer::Table;
use fenpos_pboc::Bytes;
use fenpos_reader::Peer;
use fenpos_station::{doctor, failure::Failure, readers::ReaderName};
use serde_json::json;

pub(super) fn run(context: &Context) -> Exit {
    let mut code = 0;
    for (check, finding) in doctor::examine(&context.home()?, &context.wiring)? {
        let (ok, Ok(text) | Err(text)) = (finding.is_ok(), finding);
        code |= u8::from(!ok);
        context.out.emit(
            &json!({ "check": check, "ok": ok, "finding": text }),
            || format!("{:<5} {check:<16} {text}", if ok { "ok" } else { "FAULT" }),
        );
    }
    Ok(code)
}

pub(super) fn list_readers(context: &Context) -> Exit {
    let lanes = context.home()?.settings.lanes;
    let used = lanes.iter().flat_map(|lane| {
        [(Peer::Card, &lane.card), (Peer::Psam, &lane.psam)].map(|(peer, name)| {
            (
                name.clone(),
                Some(format!("lane {} {peer}", lane.name)),
                None,
            )
        })
    });
    let found = fenpos_reader::list_pcsc();
    let present = found
        .iter()
        .flatten()
        .map(|(name, atr)| (ReaderName::Pcsc(name.clone()), None, atr.clone().map(Bytes)));
    let rows: Vec<_> = present
        .chain(used)
        .map(|(name, role, atr)| vec![json!(name), json!(role), json!(atr)])
        .collect();
    match found {
        Err(error) if rows.is_empty() => return Err(Failure::new("no_reader", error)),
        Err(error) => tell(&format!("No PC/SC readers: {error}")),
        Ok(found) if found.is_empty() => tell("No PC/SC reader is plugged in."),
        Ok(_) => {}
    }
    context
        .out
        .table(&Table::new(&["reader", "used_as", "atr"], rows), false)
        .map(|()| 0)
}

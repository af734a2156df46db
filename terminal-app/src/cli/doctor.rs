//! Checking a station, and saying how to mend it.

use super::{Context, Exit, output::tell};
use crate::{
    books::LazyIssuer,
    clock::SystemClock,
    error::{Error, Result},
    home::{Home, Tenure},
    readers::ReaderName,
    settings::Lane,
};
use chrono::{Datelike, TimeDelta};
use fenpos_issuer::Table;
use fenpos_journal::{MemoryJournal, Search, SqliteJournal};
use fenpos_pboc::{Bytes, TerminalId, psam::MAC2_TRIES};
use fenpos_reader::{LinkError, Peer, Port};
use fenpos_terminal::{Clock, Issuer, Journal, Terminal};
use serde_json::json;
use std::{os::unix::fs::PermissionsExt, sync::Arc};

const LEAST_FREE_MEGABYTES: u64 = 100;
/// No clock that is right shows an earlier year.
const FIRST_YEAR: i32 = 2026;

/// What is well, or what is wrong and how to mend it.
type Finding = Result<String, String>;

fn card_reader(context: &Context, name: &ReaderName) -> Finding {
    match Port::new(context.rig.reader(name, Peer::Card), Peer::Card).begin() {
        _ if *name == ReaderName::Tray => Ok("the console's tray".into()),
        Ok(_) => Ok(format!("{name} holds a card")),
        Err(LinkError::NoCard) => Ok(format!("{name} is empty")),
        Err(error) => Err(format!(
            "{name}: {error}. Mend that, or name another reader in the settings"
        )),
    }
}

fn psam(
    context: &Context,
    home: &Home,
    lane: &Lane,
    journal: Option<&SqliteJournal>,
    seen: &mut Vec<TerminalId>,
) -> Result<Finding> {
    let mut policy = home.policy()?;
    let (schemes, mut id) = (std::mem::take(&mut policy.schemes), TerminalId::default());
    let (card, psam) = (
        context.rig.reader(&lane.card, Peer::Card),
        context.rig.reader(&lane.psam, Peer::Psam),
    );
    let mut terminal = Terminal::new(
        card,
        psam,
        Arc::new(MemoryJournal::default()),
        Arc::new(LazyIssuer::new(home)),
        Arc::new(SystemClock),
        policy,
    );
    for scheme in schemes {
        terminal.policy_mut().schemes = vec![Arc::clone(&scheme)];
        match terminal.warm_up() {
            Ok(state) => id = state.terminal,
            Err(error) => {
                let advice = "Seat the PSAM, and check the lane's `psam` and `psam_applications` in the settings";
                let fault = match error {
                    fenpos_terminal::Error::Refused(refusal)
                        if refusal.reason == crate::Reason::NoPsam =>
                    {
                        format!("{}. {advice}", refusal.detail.unwrap_or_default())
                    }
                    other => other.to_string(),
                };
                return Ok(Err(format!(
                    "{}, for the scheme {}: {fault}",
                    lane.psam, scheme.name
                )));
            }
        }
    }
    let spent = journal
        .map(|journal| journal.wear(id))
        .transpose()?
        .unwrap_or_default()
        .known;
    let is_shared = seen.contains(&id);
    seen.push(id);
    Ok(match MAC2_TRIES.saturating_sub(spent) {
        _ if is_shared => Err(format!(
            "another lane is also terminal {id}. Give each lane a PSAM with its own id"
        )),
        ..=1 => Err(format!(
            "terminal {id} has had {spent} wrong MAC2s. A genuine card's purchase restores its tries"
        )),
        left => Ok(format!("terminal {id}, with {left} MAC2 tries left")),
    })
}

fn clock(journal: Option<&SqliteJournal>) -> Result<Finding> {
    let now = SystemClock.now();
    let newest = journal
        .map(|journal| journal.newest(&Search::default(), 1))
        .transpose()?
        .and_then(|mut newest| newest.pop());
    let shown = now.format("%Y-%m-%d %H:%M:%S %:z");
    let advice = "Set it, as with `timedatectl set-ntp true`";
    Ok(match newest.map(|newest| newest.time) {
        _ if now.year() < FIRST_YEAR => Err(format!("{shown} cannot be right. {advice}")),
        Some(last) if last - now > TimeDelta::minutes(5) => Err(format!(
            "{shown} is before the last transaction, at {last}. {advice}"
        )),
        _ => Ok(shown.to_string()),
    })
}

fn disk(home: &Home, journal: &Result<SqliteJournal>) -> Result<Finding> {
    let space = rustix::fs::statvfs(&home.path).map_err(|error| Error::file(&home.path, error))?;
    let free = space.f_bavail.saturating_mul(space.f_frsize) >> 20;
    let checked = journal
        .as_ref()
        .map_err(Error::duplicate)
        .and_then(|journal| Ok(journal.prove_writable().and_then(|()| journal.damage())?));
    Ok(match checked {
        Err(error) => Err(format!(
            "{error}. Check its owner, its mode and the free space"
        )),
        Ok(Some(damage)) => Err(format!(
            "the journal is damaged ({damage}). Keep the file, and restore a backup beside it"
        )),
        Ok(None) if free < LEAST_FREE_MEGABYTES => Err(format!(
            "only {free} MB are free. Free some, or run `fenpos prune`"
        )),
        Ok(None) => Ok(format!(
            "the journal is sound and writable, with {free} MB free"
        )),
    })
}

fn issuer(home: &Home, journal: Option<&SqliteJournal>) -> Result<Finding> {
    let version = journal
        .map(Journal::standing)
        .transpose()?
        .unwrap_or_default()
        .deny_list_version;
    let backlog = journal
        .map(|journal| journal.backlog(u64::MAX))
        .transpose()?
        .unwrap_or(0);
    let mut key_files = home
        .settings
        .issuer
        .keys
        .iter()
        .map(|file| home.path.join(file));
    let exposed = key_files.find(|path| {
        path.metadata()
            .is_ok_and(|file| file.permissions().mode() & 0o077 != 0)
    });
    Ok(
        match (LazyIssuer::new(home).deny_changes(version), exposed) {
            (Err(error), _) => Err(format!(
                "{error}. Check [issuer] in the settings, and the network"
            )),
            (_, Some(path)) => Err(format!(
                "others can read the master keys. Run `chmod 600 {}`",
                path.display()
            )),
            (Ok(_), None) => Ok(format!(
                "it answers; transactions waiting to be sent: {backlog}"
            )),
        },
    )
}

pub(super) fn run(context: &Context) -> Exit {
    let home = context.home()?;
    home.require_station()?;
    let opened = home.journal();
    let journal = opened.as_ref().ok();
    let mut findings: Vec<(String, Result<Finding>)> = Vec::new();
    let (lock, mut seen) = (home.try_lock(Tenure::Command), Vec::new());
    for lane in &home.settings.lanes {
        if let Ok(None) = lock {
            findings.push((
                format!("lane {}", lane.name),
                Ok(Ok(
                    "not checked: another fenpos is using it. A service shows its lanes at /health"
                        .into(),
                )),
            ));
            continue;
        }
        findings.push((
            format!("lane {} reader", lane.name),
            Ok(card_reader(context, &lane.card)),
        ));
        findings.push((
            format!("lane {} PSAM", lane.name),
            psam(context, &home, lane, journal, &mut seen),
        ));
    }
    findings.extend([
        ("clock".into(), clock(journal)),
        ("disk".into(), disk(&home, &opened)),
        ("issuer".into(), issuer(&home, journal)),
    ]);
    let mut code = 0;
    for (check, finding) in findings {
        let finding = finding.unwrap_or_else(|error| Err(error.to_string()));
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
        Err(error) if rows.is_empty() => return Err(Error::new("no_reader", error)),
        Err(error) => tell(&format!("No PC/SC readers: {error}")),
        Ok(found) if found.is_empty() => tell("No PC/SC reader is plugged in."),
        Ok(_) => {}
    }
    context
        .out
        .table(&Table::new(&["reader", "used_as", "atr"], rows), false)
        .map(|()| 0)
}

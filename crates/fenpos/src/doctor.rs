//! Checking a station, and saying how to mend it.

use crate::{
    clock::SystemClock,
    failure::{Failure, Result},
    home::{Home, Tenure},
    issuer_access::LazyIssuer,
    pump_lines::{self, PumpHandle},
    pump_name::PumpPlan,
    pump_sale::{FIRST_REPORT, is_telling, obstacle},
    readers::{ReaderName, Wiring},
    settings::Lane,
    warnings,
};
use chrono::{Datelike, TimeDelta};
use fenpos_journal::{MemoryJournal, Search, SqliteJournal};
use fenpos_messages::{Clock, Issuer, Reason};
use fenpos_pboc::TerminalId;
use fenpos_pump::{Phase, PumpError};
use fenpos_reader::{LinkError, Peer, Port};
use fenpos_terminal::{Journal, Terminal};
use std::{os::unix::fs::PermissionsExt, sync::Arc};

const LEAST_FREE_MEGABYTES: u64 = 100;
/// No clock that is right shows an earlier year.
const FIRST_YEAR: i32 = 2026;

/// What is well, or what is wrong and how to mend it.
pub type Finding = Result<String, String>;

fn card_reader(wiring: &Wiring, name: &ReaderName) -> Finding {
    match Port::new(wiring.reader(name, Peer::Card), Peer::Card).begin() {
        _ if *name == ReaderName::Tray => Ok("the console's tray".into()),
        Ok(_) => Ok(format!("{name} holds a card")),
        Err(other_card @ LinkError::NoApdus(_)) => Ok(format!("{name} holds a card; {other_card}")),
        Err(LinkError::NoCard) => Ok(format!("{name} is empty")),
        Err(error) => Err(format!(
            "{name}: {error}. Mend that, or name another reader in the settings"
        )),
    }
}

fn psam(
    wiring: &Wiring,
    home: &Home,
    lane: &Lane,
    journal: Option<&SqliteJournal>,
    seen: &mut Vec<TerminalId>,
) -> Result<Finding> {
    let mut policy = home.policy()?;
    let (schemes, mut id) = (std::mem::take(&mut policy.schemes), TerminalId::default());
    let (card, psam) = (
        wiring.reader(&lane.card, Peer::Card),
        wiring.reader(&lane.psam, Peer::Psam),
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
                        if refusal.reason == Reason::NoPsam =>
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
    let tries = journal
        .map(|journal| journal.tries(id))
        .transpose()?
        .unwrap_or_default();
    let is_shared = seen.contains(&id);
    seen.push(id);
    Ok(match warnings::of_psam(tries) {
        _ if is_shared => Err(format!(
            "another lane is also terminal {id}. Give each lane a PSAM with its own id"
        )),
        Some(warning) => Err(format!("terminal {id}: {}", warning.message)),
        None => Ok(format!(
            "terminal {id}, with {} MAC2 tries left",
            tries.most_left()
        )),
    })
}

/// It changes nothing on them, not even their prices.
fn pumps(home: &Home) -> Result<Vec<(String, Finding)>> {
    let (lanes, plans): (Vec<&Lane>, Vec<PumpPlan>) = home.settings.pumps().unzip();
    let unchanged = Vec::from_iter(
        plans
            .iter()
            .map(|plan| home.settings.plan_for(plan.name.clone())),
    );
    let examine = |plan: &PumpPlan, handle: PumpHandle| {
        let (name, report) = (&plan.name, handle.await_report(FIRST_REPORT, is_telling));
        let is_to_be_priced = !plan.prices.is_empty()
            && report
                .reading
                .is_some_and(|reading| reading.phase == Phase::Unprogrammed);
        match (
            &report.fault,
            obstacle(&report),
            report
                .baseline
                .as_ref()
                .map(|baseline| baseline.meter.0.len()),
        ) {
            (Some(PumpError::Silent | PumpError::Garbled), Some(cause), _) => {
                Err(format!("{name}, at {}: {cause}", plan.format))
            }
            (None, Some(_), _) if is_to_be_priced => Ok(format!(
                "{name} answers, and the service will give it its prices"
            )),
            (_, Some(cause), _) => Err(format!("{name}: {cause}")),
            (_, None, Some(0) | None) => Err(format!(
                "{name} answers, but gives no totalisers, so fuel that it gives during an outage may go unseen. Have its maker enable them"
            )),
            (_, None, Some(nozzles)) => Ok(format!(
                "{name} answers; nozzles with totalisers: {nozzles}"
            )),
        }
    };
    let all = lanes.iter().zip(&plans).zip(pump_lines::start(&unchanged)?);
    Ok(all
        .map(|((lane, plan), handle)| (lane.name.clone(), examine(plan, handle)))
        .collect())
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
    let space =
        rustix::fs::statvfs(&home.path).map_err(|error| Failure::file(&home.path, error))?;
    let free = space.f_bavail.saturating_mul(space.f_frsize) >> 20;
    let checked = journal
        .as_ref()
        .map_err(Failure::clone)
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
        .map(Journal::issuer_link)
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

/// Each check's name, and what it found.
pub fn examine(home: &Home, wiring: &Wiring) -> Result<Vec<(String, Finding)>> {
    home.require_station()?;
    let opened = home.journal();
    let journal = opened.as_ref().ok();
    let mut findings = Vec::new();
    let mut note = |check: String, finding: Result<Finding>| {
        findings.push((
            check,
            finding.unwrap_or_else(|error| Err(error.to_string())),
        ));
    };
    let (lock, mut seen) = (home.try_lock(Tenure::Command), Vec::new());
    for lane in &home.settings.lanes {
        let name = &lane.name;
        if let Ok(None) = lock {
            let busy =
                "not checked: another fenpos is using it. A service shows its lanes at /health";
            note(format!("lane {name}"), Ok(Ok(busy.into())));
            continue;
        }
        note(
            format!("lane {name} reader"),
            Ok(card_reader(wiring, &lane.card)),
        );
        note(
            format!("lane {name} PSAM"),
            psam(wiring, home, lane, journal, &mut seen),
        );
    }
    if !matches!(lock, Ok(None)) {
        for (lane, finding) in pumps(home)? {
            note(format!("lane {lane} pump"), Ok(finding));
        }
    }
    note("clock".into(), clock(journal));
    note("disk".into(), disk(home, &opened));
    note("issuer".into(), issuer(home, journal));
    if let Some(Ok(Some(warning))) = journal.map(|journal| warnings::of_journal(journal)) {
        note("journal".into(), Ok(Err(warning.message.into())));
    }
    Ok(findings)
}

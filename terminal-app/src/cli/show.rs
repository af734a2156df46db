//! A card or a PSAM as text.

use super::output::{aligned, listed};
use fenpos_inspect::{ApplicationView, CardView, Fields, LogEntry, PsamView};
use fenpos_issuer::Table;
use fenpos_station::receipt::yuan;
use serde_json::json;

fn application(view: &ApplicationView) -> Vec<String> {
    let scheme = view
        .scheme
        .as_ref()
        .map(|scheme| format!(" ({scheme})"))
        .unwrap_or_default();
    let mut lines = vec![
        String::new(),
        format!(
            "Application {}{scheme}{}",
            view.name,
            if view.blocked { ": BLOCKED" } else { "" }
        ),
    ];
    lines.extend(listed(&view.identity, "  "));
    let balances = [
        ("purse", view.purse_fen),
        ("deposit", view.deposit_fen),
        ("fuel", view.fuel_fen),
    ];
    lines.extend(balances.iter().filter_map(|(name, fen)| {
        Some(format!(
            "  {:<20} {}",
            format!("{name} balance"),
            yuan((*fen)?)
        ))
    }));
    lines.extend(lock_and_log(view.lock.as_ref(), &view.log));
    lines
}

pub(super) fn lock_and_log(lock: Option<&Fields>, log: &[LogEntry]) -> Vec<String> {
    let mut lines = Vec::from_iter(
        lock.iter()
            .flat_map(|lock| std::iter::once("  lock".to_owned()).chain(listed(lock, "    "))),
    );
    let row = |entry: &LogEntry| {
        let kind = entry
            .kind
            .as_ref()
            .zip(entry.meaning)
            .map(|(kind, meaning)| format!("{kind} {meaning}"));
        let time = entry
            .time
            .clone()
            .unwrap_or_else(|| format!("? {}", entry.hex));
        vec![
            json!(entry.counter),
            json!(entry.amount_fen),
            json!(kind),
            json!(entry.terminal_id),
            json!(time),
        ]
    };
    if !log.is_empty() {
        let table = Table::new(
            &["counter", "amount_fen", "type", "terminal", "time"],
            log.iter().map(row).collect(),
        );
        lines.push("  log, newest first".into());
        lines.extend(aligned(&table).iter().map(|line| format!("    {line}")));
    }
    lines
}

pub(super) fn with_notes(mut lines: Vec<String>, notes: &[String]) -> String {
    lines.extend((!notes.is_empty()).then(String::new));
    lines.extend(notes.iter().map(|note| format!("Note: {note}")));
    lines.join("\n")
}

pub(super) fn card(view: &CardView) -> String {
    let mut lines = vec![
        format!(
            "Card {}",
            view.serial.as_deref().unwrap_or("with no serial")
        ),
        format!("ATR {}", view.atr),
    ];
    lines.extend(view.applications.iter().flat_map(application));
    with_notes(lines, &view.notes)
}

pub(super) fn psam(view: &PsamView) -> String {
    let mut lines = vec![
        format!(
            "PSAM of terminal {}",
            view.terminal_id.as_deref().unwrap_or("unknown")
        ),
        format!("ATR {}", view.atr),
    ];
    lines.extend(listed(&view.identity, "  "));
    lines.extend(view.applications.iter().flat_map(|fields| {
        [String::new(), "Application".into()]
            .into_iter()
            .chain(listed(fields, "  "))
    }));
    with_notes(lines, &view.notes)
}

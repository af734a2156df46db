//! Looking after the issuer's database: auditing, backing up, migrating and archiving it.

use super::{
    context::{Context, Exit},
    output::{Progress, tell},
    sheet::SheetOptions,
};
use chrono::Datelike;
use clap::Subcommand;
use fenpos_issuer::{Store, Table};
use fenpos_messages::Clock;
use fenpos_station::{
    clock::SystemClock,
    failure::{Failure, Result, must_be_new},
    home::Home,
};
use serde_json::json;
use std::path::{Path, PathBuf};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Work the books out again from their records, verify every TAC, and list any difference
    Audit,
    /// Copy the books as of one moment, while work goes on, to a new SQLite file
    Backup { file: PathBuf },
    /// Bring the books to this version's format, and move them if asked. It is safe to kill and run again
    Migrate {
        /// An empty database to move them to: a postgres:// URL, or an SQLite file. Give a password in PGPASSWORD
        #[arg(long, value_name = "DATABASE")]
        to: Option<String>,
    },
    /// Detach a past year's records and entries on PostgreSQL, to be dumped and dropped
    Archive { year: u16 },
}

fn own_store(home: &Home) -> Result<Store> {
    if !home.settings.issuer.urls.is_empty() {
        return Err(Failure::usage(
            "this home's issuer is remote; run this in the host's own home",
        ));
    }
    home.store()
}

pub(super) fn run(context: &Context, home: &Home, command: Command, sheet: &SheetOptions) -> Exit {
    let (summary, text) = match command {
        Command::Audit => return audit(context, home, sheet),
        Command::Backup { file } => {
            must_be_new(&file)?;
            own_store(home)?.back_up(&file, &mut Progress::following("rows copied"))?;
            let text = format!("The books are backed up in {}", file.display());
            (json!({ "backup": file.to_string_lossy() }), text)
        }
        Command::Migrate { to: None } => {
            own_store(home)?;
            let text = format!("The books have format {}.", Store::FORMAT);
            (json!({ "format": Store::FORMAT, "moved": false }), text)
        }
        Command::Migrate { to: Some(database) } => {
            let source = own_store(home)?;
            let target = Store::open(&database, Path::new("."), &mut |_, _| ())?;
            source.move_to(&target, &mut Progress::following("rows copied"))?;
            let text = "The books have moved, and the old database takes no more work.\n\
                Set `issuer.database` to the new one, and restart every host.";
            (
                json!({ "format": Store::FORMAT, "moved": true }),
                text.into(),
            )
        }
        Command::Archive { year } => {
            let (store, this_year) = (own_store(home)?, SystemClock.now().year());
            let progress = &mut Progress::following("records carried forward");
            let tables = store.archive(year.into(), this_year.into(), progress)?;
            let text = format!(
                "{} are detached. Dump them, and then drop them.",
                tables.join(" and ")
            );
            (json!({ "archived": year, "tables": tables }), text)
        }
    };
    context.out.emit(&summary, || text);
    Ok(0)
}

fn audit(context: &Context, home: &Home, sheet: &SheetOptions) -> Exit {
    let audit = home
        .issuer_access()?
        .audit(&mut Progress::following("cards audited"))?;
    if sheet.is_wanted() || audit.differences > 0 {
        let rows = audit.described.iter();
        let rows = rows.map(|found| {
            vec![
                json!(found.check),
                json!(found.subject),
                json!(found.detail),
            ]
        });
        let table = Table::new(&["check", "subject", "detail"], rows.collect());
        sheet.show(context.out, [Ok(table)])?;
    }
    let mut text = format!(
        "Audited {} records of {} cards, and verified {} proofs again. ",
        audit.records, audit.cards, audit.proofs_verified
    );
    if audit.proofs_unchecked > 0 {
        text += &format!(
            "{} more have a key version that is not loaded. ",
            audit.proofs_unchecked
        );
    }
    text += &match (audit.differences, audit.described.len() as u64) {
        (0, _) => "There is no difference.".into(),
        (all, listed) if all == listed => format!("Differences: {all}."),
        (all, listed) => format!("Differences: {all}, of which the first {listed} are listed."),
    };
    let summary = json!({
        "cards": audit.cards,
        "records": audit.records,
        "proofs_verified": audit.proofs_verified,
        "proofs_unchecked": audit.proofs_unchecked,
        "differences": audit.differences,
    });
    if sheet.csv && !context.out.json {
        tell(&text);
    } else {
        context.out.emit(&summary, || text);
    }
    Ok(u8::from(audit.differences > 0))
}

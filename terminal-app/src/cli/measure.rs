//! The commands that put the engine to the test.

use super::{
    context::{Context, Exit},
    output::{Progress, tell},
};
use clap::Subcommand;
use fenpos_bench::Part;
use fenpos_station::failure::Failure;
use serde_json::json;
use std::path::{Path, PathBuf};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Run the real engine under seeded faults, and have a separate auditor check every fen
    Torture {
        /// The same seed gives the same run [default: a random one]
        #[arg(long)]
        seed: Option<u64>,
        #[arg(long, value_name = "N", default_value_t = 20_000, value_parser = clap::value_parser!(u64).range(1..=10_000_000))]
        transactions: u64,
    },
    /// Measure each figure beside its floor, in the same run
    Bench {
        /// Any of wire, memory, durable, scale, clearing, fleet and forecourt [default: all]
        parts: Vec<Part>,
        /// The transactions and denied cards of `scale`, and the records of `clearing`. `fleet` has a terminal for each 1000, up to 1000, and `forecourt` a sale at each pump for each 100,000
        #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(1000..=10_000_000))]
        size: u32,
        /// A folder on the disk to measure. A million records need about 4 GB [default: the temporary folder]
        #[arg(long)]
        folder: Option<PathBuf>,
        /// Run `clearing` and `fleet` on PostgreSQL: two empty databases, for the full books and for all else
        #[arg(long, num_args = 2, value_name = "URL")]
        postgres: Vec<String>,
    },
}

pub(super) fn run(context: &Context, command: Command) -> Exit {
    match command {
        Command::Torture { seed, transactions } => {
            let seed = seed.unwrap_or_else(|| fastrand::u32(..).into());
            torture(context, seed, transactions)
        }
        Command::Bench {
            parts,
            size,
            folder,
            postgres,
        } => {
            if cfg!(debug_assertions) {
                tell("This is a debug build, so its times mean little. Build with --release.");
            }
            let folder = folder.unwrap_or_else(std::env::temp_dir);
            for part in Part::ALL {
                if parts.is_empty() || parts.contains(part) {
                    bench(context, *part, size, &folder, &postgres)?;
                }
            }
            Ok(0)
        }
    }
}

fn bench(
    context: &Context,
    part: Part,
    size: u32,
    folder: &Path,
    postgres: &[String],
) -> Result<(), Failure> {
    let scratch = tempfile::Builder::new()
        .prefix("fenpos-bench-")
        .tempdir_in(folder);
    let scratch = scratch.map_err(|error| Failure::file(folder, error))?;
    let mut progress = None;
    let mut advance = |done: u32| {
        progress
            .get_or_insert_with(|| Progress::new(part.name(), size.into()))
            .set(done.into());
    };
    let figures = fenpos_bench::measure(part, scratch.path(), size, postgres, &mut advance)?;
    drop(progress);
    for figure in figures {
        context.out.emit(&figure, || figure.to_string());
    }
    Ok(())
}

fn torture(context: &Context, seed: u64, sales: u64) -> Exit {
    let mut progress = Progress::new("sales", sales);
    let report = fenpos_torture::torture(seed, sales, None, |done| progress.set(done));
    drop(progress);
    let fenpos_torture::Report {
        sales,
        sales_with_faults,
        cards,
        fills,
        faults,
        verdicts,
        returns,
    } = report.map_err(|violation| Failure::new("violation", violation))?;
    let summary = json!({
        "seed": seed, "transactions": sales, "with_faults": sales_with_faults, "cards": cards, "fills": fills, "faults": faults, "verdicts": verdicts, "returns": returns, "violations": 0,
    });
    context.out.emit(&summary, || {
        let mut lines = vec![format!("Seed {seed}: {sales} sales on {cards} cards, {sales_with_faults} of them with faults, and {fills} fills at the pumps. No violation."), "Faults".into()];
        lines.extend(faults.iter().map(|(fault, count)| format!("  {fault:<26} {count:>9}")));
        lines.push("Journal entries by verdict".into());
        lines.extend(verdicts.iter().map(|(status, count)| format!("  {status:<26} {count:>9}")));
        lines.push("Given back".into());
        lines.extend(returns.iter().map(|(kind, count)| format!("  {kind:<26} {count:>9}")));
        lines.join("\n")
    });
    Ok(0)
}

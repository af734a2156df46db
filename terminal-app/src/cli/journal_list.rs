//! The journal as a table.

use super::{
    context::{Context, Exit},
    output::{self, print},
    sheet::SheetOptions,
};
use fenpos_issuer::Table;
use fenpos_journal::Search;
use fenpos_station::Transaction;
use serde_json::{Value, json};

/// It streams, so the columns have fixed widths.
const COLUMNS: [(&str, usize); 9] = [
    ("time", 25),
    ("id", 24),
    ("kind", 17),
    ("status", 8),
    ("amount_fen", 9),
    ("balance_fen", 9),
    ("card", 20),
    ("order", 10),
    ("reason", 0),
];

fn values(transaction: Transaction) -> Vec<Value> {
    let fields = json!(transaction);
    let value = |(name, _)| match name {
        "reason" if transaction.refund_due => json!("refund_due"),
        _ => fields.get(name).cloned().unwrap_or_default(),
    };
    COLUMNS.map(value).into()
}

fn texts(transaction: Transaction) -> Vec<String> {
    let named = COLUMNS.iter().zip(values(transaction));
    named
        .map(|((name, _), value)| output::shown(name, &value))
        .collect()
}

fn print_aligned(row: Vec<String>) {
    let padded = |(cell, (name, width)): (&String, (&str, usize))| {
        if name.ends_with("_fen") {
            format!("{cell:>width$}  ")
        } else {
            format!("{cell:width$}  ")
        }
    };
    let line: String = row.iter().zip(COLUMNS).map(padded).collect();
    print(line.trim_end());
}

pub(super) fn print_all(context: &Context, search: &Search, sheet: &SheetOptions) -> Exit {
    sheet.check()?;
    let journal = context.home()?.journal()?;
    let stored = journal.each(search);
    let all = stored.map(|stored| stored.map(|stored| Transaction::from(&stored)));
    let names = COLUMNS.map(|(name, _)| name);
    if sheet.xlsx.is_some() {
        let rows = all
            .map(|found| found.map(values))
            .collect::<Result<_, _>>()?;
        return sheet
            .show(context.out, [Ok(Table::new(&names, rows))])
            .map(|()| 0);
    }

    let mut failure = None;
    let all = all.map_while(|found| found.map_err(|error| failure = Some(error)).ok());
    let header = std::iter::once(Vec::from(names.map(|name| output::label(name).to_owned())));
    if context.out.json {
        all.for_each(|transaction| context.out.transaction(&transaction));
    } else if sheet.csv {
        output::csv(header.chain(all.map(texts)))?;
    } else {
        header.chain(all.map(texts)).for_each(print_aligned);
    }
    failure.map_or(Ok(0), |error| Err(error.into()))
}

//! The settlements of a span of days, as a file for a spreadsheet.

use crate::access::{Access, Authenticated};
use axum::{
    extract::{Query, State, rejection::QueryRejection},
    http::header::{CONTENT_DISPOSITION, CONTENT_TYPE},
    response::{IntoResponse, Response},
};
use chrono::NaiveDate;
use fenpos_input::{Cell, write_csv, write_workbook};
use fenpos_issuer::{Books, BooksError, Caller, Instruction};
use fenpos_messages::Problem;
use fenpos_web::ApiError;
use serde::Deserialize;
use std::io;
use utoipa::{IntoParams, ToSchema};

/// So that a statement fits in memory, and in a spreadsheet.
const MOST_DAYS: i64 = 92;
const HEADER: [&str; 8] = [
    "day",
    "merchant",
    "terminal",
    "purpose",
    "count",
    "amount",
    "late_count",
    "late_amount",
];

#[derive(Clone, Copy, Default, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Format {
    #[default]
    Csv,
    Xlsx,
}

#[derive(Clone, Copy, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct Span {
    from: NaiveDate,
    /// The last day. There are at most 92.
    to: NaiveDate,
    #[serde(default)]
    #[param(inline)]
    format: Format,
}

fn rows(books: &Books, caller: &Caller, span: Span) -> Result<Vec<Vec<Cell>>, BooksError> {
    let mut rows = Vec::new();
    for day in span.from.iter_days().take_while(|day| *day <= span.to) {
        let table = books.instruct(caller, &Instruction::Settlement { day })?;
        for row in &table.rows {
            let text = |column: &str| {
                table
                    .cell(row, column)
                    .as_str()
                    .unwrap_or_default()
                    .to_owned()
            };
            let number = |column: &str| table.cell(row, column).as_i64().unwrap_or(0);
            rows.push(vec![
                Cell::Text(day.to_string()),
                Cell::Text(text("merchant")),
                Cell::Text(text("terminal")),
                Cell::Text(text("purpose")),
                Cell::Count(number("count")),
                Cell::Fen(number("amount_fen")),
                Cell::Count(number("late_count")),
                Cell::Fen(number("late_amount_fen")),
            ]);
        }
    }
    Ok(rows)
}

impl Format {
    fn write(self, rows: Vec<Vec<Cell>>) -> io::Result<Vec<u8>> {
        match self {
            Self::Xlsx => write_workbook(&HEADER, rows),
            Self::Csv => {
                let texts = |row: Vec<Cell>| row.into_iter().map(Cell::into_text).collect();
                let header = [Vec::from(HEADER.map(String::from))];
                let mut file = Vec::new();
                write_csv(
                    &mut file,
                    header.into_iter().chain(rows.into_iter().map(texts)),
                )?;
                Ok(file)
            }
        }
    }

    fn ending_and_media_type(self) -> (&'static str, &'static str) {
        match self {
            Self::Csv => ("csv", "text/csv; charset=utf-8"),
            Self::Xlsx => (
                "xlsx",
                "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
            ),
        }
    }
}

/// The settlements of a span of days, as CSV or as a workbook.
#[utoipa::path(get, path = "/v1/statement", params(Span), security(("token" = [])),
    responses((status = 200, content(("text/csv"), ("application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"))),
        (status = "4XX", body = Problem)))]
pub(crate) async fn statement(
    State(access): State<Access>,
    Authenticated(caller): Authenticated,
    span: Result<Query<Span>, QueryRejection>,
) -> Result<Response, ApiError> {
    let Query(span) = span.map_err(ApiError::invalid)?;
    if !(0..MOST_DAYS).contains(&(span.to - span.from).num_days()) {
        return Err(ApiError::invalid(format_args!(
            "a statement is of 1 to {MOST_DAYS} days"
        )));
    }
    let write = move |books: &Books| Ok(span.format.write(rows(books, &caller, span)?));
    let file = access.run(write).await?.map_err(ApiError::unavailable)?;
    let (ending, media_type) = span.format.ending_and_media_type();
    let name = format!(
        "attachment; filename=statement-{}-{}.{ending}",
        span.from, span.to
    );
    Ok((
        [(CONTENT_TYPE, media_type), (CONTENT_DISPOSITION, &name)],
        file,
    )
        .into_response())
}

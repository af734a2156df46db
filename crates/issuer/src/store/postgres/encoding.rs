//! Our values in PostgreSQL's binary forms.

use crate::{
    error::{StoreError, Stored},
    store::sql::{Row, Value},
};
use bytes::BytesMut;
use postgres::types::{IsNull, ToSql, Type, to_sql_checked};
use std::error::Error;

/// The signature, no flags and no extension.
const COPY_HEADER: &[u8] = b"PGCOPY\n\xFF\r\n\0\0\0\0\0\0\0\0\0";

impl From<postgres::Error> for StoreError {
    fn from(error: postgres::Error) -> Self {
        Self(match error.source() {
            Some(cause) => format!("{error}: {cause}"),
            None => error.to_string(),
        })
    }
}

pub(super) fn type_of(value: &Value) -> Type {
    match value {
        // The server works it out from the column.
        Value::Null => Type::UNKNOWN,
        Value::Integer(_) => Type::INT8,
        Value::Text(_) => Type::TEXT,
        Value::List(items) => match items.first() {
            Some(Value::Integer(_)) => Type::INT8_ARRAY,
            _ => Type::TEXT_ARRAY,
        },
    }
}

impl ToSql for Value {
    fn to_sql(
        &self,
        kind: &Type,
        output: &mut BytesMut,
    ) -> Result<IsNull, Box<dyn Error + Sync + Send>> {
        match self {
            Self::Null => Ok(IsNull::Yes),
            Self::Integer(integer) => integer.to_sql(kind, output),
            Self::Text(text) => text.to_sql(kind, output),
            Self::List(items) => items.to_sql(kind, output),
        }
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

pub(super) fn read_row(row: &postgres::Row) -> Stored<Row> {
    let value = |(index, column): (usize, &postgres::Column)| {
        let value = match *column.type_() {
            Type::INT8 => row.try_get::<_, Option<i64>>(index)?.map(Value::Integer),
            _ => row.try_get::<_, Option<String>>(index)?.map(Value::Text),
        };
        Ok(value.unwrap_or(Value::Null))
    };
    row.columns().iter().enumerate().map(value).collect()
}

/// All of a binary COPY. Each row is a count of fields, and each field a length and its bytes.
pub(super) fn copy_data(rows: &[Row]) -> Vec<u8> {
    let size = |value: &Value| 4 + value.str().map_or(8, str::len);
    let fields: usize = rows.iter().flatten().map(size).sum();
    let mut data = Vec::with_capacity(COPY_HEADER.len() + fields + 2 * rows.len() + 2);
    data.extend(COPY_HEADER);
    for row in rows {
        data.extend((row.len() as i16).to_be_bytes());
        for value in row {
            let mut put = |bytes: &[u8]| {
                data.extend((bytes.len() as i32).to_be_bytes());
                data.extend_from_slice(bytes);
            };
            match value {
                Value::Integer(integer) => put(&integer.to_be_bytes()),
                Value::Text(text) => put(text.as_bytes()),
                Value::Null | Value::List(_) => data.extend((-1_i32).to_be_bytes()),
            }
        }
    }
    data.extend((-1_i16).to_be_bytes());
    data
}

//! Lists come a page at a time. A page starts after a key, so none shifts while the books change.

use crate::{
    error::{BooksError, invalid},
    instruction::Table,
};
use serde::{Serialize, de::DeserializeOwned};

#[derive(Clone, Debug)]
pub struct Page {
    /// The `next` of the page before.
    pub after: Option<String>,
    pub limit: usize,
}

impl Page {
    pub const MOST_ROWS: usize = 10_000;
    pub const FIRST: Self = Self {
        after: None,
        limit: Self::MOST_ROWS,
    };

    /// The key of the last item that was given. The first page starts after the type's default.
    pub(crate) fn key<K: DeserializeOwned + Default>(&self) -> Result<K, BooksError> {
        let Some(cursor) = &self.after else {
            return Ok(K::default());
        };
        let json = hex::decode(cursor)
            .ok()
            .and_then(|bytes| String::from_utf8(bytes).ok());
        // PostgreSQL's text cannot hold a NUL, so no key has one.
        let json = json.filter(|json| !json.replace(r"\\", "").contains(r"\u0000"));
        match json.and_then(|json| serde_json::from_str(&json).ok()) {
            Some(key) => Ok(key),
            None => invalid("`after` is not the `next` of an earlier page of this list"),
        }
    }

    /// Where the page after these items starts, unless they did not fill theirs.
    pub(crate) fn next<T, K: Serialize>(
        &self,
        items: &[T],
        key: impl FnOnce(&T) -> K,
    ) -> Option<String> {
        let last = items.last().filter(|_| items.len() >= self.limit)?;
        serde_json::to_vec(&key(last)).ok().map(hex::encode_upper)
    }
}

/// Every page of a list, each fetched when it is asked for.
pub fn pages<E>(
    mut fetch: impl FnMut(&Page) -> Result<Table, E>,
) -> impl Iterator<Item = Result<Table, E>> {
    let mut page = Some(Page::FIRST);
    std::iter::from_fn(move || {
        let table = fetch(&page.take()?);
        if let Ok(Table {
            next: Some(next), ..
        }) = &table
        {
            page = Some(Page {
                after: Some(next.clone()),
                ..Page::FIRST
            });
        }
        Some(table)
    })
}

/// All the pages as one table, for a list that is known to be short.
pub fn whole<E>(fetch: impl FnMut(&Page) -> Result<Table, E>) -> Result<Table, E> {
    let mut whole = Table::default();
    for page in pages(fetch) {
        let page = page?;
        whole.columns = page.columns;
        whole.rows.extend(page.rows);
    }
    Ok(whole)
}

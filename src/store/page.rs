//! Listing by key, so that a page costs the same wherever it is and rows never shift between pages.

use super::sql::{Conditions, Row};
use super::{Result, Store};

#[derive(Clone, Debug)]
pub struct PageRequest<K> {
    pub size: usize,
    /// The `next` of the page before.
    pub after: Option<K>,
}

#[derive(Debug)]
pub struct Page<T, K> {
    pub items: Vec<T>,
    pub next: Option<K>,
}

impl Store {
    /// `query` ends in its `ORDER BY`, on the column that `key` reads.
    pub(super) async fn page<T, K>(
        &self,
        query: &str,
        conditions: Conditions,
        size: usize,
        item: fn(&Row) -> Result<T>,
        key: fn(&Row) -> Result<K>,
    ) -> Result<Page<T, K>> {
        let mut rows = self.database.fetch(&format!("{query} LIMIT {}", size + 1), conditions.params).await?;
        let more = rows.len() > size;
        rows.truncate(size);
        Ok(Page {
            next: rows.last().filter(|_| more).map(key).transpose()?,
            items: rows.iter().map(item).collect::<Result<_>>()?,
        })
    }
}

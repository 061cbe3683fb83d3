//! The keys that sign tickets.

use super::sql::params;
use super::writer::Priority;
use super::{Result, Store};
use crate::domain::secret::Secret;
use crate::domain::time::Time;

impl Store {
    /// The private keys, newest first. `first` is stored if there is none yet.
    pub async fn signing_keys(&self, first: Secret, now: Time) -> Result<Vec<Secret>> {
        self.writer
            .write(Priority::Normal, move |tx| {
                Box::pin(async move {
                    let insert = "INSERT INTO signing_keys (private_key, created_at)
                                  SELECT $1, $2 WHERE NOT EXISTS (SELECT 1 FROM signing_keys)";
                    tx.execute(insert, params![first.expose(), now]).await?;
                    let rows = tx.fetch("SELECT private_key FROM signing_keys ORDER BY seq DESC", params![]).await?;
                    rows.iter().map(|row| row.text::<String>("private_key").map(Secret::new)).collect()
                })
            })
            .await
    }
}

//! The service's private keys.

use super::sql::{Row, params};
use super::writer::Priority;
use super::{Result, Store, Topic};
use crate::domain::audit::Event;
use crate::domain::secret::Secret;
use crate::domain::ticket::StoredKey;
use crate::domain::time::Time;

impl Store {
    /// Stores `private` unless there is a key already.
    pub async fn first_key(&self, private: Secret, now: Time) -> Result<()> {
        let insert = "INSERT INTO signing_keys (private_key, created_at) SELECT $1, $2 WHERE NOT EXISTS (SELECT 1 FROM signing_keys)";
        self.execute(Priority::Normal, insert.into(), params![private.expose(), now]).await.map(drop)
    }

    /// Stores `private` as the OpenClaw device key, unless there is one already.
    pub async fn first_device_key(&self, private: Secret) -> Result<()> {
        let insert = "INSERT INTO device_key (id, private_key) VALUES (1, $1) ON CONFLICT DO NOTHING";
        self.execute(Priority::Normal, insert.into(), params![private.expose()]).await.map(drop)
    }

    pub async fn device_key(&self) -> Result<Option<Secret>> {
        let rows = self.database.fetch("SELECT private_key FROM device_key", params![]).await?;
        rows.first().map(|row| row.text::<String>("private_key").map(Secret::new)).transpose()
    }

    /// The one that signs, then those that still verify.
    pub async fn keys(&self, now: Time) -> Result<Vec<StoredKey>> {
        let query = "SELECT * FROM signing_keys WHERE valid_until IS NULL OR valid_until > $1 ORDER BY seq DESC";
        let key = |row: &Row| {
            let private = Secret::new(row.text::<String>("private_key")?);
            Ok(StoredKey { private, created_at: row.time("created_at")?, valid_until: row.maybe_time("valid_until")? })
        };
        self.database.fetch(query, params![now]).await?.iter().map(key).collect()
    }

    /// Makes `private` the key that signs. The others verify until `others_until` at the latest.
    pub async fn rotate_key(&self, private: Secret, others_until: Time, event: Event) -> Result<()> {
        self.writer
            .write(Priority::Urgent, move |tx| {
                Box::pin(async move {
                    let retire =
                        "UPDATE signing_keys SET valid_until = $1 WHERE valid_until IS NULL OR valid_until > $1";
                    tx.execute(retire, params![others_until]).await?;
                    let insert = "INSERT INTO signing_keys (private_key, created_at) VALUES ($1, $2)";
                    tx.execute(insert, params![private.expose(), event.at]).await?;
                    tx.announce(Topic::Keys);
                    tx.record(event);
                    Ok(())
                })
            })
            .await
    }
}

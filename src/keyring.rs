//! The signing keys in use, held in memory for the connect path.

use std::sync::{Arc, PoisonError, RwLock};

use crate::api_error::{ApiError, Code};
use crate::domain::audit::Event;
use crate::domain::ticket::{BadKey, LEEWAY, MAX_TTL, SigningKey};
use crate::domain::time::Time;
use crate::store::Store;

/// Keys that verify at one time.
const MAX_KEYS: usize = 32;

pub struct Keyring {
    store: Store,
    /// Never empty. The first one signs.
    keys: RwLock<Arc<[SigningKey]>>,
    /// Keeps an older reading from replacing a newer one.
    rotating: tokio::sync::Mutex<()>,
}

impl From<BadKey> for ApiError {
    fn from(error: BadKey) -> Self {
        Code::Internal.because(error.to_string())
    }
}

async fn read(store: &Store) -> Result<Arc<[SigningKey]>, ApiError> {
    let keys: Arc<[_]> = store.keys(Time::now()).await?.iter().map(SigningKey::load).collect::<Result<_, _>>()?;
    if keys.is_empty() { Err(BadKey.into()) } else { Ok(keys) }
}

impl Keyring {
    /// Makes the first key if there is none.
    pub async fn load(store: Store) -> Result<Self, ApiError> {
        store.first_key(SigningKey::generate()?, Time::now()).await?;
        Ok(Self { keys: RwLock::new(read(&store).await?), store, rotating: Default::default() })
    }

    /// May include keys that have lapsed since; see [`SigningKey::verifies_at`].
    pub fn keys(&self) -> Arc<[SigningKey]> {
        self.keys.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Signs with a new key from now on. The old ones outlast every ticket that they signed, unless
    /// `revoke_old` ends them at once.
    pub async fn rotate(self: Arc<Self>, revoke_old: bool, event: Event) -> Result<(), ApiError> {
        // A task, so that a caller who gives up cannot leave the store ahead of the keys in use.
        let rotation = tokio::spawn(async move {
            let _turn = self.rotating.lock().await;
            let now = event.at;
            if !revoke_old && self.keys().iter().filter(|key| key.verifies_at(now)).count() >= MAX_KEYS {
                return Err(Code::RateLimited
                    .because(format!("{MAX_KEYS} keys are in use; wait 11 minutes, or revoke the old ones")));
            }
            self.store
                .rotate_key(SigningKey::generate()?, if revoke_old { now } else { now + MAX_TTL + LEEWAY }, event)
                .await?;
            let keys = read(&self.store).await?;
            *self.keys.write().unwrap_or_else(PoisonError::into_inner) = keys;
            Ok(())
        });
        rotation.await.map_err(|error| Code::Internal.because(error.to_string()))?
    }
}

//! Caching what is slow to get, with one loader at a time.

use std::time::Duration;

use tokio::time::Instant;

use super::read::Found;
use super::{Backoff, Client, Expiry, LoadError};
use crate::native::Write;

impl Client {
    /// The value under `key`. If it is missing, one caller in the whole cluster runs its `load`
    /// and stores the result, and the others wait for that.
    ///
    /// If the key is written or deleted while `load` runs, the result is returned but not stored,
    /// since it may be out of date. If `load` fails, the next caller takes its turn at once. If it
    /// has not finished after `max_load_time`, the next caller starts beside it.
    pub async fn get_or_load<E, F: Future<Output = Result<Vec<u8>, E>>>(
        &self,
        key: impl AsRef<[u8]>,
        expiry: Expiry,
        max_load_time: Duration,
        load: impl FnOnce() -> F,
    ) -> Result<Vec<u8>, LoadError<E>> {
        // Deadlines are whole seconds, so the first may be nearly over.
        let life = max_load_time.saturating_add(Duration::from_secs(1));
        let (key, mut backoff) = (key.as_ref(), Backoff::default());
        let mut waited_for: Option<(u64, Instant)> = None;
        let cas = loop {
            let claim = Some(Expiry::After(life).exptime());
            match self.core.read(key, claim, self.core.deadline()).await? {
                Found::Item { item, .. } => return Ok(item.value),
                Found::Won { cas } => break Some(cas),
                Found::Nothing => break None,
                Found::Claimed { cas } => {
                    waited_for.take_if(|(known, _)| *known != cas);
                    // A claim on a stale item does not expire, and its loader may have gone.
                    if waited_for.get_or_insert((cas, Instant::now())).1.elapsed() > life {
                        self.core.write(key, Write::Delete { cas: Some(cas) }).await?;
                    }
                    backoff.pause().await;
                }
            }
        };
        let loaded = load().await;
        // A failure here costs only another load, once the claim has expired.
        match (cas, &loaded) {
            (Some(cas), Ok(value))
                if self.compare_and_swap(key, cas, value, expiry).await.is_ok() => {}
            (Some(_), _) => drop(self.core.write(key, Write::Delete { cas }).await),
            (None, _) => {}
        }
        loaded.map_err(LoadError::Loader)
    }
}

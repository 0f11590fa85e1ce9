//! Lets one replica at a time change the tokens.

use std::pin::pin;

use tokio::time::sleep;

use super::keeper::{Keeper, SOON, TICK};

impl Keeper {
    /// Awaits a call while keeping the lease and following the other replicas.
    pub async fn during<T>(&mut self, call: impl Future<Output = T>) -> T {
        let mut call = pin!(call);
        loop {
            match tokio::time::timeout(TICK, &mut call).await {
                Ok(outcome) => return outcome,
                Err(_) if self.replica.is_shared() => {
                    self.try_lease().await;
                    self.sync().await;
                }
                Err(_) => {}
            }
        }
    }

    /// Waits for the lease while it is still `wanted`, and leaves the record up to date.
    pub async fn lease(&mut self, wanted: impl Fn(&Self) -> bool) {
        while self.replica.is_shared() {
            let held = self.try_lease().await;
            self.sync().await;
            if held || !wanted(self) {
                break;
            }
            sleep(SOON).await;
        }
    }

    /// With Redis down, every replica acts for itself.
    async fn try_lease(&mut self) -> bool {
        let Some(shared) = self.replica.store.shared() else { return true };
        self.leased = shared.lease().await.unwrap_or(true);
        self.leased
    }

    pub async fn release(&mut self) {
        if let Some(shared) =
            self.replica.store.shared().filter(|_| std::mem::take(&mut self.leased))
        {
            shared.release().await;
        }
    }
}

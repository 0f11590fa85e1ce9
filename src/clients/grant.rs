//! What one credential of a client may do, in a form that a reload can take back from running requests.

use std::collections::HashMap;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::Client;
use crate::config::Credential;
use crate::wme::Api;

/// A client, as proved by one of its credentials.
pub struct Grant {
    pub client: Arc<Client>,
    /// Cancelled when the credential or the client is withdrawn, and all rights with it.
    held: CancellationToken,
    /// By API.
    permissions: [Option<CancellationToken>; Api::ALL.len()],
}

/// The grants of one reading of the settings, by client and credential. The anonymous client has none.
#[derive(Default)]
pub(super) struct Grants(HashMap<(String, Option<Credential>), Arc<Grant>>);

impl Grant {
    /// `None` if it may not use the API, or is paused. The token is cancelled when it no longer may.
    pub fn permits(&self, api: Api) -> Option<&CancellationToken> {
        self.permissions[api as usize].as_ref()
    }

    pub fn is_withdrawn(&self) -> bool {
        self.held.is_cancelled()
    }
}

impl Grants {
    /// The new grant keeps the rights of the client's grant in `earlier`, so that requests which hold those run on.
    pub fn issue(
        &mut self,
        client: &Arc<Client>,
        credential: Option<&Credential>,
        earlier: &Self,
    ) -> Arc<Grant> {
        let key = (client.settings.name.clone(), credential.cloned());
        let previous = earlier.0.get(&key);
        let held = previous.map(|grant| grant.held.clone()).unwrap_or_default();
        let permission = |api| {
            let kept = previous.and_then(|grant| grant.permits(api)).cloned();
            kept.unwrap_or_else(|| held.child_token())
        };
        let may_use =
            |api| client.meter.pause.load().is_none() && client.settings.apis.contains(&api);
        let permissions = Api::ALL.map(|api| may_use(api).then(|| permission(api)));
        let grant = Grant { client: client.clone(), held, permissions };
        // A credential may be listed twice.
        self.0.entry(key).or_insert(Arc::new(grant)).clone()
    }

    /// Cancels whatever `new` does not keep.
    pub fn replace_with(&mut self, new: Self) {
        for (key, old) in std::mem::replace(self, new).0 {
            let Some(successor) = self.0.get(&key) else {
                old.held.cancel();
                continue;
            };
            let lost = Api::ALL.into_iter().filter(|api| successor.permits(*api).is_none());
            lost.filter_map(|api| old.permits(api)).for_each(CancellationToken::cancel);
        }
    }
}

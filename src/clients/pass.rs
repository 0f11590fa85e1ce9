//! What one credential of a client may do, in a form that a reload can take back from running requests.

use std::collections::HashMap;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::Client;
use crate::config::Credential;
use crate::wme::Api;

/// A client, as proved by one of its credentials.
pub struct Pass {
    pub client: Arc<Client>,
    /// Cancelled when the credential or the client is withdrawn, and all rights with it.
    held: CancellationToken,
    /// By API.
    rights: [Option<CancellationToken>; Api::ALL.len()],
}

/// The passes of one reading of the settings, by client and credential. The anonymous client has none.
#[derive(Default)]
pub(super) struct Passes(HashMap<(String, Option<Credential>), Arc<Pass>>);

impl Pass {
    /// `None` if it may not use the API. The token is cancelled when it no longer may.
    pub fn right_to(&self, api: Api) -> Option<&CancellationToken> {
        self.rights[api as usize].as_ref()
    }

    pub fn is_withdrawn(&self) -> bool {
        self.held.is_cancelled()
    }
}

impl Passes {
    /// It keeps the rights of its forerunner in `earlier`, so that requests which hold those run on.
    pub fn issue(
        &mut self,
        client: &Arc<Client>,
        credential: Option<&Credential>,
        earlier: &Self,
    ) -> Arc<Pass> {
        let key = (client.settings.name.clone(), credential.cloned());
        let forerunner = earlier.0.get(&key);
        let held = forerunner.map(|pass| pass.held.clone()).unwrap_or_default();
        let right = |api| {
            let kept = forerunner.and_then(|pass| pass.right_to(api)).cloned();
            kept.unwrap_or_else(|| held.child_token())
        };
        let rights = Api::ALL.map(|api| client.settings.apis.contains(&api).then(|| right(api)));
        let pass = Pass { client: client.clone(), held, rights };
        // A credential may be listed twice.
        self.0.entry(key).or_insert(Arc::new(pass)).clone()
    }

    /// Cancels whatever `new` does not keep.
    pub fn give_way_to(&mut self, new: Self) {
        for (key, old) in std::mem::replace(self, new).0 {
            let Some(successor) = self.0.get(&key) else {
                old.held.cancel();
                continue;
            };
            let lost = Api::ALL.into_iter().filter(|api| successor.right_to(*api).is_none());
            lost.filter_map(|api| old.right_to(api)).for_each(CancellationToken::cancel);
        }
    }
}

//! How `health` and `admin` find a running proxy.
//!
//! The proxy keeps its old settings when the file is spoiled, so these commands must not give up
//! either: one of them decides whether a container is healthy, and the other stops a leak.

use std::path::PathBuf;

use rustls::pki_types::CertificateDer;

use super::credentials::check_bearer;
use super::settings::Settings;
use super::values::{Address, Chain, Value};
use super::{Error, Sources, State, account_id, keys};
use crate::base::{Origin, Secret};
use crate::net::local_url;

/// The settings that lead to the admin port. They do not include the account's secrets.
pub struct Local {
    /// The admin port, if a setting places it.
    pub configured: Option<Origin>,
    pub default: Origin,
    pub certificate: Option<CertificateDer<'static>>,
    pub state_dir: PathBuf,
    /// Empty if the settings name none.
    pub username: String,
    pub account_id: Option<String>,
    pub token: Result<Option<Secret>, Error>,
    /// The first mistake that was met and worked around.
    pub fault: Option<Error>,
}

impl Local {
    pub fn load(sources: &Sources) -> Result<Self, Error> {
        let mut faults = Vec::new();
        let mut settings =
            match Settings::gather(sources).and_then(|all| all.mistakes().map_or(Ok(all), Err)) {
                Ok(settings) => settings,
                Err(fault) => {
                    faults.push(fault);
                    Settings::salvage(sources)?
                }
            };
        let chain = settings.value("admin.tls.cert_file").map_err(|fault| faults.push(fault));
        let Chain(chain) = chain.unwrap_or_default();
        let certificate = chain.into_iter().next();
        let address = settings.value::<Address>("admin.listen").map_err(|fault| faults.push(fault));
        let state_dir = State::dir_or_usual(settings.value("state.dir")?);
        let token = settings.value::<Option<Secret>>("admin.token").and_then(|token| {
            check_bearer("admin.token", token.as_ref(), &settings).map(|()| token)
        });
        let username = settings.value::<String>("account.username")?.to_lowercase();
        let auth_url = settings.value::<Option<Origin>>("upstream.auth_url").ok().flatten();
        let url = |Address(address)| {
            Origin::parse(&local_url(address, certificate.is_some()))
                .map_err(|rule| settings.error("admin.listen", rule))
        };
        let configured = address
            .ok()
            .filter(|address| !settings.is_default("admin.listen") && address.0.port() != 0);
        let default = keys::find("admin.listen").and_then(|key| key.default).unwrap_or_default();
        Ok(Self {
            configured: configured.map(url).transpose()?,
            default: url(Address::parse(default).map_err(Error)?)?,
            certificate,
            state_dir,
            account_id: auth_url.map(|auth_url| account_id(&username, &auth_url)),
            username,
            token,
            fault: faults.into_iter().next(),
        })
    }
}

//! `key`: makes a client key.

use super::say;
use crate::app::Error;
use crate::config::{self, Secret};

pub fn key(name: &str, apis: Option<&str>) -> Result<(), Error> {
    let name = config::client_name(name).map_err(|rule| config::Error(rule.to_owned()))?;
    let apis = apis
        .map(config::apis)
        .transpose()
        .map_err(|rule| config::Error(format!("--apis {rule}")))?;
    let key = Secret::generate("wmep_")?;
    let hash = hex::encode(key.sha256());
    say(format_args!(
        "# Give this key to the service. It is not stored, and cannot be shown again:\n#   {}",
        key.expose()
    ));
    say(format_args!(
        "# Put the lines below, which hold no secret, in proxy.toml:\n\n[clients.{name}]\nkey_sha256 = \"{hash}\""
    ));
    if let Some(apis) = apis {
        say(format_args!("apis = {:?}", apis.iter().map(|api| api.name()).collect::<Vec<_>>()));
    }
    Ok(())
}

//! Asks for secrets: hidden on a terminal, and otherwise one line of standard input each.

use std::io::{self, BufRead, IsTerminal, Read};

use crate::app::Error;
use crate::config;

pub fn secret(what: &str) -> Result<String, Error> {
    let answer = if io::stdin().is_terminal() {
        rpassword::prompt_password(format!("Enter the {what}: "))?
    } else {
        let mut line = String::new();
        io::stdin().lock().take(64 << 10).read_line(&mut line)?;
        line.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).to_owned()
    };
    if answer.is_empty() {
        return Err(config::Error(format!(
            "the {what} is missing; type it at the prompt, or send it as a line on standard input"
        ))
        .into());
    }
    Ok(answer)
}

/// Asked twice on a terminal, since a typo would become the account's password.
pub fn new_password() -> Result<String, Error> {
    let password = secret("new password")?;
    if io::stdin().is_terminal() && secret("new password again")? != password {
        return Err(config::Error(
            "the two passwords differ, so nothing was changed; try again".to_owned(),
        )
        .into());
    }
    Ok(password)
}

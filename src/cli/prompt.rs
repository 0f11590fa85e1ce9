//! Asks at a terminal, secrets hidden. Without one, each answer is a line of standard input.

use std::io::{self, BufRead, IsTerminal, Read, Write};

use crate::app::Error;
use crate::base::blocking;
use crate::base::clock::secs;
use crate::config;

pub fn secret(what: &str) -> Result<String, Error> {
    let answer = if io::stdin().is_terminal() {
        rpassword::prompt_password(format!("Enter the {what}: "))?
    } else {
        read_line()?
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

/// Anything but yes is no, and so is a pipe that stays silent, as under `docker exec -i`.
pub async fn agrees(question: &str) -> bool {
    let _ = write!(io::stderr(), "{question} [y/N] ");
    let is_yes = |line: String| matches!(line.trim().to_lowercase().as_str(), "y" | "yes");
    let answer = async { blocking(read_line).await.is_ok_and(is_yes) };
    if io::stdin().is_terminal() {
        return answer.await;
    }
    let agrees = tokio::time::timeout(secs(5), answer).await.unwrap_or(false);
    let echo = if agrees { "yes" } else { "no (to agree, send y on standard input)" };
    let _ = writeln!(io::stderr(), "{echo}");
    agrees
}

fn read_line() -> io::Result<String> {
    let mut line = String::new();
    io::stdin().lock().take(64 << 10).read_line(&mut line)?;
    Ok(line.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).to_owned())
}

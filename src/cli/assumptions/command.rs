//! `check --assumptions`: the question before it, its progress, and its report.
//!
//! Only the report goes to standard output, so that it can be saved and passed on.

use std::io::{self, Write};
use std::time::Instant;

use bytesize::ByteSize;
use serde_json::json;

use super::super::guest::Guest;
use super::super::{guest, prompt, say};
use super::{AssumptionVerdict, DOWNLOAD_BYTES, Download, LOOKUPS, Line, Obstacle, Step};
use crate::app::Error;
use crate::base::clock::Clock;
use crate::cli::assumptions;
use crate::config::{Config, Sources};
use crate::store::{Role, Store};

const VERDICTS: [(AssumptionVerdict, &str); 3] = [
    (AssumptionVerdict::Holds, "holds"),
    (AssumptionVerdict::NotTried, "not tried"),
    (AssumptionVerdict::DoesNotHold, "does not hold"),
];

pub async fn check(sources: &Sources, as_json: bool) -> Result<(), Error> {
    let config = Config::load(sources)?;
    tell(format_args!(
        "This tries what the proxy assumes against {}. It takes up to 5 minutes, and spends:
  - at most {LOOKUPS} on-demand lookups, and some listings and HEADs, which have no quota
  - one realtime connection at a time, for events with a few small fields
  - if you agree, 1 chunk download, of which it reads at most {:.0}
It changes no password and revokes nothing. It uses the stored token, or else logs in once.",
        config.upstream.api_url,
        ByteSize(DOWNLOAD_BYTES),
    ));
    let download = match prompt::agrees("Make the chunk download?").await {
        true => Download::Allowed,
        false => Download::Declined,
    };
    let began = Instant::now();
    let progress = move |step| {
        let seconds = began.elapsed().as_secs();
        match step {
            Step::Trying(what) => tell(format_args!("[{seconds:>3} s] trying {what}")),
            Step::Waiting(time, why) => {
                tell(format_args!("[{seconds:>3} s] waiting {:.0} s {why}", time.as_secs_f64()))
            }
        }
    };
    let lines = try_assumptions(&config, Clock::default(), download, progress).await?;
    if let Some(warning) = guest::ownership_warning(&config) {
        tell(format_args!("Warning: {warning}."));
    }

    let count = |verdict| lines.iter().filter(|line| line.result == verdict).count();
    let [held, untried, broken] = VERDICTS.map(|(verdict, _)| count(verdict));
    if as_json {
        let version = env!("CARGO_PKG_VERSION");
        let summary = json!({"holds": held, "not_tried": untried, "does_not_hold": broken});
        say(format_args!(
            "{:#}",
            json!({"version": version, "summary": summary, "assumptions": lines})
        ));
    } else {
        print(&lines);
        say(format_args!("Hold: {held}. Do not hold: {broken}. Not tried: {untried}."));
    }
    if broken > 0 {
        let cure = "the report says what that means, and which settings make it safe";
        return Err(Error::Other(format!("not every assumption holds; {cure}")));
    }
    Ok(())
}

pub async fn try_assumptions(
    config: &Config,
    clock: Clock,
    download: Download,
    progress: impl Fn(Step) + Send + Sync + 'static,
) -> Result<Vec<Line>, Error> {
    let store = Store::open(config, Role::Guest)?;
    let Guest { connector, auth, tokens } = Guest::connect(config, &store, clock.clone()).await?;
    let parts = assumptions::Parts {
        api: config.upstream.api_url.clone(),
        realtime: config.upstream.realtime_url.clone(),
        connector,
        auth,
        tokens: tokens.clone(),
        clock,
        progress: Box::new(progress),
    };
    let outcome = assumptions::run(parts, download).await;
    tokens.settle().await;
    outcome.map_err(|Obstacle(reason)| Error::Other(format!("nothing could be tried: {reason}")))
}

/// The worst come last, where a terminal shows them.
fn print(lines: &[Line]) {
    for (verdict, words) in VERDICTS {
        for line in lines.iter().filter(|line| line.result == verdict) {
            let name = json!(line.name);
            let name = name.as_str().unwrap_or_default();
            say(format_args!("{words:<15}{name}: {}", line.assumption));
            let more = |text: &str| say(format_args!("{:15}  {text}", ""));
            more(&line.detail);
            let Some(consequence) = line.consequence else { continue };
            more(consequence);
            match line.safe_settings {
                [] => more("No setting is called for."),
                settings => more(&format!("Safe with: {}", settings.join(", "))),
            }
        }
    }
    say("");
}

fn tell(text: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

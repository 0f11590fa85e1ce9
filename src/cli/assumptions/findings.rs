//! What the trials have found, and the report that is made of it.
//!
//! Evidence is our own words and numbers. It never quotes upstream, so it cannot hold a secret.

use std::collections::BTreeMap;
use std::sync::Mutex;

use http::StatusCode;
use serde::Serialize;

use super::rows::{Kind, Name, ROWS, Row};
use crate::base::lock;
use crate::net::SendError;

/// From best to worst. A row with several trials takes the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum AssumptionVerdict {
    Holds,
    NotTried,
    DoesNotHold,
}

/// What one trial showed.
#[derive(Clone)]
pub struct Finding {
    verdict: AssumptionVerdict,
    evidence: String,
    /// The assumption fails, but by so little, or in such a way, that the row's settings would not help.
    is_tolerated: bool,
}

/// Why a trial came to no result.
#[derive(Clone, Debug)]
pub struct Obstacle(pub String);

pub type Trial = Result<Finding, Obstacle>;

#[derive(Default)]
pub struct Findings(Mutex<BTreeMap<Name, Vec<Finding>>>);

/// One row of the report.
#[derive(Serialize)]
pub struct Line {
    pub name: Name,
    pub assumption: &'static str,
    pub result: AssumptionVerdict,
    /// What was seen, or why it was not tried.
    pub detail: String,
    /// Only where it does not hold.
    pub consequence: Option<&'static str>,
    pub safe_settings: &'static [&'static str],
}

pub fn holds(evidence: impl Into<String>) -> Trial {
    Ok(Finding {
        verdict: AssumptionVerdict::Holds,
        evidence: evidence.into(),
        is_tolerated: false,
    })
}

pub fn fails(evidence: impl Into<String>) -> Trial {
    Ok(Finding {
        verdict: AssumptionVerdict::DoesNotHold,
        evidence: evidence.into(),
        is_tolerated: false,
    })
}

/// The assumption fails, and no setting is called for.
pub fn fails_mildly(evidence: impl Into<String>) -> Trial {
    fails(evidence).map(|finding| Finding { is_tolerated: true, ..finding })
}

pub fn obstacle<T>(reason: impl Into<String>) -> Result<T, Obstacle> {
    Err(Obstacle(reason.into()))
}

pub fn unexpected<T>(what: &str, status: StatusCode) -> Result<T, Obstacle> {
    Err(Obstacle::of_status(what, status))
}

impl Obstacle {
    /// An answer that says nothing about an assumption.
    pub fn of_status(what: &str, status: StatusCode) -> Self {
        Self(match status.as_u16() {
            403 => format!("the account's plan lacks {what}"),
            429 => format!("upstream answered 429 for {what}: a quota is spent, or it is busy"),
            status => format!("upstream answered {status} for {what}"),
        })
    }
}

impl Findings {
    pub fn note(&self, name: Name, trial: Trial) {
        let untried = |Obstacle(evidence)| Finding {
            verdict: AssumptionVerdict::NotTried,
            evidence,
            is_tolerated: false,
        };
        lock(&self.0).entry(name).or_default().push(trial.unwrap_or_else(untried));
    }

    /// Notes that these rows' remaining trials will not be made.
    pub fn give_up(&self, names: &[Name], obstacle: &Obstacle) {
        for name in names {
            self.note(*name, Err(obstacle.clone()));
        }
    }

    pub fn report(&self) -> Vec<Line> {
        let all = lock(&self.0);
        ROWS.iter().map(|row| line(row, all.get(&row.name).map_or(&[], Vec::as_slice))).collect()
    }
}

fn line(row: &Row, findings: &[Finding]) -> Line {
    let result =
        findings.iter().map(|found| found.verdict).max().unwrap_or(AssumptionVerdict::NotTried);
    let mut line = Line {
        name: row.name,
        assumption: row.claim,
        result,
        detail: detail(result, findings),
        consequence: None,
        safe_settings: &[],
    };
    match row.kind {
        Kind::Untriable(reason) => line.detail = reason.to_owned(),
        Kind::Triable { harm, settings } if result == AssumptionVerdict::DoesNotHold => {
            line.consequence = Some(harm);
            let is_serious = |found: &Finding| found.verdict == result && !found.is_tolerated;
            if findings.iter().any(is_serious) {
                line.safe_settings = settings;
            }
        }
        Kind::Triable { .. } => {}
    }
    line
}

/// What decided the result, and for a row that was tried in part, the part that held.
fn detail(result: AssumptionVerdict, findings: &[Finding]) -> String {
    let join = |verdict| {
        let found = findings.iter().filter(|found| found.verdict == verdict);
        let mut texts: Vec<_> = found.map(|found| found.evidence.as_str()).collect();
        texts.dedup();
        texts.join("; ")
    };
    match join(AssumptionVerdict::Holds) {
        held if result == AssumptionVerdict::NotTried && !held.is_empty() => {
            format!("{}. This part holds: {held}", join(result))
        }
        _ => join(result),
    }
}

impl From<SendError> for Obstacle {
    fn from(error: SendError) -> Self {
        Self(error.to_string())
    }
}

//! Trials of lookups, and of how they are counted.

use bytes::Bytes;
use http::{HeaderValue, Method, Response, header};
use serde_json::{Value, json};

use super::account::{self, Counted, Counter};
use super::findings::{Obstacle, Trial, fails, holds, obstacle, unexpected};
use super::rows::Name;
use super::session::{Session, post, request};
use crate::net::UpstreamRequest;
use crate::wme::lookup::plain_query;
use crate::wme::{Quota, Quotas};

const ON_DEMAND: &str = "on-demand lookups";
const DIFFERENCES: &str = "GET or POST, Accept-Language, User-Agent or Referer";
/// What the lookup cache keeps apart, or leaves out of the request.
const KNOWN_VARIANTS: [&str; 5] =
    ["content-type", "accept", "accept-encoding", "origin", "access-control-request-"];

pub async fn run(session: &Session) -> Counted {
    let findings = &session.findings;
    session.announce("lookups, and how they are counted");
    for path in ["/v2/codes", "/v2/namespaces"] {
        findings.note(Name::OpenPaths, open_path(session, path).await);
    }
    let (trial, quotas) = account::quota_report(session).await;
    findings.note(Name::QuotaReport, trial);
    let counter = match quotas {
        Some(_) => Counter::read(session, Quota::OnDemand).await,
        None => obstacle("upstream's counts cannot be read"),
    };
    let variants = article_variants(session).await;
    let were_made = variants.clone().map(drop);
    findings.note(Name::LookupVariants, variants);
    findings.note(Name::LookupVariants, metadata_variants(session).await);

    let counting = async {
        let mut counter = counter?;
        were_made?;
        let rise = counter.rise().await?;
        Ok((counter, rise > 0))
    };
    let (mut counter, is_counted) = counting.await.inspect_err(|obstacle: &Obstacle| {
        findings.give_up(&[Name::FreePlan, Name::FailuresCount], obstacle);
    })?;
    findings.note(Name::FreePlan, free_plan(quotas.as_ref(), is_counted));
    if !is_counted {
        let uncounted = Obstacle("upstream does not count this account's requests".to_owned());
        findings.give_up(&[Name::FailuresCount], &uncounted);
        return Err(uncounted);
    }
    findings.note(Name::FailuresCount, missing_title(session, &mut counter).await);
    Ok(())
}

async fn open_path(session: &Session, path: &str) -> Trial {
    let status = session.ask(&request(Method::GET, path)?).await?.status();
    match status.as_u16() {
        status @ (200 | 403) => holds(format!("{path} answered {status}")),
        429 | 500.. => unexpected(path, status),
        status => fails(format!("{path} answered {status}")),
    }
}

fn free_plan(quotas: Option<&Quotas>, is_counted: bool) -> Trial {
    match (quotas.and_then(Quotas::is_free), is_counted) {
        (None, _) => obstacle("/v1/get-user does not name the account's plan"),
        (Some(true), true) => holds("this account has the free plan, and its lookups were counted"),
        (Some(false), false) => holds("this account has another plan, and nothing was counted"),
        (Some(true), false) => fails("this account has the free plan, but nothing was counted"),
        (Some(false), true) => fails("this account has another plan, but its lookups were counted"),
    }
}

async fn missing_title(session: &Session, counter: &mut Counter<'_>) -> Trial {
    let path = format!("/v2/articles/Missing_{:x}?fields=name", fastrand::u64(..));
    let status = session.ask(&request(Method::GET, &path)?).await?.status();
    if status != 404 {
        return unexpected("a title that does not exist", status);
    }
    counter.expect_one("a lookup that got 404").await
}

async fn article_variants(session: &Session) -> Trial {
    // One project and lasting fields, so that neither the order of projects nor an edit can differ.
    let body = json!({
        "fields": ["name", "identifier", "url", "in_language.identifier"],
        "filters": [{"field": "is_part_of.identifier", "value": "enwiki"}],
        "limit": 1,
    });
    variants(session, ON_DEMAND, post("/v2/articles/Earth", &body)?).await
}

async fn metadata_variants(session: &Session) -> Trial {
    variants(session, "metadata lookups", request(Method::GET, "/v2/languages/en")?).await
}

/// Asks twice as two different callers would, and a third time if the answers differ.
async fn variants(session: &Session, what: &str, plain: UpstreamRequest) -> Trial {
    // The other method, with the parameters where that has them.
    let mut dressed = match plain_query(&plain).filter(|_| plain.method == Method::POST) {
        Some(query) => request(Method::GET, &format!("{}?{query}", plain.target))?,
        None => post(plain.target.path(), &json!({}))?,
    };
    for (name, value) in [
        ("accept", "*/*"),
        ("accept-language", "de"),
        ("user-agent", "wme-proxy-check"),
        ("referer", "https://example.org/"),
        ("x-request-id", "wme-proxy-check"),
    ] {
        dressed.headers.insert(name, HeaderValue::from_static(value));
    }
    let first = session.ask(&plain).await?;
    let expected = content(what, &first)?;
    if varies_by_more(&first) {
        return fails(format!("the Vary header of {what} names another header"));
    }
    if content(what, &session.ask(&dressed).await?)? == expected {
        return holds(format!("{what} did not vary with {DIFFERENCES}"));
    }
    if content(what, &session.ask(&plain).await?)? != expected {
        return obstacle(format!("{what} differed even for the same request"));
    }
    fails(format!("{what} varied with {DIFFERENCES}"))
}

/// Parsed, as upstream writes keys in any order.
fn content(what: &str, reply: &Response<Bytes>) -> Result<Value, Obstacle> {
    if reply.status() != 200 {
        return unexpected(what, reply.status());
    }
    serde_json::from_slice(reply.body()).or(obstacle(format!("the answer to {what} is not JSON")))
}

fn varies_by_more(reply: &Response<Bytes>) -> bool {
    let values = reply.headers().get_all(header::VARY).iter();
    let mut names = values.flat_map(|value| value.to_str().unwrap_or("*").split(','));
    let is_known = |name: &str| {
        let fits =
            |known: &&str| name == *known || (known.ends_with('-') && name.starts_with(known));
        name.is_empty() || KNOWN_VARIANTS.iter().any(fits)
    };
    names.any(|name| !is_known(&name.trim().to_lowercase()))
}

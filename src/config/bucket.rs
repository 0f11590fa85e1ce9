//! `downloads.cache_url`, and the variables that lead to an S3 bucket.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::path::{Component, PathBuf};

use http::Uri;
use percent_encoding::percent_decode_str;

use super::Error;
use super::values::{Parsed, Value};
use crate::base::{Origin, Secret};

pub const AWS_PREFIX: &str = "AWS_";
const FORMS: &str = "must look like s3://BUCKET/PREFIX or file:///FOLDER";

/// Where replicas keep the blocks of downloads.
#[derive(Clone, Debug, PartialEq)]
pub enum Bucket {
    S3 {
        name: String,
        /// Without a slash at either end. It may be empty.
        prefix: String,
        /// The `AWS_*` variables, by name.
        variables: BTreeMap<String, Secret>,
    },
    /// An absolute path.
    Folder(PathBuf),
}

impl Value for Option<Bucket> {
    fn parse(url: &str) -> Parsed<Self> {
        Ok(Bucket::parse(url)?)
    }
}

impl Bucket {
    pub(super) fn take_variables(&mut self, env: &BTreeMap<String, String>) -> Result<(), Error> {
        if let Self::S3 { variables, .. } = self {
            for (name, value) in env {
                // A Kubernetes Secret made from a file ends in a line break.
                let value = value.trim();
                if name.starts_with(AWS_PREFIX) && !value.is_empty() {
                    check(name, value).map_err(|rule| Error(format!("{name} {rule}")))?;
                    variables.insert(name.clone(), value.into());
                }
            }
        }
        Ok(())
    }

    /// `None` for an empty text, with which a variable unsets what the file says.
    fn parse(url: &str) -> Result<Option<Self>, &'static str> {
        if url.is_empty() {
            return Ok(None);
        }
        let (scheme, rest) = url.split_once("://").ok_or(FORMS)?;
        match scheme.to_lowercase().as_str() {
            "s3" => Self::s3(rest).map(Some),
            "file" => Self::folder(rest).map(Some),
            "http" | "https" => Err(
                "must look like s3://BUCKET/PREFIX; the server's address goes in AWS_ENDPOINT_URL",
            ),
            _ => Err(FORMS),
        }
    }

    fn s3(rest: &str) -> Result<Self, &'static str> {
        if rest.contains(['@', '?', '#', ':']) {
            return Err(
                "must look like s3://BUCKET/PREFIX; credentials and the server's address go in AWS_* variables",
            );
        }
        let (name, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        let prefix = prefix.trim_end_matches('/');
        let is_name = |part: &str| is_plain(part) && !part.chars().all(|letter| letter == '.');
        if !is_name(name) || !(prefix.is_empty() || prefix.split('/').all(is_name)) {
            return Err(
                "must look like s3://BUCKET/PREFIX, with names of letters, digits, dots, dashes and underscores",
            );
        }
        Ok(Self::S3 {
            name: name.to_owned(),
            prefix: prefix.to_owned(),
            variables: BTreeMap::new(),
        })
    }

    fn folder(rest: &str) -> Result<Self, &'static str> {
        let expected = "must look like file:///FOLDER, with three slashes and no ..";
        let path = percent_decode_str(rest).decode_utf8().map_err(|_| expected)?;
        let has_control = path.contains(char::is_control);
        let path = PathBuf::from(&*path);
        let climbs = path.components().any(|part| part == Component::ParentDir);
        if !path.is_absolute() || climbs || has_control {
            return Err(expected);
        }
        Ok(Self::Folder(path.components().collect()))
    }
}

impl fmt::Display for Bucket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::S3 { name, prefix, .. } => write!(f, "s3://{name}/{prefix}"),
            Self::Folder(path) => write!(f, "file://{}", path.display()),
        }
    }
}

/// The S3 client puts these into URLs and headers unchecked, and would panic.
fn check(name: &str, value: &str) -> Result<(), &'static str> {
    let is_url =
        name.ends_with("_FULL_URI") || name.contains("ENDPOINT_URL") || name.ends_with("_ENDPOINT");
    let is_in_a_header = name.ends_with("_TOKEN") || name.ends_with("_KEY_ID");
    if is_url && !is_usable_url(value) {
        Err("must look like https://HOST:PORT")
    } else if name.ends_with("_REGION") && !is_plain(value) {
        Err("must be a region's name, like eu-west-1")
    } else if is_in_a_header && !value.chars().all(|letter| letter.is_ascii_graphic()) {
        Err("has a space or a character that is not ASCII; set it again")
    } else {
        Ok(())
    }
}

fn is_usable_url(text: &str) -> bool {
    let Some(origin) = text.parse::<Uri>().ok().as_ref().and_then(Origin::of) else { return false };
    let host = origin.host();
    let ends_in_a_number = host.rsplit('.').next().is_some_and(|last| last.parse::<u64>().is_ok());
    let is_a_host = host.parse::<IpAddr>().is_ok() || (is_plain(host) && !ends_in_a_number);
    is_a_host && !text.contains(['?', '#'])
}

fn is_plain(name: &str) -> bool {
    let is_allowed = |letter: char| letter.is_ascii_alphanumeric() || "._-".contains(letter);
    !name.is_empty() && name.chars().all(is_allowed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_is_read() {
        for (url, expected) in [
            ("s3://bucket", "s3://bucket/"),
            ("S3://my.bucket/a/b_c/", "s3://my.bucket/a/b_c"),
            ("file:///mnt/my%20cache//x/./", "file:///mnt/my cache/x"),
        ] {
            assert_eq!(Bucket::parse(url).unwrap().unwrap().to_string(), expected);
        }
    }

    #[test]
    fn what_could_lead_elsewhere_is_refused() {
        for url in [
            "s3://",
            "s3:///prefix",
            "s3://bucket/a/../b",
            "s3://bucket//a",
            "s3://key:secret@bucket/a",
            "s3://bucket/a?region=x",
            "file://relative/folder",
            "file:///a/../b",
            "gs://bucket",
            "/mnt/cache",
        ] {
            assert!(Bucket::parse(url).is_err(), "{url}");
        }
    }
}

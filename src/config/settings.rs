//! Merges the layers with figment, and extracts each section from them. It gathers the mistakes of all
//! sections, and each names its setting and where that was set.
//!
//! The merged values are text as it was written, which is what `check` lists. To extract a section, one
//! more layer goes on top, in which paths are resolved and the files that settings name have been read.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::path::{Path, PathBuf};

use figment::Figment;
use serde::de::DeserializeOwned;

use super::layers::{DEFAULT, Layer};
use super::text::read_lossy;
use super::values::{Kind, Value};
use super::{Error, Sources, Stamp, file, keys, read_text, salvage, slip_in};
use crate::base::sha256;

/// The most mistakes that one error lists.
const MAX_MISTAKES: usize = 20;

#[derive(Default)]
pub(super) struct Settings {
    figment: Figment,
    file: Option<PathBuf>,
    /// What the merge left of each setting, by the name that was written.
    written: BTreeMap<String, Written>,
    listing: Listing,
    mistakes: Vec<String>,
    pub warnings: Vec<String>,
    /// The sections with a mistake. Their rules go unchecked, or one mistake would be reported as several.
    spoiled: BTreeSet<String>,
}

struct Written {
    text: String,
    origin: String,
}

/// What was set and where: for `check`, and for noticing changes.
#[derive(Default)]
pub struct Listing {
    /// `key = "value"  # origin`, secrets hidden.
    pub lines: Vec<String>,
    /// The files that the settings came from, as they were just before they were read.
    pub files: Vec<(PathBuf, Stamp)>,
    /// The settings file has no text at all, as while a command writes it anew.
    pub is_file_empty: bool,
    fingerprints: BTreeMap<String, [u8; 32]>,
}

impl Listing {
    pub fn unlinked_files(&self) -> Option<String> {
        let unlinked = self.files.iter().filter(|(_, stamp)| stamp.is_unlinked);
        unlinked.map(|(path, _)| path.display().to_string()).reduce(|all, next| all + ", " + &next)
    }

    /// The keys whose value, or whose file's content, differs.
    pub fn changed<'a>(&'a self, other: &'a Self) -> BTreeSet<&'a str> {
        let names = self.fingerprints.keys().chain(other.fingerprints.keys());
        names
            .filter(|name| self.fingerprints.get(*name) != other.fingerprints.get(*name))
            .map(String::as_str)
            .collect()
    }
}

impl Settings {
    /// Fails only if the file cannot be read, or is no TOML.
    pub fn gather(sources: &Sources) -> Result<Self, Error> {
        let watched = sources.file.iter().chain(&sources.missing_file);
        let stamps = watched.map(|path| (path.clone(), Stamp::of(path))).collect();
        let (mut layer, mut is_file_empty) = (None, false);
        if let Some(path) = &sources.file {
            let text = read_text(path).map_err(Error)?;
            is_file_empty = text.trim().is_empty();
            layer = Some(Layer::file(path, file::settings(path, &text)?));
        }
        let mut settings = Self::merge(sources, layer);
        (settings.listing.files, settings.listing.is_file_empty) = (stamps, is_file_empty);
        Ok(settings)
    }

    /// What can be made of a file with mistakes. One that cannot be read at all is still an error.
    pub fn salvage(sources: &Sources) -> Result<Self, Error> {
        let layer =
            |path| Ok(Layer::file(path, salvage::settings(&read_lossy(path).map_err(Error)?)));
        Ok(Self::merge(sources, sources.file.as_deref().map(layer).transpose()?))
    }

    fn merge(sources: &Sources, mut file: Option<Layer>) -> Self {
        let warnings = file.as_mut().map(Layer::take_empty_sections).unwrap_or_default();
        Self { file: sources.file.clone(), warnings, ..Self::of(Layer::stack(sources, file)) }
    }

    /// The lowest layer comes first.
    pub fn of(layers: Vec<Layer>) -> Self {
        let (mut settings, mut figment) = (Self::default(), Figment::new());
        for mut layer in layers {
            let misnamed =
                layer.values.keys().filter_map(|name| Some((name.clone(), layer.misnamed(name)?)));
            for (name, (mistake, meant)) in Vec::from_iter(misnamed) {
                layer.values.remove(&name);
                settings.report(&meant, Error(mistake));
            }
            figment = figment.merge(layer);
        }
        settings.figment = figment;
        match settings.figment.find_value("") {
            Ok(tree) => settings.list("", &tree),
            Err(error) => settings.report("", Error(error.kind.to_string())),
        }
        settings
    }

    /// Notes each value of the merged tree under its full name, with its origin.
    fn list(&mut self, name: &str, value: &figment::value::Value) {
        use figment::value::Value::{Array, Dict, String};
        match value {
            Dict(_, section) => section.iter().for_each(|(last, value)| {
                self.list(format!("{name}.{last}").trim_start_matches('.'), value);
            }),
            Array(_, twin) => twin.iter().for_each(|path| self.list(&format!("{name}_file"), path)),
            String(tag, text) => {
                let origin =
                    self.figment.get_metadata(*tag).map_or("", |layer| &layer.name).to_owned();
                let is_hidden = keys::is_secret(name) && keys::secret_of(name).is_none();
                let setting = format!("{name} = {:?}", if is_hidden { "(hidden)" } else { text });
                self.listing.lines.push(format!("{setting:<68} # {origin}"));
                self.listing.fingerprints.insert(name.to_owned(), sha256(text.as_bytes()));
                self.written.insert(name.to_owned(), Written { text: text.clone(), origin });
            }
            _ => {}
        }
    }

    /// Extracts a section, and lets `finish` check the rules between its settings. `None` after a mistake.
    pub fn section<T: DeserializeOwned, U>(
        &mut self,
        name: &str,
        finish: impl FnOnce(T, &mut Self) -> Result<U, Error>,
    ) -> Option<U> {
        let section = self.extract(name)?;
        self.check(name, |settings| finish(section, settings))
    }

    /// [`Self::section`] for each `[KIND.NAME]`, of which there may be `most`.
    pub fn named<T: DeserializeOwned, U>(
        &mut self,
        kind: &str,
        most: usize,
        mut finish: impl FnMut(T, &str, &mut Self) -> Result<U, Error>,
    ) -> Option<Vec<U>> {
        let sections: BTreeMap<String, T> = self.extract(kind)?;
        if sections.len() > most {
            self.report(
                kind,
                Error(format!("{} {kind} are defined; the most is {most}", sections.len())),
            );
        }
        let finished = sections.into_iter().filter_map(|(name, section)| {
            self.check(&format!("{kind}.{name}"), |settings| finish(section, &name, settings))
        });
        let finished = finished.collect();
        (!self.spoiled.iter().any(|name| name.starts_with(kind))).then_some(finished)
    }

    /// Checks rules of a section, unless it has a mistake already.
    pub fn check<U>(
        &mut self,
        section: &str,
        rules: impl FnOnce(&mut Self) -> Result<U, Error>,
    ) -> Option<U> {
        if self.spoiled.contains(section) {
            return None;
        }
        rules(self).map_err(|mistake| self.report(&format!("{section}."), mistake)).ok()
    }

    /// serde stops at the first bad value, so each is reported and unset until the rest can be extracted.
    fn extract<T: DeserializeOwned>(&mut self, section: &str) -> Option<T> {
        let prefix = format!("{section}.");
        let names = self.written.keys().filter(|name| name.starts_with(&prefix));
        let mut texts = Layer::new("", []);
        for name in
            Vec::from_iter(names.map(|name| keys::secret_of(name).unwrap_or(name).to_owned()))
        {
            let text = self.text(&name, keys::find(&name).map_or(Kind::Plain, |key| key.kind));
            let text = text.map_err(|mistake| self.report(&name, mistake)).ok().flatten();
            texts.values.insert(name, text);
        }
        let mut figment = self.figment.clone().merge(texts);
        for _ in 0..MAX_MISTAKES {
            match figment.focus(section).extract() {
                Ok(section) => return Some(section),
                Err(error) => {
                    let name = format!("{prefix}{}", error.path.join("."));
                    self.report(&name, self.error(&name, error.kind));
                    figment = figment.merge(Layer::new("", [(name, None)]));
                }
            }
        }
        None
    }

    /// One setting alone, for a reader that must not touch the files that its neighbours name.
    pub fn value<T: Value + Default>(&mut self, name: &str) -> Result<T, Error> {
        let Some(text) = self.text(name, T::KIND)? else { return Ok(T::default()) };
        T::parse(&text).map_err(|rule| self.error(name, rule))
    }

    /// The text to parse, as [`Kind`] describes it.
    fn text(&mut self, name: &str, kind: Kind) -> Result<Option<String>, Error> {
        let written = self.written.get(name).map(|written| written.text.clone());
        let path = if matches!(kind, Kind::Path | Kind::File) { self.path(name)? } else { None };
        // Any text may be a password, so its slips are told only when a login is refused.
        if let Some(slip) = self.slip(name).filter(|_| name != "account.password") {
            self.warn(name, slip);
        }
        match (kind, path) {
            (Kind::Plain, _) => Ok(written.map(|text| text.trim().to_owned())),
            (Kind::Secret, _) => match self.text(&format!("{name}_file"), Kind::File)? {
                Some(text) => match text.trim_end_matches('\n') {
                    "" => Err(self.error(name, "names an empty file; write the secret into it")),
                    secret => Ok(Some(secret.to_owned())),
                },
                // The stored state may be sealed with a key that has a line end.
                None if name == "state.key" => Ok(written.filter(|text| !text.is_empty())),
                None => Ok(self.without_line_end(name).map(str::to_owned)),
            },
            (Kind::Path | Kind::File, None) => Ok(None),
            (Kind::Path, Some(path)) => match path.to_str() {
                Some(path) => Ok(Some(path.to_owned())),
                None => Err(self.error(name, "leads to a path that is not UTF-8; choose another")),
            },
            (Kind::File, Some(path)) => {
                self.listing.files.push((path.clone(), Stamp::of(&path)));
                let text = self.read(name, &path)?;
                self.listing.fingerprints.insert(name.to_owned(), sha256(text.as_bytes()));
                Ok(Some(text))
            }
        }
    }

    /// Kubernetes' Secrets often bring one along.
    fn without_line_end(&self, name: &str) -> Option<&str> {
        Some(self.written.get(name)?.text.trim_end_matches(['\r', '\n']))
            .filter(|it| !it.is_empty())
    }

    fn slip(&self, name: &str) -> Option<&'static str> {
        let text = self.without_line_end(name)?;
        let is_trimmed = keys::find(name).is_some_and(|key| key.kind == Kind::Plain);
        slip_in(if is_trimmed { text.trim() } else { text })
    }

    /// A path with a slip is taken as it is only if it exists, since it may then hold the state.
    fn path(&self, name: &str) -> Result<Option<PathBuf>, Error> {
        let Some((Written { text, origin }, line)) =
            self.written.get(name).zip(self.without_line_end(name))
        else {
            return Ok(None);
        };
        let file = self.file.as_deref().filter(|file| file.display().to_string() == *origin);
        let resolve = |text: &str| match text.strip_prefix("~/").zip(dirs::home_dir()) {
            Some((rest, home)) => home.join(rest),
            None => file.and_then(Path::parent).unwrap_or(Path::new("")).join(text),
        };
        let has_a_slip = self.slip(name).is_some();
        match resolve(text) {
            // No other path is looked for, as its file system may hang.
            path if (has_a_slip || line != text) && path.exists() => Ok(Some(path)),
            _ if has_a_slip => Err(self.error(name, "names no file or folder")),
            _ => Ok(Some(resolve(line))),
        }
    }

    /// Reads the file that a setting names, without watching it for changes.
    pub fn read(&self, name: &str, path: &Path) -> Result<String, Error> {
        read_text(path).map_err(|cause| {
            let is_of_a_secret = keys::is_secret(name) || name.ends_with(".token_file");
            let has_a_folder = self.written.get(name).is_some_and(|it| it.text.contains('/'));
            // The cause quotes the path, which may be a secret that was pasted in its place.
            if is_of_a_secret && !has_a_folder && !path.exists() {
                let cure = "check the path, and that it is not the secret itself";
                return self.error(name, format!("is unusable: no such file; {cure}"));
            }
            self.error(name, format!("is unusable: {cause}"))
        })
    }

    pub fn is_default(&self, name: &str) -> bool {
        self.written.get(name).is_none_or(|written| written.origin == DEFAULT)
    }

    pub fn error(&self, name: &str, rule: impl Display) -> Error {
        let slip = self.slip(name).map(|slip| format!(". It {slip}")).unwrap_or_default();
        Error(format!("{} {rule}{slip}", self.subject(name)))
    }

    pub fn warn(&mut self, name: &str, doubt: impl Display) {
        let warning = format!("{} {doubt}.", self.subject(name));
        if self.warnings.len() < MAX_MISTAKES && !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }

    fn subject(&self, name: &str) -> String {
        let twin = format!("{name}_file");
        match self.written.get_key_value(name).or_else(|| self.written.get_key_value(&twin)) {
            Some((name, written)) => format!("{name} (from {})", written.origin),
            None => name.to_owned(),
        }
    }

    fn report(&mut self, setting: &str, Error(mistake): Error) {
        let depth = if keys::Named::of(setting).is_some() { 2 } else { 1 };
        self.spoiled.insert(Vec::from_iter(setting.split('.').take(depth)).join("."));
        if self.mistakes.len() < MAX_MISTAKES && !self.mistakes.contains(&mistake) {
            self.mistakes.push(mistake);
        }
    }

    /// Every mistake so far, on one line.
    pub fn mistakes(&self) -> Option<Error> {
        match &self.mistakes[..] {
            [] => None,
            [mistake] => Some(Error(mistake.clone())),
            mistakes => {
                let numbered =
                    (1..).zip(mistakes).map(|(number, text)| format!(" ({number}) {text}"));
                Some(Error(format!("several settings are wrong:{}", String::from_iter(numbered))))
            }
        }
    }

    pub fn finish(mut self) -> Result<Listing, Error> {
        self.listing.lines.sort();
        self.mistakes().map_or(Ok(self.listing), Err)
    }
}

//! Where settings come from: a flag beats a variable, which beats the file, which beats the default.

use std::cell::RefCell;
use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};

use clap::{Arg, ArgAction, ArgMatches, Command};

use crate::expand::{self, Variables};
use crate::file::{File, Given};
use crate::rules::Conflict;
use crate::settings::{AllSettings, ROWS, Row, Settings};
use crate::strays::stray_variables;
use crate::units::ParseError;
use crate::value::Shape;

const CONFIG_VARIABLE: &str = "COVEY_CONFIG";
/// Those that are no row of the table. A member often shares its variables with commands and applications.
const OTHER_VARIABLES: [&str; 4] = [CONFIG_VARIABLE, "COVEY_URL", "COVEY_TOKEN", "COVEY_LOCK_TOKEN"];
const DATA_FILE: &str = "covey.redb";

/// Why a member has no settings to start with.
#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("cannot read {}: {cause}", path.display())]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("{}: {cause}", path.display())]
    File { path: PathBuf, cause: serde_yaml::Error },
    #[error("{origin}: {cause}")]
    Value { origin: String, cause: ParseError },
    #[error(transparent)]
    Conflict(#[from] Conflict),
}

/// The flags of `covey serve`, as given. They are parsed together with the other layers.
#[derive(Clone, Debug, Default)]
pub struct Flags(ArgMatches);

impl Flags {
    /// The file of settings that [`Flags::load`] reads, if any.
    pub fn file(&self) -> Option<PathBuf> {
        self.file_with(&|name| std::env::var_os(name).filter(|value| !value.is_empty())).ok()?
    }

    fn file_with(&self, variables: Variables) -> Result<Option<PathBuf>, LoadError> {
        let (origin, path) = match self.0.get_one::<PathBuf>("config") {
            Some(path) => ("--config", Some(path.clone())),
            None => (CONFIG_VARIABLE, variables(CONFIG_VARIABLE).map(PathBuf::from)),
        };
        let expanded = path.map(|path| expand_path(&path, variables)).transpose();
        expanded.map_err(|cause| LoadError::Value { origin: origin.into(), cause })
    }

    /// Merges these flags with the process's variables and the file, and validates the result.
    pub fn load(&self) -> Result<Settings, LoadError> {
        self.load_with(|name| std::env::var_os(name))
    }

    /// Like `load`, with variables from elsewhere. An empty variable counts as unset, because
    /// templates leave them behind.
    pub fn load_with(&self, variables: impl Fn(&str) -> Option<OsString>) -> Result<Settings, LoadError> {
        Ok(self.load_all_with(variables)?.base)
    }

    /// Like `load_with`, with every setting.
    pub fn load_all_with(
        &self,
        variables: impl Fn(&str) -> Option<OsString>,
    ) -> Result<AllSettings, LoadError> {
        Ok(self.merge(&|name| variables(name).filter(|value| !value.is_empty()))?.0)
    }

    /// Like `load`, with every setting, and a warning for each thing that works but is probably not what was meant.
    pub fn load_with_warnings(&self) -> Result<(AllSettings, Vec<String>), LoadError> {
        let known = RefCell::new(Vec::from_iter(ROWS.iter().map(Row::variable)));
        let (settings, mut warnings) = self.merge(&|name| {
            known.borrow_mut().push(name.into());
            std::env::var_os(name).filter(|value| !value.is_empty())
        })?;
        let known = known.into_inner();
        let known: Vec<_> = known.iter().map(String::as_str).chain(OTHER_VARIABLES).collect();
        warnings.extend(stray_variables("COVEY_", &known, std::env::vars_os()));
        Ok((settings, warnings))
    }

    fn merge(&self, variables: Variables) -> Result<(AllSettings, Vec<String>), LoadError> {
        let file = self.file_with(variables)?.map(|path| File::read(&path)).transpose()?;
        let mut merger = Merger { settings: Settings::default().into(), variables, old_data_dir: None };
        let mut warnings = Vec::new();
        if let Some(file) = &file {
            for (row, given) in &file.entries {
                let origin = || file.place(row).unwrap_or_else(|| file.path.display().to_string());
                merger.set(row, given).map_err(|cause| LoadError::Value { origin: origin(), cause })?;
            }
            if file.entries.is_empty() {
                warnings.push(format!("{} holds no setting; is it the right file?", file.path.display()));
            }
        }
        let mut from_file = Vec::new();
        for row in ROWS {
            let (origin, text) = if let Some(values) = self.0.get_many::<String>(row.field) {
                (format!("--{}", row.flag()), Ok(values.cloned().collect::<Vec<_>>().join(",")))
            } else if let Some(value) = variables(&row.variable()) {
                (row.variable(), value.into_string())
            } else {
                from_file.push(row);
                continue;
            };
            text.map_err(|raw| ParseError::new(&raw.to_string_lossy(), "is not UTF-8"))
                .and_then(|text| merger.set(row, &Given::Text(text)))
                .map_err(|cause| LoadError::Value { origin, cause })?;
        }
        warnings.extend(merger.old_data_dir.map(|typed| {
            format!("--data-dir is not expanded, since a folder with the very name {typed:?} holds data; stop this member and move that folder")
        }));
        merger.settings.validate().map_err(|conflict| locate(conflict, file.as_ref(), &from_file))?;
        Ok((merger.settings, warnings))
    }
}

/// The settings so far.
struct Merger<'a> {
    settings: AllSettings,
    variables: Variables<'a>,
    /// Release 0.1.0 expanded nothing, so a member's data may lie in a folder with a name such as `~`.
    old_data_dir: Option<String>,
}

impl Merger<'_> {
    fn set(&mut self, row: &Row, given: &Given) -> Result<(), ParseError> {
        match (row.field, given) {
            (_, Given::Feeds(feeds)) => self.settings.base.feeds.clone_from(feeds),
            (_, Given::Links(links)) => self.settings.base.links.clone_from(links),
            // A prefix is a part of keys, in which `$` is as good as any other character.
            ("feeds" | "links", Given::Text(yaml)) => (row.set)(&mut self.settings, yaml)?,
            ("data_dir", Given::Text(typed)) => {
                let expanded = (row.expand)(typed, self.variables);
                let is_old = expanded.as_ref() != Ok(typed) && Path::new(typed).join(DATA_FILE).exists();
                self.old_data_dir = is_old.then(|| typed.clone());
                (row.set)(&mut self.settings, &if is_old { typed.clone() } else { expanded? })?;
            }
            (_, Given::Text(typed)) => (row.set)(&mut self.settings, &(row.expand)(typed, self.variables)?)?,
        }
        if row.field == "links" { self.expand_links() } else { Ok(()) }
    }

    fn expand_links(&mut self) -> Result<(), ParseError> {
        for link in &mut self.settings.base.links {
            for endpoint in &mut link.endpoints {
                *endpoint = expand::variables(endpoint, self.variables)?;
            }
            for path in link.tls.iter_mut().flat_map(|tls| [&mut tls.cert, &mut tls.key, &mut tls.ca]) {
                *path = expand_path(path, self.variables)?;
            }
        }
        Ok(())
    }
}

fn expand_path(path: &Path, variables: Variables) -> Result<PathBuf, ParseError> {
    path.to_str().map_or_else(|| Ok(path.into()), |typed| expand::path(typed, variables).map(PathBuf::from))
}

/// Adds where the file has the setting at fault, or else one that it conflicts with.
fn locate(mut conflict: Conflict, file: Option<&File>, from_file: &[&Row]) -> Conflict {
    let named = conflict.complaint.split([' ', ',', ';']).filter_map(|word| word.strip_prefix("--"));
    let place = |flag| file?.place(from_file.iter().find(|row| row.flag() == flag)?);
    if let Some(place) = std::iter::once(conflict.flag).chain(named).find_map(place) {
        conflict.complaint += &format!(" (see {place})");
    }
    conflict
}

impl Settings {
    /// The `COVEY_*` variables that turn the defaults into these settings.
    pub fn variables(&self) -> Vec<(String, String)> {
        AllSettings::from(self.clone()).variables()
    }
}

impl AllSettings {
    /// See [`Settings::variables`].
    pub fn variables(&self) -> Vec<(String, String)> {
        let defaults = Settings::default().into();
        let changed = ROWS.iter().filter(|row| (row.get)(self) != (row.get)(&defaults));
        changed.map(|row| (row.variable(), (row.get)(self))).collect()
    }
}

impl Row {
    fn flag(&self) -> String {
        self.field.replace('_', "-")
    }

    pub fn key(&self) -> String {
        let mut words = self.field.split('_');
        let first = words.next().unwrap_or_default().to_owned();
        words.fold(first, |key, word| key + &word[..1].to_ascii_uppercase() + &word[1..])
    }

    fn variable(&self) -> String {
        format!("COVEY_{}", self.field.to_ascii_uppercase())
    }

    fn argument(&self, defaults: &AllSettings) -> Arg {
        let mut help = format!("{} [env: {}]", self.help.trim(), self.variable());
        let default = (self.get)(defaults);
        if !default.is_empty() && self.shape != Shape::Switch {
            help += &format!(" [default: {default}]");
        }
        let argument = Arg::new(self.field)
            .long(self.flag())
            .value_name(self.placeholder)
            .help(help)
            .help_heading(self.heading);
        match self.shape {
            Shape::Switch => argument.num_args(0..=1).require_equals(true).default_missing_value("true"),
            Shape::List => argument.action(ArgAction::Append),
            Shape::Text => argument,
            // So that `-5s` is answered by the setting's own message.
            Shape::Scalar => argument.allow_hyphen_values(true),
        }
    }
}

impl clap::Args for Flags {
    fn augment_args(command: Command) -> Command {
        let defaults = Settings::default().into();
        let config = Arg::new("config")
            .long("config")
            .value_name("PATH")
            .value_parser(clap::value_parser!(PathBuf))
            .help(format!("A YAML file of settings, with camelCase keys [env: {CONFIG_VARIABLE}]"));
        command.args_override_self(true).arg(config).args(ROWS.iter().map(|row| row.argument(&defaults)))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for Flags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        Ok(Self(matches.clone()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        self.0 = matches.clone();
        Ok(())
    }
}

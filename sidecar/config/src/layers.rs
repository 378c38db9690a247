//! Where settings come from: a flag beats a variable, which beats the file, which beats the default.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};

use clap::{Arg, ArgAction, ArgMatches, Command};

use crate::rules::Conflict;
use crate::settings::{ROWS, Row, Settings};
use crate::text;
use crate::units::ParseError;
use crate::value::Shape;

const CONFIG_VARIABLE: &str = "COVEY_CONFIG";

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
        let variable = || std::env::var_os(CONFIG_VARIABLE).filter(|path| !path.is_empty());
        self.0.get_one("config").cloned().or_else(|| variable().map(PathBuf::from))
    }

    /// Merges these flags with the process's variables and the file, and validates the result.
    pub fn load(&self) -> Result<Settings, LoadError> {
        self.load_with(|name| std::env::var_os(name))
    }

    /// Like `load`, with variables from elsewhere. An empty variable counts as unset, because
    /// templates leave them behind.
    pub fn load_with(&self, variables: impl Fn(&str) -> Option<OsString>) -> Result<Settings, LoadError> {
        let variable = |name: &str| variables(name).filter(|value| !value.is_empty());
        let file = self.0.get_one("config").cloned().or_else(|| variable(CONFIG_VARIABLE).map(PathBuf::from));
        let mut settings = file.as_deref().map_or_else(|| Ok(Settings::default()), read_file)?;
        for row in ROWS {
            let (origin, text) = if let Some(values) = self.0.get_many::<String>(row.field) {
                (format!("--{}", row.flag()), Ok(values.cloned().collect::<Vec<_>>().join(",")))
            } else if let Some(value) = variable(&row.variable()) {
                (row.variable(), value.into_string())
            } else {
                continue;
            };
            text.map_err(|raw| ParseError::new(&raw.to_string_lossy(), "is not UTF-8"))
                .and_then(|text| (row.set)(&mut settings, &text))
                .map_err(|cause| LoadError::Value { origin, cause })?;
        }
        settings.validate()?;
        Ok(settings)
    }
}

impl Settings {
    /// The `COVEY_*` variables that turn the defaults into these settings.
    pub fn variables(&self) -> Vec<(String, String)> {
        let defaults = Self::default();
        let changed = ROWS.iter().filter(|row| (row.get)(self) != (row.get)(&defaults));
        changed.map(|row| (row.variable(), (row.get)(self))).collect()
    }
}

fn read_file(path: &Path) -> Result<Settings, LoadError> {
    let text = text::read(path).map_err(|cause| LoadError::Unreadable { path: path.into(), cause })?;
    let settings: Option<Settings> =
        serde_yaml::from_str(&text).map_err(|cause| LoadError::File { path: path.into(), cause })?;
    Ok(settings.unwrap_or_default())
}

impl Row {
    fn flag(&self) -> String {
        self.field.replace('_', "-")
    }

    fn variable(&self) -> String {
        format!("COVEY_{}", self.field.to_ascii_uppercase())
    }

    fn argument(&self, defaults: &Settings) -> Arg {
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
        let defaults = Settings::default();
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

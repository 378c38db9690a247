//! A value made from files that may be replaced while the member runs.
//!
//! The files are polled and compared by content, which works however they are swapped (Kubernetes
//! moves a symbolic link). Files that are missing, half written or mismatched never replace a good value.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use crate::telemetry::Fault;

const POLL: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
#[error("cannot use {}: {cause}", path.display())]
pub struct SecretError {
    path: PathBuf,
    cause: String,
}

/// A file's text. It has no `Debug`, to keep it out of logs.
#[derive(PartialEq)]
pub struct Secret {
    pub path: PathBuf,
    pub text: String,
}

impl Secret {
    pub fn read(path: PathBuf) -> Result<Self, SecretError> {
        match covey_config::text::read(&path) {
            Ok(text) => Ok(Self { path, text }),
            Err(error) => Err(SecretError { path, cause: error.to_string() }),
        }
    }

    pub fn unusable(&self, cause: impl Into<String>) -> SecretError {
        SecretError { path: self.path.clone(), cause: cause.into() }
    }
}

/// The newest good value. Polling stops with the last clone.
#[derive(Debug)]
pub struct Reloaded<T>(watch::Receiver<Arc<T>>);

impl<T> Clone for Reloaded<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: Send + Sync + 'static> Reloaded<T> {
    /// Fails unless the files are usable now. `what` names them in logs.
    pub fn start<const N: usize>(
        what: &'static str,
        paths: [PathBuf; N],
        build: impl Fn(&[Secret; N]) -> Result<T, SecretError> + Send + 'static,
    ) -> Result<Self, SecretError> {
        let mut loaded = read_all(paths.clone())?;
        let (sender, receiver) = watch::channel(Arc::new(build(&loaded)?));
        tokio::spawn(async move {
            let mut fault = Fault::default();
            while tokio::time::timeout(POLL, sender.closed()).await.is_err() {
                let paths = paths.clone();
                let Ok(files) = tokio::task::spawn_blocking(move || read_all(paths)).await else { return };
                let outcome = files.and_then(|files| {
                    if files != loaded {
                        sender.send_replace(Arc::new(build(&files)?));
                        loaded = files;
                        tracing::info!("reloaded the {what}");
                    }
                    Ok(())
                });
                match outcome {
                    Ok(()) => _ = fault.ends(),
                    Err(error) if fault.begins() => tracing::warn!(%error, "keeping the previous {what}"),
                    Err(_) => {}
                }
            }
        });
        Ok(Self(receiver))
    }

    pub fn current(&self) -> Arc<T> {
        self.0.borrow().clone()
    }
}

fn read_all<const N: usize>(paths: [PathBuf; N]) -> Result<[Secret; N], SecretError> {
    let mut files = paths.map(|path| Secret { path, text: String::new() });
    for file in &mut files {
        *file = Secret::read(file.path.clone())?;
    }
    Ok(files)
}

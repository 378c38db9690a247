//! Programs in other languages: running them, and installing the pinned packages that they need.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::process::Command;

/// Installing or compiling, on a machine with empty caches.
const PATIENCE: Duration = Duration::from_mins(10);

/// Requires success, and gives the standard output.
pub async fn run(command: &mut Command) -> Result<String> {
    let output = command.stdin(Stdio::null()).kill_on_drop(true).output();
    let output = tokio::time::timeout(PATIENCE, output).await?.with_context(|| format!("{command:?}"))?;
    let [out, errors] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    ensure!(output.status.success(), "{command:?} failed:\n{out}{errors}");
    Ok(out.into())
}

/// Makes a Python environment in `directory` unless it has these requirements already, and gives its `bin`.
pub async fn python(requirements: &Path, directory: &Path) -> Result<PathBuf> {
    fs::create_dir_all(directory)?;
    let lock = File::create(directory.join("lock"))?;
    let _turn = tokio::task::spawn_blocking(move || lock.lock().map(|()| lock)).await??;
    let (environment, installed) = (directory.join("venv"), directory.join("installed.txt"));
    let wanted = fs::read(requirements)?;
    if fs::read(&installed).ok().as_ref() != Some(&wanted) {
        run(Command::new("python3").args(["-m", "venv", "--clear"]).arg(&environment)).await?;
        run(Command::new(environment.join("bin/pip")).args(["install", "-r"]).arg(requirements)).await?;
        fs::write(installed, wanted)?;
    }
    Ok(environment.join("bin"))
}

//! A member's wall clock, which a test can set while the member runs. It needs libfaketime.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};

use crate::member::Member;

#[derive(Debug)]
pub struct WallClock(PathBuf);

impl WallClock {
    /// Takes effect when the member next starts, and shows the true time until it is set.
    pub fn of(member: &mut Member) -> Result<Self> {
        // The wrapper would stand between the member and its signals, so it is only asked for the library.
        let asked = Command::new("faketime").args(["-m", "-f", "+0", "printenv", "LD_PRELOAD"]).output();
        let library = String::from_utf8(asked.context("starting faketime")?.stdout)?;
        let clock = Self(member.directory().join("clock"));
        clock.set("+0")?;
        member.env("LD_PRELOAD", library.trim()).env("FAKETIME_TIMESTAMP_FILE", clock.0.display());
        member.env("FAKETIME_NO_CACHE", 1).env("FAKETIME_DONT_FAKE_MONOTONIC", 1);
        Ok(clock)
    }

    /// The offset from the true time reads `+1y`, `-2h` or `+0`.
    pub fn set(&self, offset: &str) -> Result<()> {
        let draft = self.0.with_extension("draft");
        fs::write(&draft, offset)?;
        Ok(fs::rename(draft, &self.0)?)
    }
}

//! The table of results. A row is known by its first two cells, here and in the manual.

use std::fmt;
use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};

const HEADINGS: [&str; 7] = ["measurement", "against", "Covey", "other", "ratio", "target", "verdict"];
const WIDTHS: [usize; 7] = [58, 24, 17, 17, 6, 13, 7];

#[derive(Clone, Copy, Debug)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
    None,
}

impl Target {
    fn verdict(self, value: f64) -> &'static str {
        match self {
            Self::AtLeast(bound) if value >= bound => "met",
            Self::AtMost(bound) if value <= bound => "met",
            Self::None => "",
            _ => "MISSED",
        }
    }

    fn text(self, unit: &str) -> String {
        match self {
            Self::AtLeast(bound) => format!("≥ {bound}{unit}"),
            Self::AtMost(bound) => format!("≤ {bound}{unit}"),
            Self::None => String::new(),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Figure {
    pub value: f64,
    pub unit: &'static str,
    /// How much of its core the server used, where the load was meant to saturate it.
    pub busy: Option<f64>,
}

impl Figure {
    pub fn new(value: f64, unit: &'static str) -> Self {
        Self { value, unit, busy: None }
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let decimals = match self.value.abs() {
            size if size >= 100.0 || size.fract() == 0.0 => 0,
            10.0.. => 1,
            _ => 2,
        };
        write!(f, "{:.decimals$}{}", self.value, self.unit)?;
        self.busy.filter(|busy| *busy < 0.9).map_or(Ok(()), |busy| write!(f, " ({:.0}%)", busy * 100.0))
    }
}

#[derive(Debug)]
pub struct Report {
    rows: Vec<[String; 7]>,
    started: Instant,
}

impl Report {
    pub fn begin() -> Self {
        print(&HEADINGS.map(String::from));
        print(&WIDTHS.map(|width| "-".repeat(width)));
        Self { rows: Vec::new(), started: Instant::now() }
    }

    /// The target is for the ratio of `ours` to `theirs`.
    pub fn compare(&mut self, name: &str, ours: Figure, against: &str, theirs: Figure, target: Target) {
        let ratio = ours.value / theirs.value;
        let (ours, theirs, shown) = (ours.to_string(), theirs.to_string(), format!("{ratio:.2}x"));
        self.add([name, against, &ours, &theirs, &shown, &target.text("x"), target.verdict(ratio)]);
    }

    /// The target is for the figure itself.
    pub fn state(&mut self, name: &str, ours: Figure, target: Target) {
        self.add([name, "", &ours.to_string(), "", "", &target.text(ours.unit), target.verdict(ours.value)]);
    }

    fn add(&mut self, cells: [&str; 7]) {
        let cells = cells.map(String::from);
        print(&cells);
        self.rows.push(cells);
    }

    pub fn end(&self) {
        let count = |verdict| self.rows.iter().filter(|[.., given]| given == verdict).count();
        let seconds = self.started.elapsed().as_secs();
        println!("\n{} targets met and {} missed, in {seconds} s.", count("met"), count("MISSED"));
    }

    /// Replaces the page's rows with those that were measured.
    pub fn record(&self, page: &Path) -> Result<()> {
        let mut lines: Vec<_> = std::fs::read_to_string(page)?.lines().map(String::from).collect();
        let mut unplaced = Vec::new();
        for row in &self.rows {
            let is_its = |line: &&mut String| line.split('|').skip(1).take(2).map(str::trim).eq(&row[..2]);
            match lines.iter_mut().find(is_its) {
                Some(line) => *line = format!("| {} |", row.join(" | ")),
                None => unplaced.push(&row[..2]),
            }
        }
        std::fs::write(page, lines.join("\n") + "\n")?;
        ensure!(unplaced.is_empty(), "add rows to {} for {unplaced:?}", page.display());
        Ok(())
    }
}

fn print(cells: &[String; 7]) {
    let padded: Vec<_> = cells.iter().zip(WIDTHS).map(|(cell, width)| format!("{cell:width$}")).collect();
    println!("| {} |", padded.join(" | "));
}

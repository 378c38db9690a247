//! Shows that the simulation can fail: it must catch a copy of this crate that lacks one rule.

use std::path::Path;
use std::process::Command;
use std::{fs, io};

struct Mutation {
    rule: &'static str,
    file: &'static str,
    code: &'static str,
    replacement: &'static str,
    /// The scenario that must fail, and what it must report.
    scenario: &'static str,
    breaks: &'static str,
}

const MUTATIONS: &[Mutation] = &[
    Mutation {
        rule: "the floor",
        file: "src/replica/merge.rs",
        code: "entry.version.stamp <= self.floors.of(leaf)",
        replacement: "false",
        scenario: "a_key_deleted_while_a_disk_was_away",
        breaks: "guarantees 1 and 3",
    },
    Mutation {
        rule: "the gate",
        file: "src/replica/forgetting.rs",
        code: "needed <= self.gate.of(index)",
        replacement: "true",
        scenario: "a_busy_member_that_returns",
        breaks: "promise 5",
    },
    Mutation {
        rule: "the writer breaks a tie",
        file: "src/entry.rs",
        code: "self.version.cmp(&held.version)",
        replacement: "self.version.stamp.cmp(&held.version.stamp)",
        scenario: "writes_in_one_millisecond",
        breaks: "guarantee 2",
    },
    Mutation {
        rule: "dead wins a tie",
        file: "src/entry.rs",
        code: "self.body.rank().cmp(&held.body.rank())",
        replacement: "Ordering::Equal",
        scenario: "ten_times_the_limit",
        breaks: "guarantee 2",
    },
    Mutation {
        rule: "a hot edge drops only what has spread",
        file: "src/replica/shedding.rs",
        code: "Some(self.log.widen(record.marks().seq)) < spread",
        replacement: "true",
        scenario: "what_only_the_lost_core_member_had",
        breaks: "it is absent",
    },
    Mutation {
        rule: "a hot edge's new upstream catches up",
        file: "src/node/replication/hot/holder.rs",
        code: "if is_informed {",
        replacement: "if true {",
        scenario: "a_dropped_key_is_not_fetched",
        breaks: "guarantees 1 and 3",
    },
];

fn source() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn copy(from: &Path, to: &Path) -> io::Result<()> {
    if !from.is_dir() {
        return fs::write(to, fs::read(from)?);
    }
    fs::create_dir_all(to)?;
    fs::read_dir(from)?
        .try_for_each(|entry| entry.and_then(|entry| copy(&entry.path(), &to.join(entry.file_name()))))
}

/// Makes a workspace with one copy of this crate for each mutation, so that one build serves all.
fn make_mutants(root: &Path) -> io::Result<()> {
    for (number, Mutation { file, code, replacement, .. }) in MUTATIONS.iter().enumerate() {
        let name = format!("mutant-{number}");
        let mutant = root.join(&name);
        fs::create_dir_all(&mutant)?;
        for part in ["build.rs", "proto", "src", "tests"] {
            copy(&source().join(part), &mutant.join(part))?;
        }
        let manifest = fs::read_to_string(source().join("Cargo.toml"))?.replace("covey-core", &name);
        fs::write(mutant.join("Cargo.toml"), manifest + "\n[lib]\nname = \"covey_core\"\n")?;
        fs::write(mutant.join(file), fs::read_to_string(source().join(file))?.replace(code, replacement))?;
    }
    let workspace = source().join("../..");
    copy(&workspace.join("Cargo.lock"), &root.join("Cargo.lock"))?;
    let manifest = fs::read_to_string(workspace.join("Cargo.toml"))?;
    let shared =
        &manifest[manifest.find("[workspace.package]").expect("the workspace has shared settings")..];
    fs::write(
        root.join("Cargo.toml"),
        format!("[workspace]\nresolver = \"3\"\nmembers = [\"mutant-*\"]\n{shared}"),
    )
}

#[test]
fn each_rule_stands_once_in_the_source() -> io::Result<()> {
    for Mutation { rule, file, code, .. } in MUTATIONS {
        assert_eq!(fs::read_to_string(source().join(file))?.matches(code).count(), 1, "{rule}");
    }
    Ok(())
}

#[test]
#[ignore = "needs a minute, to build this crate once for each rule"]
fn the_simulation_catches_each_missing_rule() -> io::Result<()> {
    let scratch = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let root = scratch.join("mutants");
    make_mutants(&root)?;
    let output = Command::new(env!("CARGO"))
        .args(["test", "--offline", "--no-fail-fast", "--test", "simulation", "--target-dir"])
        .arg(scratch.join(".."))
        .arg("--")
        .args(MUTATIONS.iter().map(|mutation| mutation.scenario))
        .env("SIM_SEEDS", "0")
        .env("RUST_BACKTRACE", "0")
        .current_dir(&root)
        .output()?;
    let stdout = String::from_utf8_lossy(&output.stdout);
    let reports: Vec<_> = stdout.split("\nrunning ").skip(1).collect();
    assert_eq!(reports.len(), MUTATIONS.len(), "{}", String::from_utf8_lossy(&output.stderr));
    for (Mutation { rule, scenario, breaks, .. }, report) in MUTATIONS.iter().zip(reports) {
        let failure = report
            .split("---- scenarios::")
            .find(|failure| failure.lines().next().is_some_and(|name| name.contains(scenario)));
        let catch = failure.and_then(|failure| failure.lines().find(|line| line.contains(breaks)));
        println!(
            "without {rule:?}: {}",
            catch.unwrap_or_else(|| panic!("{rule:?} was not missed: {report}"))
        );
    }
    fs::remove_dir_all(root)
}

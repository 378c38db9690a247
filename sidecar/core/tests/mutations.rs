//! Shows that the simulation can fail: it must catch a copy of this crate that lacks one rule.

use std::path::Path;
use std::process::Command;
use std::{fs, io};

struct Mutation {
    rule: &'static str,
    file: &'static str,
    code: &'static str,
    replacement: &'static str,
    /// What the simulation must report.
    breaks: &'static str,
}

const MUTATIONS: &[Mutation] = &[
    Mutation {
        rule: "the floor",
        file: "src/replica/mod.rs",
        code: "entry.version.stamp <= self.burial_floor(hash.leaf())",
        replacement: "false",
        breaks: "guarantees 1 and 3",
    },
    Mutation {
        rule: "the writer breaks a tie",
        file: "src/entry.rs",
        code: "self.version.cmp(&held.version)",
        replacement: "self.version.stamp.cmp(&held.version.stamp)",
        breaks: "guarantee 2",
    },
    Mutation {
        rule: "dead wins a tie",
        file: "src/entry.rs",
        code: "self.body.rank().cmp(&held.body.rank())",
        replacement: "Ordering::Equal",
        breaks: "guarantee 2",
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

/// Makes a workspace of this crate alone.
fn copy_workspace(root: &Path) -> io::Result<()> {
    let (workspace, core) = (source().join("../.."), root.join("core"));
    fs::create_dir_all(&core)?;
    for part in ["Cargo.toml", "build.rs", "proto", "src", "tests"] {
        copy(&source().join(part), &core.join(part))?;
    }
    copy(&workspace.join("Cargo.lock"), &root.join("Cargo.lock"))?;
    let manifest = fs::read_to_string(workspace.join("Cargo.toml"))?;
    let shared =
        &manifest[manifest.find("[workspace.package]").expect("the workspace has shared settings")..];
    fs::write(
        root.join("Cargo.toml"),
        format!("[workspace]\nresolver = \"3\"\nmembers = [\"core\"]\n{shared}"),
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
#[ignore = "needs minutes, to build this crate once for each rule"]
fn the_simulation_catches_each_missing_rule() -> io::Result<()> {
    let scratch = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let root = scratch.join("mutant");
    for Mutation { rule, file, code, replacement, breaks } in MUTATIONS {
        copy_workspace(&root)?;
        let file = root.join("core").join(file);
        fs::write(&file, fs::read_to_string(&file)?.replace(code, replacement))?;
        let output = Command::new(env!("CARGO"))
            .args(["test", "--offline", "--test", "simulation", "--target-dir"])
            .arg(scratch.join(".."))
            .args(["--", "--skip", "once_failed", "--skip", "same_run"])
            .env_remove("SIM_SEEDS")
            .current_dir(&root)
            .output()?;
        let report = String::from_utf8_lossy(&output.stdout);
        let catches: Vec<_> =
            report.lines().filter(|line| line.starts_with("seed ") && line.contains(breaks)).collect();
        assert!(
            !catches.is_empty(),
            "{rule} was not missed:\n{report}{}",
            String::from_utf8_lossy(&output.stderr)
        );
        println!(
            "without the rule \"{rule}\", {} runs fail, such as\n    {}",
            catches.len(),
            catches[catches.len() - 1]
        );
    }
    fs::remove_dir_all(root)
}

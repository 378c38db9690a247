//! What the binary does without a cluster. The end-to-end test of the same name relies on this
//! target, as it makes Cargo build the binary first.

use std::process::Command;

/// The exit code, standard output and standard error.
fn covey(arguments: &[&str]) -> (Option<i32>, String, String) {
    let output = Command::new(env!("CARGO_BIN_EXE_covey")).env_clear().args(arguments).output().unwrap();
    (
        output.status.code(),
        String::from_utf8(output.stdout).unwrap(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

#[test]
fn a_bad_setting_is_named_and_nothing_starts() {
    for (flag, code, complaint) in [
        ("--max-memory=lots", 2, "--max-memory: \"lots\" is not a size"),
        ("--config=/nonexistent.yaml", 2, "cannot read /nonexistent.yaml"),
        ("--role=edge", 2, "give --seeds"),
        ("--token-file=/nonexistent", 1, "cannot use /nonexistent"),
    ] {
        let (exit, _, error) = covey(&["serve", flag]);
        assert!(exit == Some(code) && error.contains(complaint), "{flag}: {exit:?} {error}");
    }
}

#[test]
fn a_taken_port_is_named_with_its_flag() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    let (exit, _, error) = covey(&["serve", "--http-listen", &address]);
    assert!(exit == Some(1) && error.contains(&address) && error.contains("--http-listen"), "{error}");
}

#[test]
fn completions_cover_commands_and_settings() {
    for shell in ["bash", "zsh", "fish"] {
        let (exit, script, _) = covey(&["completions", shell]);
        assert!(exit == Some(0) && script.contains("export") && script.contains("max-memory"), "{shell}");
    }
}

#[test]
fn the_manual_has_every_setting_and_command() {
    let (_, help, _) = covey(&["serve", "--help"]);
    let flags: Vec<_> =
        help.lines().filter_map(|line| line.trim().strip_prefix("--")?.split([' ', '[']).next()).collect();
    assert!(flags.len() > 30);
    for flag in flags {
        assert!(include_str!("../../docs/configuration.md").contains(&format!("`--{flag}`")), "--{flag}");
    }

    let (_, help, _) = covey(&["--help"]);
    let listing = help.lines().skip_while(|line| *line != "Commands:").take_while(|line| !line.is_empty());
    let commands: Vec<_> = listing.filter_map(|line| line.strip_prefix("  ")?.split(' ').next()).collect();
    assert!(commands.len() > 10);
    for command in commands.into_iter().filter(|command| !["", "help"].contains(command)) {
        assert!(include_str!("../../docs/cli.md").contains(&format!("covey {command}")), "{command}");
    }
}

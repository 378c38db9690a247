//! Settings as people type them, in a member that runs.

use anyhow::Result;
use covey_e2e::member::Member;

#[tokio::test]
async fn a_home_and_variables_are_expanded_but_data_in_a_folder_named_for_them_is_kept() -> Result<()> {
    let mut member = Member::new("typed")?;
    let home = member.directory().join("home");
    member.unset("name").env("HOME", home.display()).env("COVEY_ZONE", "east").after_shell(":");
    member.set_file("config", "name: cache-${COVEY_ZONE}\ndataDir: ~/covey\n")?.start().await?;
    assert_eq!(member.status().await?["name"], "cache-east");
    member.put("k", "v").await?;
    member.stop().await?;
    assert!(!member.log().contains("WARN") && !member.directory().join("~").exists());

    std::fs::rename(home, member.directory().join("~"))?;
    member.start().await?;
    assert_eq!(member.get("k").await?.as_deref(), Some("v"));
    member.logs("move that folder").await
}

#[tokio::test]
async fn an_empty_file_and_a_misspelt_variable_get_a_warning_and_a_services_variables_none() -> Result<()> {
    let mut member = Member::new("typed")?;
    for (name, value) in [
        ("COVEY_MAXMEMORY", "private"),
        ("COVEY_URL", "http://localhost:7070"),
        ("COVEY_SERVICE_HOST", "10.0.0.1"),
        ("COVEY_SERVICE_PORT", "7070"),
        ("COVEY_PEERS_SERVICE_PORT_HTTP", "7070"),
        ("COVEY_PORT", "tcp://10.0.0.1:7070"),
        ("COVEY_PORT_7070_TCP_ADDR", "10.0.0.1"),
    ] {
        member.env(name, value);
    }
    member.set_file("config", "# nothing yet\n")?.start().await?;
    member.stop().await?;
    let log = member.log();
    let warnings: Vec<_> = log.lines().filter(|line| line.contains("WARN")).collect();
    assert_eq!(warnings.len(), 2, "{log}");
    assert!(warnings[0].contains("config holds no setting"), "{log}");
    assert!(
        warnings[1]
            .ends_with("COVEY_MAXMEMORY is no setting, and is ignored; did you mean COVEY_MAX_MEMORY?")
    );
    Ok(())
}

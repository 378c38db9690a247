//! Real client libraries, unchanged. Each program in `e2e/clients` is given the ports of two members,
//! writes through the first and reads through the second.
//!
//! The libraries are pinned, and installed on first use under the target directory.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use covey_e2e::checkout::in_repository;
use covey_e2e::toolchain;
use tokio::process::Command;

use super::Server;

/// Gives what the command printed.
async fn run(directory: &Path, program: impl AsRef<Path>, arguments: &[&str]) -> Result<String> {
    toolchain::run(Command::new(program.as_ref()).args(arguments).current_dir(directory)).await
}

/// A copy of a language's folder in which `steps` have run. They run again when a file changes.
async fn install(language: &str, steps: &[&[&str]]) -> Result<PathBuf> {
    let source = in_repository("e2e/clients").join(language);
    let directory = Path::new(env!("CARGO_TARGET_TMPDIR")).join("clients").join(language);
    fs::create_dir_all(&directory)?;
    let lock = File::create(directory.join("lock"))?;
    lock.lock()?;
    let installed = directory.join("installed");
    for file in fs::read_dir(source)? {
        let (from, to) = file.map(|file| (file.path(), directory.join(file.file_name())))?;
        if from.is_file() && fs::read(&from).ok() != fs::read(&to).ok() {
            let _ = fs::remove_file(&installed);
            fs::copy(from, to)?;
        }
    }
    if !installed.exists() {
        for step in steps {
            run(&directory, step[0], &step[1..]).await?;
        }
        File::create(installed)?;
    }
    Ok(directory)
}

async fn against_two_members(directory: &Path, program: impl AsRef<Path>, arguments: &[&str]) -> Result<()> {
    against(Server::pair(&[]).await?, directory, program, arguments).await
}

async fn against(
    servers: [Server; 2],
    directory: &Path,
    program: impl AsRef<Path>,
    arguments: &[&str],
) -> Result<()> {
    let ports = servers.each_ref().map(|server| server.address().port().to_string());
    run(directory, program, &[arguments, &[&ports[0], &ports[1]]].concat()).await?;
    for server in &servers {
        ensure!(server.member.metric("covey_resp_commands_total").await? > 0.0, "a member was not used");
    }
    Ok(())
}

async fn python(program: &str) -> Result<()> {
    let (source, environment) =
        (in_repository("e2e/clients/python"), Path::new(env!("CARGO_TARGET_TMPDIR")).join("redis-python"));
    let tools = toolchain::python(&source.join("requirements.txt"), &environment).await?;
    // Without -B it would leave bytecode in the checkout.
    against_two_members(&source, tools.join("python"), &["-B", program]).await
}

async fn node(program: &str) -> Result<()> {
    let directory =
        install("node", &[&["npm", "ci", "--omit=dev", "--ignore-scripts", "--no-audit"]]).await?;
    against_two_members(&directory, "node", &[program]).await
}

#[tokio::test]
#[ignore = "needs python3 and its package registry"]
async fn redis_py_works_in_both_protocols() -> Result<()> {
    python("plain.py").await
}

#[tokio::test]
#[ignore = "needs python3 and its package registry"]
async fn redis_py_keeps_its_client_side_cache_fresh() -> Result<()> {
    python("client_side_cache.py").await
}

#[tokio::test]
#[ignore = "needs python3 and its package registry"]
async fn djangos_redis_cache_works() -> Result<()> {
    python("django_cache.py").await
}

#[tokio::test]
#[ignore = "needs python3 and its package registry"]
async fn flask_caching_works() -> Result<()> {
    python("flask_cache.py").await
}

#[tokio::test]
#[ignore = "needs node and its package registry"]
async fn node_redis_works_with_its_client_side_cache() -> Result<()> {
    node("node-redis.js").await
}

#[tokio::test]
#[ignore = "needs node and its package registry"]
async fn ioredis_works() -> Result<()> {
    node("ioredis.js").await
}

#[tokio::test]
#[ignore = "needs python3 and its package registry"]
async fn locks_counters_and_limits_hold_in_redis_py_django_redis_and_flask_limiter() -> Result<()> {
    python("coordination.py").await
}

#[tokio::test]
#[ignore = "needs node and its package registry"]
async fn rate_limiter_flexible_and_socket_io_work() -> Result<()> {
    node("coordination.js").await
}

#[tokio::test]
#[ignore = "needs Debian's packages of Laravel and Symfony"]
async fn laravel_and_symfony_work() -> Result<()> {
    for flags in [&[][..], &["--when-full=reject"]] {
        against(Server::pair(flags).await?, &in_repository("e2e/clients/php"), "php", &["frameworks.php"])
            .await?;
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs maven and its package registry"]
async fn redisson_and_spring_session_work() -> Result<()> {
    let fetch = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies";
    let steps: [&[&str]; _] = [
        &["rm", "-rf", "lib"],
        &["mvn", "--quiet", "--batch-mode", fetch, "-DoutputDirectory=lib"],
        &["javac", "-Xlint:all,-classfile", "-Werror", "-proc:none", "-cp", "lib/*", "Frameworks.java"],
    ];
    against_two_members(&install("java", &steps).await?, "java", &["-cp", ".:lib/*", "Frameworks"]).await
}

#[tokio::test]
#[ignore = "needs go and its package registry"]
async fn go_redis_works() -> Result<()> {
    let directory = install("go", &[&["go", "build", "-buildvcs=false", "-o", "client", "."]]).await?;
    against_two_members(&directory, directory.join("client"), &[]).await
}

#[tokio::test]
#[ignore = "needs redis-cli"]
async fn redis_cli_works() -> Result<()> {
    let [a, b] = Server::pair(&[]).await?;
    let directory = tempfile::tempdir()?;
    fs::write(
        directory.path().join("bulk"),
        (0..500).map(|n| format!("SET bulk:{n} v\r\n")).collect::<String>(),
    )?;
    let cli = async |server: &Server, arguments: &str| {
        let line = format!("redis-cli -p {} {arguments}", server.address().port());
        run(directory.path(), "sh", &["-c", &line]).await
    };
    assert_eq!(cli(&a, "-n 2 SET greeting 'hello there' EX 1000").await?, "OK\n");
    assert!(cli(&a, "--pipe < bulk").await?.contains("errors: 0, replies: 500"));
    assert_eq!(cli(&a, "WAIT 1 0").await?, "1\n");
    assert_eq!(cli(&b, "-3 -n 2 GET greeting").await?, "hello there\n");
    assert_eq!(cli(&b, "--scan --pattern 'bulk:1?'").await?.lines().count(), 10);
    assert!(cli(&b, "--bigkeys").await?.contains("500 strings with 500 bytes"));
    assert!(cli(&b, "-3 INFO server").await?.contains("covey_member:b"));
    Ok(())
}

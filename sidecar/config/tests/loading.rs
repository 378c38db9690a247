//! Settings as a user gives them: flags, variables and files.

use std::time::Duration;

use clap::Parser;
use covey_config::{AllSettings, CopyKind, Flags, LoadError, Role, Settings, WhenFull};

#[derive(Parser)]
struct Serve {
    #[command(flatten)]
    flags: Flags,
}

fn load(flags: &str, variables: &[(&str, &str)], file: &[u8]) -> Result<Settings, LoadError> {
    Ok(load_all(flags, variables, file)?.base)
}

fn load_all(flags: &str, variables: &[(&str, &str)], file: &[u8]) -> Result<AllSettings, LoadError> {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("covey.yaml");
    std::fs::write(&path, file).unwrap();
    let words = ["serve", "--config", path.to_str().unwrap()].into_iter().chain(flags.split_whitespace());
    let lookup =
        |name: &str| variables.iter().find(|(known, _)| *known == name).map(|(_, value)| value.into());
    Serve::try_parse_from(words).unwrap().flags.load_all_with(lookup)
}

#[test]
fn a_file_without_settings_gives_the_defaults() {
    for file in ["", "# nothing yet\n", "---\n", "{}", "dataDir:\nseeds:\n"] {
        assert_eq!(load("", &[], file.as_bytes()).unwrap(), Settings::default(), "{file:?}");
    }
}

#[test]
fn flags_beat_variables_which_beat_the_file() {
    let file = b"name: file\ncluster: file\nmaxMemory: 1Gi\nreadOnly: true\ndefaultTtl: 1h\n";
    let variables = [
        ("COVEY_NAME", "variable"),
        ("COVEY_CLUSTER", "variable"),
        ("COVEY_MAX_MEMORY", ""),
        ("COVEY_PORT", "x"),
    ];
    let settings = load("--name flag --read-only=false --default-ttl=", &variables, file).unwrap();
    assert_eq!((&*settings.name, &*settings.cluster, settings.max_memory), ("flag", "variable", 1 << 30));
    assert_eq!((settings.read_only, settings.default_ttl), (false, None));
}

#[test]
fn lists_are_given_with_commas_by_repetition_or_as_yaml() {
    for (flags, file) in
        [("--seeds a:1,b:2", ""), ("--seeds a:1 --seeds b:2", ""), ("", "seeds: ['a:1', 'b:2']")]
    {
        assert_eq!(load(flags, &[], file.as_bytes()).unwrap().seeds, ["a:1", "b:2"]);
    }
}

const HOT: &str = "role: edge\nseeds: [a:1]\ncopy: Hot\n";

#[test]
fn pinned_prefixes_are_taken_letter_for_letter_from_every_layer() {
    let variable = [("COVEY_PIN_PREFIXES", "007, ${A}/é,")];
    for (flags, variables, file) in [
        ("--pin-prefixes 007,${A}/é", &[][..], "pinPrefixes: [other/]"),
        ("--pin-prefixes 007 --pin-prefixes ${A}/é", &[], "pinPrefixes:"),
        ("", &variable, ""),
        ("", &[], "pinPrefixes: [007, '${A}/é']"),
        ("", &[], "pinPrefixes: 007,${A}/é"),
    ] {
        let settings = load_all(flags, variables, format!("{HOT}{file}").as_bytes()).unwrap();
        assert_eq!(
            (settings.copy, &*settings.pin_prefixes),
            (CopyKind::Hot, &["007", "${A}/é"].map(String::from)[..])
        );
        let variables = settings.variables();
        let variables: Vec<_> =
            variables.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect();
        assert_eq!(load_all("", &variables, b"").unwrap(), settings);
    }
}

#[test]
fn a_prefix_that_cannot_be_pinned_is_refused_with_its_line() {
    let load = |list: &str| load("", &[], format!("{HOT}pinPrefixes: {list}").as_bytes());
    let many = |count| format!("[{}]", vec!["a".repeat(256); count].join(","));
    assert!(load(&many(64)).is_ok());
    for (list, cause) in [
        (&*many(65), "at most 64"),
        (&"a".repeat(257), "256 bytes"),
        ("['']", "every key"),
        ("['a,b']", "comma"),
        ("['a ']", "space"),
        ("1.10", "a list such as"),
    ] {
        let message = load(list).unwrap_err().to_string();
        assert!(message.contains(cause) && message.contains("line 4"), "{message}");
    }
}

#[test]
fn settings_survive_yaml_and_variables() {
    let settings = Settings {
        name: "1.10".into(),
        role: Role::Edge,
        seeds: vec!["[::1]:7071".into(), "cache:7071".into()],
        when_full: WhenFull::Reject,
        default_ttl: Some(Duration::from_millis(5_400_250)),
        max_memory: 123_456_789,
        threads: Some(2),
        read_only: true,
        ..Settings::default()
    };
    assert_eq!(load("", &[], serde_yaml::to_string(&settings).unwrap().as_bytes()).unwrap(), settings);
    let variables = settings.variables();
    let variables: Vec<_> = variables.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect();
    assert_eq!(load("", &variables, b"").unwrap(), settings);
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let text = "name: zoë\r\nmaxMemory: 64Mi\r\n";
    let marked = format!("\u{feff}{text}");
    let little = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let big = |text: &str| text.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>();
    for file in
        [text.into(), marked.clone().into_bytes(), little(&marked), big(&marked), little(text), big(text)]
    {
        let settings = load("", &[], &file).unwrap();
        assert_eq!((&*settings.name, settings.max_memory), ("zoë", 64 << 20));
    }
}

#[test]
fn a_bad_file_or_variable_is_named() {
    let files: [(&[u8], &[&str]); 4] = [
        (b"name: a\nmaxMemroy: 1Gi\n", &["maxMemroy", "maxMemory", "line 2"]),
        (b"name: a\nackTimeout: 5\n", &["ackTimeout", "30s", "line 2"]),
        (b"name: a\nname: b\n", &["duplicate", "name"]),
        (b"role: core\nname: zo\xeb\n", &["line 2", "UTF-8"]),
    ];
    for (file, words) in files {
        let message = load("", &[], file).unwrap_err().to_string();
        assert!(
            message.contains("covey.yaml") && words.iter().all(|word| message.contains(word)),
            "{message}"
        );
    }
    let message = load("", &[("COVEY_ROLE", "boss")], b"").unwrap_err().to_string();
    assert_eq!(message, r#"COVEY_ROLE: "boss" is not a choice; write core or edge"#);
}

#[test]
fn a_setting_that_cannot_work_is_named_with_its_cure() {
    let cases = [
        ("--max-memory 256", "--max-memory", "unit"),
        ("--max-memory 256m", "--max-memory", "Mi"),
        ("--default-ttl -5s", "--default-ttl", "30s"),
        ("--default-ttl 0", "--default-ttl", "1ms"),
        ("--threads 0", "--threads", "between 1"),
        ("--seeds cache-0", "--seeds", "cache-0:7071"),
        ("--seeds http://a:1", "--seeds", "cache-0:7071"),
        ("--advertise 0.0.0.0", "--advertise", "reach"),
        ("--discovery-service peers", "--discovery-service", "namespace/name"),
        ("--role edge", "--role", "--seeds"),
        ("--copy hot", "--copy", "--role edge"),
        ("--copy warm", "--copy", "full or hot"),
        ("--role edge --seeds a:1 --pin-prefixes a/", "--pin-prefixes", "--copy hot"),
        ("--role edge --seeds a:1 --copy hot --when-full reject", "--when-full", "--when-full evict"),
        ("--role edge --seeds a:1 --copy hot --data-dir d", "--data-dir", "core members"),
        ("--role edge --seeds a:1 --copy hot --feeds [{\"name\":\"a\"}]", "--feeds", "core members"),
        (
            "--role edge --seeds a:1 --copy hot --max-memory 1Mi --max-buffer-memory 9Mi",
            "--max-buffer-memory",
            "44Mi",
        ),
        ("--durability sync", "--durability", "--data-dir"),
        ("--tls-cert a --tls-ca b", "--tls-key", "missing"),
        ("--http-listen 0.0.0.0:1", "--http-listen", "--token-file"),
        ("--resp-listen [::]:1", "--resp-listen", "--token-file"),
        ("--peer-listen 0.0.0.0:1 --token-file t", "--peer-listen", "--tls-cert"),
        ("--ops-listen 127.0.0.1:7070", "--ops-listen", "own port"),
    ];
    for (flags, flag, cure) in cases {
        let message = load(flags, &[], b"").unwrap_err().to_string();
        assert!(message.starts_with(flag) && message.contains(cure), "{flags}: {message}");
    }
}

#[test]
fn guarded_or_trusted_listeners_may_face_the_network() {
    for flags in [
        "--ops-listen 0.0.0.0:1",
        "--http-listen 0.0.0.0:1 --token-file t",
        "--peer-listen [::]:1 --tls-cert a --tls-key b --tls-ca c --advertise fd00::1",
        "--http-listen 0.0.0.0:1 --peer-listen 0.0.0.0:2 --insecure",
    ] {
        load(flags, &[], b"").unwrap();
    }
}

#[test]
fn every_error_in_a_file_names_its_line() {
    for (file, line, cause) in [
        ("maxmemory: 1Gi\n", 1, "did you mean `maxMemory`"),
        ("- a\n", 1, "key: value"),
        ("name: a\n\nname: b\n", 3, "duplicate"),
        ("name: a\n# note\nmaxMemory: 256\n", 3, "unit"),
        ("---\n---\nname: a\nthreads: -1\n", 4, "not a count"),
        ("name: a\ndefaultTtl: 1.5\n", 2, "30s"),
        ("seeds:\n  - a:1\ntlsCert: a\n", 3, "--tls-key is missing"),
        ("name: a\ncluster: ${ZONE}\n", 2, "ZONE, which is not set"),
        ("name: a\n---\ncluster: b\n", 3, "one document"),
        ("name: a\ncluster: \u{1a}\n", 2, "control character"),
        ("name: a\nseeds:\n\t- a:1\n", 3, "cannot start any token"),
        ("name: a\nfeeds:\n  - name: a\n    prefix: b\n", 4, "prefixes"),
        ("name: a\nfeeds: [{name: A}]\n", 2, "no name"),
    ] {
        let message = load("", &[], file.as_bytes()).unwrap_err().to_string();
        let parts = ["covey.yaml", &format!("line {line}"), cause];
        assert!(parts.iter().all(|part| message.contains(part)), "{file:?}: {message}");
    }
    // The file is not blamed for a flag.
    let message = load("--max-memory 256", &[], b"maxMemory: 1Gi").unwrap_err().to_string();
    assert!(!message.contains("covey.yaml"), "{message}");
}

#[test]
fn every_layer_is_expanded_and_a_variables_value_stays_text() {
    let file = "dataDir: ~/covey\nmaxMemory: ${SIZE}\ntlsName: ${ODD} # ${UNSET}\nseeds:\n  - ${ZONE}:1\n\
        feedListen: 127.0.0.1:1\nfeeds: [{name: a, prefixes: ['${ZONE}']}]\n\
        links: [{name: a, feed: a, endpoints: ['$ZONE:1'], tls: {cert: ~/a, key: b, ca: c}}]\n";
    let variables = [
        ("HOME", "/home/ada"),
        ("SIZE", "1Gi"),
        ("ODD", "a\ninsecure: true"),
        ("ZONE", "east"),
        ("COVEY_NAME", "in-${ZONE}"),
    ];
    let settings = load("--token-file=~/token", &variables, file.as_bytes()).unwrap();
    assert_eq!(
        [settings.data_dir, settings.token_file],
        ["/home/ada/covey", "/home/ada/token"].map(|path| Some(path.into()))
    );
    assert_eq!((&*settings.name, settings.max_memory, &*settings.seeds[0]), ("in-east", 1 << 30, "east:1"));
    assert_eq!((settings.tls_name.as_deref(), settings.insecure), (Some("a\ninsecure: true"), false));
    assert_eq!(settings.feeds[0].prefixes, Some(vec!["${ZONE}".into()]));
    let link = &settings.links[0];
    assert_eq!(
        (&*link.endpoints[0], link.tls.as_ref().unwrap().cert.to_str()),
        ("east:1", Some("/home/ada/a"))
    );
}

use std::collections::BTreeSet;
use std::sync::Arc;

use rustls::RootCertStore;
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::ServerCertVerifier;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::WebPkiClientVerifier;

use super::*;

const NAME: &str = "sessions-peers.shop.svc";
const DAY: Duration = Duration::from_secs(86_400);
const LIFETIME: Duration = Duration::from_secs(90 * 86_400);

fn day(number: u32) -> SystemTime {
    UNIX_EPOCH + DAY * (20_000 + number)
}

fn renewed(files: &Files, now: SystemTime) -> Files {
    renew(files, NAME, LIFETIME, now).unwrap().files
}

/// Whether a holder of `truster` accepts a holder of `presenter` as a server and as a client.
fn accepts(truster: &Files, presenter: &Files, at: SystemTime) -> bool {
    let mut roots = RootCertStore::empty();
    roots
        .add_parsable_certificates(CertificateDer::pem_slice_iter(truster[AUTHORITIES].as_bytes()).flatten());
    let roots = Arc::new(roots);
    let leaf = CertificateDer::from_pem_slice(presenter[CERTIFICATE].as_bytes()).unwrap();
    let at = UnixTime::since_unix_epoch(at.duration_since(UNIX_EPOCH).unwrap());
    let servers = WebPkiServerVerifier::builder_with_provider(roots.clone(), provider()).build().unwrap();
    let clients = WebPkiClientVerifier::builder_with_provider(roots, provider()).build().unwrap();
    servers.verify_server_cert(&leaf, &[], &NAME.try_into().unwrap(), &[], at).is_ok()
        && clients.verify_client_cert(&leaf, &[], at).is_ok()
}

#[test]
fn holders_of_secrets_three_weeks_apart_trust_each_other_through_years_of_renewals() {
    let mut history = vec![renewed(&Files::new(), day(0))];
    for number in (3..1200).step_by(3) {
        let files = renewed(history.last().unwrap(), day(number));
        let stale = &history[history.len().saturating_sub(7)];
        assert!(accepts(stale, &files, day(number)) && accepts(&files, stale, day(number)), "day {number}");
        assert!(blocks(files.get(AUTHORITIES)).count() <= 2);
        history.push(files);
    }
    let authorities: BTreeSet<_> = history.iter().flat_map(|files| blocks(files.get(AUTHORITIES))).collect();
    assert_eq!(authorities.len(), 7);
}

#[test]
fn something_changes_exactly_when_it_is_due() {
    let mut renewal = renew(&Files::new(), NAME, LIFETIME, day(0)).unwrap();
    assert_eq!(renewal.due, day(45));
    for _ in 0..20 {
        assert_eq!(renewed(&renewal.files, renewal.due - Duration::from_secs(1)), renewal.files);
        let next = renew(&renewal.files, NAME, LIFETIME, renewal.due).unwrap();
        assert_ne!(next.files, renewal.files);
        renewal = next;
    }
}

#[test]
fn an_authority_published_late_is_trusted_before_it_signs() {
    let old = renewed(&Files::new(), day(0));
    let late = renewed(&old, day(268));
    assert!(accepts(&old, &late, day(268)));
    let handed_over = renewed(&late, day(269));
    assert!(accepts(&late, &handed_over, day(271)));
}

#[test]
fn another_secret_for_the_same_name_is_not_trusted() {
    assert!(!accepts(&renewed(&Files::new(), day(0)), &renewed(&Files::new(), day(0)), day(0)));
}

#[test]
fn a_damaged_or_foreign_file_is_replaced() {
    let (sound, foreign) = (renewed(&Files::new(), day(0)), renewed(&Files::new(), day(0)));
    for file in sound.keys() {
        for content in ["", "-----BEGIN CERTIFICATE-----\n!", &foreign[file]] {
            let mut damaged = sound.clone();
            damaged.insert(file.clone(), content.into());
            let repaired = renewed(&damaged, day(1));
            assert_ne!(repaired[file], content, "{file}");
            assert!(accepts(&repaired, &repaired, day(1)), "{file}");
        }
    }
}

#[test]
fn a_changed_lifetime_keeps_trust() {
    let old = renewed(&Files::new(), day(0));
    for lifetime in [DAY, DAY * 3650] {
        let new = renew(&old, NAME, lifetime, day(2)).unwrap().files;
        assert_ne!(new, old);
        assert!(accepts(&old, &new, day(2)) && accepts(&new, &old, day(2)));
    }
}

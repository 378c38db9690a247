//! Names that were probably meant as settings, and are none.

use std::ffi::OsString;

/// A warning for each variable that begins like a setting and is not one of `known`. It shows no value.
pub fn stray_variables(
    prefix: &str,
    known: &[&str],
    variables: impl IntoIterator<Item = (OsString, OsString)>,
) -> Vec<String> {
    let stray = |(name, value): (OsString, OsString)| {
        let (name, value) = (name.to_string_lossy(), value.to_string_lossy());
        let is_ours = name.replace('-', "_").to_ascii_uppercase().starts_with(prefix);
        if !is_ours || value.is_empty() || known.contains(&&*name) || is_of_a_service(&name, &value) {
            return None;
        }
        // A long prefix that all share would make any two names look alike.
        let settings = known.iter().filter_map(|known| known.strip_prefix(prefix));
        let hint =
            nearest(&name[prefix.len()..], settings).map(|meant| format!("; did you mean {prefix}{meant}?"));
        Some(format!(
            "the variable {} is no setting, and is ignored{}",
            name.escape_debug(),
            hint.unwrap_or_default()
        ))
    };
    let mut warnings: Vec<_> = variables.into_iter().filter_map(stray).collect();
    warnings.sort();
    warnings
}

/// Kubernetes gives every pod such variables for each Service of its namespace, whatever that is called.
fn is_of_a_service(name: &str, value: &str) -> bool {
    let is_protocol =
        |word: &str| ["TCP", "UDP", "SCTP"].iter().any(|known| known.eq_ignore_ascii_case(word));
    let words: Vec<_> = name.split('_').collect();
    let names_port =
        |words: &[&str]| words[0] == "PORT" && words[1].parse::<u16>().is_ok() && is_protocol(words[2]);
    name.ends_with("_SERVICE_HOST")
        || words.windows(2).any(|words| words == ["SERVICE", "PORT"])
        || words.windows(3).any(names_port)
        || (name.ends_with("_PORT") && value.split_once("://").is_some_and(|(scheme, _)| is_protocol(scheme)))
}

/// The name that differs from `typed` by a slip or two, apart from case and separators.
pub(crate) fn nearest<T: AsRef<str>>(typed: &str, names: impl Iterator<Item = T>) -> Option<T> {
    let letters = |name: &str| name.replace(['_', '-'], "").to_ascii_lowercase();
    let typed = Some(letters(typed)).filter(|typed| typed.len() < 64)?;
    let (slips, name) = names
        .map(|name| (strsim::osa_distance(&typed, &letters(name.as_ref())), name))
        .min_by_key(|(slips, _)| *slips)?;
    (slips <= (typed.len() / 4).min(3)).then_some(name)
}

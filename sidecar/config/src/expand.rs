//! What people expect of a shell and type into settings too: `${NAME}`, and `~` at the start of a path.
//!
//! A variable's value is taken as it is, and never expanded again.

use std::ffi::OsString;

use crate::settings::host_name;
use crate::units::ParseError;

/// Looks up a variable. An empty one counts as unset.
pub(crate) type Variables<'a> = &'a dyn Fn(&str) -> Option<OsString>;

/// Reads `${NAME}`, `${NAME:-default}`, `$(NAME)` and, for a name in capitals, `$NAME`. A second `$` before
/// one of these keeps it as text, and any other `$` is text anyway.
pub(crate) fn variables(text: &str, lookup: Variables) -> Result<String, ParseError> {
    let (mut expanded, mut rest) = (String::new(), text);
    while let Some((before, after)) = rest.split_once('$') {
        expanded += before;
        rest = after;
        if let Some(escaped) = after.strip_prefix('$').filter(|escaped| reference(escaped).is_some()) {
            expanded.push('$');
            rest = escaped;
        } else if let Some((inside, after)) = reference(after) {
            expanded += &value(inside, lookup).map_err(|complaint| ParseError::new(text, complaint))?;
            rest = after;
        } else if after.starts_with('{') {
            return Err(ParseError::new(text, "has a ${ that is never closed"));
        } else {
            expanded.push('$');
        }
    }
    Ok(expanded + rest)
}

pub(crate) fn path(text: &str, lookup: Variables) -> Result<String, ParseError> {
    let Some(below) = text.strip_prefix('~') else { return variables(text, lookup) };
    if !below.is_empty() && !below.starts_with('/') {
        return Err(ParseError::new(
            text,
            "names another user's home; write the path in full, or begin it with ./",
        ));
    }
    let home = lookup("HOME").and_then(|home| home.into_string().ok());
    let home = home
        .ok_or_else(|| ParseError::new(text, "begins with ~, but HOME is not set; write the path in full"))?;
    Ok(home + &variables(below, lookup)?)
}

/// Splits the text after a `$` into the inside of a reference and what follows that.
fn reference(text: &str) -> Option<(&str, &str)> {
    match text.chars().next()? {
        '{' => text[1..].split_once('}'),
        '(' => text[1..].split_once(')'),
        'A'..='Z' => {
            let (name, after) = text.split_at(text.find(|c| !is_in_name(c)).unwrap_or(text.len()));
            (!name.contains(char::is_lowercase)).then_some((name, after))
        }
        _ => None,
    }
}

fn is_in_name(character: char) -> bool {
    character.is_ascii_alphanumeric() || character == '_'
}

fn value(inside: &str, lookup: Variables) -> Result<String, String> {
    let (name, default) =
        inside.split_once(":-").map_or((inside, None), |(name, default)| (name, Some(default)));
    if name.is_empty() || !name.chars().all(is_in_name) || default.is_some_and(|text| text.contains("${")) {
        return Err(
            "has a reference that cannot be read; write ${NAME} or ${NAME:-default}, or $$ for a $".into()
        );
    }
    match (lookup(name), default) {
        (Some(value), _) => {
            value.into_string().map_err(|_| format!("names the variable {name}, which is not UTF-8"))
        }
        // Shells have this one without exporting it.
        (None, _) if name == "HOSTNAME" => Ok(host_name()),
        (None, Some(default)) => Ok(default.into()),
        (None, None) => Err(format!(
            "names the variable {name}, which is not set; set it, or write ${{{name}:-default}}, or $$ for a $"
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lookup(name: &str) -> Option<OsString> {
        [("HOME", "/home/ada"), ("ZONE", "east"), ("ODD", "${ZONE}")]
            .iter()
            .find(|(known, _)| *known == name)
            .map(|(_, value)| value.into())
    }

    #[test]
    fn references_are_replaced_once_and_other_text_stays() {
        for (typed, meant) in [
            ("~/covey/${ZONE}", "/home/ada/covey/east"),
            ("$HOME/$(ZONE)-${RACK:-1}", "/home/ada/east-1"),
            ("${ODD}", "${ZONE}"),
            ("$${ZONE}/$$ZONE", "${ZONE}/$ZONE"),
            ("./~/c$/$Recycle/a$$b/é$", "./~/c$/$Recycle/a$$b/é$"),
        ] {
            assert_eq!(path(typed, &lookup).as_deref(), Ok(meant));
        }
        assert_eq!(variables("~${HOSTNAME}", &lookup), Ok(format!("~{}", host_name())));
    }

    #[test]
    fn what_cannot_be_expanded_is_refused() {
        for typed in
            ["${RACK}", "$RACK/a", "$(hostname)", "${ZONE", "${}", "${ZONE:?}", "${A:-${B}}", "~ada/a"]
        {
            assert!(path(typed, &lookup).is_err(), "{typed}");
        }
        assert!(path("~/a", &|_| None).is_err());
    }
}

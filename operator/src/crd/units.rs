//! Durations and sizes as users write them. The text is kept, so a bad one is reported by field.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

macro_rules! unit {
    ($(#[$doc:meta])* $name:ident, $rule:expr, $message:literal) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
        pub struct $name(pub String);

        impl From<&str> for $name {
            fn from(text: &str) -> Self {
                Self(text.to_owned())
            }
        }

        impl JsonSchema for $name {
            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn inline_schema() -> bool {
                true
            }

            // A rule, unlike `pattern`, can say what to write instead.
            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!({
                    "type": "string",
                    "maxLength": 32,
                    "x-kubernetes-validations": [{"rule": $rule, "message": $message}],
                })
            }
        }
    };
}

const IS_DURATION: &str = "self.matches('^([0-9]+([.][0-9]+)?(us|ms|s|m|h|d))+$')";

unit! {
    /// A length of time that may be zero.
    Interval, IS_DURATION, "must be a duration with a unit, such as 0s, 250ms, 30s or 1h30m"
}

unit! {
    /// A length of time above zero.
    Span,
    format!("{IS_DURATION} && self.matches('[1-9]')"),
    "must be a duration above zero with a unit, such as 250ms, 30s, 1h30m or 7d"
}

unit! {
    /// A number of bytes.
    Size,
    "self.matches('^[0-9]+([.][0-9]+)?(Ki|Mi|Gi|Ti|k|K|M|G|T)?B?$') && self.matches('[1-9]')",
    "must be a size above zero, such as 256Mi, 1.5Gi or 2G"
}

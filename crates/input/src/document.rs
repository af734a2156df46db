//! TOML documents. Errors give the line but never its text, which may hold a key or a PIN.

use crate::{InputError, SETTINGS_LIMIT, narrow, read_text};
use serde::{Deserialize, Deserializer, de::DeserializeOwned};
use std::path::Path;
use zeroize::Zeroizing;

/// The newest version of every TOML format.
const FORMAT: i64 = 1;

pub fn read_toml<T: DeserializeOwned>(path: &Path) -> Result<T, InputError> {
    parse_toml(&Zeroizing::new(read_text(path, SETTINGS_LIMIT)?))
        .map_err(|error| error.at(path.display()))
}

/// Reads a document whose optional top-level `format` is its version.
pub fn parse_toml<T: DeserializeOwned>(text: &str) -> Result<T, InputError> {
    let line_of =
        |error: &toml::de::Error| Some(text.get(..error.span()?.start)?.matches('\n').count());
    let explain = |error: toml::de::Error| {
        let cause = InputError(explain(error.message()));
        line_of(&error).map_or(cause.clone(), |line| {
            cause.at(format_args!("line {}", line + 1))
        })
    };
    let mut document = toml::de::DeTable::parse(text).map_err(|error| {
        let line = line_of(&error)
            .and_then(|line| text.lines().nth(line))
            .unwrap_or_default();
        let hint = if has_lookalike(line) {
            "; retype its full-width or curly marks, or no-break spaces, in ASCII"
        } else {
            ""
        };
        InputError(format!("{}{hint}", explain(error)))
    })?;
    if let Some(format) = document.get_mut().remove("format") {
        match format
            .get_ref()
            .as_integer()
            .and_then(|number| number.as_str().parse().ok())
        {
            Some(1..=FORMAT) => {}
            Some(newer @ 2..) => {
                return Err(InputError(format!(
                    "its format is {newer}, from a newer fenpos; upgrade to read it"
                )));
            }
            _ => return Err(InputError(format!("`format` must be {FORMAT}"))),
        }
    }
    T::deserialize(toml::de::Deserializer::from(document)).map_err(explain)
}

/// Reads a string, a number or a TOML date as the text that was typed.
pub fn typed<'de, D: Deserializer<'de>, T>(
    deserializer: D,
    parse: fn(&str) -> Result<T, InputError>,
) -> Result<T, D::Error> {
    let value = toml::Value::deserialize(deserializer)?;
    parse(
        &value
            .as_str()
            .map_or_else(|| value.to_string(), str::to_owned),
    )
    .map_err(serde::de::Error::custom)
}

/// What a Chinese keyboard or a word processor puts in place of TOML's punctuation.
fn has_lookalike(line: &str) -> bool {
    line.contains(['“', '”', '‘', '’']) || narrow(line) != line
}

fn explain(message: &str) -> String {
    if message.starts_with("unknown field") || message.starts_with("unknown variant") {
        let mut names = message.split('`').skip(1).step_by(2);
        let typed = names.next().unwrap_or_default();
        let known: Vec<&str> = names.collect();
        // A key pasted in the wrong place would otherwise be echoed.
        let shown = if typed.bytes().filter(u8::is_ascii_digit).count() < 4 {
            typed
        } else {
            "…"
        };
        return format!("`{shown}` is not known here; {}", suggestion(typed, &known));
    }
    match message.split_once(", expected ") {
        Some((found, expected)) if found.starts_with("invalid") => {
            format!("wrong value; expected {expected}")
        }
        _ => message.to_owned(),
    }
}

/// The likeliest of the `known` names, or all of them if none is close.
pub fn suggestion(typed: &str, known: &[&str]) -> String {
    let typed = typed.to_lowercase();
    let scored = known
        .iter()
        .map(|name| (strsim::jaro_winkler(&typed, &name.to_lowercase()), name));
    match scored.max_by(|left, right| left.0.total_cmp(&right.0)) {
        Some((score, name)) if score > 0.78 => format!("did you mean `{name}`?"),
        _ => format!("the choices are {}", known.join(", ")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, serde::Deserialize, PartialEq)]
    #[serde(deny_unknown_fields)]
    struct Sample {
        merchant: String,
    }

    fn error(text: &str) -> String {
        parse_toml::<Sample>(text).unwrap_err().0
    }

    #[test]
    fn a_misspelt_name_suggests_the_right_one() {
        assert_eq!(
            error("\nmerchnat = 'a'"),
            "line 2: `merchnat` is not known here; did you mean `merchant`?"
        );
    }

    #[test]
    fn punctuation_that_only_looks_right_is_named() {
        for text in ["merchant ＝ 'a'", "merchant = “a”", "merchant =\u{A0}'a'"] {
            assert!(error(text).contains("retype"), "{text}");
        }
    }

    #[test]
    fn a_value_is_never_echoed() {
        for text in [
            "merchant = 123456",
            "merchant = 123456AB",
            "merchant = '123456",
            "123456 = 1",
        ] {
            assert!(!error(text).contains("123456"), "{}", error(text));
        }
    }

    #[test]
    fn a_newer_format_is_refused_before_its_fields_are_judged() {
        assert!(error("format = 2\nnovelty = 1").contains("newer fenpos"));
        assert_eq!(
            parse_toml("format = 1\nmerchant = 'a'"),
            Ok(Sample {
                merchant: "a".into()
            })
        );
    }

    #[test]
    fn nesting_is_bounded() {
        assert!(error(&format!("merchant = {}", "[".repeat(100_000))).contains("line 1"));
    }
}

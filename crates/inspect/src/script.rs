//! Scripts of APDUs, with the replies that they expect. A `scriptor` file is one without any.
//!
//! ```text
//! reset
//! 00 A4 00 00 02 3F 00 = 9000        # a status word alone leaves the data free
//! 80 5C 00 02 04       = 0000XXXX 9000
//! ```

use fenpos_input::{InputError, narrow, parse_hex};
use std::fmt;
use zeroize::Zeroizing;

const LONGEST_COMMAND: usize = 261;

pub enum Step {
    Reset,
    Exit,
    Send {
        command: Zeroizing<Vec<u8>>,
        expected: Option<Expected>,
    },
}

/// Hex digits, where X stands for any digit, and a leading `*` for any number of them.
pub struct Expected {
    digits: String,
    is_tail: bool,
}

impl Expected {
    fn parse(text: &str) -> Result<Self, InputError> {
        let text: String = text.to_uppercase().split_whitespace().collect();
        let digits = text.trim_start_matches('*').to_owned();
        if digits.len() < 4
            || digits.len() % 2 == 1
            || !digits
                .chars()
                .all(|digit| digit.is_ascii_hexdigit() || digit == 'X')
        {
            return Err(InputError::new(
                "an expected reply is whole bytes in hex, ending in the status word; X is any digit",
            ));
        }
        Ok(Self {
            is_tail: digits.len() == 4 || text.starts_with('*'),
            digits,
        })
    }

    pub fn matches(&self, reply: &[u8]) -> bool {
        let found = hex::encode_upper(reply);
        let fits =
            found.len() == self.digits.len() || (self.is_tail && found.len() > self.digits.len());
        fits && self
            .digits
            .chars()
            .rev()
            .zip(found.chars().rev())
            .all(|(wanted, digit)| wanted == 'X' || wanted == digit)
    }
}

impl fmt::Display for Expected {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.digits)
    }
}

impl Step {
    /// `None` for an empty line or a comment. An error never quotes the line, which may hold a PIN.
    pub fn parse(line: &str) -> Result<Option<Self>, InputError> {
        let line = Zeroizing::new(
            narrow(line)
                .to_lowercase()
                .replace("->", "=")
                .replace("=>", "="),
        );
        let line = line
            .split('#')
            .next()
            .and_then(|line| line.split("//").next())
            .unwrap_or_default()
            .trim();
        let (command, expected) = match line {
            "" => return Ok(None),
            "reset" => return Ok(Some(Self::Reset)),
            "exit" | "quit" => return Ok(Some(Self::Exit)),
            _ => line
                .split_once('=')
                .map_or((line, None), |(command, expected)| {
                    (command, Some(expected))
                }),
        };
        let command = Zeroizing::new(parse_hex(command)?);
        if !(4..=LONGEST_COMMAND).contains(&command.len()) {
            return Err(InputError(format!(
                "a command has 4 to {LONGEST_COMMAND} bytes"
            )));
        }
        Ok(Some(Self::Send {
            command,
            expected: expected.map(Expected::parse).transpose()?,
        }))
    }
}

/// Every step with its line, so that a bad script is refused before any of it is sent.
pub fn parse(text: &str) -> Result<Vec<(usize, Step)>, InputError> {
    let (mut steps, mut joined) = (Vec::new(), Zeroizing::new(String::new()));
    for (line, number) in text.lines().chain([""]).zip(1..) {
        let continued = line
            .trim_end()
            .strip_suffix('\\')
            .filter(|start| !start.contains('#'));
        joined.push_str(continued.unwrap_or(line));
        if continued.is_none() {
            let step =
                Step::parse(&joined).map_err(|error| error.at(format_args!("line {number}")))?;
            steps.extend(step.map(|step| (number, step)));
            joined.clear();
        }
    }
    Ok(steps)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_expectation_is_a_status_a_whole_reply_or_a_tail() {
        let fits = |expected: &str| Expected::parse(expected).unwrap().matches(&[1, 2, 0x90, 0]);
        assert_eq!(
            ["9000", "01XX 9000", "*02 9000", "02 9000", "6A82"].map(fits),
            [true, true, true, false, false]
        );
    }

    #[test]
    fn a_bad_line_is_named_and_not_quoted() {
        let error = parse("reset\n00 20 \\\n00 00 03 12345").err().unwrap().0;
        assert!(
            error.starts_with("line 3") && !error.contains("12345"),
            "{error}"
        );
    }
}

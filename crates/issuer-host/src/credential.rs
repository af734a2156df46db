//! The file that lets a terminal or an operator use a host.

use fenpos_input::{InputError, create_private, read_toml};
use fenpos_messages::{new_token, sha256_hex};
use fenpos_pboc::TerminalId;
use serde::Deserialize;
use std::path::Path;

/// A terminal's token, or an operator's if it names no terminal.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Credential {
    pub terminal: Option<TerminalId>,
    pub(crate) token: String,
}

impl Credential {
    pub fn generate(terminal: Option<TerminalId>) -> std::io::Result<Self> {
        Ok(Self {
            terminal,
            token: new_token()?,
        })
    }

    pub fn read(path: &Path) -> Result<Self, InputError> {
        read_toml(path)
    }

    /// Writes a new file that only its owner can read.
    pub fn create(&self, path: &Path) -> std::io::Result<()> {
        let terminal = self
            .terminal
            .map(|terminal| format!("terminal = \"{terminal}\"\n"))
            .unwrap_or_default();
        create_private(
            path,
            format!("format = 1\n{terminal}token = \"{}\"\n", self.token).as_bytes(),
        )
    }

    pub fn token_hash(&self) -> String {
        sha256_hex(&self.token)
    }
}

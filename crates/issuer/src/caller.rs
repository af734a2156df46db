//! Who is asking.

use crate::error::BooksError;
use fenpos_pboc::TerminalId;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Caller {
    /// Whoever can open the database itself.
    Local,
    Terminal(TerminalId),
    Operator(String),
}

impl Caller {
    pub(crate) fn may_act_for(&self, terminal: TerminalId) -> Result<(), BooksError> {
        match self {
            Self::Terminal(own) if *own != terminal => Err(BooksError::Forbidden(format!(
                "this credential is terminal {own}'s, not {terminal}'s"
            ))),
            _ => Ok(()),
        }
    }

    pub(crate) fn require_operator(&self) -> Result<(), BooksError> {
        match self {
            Self::Terminal(_) => Err(BooksError::Forbidden(
                "this needs an operator's credential".into(),
            )),
            Self::Local | Self::Operator(_) => Ok(()),
        }
    }

    pub(crate) fn name(&self) -> String {
        match self {
            Self::Local => "local".into(),
            Self::Terminal(terminal) => terminal.to_string(),
            Self::Operator(name) => name.clone(),
        }
    }
}

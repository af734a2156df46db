//! What any card reader can do, and how it can fail.

use fenpos_iso7816::Protocol;
use fenpos_serial::LineError;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LinkError {
    #[error("no card is in the reader")]
    NoCard,
    #[error("the card was removed")]
    Removed,
    #[error("the card was reset")]
    Reset,
    #[error("the card or the reader did not answer in time")]
    Timeout,
    #[error("the card is mute: {0}")]
    Mute(String),
    #[error("the reply is malformed: {0}")]
    Malformed(&'static str),
    #[error("{0}")]
    NoReader(String),
    #[error("it is a {0}, which takes no APDUs and holds no PBOC purse")]
    NoApdus(String),
    #[error("PC/SC is not installed; install the package pcscd ({0})")]
    NoLibrary(String),
    #[error("the PC/SC service is not running; start it with `systemctl start pcscd`")]
    NoService,
    #[error("this user may not use PC/SC; install the polkit rule, or run as the user `fenpos`")]
    NotAuthorised,
    #[error("the reader failed: {0}")]
    Failed(String),
}

impl LinkError {
    /// A reader that is lost in the middle of a command may have delivered it, as with a card that is pulled.
    pub(crate) fn inside_a_command(self) -> Self {
        match self {
            Self::NoReader(cause) => Self::Failed(cause),
            other => other,
        }
    }
}

impl From<LineError> for LinkError {
    fn from(error: LineError) -> Self {
        match error {
            LineError::Down(cause) => Self::NoReader(cause),
            LineError::Parity => Self::Malformed("a byte came with the wrong parity"),
        }
    }
}

/// A card that has been reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Contact {
    pub protocol: Protocol,
    /// Whether it has been reset since the last `end`, so that nothing is selected on it.
    pub is_fresh: bool,
    /// Changes whenever a card is taken away and one is presented.
    pub presentation: u64,
}

/// What becomes of the card when a transaction ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Leave {
    Powered,
    /// So that a verified PIN does not outlast the sale.
    Reset,
}

pub trait Reader: Send {
    /// Takes the card for our use alone. It does not wait for one.
    fn begin(&mut self) -> Result<Contact, LinkError>;

    /// Sends bytes and returns the reply, status word included.
    fn transmit(&mut self, command: &[u8]) -> Result<Vec<u8>, LinkError>;

    /// Lets others use the card. It cannot fail, so it never hides an earlier error.
    fn end(&mut self, leave: Leave);

    /// The answer to reset of the card in hand.
    fn atr(&self) -> Vec<u8>;

    /// Cuts a simulated card's power inside the next command. `false` if this reader cannot.
    fn tear_during_next(&mut self, _writes: u32) -> bool {
        false
    }
}

/// A PC/SC reader's name, and the ATR of the card in it.
pub type Listed = (String, Option<Vec<u8>>);

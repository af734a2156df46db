//! Master keys. Only the issuer and the card bureau depend on this crate; a terminal cannot name one.

mod file;
mod token;

pub use file::{KeyFile, KeyRing};
pub use token::Token;

use fenpos_pboc::{Algorithm, Block, Key, card::key_type, formula::Change, named_enum};

named_enum! {
    /// What a master key is for.
    pub enum Role {
        Purchase = "purchase",
        Load = "load",
        Unload = "unload",
        Update = "update",
        Tac = "tac",
        GreyUnlock = "grey_unlock",
        Maintenance = "maintenance",
        PinUnblock = "pin_unblock",
        PinReload = "pin_reload",
        ExternalAuth = "external_auth",
        InternalAuth = "internal_auth",
        Master = "master",
    }

    /// A PSAM's own keys, which are not diversified.
    pub enum PsamRole {
        CardMaster = "card_master",
        CardMaintenance = "card_maintenance",
        ApplicationMaster = "application_master",
        ApplicationMaintenance = "application_maintenance",
    }
}

impl Role {
    /// The key of an online transaction.
    pub fn of_change(change: Change) -> Self {
        match change {
            Change::Load(_) => Self::Load,
            Change::Unload(_) => Self::Unload,
            Change::Overdraft { .. } => Self::Update,
            Change::Unlock { .. } => Self::GreyUnlock,
        }
    }

    /// The type under which a card holds the key of this role.
    pub fn key_type(self) -> u8 {
        match self {
            Self::Purchase => key_type::PURCHASE,
            Self::Load => key_type::LOAD,
            Self::Unload => key_type::UNLOAD,
            Self::Update => key_type::UPDATE,
            Self::Tac => key_type::TAC,
            Self::GreyUnlock => key_type::GREY_UNLOCK,
            Self::Maintenance => key_type::MAINTENANCE,
            Self::PinUnblock => key_type::PIN_UNBLOCK,
            Self::PinReload => key_type::PIN_RELOAD,
            Self::ExternalAuth | Self::Master => key_type::EXTERNAL_AUTH,
            Self::InternalAuth => key_type::INTERNAL_AUTH,
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error("there is no `{role}` master key of version {version}")]
    Missing { role: &'static str, version: u8 },
    #[error("the PKCS#11 token: {0}")]
    Token(String),
}

/// Holds master keys, and gives out only what is diversified from them.
pub trait Vault: Send + Sync {
    fn diversify(
        &self,
        role: Role,
        version: u8,
        algorithm: Algorithm,
        factor: Block,
    ) -> Result<Key, KeyError>;

    /// The newest key version.
    fn current_version(&self) -> u8;
}

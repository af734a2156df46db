//! Servicing a card in use, with keys from the issuer or from a SAM.

use crate::cli::{
    context::{Context, Exit},
    options::{KeysOption, RiskOption},
    output::listed,
    prompt,
};
use clap::{Args, Subcommand};
use fenpos_issuance::{IssuanceError, Keys, Service, resident::Update};
use fenpos_keys::{KeyRing, Vault};
use fenpos_pboc::{Serial, files, fmcos::Cos};
use fenpos_reader::Peer;
use fenpos_station::{
    failure::{Failure, Result},
    home::Home,
    readers::ReaderName,
    settings::find_scheme,
};
use serde_json::{Map, json};
use std::{path::Path, sync::Arc, time::Duration};

#[derive(Args)]
pub(in crate::cli) struct Access {
    /// The scheme whose application is serviced, by name or as a file. The fuel application is `sinopec`
    #[arg(long, default_value = "pboc")]
    scheme: String,
    /// Use the keys of the SAM in this reader
    #[arg(long, value_name = "READER", conflicts_with_all = ["files", "key_version"])]
    sam: Option<ReaderName>,
    #[command(flatten)]
    keys: KeysOption,
    /// The card's key version [default: the newest]
    #[arg(long)]
    key_version: Option<u8>,
    /// The card that is meant, or the serial of one that no longer gives it
    #[arg(long)]
    serial: Option<Serial>,
    /// The chip's operating system: smartcos or fmcos [default: as its ATR tells]
    #[arg(long)]
    cos: Option<Cos>,
    #[command(flatten)]
    risk: RiskOption,
}

#[derive(Subcommand)]
pub(in crate::cli) enum Command {
    /// Block an application
    BlockApplication {
        /// It can never be unblocked
        #[arg(long)]
        for_good: bool,
        /// Do not ask for confirmation
        #[arg(long)]
        yes: bool,
        #[command(flatten)]
        access: Access,
    },
    /// Unblock an application
    UnblockApplication(Access),
    /// Block the whole card, for good
    Block {
        /// Do not ask for confirmation
        #[arg(long)]
        yes: bool,
        #[command(flatten)]
        access: Access,
    },
    /// Restore the tries of a PIN that its holder still knows. Three wrong PINs here would block the application for good, so a third is not sent
    UnblockPin(Access),
    /// Give a card a new PIN, which is asked for or read from FENPOS_NEW_PIN
    ReloadPin(Access),
    /// Check that the card holds its true key (internal authentication), then prove ours to it (external)
    Authenticate {
        #[arg(long, default_value_t = 1)]
        key_index: u8,
        #[command(flatten)]
        access: Access,
    },
    /// Read the resident ID, or update its fields
    Resident {
        /// Show personal data, which is otherwise hidden
        #[arg(long)]
        personal: bool,
        /// Update a field, such as height=172. An empty value clears it
        #[arg(long, value_name = "FIELD=VALUE", value_parser = assignment)]
        set: Vec<(String, String)>,
        #[command(flatten)]
        access: Access,
    },
}

fn assignment(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(field, value)| (field.into(), value.into()))
        .ok_or("write it as FIELD=VALUE")
}

impl Access {
    /// Works on the named application, or else the scheme's.
    fn open<T>(
        &self,
        context: &Context,
        home: &Home,
        application: Option<&[u8]>,
        work: impl FnOnce(&mut Service<'_>) -> Result<T, IssuanceError>,
    ) -> Result<(Serial, T)> {
        let scheme = find_scheme(&self.scheme, Path::new(""))?;
        let (mut sam, vault): (_, Arc<dyn Vault>);
        let keys = match &self.sam {
            Some(reader) => {
                sam = context.wiring.connect(reader, Peer::Psam, Duration::ZERO)?;
                Keys::Sam(&mut sam)
            }
            None => {
                vault = if self.keys.files.is_empty() {
                    home.vault()?
                } else {
                    Arc::new(KeyRing::new(&self.keys.read(home)?)?)
                };
                Keys::Vault {
                    vault: &*vault,
                    version: self.key_version.unwrap_or_else(|| vault.current_version()),
                }
            }
        };
        let mut port = context.connect(home, Peer::Card)?;
        let name = application
            .or(scheme.applications.first().map(|name| name.0.as_slice()))
            .unwrap_or_default();
        let mut tries = self.risk.open_register(home)?;
        let mut service = Service::open(&mut port, keys, &mut tries, name, &scheme, self.serial)?;
        service.cos = self.cos.unwrap_or(service.cos);
        Ok((service.serial, work(&mut service)?))
    }
}

pub(super) fn run(context: &Context, home: &Home, command: Command) -> Exit {
    let ((card, ()), done, sentence) = match command {
        Command::BlockApplication {
            for_good,
            yes,
            access,
        } => {
            prompt::confirm(
                "The application and its money can never be used again.",
                yes || !for_good,
            )?;
            (
                access.open(context, home, None, |card| card.block_application(for_good))?,
                "block_application",
                "the application is blocked",
            )
        }
        Command::UnblockApplication(access) => (
            access.open(context, home, None, |card| card.unblock_application())?,
            "unblock_application",
            "the application is unblocked",
        ),
        Command::Block { yes, access } => {
            prompt::confirm("The card and its money can never be used again.", yes)?;
            (
                access.open(context, home, None, |card| card.block_card())?,
                "block",
                "it is blocked for good",
            )
        }
        Command::UnblockPin(access) => {
            let pin = prompt::pin()?;
            (
                access.open(context, home, None, |card| card.unblock_pin(&pin))?,
                "unblock_pin",
                "the PIN is unblocked",
            )
        }
        Command::ReloadPin(access) => {
            let pin = prompt::new_pin()?;
            (
                access.open(context, home, None, |card| card.reload_pin(&pin))?,
                "reload_pin",
                "it has the new PIN",
            )
        }
        Command::Authenticate { key_index, access } => (
            access.open(context, home, None, |card| card.authenticate(key_index))?,
            "authenticate",
            "it passed internal and external authentication",
        ),
        Command::Resident {
            personal,
            set,
            access,
        } => {
            return resident(context, home, &access, personal, &set);
        }
    };
    context
        .out
        .emit(&json!({ "card": card, "done": done }), || {
            format!("Card {card}: {sentence}.")
        });
    Ok(0)
}

fn resident(
    context: &Context,
    home: &Home,
    access: &Access,
    personal: bool,
    changes: &[(String, String)],
) -> Exit {
    let updates = changes
        .iter()
        .map(|(field, value)| Update::new(field, value).map_err(Failure::usage))
        .collect::<Result<Vec<_>>>()?;
    let (card, values) = access.open(context, home, Some(files::RESIDENT_APPLICATION), |card| {
        card.update_resident(&updates)?;
        card.read_resident()
    })?;
    let mut fields = Map::from_iter([("card".into(), json!(card))]);
    for (field, value) in values {
        fields.insert(
            field.name.into(),
            json!(value.map(|value| if field.is_personal() && !personal {
                "(hidden)".into()
            } else {
                value
            })),
        );
    }
    context.out.emit(&fields, || listed(&fields, "").join("\n"));
    Ok(0)
}

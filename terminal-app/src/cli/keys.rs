//! Master keys. Only their check values are ever shown.

use super::context::{Context, Exit};
use clap::Subcommand;
use fenpos_issuer::Table;
use fenpos_keys::KeyFile;
use fenpos_station::failure::{Failure, must_be_new};
use serde_json::json;
use std::path::PathBuf;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Write random master keys to a new file that only you can read
    Generate {
        file: PathBuf,
        /// The key version that cards will report
        #[arg(long, default_value_t = 1)]
        key_version: u8,
    },
    /// Show the check values of a key file
    Show {
        /// [default: the station's]
        file: Option<PathBuf>,
    },
    /// Put a file's card master keys into the PKCS#11 token of the settings, from which they cannot be read back
    Import { file: PathBuf },
}

pub(super) fn run(context: &Context, command: Command) -> Exit {
    let files = match command {
        Command::Generate { file, key_version } => {
            must_be_new(&file)?;
            let keys = KeyFile::generate(key_version)?;
            keys.create(&file)
                .map_err(|error| Failure::file(&file, error))?;
            vec![keys]
        }
        Command::Show { file: Some(file) } => vec![KeyFile::read(&file)?],
        Command::Show { file: None } => context.home()?.key_files()?,
        Command::Import { file } => {
            let mut token = context
                .home()?
                .token()?
                .ok_or_else(|| Failure::usage("the settings have no [issuer.token]"))?;
            let imported = token.import(&KeyFile::read(&file)?)?;
            context.out.emit(&json!({ "imported": imported }), || {
                format!("New keys in the token: {imported}.")
            });
            return Ok(0);
        }
    };
    let rows = files.iter().flat_map(|file| {
        file.check_values()
            .into_iter()
            .map(|(key, check)| vec![json!(file.version), json!(key), json!(check)])
    });
    context
        .out
        .table(
            &Table::new(&["version", "key", "check_value"], rows.collect()),
            false,
        )
        .map(|()| 0)
}

//! One step of the cryptography, for checking another implementation with test keys.

use super::{
    context::{Context, Exit},
    prompt,
};
use clap::{Args, Subcommand};
use fenpos_keys::{KeyFile, Role};
use fenpos_pboc::{Algorithm, Block, Bytes, Cipher, Key, formula};
use serde_json::json;
use std::path::PathBuf;

#[derive(Args)]
#[command(
    after_help = "The key is never an argument. It is asked for, or read from FENPOS_KEY, or from --keys and --role."
)]
pub(super) struct Arguments {
    /// Take the key from this file
    #[arg(long, global = true, value_name = "FILE", requires = "role")]
    keys: Option<PathBuf>,
    /// Which key of the file, such as purchase, load or tac
    #[arg(long, global = true, requires = "keys")]
    role: Option<Role>,
    /// Diversify the key by these 8 bytes first. List the card's own first, as the PSAM's command does
    #[arg(long, global = true, value_name = "HEX")]
    factor: Vec<Block>,
    /// 3des or sm4
    #[arg(long, global = true, default_value = "3des")]
    algorithm: Algorithm,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// The key that the factors give
    Diversify {
        /// 8 bytes each, the card's own first
        #[arg(required = true, value_name = "FACTOR")]
        factors: Vec<Block>,
    },
    /// The session key for 8 bytes of input
    SessionKey { input: Block },
    /// The MAC of some data
    Mac {
        data: Bytes,
        /// Under the session key for this input
        #[arg(long, value_name = "HEX")]
        session: Option<Block>,
        /// For secure messaging: the challenge, and zeros to 8 bytes
        #[arg(long, value_name = "HEX")]
        iv: Option<Block>,
    },
    /// The TAC of some data, under the folded key
    Tac { data: Bytes },
}

pub(super) fn run(
    context: &Context,
    Arguments {
        keys,
        role,
        factor,
        algorithm,
        command,
    }: Arguments,
) -> Exit {
    let key: Key = match keys.zip(role) {
        Some((file, role)) => KeyFile::read(&file)?.master(role)?.clone(),
        None => prompt::secret("FENPOS_KEY", "Key")?,
    };
    let key = key.diversified(algorithm, &factor);
    let cipher = Cipher::new(algorithm, &key);
    let (name, result) = match command {
        Command::Diversify { factors } => {
            ("key", key.diversified(algorithm, &factors).expose().into())
        }
        Command::SessionKey { input } => ("session_key", cipher.session_key(input).expose().into()),
        Command::Mac { data, session, iv } => {
            let cipher = session.map_or(cipher.clone(), |input| formula::session(&cipher, input));
            (
                "mac",
                Bytes::from(&cipher.mac_from(iv.unwrap_or_default(), &data.0).0[..]),
            )
        }
        Command::Tac { data } => (
            "tac",
            Bytes::from(&Cipher::for_tac(algorithm, &key).mac(&data.0).0[..]),
        ),
    };
    context
        .out
        .emit(&json!({ name: result }), || result.to_string());
    Ok(0)
}

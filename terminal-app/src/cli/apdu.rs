//! Sending APDUs by hand or from a script.

use super::{
    context::{Context, Exit},
    output::{print, tell},
    psam, trace,
};
use clap::Args;
use fenpos_input::{SETTINGS_LIMIT, read_text};
use fenpos_inspect::{
    Decoder, Logged,
    script::{self, Step},
};
use fenpos_pboc::Bytes;
use fenpos_reader::{Leave, Peer, Port};
use fenpos_station::failure::{Failure, Result};
use rustyline::{DefaultEditor, error::ReadlineError};
use serde_json::json;
use std::{
    io::IsTerminal,
    path::{Path, PathBuf},
};
use zeroize::Zeroizing;

#[derive(Args)]
pub(super) struct Arguments {
    /// A script: a command in hex on each line, with `= REPLY` after it to expect one. `reset` resets the card.
    /// A scriptor file works as it is [default: a shell, or standard input]
    script: Option<PathBuf>,
    /// Send exactly what is written, and do not follow 61xx or 6Cxx
    #[arg(long)]
    raw: bool,
    /// card or psam [default: psam if only --psam is given]
    #[arg(long, value_name = "PEER")]
    to: Option<Peer>,
}

struct Session<'a> {
    context: &'a Context,
    port: Port,
    peer: Peer,
    raw: bool,
    decoder: Decoder,
}

impl Session<'_> {
    fn take(&mut self, line: usize, step: &Step) -> Result<()> {
        let Step::Send { command, expected } = step else {
            self.port.end(Leave::Reset);
            self.port.begin()?;
            let atr = Bytes(self.port.atr());
            self.context
                .out
                .emit(&json!({ "line": line, "atr": atr }), || {
                    format!("{} atr {atr}", self.peer)
                });
            return Ok(());
        };
        let sent = if self.raw {
            self.port.exchange_raw(command)
        } else {
            self.port.exchange(command)
        };
        let reply = sent
            .clone()
            .map(|response| response.into_bytes())
            .unwrap_or_default();
        let decoded = self.decoder.decode(&Logged {
            line,
            peer: Some(self.peer),
            command: command.to_vec(),
            reply: reply.clone(),
            ..Logged::default()
        });
        self.context.out.emit(&decoded, || trace::text(&decoded));
        sent?;
        match expected {
            Some(expected) if !expected.matches(&reply) => {
                let found = [decoded.reply, decoded.status]
                    .into_iter()
                    .flatten()
                    .collect::<String>();
                Err(Failure::new(
                    "unexpected_reply",
                    format_args!("line {line}: expected {expected}, and the reply is {found}"),
                ))
            }
            _ => Ok(()),
        }
    }

    fn shell(&mut self, history: &Path) -> Exit {
        let mut editor =
            DefaultEditor::new().map_err(|error| Failure::new("system_failed", error))?;
        editor.load_history(history).ok();
        const HELP: &str = "Type a command in hex, `reset` or `exit`.";
        print(HELP);
        for number in 1.. {
            let line = match editor.readline(&format!("{}> ", self.peer)) {
                Ok(line) => Zeroizing::new(line),
                Err(ReadlineError::Interrupted) => continue,
                Err(_) => break,
            };
            match Step::parse(&line) {
                Ok(Some(Step::Exit)) => break,
                Ok(Some(step)) => {
                    // Neither a secret command nor a mistyped line, which may be one, is remembered.
                    if !matches!(&step, Step::Send { command, .. } if fenpos_pboc::is_secret(command))
                    {
                        editor.add_history_entry(line.as_str()).ok();
                    }
                    self.take(number, &step)
                        .unwrap_or_else(|error| tell(&error.to_string()));
                }
                Ok(None) => {}
                Err(error) => tell(&format!("{error}. {HELP}")),
            }
        }
        history.parent().map(std::fs::create_dir_all);
        editor.save_history(history).ok();
        Ok(0)
    }
}

pub(super) fn run(context: &Context, arguments: &Arguments) -> Exit {
    let home = context.home()?;
    let piped = (!std::io::stdin().is_terminal()).then(|| PathBuf::from("-"));
    let steps = arguments.script.clone().or(piped).map(|path| {
        script::parse(&Zeroizing::new(read_text(&path, SETTINGS_LIMIT)?))
            .map_err(|error| error.at(path.display()))
    });
    let steps = steps.transpose()?;
    if steps.as_ref().is_some_and(Vec::is_empty) {
        return Err(Failure::new(
            "bad_input",
            "the script has no commands, so it would check nothing",
        ));
    }
    let only_psam = context.lane.psam.is_some() && context.lane.card.is_none();
    let peer = arguments
        .to
        .unwrap_or(if only_psam { Peer::Psam } else { Peer::Card });
    let (port, _lock) = if peer == Peer::Psam {
        psam::connect(context, &home)?
    } else {
        (context.connect(&home, peer)?, None)
    };
    let mut session = Session {
        context,
        port,
        peer,
        raw: arguments.raw,
        decoder: Decoder::new(None, Vec::new()),
    };
    let Some(steps) = steps else {
        return session.shell(&home.path.join("apdu.history"));
    };
    let mut steps = steps
        .iter()
        .take_while(|(_, step)| !matches!(step, Step::Exit));
    steps
        .try_for_each(|(line, step)| session.take(*line, step))
        .map(|()| 0)
}

//! The operator's commands on cards' accounts: credits, holders, refunds and replacement.

use super::{
    context::{Context, Exit},
    output::listed,
    sheet::SheetOptions,
};
use chrono::NaiveDate;
use clap::{Args, Subcommand};
use fenpos_input::{LIST_LIMIT, parse_date, read_text};
use fenpos_issuer::{CardHolder, Instruction, ListKind, NewCredit};
use fenpos_messages::TransactionId;
use fenpos_pboc::{Account, Amount, Serial};
use fenpos_station::{failure::Failure, home::Home};
use serde_json::Map;
use std::path::PathBuf;

#[derive(Args)]
pub(super) struct ListFile {
    /// A CSV or .xlsx list, which is taken whole or not at all
    #[arg(
        long,
        value_name = "LIST",
        conflicts_with = "serial",
        required_unless_present = "serial"
    )]
    file: Option<PathBuf>,
    /// Say what would change, and change nothing
    #[arg(long)]
    preview: bool,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Leave a credit for a card to collect. A list has the columns serial, amount and reference, and may have expires and account
    Credit {
        #[arg(requires_all = ["amount", "reference"])]
        serial: Option<Serial>,
        /// In yuan
        #[arg(allow_negative_numbers = true)]
        amount: Option<Amount>,
        /// The same reference is the same credit of that card, so a retry is safe
        #[arg(long, conflicts_with = "file")]
        reference: Option<String>,
        /// The last day on which it can be collected
        #[arg(long, value_name = "DAY", value_parser = parse_date, conflicts_with = "file")]
        expires: Option<NaiveDate>,
        /// purse, deposit or fuel [default: purse]
        #[arg(long, conflicts_with = "file")]
        account: Option<Account>,
        #[command(flatten)]
        list: ListFile,
    },
    /// Take back a credit that has not been collected
    Withdraw {
        serial: Serial,
        #[arg(long)]
        reference: String,
    },
    /// List a card's credits
    Credits { serial: Serial },
    /// Refund a sale without its card, as a credit
    Refund {
        /// The sale's id, as on its receipt
        sale: TransactionId,
        /// In yuan [default: all that is left of the sale]
        #[arg(allow_negative_numbers = true)]
        amount: Option<Amount>,
        /// The same reference is the same refund of that sale
        #[arg(long)]
        reference: String,
    },
    /// Show a card's account
    Card { serial: Serial },
    /// Find cards by part of the holder's name, the holder's number, or the serial's last digits
    Find { text: String },
    /// Say who holds a card. A list has the columns serial, name and number
    Holder {
        serial: Option<Serial>,
        #[arg(long, conflicts_with = "file")]
        name: Option<String>,
        /// Such as a staff or student number
        #[arg(long, conflicts_with = "file")]
        number: Option<String>,
        #[command(flatten)]
        list: ListFile,
    },
    /// Move a denied card's money to another card, as credits
    Replace {
        old: Serial,
        new: Serial,
        /// Do not wait for the terminals that may still hold its sales. Any that come later are the issuer's loss
        #[arg(long = "override", value_name = "REASON")]
        override_reason: Option<String>,
    },
    /// Show which terminals are silent or behind
    Fleet,
}

pub(super) fn run(context: &Context, home: &Home, command: Command, sheet: &SheetOptions) -> Exit {
    let (access, out) = (home.issuer_access()?, context.out);
    let import = |kind: ListKind, ListFile { file, preview }: ListFile| {
        let file = file.ok_or_else(|| Failure::usage("give a card, or --file"))?;
        let list = kind.read(&read_text(&file, LIST_LIMIT)?, "")?;
        let instruct = |instruction: &Instruction| access.instruct(instruction);
        let answer = if preview {
            list.preview(instruct)
        } else {
            list.import(instruct)
        };
        sheet.show(out, [Ok(answer?)]).map(|()| 0)
    };
    let instruction = match command {
        Command::Credit {
            serial: Some(card),
            amount: Some(amount_fen),
            reference: Some(reference),
            expires,
            account,
            list,
        } => Instruction::Credit {
            credits: vec![NewCredit {
                card,
                amount_fen,
                reference,
                expires,
                account,
                line: None,
            }],
            preview: list.preview,
        },
        Command::Credit { list, .. } => return import(ListKind::Credits, list),
        Command::Holder {
            serial: Some(card),
            name,
            number,
            list,
        } => Instruction::NameHolders {
            holders: vec![CardHolder { card, name, number }],
            lines: Vec::new(),
            preview: list.preview,
        },
        Command::Holder { list, .. } => return import(ListKind::Holders, list),
        Command::Withdraw { serial, reference } => Instruction::WithdrawCredit {
            card: serial,
            reference,
        },
        Command::Credits { serial } => Instruction::Credits { card: serial },
        Command::Refund {
            sale,
            amount,
            reference,
        } => Instruction::Refund {
            sale,
            amount_fen: amount,
            reference,
        },
        Command::Card { serial } if !sheet.is_wanted() => {
            let account = access.instruct(&Instruction::Card { card: serial })?;
            let fields: Map<_, _> = account
                .columns
                .into_iter()
                .zip(account.rows.into_iter().flatten())
                .collect();
            out.emit(&fields, || listed(&fields, "").join("\n"));
            return Ok(0);
        }
        Command::Card { serial } => Instruction::Card { card: serial },
        Command::Find { text } => Instruction::FindCards { text },
        Command::Replace {
            old,
            new,
            override_reason,
        } => Instruction::Replace {
            old,
            new,
            override_reason,
        },
        Command::Fleet => Instruction::Fleet,
    };
    let pages = fenpos_issuer::pages(|page| access.instruct_paged(&instruction, page));
    sheet.show(out, pages).map(|()| 0)
}

//! The commands that run the terminal.

use super::{
    context::{Context, Exit},
    output::{exit_code, tell},
    prompt::{self, Keyboard},
    pump,
};
use clap::{Args, Subcommand};
use fenpos_input::{InputError, parse_hex};
use fenpos_messages::Issuer;
use fenpos_pboc::{Account, Amount};
use fenpos_station::{Transaction, pump_name::PumpName, receipt::yuan, staff::Role};
use fenpos_terminal::{CachedRecord, Operation, Request, Unattended};
use serde_json::json;

#[derive(Args)]
pub(super) struct Terms {
    /// In yuan, such as 12.50
    #[arg(allow_negative_numbers = true)]
    amount: Amount,
    /// Makes a retry safe: the same order id is the same sale
    #[arg(long, value_name = "ID")]
    order: Option<String>,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Take a payment
    Purchase {
        #[command(flatten)]
        terms: Terms,
        /// purse or deposit
        #[arg(long, default_value = "purse")]
        account: Account,
    },
    /// Take a fare from the purse, and write records in the same atomic step
    Compound {
        #[command(flatten)]
        terms: Terms,
        /// SFI:HEX replaces the record that starts with the same byte, and SFI:NUMBER:HEX the one with that number. SFI is in hex
        #[arg(long, required = true, value_name = "RECORD", value_parser = cached_record)]
        write: Vec<CachedRecord>,
    },
    /// Pay out cash from the deposit
    Cash {
        #[command(flatten)]
        terms: Terms,
    },
    /// Put money on a card
    Load {
        #[command(flatten)]
        terms: Terms,
        /// purse, deposit or fuel
        #[arg(long, default_value = "purse")]
        account: Account,
        /// The account at the issuer that pays [default: cash]
        #[arg(long)]
        holder: Option<String>,
    },
    /// Take money off a card, and back to its holder
    Unload {
        #[command(flatten)]
        terms: Terms,
        /// deposit or fuel
        #[arg(long, default_value = "deposit")]
        account: Account,
        /// The account at the issuer that takes it [default: cash]
        #[arg(long)]
        holder: Option<String>,
    },
    /// Set the overdraft limit to AMOUNT
    Overdraft {
        #[command(flatten)]
        terms: Terms,
        /// deposit or fuel
        #[arg(long, default_value = "deposit")]
        account: Account,
    },
    /// Lock a fuel card, take AMOUNT as what the pump gave, and unlock. With --pump, run that pump
    Fuel {
        /// In yuan, such as 12.50
        #[arg(
            allow_negative_numbers = true,
            required_unless_present = "pump",
            conflicts_with = "pump"
        )]
        amount: Option<Amount>,
        /// dart:DEVICE@N or two-wire:DEVICE@N, where DEVICE is a path or tcp:HOST:PORT
        #[arg(long)]
        pump: Option<PumpName>,
        /// The most that the pump may give, in yuan [default: all that the card can pay]
        #[arg(
            long,
            value_name = "AMOUNT",
            requires = "pump",
            conflicts_with = "amount"
        )]
        limit: Option<Amount>,
        /// Makes a retry safe: the same order id is the same sale
        #[arg(long, value_name = "ID")]
        order: Option<String>,
        /// fuel, or purse for a card whose purse can be locked
        #[arg(long, default_value = "fuel")]
        account: Account,
    },
    /// Complete the fuel sale that has a card locked, wherever it began
    Unlock {
        /// Unlock under the issuer's MAC, even if there is a GMAC
        #[arg(long)]
        online: bool,
        /// fuel or purse
        #[arg(long, default_value = "fuel")]
        account: Account,
    },
    /// Give back an approved sale, to the card that paid or in cash
    Refund {
        /// The sale's order id, or its id
        sale: String,
        /// In yuan [default: all that is left of the sale]
        #[arg(allow_negative_numbers = true)]
        amount: Option<Amount>,
        /// Pay it in cash, once it is approved. It needs no card
        #[arg(long)]
        cash: bool,
        /// The refund's own. The same order id is the same refund
        #[arg(long, value_name = "ID")]
        order: Option<String>,
    },
    /// Load the credits that wait for the card presented
    Collect,
    /// Take the whole purse, to be paid out in cash, and close the card
    Redeem {
        /// Makes a retry safe
        #[arg(long, value_name = "ID")]
        order: Option<String>,
    },
    /// Show a balance
    Balance {
        /// purse, deposit or fuel
        #[arg(long, default_value = "purse")]
        account: Account,
    },
    /// Change a card's PIN. The new one is asked for, or read from FENPOS_NEW_PIN
    ChangePin {
        /// The purse and the deposit share a PIN. fuel has its own
        #[arg(long, default_value = "purse")]
        account: Account,
    },
    /// Settle what can be settled with the card presented
    Recover {
        /// End a sale that is open at a pump which will never answer, at its last running total
        #[arg(long)]
        without_pump: bool,
    },
}

fn cached_record(text: &str) -> Result<CachedRecord, InputError> {
    let (sfi, number, data) = match text.split(':').collect::<Vec<_>>()[..] {
        [sfi, data] => (sfi, Ok(None), data),
        [sfi, number, data] => (sfi, number.parse().map(Some), data),
        _ => ("", Ok(None), ""),
    };
    match (u8::from_str_radix(sfi.trim_start_matches("0x"), 16), number) {
        (Ok(sfi), Ok(number)) => Ok(CachedRecord {
            sfi,
            number,
            data: parse_hex(data)?,
        }),
        _ => Err(InputError::new(
            "a record is SFI:HEX or SFI:NUMBER:HEX, such as 19:010E00",
        )),
    }
}

pub(super) fn run(context: &Context, command: Command) -> Exit {
    let mut at_pump = None;
    let (operation, order) = match command {
        Command::Purchase {
            terms: Terms { amount, order },
            account,
        } => (Operation::Purchase { amount, account }, order),
        Command::Compound {
            terms: Terms { amount, order },
            write: records,
        } => (Operation::CompoundPurchase { amount, records }, order),
        Command::Cash {
            terms: Terms { amount, order },
        } => (Operation::CashWithdrawal { amount }, order),
        Command::Load {
            terms: Terms { amount, order },
            account,
            holder,
        } => (
            Operation::Load {
                amount,
                account,
                holder,
            },
            order,
        ),
        Command::Unload {
            terms: Terms { amount, order },
            account,
            holder,
        } => (
            Operation::Unload {
                amount,
                account,
                holder,
            },
            order,
        ),
        Command::Overdraft {
            terms: Terms {
                amount: limit,
                order,
            },
            account,
        } => (Operation::OverdraftUpdate { limit, account }, order),
        Command::Fuel {
            amount,
            pump,
            limit,
            order,
            account,
        } => {
            at_pump = pump.map(|pump| (pump, limit));
            (Operation::Fuel { amount, account }, order)
        }
        Command::Unlock { online, account } => (Operation::Unlock { online, account }, None),
        Command::Refund {
            sale,
            amount,
            cash: in_cash,
            order,
        } => (
            Operation::Refund {
                sale,
                amount,
                in_cash,
            },
            order,
        ),
        Command::Collect => (Operation::Collection { account: None }, None),
        Command::Redeem { order } => (Operation::Redemption, order),
        Command::Balance { account } => return balance(context, account),
        Command::ChangePin { account } => return change_pin(context, account),
        Command::Recover { without_pump } => return recover(context, without_pump),
    };
    transact(
        context,
        &Request {
            operation,
            order,
            card: None,
        },
        at_pump,
    )
}

fn transact(
    context: &Context,
    request: &Request,
    at_pump: Option<(PumpName, Option<Amount>)>,
) -> Exit {
    request.check()?;
    let mut keyboard = Keyboard::new()?;
    keyboard.staff =
        prompt::signed_in(&context.home()?)?.permit(Role::needed_for(request.terms().kind))?;
    // It stays open until the result is printed, because closing the journal syncs it again.
    let mut lane = context.open_lane()?;
    if let Some((name, limit)) = at_pump {
        return pump::sell(context, &mut lane, request, (name, limit), &mut keyboard);
    }
    let outcome = lane.terminal.run(request, &mut keyboard)?;
    let code = exit_code(outcome.transaction.status());
    if let (Operation::Redemption, 0, Some(card)) =
        (&request.operation, code, outcome.transaction.card())
        && lane
            .home
            .issuer
            .waiting_credits(card)
            .is_ok_and(|waiting| !waiting.is_empty())
    {
        tell("Credits still wait for this card. `fenpos issuer replace` can move them to another.");
    }
    for transaction in &outcome.into_all() {
        context.out.transaction(&Transaction::from(transaction));
    }
    let on_the_wire = context.wiring.wire.take();
    if !on_the_wire.is_zero() {
        tell(&format!(
            "Modelled time on the wire: {} ms",
            on_the_wire.as_millis()
        ));
    }
    Ok(code)
}

fn balance(context: &Context, account: Account) -> Exit {
    let mut keyboard = Keyboard::new()?;
    let (card, fen) = context
        .open_lane()?
        .terminal
        .balance(account, &mut keyboard)?;
    let balance = json!({ "card": card, "account": account, "balance_fen": fen });
    context.out.emit(&balance, || {
        format!("{account} balance {}, card {card}", yuan(fen))
    });
    Ok(0)
}

fn change_pin(context: &Context, account: Account) -> Exit {
    let mut old = Unattended(Some(prompt::pin()?));
    let new = prompt::new_pin()?;
    let card = context
        .open_lane()?
        .terminal
        .change_pin(account, &new, &mut old)?;
    context
        .out
        .emit(&json!({ "card": card, "done": "change_pin" }), || {
            format!("The {account} PIN of card {card} is changed.")
        });
    Ok(0)
}

fn recover(context: &Context, without_pump: bool) -> Exit {
    let mut keyboard = Keyboard::new()?;
    prompt::signed_in(&context.home()?)?.permit(if without_pump {
        Role::Supervisor
    } else {
        Role::Cashier
    })?;
    let mut lane = context.open_lane()?;
    let mut looked_at = pump::end_open_sale(&mut lane, without_pump, &mut keyboard)?;
    let (recovered, obstacle) = lane.terminal.recover(&mut keyboard)?;
    looked_at.retain(|earlier| recovered.iter().all(|later| later.id != earlier.id));
    looked_at.extend(recovered);
    for transaction in &looked_at {
        context.out.transaction(&Transaction::from(transaction));
    }
    if looked_at.is_empty() {
        context.out.say("There is nothing to recover.");
    }
    if let Some(refusal) = obstacle {
        tell(&format!("fenpos: {}: {refusal}", refusal.reason));
    }
    let all_settled = looked_at.iter().all(|transaction| transaction.is_settled());
    Ok(if all_settled { 0 } else { 4 })
}

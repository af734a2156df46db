//! The commands that add, list and revoke staff.

use super::{
    context::{Context, Exit},
    output::tell,
    prompt,
};
use clap::Subcommand;
use fenpos_input::{LIST_LIMIT, read_text};
use fenpos_issuer::Table;
use fenpos_station::staff::{Person, Role};
use serde_json::json;
use std::path::PathBuf;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Give a person or a till a token, which is printed this once
    Add {
        name: String,
        /// viewer, cashier or supervisor
        #[arg(long)]
        role: Role,
    },
    /// The same for a CSV or .xlsx list with the columns `name` and `role`, whole or not at all
    Import { file: PathBuf },
    /// Take a token back. A running service refuses it at once
    Revoke { name: String },
    /// List the staff
    List,
}

pub(super) fn run(context: &Context, command: Command) -> Exit {
    let (home, out) = (context.home()?, context.out);
    prompt::signed_in(&home)?.permit(Role::Owner)?;
    let hired = match command {
        Command::Add { name, role } => home.hire(&[Person { name, role }])?,
        Command::Import { file } => home.hire_list(&read_text(&file, LIST_LIMIT)?)?,
        Command::Revoke { name } => {
            home.revoke_staff(&name)?;
            out.emit(&json!({ "revoked": name }), || {
                format!("The token of {name} is revoked.")
            });
            return Ok(0);
        }
        Command::List => {
            let cells = |person: Person| vec![json!(person.name), json!(person.role)];
            let rows = home.staff()?.into_iter().map(cells).collect();
            return out
                .table(&Table::new(&["name", "role"], rows), false)
                .map(|()| 0);
        }
    };
    let rows = hired
        .iter()
        .map(|new| vec![json!(new.name), json!(new.role), json!(new.token)]);
    out.table(
        &Table::new(&["name", "role", "token"], rows.collect()),
        false,
    )?;
    if !out.json {
        tell("A token is shown only this once.");
    }
    Ok(0)
}

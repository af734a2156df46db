//! Staff and their roles. `staff.json` keeps a hash of each one's token.
//!
//! It is not in the journal, so that restoring a backup cannot bring a revoked token back.

use crate::{
    failure::{Class, Failure, Result},
    home::Home,
};
use fenpos_input::{
    Column, InputError, SETTINGS_LIMIT, headings::NAME, read_table, read_text, replace_private,
};
use fenpos_messages::{Kind, new_token, sha256_hex};
use fenpos_pboc::named_enum;
use fenpos_terminal::Staff;
use serde::{Deserialize, Serialize};
use std::fs::File;
use utoipa::ToSchema;

const STAFF_FILE: &str = "staff.json";
const FORMAT: u32 = 1;
const LONGEST_NAME: usize = 128;
/// Keeps the file well under the size that can be read back.
const MOST_STAFF: usize = 2000;
const ROLE: Column = &["role", "角色"];

named_enum! {
    /// Each may do all that those before it may.
    pub enum Role {
        Viewer = "viewer",
        Cashier = "cashier",
        Supervisor = "supervisor",
        /// Whoever has `service.token`. It cannot be given to staff.
        Owner = "owner",
    }
}

impl Role {
    /// Whatever takes cash in or pays money out needs a supervisor.
    pub fn needed_for(kind: Kind) -> Self {
        match kind {
            Kind::Collection | Kind::OnlineUnlock => Self::Cashier,
            sale if sale.is_sale() => Self::Cashier,
            _ => Self::Supervisor,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Person {
    pub name: String,
    pub role: Role,
}

/// Who makes a request.
#[derive(Clone, Debug, Default)]
pub struct SignedIn {
    /// `None` is the owner.
    pub person: Option<Person>,
    /// Somebody who has given their own token, for this request alone.
    pub approver: Option<Person>,
}

impl SignedIn {
    pub fn role(&self) -> Role {
        self.person
            .as_ref()
            .map_or(Role::Owner, |person| person.role)
    }

    /// Who is named on what needs this role, if it is allowed.
    pub fn permit(&self, needed: Role) -> Result<Staff> {
        let by = self.person.as_ref().map(|person| person.name.clone());
        let approver = self
            .approver
            .as_ref()
            .filter(|approver| approver.role >= needed);
        let advice = match (approver, needed) {
            _ if self.role() >= needed => {
                return Ok(Staff {
                    by,
                    approved_by: None,
                });
            }
            (Some(approver), _) => {
                return Ok(Staff {
                    by,
                    approved_by: Some(approver.name.clone()),
                });
            }
            (None, Role::Owner) => "it needs the token in service.token".into(),
            (None, _) => format!("ask a {needed} to do it, or to approve it"),
        };
        let mut refusal = Failure::new(
            "forbidden",
            format_args!("a {} may not do that; {advice}", self.role()),
        );
        refusal.class = Class::Forbidden;
        Err(refusal)
    }

    /// Whom a decision names. Only the owner may give a name.
    pub fn signature(&self, given: String) -> Result<String> {
        let Staff { by, approved_by } = self.permit(Role::Supervisor)?;
        let by = by.unwrap_or(given);
        Ok(approved_by.map_or(by.clone(), |approver| {
            format!("{by}, approved by {approver}")
        }))
    }
}

#[derive(Serialize, Deserialize)]
struct Member {
    name: String,
    role: Role,
    token_hash: String,
}

impl Member {
    fn person(&self) -> Person {
        Person {
            name: self.name.clone(),
            role: self.role,
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Roster<Members> {
    format: u32,
    staff: Members,
}

/// A person's token is shown this once.
#[derive(Serialize, ToSchema)]
pub struct Hired {
    pub name: String,
    pub role: Role,
    pub token: String,
}

fn check_new(
    person: &Person,
    taken: impl IntoIterator<Item = impl AsRef<str>>,
) -> Result<(), InputError> {
    let name = &person.name;
    if name.trim().is_empty() || name.len() > LONGEST_NAME || name.contains(char::is_control) {
        Err(InputError::new(
            "a name is 1 to 128 bytes, with no control characters",
        ))
    } else if person.role == Role::Owner {
        Err(InputError::new("a role is viewer, cashier or supervisor"))
    } else if taken.into_iter().any(|other| other.as_ref() == name) {
        Err(InputError(format!(
            "{name} is on the staff already; revoke them first"
        )))
    } else {
        Ok(())
    }
}

impl Home {
    fn members(&self) -> Result<Vec<Member>> {
        let path = self.path.join(STAFF_FILE);
        if !path
            .try_exists()
            .map_err(|error| Failure::file(&path, error))?
        {
            return Ok(Vec::new());
        }
        let damaged = |error: serde_json::Error| Failure::file(&path, error);
        let roster: Roster<serde_json::Value> =
            serde_json::from_str(&read_text(&path, SETTINGS_LIMIT)?).map_err(damaged)?;
        if roster.format > FORMAT {
            return Err(Failure::file(
                &path,
                "it is from a newer fenpos; upgrade to read it",
            ));
        }
        serde_json::from_value(roster.staff).map_err(damaged)
    }

    /// Two changes at once must not undo each other.
    fn change_staff<T>(&self, change: impl FnOnce(&mut Vec<Member>) -> Result<T>) -> Result<T> {
        self.require_station()?;
        let path = self.path.join(STAFF_FILE);
        let failed = |error: std::io::Error| Failure::file(&path, error);
        let folder = File::open(self.path.join(".")).map_err(failed)?;
        folder.lock().map_err(failed)?;
        let mut staff = self.members()?;
        let result = change(&mut staff)?;
        let roster = serde_json::json!(Roster {
            format: FORMAT,
            staff
        });
        replace_private(&path, format!("{roster:#}\n").as_bytes()).map_err(failed)?;
        Ok(result)
    }

    pub fn staff(&self) -> Result<Vec<Person>> {
        Ok(self.members()?.iter().map(Member::person).collect())
    }

    /// The file is read each time, so that a revocation holds at once.
    pub fn person_with(&self, token_hash: &str) -> Result<Option<Person>> {
        let members = self.members()?;
        Ok(members
            .iter()
            .find(|member| member.token_hash == token_hash)
            .map(Member::person))
    }

    pub fn sign_in(&self, token: &str) -> Result<SignedIn> {
        let unknown = || {
            Failure::new(
                "unauthorised",
                "nobody on the staff has that token, or it was revoked",
            )
        };
        let person = self
            .person_with(&sha256_hex(token.trim()))?
            .ok_or_else(unknown)?;
        Ok(SignedIn {
            person: Some(person),
            approver: None,
        })
    }

    /// Adds all of them, or none.
    pub fn hire(&self, people: &[Person]) -> Result<Vec<Hired>> {
        self.change_staff(|staff| {
            if staff.len() + people.len() > MOST_STAFF {
                return Err(Failure::usage(format_args!(
                    "a station has at most {MOST_STAFF} staff"
                )));
            }
            let mut hired = Vec::new();
            for person in people {
                check_new(person, staff.iter().map(|member| &member.name))
                    .map_err(Failure::usage)?;
                let (name, role, token) = (person.name.clone(), person.role, new_token()?);
                staff.push(Member {
                    name: name.clone(),
                    role,
                    token_hash: sha256_hex(&token),
                });
                hired.push(Hired { name, role, token });
            }
            Ok(hired)
        })
    }

    /// The same, from a spreadsheet's list of names and roles. It names every bad row.
    pub fn hire_list(&self, text: &str) -> Result<Vec<Hired>> {
        let (mut people, hired_before) = (Vec::<Person>::new(), self.staff()?);
        let read = read_table(text, &[NAME, ROLE], |row| {
            let role = row.parse(ROLE, |cell| match cell {
                "查看" => Ok(Role::Viewer),
                "收银员" => Ok(Role::Cashier),
                "主管" => Ok(Role::Supervisor),
                english => english.parse(),
            });
            let person = Person {
                name: row.get(NAME).unwrap_or_default().into(),
                role: role?.ok_or_else(|| InputError::new("it has no role"))?,
            };
            check_new(
                &person,
                hired_before.iter().chain(&people).map(|other| &other.name),
            )?;
            people.push(person);
            Ok(())
        });
        read.map_err(|error| Failure::refused(fenpos_messages::Reason::BadList, error))?;
        self.hire(&people)
    }

    pub fn revoke_staff(&self, name: &str) -> Result<()> {
        self.change_staff(|staff| {
            match staff.extract_if(.., |member| member.name == name).count() {
                0 => Err(Failure::not_found(format_args!(
                    "{name} is not on the staff"
                ))),
                _ => Ok(()),
            }
        })
    }
}

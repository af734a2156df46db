//! The one declaration of each command, which terminal, simulators and trace decoder share.

use crate::{Fields, Wire};
use fenpos_iso7816::{Apdu, Status};
use std::marker::PhantomData;

#[derive(Debug)]
pub struct Declaration {
    pub name: &'static str,
    pub classes: &'static [u8],
    /// One, or two where an older mask has another.
    pub instructions: &'static [u8],
    /// The P1 that tells this command from others with its instruction, if there are any.
    pub p1: Option<u8>,
    pub p2: u8,
    pub le: Option<u8>,
    /// Its data or reply can hold a key or a PIN.
    pub secret: bool,
    /// For a command that moves money, the status words that prove that it did not.
    pub refusals: &'static [u16],
    pub show_data: fn(&[u8]) -> Fields,
    pub show_reply: fn(&[u8]) -> Fields,
}

pub(crate) fn show<T: Wire>(bytes: &[u8], name: &'static str) -> Fields {
    let mut fields = Fields::new();
    if let Some(value) = T::decode(bytes) {
        value.show(name, &mut fields);
    }
    fields
}

/// A command that carries `Data` and is answered with `Reply`.
pub struct Command<Data, Reply> {
    pub declaration: &'static Declaration,
    pub header: [u8; 4],
    pub le: Option<u8>,
    types: PhantomData<fn(Data) -> Reply>,
}

impl<Data, Reply> Clone for Command<Data, Reply> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<Data, Reply> Copy for Command<Data, Reply> {}

impl<Data, Reply> Command<Data, Reply> {
    pub(crate) const fn new(declaration: &'static Declaration) -> Self {
        const fn first(bytes: &[u8]) -> u8 {
            if let [first, ..] = bytes { *first } else { 0 }
        }
        let p1 = if let Some(p1) = declaration.p1 { p1 } else { 0 };
        let header = [
            first(declaration.classes),
            first(declaration.instructions),
            p1,
            declaration.p2,
        ];
        Self {
            declaration,
            header,
            le: declaration.le,
            types: PhantomData,
        }
    }

    pub fn p1(mut self, p1: u8) -> Self {
        self.header[2] = p1;
        self
    }

    pub fn p2(mut self, p2: u8) -> Self {
        self.header[3] = p2;
        self
    }

    pub fn le(mut self, le: u8) -> Self {
        self.le = Some(le);
        self
    }

    /// The same command in the class that announces secure messaging.
    pub fn secured(mut self) -> Self {
        self.header[0] |= 0x04;
        self
    }
}

/// Finds the command that an APDU is, or the status word that says why it is none.
pub(crate) fn identify<T: Copy>(table: &[(T, &Declaration)], apdu: &Apdu<'_>) -> Result<T, Status> {
    let mut closest = Status::UNKNOWN_INSTRUCTION;
    // No command has more than two instruction bytes, and this is far quicker than a search.
    let has_it = |bytes: &[u8]| bytes.first() == Some(&apdu.ins) || bytes.last() == Some(&apdu.ins);
    for (instruction, declared) in table
        .iter()
        .filter(|(_, declared)| has_it(declared.instructions))
    {
        if !declared.classes.contains(&apdu.cla) {
            closest = if closest == Status::WRONG_PARAMETERS {
                closest
            } else {
                Status::UNKNOWN_CLASS
            };
        } else if declared.p1.is_some_and(|p1| p1 != apdu.p1) {
            closest = Status::WRONG_PARAMETERS;
        } else {
            return Ok(*instruction);
        }
    }
    let known_class = table
        .iter()
        .any(|(_, declared)| declared.classes.contains(&apdu.cla));
    Err(if known_class {
        closest
    } else {
        Status::UNKNOWN_CLASS
    })
}

/// Declares a chip's commands: a constant for each, and an `Instruction` enum to dispatch on.
macro_rules! commands {
    ($($(#[$doc:meta])* $constant:ident $variant:ident $name:literal
        [$($cla:literal)|+, $($ins:literal)|+] $data:ty => $reply:ty { $($field:ident: $value:expr),* };)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Instruction { $($variant),* }

        $(
            $(#[$doc])*
            pub const $constant: $crate::Command<$data, $reply> = $crate::Command::new(&$crate::Declaration {
                $($field: $value,)*
                ..$crate::Declaration {
                    name: $name,
                    classes: &[$($cla),+],
                    instructions: &[$($ins),+],
                    p1: None,
                    p2: 0,
                    le: None,
                    secret: false,
                    refusals: &[],
                    show_data: |bytes| $crate::command::show::<$data>(bytes, stringify!($data)),
                    show_reply: |bytes| $crate::command::show::<$reply>(bytes, stringify!($reply)),
                }
            });
        )*

        impl Instruction {
            pub const ALL: &'static [(Self, &'static $crate::Declaration)] =
                &[$((Self::$variant, $constant.declaration)),*];

            pub fn identify(apdu: &fenpos_iso7816::Apdu<'_>) -> Result<Self, fenpos_iso7816::Status> {
                $crate::command::identify(Self::ALL, apdu)
            }

            pub fn declaration(self) -> &'static $crate::Declaration {
                match self { $(Self::$variant => $constant.declaration),* }
            }
        }
    };
}
pub(crate) use commands;

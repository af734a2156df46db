//! How values are laid out in a command or a reply.

use std::fmt::Display;

/// Named values, as a trace shows them.
pub type Fields = Vec<(&'static str, String)>;

pub trait Wire: Sized {
    fn put(&self, output: &mut Vec<u8>);

    /// Reads one value from the front of `input`.
    fn take(input: &mut &[u8]) -> Option<Self>;

    /// Adds what a trace should show of this value, which is called `name`.
    fn show(&self, name: &'static str, fields: &mut Fields);

    fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(48);
        self.put(&mut bytes);
        bytes
    }

    /// Reads a value that must fill `bytes` exactly, so that a cut reply never passes.
    fn decode(mut bytes: &[u8]) -> Option<Self> {
        Self::take(&mut bytes).filter(|_| bytes.is_empty())
    }
}

pub(crate) fn show(value: &impl Display, name: &'static str, fields: &mut Fields) {
    fields.push((name, value.to_string()));
}

impl Wire for () {
    fn put(&self, _: &mut Vec<u8>) {}

    fn take(_: &mut &[u8]) -> Option<Self> {
        Some(())
    }

    fn show(&self, _: &'static str, _: &mut Fields) {}
}

macro_rules! big_endian {
    ($($integer:ty),*) => {$(
        impl Wire for $integer {
            fn put(&self, output: &mut Vec<u8>) {
                output.extend_from_slice(&self.to_be_bytes());
            }

            fn take(input: &mut &[u8]) -> Option<Self> {
                Some(Self::from_be_bytes(input.split_off(..size_of::<Self>())?.try_into().ok()?))
            }

            fn show(&self, name: &'static str, fields: &mut Fields) {
                fields.push((name, hex::encode_upper(self.to_be_bytes())));
            }
        }
    )*};
}
big_endian!(u8, u16, u32);

/// As many values as the rest of the data holds.
impl<T: Wire> Wire for Vec<T> {
    fn put(&self, output: &mut Vec<u8>) {
        self.iter().for_each(|item| item.put(output));
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let mut items = Vec::new();
        while !input.is_empty() {
            items.push(T::take(input)?);
        }
        Some(items)
    }

    fn show(&self, name: &'static str, fields: &mut Fields) {
        self.iter().for_each(|item| item.show(name, fields));
    }
}

/// Declares structs whose fields follow one another on the wire.
#[macro_export]
macro_rules! layout {
    ($($(#[$meta:meta])* $vis:vis struct $name:ident { $($(#[$doc:meta])* $field:ident: $type:ty),* $(,)? })*) => {$(
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        $vis struct $name { $($(#[$doc])* $vis $field: $type),* }

        impl $crate::Wire for $name {
            fn put(&self, output: &mut Vec<u8>) {
                $($crate::Wire::put(&self.$field, output);)*
            }

            fn take(input: &mut &[u8]) -> Option<Self> {
                Some(Self { $($field: $crate::Wire::take(input)?),* })
            }

            fn show(&self, _: &'static str, fields: &mut $crate::Fields) {
                $($crate::Wire::show(&self.$field, stringify!($field), fields);)*
            }
        }
    )*};
}

/// The values' bytes, one after another: the ‖ of the specifications.
#[macro_export]
macro_rules! concatenate {
    ($($value:expr),* $(,)?) => {{
        let mut bytes = Vec::with_capacity(32);
        $($crate::Wire::put(&$value, &mut bytes);)*
        bytes
    }};
}

/// Stores a type as the text of its `Display` and `FromStr`.
#[macro_export]
macro_rules! serde_as_text {
    ($name:ident) => {
        const _: () = {
            use $crate::macro_support::{serde, utoipa};

            impl serde::Serialize for $name {
                fn serialize<S: serde::Serializer>(
                    &self,
                    serializer: S,
                ) -> Result<S::Ok, S::Error> {
                    serializer.collect_str(self)
                }
            }

            impl<'de> serde::Deserialize<'de> for $name {
                fn deserialize<D: serde::Deserializer<'de>>(
                    deserializer: D,
                ) -> Result<Self, D::Error> {
                    String::deserialize(deserializer)?
                        .parse()
                        .map_err(serde::de::Error::custom)
                }
            }

            impl utoipa::PartialSchema for $name {
                fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
                    <String as utoipa::PartialSchema>::schema()
                }
            }

            impl utoipa::ToSchema for $name {}
        };
    };
}

/// Declares a fixed number of bytes that is written as upper-case hex.
#[macro_export]
macro_rules! hex_value {
    ($($(#[$meta:meta])* $name:ident[$length:literal];)*) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Default)]
        pub struct $name(pub [u8; $length]);

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                let digit = |nibble: u8| if nibble < 10 { b'0' + nibble } else { b'A' + nibble - 10 };
                let digits = self.0.map(|byte| [digit(byte >> 4), digit(byte & 15)]);
                f.pad(std::str::from_utf8(digits.as_flattened()).map_err(|_| std::fmt::Error)?)
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::Display::fmt(self, f)
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::macro_support::input::InputError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                $crate::macro_support::input::parse_identifier(text).map(Self)
            }
        }

        impl $crate::Wire for $name {
            fn put(&self, output: &mut Vec<u8>) {
                output.extend_from_slice(&self.0);
            }

            fn take(input: &mut &[u8]) -> Option<Self> {
                input.split_off(..$length)?.try_into().ok().map(Self)
            }

            fn show(&self, name: &'static str, fields: &mut $crate::Fields) {
                fields.push((name, self.to_string()));
            }
        }

        $crate::serde_as_text!($name);
    )*};
}

/// Declares an enum whose variants have stable snake_case names, in JSON, settings and arguments.
#[macro_export]
macro_rules! named_enum {
    ($($(#[$meta:meta])* $vis:vis enum $name:ident { $($(#[$doc:meta])* $variant:ident = $text:literal),* $(,)? })*) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        $vis enum $name { $($(#[$doc])* $variant),* }

        impl $name {
            /// Every value.
            $vis const ALL: &'static [Self] = &[$(Self::$variant),*];

            /// The stable name.
            $vis fn name(self) -> &'static str {
                match self { $(Self::$variant => $text),* }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.name())
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::macro_support::input::InputError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                use $crate::macro_support::input::{InputError, suggestion};
                let text = text.trim().replace('-', "_");
                Self::ALL.iter().copied().find(|value| value.name().eq_ignore_ascii_case(&text)).ok_or_else(|| {
                    InputError(format!("unknown name; {}", suggestion(&text, &[$($text),*])))
                })
            }
        }

        $crate::serde_as_text!($name);
    )*};
}

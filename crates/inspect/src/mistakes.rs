//! Recomputing one MAC, and on a mismatch finding the usual mistake that fits.

use crate::contents::hex;
use fenpos_keys::{KeyFile, Role};
use fenpos_pboc::{
    Algorithm, Block, Cipher, Key, TransactionType,
    scheme::{Identity, Scheme},
};
use serde::Serialize;

const TYPE_BYTES: [u8; 14] = [
    0x01, 0x02, 0x03, 0x04, 0x05, 0x06, 0x07, 0x09, 0x91, 0x92, 0x93, 0x94, 0x95, 0x96,
];

pub struct TestKeys {
    pub file: KeyFile,
    /// They are one card's own keys, and not masters.
    pub are_the_cards: bool,
}

#[derive(Debug, Serialize)]
pub struct Check {
    pub name: &'static str,
    pub right: bool,
    pub found: String,
    pub computed: String,
    /// Null if it may hold a key or a PIN.
    pub input: Option<String>,
    pub session_input: Option<String>,
    pub session_key: Option<String>,
    /// What would give the value that was found.
    pub mistake: Option<String>,
}

/// One guess at what a MAC was made with.
pub(crate) struct Guess {
    pub(crate) key: Key,
    pub(crate) algorithm: Algorithm,
    pub(crate) kind: TransactionType,
    pub(crate) folds_tac_key: bool,
}

impl Guess {
    pub(crate) fn cipher(&self) -> Cipher {
        Cipher::new(self.algorithm, &self.key)
    }

    pub(crate) fn tac(&self, input: Vec<u8>) -> Computed {
        let cipher = if self.folds_tac_key {
            Cipher::for_tac(self.algorithm, &self.key)
        } else {
            self.cipher()
        };
        Computed {
            value: cipher.mac(&input).0.to_vec(),
            input: Some(input),
            session: None,
        }
    }

    pub(crate) fn under_session(&self, session_input: Block, key: Key, input: Vec<u8>) -> Computed {
        let value = Cipher::new(self.algorithm, &key).mac(&input).0.to_vec();
        Computed {
            value,
            input: Some(input),
            session: Some((session_input, key)),
        }
    }
}

pub(crate) struct Computed {
    pub(crate) value: Vec<u8>,
    pub(crate) input: Option<Vec<u8>>,
    pub(crate) session: Option<(Block, Key)>,
}

/// What is known of how the card's keys were made.
pub(crate) struct Derivation {
    pub(crate) keys: TestKeys,
    /// Those that fit the selected application come first.
    pub(crate) schemes: Vec<Scheme>,
    pub(crate) identity: Option<Identity>,
    /// The factors that the PSAM was given, if the log shows them.
    pub(crate) sam_factors: Vec<Block>,
}

pub(crate) struct Claim<'a> {
    pub(crate) name: &'static str,
    pub(crate) role: Role,
    pub(crate) algorithm: u8,
    pub(crate) kind: TransactionType,
    pub(crate) found: &'a [u8],
}

impl Derivation {
    /// The card's own factor first, as in the PSAM's command.
    fn expected_factors(&self, role: Role) -> Vec<Block> {
        let all = match (self.identity, self.schemes.first()) {
            _ if self.keys.are_the_cards => Vec::new(),
            (Some(Identity { issuer, serial, .. }), Some(scheme)) => scheme.factors(issuer, serial),
            _ => self.sam_factors.clone(),
        };
        all.into_iter()
            .take(if role == Role::Purchase { 3 } else { 1 })
            .collect()
    }

    fn other_factors(&self, expected: &[Block]) -> Vec<(String, Vec<Block>)> {
        let levels =
            |count: usize| format!("number of levels: it fits {count}, not {}", expected.len());
        let reversed = |factors: &[Block]| factors.iter().rev().copied().collect::<Vec<_>>();
        let order = "factor order: it fits with the factors applied the other way round";
        let mut others = vec![(order.to_owned(), reversed(expected))];
        others.push((
            format!(
                "{}; if these are the card's own keys, say --card-keys",
                levels(0)
            ),
            Vec::new(),
        ));
        let of_schemes = self
            .identity
            .iter()
            .flat_map(|Identity { issuer, serial, .. }| {
                self.schemes.iter().map(|scheme| {
                    (
                        format!("scheme {}", scheme.name),
                        scheme.factors(*issuer, *serial),
                    )
                })
            });
        for (source, factors) in
            of_schemes.chain([("the PSAM's command".into(), self.sam_factors.clone())])
        {
            for count in 1..=factors.len() {
                let some: Vec<Block> = factors.iter().take(count).copied().collect();
                let name = match count == expected.len() {
                    true => format!("factors: it fits those of {source}"),
                    false => format!("{}, with the factors of {source}", levels(count)),
                };
                let backwards = (
                    format!("{name}, applied the other way round"),
                    reversed(&some),
                );
                others.extend([(name, some), backwards]);
            }
        }
        others
    }

    /// `None` if the key file lacks that key.
    pub(crate) fn check(
        &self,
        claim: &Claim<'_>,
        compute: impl Fn(&Guess) -> Computed,
    ) -> Option<Check> {
        let master = self.keys.file.master(claim.role).ok()?;
        let known = Algorithm::from_id(claim.algorithm);
        let algorithm = known.unwrap_or(Algorithm::Des);
        let guess = |factors: &[Block]| Guess {
            key: master.diversified(algorithm, factors),
            algorithm,
            kind: claim.kind,
            folds_tac_key: true,
        };
        let factors = self.expected_factors(claim.role);
        let Computed {
            value,
            input,
            session,
        } = compute(&guess(&factors));

        let mistake = || {
            let derivations = self
                .other_factors(&factors)
                .into_iter()
                .map(|(name, other)| (name, guess(&other)));
            let types = TYPE_BYTES.map(TransactionType).into_iter().map(|kind| {
                (
                    format!("type byte: it fits {kind}, not {}", claim.kind),
                    Guess {
                        kind,
                        ..guess(&factors)
                    },
                )
            });
            let whole = Guess {
                folds_tac_key: false,
                ..guess(&factors)
            };
            let left = whole
                .key
                .expose()
                .get(..8)
                .and_then(Key::new)
                .map(|key| Guess {
                    key,
                    ..guess(&factors)
                });
            let unfolded = [("the whole key", Some(whole)), ("its left half", left)].into_iter();
            let unfolded =
                unfolded
                    .filter(|_| claim.role == Role::Tac)
                    .filter_map(|(part, guess)| {
                        Some((
                            format!("unfolded TAC key: it fits {part}, not the XOR of its halves"),
                            guess?,
                        ))
                    });
            let fitting = derivations
                .chain(types)
                .chain(unfolded)
                .find(|(_, guess)| compute(guess).value == claim.found);
            let unknown = known
                .is_none()
                .then(|| format!("algorithm id {:02X} is not known", claim.algorithm));
            let is_nameless = factors.is_empty() && !self.keys.are_the_cards;
            let advice = "the log does not show the card's serial, so its keys cannot be derived; include its SELECT";
            fitting
                .map(|(name, _)| name)
                .or(unknown)
                .or(is_nameless.then(|| advice.into()))
        };
        let right = value == claim.found;
        Some(Check {
            name: claim.name,
            right,
            found: hex(claim.found),
            computed: hex(&value),
            input: input.map(|input| hex(&input)),
            session_input: session.as_ref().map(|(input, _)| input.to_string()),
            session_key: session.map(|(_, key)| hex(key.expose())),
            mistake: if right { None } else { mistake() },
        })
    }
}

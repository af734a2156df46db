//! Following a log's transactions, to know which MACs each exchange holds and what they cover.

use crate::{
    Check, TestKeys,
    mistakes::{Claim, Computed, Derivation, Guess},
};
use fenpos_iso7816::{Apdu, tlv};
use fenpos_keys::Role;
use fenpos_pboc::{
    Amount, Block, Mac, Random, TerminalId, TransactionType, When, Wire,
    card::{self, Initialize, InitializeWithoutAmount, Instruction, OfflineQuote},
    files,
    formula::{self, Change, Offline, Online},
    psam::SamInit,
    scheme::Scheme,
    secure,
};
use fenpos_reader::Peer;

#[derive(Clone)]
enum Begun {
    Offline {
        kind: TransactionType,
        amount: Amount,
        terminal: TerminalId,
        quote: OfflineQuote,
    },
    Online(Session),
}

#[derive(Clone, Copy)]
struct Session {
    online: Online,
    algorithm: u8,
    random: Random,
}

pub(crate) struct Verifier {
    derivation: Derivation,
    begun: Option<Begun>,
    /// The session input and the terminal's random number of the last grey lock.
    lock: Option<(Block, Random)>,
    challenge: Option<Block>,
    checks: Vec<Check>,
}

impl Verifier {
    pub(crate) fn new(keys: TestKeys, schemes: Vec<Scheme>) -> Self {
        let derivation = Derivation {
            keys,
            schemes,
            identity: None,
            sam_factors: Vec::new(),
        };
        Self {
            derivation,
            begun: None,
            lock: None,
            challenge: None,
            checks: Vec::new(),
        }
    }

    /// `reply` is there only if the command succeeded.
    pub(crate) fn follow(
        &mut self,
        peer: Peer,
        apdu: &Apdu<'_>,
        reply: Option<&[u8]>,
    ) -> Vec<Check> {
        match (peer, apdu.ins) {
            (Peer::Psam, 0x70 | 0x40) => {
                self.derivation.sam_factors = SamInit::decode(apdu.data)
                    .map(|init| init.factor)
                    .unwrap_or_default();
            }
            (Peer::Psam, _) => {}
            (Peer::Card, _) => {
                self.learn_identity(apdu, reply.unwrap_or_default());
                self.authentication(apdu, reply);
                self.transaction(apdu, reply);
            }
        }
        std::mem::take(&mut self.checks)
    }

    fn learn_identity(&mut self, apdu: &Apdu<'_>, reply: &[u8]) -> Option<()> {
        let Derivation {
            schemes, identity, ..
        } = &mut self.derivation;
        let data = match (apdu.ins, apdu.p1) {
            (0xA4, _) if !reply.is_empty() => {
                let names = [
                    apdu.data,
                    tlv::find(reply, files::tag::NAME).unwrap_or_default(),
                ];
                schemes.sort_by_key(|scheme| {
                    !scheme
                        .applications
                        .iter()
                        .any(|name| names.contains(&name.0.as_slice()))
                });
                tlv::find(reply, files::tag::ISSUER_DATA)?
            }
            (0xB0, 0x95) => reply,
            _ => return None,
        };
        let found = *identity.insert(schemes.first()?.identity.read(data)?);
        schemes.sort_by_key(|scheme| !scheme.accepts(&found));
        Some(())
    }

    fn check(
        &mut self,
        (name, role): (&'static str, Role),
        (algorithm, kind): (u8, TransactionType),
        found: &[u8],
        compute: impl Fn(&Guess) -> Computed,
    ) {
        self.checks.extend(self.derivation.check(
            &Claim {
                name,
                role,
                algorithm,
                kind,
                found,
            },
            compute,
        ));
    }

    fn authentication(&mut self, apdu: &Apdu<'_>, reply: Option<&[u8]>) -> Option<()> {
        let plain = (0, TransactionType::default());
        let cryptogram = |challenge: Block| {
            move |guess: &Guess| Computed {
                value: guess.cipher().cryptogram(challenge).encode(),
                input: Some(challenge.encode()),
                session: None,
            }
        };
        match (apdu.ins, apdu.p1) {
            (0x84, _) => self.challenge = Block::take(&mut [reply?, &[0; 4]].concat().as_slice()),
            (0x82, _) => self.check(
                ("cryptogram", Role::ExternalAuth),
                plain,
                apdu.data,
                cryptogram(self.challenge?),
            ),
            (0x88, 0) => self.check(
                ("cryptogram", Role::InternalAuth),
                plain,
                reply?,
                cryptogram(Block::decode(apdu.data)?),
            ),
            (0x88, 2) => self.check(("MAC", Role::InternalAuth), plain, reply?, |guess| {
                Guess {
                    folds_tac_key: false,
                    key: guess.key.clone(),
                    ..*guess
                }
                .tac(apdu.data.to_vec())
            }),
            (ins, _) if apdu.is_secured() && ins != 0x5E => {
                let (iv, (data, mac)) = (self.challenge?, secure::split_mac(apdu.data)?);
                let input = secure::mac_input(apdu.header(), data);
                let role = match ins {
                    0xD4 | 0xE8 => Role::Master,
                    0x24 => Role::PinUnblock,
                    _ => Role::Maintenance,
                };
                self.check(("MAC", role), plain, &mac.0, |guess| Computed {
                    value: guess.cipher().mac_from(iv, &input).encode(),
                    input: (role == Role::Maintenance).then(|| input.clone()),
                    session: None,
                });
            }
            _ => {}
        }
        Some(())
    }

    fn transaction(&mut self, apdu: &Apdu<'_>, reply: Option<&[u8]>) -> Option<()> {
        use Instruction as I;
        match (Instruction::identify(apdu).ok()?, self.begun.clone()) {
            (
                instruction @ (I::InitializeForPurchase
                | I::InitializeForCash
                | I::InitializeForCompound),
                _,
            ) => {
                let Initialize {
                    amount, terminal, ..
                } = Wire::decode(apdu.data)?;
                let kind = match instruction {
                    I::InitializeForCash => TransactionType::CASH_WITHDRAWAL,
                    I::InitializeForCompound => TransactionType::COMPOUND_PURCHASE,
                    _ => TransactionType::purchase(apdu.p2),
                };
                self.begun = reply.and_then(Wire::decode).map(|quote| Begun::Offline {
                    kind,
                    amount,
                    terminal,
                    quote,
                });
            }
            (I::InitializeForGreyLock, _) => {
                let InitializeWithoutAmount { terminal, .. } = Wire::decode(apdu.data)?;
                let (kind, amount) = (TransactionType::grey_lock(apdu.p2), Amount::ZERO);
                self.begun = reply.and_then(Wire::decode).map(|quote| Begun::Offline {
                    kind,
                    amount,
                    terminal,
                    quote,
                });
            }
            (
                I::DebitForPurchase,
                Some(Begun::Offline {
                    kind,
                    amount,
                    terminal,
                    quote,
                }),
            ) => {
                let card::Debit {
                    sequence,
                    when,
                    mac1,
                } = Wire::decode(apdu.data)?;
                self.debit(
                    Offline {
                        kind,
                        amount,
                        terminal,
                        sequence,
                        when,
                    },
                    &quote,
                    mac1,
                    reply.and_then(Wire::decode),
                );
            }
            (
                I::GreyLock,
                Some(Begun::Offline {
                    kind,
                    amount,
                    terminal,
                    quote,
                }),
            ) => {
                let card::GreyLock {
                    sequence,
                    terminal_random,
                    when,
                    mac1,
                } = Wire::decode(apdu.data)?;
                self.lock = Some((
                    formula::offline_session_input(quote.random, quote.counter, sequence),
                    terminal_random,
                ));
                let lock = Offline {
                    kind,
                    amount,
                    terminal,
                    sequence,
                    when,
                };
                self.under_lock("MAC1", kind, mac1, |kind| {
                    Offline { kind, ..lock }.lock_mac1_input()
                });
                let card::GreyProof { gtac, mac2 } = Wire::decode(reply?)?;
                self.under_lock("MAC2", kind, mac2, |_| {
                    Offline::lock_mac2_input(quote.balance, quote.counter)
                });
                self.check(("GTAC", Role::Tac), (0, kind), &gtac.0, |guess| {
                    guess.tac(
                        Offline {
                            kind: guess.kind,
                            ..lock
                        }
                        .gtac_input(),
                    )
                });
            }
            (I::DebitForUnlock, _) => {
                let card::DebitForUnlock {
                    amount,
                    terminal,
                    sequence,
                    when,
                    gmac,
                    ..
                } = Wire::decode(apdu.data)?;
                let kind = TransactionType::debit_for_unlock(apdu.p2);
                self.under_lock("GMAC", kind, gmac, |_| Offline::mac2_input(amount));
                self.offline_tac(
                    Offline {
                        kind,
                        amount,
                        terminal,
                        sequence,
                        when,
                    },
                    0,
                    Wire::decode(reply?)?,
                );
            }
            (
                instruction @ (I::InitializeForLoad
                | I::InitializeForUnload
                | I::InitializeForUpdate
                | I::InitializeForGreyUnlock),
                _,
            ) => {
                self.begun = None;
                let (session, mac1) = online_opening(instruction, apdu, reply?)?;
                self.begun = Some(Begun::Online(session));
                self.online("MAC1", session, mac1, |online| online.mac1_input());
            }
            (
                instruction @ (I::CreditForLoad
                | I::DebitForUnload
                | I::UpdateOverdrawLimit
                | I::GreyUnlock),
                Some(Begun::Online(mut session)),
            ) => {
                let (when, mac2) =
                    online_closing(instruction, apdu.data, &mut session.online.change)?;
                self.online("MAC2", session, mac2, |online| online.mac2_input(when));
                let (proof, input) = (Mac::decode(reply?)?, |online: Online| {
                    online.proof_input(when).unwrap_or_default()
                });
                if session.online.is_proved_by_mac3() {
                    self.online("MAC3", session, proof, input);
                } else {
                    self.check(
                        ("TAC", Role::Tac),
                        (session.algorithm, session.online.kind),
                        &proof.0,
                        |guess| {
                            guess.tac(input(Online {
                                kind: guess.kind,
                                ..session.online
                            }))
                        },
                    );
                }
            }
            _ => {}
        }
        Some(())
    }

    fn debit(
        &mut self,
        sale: Offline,
        quote: &OfflineQuote,
        mac1: Mac,
        proof: Option<card::DebitProof>,
    ) {
        let input = formula::offline_session_input(quote.random, quote.counter, sale.sequence);
        let signed = |guess: &Guess, data: Vec<u8>| {
            guess.under_session(input, guess.cipher().session_key(input), data)
        };
        let terms = (quote.algorithm, sale.kind);
        self.check(("MAC1", Role::Purchase), terms, &mac1.0, |guess| {
            signed(
                guess,
                Offline {
                    kind: guess.kind,
                    ..sale
                }
                .mac1_input(),
            )
        });
        if let Some(card::DebitProof { tac, mac2 }) = proof {
            self.check(("MAC2", Role::Purchase), terms, &mac2.0, |guess| {
                signed(guess, Offline::mac2_input(sale.amount))
            });
            self.offline_tac(sale, quote.algorithm, tac);
        }
    }

    fn offline_tac(&mut self, sale: Offline, algorithm: u8, tac: Mac) {
        self.check(
            ("TAC", Role::Tac),
            (algorithm, sale.kind),
            &tac.0,
            |guess| {
                guess.tac(
                    Offline {
                        kind: guess.kind,
                        ..sale
                    }
                    .tac_input(),
                )
            },
        );
    }

    fn under_lock(
        &mut self,
        name: &'static str,
        kind: TransactionType,
        found: Mac,
        data: impl Fn(TransactionType) -> Vec<u8>,
    ) {
        let Some((input, terminal_random)) = self.lock else {
            return;
        };
        self.check((name, Role::Purchase), (0, kind), &found.0, |guess| {
            guess.under_session(
                input,
                formula::grey_session_key(&guess.cipher(), input, terminal_random),
                data(guess.kind),
            )
        });
    }

    fn online(
        &mut self,
        name: &'static str,
        Session {
            online,
            algorithm,
            random,
        }: Session,
        found: Mac,
        data: impl Fn(Online) -> Vec<u8>,
    ) {
        let input = formula::online_session_input(random, online.counter);
        self.check(
            (name, Role::of_change(online.change)),
            (algorithm, online.kind),
            &found.0,
            |guess| {
                guess.under_session(
                    input,
                    guess.cipher().session_key(input),
                    data(Online {
                        kind: guess.kind,
                        ..online
                    }),
                )
            },
        );
    }
}

fn online_opening(
    instruction: Instruction,
    apdu: &Apdu<'_>,
    reply: &[u8],
) -> Option<(Session, Mac)> {
    let terminal = TerminalId(*apdu.data.last_chunk()?);
    let (kind, change, balance, counter, algorithm, random, mac1) = match instruction {
        Instruction::InitializeForUpdate => {
            let card::UpdateQuote {
                balance,
                counter,
                overdraft,
                algorithm,
                random,
                mac1,
                ..
            } = Wire::decode(reply)?;
            (
                TransactionType::OVERDRAFT_UPDATE,
                Change::Overdraft {
                    old: overdraft,
                    new: overdraft,
                },
                balance,
                counter,
                algorithm,
                random,
                mac1,
            )
        }
        Instruction::InitializeForGreyUnlock => {
            let card::UnlockQuote {
                balance,
                offline_counter,
                counter,
                algorithm,
                random,
                mac1,
                ..
            } = Wire::decode(reply)?;
            (
                TransactionType::online_unlock(apdu.p2),
                Change::Unlock {
                    amount: Amount::ZERO,
                    offline_counter,
                },
                balance,
                counter,
                algorithm,
                random,
                mac1,
            )
        }
        _ => {
            let Initialize { amount, .. } = Wire::decode(apdu.data)?;
            let card::OnlineQuote {
                balance,
                counter,
                algorithm,
                random,
                mac1,
                ..
            } = Wire::decode(reply)?;
            let (kind, change) = match instruction {
                Instruction::InitializeForLoad => {
                    (TransactionType::load(apdu.p2), Change::Load(amount))
                }
                _ => (TransactionType::UNLOAD, Change::Unload(amount)),
            };
            (kind, change, balance, counter, algorithm, random, mac1)
        }
    };
    Some((
        Session {
            online: Online {
                kind,
                change,
                balance,
                counter,
                terminal,
            },
            algorithm,
            random,
        },
        mac1,
    ))
}

/// Adds to `change` what only the second command says.
fn online_closing(
    instruction: Instruction,
    data: &[u8],
    change: &mut Change,
) -> Option<(When, Mac)> {
    match (instruction, change) {
        (Instruction::UpdateOverdrawLimit, Change::Overdraft { new, .. }) => {
            let card::NewLimit { limit, when, mac2 } = Wire::decode(data)?;
            *new = limit;
            Some((when, mac2))
        }
        (Instruction::GreyUnlock, Change::Unlock { amount: taken, .. }) => {
            let card::GreyUnlock { amount, when, mac2 } = Wire::decode(data)?;
            *taken = amount;
            Some((when, mac2))
        }
        _ => card::HostApproval::decode(data).map(|approval| (approval.when, approval.mac2)),
    }
}

//! The cryptograms of authentication, and the MACs of secured commands.

use super::checker::Checker;
use crate::mistakes::{Computed, Guess};
use fenpos_iso7816::Apdu;
use fenpos_keys::Role;
use fenpos_pboc::{Block, TransactionType, Wire, secure};

#[derive(Default)]
pub(super) struct Authentication {
    challenge: Option<Block>,
}

impl Authentication {
    pub(super) fn follow(
        &mut self,
        checker: &mut Checker,
        apdu: &Apdu<'_>,
        reply: Option<&[u8]>,
    ) -> Option<()> {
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
            (0x82, _) => checker.check(
                ("cryptogram", Role::ExternalAuth),
                plain,
                apdu.data,
                cryptogram(self.challenge?),
            ),
            (0x88, 0) => checker.check(
                ("cryptogram", Role::InternalAuth),
                plain,
                reply?,
                cryptogram(Block::decode(apdu.data)?),
            ),
            (0x88, 2) => checker.check(("MAC", Role::InternalAuth), plain, reply?, |guess| {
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
                checker.check(("MAC", role), plain, &mac.0, |guess| Computed {
                    value: guess.cipher().mac_from(iv, &input).encode(),
                    input: (role == Role::Maintenance).then(|| input.clone()),
                    session: None,
                });
            }
            _ => {}
        }
        Some(())
    }
}

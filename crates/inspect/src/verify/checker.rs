//! Checking the MACs of one exchange, under the keys of the card that the log has shown.

use crate::{
    Check,
    mistakes::{Claim, Computed, Derivation, Guess},
};
use fenpos_iso7816::{Apdu, tlv};
use fenpos_keys::Role;
use fenpos_pboc::{TransactionType, files};

pub(super) struct Checker {
    pub(super) derivation: Derivation,
    pub(super) checks: Vec<Check>,
}

impl Checker {
    pub(super) fn learn_identity(&mut self, apdu: &Apdu<'_>, reply: &[u8]) -> Option<()> {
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

    pub(super) fn check(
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
}

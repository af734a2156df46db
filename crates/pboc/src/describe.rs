//! Names an APDU and its fields, and keeps secrets out of everything that is shown or stored.

use crate::{Declaration, Fields, card, files, fmcos, psam};
use fenpos_iso7816::Apdu;

pub struct Description {
    pub name: &'static str,
    pub data: Fields,
    pub reply: Fields,
}

fn declaration(apdu: &Apdu<'_>) -> Option<&'static Declaration> {
    let card = || {
        card::Instruction::identify(apdu)
            .ok()
            .map(card::Instruction::declaration)
    };
    let psam = || {
        psam::Instruction::identify(apdu)
            .ok()
            .map(psam::Instruction::declaration)
    };
    let fmcos = || {
        fmcos::Instruction::identify(apdu)
            .ok()
            .map(fmcos::Instruction::declaration)
    };
    // 80 FA is both the card's GENERATE KEY, which names a key in P2, and the PSAM's DES CRYPT.
    if apdu.ins == 0xFA && apdu.p2 == 0 {
        psam().or_else(card)
    } else {
        card().or_else(psam).or_else(fmcos)
    }
}

/// `reply` is the reply's data, without its status word.
pub fn describe(command: &[u8], reply: &[u8]) -> Description {
    // A concealed command has lost its data, and is known by its header alone.
    let apdu = Apdu::parse(command)
        .or_else(|_| Apdu::parse(command.get(..4).unwrap_or_default()))
        .ok();
    match apdu.and_then(|apdu| Some((apdu, declaration(&apdu)?))) {
        Some((_, declared)) if declared.secret => Description {
            name: declared.name,
            data: Fields::new(),
            reply: Fields::new(),
        },
        Some((apdu, declared)) => Description {
            name: declared.name,
            data: (declared.show_data)(apdu.data),
            reply: (declared.show_reply)(reply),
        },
        None => Description {
            name: "UNKNOWN",
            data: Fields::new(),
            reply: Fields::new(),
        },
    }
}

/// Whether a command or its reply may hold a key or a PIN. It goes by the instruction byte alone, so
/// that a mistyped VERIFY is as safe as a right one.
pub fn is_secret(command: &[u8]) -> bool {
    static SECRET: std::sync::LazyLock<[bool; 256]> = std::sync::LazyLock::new(|| {
        let card = card::Instruction::ALL.iter().map(|(_, declared)| declared);
        let psam = psam::Instruction::ALL.iter().map(|(_, declared)| declared);
        let secret = card.chain(psam).filter(|declared| declared.secret);
        std::array::from_fn(|ins| {
            secret
                .clone()
                .any(|declared| declared.instructions.contains(&(ins as u8)))
        })
    });
    match command {
        // Of all that CREATE FILE makes, only the MF needs the transport code. FMCOS names it by its id.
        [_, 0xE0, p1, p2, ..] => matches!([*p1, *p2], [0, 0] | files::MASTER_FILE),
        [_, ins, ..] => SECRET.get(usize::from(*ins)) == Some(&true),
        _ => false,
    }
}

/// As much of a command as may be shown: only the header of a secret one, since even Lc tells how
/// long a PIN is.
pub fn conceal(command: &[u8]) -> &[u8] {
    if is_secret(command) {
        command.get(..4).unwrap_or(command)
    } else {
        command
    }
}

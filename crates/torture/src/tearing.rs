//! What goes wrong between a reader and its chip.

use crate::fate::Surroundings;
use fenpos_reader::{FaultKind, FaultPlan, Peer};

pub(crate) struct Tearing(pub(crate) Surroundings, pub(crate) Peer);

impl FaultPlan for Tearing {
    fn fault(&mut self, command: &[u8]) -> Option<FaultKind> {
        if self.0.is_powerless() {
            return Some(FaultKind::Before);
        }
        let fate = &mut *self.0.fate.lock();
        if let Some((passes, kind)) = fate.scripted.take() {
            fate.scripted = passes.checked_sub(1).map(|passes| (passes, kind));
            return fate.scripted.is_none().then_some(kind);
        }
        let to_card = command.get(1).filter(|_| self.1 == Peer::Card);
        if fate
            .pull_before
            .take_if(|aimed| to_card == Some(aimed))
            .is_some()
        {
            return Some(FaultKind::Before);
        }
        let moves_money = matches!(to_card, Some(0x52 | 0x54 | 0x58 | 0x7C | 0x7E));
        if moves_money && fate.strikes("refusal of what was done", 10) {
            return fate.dice.choice([0x6985, 0x9302]).map(FaultKind::Answer);
        }
        let (fault, per_thousand) = match self.1 {
            Peer::Card => ("card tear", if moves_money { 80 } else { 10 }),
            Peer::Psam => ("PSAM tear", 10),
        };
        let kind = fate
            .strikes(fault, per_thousand)
            .then(|| fate.dice.u8(..9))?;
        Some(match kind {
            0 | 1 => FaultKind::Before,
            2 | 3 => FaultKind::During(fate.dice.u32(..9)),
            4 | 5 => FaultKind::After,
            6 => FaultKind::Cut(fate.dice.usize(..8)),
            7 => FaultKind::Reset,
            _ => FaultKind::Timeout,
        })
    }
}

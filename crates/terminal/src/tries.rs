//! Three wrong MAC2s in a row lock a PSAM. It does not say how many it has had, so we count.

use fenpos_pboc::psam::MAC2_TRIES;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mac2Tries {
    pub known_spent: u8,
    /// MAC2s that the PSAM may have had, and whose answers were lost.
    pub possibly_spent: u8,
}

impl Mac2Tries {
    /// For a PSAM whose recent history is lost.
    pub const UNKNOWN: Self = Self {
        known_spent: 0,
        possibly_spent: MAC2_TRIES - 1,
    };

    pub fn most_left(self) -> u8 {
        MAC2_TRIES.saturating_sub(self.known_spent)
    }

    pub fn is_on_last(self) -> bool {
        self.most_left() <= 1
    }

    pub(crate) fn may_be_on_last(self) -> bool {
        self.most_left().saturating_sub(self.possibly_spent) <= 1
    }

    /// `left` is what the PSAM's status word said, if it said.
    pub(crate) fn after_wrong_mac2(self, left: Option<u8>) -> Self {
        match left {
            Some(left) => Self {
                known_spent: MAC2_TRIES.saturating_sub(left),
                possibly_spent: 0,
            },
            None => Self {
                known_spent: self.known_spent.saturating_add(1),
                ..self
            },
        }
    }

    pub(crate) fn after_lost_answer(self) -> Self {
        Self {
            possibly_spent: self.possibly_spent.saturating_add(1),
            ..self
        }
    }
}

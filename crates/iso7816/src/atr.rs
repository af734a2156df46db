//! The answer to reset (ISO/IEC 7816-3, 8.2).

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    T0,
    /// T=1, and contactless cards, which PC/SC presents as T=1.
    T1,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Atr {
    /// T=1 if the card offers it at all, because readers then choose it.
    pub protocol: Protocol,
    /// Whether T=0 is what it speaks unless it is asked for another.
    pub starts_in_t0: bool,
    pub historical: Vec<u8>,
    /// The pause that it needs after each byte that it is sent, beyond the usual (TC1).
    pub extra_guard_bits: u8,
    /// How long it may take over a byte, in tenths of a second at the usual clock (TC2).
    pub waiting_integer: u8,
    /// If it goes on at another speed unasked (TA1, with TA2).
    pub fixed_clocks_per_bit: Option<u32>,
    /// All its bytes, with the check byte that any protocol but T=0 calls for.
    length: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AtrError {
    #[error("the ATR does not start with 3B or 3F")]
    Convention,
    #[error("the ATR is shorter than it announces")]
    Truncated,
}

/// F over D, by tables 7 and 8.
fn clocks_per_bit(ta1: u8) -> Option<u32> {
    const F: [u32; 14] = [
        372, 372, 558, 744, 1116, 1488, 1860, 0, 0, 512, 768, 1024, 1536, 2048,
    ];
    const D: [u32; 10] = [0, 1, 2, 4, 8, 16, 32, 64, 12, 20];
    let (clocks, divisor) = (
        F.get(usize::from(ta1 >> 4))?,
        D.get(usize::from(ta1 & 0x0F))?,
    );
    clocks.checked_div(*divisor).filter(|clocks| *clocks > 0)
}

impl Atr {
    pub const USUAL_CLOCKS_PER_BIT: u32 = 372;

    /// It does without the check byte, which some readers leave out.
    pub fn parse(all: &[u8]) -> Result<Self, AtrError> {
        let mut bytes = all.iter().copied();
        let mut next = || bytes.next().ok_or(AtrError::Truncated);
        if !matches!(next()?, 0x3B | 0x3F) {
            return Err(AtrError::Convention);
        }
        let format = next()?;
        // TA, TB, TC and TD of each level. A TD names a protocol, and the bytes of the next level.
        let (mut levels, mut indicator) = (Vec::<[Option<u8>; 4]>::new(), Some(format));
        while let Some(present) = indicator {
            let mut take = |bit: u8| (present & bit != 0).then(&mut next).transpose();
            let level = [take(0x10)?, take(0x20)?, take(0x40)?, take(0x80)?];
            [.., indicator] = level;
            levels.push(level);
        }
        let historical = (0..format & 0x0F)
            .map(|_| next())
            .collect::<Result<_, _>>()?;
        let offered: Vec<u8> = levels
            .iter()
            .filter_map(|[.., td]| Some((*td)? & 0x0F))
            .collect();
        let level = |index: usize| levels.get(index).copied().unwrap_or_default();
        let ([ta1, _, tc1, _], [ta2, _, tc2, _]) = (level(0), level(1));
        let has_check_byte = offered.iter().any(|protocol| *protocol != 0);
        Ok(Self {
            protocol: if offered.contains(&1) {
                Protocol::T1
            } else {
                Protocol::T0
            },
            starts_in_t0: ta2
                .map(|ta2| ta2 & 0x0F)
                .or(offered.first().copied())
                .unwrap_or(0)
                == 0,
            historical,
            extra_guard_bits: tc1.filter(|bits| *bits != 0xFF).unwrap_or(0),
            waiting_integer: tc2.unwrap_or(10),
            fixed_clocks_per_bit: ta1
                .filter(|_| ta2.is_some_and(|ta2| ta2 & 0x10 == 0))
                .and_then(clocks_per_bit),
            length: all.len() - bytes.len() + usize::from(has_check_byte),
        })
    }

    /// For bytes as they come from a card, which are not all there until the check byte is.
    pub fn parse_from_card(bytes: &[u8]) -> Result<Self, AtrError> {
        Some(Self::parse(bytes)?)
            .filter(|atr| bytes.len() >= atr.length)
            .ok_or(AtrError::Truncated)
    }

    /// What PC/SC makes of a contactless card's historical bytes (its part 3, 3.1.3.2.3).
    pub fn of_contactless(historical: &[u8]) -> Vec<u8> {
        let historical = historical.get(..15).unwrap_or(historical);
        let mut atr = [
            &[0x3B, 0x80 | historical.len() as u8, 0x80, 0x01],
            historical,
        ]
        .concat();
        atr.push(atr.iter().skip(1).fold(0, |check, byte| check ^ byte));
        atr
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Atr, AtrError> {
        Atr::parse(&hex::decode(text).unwrap())
    }

    // A real PSAM's ATR, from nameidi.com/n/zlov4onz.html.
    #[test]
    fn no_td1_means_t0() {
        let atr = parse("3B7918000050534D5F5443313030").unwrap();
        assert_eq!(
            (atr.protocol, atr.historical.as_slice()),
            (Protocol::T0, &b"PSM_TC100"[..])
        );
    }

    #[test]
    fn a_contactless_atr_means_t1() {
        assert_eq!(parse("3B80800101").unwrap().protocol, Protocol::T1);
    }

    #[test]
    fn a_broken_atr_is_named() {
        assert_eq!(parse("3B6C00"), Err(AtrError::Truncated));
        assert_eq!(parse("0000"), Err(AtrError::Convention));
    }
}

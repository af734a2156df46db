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
    pub historical: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AtrError {
    #[error("the ATR does not start with 3B or 3F")]
    Convention,
    #[error("the ATR is shorter than it announces")]
    Truncated,
}

impl Atr {
    pub fn parse(bytes: &[u8]) -> Result<Self, AtrError> {
        let mut bytes = bytes.iter().copied();
        let mut next = || bytes.next().ok_or(AtrError::Truncated);
        if !matches!(next()?, 0x3B | 0x3F) {
            return Err(AtrError::Convention);
        }
        let format = next()?;
        let mut indicator = format;
        let mut protocol = Protocol::T0;
        loop {
            for _ in 0..(indicator & 0x70).count_ones() {
                next()?;
            }
            if indicator & 0x80 == 0 {
                break;
            }
            indicator = next()?;
            if indicator & 0x0F == 1 {
                protocol = Protocol::T1;
            }
        }
        let historical = (0..format & 0x0F)
            .map(|_| next())
            .collect::<Result<_, _>>()?;
        Ok(Self {
            protocol,
            historical,
        })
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

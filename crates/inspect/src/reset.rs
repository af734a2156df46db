//! The answers to reset in a log.

use crate::{
    contents::hex,
    line::{Token, tokens},
};
use fenpos_iso7816::{Atr, Protocol};
use serde::Serialize;

#[derive(Debug, Serialize)]
pub struct Reset {
    pub line: usize,
    pub atr: String,
    /// `T=0` or `T=1`.
    pub protocol: &'static str,
    pub historical: String,
    /// The pause that the card needs after each byte, in bits.
    pub extra_guard_bits: u8,
}

impl Reset {
    pub(crate) fn in_line(text: &str, line: usize) -> Option<Self> {
        let tokens = tokens(text);
        // Behind any other label, bytes that happen to read as one could be a key.
        let is_named = tokens.iter().any(|token| matches!(token, Token::Atr));
        if !is_named
            && tokens
                .iter()
                .any(|token| matches!(token, Token::Word | Token::Failure))
        {
            return None;
        }
        tokens.into_iter().find_map(|token| {
            let Token::Hex(bytes) = token else {
                return None;
            };
            let has_more = Atr::parse_from_card(bytes.split_last()?.1).is_ok();
            let atr = Atr::parse(&bytes).ok().filter(|_| is_named || !has_more)?;
            Some(Self {
                line,
                atr: hex(&bytes),
                protocol: match atr.protocol {
                    Protocol::T0 => "T=0",
                    Protocol::T1 => "T=1",
                },
                historical: hex(&atr.historical),
                extra_guard_bits: atr.extra_guard_bits,
            })
        })
    }
}

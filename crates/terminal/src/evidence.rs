//! What has been found out about a command that may have moved money.

use fenpos_messages::Attestation;
use fenpos_pboc::{Amount, Counter, Mac, named_enum};

/// A `None` is a question that has no answer yet.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Evidence {
    pub proof: ProofFinding,
    /// The card's counter and balance when it came back.
    pub counter: Option<Counter>,
    pub balance: Option<Amount>,
    pub log: Option<LogFinding>,
    pub attestation: Option<Box<Attestation>>,
    pub psam: PsamCheck,
    /// Whether the issuer finds the proof right.
    pub issuer_accepts: Option<bool>,
    /// Whether the card proved its key afresh, by a purchase of 0 or by a MAC1.
    pub key_proved: Option<bool>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum ProofFinding {
    #[default]
    NotAsked,
    /// GET TRANSACTION PROVE answered with this status word.
    Withheld(u16),
    Given(Proof),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Proof {
    /// The TAC or MAC3, which the issuer can check.
    pub mac: Mac,
    /// Which the PSAM can check.
    pub mac2: Option<Mac>,
    pub source: ProofSource,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProofSource {
    /// The card's reply to the command itself.
    Reply,
    /// Asked for afterwards, so it may be another transaction's.
    Recovered,
    /// Asked for afterwards, and since shown to be this transaction's.
    Matched,
}

/// What the PSAM made of the card's MAC2.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PsamCheck {
    #[default]
    Unchecked,
    /// A recovered MAC2 has gone to it without an answer, and must never go again.
    Offered,
    Accepted,
    Rejected,
}

named_enum! {
    pub enum LogFinding {
        Ours = "ours",
        /// Another transaction took our counter.
        Other = "other",
        /// There is no log, it could not be read, or it has rolled over.
        Unusable = "unusable",
    }
}

impl Evidence {
    pub fn proof(&self) -> Option<Proof> {
        match self.proof {
            ProofFinding::Given(proof) => Some(proof),
            _ => None,
        }
    }

    /// The TAC or MAC3, if it can only be this transaction's.
    pub fn own_proof(&self) -> Option<Mac> {
        let own = self
            .proof()
            .filter(|proof| proof.source != ProofSource::Recovered);
        own.map(|proof| proof.mac)
    }

    /// Whether the card's reply came whole, so that checking it needs no card.
    pub fn has_whole_reply(&self) -> bool {
        self.proof()
            .is_some_and(|proof| proof.source == ProofSource::Reply)
    }

    pub(crate) fn claim_proof(&mut self) {
        if let ProofFinding::Given(proof) = &mut self.proof
            && proof.source == ProofSource::Recovered
        {
            proof.source = ProofSource::Matched;
        }
    }

    /// Whether the card gave a proof that neither the PSAM nor the issuer has judged.
    pub(crate) fn has_unchecked_proof(&self) -> bool {
        self.proof().is_some()
            && self.issuer_accepts.is_none()
            && matches!(self.psam, PsamCheck::Unchecked | PsamCheck::Offered)
    }
}

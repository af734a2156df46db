//! What a PC/SC call can fail with.

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Error {
    /// The library could not be loaded, for this cause.
    NoLibrary(String),
    Code(u32),
}

/// The codes of `pcsclite.h` that callers tell apart.
impl Error {
    pub const UNKNOWN_READER: u32 = 0x8010_0009;
    pub const TIMEOUT: u32 = 0x8010_000A;
    pub const SHARING_VIOLATION: u32 = 0x8010_000B;
    pub const NO_SMARTCARD: u32 = 0x8010_000C;
    pub const PROTO_MISMATCH: u32 = 0x8010_000F;
    pub const NOT_TRANSACTED: u32 = 0x8010_0016;
    pub const READER_UNAVAILABLE: u32 = 0x8010_0017;
    pub const NO_SERVICE: u32 = 0x8010_001D;
    pub const SERVICE_STOPPED: u32 = 0x8010_001E;
    pub const NO_READERS_AVAILABLE: u32 = 0x8010_002E;
    pub const UNSUPPORTED_CARD: u32 = 0x8010_0065;
    pub const UNRESPONSIVE_CARD: u32 = 0x8010_0066;
    pub const UNPOWERED_CARD: u32 = 0x8010_0067;
    pub const RESET_CARD: u32 = 0x8010_0068;
    pub const REMOVED_CARD: u32 = 0x8010_0069;
    pub const SECURITY_VIOLATION: u32 = 0x8010_006A;
}

//! A command or a status is one byte: its code in the high half, and the pump in the low.

pub mod command {
    pub const STATUS: u8 = 0x00;
    pub const AUTHORISE: u8 = 0x10;
    pub const DATA_NEXT: u8 = 0x20;
    pub const STOP: u8 = 0x30;
    pub const TRANSACTION: u8 = 0x40;
    pub const TOTALS: u8 = 0x50;
    pub const RUNNING_AMOUNT: u8 = 0x60;
}

pub mod status {
    /// The last block that it was sent was spoilt.
    pub const DATA_ERROR: u8 = 0x00;
    pub const IDLE: u8 = 0x60;
    pub const LIFTED: u8 = 0x70;
    pub const AUTHORISED: u8 = 0x80;
    pub const FILLING: u8 = 0x90;
    pub const FINISHED: u8 = 0xA0;
    pub const ALSO_FINISHED: u8 = 0xB0;
    pub const STOPPED: u8 = 0xC0;
    pub const SEND_DATA: u8 = 0xD0;
}

/// Pump 16 has the address 0.
pub fn address_of(pump: u8) -> u8 {
    pump & 0x0F
}

pub fn pump_of(word: u8) -> u8 {
    match word & 0x0F {
        0 => 16,
        address => address,
    }
}

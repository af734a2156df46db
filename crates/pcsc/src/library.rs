//! The C interface of `winscard.h`, and finding it in the system's library.

use crate::error::Error;
use std::{
    ffi::{c_char, c_void},
    sync::OnceLock,
};

#[cfg(not(target_os = "macos"))]
mod platform {
    pub(crate) type Dword = std::ffi::c_ulong;
    pub(crate) type Long = std::ffi::c_long;
    pub(super) const FILE: &str = "libpcsclite.so.1";
}

#[cfg(target_os = "macos")]
mod platform {
    pub(crate) type Dword = u32;
    pub(crate) type Long = i32;
    pub(super) const FILE: &str = "/System/Library/Frameworks/PCSC.framework/PCSC";
}

pub(crate) use platform::{Dword, Long};

pub(crate) const LONGEST_ATR: usize = 33;

#[repr(C)]
#[cfg_attr(target_os = "macos", repr(packed))]
pub(crate) struct ReaderState {
    pub(crate) name: *const c_char,
    pub(crate) user_data: *mut c_void,
    pub(crate) current_state: Dword,
    pub(crate) event_state: Dword,
    pub(crate) atr_length: Dword,
    pub(crate) atr: [u8; LONGEST_ATR],
}

#[repr(C)]
pub(crate) struct IoRequest {
    pub(crate) protocol: Dword,
    pub(crate) length: Dword,
}

macro_rules! functions {
    ($($field:ident = $symbol:literal ($($parameter:ty),*);)*) => {
        pub(crate) struct Library {
            $(pub(crate) $field: unsafe extern "C" fn($($parameter),*) -> Long,)*
            /// The functions above point into it.
            _loaded: libloading::Library,
        }

        impl Library {
            fn load() -> Result<Self, libloading::Error> {
                // SAFETY: loading the library runs nothing that needs setting up, each type below is
                // the one that winscard.h declares, and the library is kept beside its functions.
                unsafe {
                    let loaded = libloading::Library::new(platform::FILE)?;
                    Ok(Self {
                        $($field: *loaded.get($symbol.as_bytes())?,)*
                        _loaded: loaded,
                    })
                }
            }
        }
    };
}

functions! {
    establish_context = "SCardEstablishContext"(Dword, *const c_void, *const c_void, *mut Long);
    release_context = "SCardReleaseContext"(Long);
    list_readers = "SCardListReaders"(Long, *const c_char, *mut u8, *mut Dword);
    get_status_change = "SCardGetStatusChange"(Long, Dword, *mut ReaderState, Dword);
    connect = "SCardConnect"(Long, *const c_char, Dword, Dword, *mut Long, *mut Dword);
    disconnect = "SCardDisconnect"(Long, Dword);
    begin_transaction = "SCardBeginTransaction"(Long);
    end_transaction = "SCardEndTransaction"(Long, Dword);
    status = "SCardStatus"(Long, *mut u8, *mut Dword, *mut Dword, *mut Dword, *mut u8, *mut Dword);
    transmit = "SCardTransmit"(Long, *const IoRequest, *const u8, Dword, *mut IoRequest, *mut u8, *mut Dword);
}

impl Library {
    /// A failure is not remembered, so a library that is installed later is found without a restart.
    pub(crate) fn get() -> Result<&'static Self, Error> {
        static LIBRARY: OnceLock<Library> = OnceLock::new();
        if let Some(library) = LIBRARY.get() {
            return Ok(library);
        }
        let library = Self::load().map_err(|error| Error::NoLibrary(error.to_string()))?;
        Ok(LIBRARY.get_or_init(|| library))
    }
}

//! Safe forms of the calls. Any of them can block for as long as the daemon does.

use crate::{
    error::Error,
    library::{Dword, IoRequest, LONGEST_ATR, Library, Long, ReaderState},
};
use std::{
    ffi::{CStr, CString},
    ptr::{null, null_mut},
    rc::Rc,
};

const SCOPE_USER: Dword = 0;
const SHARE_SHARED: Dword = 2;
const PROTOCOL_T0: Dword = 1;
const PROTOCOL_T1: Dword = 2;
const STATE_UNAWARE: Dword = 0;
const STATE_PRESENT: Dword = 0x20;
/// A name has at most 128 bytes, so this holds those of 512 readers.
const ROOM_FOR_NAMES: usize = 1 << 16;

fn check(result: Long) -> Result<(), Error> {
    match result {
        0 => Ok(()),
        code => Err(Error::Code(code as u32)),
    }
}

/// The part of a buffer that a call says it filled, whatever it says.
fn filled(buffer: &[u8], length: Dword) -> &[u8] {
    buffer.get(..length as usize).unwrap_or(buffer)
}

pub struct ReaderStatus {
    /// `None` if it holds no card.
    pub atr: Option<Vec<u8>>,
    /// How often a card has come or gone.
    pub events: u64,
}

pub struct Context {
    library: &'static Library,
    handle: Long,
}

impl Context {
    pub fn establish() -> Result<Rc<Self>, Error> {
        let (library, mut handle) = (Library::get()?, 0);
        // SAFETY: the reserved pointers must be null, and `handle` outlives the call.
        check(unsafe { (library.establish_context)(SCOPE_USER, null(), null(), &mut handle) })?;
        Ok(Rc::new(Self { library, handle }))
    }

    pub fn readers(&self) -> Result<Vec<CString>, Error> {
        let (mut names, mut length) = (vec![0; ROOM_FOR_NAMES], ROOM_FOR_NAMES as Dword);
        // SAFETY: `length` is the size of `names`, and both outlive the call.
        let result = unsafe {
            (self.library.list_readers)(self.handle, null(), names.as_mut_ptr(), &mut length)
        };
        match check(result) {
            Err(Error::Code(Error::NO_READERS_AVAILABLE)) => Ok(Vec::new()),
            Err(error) => Err(error),
            Ok(()) => Ok(filled(&names, length)
                .split(|byte| *byte == 0)
                .take_while(|name| !name.is_empty())
                .filter_map(|name| CString::new(name).ok())
                .collect()),
        }
    }

    pub fn status_of(&self, reader: &CStr) -> Result<ReaderStatus, Error> {
        let mut state = ReaderState {
            name: reader.as_ptr(),
            user_data: null_mut(),
            current_state: STATE_UNAWARE,
            event_state: 0,
            atr_length: 0,
            atr: [0; LONGEST_ATR],
        };
        // SAFETY: it is given one state, which outlives the call, as does the name in it.
        check(unsafe { (self.library.get_status_change)(self.handle, 0, &mut state, 1) })?;
        let is_present = state.event_state & STATE_PRESENT != 0;
        Ok(ReaderStatus {
            atr: is_present.then(|| filled(&state.atr, state.atr_length).to_vec()),
            events: u64::from((state.event_state >> 16) as u16),
        })
    }

    /// Other programs may use the card too, between transactions.
    pub fn connect(self: &Rc<Self>, reader: &CStr) -> Result<Card, Error> {
        let (mut handle, mut protocol) = (0, 0);
        // SAFETY: the name ends in a zero, and it and both results outlive the call.
        check(unsafe {
            (self.library.connect)(
                self.handle,
                reader.as_ptr(),
                SHARE_SHARED,
                PROTOCOL_T0 | PROTOCOL_T1,
                &mut handle,
                &mut protocol,
            )
        })?;
        Ok(Card {
            context: Rc::clone(self),
            handle,
            protocol,
            on_drop: Disposition::Reset,
        })
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        // SAFETY: the handle is ours, and every card that it gave has been dropped.
        unsafe { (self.library.release_context)(self.handle) };
    }
}

#[derive(Clone, Copy)]
pub enum Disposition {
    Leave = 0,
    Reset = 1,
}

pub struct CardStatus {
    pub is_t0: bool,
    pub atr: Vec<u8>,
}

/// Dropping it resets the card, so that no verified PIN is left behind.
pub struct Card {
    context: Rc<Context>,
    handle: Long,
    protocol: Dword,
    on_drop: Disposition,
}

impl Card {
    /// It fails once anyone has reset or removed the card.
    pub fn status(&self) -> Result<CardStatus, Error> {
        let (mut name, mut atr, mut state, mut protocol) = ([0; 256], [0; LONGEST_ATR], 0, 0);
        let (mut name_length, mut atr_length) = (name.len() as Dword, atr.len() as Dword);
        // SAFETY: each length is its buffer's size, and all of them outlive the call.
        check(unsafe {
            (self.context.library.status)(
                self.handle,
                name.as_mut_ptr(),
                &mut name_length,
                &mut state,
                &mut protocol,
                atr.as_mut_ptr(),
                &mut atr_length,
            )
        })?;
        Ok(CardStatus {
            is_t0: protocol == PROTOCOL_T0,
            atr: filled(&atr, atr_length).to_vec(),
        })
    }

    /// Waits until no other program is using the card, and keeps them from it.
    pub fn begin_transaction(&self) -> Result<(), Error> {
        // SAFETY: the handle is ours.
        check(unsafe { (self.context.library.begin_transaction)(self.handle) })
    }

    /// It can fail only if the card is gone, and then so is the transaction.
    pub fn end_transaction(&self) {
        // SAFETY: the handle is ours.
        unsafe { (self.context.library.end_transaction)(self.handle, Disposition::Leave as Dword) };
    }

    /// Returns the part of `buffer` that holds the reply.
    pub fn transmit<'a>(&self, command: &[u8], buffer: &'a mut [u8]) -> Result<&'a [u8], Error> {
        let request = IoRequest {
            protocol: self.protocol,
            length: size_of::<IoRequest>() as Dword,
        };
        let mut length = buffer.len() as Dword;
        // SAFETY: each length is its buffer's size, the reply's header may be null, and all of them
        // outlive the call.
        check(unsafe {
            (self.context.library.transmit)(
                self.handle,
                &request,
                command.as_ptr(),
                command.len() as Dword,
                null_mut(),
                buffer.as_mut_ptr(),
                &mut length,
            )
        })?;
        Ok(filled(buffer, length))
    }

    pub fn disconnect(mut self, disposition: Disposition) {
        self.on_drop = disposition;
    }
}

impl Drop for Card {
    fn drop(&mut self) {
        // SAFETY: the handle is ours, and is not used again.
        unsafe { (self.context.library.disconnect)(self.handle, self.on_drop as Dword) };
    }
}

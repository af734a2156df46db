//! PC/SC readers. Any PC/SC call can block for ever, so a worker thread makes them all, and one
//! that misses its deadline is abandoned.

use crate::{Contact, Leave, LinkError, Listed, Reader};
use fenpos_iso7816::Protocol;
use fenpos_pcsc::{Card, Context, Disposition, Error};
use std::{
    ffi::CString,
    rc::Rc,
    sync::mpsc::{self, Receiver, RecvTimeoutError, Sender},
    thread::JoinHandle,
    time::Duration,
};
use zeroize::Zeroizing;

const DEADLINE: Duration = Duration::from_secs(5);
/// 256 bytes and a status word, and a little to spare.
const LONGEST_REPLY: usize = 264;

enum Request {
    Begin,
    Transmit(Zeroizing<Vec<u8>>),
    End(Leave),
}

enum Reply {
    Begun(Contact, Vec<u8>),
    Bytes(Vec<u8>),
    Ended,
}

type Answer = Result<Reply, LinkError>;
type Replies = Sender<Answer>;

impl From<Error> for LinkError {
    fn from(error: Error) -> Self {
        let code = match error {
            Error::NoLibrary(cause) => return Self::NoLibrary(cause),
            Error::Code(code) => code,
        };
        match code {
            Error::NO_SMARTCARD => Self::NoCard,
            Error::REMOVED_CARD | Error::NOT_TRANSACTED => Self::Removed,
            Error::RESET_CARD => Self::Reset,
            Error::TIMEOUT => Self::Timeout,
            Error::UNRESPONSIVE_CARD
            | Error::UNPOWERED_CARD
            | Error::UNSUPPORTED_CARD
            | Error::PROTO_MISMATCH => Self::Mute(
                "it gives no usable answer to reset; is the slot empty, or the card upside down?"
                    .into(),
            ),
            Error::NO_SERVICE | Error::SERVICE_STOPPED => Self::NoService,
            Error::SECURITY_VIOLATION => Self::NotAuthorised,
            Error::NO_READERS_AVAILABLE | Error::UNKNOWN_READER | Error::READER_UNAVAILABLE => {
                Self::NoReader(
                    "the PC/SC reader is not there; plug it in, and see `fenpos readers`".into(),
                )
            }
            Error::SHARING_VIOLATION => {
                Self::Failed("another program has the card to itself".into())
            }
            other => Self::Failed(format!("PC/SC error {other:08X}")),
        }
    }
}

pub fn list_pcsc() -> Result<Vec<Listed>, LinkError> {
    let (sender, receiver) = mpsc::channel();
    let work = || -> Result<Vec<Listed>, Error> {
        let context = Context::establish()?;
        let describe = |name: CString| {
            let atr = context.status_of(&name)?.atr;
            Ok((name.to_string_lossy().into_owned(), atr))
        };
        context.readers()?.into_iter().map(describe).collect()
    };
    std::thread::spawn(move || sender.send(work()));
    Ok(receiver
        .recv_timeout(DEADLINE)
        .map_err(|_| LinkError::Timeout)??)
}

/// Readers change order when they are plugged in again, so only the name counts.
fn choose(names: Vec<CString>, wanted: &str) -> Result<CString, LinkError> {
    let text = |name: &CString| name.to_string_lossy().into_owned();
    let matching: Vec<&CString> = names
        .iter()
        .filter(|name| text(name).contains(wanted))
        .collect();
    let exact = matching.iter().find(|name| text(name) == wanted);
    let list = |names: Vec<&CString>| names.into_iter().map(text).collect::<Vec<_>>().join("; ");
    match (exact, matching.as_slice()) {
        (Some(name), _) | (None, [name]) => Ok((*name).clone()),
        (None, []) if names.is_empty() => {
            Err(LinkError::NoReader("no PC/SC reader is plugged in".into()))
        }
        (None, []) => Err(LinkError::NoReader(format!(
            "no PC/SC reader's name contains \"{wanted}\"; there are: {}",
            list(names.iter().collect())
        ))),
        (None, _) => Err(LinkError::NoReader(format!(
            "\"{wanted}\" matches several readers; give more of the name: {}",
            list(matching)
        ))),
    }
}

/// What the worker keeps between transactions.
struct Worker {
    wanted: String,
    context: Option<Rc<Context>>,
    card: Option<Card>,
}

impl Worker {
    fn run(mut self, requests: &Receiver<Request>, replies: &Replies) {
        while let Ok(request) = requests.recv() {
            let last = match request {
                Request::Begin => self.transact(requests, replies),
                Request::Transmit(_) => Err(LinkError::Removed),
                Request::End(_) => Ok(()),
            };
            if replies.send(last.map(|()| Reply::Ended)).is_err() {
                return;
            }
        }
    }

    /// After pcscd restarts, a context still looks valid and fails every call.
    fn find_reader(&mut self) -> Result<(Rc<Context>, CString), LinkError> {
        if let Some(context) = &self.context
            && let Ok(names) = context.readers()
        {
            return Ok((context.clone(), choose(names, &self.wanted)?));
        }
        (self.card, self.context) = (None, None);
        let context = self.context.insert(Context::establish()?).clone();
        let name = choose(context.readers()?, &self.wanted)?;
        Ok((context, name))
    }

    fn transact(
        &mut self,
        requests: &Receiver<Request>,
        replies: &Replies,
    ) -> Result<(), LinkError> {
        let (context, name) = self.find_reader()?;
        let presentation = context.status_of(&name)?.events;
        // A handle whose card was reset or removed by anyone fails this, and is made anew.
        if let Some(stale) = self.card.take_if(|card| card.status().is_err()) {
            stale.disconnect(Disposition::Leave);
        }
        let is_fresh = self.card.is_none();
        let card = self
            .card
            .take()
            .map_or_else(|| context.connect(&name), Ok)?;
        card.begin_transaction()?;
        let status = card.status()?;
        let contact = Contact {
            protocol: if status.is_t0 {
                Protocol::T0
            } else {
                Protocol::T1
            },
            is_fresh,
            presentation,
        };
        let mut reply = Ok(Reply::Begun(contact, status.atr));
        let mut buffer = Zeroizing::new([0; LONGEST_REPLY]);
        let leave = loop {
            match replies.send(reply).ok().and_then(|()| requests.recv().ok()) {
                Some(Request::Transmit(command)) => {
                    let bytes = card.transmit(&command, buffer.as_mut_slice());
                    reply = bytes
                        .map(|bytes| Reply::Bytes(bytes.to_vec()))
                        .map_err(LinkError::from);
                }
                Some(Request::End(leave)) => break leave,
                Some(Request::Begin) | None => break Leave::Reset,
            }
        };
        card.end_transaction();
        // Dropping a card resets it.
        self.card = Some(card).filter(|_| leave == Leave::Powered);
        Ok(())
    }
}

/// The one PC/SC reader whose name contains a given text.
pub struct PcscReader {
    wanted: String,
    channel: Option<(Sender<Request>, Receiver<Answer>)>,
    thread: Option<JoinHandle<()>>,
    atr: Vec<u8>,
}

impl PcscReader {
    pub fn new(wanted: &str) -> Self {
        Self {
            wanted: wanted.to_owned(),
            channel: None,
            thread: None,
            atr: Vec::new(),
        }
    }

    /// An abandoned worker may yet deliver its command, so no new one starts until it has ended.
    fn start(&mut self) -> Result<(), LinkError> {
        if self
            .thread
            .as_ref()
            .is_some_and(|thread| !thread.is_finished())
        {
            return Err(LinkError::Timeout);
        }
        let ((requests, inbox), (outbox, replies)) = (mpsc::channel(), mpsc::channel());
        let wanted = self.wanted.clone();
        let work = move || {
            let worker = Worker {
                wanted,
                context: None,
                card: None,
            };
            worker.run(&inbox, &outbox);
        };
        let thread = std::thread::Builder::new().name("pcsc".into()).spawn(work);
        self.thread = Some(thread.map_err(|error| LinkError::Failed(error.to_string()))?);
        self.channel = Some((requests, replies));
        Ok(())
    }

    fn ask(&mut self, request: Request) -> Result<Reply, LinkError> {
        let (requests, replies) = self.channel.as_ref().ok_or(LinkError::Removed)?;
        let sent = requests
            .send(request)
            .map_err(|_| RecvTimeoutError::Disconnected);
        sent.and_then(|()| replies.recv_timeout(DEADLINE))
            .unwrap_or_else(|error| {
                self.channel = None;
                Err(match error {
                    RecvTimeoutError::Timeout => LinkError::Timeout,
                    RecvTimeoutError::Disconnected => {
                        LinkError::Failed("the PC/SC library gave an unknown error".into())
                    }
                })
            })
    }
}

impl Reader for PcscReader {
    fn begin(&mut self) -> Result<Contact, LinkError> {
        if self.channel.is_none() {
            self.start()?;
        }
        let Reply::Begun(contact, atr) = self.ask(Request::Begin)? else {
            return Err(LinkError::Reset);
        };
        self.atr = atr;
        Ok(contact)
    }

    fn transmit(&mut self, command: &[u8]) -> Result<Vec<u8>, LinkError> {
        match self.ask(Request::Transmit(Zeroizing::new(command.to_vec())))? {
            Reply::Bytes(bytes) => Ok(bytes),
            Reply::Begun(..) | Reply::Ended => Err(LinkError::Reset),
        }
    }

    fn end(&mut self, leave: Leave) {
        self.ask(Request::End(leave)).ok();
    }

    fn atr(&self) -> Vec<u8> {
        self.atr.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_is_chosen_by_name_whatever_its_place() {
        let names = |names: &[&str]| {
            names
                .iter()
                .map(|name| CString::new(*name).unwrap())
                .collect()
        };
        assert_eq!(
            choose(names(&["ACS SAM 1", "ACS PICC 0"]), "PICC")
                .unwrap()
                .to_str(),
            Ok("ACS PICC 0")
        );
        assert_eq!(
            choose(names(&["ACS PICC 0", "ACS SAM 1"]), "PICC")
                .unwrap()
                .to_str(),
            Ok("ACS PICC 0")
        );
        assert_eq!(
            choose(names(&["SAM 10", "SAM 1"]), "SAM 1")
                .unwrap()
                .to_str(),
            Ok("SAM 1")
        );
        assert!(
            choose(names(&["ACS PICC 0", "ACS SAM 1"]), "ACS")
                .unwrap_err()
                .to_string()
                .contains("several")
        );
    }

    #[test]
    fn the_causes_of_failure_are_told_apart() {
        // The codes are those of pcsclite.h.
        let cause = |code| LinkError::from(Error::Code(code));
        assert_eq!(cause(0x8010_006A), LinkError::NotAuthorised);
        assert_eq!(cause(0x8010_001D), LinkError::NoService);
        assert_eq!(cause(0x8010_000C), LinkError::NoCard);
        assert!(matches!(cause(0x8010_0066), LinkError::Mute(_)));
        assert!(cause(0x8010_7777).to_string().contains("80107777"));
    }
}

//! Offering a simulator to other programs: over TCP, through pcscd, or in a serial reader.

use super::{
    context::{Context, Exit},
    output::tell,
    sim_place,
};
use clap::{ArgGroup, Args, ValueEnum};
use fenpos_cos::{Dice, Os};
use fenpos_pboc::Bytes;
use fenpos_reader::{
    Contact, Leave, Link, LinkError, Peer, Reader, SimulatedPhoenix, SimulatedReader, play,
    pn532::SimulatedPn532, vpcd,
};
use fenpos_station::{
    failure::{Failure, Result},
    readers::{ReaderName, open_chip},
};
use serde_json::json;
use std::{
    net::TcpStream,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

/// pcscd polls, and must see the reader empty before the card comes back.
const OUT_OF_THE_READER: Duration = Duration::from_millis(1500);

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum SerialReader {
    Pn532,
    Phoenix,
}

#[derive(Args)]
#[command(group = ArgGroup::new("place").required(true))]
pub(super) struct Options {
    path: PathBuf,
    /// Listen here for tcp: readers, one at a time
    #[arg(long, value_name = "ADDR", group = "place")]
    listen: Option<String>,
    /// Connect to pcscd's virtual reader, such as 127.0.0.1:35963
    #[arg(long, value_name = "ADDR", group = "place")]
    vpcd: Option<String>,
    /// Play this serial reader on a pseudo-terminal [default: pn532 for a card, phoenix for a PSAM]
    #[arg(long, value_name = "READER", group = "place")]
    pty: Option<Option<SerialReader>>,
    /// Also give the pseudo-terminal this name, which is the same at each start
    #[arg(long, value_name = "PATH", requires = "pty")]
    device: Option<PathBuf>,
    /// Repeat these bytes as every random number
    #[arg(long, value_name = "HEX")]
    random: Option<Bytes>,
}

pub(super) fn run(context: &Context, options: Options) -> Exit {
    if options
        .random
        .as_ref()
        .is_some_and(|bytes| bytes.0.is_empty())
    {
        return Err(Failure::usage("--random needs at least one byte"));
    }
    open_chip(&options.path, None)?;
    let (peer, usual_reader) =
        if fenpos_cos::stored_kind(&options.path)? == fenpos_psam_sim::Psam::KIND {
            (Peer::Psam, SerialReader::Phoenix)
        } else {
            (Peer::Card, SerialReader::Pn532)
        };
    let serial_reader = options.pty.map(|named| named.unwrap_or(usual_reader));
    let mut wiring = context.wiring.clone();
    wiring.dice = options.random.map(|bytes| Dice::Loaded(bytes.0));
    wiring.link = match serial_reader {
        Some(SerialReader::Pn532) => Link::Contactless,
        Some(SerialReader::Phoenix) => Link::T0,
        None => wiring.link,
    };
    let mut card = wiring.reader(&ReaderName::Sim(options.path), peer);
    match (serial_reader, options.listen) {
        (Some(kind), _) => play_serial_reader(context, card, kind, options.device.as_deref()),
        (None, Some(address)) => listen_for_readers(context, &mut *card, &address),
        (None, None) => insert(context, &mut *card, &options.vpcd.unwrap_or_default()),
    }
}

/// A card that whoever runs the simulator can take away and bring back.
struct Liftable {
    card: Box<dyn Reader>,
    is_lifted: Arc<AtomicBool>,
}

impl Reader for Liftable {
    fn begin(&mut self) -> Result<Contact, LinkError> {
        if self.is_lifted.load(Ordering::Relaxed) {
            return Err(LinkError::NoCard);
        }
        self.card.begin()
    }

    fn transmit(&mut self, command: &[u8]) -> Result<Vec<u8>, LinkError> {
        if self.is_lifted.load(Ordering::Relaxed) {
            return Err(LinkError::Removed);
        }
        self.card.transmit(command)
    }

    fn end(&mut self, leave: Leave) {
        self.card.end(leave);
    }

    fn atr(&self) -> Vec<u8> {
        self.card.atr()
    }
}

fn play_serial_reader(
    context: &Context,
    card: Box<dyn Reader>,
    kind: SerialReader,
    link: Option<&Path>,
) -> Exit {
    let is_lifted = Arc::new(AtomicBool::new(false));
    let card = Box::new(Liftable {
        card,
        is_lifted: Arc::clone(&is_lifted),
    });
    let (mut pty, device) = sim_place::open(link)?;
    let (mut reader, name): (Box<dyn SimulatedReader>, _) = match kind {
        SerialReader::Pn532 => (
            Box::new(SimulatedPn532::new(card)),
            ReaderName::Pn532(device.clone()),
        ),
        SerialReader::Phoenix => (
            Box::new(SimulatedPhoenix::new(card)),
            ReaderName::Phoenix(device.clone()),
        ),
    };
    context.out.emit(
        &json!({ "listening": device.to_string_lossy(), "reader": name }),
        || format!("The reader is {name}. Enter takes the card away, and brings it back."),
    );
    sim_place::follow_input(move |_| {
        let was_lifted = is_lifted.fetch_xor(true, Ordering::Relaxed);
        tell(if was_lifted {
            "The card is back."
        } else {
            "The card is away."
        });
    });
    play(&mut *reader, &mut pty)
}

/// A scripted tear ends the connection, as a card that is pulled does. `true` if one did.
fn converse(card: &mut dyn Reader, stream: TcpStream) -> bool {
    vpcd::serve(card, &stream)
        .inspect_err(|error: &LinkError| tell(&format!("The card has left the reader: {error}")))
        .is_err()
}

fn listen_for_readers(context: &Context, card: &mut dyn Reader, address: &str) -> Exit {
    let listener = sim_place::listen(address)?;
    let address = listener.local_addr()?;
    context.out.emit(&json!({ "listening": address }), || {
        format!("Listening; the reader is tcp:{address}")
    });
    for stream in listener.incoming().flatten() {
        converse(card, stream);
    }
    Ok(0)
}

/// It goes back in after a tear, and after pcscd restarts.
fn insert(context: &Context, card: &mut dyn Reader, address: &str) -> Exit {
    let connect = || -> Result<TcpStream> {
        let hint = "is pcscd running, with the package vsmartcard-vpcd?";
        TcpStream::connect(address).map_err(|error| {
            Failure::new(
                "no_reader",
                format_args!("cannot reach vpcd at {address}: {error}; {hint}"),
            )
        })
    };
    let mut stream = Some(connect()?);
    context.out.emit(&json!({ "inserted": address }), || {
        format!("The simulator is in the virtual reader at {address}. Ctrl-C pulls it out.")
    });
    loop {
        let was_torn = stream.take().is_some_and(|stream| converse(card, stream));
        std::thread::sleep(if was_torn {
            OUT_OF_THE_READER
        } else {
            OUT_OF_THE_READER / 5
        });
        stream = connect().ok();
    }
}

//! Simulated cards, and which lane's reader each lies on.

use crate::{lane::Lane, mutex::lock};
use fenpos_pboc::scheme::Scheme;
use fenpos_reader::{Fault, Faulty, Peer, Schedule, Slot};
use fenpos_station::{
    failure::{Failure, Result},
    home::Home,
    readers::{ReaderName, Wiring},
};
use serde::Serialize;
use std::{collections::BTreeMap, path::PathBuf, sync::Mutex, time::Duration};
use utoipa::ToSchema;

#[derive(Clone, Serialize, ToSchema)]
pub(crate) struct TrayCard {
    /// Its file's name, without the ending.
    name: String,
    serial: Option<String>,
    #[serde(skip)]
    path: PathBuf,
}

pub(crate) struct Tray {
    pub(crate) cards: Vec<TrayCard>,
    wiring: Wiring,
    /// By lane: the card that was last laid there, and that reader.
    laid: Mutex<BTreeMap<String, (String, Slot)>>,
}

/// The card that a lane whose reader is `sim:PATH` starts with.
fn own_card(lane: &Lane) -> Option<&PathBuf> {
    match &lane.settings.card {
        ReaderName::Sim(path) => Some(path),
        _ => None,
    }
}

impl TrayCard {
    fn read(path: PathBuf, schemes: &[Scheme]) -> Result<Self> {
        let reader = ReaderName::Sim(path.clone());
        let mut port = Wiring::default().connect(&reader, Peer::Card, Duration::ZERO)?;
        Ok(Self {
            name: path
                .file_stem()
                .unwrap_or_default()
                .to_string_lossy()
                .into_owned(),
            serial: fenpos_inspect::show_card(&mut port, schemes, None)?.serial,
            path,
        })
    }
}

impl Tray {
    pub(crate) fn lay_out(home: &Home, wiring: &Wiring, lanes: &[Lane]) -> Result<Self> {
        let schemes = home.settings.schemes(&home.path)?;
        let spare = home
            .settings
            .service
            .tray
            .iter()
            .map(|path| home.path.join(path));
        let mut cards: Vec<TrayCard> = Vec::new();
        for path in lanes.iter().filter_map(own_card).cloned().chain(spare) {
            let card = TrayCard::read(path, &schemes)?;
            match cards.iter().find(|other| other.name == card.name) {
                None => cards.push(card),
                Some(same) if same.path == card.path => {}
                Some(_) => {
                    return Err(Failure::file(
                        &card.path,
                        "another simulated card has the same file name",
                    ));
                }
            }
        }
        let tray = Self {
            cards,
            wiring: wiring.clone(),
            laid: Mutex::default(),
        };
        for lane in lanes {
            if let Some(card) = tray
                .cards
                .iter()
                .find(|card| Some(&card.path) == own_card(lane))
            {
                tray.lay(lane, Some(&card.name), None)?;
            }
        }
        Ok(tray)
    }

    /// Takes the card from wherever it lies, and lays it on this lane. With none, clears the lane.
    pub(crate) fn lay(&self, lane: &Lane, name: Option<&str>, pull: Option<&Fault>) -> Result<()> {
        let slot = lane.slot.as_ref().ok_or_else(|| {
            Failure::conflict("real_reader", "this lane's reader is not simulated")
        })?;
        let find = |name: &str| {
            self.cards
                .iter()
                .find(|card| card.name == name)
                .ok_or_else(|| Failure::not_found("the tray has no such card"))
        };
        let card = name.map(find).transpose()?;
        let mut laid = lock(&self.laid);
        let lifted = laid.extract_if(.., |at, (lying, _)| {
            *at == lane.settings.name || Some(lying.as_str()) == name
        });
        lifted.for_each(|(_, (_, slot))| slot.present(None));
        if let Some(card) = card {
            let faults = Schedule::new(Peer::Card);
            pull.into_iter().for_each(|fault| faults.add(fault));
            slot.present(Some(Box::new(Faulty::new(
                self.wiring
                    .reader(&ReaderName::Sim(card.path.clone()), Peer::Card),
                faults,
            ))));
            laid.insert(
                lane.settings.name.clone(),
                (card.name.clone(), slot.clone()),
            );
        }
        Ok(())
    }

    pub(crate) fn card_on(&self, lane: &Lane) -> Option<String> {
        lock(&self.laid)
            .get(&lane.settings.name)
            .filter(|(_, slot)| !slot.is_empty())
            .map(|(name, _)| name.clone())
    }
}

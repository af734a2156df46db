//! Simulated cards, and which lane's reader each lies on.

use super::{lane::Lane, lock};
use crate::{
    error::{Error, Result},
    home::Home,
    readers::{ReaderName, Rig},
};
use fenpos_reader::{Fault, Faulty, Peer, Schedule, Slot};
use serde::Serialize;
use std::{collections::BTreeMap, path::PathBuf, sync::Mutex, time::Duration};
use utoipa::ToSchema;

#[derive(Clone, Serialize, ToSchema)]
pub(super) struct TrayCard {
    /// Its file's name, without the ending.
    name: String,
    serial: Option<String>,
    #[serde(skip)]
    path: PathBuf,
}

pub(super) struct Tray {
    pub(super) cards: Vec<TrayCard>,
    rig: Rig,
    /// By lane: the card that was last laid there, and that reader.
    laid: Mutex<BTreeMap<String, (String, Slot)>>,
}

impl Tray {
    /// A lane whose reader is `sim:PATH` starts with that card on it.
    pub(super) fn lay_out(home: &Home, rig: &Rig, lanes: &[Lane]) -> Result<Self> {
        let own = |lane: &Lane| {
            if let ReaderName::Sim(path) = &lane.settings.card {
                Some(path.clone())
            } else {
                None
            }
        };
        let paths = lanes.iter().filter_map(own).chain(
            home.settings
                .service
                .tray
                .iter()
                .map(|path| home.path.join(path)),
        );
        let (mut cards, schemes): (Vec<TrayCard>, _) =
            (Vec::new(), home.settings.schemes(&home.path)?);
        for path in paths {
            let name = path
                .file_stem()
                .unwrap_or_default()
                .to_string_lossy()
                .into_owned();
            match cards.iter().find(|card| card.name == name) {
                Some(card) if card.path == path => continue,
                Some(_) => {
                    return Err(Error::file(
                        &path,
                        "another simulated card has the same file name",
                    ));
                }
                None => {}
            }
            let mut port = Rig::default().connect(
                &ReaderName::Sim(path.clone()),
                Peer::Card,
                Duration::ZERO,
            )?;
            cards.push(TrayCard {
                name,
                serial: fenpos_inspect::show_card(&mut port, &schemes, None)?.serial,
                path,
            });
        }
        let tray = Self {
            cards,
            rig: rig.clone(),
            laid: Mutex::default(),
        };
        for lane in lanes {
            if let Some(card) = tray
                .cards
                .iter()
                .find(|card| Some(&card.path) == own(lane).as_ref())
            {
                tray.lay(lane, Some(&card.name), None)?;
            }
        }
        Ok(tray)
    }

    /// Takes the card from wherever it lies, and lays it on this lane. With none, clears the lane.
    pub(super) fn lay(&self, lane: &Lane, name: Option<&str>, pull: Option<&Fault>) -> Result<()> {
        let slot = lane
            .slot
            .as_ref()
            .ok_or_else(|| Error::conflict("real_reader", "this lane's reader is not simulated"))?;
        let find = |name: &str| {
            self.cards
                .iter()
                .find(|card| card.name == name)
                .ok_or_else(|| Error::not_found("the tray has no such card"))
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
                self.rig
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

    pub(super) fn card_on(&self, lane: &Lane) -> Option<String> {
        lock(&self.laid)
            .get(&lane.settings.name)
            .filter(|(_, slot)| !slot.is_empty())
            .map(|(name, _)| name.clone())
    }
}

//! One terminal of the fleet, with its PSAM, its disk and its way to the issuer.

use crate::{
    disk::Disk, fate::Surroundings, network::Network, tearing::Tearing,
    true_card::has_blocked_directory,
};
use fenpos_cos::Simulator;
use fenpos_journal::MemoryJournal;
use fenpos_pboc::TerminalId;
use fenpos_psam_sim::Psam;
use fenpos_reader::{Faulty, Peer, Shared, SimReader, Slot};
use fenpos_terminal::{Policy, Terminal, Transaction, settle};
use std::sync::Arc;

/// What outlasts a restart.
pub(crate) struct Equipment {
    pub(crate) slot: Slot,
    pub(crate) psam: Shared<Simulator<Psam>>,
    pub(crate) disk: Arc<Disk>,
    pub(crate) network: Arc<Network>,
}

impl Equipment {
    fn start(&self, policy: Policy) -> Terminal {
        let surroundings = &self.disk.surroundings;
        let psam = Faulty::new(
            Box::new(SimReader::new(self.psam.clone())),
            Tearing(surroundings.clone(), Peer::Psam),
        );
        let mut terminal = Terminal::new(
            Box::new(self.slot.clone()),
            Box::new(psam),
            self.disk.clone(),
            self.network.clone(),
            Arc::new(surroundings.clone()),
            policy,
        );
        // It only reads, which this disk never fails to do.
        terminal.require_fresh_cards("lane").ok();
        terminal.look_at_reader();
        terminal
    }
}

pub(crate) struct Lane {
    pub(crate) id: TerminalId,
    pub(crate) terminal: Terminal,
    pub(crate) equipment: Equipment,
    pub(crate) surroundings: Surroundings,
    /// What was pruned from its journal, or lost by a restore.
    pub(crate) gone: Vec<Transaction>,
    pub(crate) backup: Option<MemoryJournal>,
    pub(crate) restarts: u64,
}

impl Lane {
    pub(crate) fn new(id: TerminalId, equipment: Equipment, policy: Policy) -> Self {
        Self {
            id,
            terminal: equipment.start(policy),
            surroundings: equipment.disk.surroundings.clone(),
            equipment,
            gone: Vec::new(),
            backup: None,
            restarts: 0,
        }
    }

    pub(crate) fn restart(&mut self) {
        self.restarts += 1;
        self.surroundings.condition.lock().powerless = false;
        self.terminal = self.equipment.start(self.terminal.policy_mut().clone());
    }

    /// Starts it again if its power has failed.
    pub(crate) fn restore_power(&mut self) {
        if self.surroundings.condition.lock().powerless {
            self.restart();
        }
    }

    pub(crate) fn journal(&self) -> &MemoryJournal {
        &self.equipment.disk.durable
    }

    pub(crate) fn has_locked_psam(&self) -> bool {
        has_blocked_directory(&self.equipment.psam)
    }

    pub(crate) fn settle(&mut self) {
        let Equipment { disk, network, .. } = &self.equipment;
        settle(&**disk, &**network, &self.surroundings).ok();
        self.restore_power();
    }
}

//! A fleet: cards, terminals with their PSAMs, and one issuer.

use crate::{
    auditor::{Auditor, TrueCard, Witness},
    disk::Disk,
    fate::{Condition, Fate, Surroundings},
    network::Network,
    tearing::Tearing,
    wrong_rules::WrongRule,
};
use fenpos_card_sim::{Card, Dialect, Mask};
use fenpos_cos::{Blocked, Dice, Os, Simulator};
use fenpos_issuance::{Profile, PsamPlan, personalise, personalise_psam};
use fenpos_issuer::{Books, Caller, Embedded, Instruction, Store, Table};
use fenpos_journal::MemoryJournal;
use fenpos_keys::{KeyFile, KeyRing};
use fenpos_messages::Status;
use fenpos_pboc::{Amount, Block, Serial, TerminalId, scheme::Scheme};
use fenpos_psam_sim::Psam;
use fenpos_reader::{Faulty, Peer, Port, Shared, SimReader, Slot};
use fenpos_terminal::{Journal, Policy, Terminal, Transaction, Unattended, settle};
use std::{collections::BTreeMap, error::Error, sync::Arc, time::Duration};

pub(crate) type Fallible<T> = Result<T, Box<dyn Error>>;

pub(crate) const HOLDER: &str = "holder";
/// Lines of a profile's `[chip]`, and of its purse application.
pub(crate) const DIALECTS: [(&str, &str); 10] = [
    ("", ""),
    ("proof_counter = 'n'", ""),
    ("log_counter = 'n'", ""),
    ("log_purse_purchases = false", ""),
    ("", "log_needs_pin = true"),
    ("proof_given_once = true", ""),
    ("proof_lacks_mac2 = true", ""),
    ("proof_wiped_by_initialize = true", ""),
    (
        "proof_given_once = true\nproof_lacks_mac2 = true\nproof_wiped_by_initialize = true\nnothing_is_6985 = true\nproof_counter = 'n'\nlog_counter = 'n'\nserial_in_fci = false",
        "",
    ),
    ("", "algorithm = 'sm4'"),
];
pub(crate) const FORGED: (&str, &str) = ("forged = true", "");

pub(crate) struct Lane {
    pub(crate) terminal: Terminal,
    pub(crate) slot: Slot,
    pub(crate) surroundings: Surroundings,
    disk: Arc<Disk>,
    network: Arc<Network>,
    psam: Shared<Simulator<Psam>>,
}

impl Lane {
    fn start(
        slot: &Slot,
        psam: &Shared<Simulator<Psam>>,
        disk: &Arc<Disk>,
        network: &Arc<Network>,
        policy: Policy,
    ) -> Terminal {
        let surroundings = &disk.surroundings;
        let psam = Faulty::new(
            Box::new(SimReader::new(psam.clone())),
            Tearing(surroundings.clone(), Peer::Psam),
        );
        Terminal::new(
            Box::new(slot.clone()),
            Box::new(psam),
            disk.clone(),
            network.clone(),
            Arc::new(surroundings.clone()),
            policy,
        )
    }

    /// Starts it again if its power has failed. `true` if it had.
    pub(crate) fn restore_power(&mut self) -> bool {
        let was_cut = std::mem::take(&mut self.surroundings.condition.lock().powerless);
        if was_cut {
            let policy = self.terminal.policy_mut().clone();
            self.terminal = Self::start(&self.slot, &self.psam, &self.disk, &self.network, policy);
        }
        was_cut
    }

    pub(crate) fn journal(&self) -> &MemoryJournal {
        &self.disk.durable
    }

    pub(crate) fn settle(&mut self) {
        settle(&*self.disk, &*self.network, &self.surroundings).ok();
        self.restore_power();
    }
}

pub(crate) struct World {
    pub(crate) fate: Shared<Fate>,
    pub(crate) auditor: Shared<Auditor>,
    pub(crate) lanes: Vec<Lane>,
    /// Every card that was ever issued.
    pub(crate) cards: BTreeMap<Serial, TrueCard>,
    pub(crate) lost: Vec<Serial>,
    books: Arc<Books>,
    keys: KeyFile,
    /// What the genuine cards held when they were issued.
    opening_money: i64,
}

fn port(chip: impl fenpos_iso7816::Chip + 'static, peer: Peer) -> Fallible<Port> {
    let mut port = Port::new(Box::new(SimReader::new(chip)), peer);
    port.begin()?;
    Ok(port)
}

pub(crate) fn attendant() -> Unattended {
    Unattended("123456".parse().ok())
}

impl World {
    pub(crate) fn new(seed: u64, terminals: u8, wrong_rule: Option<WrongRule>) -> Fallible<Self> {
        let (fate, keys) = (Shared::new(Fate::new(seed)), KeyFile::seeded(seed));
        let surroundings = || Surroundings {
            fate: fate.clone(),
            condition: Shared::new(Condition::default()),
        };
        let books = Arc::new(Books::new(
            Store::in_memory()?,
            Arc::new(KeyRing::new(std::slice::from_ref(&keys))?),
            Arc::new(surroundings()),
        ));
        books.instruct(
            &Caller::Local,
            &Instruction::OpenAccount {
                holder: HOLDER.into(),
            },
        )?;
        let funding = Instruction::Fund {
            holder: HOLDER.into(),
            amount_fen: Amount::from_fen(u32::MAX),
            reference: "opening".into(),
        };
        books.instruct(&Caller::Local, &funding)?;
        let mut lanes = Vec::new();
        for number in 1..=terminals {
            let terminal = TerminalId([0x31, 0, 0, 0, 0, number]);
            books.instruct(
                &Caller::Local,
                &Instruction::Enrol {
                    terminal,
                    merchant: format!("shop {number}"),
                    token_hash: format!("{number:064x}"),
                },
            )?;
            let psam = Shared::new(Simulator::in_memory(Psam::blank(1)));
            psam.lock().set_dice(Dice::Rolled(fate.lock().dice.fork()));
            personalise_psam(
                &mut port(psam.clone(), Peer::Psam)?,
                &PsamPlan {
                    terminal,
                    levels: vec![3],
                    key_index: 1,
                },
                std::slice::from_ref(&keys),
            )?;
            let (surroundings, slot) = (surroundings(), Slot::default());
            let disk = Arc::new(Disk {
                durable: Arc::default(),
                surroundings: surroundings.clone(),
                wrong_rule,
            });
            let issuer = Embedded {
                books: Arc::clone(&books),
                caller: Caller::Terminal(terminal),
            };
            let network = Arc::new(Network {
                issuer,
                surroundings: surroundings.clone(),
            });
            let terminal = Lane::start(
                &slot,
                &psam,
                &disk,
                &network,
                Policy::new(vec![Scheme::named("pboc")?, Scheme::named("sinopec")?]),
            );
            lanes.push(Lane {
                terminal,
                slot,
                surroundings,
                disk,
                network,
                psam,
            });
        }
        Ok(Self {
            fate,
            auditor: Shared::new(Auditor::default()),
            lanes,
            cards: BTreeMap::new(),
            lost: Vec::new(),
            books,
            keys,
            opening_money: 0,
        })
    }

    pub(crate) fn issue(&mut self, (chip, purse): (&str, &str)) -> Fallible<TrueCard> {
        let profile = Profile::<Dialect>::parse(&format!(
            "issuer = '8475310000000001'\npin = '123456'\nstart = 2020-01-01\nexpiry = 2099-12-31\n[chip]\n{chip}
            [[application]]\nkind = 'purse'\npurse.balance = 5000\ndeposit.balance = 5000\n{purse}
            file = [{{ sfi = 0x19, records = ['01 02 00 00'] }}]
            [[application]]\nkind = 'fuel'\nfuel.balance = 5000"
        ))?;
        let serial: Serial = format!("{:020}", self.cards.len() + 1).parse()?;
        let chip = Shared::new(Simulator::in_memory(Card::blank(Mask {
            chip_serial: Block::default(),
            dialect: profile.chip.clone(),
        })));
        chip.lock()
            .set_dice(Dice::Rolled(self.fate.lock().dice.fork()));
        personalise(
            &mut port(chip.clone(), Peer::Card)?,
            &profile,
            &profile.holder(serial),
            &self.keys,
        )?;
        let card = TrueCard { serial, chip };
        self.opening_money += if card.is_forged() { 0 } else { card.money() };
        self.cards.insert(serial, card.clone());
        Ok(card)
    }

    /// Lays a card on a lane's reader, does something there, and audits all that the lane says.
    /// `None` if the power failed or the journal did, so that nobody was told anything.
    pub(crate) fn visit<T>(
        &mut self,
        lane: usize,
        card: Option<&TrueCard>,
        act: impl FnOnce(&mut Terminal) -> Result<(T, Vec<Transaction>), fenpos_terminal::Error>,
    ) -> Option<T> {
        let lane = self.lanes.get_mut(lane)?;
        lane.slot.present(card.map(|card| {
            let contacts = Witness {
                card: card.clone(),
                journal: Arc::clone(&lane.disk.durable),
                auditor: self.auditor.clone(),
            };
            Box::new(Faulty::new(
                Box::new(SimReader::new(contacts)),
                Tearing(lane.surroundings.clone(), Peer::Card),
            )) as _
        }));
        let result = act(&mut lane.terminal);
        lane.slot.present(None);
        if lane
            .psam
            .lock()
            .os()
            .kernel()
            .directories()
            .iter()
            .any(|directory| directory.header.blocked != Blocked::No)
        {
            self.auditor
                .lock()
                .violations
                .push("promise 3: a terminal has locked its own PSAM".into());
        }
        let (value, said) = result
            .ok()
            .filter(|_| !lane.surroundings.condition.lock().powerless)
            .unzip();
        lane.restore_power();
        said.iter()
            .flatten()
            .for_each(|transaction| self.check_claim(transaction));
        value
    }

    fn check_claim(&self, transaction: &Transaction) {
        let is_forged = transaction
            .card()
            .and_then(|serial| self.cards.get(&serial))
            .is_some_and(TrueCard::is_forged);
        self.auditor.lock().check_claim(transaction, is_forged);
    }

    pub(crate) fn recover(&mut self, lane: usize, card: Option<&TrueCard>) {
        self.visit(lane, card, |terminal| {
            terminal
                .recover(&mut attendant())
                .map(|(looked_at, _)| ((), looked_at))
        });
    }

    pub(crate) fn pass(&self, time: Duration) {
        self.fate.lock().elapsed += time;
    }

    /// With no more faults, every card that is not lost goes back to each terminal that waits for it.
    pub(crate) fn calm(&mut self) {
        self.fate.lock().stormy = false;
        for lane in &mut self.lanes {
            lane.restore_power();
            *lane.surroundings.condition.lock() = Condition::default();
        }
        for _ in 0..3 {
            for number in 0..self.lanes.len() {
                self.recover(number, None);
                let waiting = self
                    .lanes
                    .get(number)
                    .and_then(|lane| lane.journal().unsettled().ok())
                    .unwrap_or_default();
                for serial in waiting
                    .iter()
                    .filter_map(|transaction| transaction.card())
                    .filter(|serial| !self.lost.contains(serial))
                    .collect::<Vec<_>>()
                {
                    self.recover(number, self.cards.get(&serial).cloned().as_ref());
                }
            }
            self.lanes.iter_mut().for_each(Lane::settle);
            self.pass(Duration::from_secs(3600));
        }
    }

    fn report(&self, instruction: &Instruction) -> Fallible<Table> {
        Ok(self.books.instruct(&Caller::Local, instruction)?)
    }

    /// Checks every journal against the cards, and the issuer's ledger against both. Returns the
    /// count of transactions by status.
    pub(crate) fn audit(&self) -> Fallible<BTreeMap<Status, u64>> {
        let (mut counts, mut unbooked) = (BTreeMap::new(), 0);
        for lane in &self.lanes {
            let journal = lane.journal().all();
            self.auditor.lock().check_orders(&journal);
            for transaction in &journal {
                *counts.entry(transaction.status()).or_default() += 1;
                self.check_claim(transaction);
                let card = transaction
                    .card()
                    .and_then(|serial| self.cards.get(&serial))
                    .filter(|card| !card.is_forged());
                if let Some(card) = card.filter(|_| !transaction.status().is_settled()) {
                    unbooked += self.auditor.lock().check_leftover(
                        transaction,
                        card,
                        !self.lost.contains(&card.serial),
                    );
                }
            }
        }
        let genuine = || self.cards.values().filter(|card| !card.is_forged());
        let (ledger, parked) = (
            self.report(&Instruction::Ledger)?,
            self.report(&Instruction::Parked)?,
        );
        let balances = || {
            ledger.rows.iter().map(|row| {
                (
                    ledger.cell(row, "account"),
                    ledger.cell(row, "balance_fen").as_i64().unwrap_or(0),
                )
            })
        };
        let float: i64 = balances()
            .filter(|(account, _)| *account == "float")
            .map(|(_, fen)| fen)
            .sum();
        let on_cards = genuine().map(TrueCard::money).sum::<i64>() - self.opening_money;

        let violations = &mut self.auditor.lock().violations;
        if on_cards != float + unbooked || balances().map(|(_, fen)| fen).sum::<i64>() != 0 {
            violations.push(format!("the cards gained {on_cards} fen; the ledger has {float}, and {unbooked} more are still in doubt"));
        }
        let locked = genuine().filter(|card| card.is_locked() && !self.lost.contains(&card.serial));
        violations.extend(locked.map(|card| format!("card {} is still locked", card.serial)));
        let is_forged = |card: Option<&str>| {
            card.and_then(|card| self.cards.get(&card.parse().ok()?))
                .is_some_and(TrueCard::is_forged)
        };
        let wrongly_parked = parked
            .rows
            .iter()
            .filter(|row| !is_forged(parked.cell(row, "card").as_str()));
        violations.extend(
            wrongly_parked.map(|row| format!("the issuer parked a genuine card's record: {row:?}")),
        );
        Ok(counts)
    }
}

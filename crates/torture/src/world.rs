//! A fleet: cards, terminals with their PSAMs, and one issuer.

use crate::{
    auditor::{Auditor, Witness},
    disk::{Disk, Transitions},
    fate::{Condition, Fate, Surroundings},
    lane::{Equipment, Lane},
    network::Network,
    office::{BookedCard, Office},
    tearing::Tearing,
    true_card::TrueCard,
    wrong_rules::WrongRule,
};
use fenpos_card_sim::{Card, Dialect, Mask};
use fenpos_cos::{Dice, Simulator};
use fenpos_issuance::{Profile, PsamPlan, personalise, personalise_psam};
use fenpos_issuer::{Audit, Books, Caller, Embedded, Instruction, Store, Table};
use fenpos_keys::{KeyFile, KeyRing};
use fenpos_pboc::{Amount, Block, Serial, TerminalId, scheme::Scheme};
use fenpos_psam_sim::Psam;
use fenpos_reader::{Faulty, Peer, Port, Shared, SimReader, Slot};
use fenpos_terminal::{
    Journal, Operation, Outcome, Policy, Request, TapCollection, Terminal, Transaction, Unattended,
};
use std::{collections::BTreeMap, error::Error, sync::Arc, time::Duration};

pub(crate) type Fallible<T> = Result<T, Box<dyn Error>>;

/// The terminal at which a purchase first collects credits.
const COLLECTS_ON_TAP: u8 = 4;
const VIOLATIONS_SHOWN: usize = 10;
/// In each account of a new card. The issuer's books are not told of it.
pub(crate) const OPENING_BALANCE: Amount = Amount::from_fen(500_000);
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

/// A value, and all the transactions that the terminal spoke of on the way.
type Said<T> = Result<(T, Vec<Transaction>), fenpos_terminal::Error>;

pub(crate) struct World {
    pub(crate) fate: Shared<Fate>,
    pub(crate) auditor: Shared<Auditor>,
    pub(crate) transitions: Shared<Transitions>,
    pub(crate) lanes: Vec<Lane>,
    /// Every card that was ever issued.
    pub(crate) cards: BTreeMap<Serial, TrueCard>,
    pub(crate) lost: Vec<Serial>,
    /// What the genuine cards held when they were issued.
    pub(crate) opening_money: i64,
    pub(crate) keys: KeyFile,
    pub(crate) office: Office,
    books: Arc<Books>,
}

fn port(chip: impl fenpos_iso7816::Chip + 'static, peer: Peer) -> Fallible<Port> {
    let mut port = Port::new(Box::new(SimReader::new(chip)), peer);
    port.begin()?;
    Ok(port)
}

pub(crate) fn attendant() -> Unattended {
    Unattended("123456".parse().ok())
}

pub(crate) fn told(outcome: Outcome) -> (Transaction, Vec<Transaction>) {
    (outcome.transaction.clone(), outcome.into_all())
}

pub(crate) fn request(operation: Operation, order: Option<String>) -> Request {
    Request {
        operation,
        order,
        card: None,
    }
}

fn surroundings(fate: &Shared<Fate>) -> Surroundings {
    Surroundings {
        fate: fate.clone(),
        condition: Shared::new(Condition::default()),
    }
}

impl World {
    pub(crate) fn new(seed: u64, terminals: u8, wrong_rule: Option<WrongRule>) -> Fallible<Self> {
        let (fate, keys) = (Shared::new(Fate::new(seed)), KeyFile::seeded(seed));
        let vault = Arc::new(KeyRing::new(std::slice::from_ref(&keys))?);
        let mut world = Self {
            books: Arc::new(Books::new(
                Store::in_memory()?,
                vault,
                Arc::new(surroundings(&fate)),
            )),
            fate,
            auditor: Shared::new(Auditor::default()),
            transitions: Shared::new(Transitions::new()),
            lanes: Vec::new(),
            cards: BTreeMap::new(),
            lost: Vec::new(),
            opening_money: 0,
            keys,
            office: Office::default(),
        };
        world.instruct(&Instruction::OpenAccount {
            holder: HOLDER.into(),
        })?;
        world.instruct(&Instruction::Fund {
            holder: HOLDER.into(),
            amount_fen: Amount::from_fen(u32::MAX),
            reference: "opening".into(),
        })?;
        for number in 1..=terminals {
            world.add_lane(number, wrong_rule)?;
        }
        Ok(world)
    }

    fn add_lane(&mut self, number: u8, wrong_rule: Option<WrongRule>) -> Fallible<()> {
        let terminal = TerminalId([0x31, 0, 0, 0, 0, number]);
        self.instruct(&Instruction::Enrol {
            terminal,
            merchant: format!("shop {number}"),
            token_hash: format!("{number:064x}"),
        })?;
        let psam = Shared::new(Simulator::in_memory(Psam::blank(1)));
        psam.lock()
            .set_dice(Dice::Rolled(self.fate.lock().dice.fork()));
        let plan = PsamPlan {
            terminal,
            levels: vec![3],
            key_index: 1,
        };
        personalise_psam(
            &mut port(psam.clone(), Peer::Psam)?,
            &plan,
            std::slice::from_ref(&self.keys),
        )?;

        let surroundings = surroundings(&self.fate);
        let disk = Disk {
            durable: Arc::default(),
            surroundings: surroundings.clone(),
            wrong_rule,
            auditor: self.auditor.clone(),
            transitions: self.transitions.clone(),
        };
        let issuer = Embedded {
            books: Arc::clone(&self.books),
            caller: Caller::Terminal(terminal),
        };
        let equipment = Equipment {
            slot: Slot::default(),
            psam,
            disk: Arc::new(disk),
            network: Arc::new(Network {
                issuer,
                surroundings,
                wrong_rule,
            }),
        };
        let mut policy = Policy::new(vec![Scheme::named("pboc")?, Scheme::named("sinopec")?]);
        policy.collect_on_tap = (number == COLLECTS_ON_TAP).then(TapCollection::default);
        self.lanes.push(Lane::new(terminal, equipment, policy));
        Ok(())
    }

    pub(crate) fn lane(&mut self, lane: usize) -> Fallible<&mut Lane> {
        Ok(self.lanes.get_mut(lane).ok_or("there is no such lane")?)
    }

    pub(crate) fn issue(&mut self, dialect: (&str, &str)) -> Fallible<TrueCard> {
        let card = self.make_card(dialect, format!("{:020}", self.cards.len() + 1).parse()?)?;
        self.opening_money += if card.is_forged() { 0 } else { card.money() };
        self.cards.insert(card.serial, card.clone());
        Ok(card)
    }

    pub(crate) fn make_card(
        &self,
        (chip, purse): (&str, &str),
        serial: Serial,
    ) -> Fallible<TrueCard> {
        let profile = Profile::<Dialect>::parse(&format!(
            "issuer = '8475310000000001'\npin = '123456'\nstart = 2020-01-01\nexpiry = 2099-12-31\n[chip]\n{chip}
            [[application]]\nkind = 'purse'\ngrey_lock = true\npurse.balance = {OPENING_BALANCE}\ndeposit.balance = {OPENING_BALANCE}\n{purse}
            file = [{{ sfi = 0x19, records = ['01 02 00 00'] }}]
            [[application]]\nkind = 'fuel'\nfuel.balance = {OPENING_BALANCE}"
        ))?;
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
        Ok(TrueCard {
            serial,
            chip,
            refuses_zero: false,
        })
    }

    /// Takes away the card that is on a lane's reader, and lays down this one, if any.
    pub(crate) fn lay(&mut self, lane: usize, card: Option<&TrueCard>) {
        let Some(lane) = self.lanes.get_mut(lane) else {
            return;
        };
        lane.equipment.slot.present(None);
        lane.terminal.look_at_reader();
        let Some(card) = card else { return };
        let contacts = Witness {
            card: card.clone(),
            journal: Arc::clone(&lane.equipment.disk.durable),
            auditor: self.auditor.clone(),
            fate: self.fate.clone(),
        };
        let tearing = Tearing(lane.surroundings.clone(), Peer::Card);
        let reader = Faulty::new(Box::new(SimReader::new(contacts)), tearing);
        lane.equipment.slot.present(Some(Box::new(reader)));
    }

    /// Does something at a lane, and audits all that the lane says. `None` if it failed or the power
    /// did, so that nobody was told anything.
    pub(crate) fn act<T>(
        &mut self,
        lane: usize,
        act: impl FnOnce(&mut Terminal) -> Said<T>,
    ) -> Option<T> {
        let lane = self.lanes.get_mut(lane)?;
        let result = act(&mut lane.terminal);
        let (was_heard, has_locked_psam) = (
            !lane.surroundings.condition.lock().powerless,
            lane.has_locked_psam(),
        );
        lane.restore_power();
        if has_locked_psam {
            self.violation("promise 3: a terminal has locked its own PSAM".into());
        }
        let (value, said) = result.ok().filter(|_| was_heard)?;
        for transaction in &said {
            self.check_claim(transaction);
        }
        Some(value)
    }

    /// The same, with this card on the reader meanwhile.
    pub(crate) fn visit<T>(
        &mut self,
        lane: usize,
        card: Option<&TrueCard>,
        act: impl FnOnce(&mut Terminal) -> Said<T>,
    ) -> Option<T> {
        self.lay(lane, card);
        let value = self.act(lane, act);
        self.lay(lane, None);
        value
    }

    pub(crate) fn run(
        &mut self,
        lane: usize,
        card: &TrueCard,
        request: &Request,
    ) -> Option<Transaction> {
        self.visit(lane, Some(card), |terminal| {
            terminal.run(request, &mut attendant()).map(told)
        })
    }

    /// A new customer's sale, with no order id.
    pub(crate) fn sell(
        &mut self,
        lane: usize,
        card: &TrueCard,
        operation: Operation,
    ) -> Option<Transaction> {
        self.auditor.lock().begin_sale();
        self.run(lane, card, &request(operation, None))
    }

    pub(crate) fn is_forged(&self, transaction: &Transaction) -> bool {
        let card = transaction
            .card()
            .and_then(|serial| self.cards.get(&serial));
        card.is_some_and(TrueCard::is_forged)
            || self.auditor.lock().by_impostors.contains(&transaction.id)
    }

    pub(crate) fn check_claim(&self, transaction: &Transaction) {
        let is_forged = self.is_forged(transaction);
        self.auditor.lock().check_claim(transaction, is_forged);
    }

    pub(crate) fn violation(&self, what: String) {
        self.auditor.lock().violations.push(what);
    }

    pub(crate) fn fail_on_violation(&self) -> Fallible<()> {
        let violations = &self.auditor.lock().violations;
        if violations.is_empty() {
            return Ok(());
        }
        let shown = Vec::from_iter(violations.iter().take(VIOLATIONS_SHOWN).cloned());
        Err(shown.join("\n").into())
    }

    pub(crate) fn strikes(&self, fault: &'static str, per_thousand: u32) -> bool {
        self.fate.lock().strikes(fault, per_thousand)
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

    pub(crate) fn audit_books(&self) -> Fallible<Audit> {
        Ok(self.books.audit(&Caller::Local, &mut |_, _| ())?)
    }

    /// An operator's retry must change nothing. Returns a number of the answer, unless it is refused.
    pub(crate) fn instruct_twice(&self, instruction: &Instruction, column: &str) -> Option<i64> {
        let number = || {
            let answer = self.instruct(instruction).ok()?;
            answer.cell(answer.rows.first()?, column).as_i64()
        };
        let first = number();
        if number() != first {
            self.violation(format!(
                "{instruction:?} had another answer when it was repeated"
            ));
        }
        first
    }

    pub(crate) fn account(&self, card: Serial) -> Fallible<BookedCard> {
        let account = self.instruct(&Instruction::Card { card })?;
        let row = account.rows.first().ok_or("a card has no account")?;
        Ok(BookedCard {
            state: account
                .cell(row, "state")
                .as_str()
                .unwrap_or_default()
                .into(),
            balances: ["balance_fen", "deposit_fen", "fuel_fen"]
                .map(|column| account.cell(row, column).as_i64()),
            clock_margin: account.cell(row, "clock_margin_fen").as_i64().unwrap_or(0),
            is_flagged: !account.cell(row, "flag").is_null(),
        })
    }

    pub(crate) fn waiting_fen(&self, card: Serial) -> i64 {
        let credits = self
            .instruct(&Instruction::Credits { card })
            .unwrap_or_default();
        let waiting = credits
            .rows
            .iter()
            .filter(|row| credits.cell(row, "state") == "waiting");
        waiting
            .filter_map(|row| credits.cell(row, "amount_fen").as_i64())
            .sum()
    }

    pub(crate) fn instruct(&self, instruction: &Instruction) -> Fallible<Table> {
        Ok(self.books.instruct(&Caller::Local, instruction)?)
    }
}

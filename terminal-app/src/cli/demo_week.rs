//! A week of trade for the demo's back office. It is really run, on a clock that starts a week ago.

use chrono::{DateTime, FixedOffset, NaiveTime, TimeDelta};
use fenpos_issuer::{Books, Caller, CardHolder, Embedded, Instruction, NewCredit};
use fenpos_journal::SqliteJournal;
use fenpos_keys::KeyFile;
use fenpos_messages::{Clock, Status, new_token, sha256_hex};
use fenpos_pboc::{Account, Amount, Serial};
use fenpos_reader::{Faulty, Peer, Schedule, Shared, SimReader, Slot};
use fenpos_station::{
    Sale,
    clock::SystemClock,
    failure::{Failure, Result},
    home::Home,
    readers::Wiring,
    setup::{self, Profile},
};
use fenpos_terminal::{Request, Terminal, Transaction, Unattended, settle};
use std::{sync::Arc, time::Duration};

const HOLDERS: [&str; 8] = [
    "王芳", "李伟", "张敏", "刘洋", "陈静", "杨磊", "赵丽", "周强",
];
/// In the order of the demo's lanes.
const MERCHANTS: [&str; 3] = ["小卖部 Shop", "食堂 Canteen", "加油站 Forecourt"];
const SHOP: usize = 0;
const WINDOW: usize = 1;
const PUMP: usize = 2;

struct SetClock(Shared<DateTime<FixedOffset>>);

impl Clock for SetClock {
    fn now(&self) -> DateTime<FixedOffset> {
        *self.0.lock()
    }

    fn elapsed(&self) -> Duration {
        Duration::ZERO
    }

    fn pause(&self, _: Duration) {}

    fn nonce(&self) -> u64 {
        fastrand::u64(..)
    }
}

type NewReader = Box<dyn Fn() -> Box<dyn fenpos_reader::Reader>>;

struct Week {
    clock: Arc<SetClock>,
    journal: Arc<SqliteJournal>,
    issuer: Arc<Embedded>,
    lanes: Vec<(Terminal, Slot)>,
    cards: Vec<(Serial, NewReader)>,
    attendant: Unattended,
}

fn missing() -> Failure {
    Failure::new("demo_failed", "the demo has no such lane or card")
}

impl Week {
    fn instruct(&self, instruction: &Instruction) -> Result<()> {
        Ok(self
            .issuer
            .books
            .instruct(&Caller::Local, instruction)
            .map(drop)?)
    }

    fn issue_card(&mut self, keys: &KeyFile) -> Result<Serial> {
        let serial = setup::random_serial()?;
        let chip = setup::new_card(&Profile::find("station")?, serial, keys)?;
        self.cards.push((
            serial,
            Box::new(move || Box::new(SimReader::new(chip.clone()))),
        ));
        Ok(serial)
    }

    /// `pull` is a fault, as for `--fault`.
    fn present(
        &mut self,
        card: usize,
        lane: usize,
        sale: &Sale,
        pull: Option<&str>,
    ) -> Result<Transaction> {
        *self.clock.0.lock() += TimeDelta::minutes(7);
        let ((_, reader), (terminal, slot)) = self
            .cards
            .get(card)
            .zip(self.lanes.get_mut(lane))
            .ok_or_else(missing)?;
        let faults = Schedule::new(Peer::Card);
        if let Some(pull) = pull {
            faults.add(&pull.parse()?);
        }
        slot.present(Some(Box::new(Faulty::new(reader(), faults))));
        Ok(terminal
            .run(&Request::try_from(sale)?, &mut self.attendant)?
            .transaction)
    }

    fn sell(&mut self, card: usize, lane: usize, sale: &Sale) -> Result<Transaction> {
        let result = self.present(card, lane, sale, None)?;
        match result.refusal() {
            Some(refusal) if result.status() != Status::Approved => Err(refusal.into()),
            _ => Ok(result),
        }
    }

    fn settle(&self) -> Result<()> {
        Ok(settle(&*self.journal, &*self.issuer, &*self.clock).map(drop)?)
    }

    fn pay_subsidies(&mut self, keys: &KeyFile) -> Result<()> {
        let (mut holders, mut credits) = (Vec::new(), Vec::new());
        for (name, number) in HOLDERS.into_iter().zip(1001..) {
            let card = self.issue_card(keys)?;
            holders.push(CardHolder {
                card,
                name: Some(name.into()),
                number: Some(number.to_string()),
            });
            let reference = "餐补 Meal subsidy".into();
            credits.push(NewCredit {
                card,
                amount_fen: Amount::from_fen(30_000),
                reference,
                expires: None,
                account: None,
                line: None,
            });
        }
        self.instruct(&Instruction::NameHolders {
            holders,
            lines: Vec::new(),
            preview: false,
        })?;
        self.instruct(&Instruction::Credit {
            credits,
            preview: false,
        })?;
        (0..HOLDERS.len()).try_for_each(|card| self.sell(card, SHOP, &Sale::collection()).map(drop))
    }

    fn trade_for_a_day(&mut self, dice: &mut fastrand::Rng) -> Result<()> {
        let purchase = |fen: u32| Sale::purchase(Amount::from_fen(fen), Account::Purse);
        for card in 0..HOLDERS.len() {
            if dice.u8(..5) > 0 {
                self.sell(card, WINDOW, &purchase(800))?;
            }
            if dice.bool() {
                let sale = self.sell(card, SHOP, &purchase(dice.u32(30..200) * 10))?;
                if dice.u8(..10) == 0 {
                    self.sell(card, SHOP, &Sale::refund(sale.id.to_string(), None))?;
                }
            }
        }
        let fuel = Sale::fuel(Amount::from_fen(dice.u32(300..700) * 10));
        self.sell(dice.usize(..HOLDERS.len()), PUMP, &fuel)
            .map(drop)
    }

    /// The first holder's card is lost, and a new one takes its place.
    fn replace_lost_card(&mut self, keys: &KeyFile) -> Result<()> {
        let new = self.issue_card(keys)?;
        let (old, _) = self.cards.swap_remove(0);
        self.instruct(&Instruction::Deny {
            cards: vec![old],
            reason: "挂失 Lost".into(),
        })?;
        self.settle()?;
        self.instruct(&Instruction::Replace {
            old,
            new,
            override_reason: None,
        })?;
        self.sell(0, SHOP, &Sale::collection()).map(drop)
    }
}

pub(super) fn trade(home: &Home, keys: &KeyFile, pin: &str) -> Result<()> {
    let now = SystemClock.now();
    let opening = NaiveTime::from_hms_opt(8, 0, 0)
        .and_then(|time| now.with_time(time).single())
        .unwrap_or(now);
    let clock = Arc::new(SetClock(Shared::new(opening - TimeDelta::days(7))));
    let books = Arc::new(Books::new(home.store()?, home.vault()?, clock.clone()));
    let mut week = Week {
        clock,
        journal: Arc::new(home.journal()?),
        issuer: Arc::new(Embedded {
            books,
            caller: Caller::Local,
        }),
        lanes: Vec::new(),
        cards: Vec::new(),
        attendant: Unattended(Some(pin.parse()?)),
    };
    for (lane, merchant) in home.settings.lanes.iter().zip(MERCHANTS) {
        let (slot, psam) = (
            Slot::default(),
            Wiring::default().reader(&lane.psam, Peer::Psam),
        );
        let mut policy = home.policy()?;
        policy.wait = Duration::ZERO;
        let mut terminal = Terminal::new(
            Box::new(slot.clone()),
            psam,
            week.journal.clone(),
            week.issuer.clone(),
            week.clock.clone(),
            policy,
        );
        let token_hash = sha256_hex(&new_token()?);
        week.instruct(&Instruction::Enrol {
            terminal: terminal.warm_up()?.terminal,
            merchant: merchant.into(),
            token_hash,
        })?;
        week.lanes.push((terminal, slot));
    }

    week.pay_subsidies(keys)?;
    let mut dice = fastrand::Rng::with_seed(7);
    for days_ago in (1..=7).rev() {
        *week.clock.0.lock() = opening - TimeDelta::days(days_ago) + TimeDelta::hours(2);
        week.trade_for_a_day(&mut dice)?;
        if days_ago == 3 {
            week.replace_lost_card(keys)?;
        }
        if days_ago == 1 {
            // One holder walks off in the middle of a sale, which leaves the back office a doubt.
            let sale = Sale::purchase(Amount::from_fen(650), Account::Purse);
            week.present(1, SHOP, &sale, Some("card:after:debit-for-purchase"))?;
        }
        week.settle()?;
        week.journal.close_shift(week.clock.now())?;
        week.instruct(&Instruction::CloseDay { day: None })?;
    }
    Ok(())
}

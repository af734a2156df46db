//! The whole story on simulated cards, told from live results.

use super::{
    context::{Context, Exit},
    demo_week,
    output::aligned,
    serve::{self, Listening},
};
use clap::Args;
use fenpos_issuer::Instruction;
use fenpos_messages::Status;
use fenpos_pboc::{Account, Amount};
use fenpos_station::{
    Sale, Station, Transaction,
    explanation::{Explanation, find},
    failure::{Failure, Result},
    home::{Home, SETTINGS_FILE},
    lane::LaneChoice,
    receipt::yuan,
    setup,
};
use serde_json::json;
use std::{net::SocketAddr, path::Path, time::Duration};

const PIN: &str = "123456";

const STATION: &str = r#"merchant = "fenpos 示范站 Demo Station"
lane = [
    { name = "shop", card = "tray", psam = "sim:psam.json" },
    { name = "window", card = "tray", psam = "sim:window-psam.json", price = "8.00", repeat_seconds = 20 },
    { name = "pump-1", card = "tray", psam = "sim:pump-psam.json" },
]
service = { tray = ["card.json", "nearly-empty.json", "forged.json"], upload_seconds = 5 }
"#;

#[derive(Args)]
pub(super) struct Arguments {
    /// Open a ready station with its console, in place of telling the story
    #[arg(long)]
    serve: bool,
    /// Where to serve it
    #[arg(
        long,
        value_name = "ADDR",
        requires = "serve",
        default_value = "127.0.0.1:8470"
    )]
    listen: SocketAddr,
}

struct Story<'a> {
    context: &'a Context,
    home: Home,
    station: Station,
    chapter: u32,
}

impl Story<'_> {
    fn chapter(&mut self, title: &str) {
        self.chapter += 1;
        self.context
            .out
            .say(&format!("\n{}. {title}", self.chapter));
    }

    fn remark(&self, text: &str) {
        self.context.out.say(&format!("   {text}"));
    }

    /// The story fails, and is not told wrongly, if a result is not the one that it is about.
    fn show(&self, transaction: Transaction, expected: Status) -> Result<Transaction> {
        let proof = transaction.tac.as_ref().map(|tac| format!(", TAC {tac}"));
        let reason = transaction.reason.map(|reason| format!(" ({reason})"));
        self.context.out.emit(&transaction, || {
            format!("   {transaction}{}", proof.or(reason).unwrap_or_default())
        });
        let unexpected = || {
            Failure::new(
                "demo_failed",
                format_args!(
                    "that should be {expected}. {}",
                    transaction.message.as_deref().unwrap_or_default()
                ),
            )
        };
        if transaction.status == expected {
            Ok(transaction)
        } else {
            Err(unexpected())
        }
    }

    fn sell(&mut self, sale: &Sale, expected: Status) -> Result<Transaction> {
        let transaction = self.station.run(sale)?;
        self.show(transaction, expected)
    }

    fn explain(&self, id: &str) -> Result<Explanation> {
        let journal = self.home.journal()?;
        Explanation::of(&journal, &find(&journal, id)?)
    }

    fn torn_purchase(&mut self) -> Result<()> {
        let sale = Sale::purchase(Amount::from_fen(2000), Account::Purse).order("A-18");
        self.chapter(
            "Pull the card away in the middle of a purchase. The terminal does not guess.",
        );
        self.station.inject("card:after:debit-for-purchase")?;
        let torn = self.sell(&sale, Status::InDoubt)?;
        let before = self.explain(&torn.id)?;
        self.remark(&format!(
            "diagnosis: it tore {}.",
            before.tear.unwrap_or_default()
        ));
        self.remark(&format!("           {}", before.why));

        self.chapter("Present the same card again. It is examined, and not charged a second time.");
        self.sell(&sale, Status::Approved)?;
        let after = self.explain(&torn.id)?;
        for found in after
            .evidence
            .iter()
            .filter(|found| found.finding != "not consulted")
        {
            self.remark(&format!("evidence:  {} {}", found.source, found.finding));
        }
        self.remark(&format!("verdict:   {}", after.why));
        Ok(())
    }

    fn fuel(&mut self) -> Result<()> {
        self.chapter("Fuel. The card is locked first, so driving off does not escape the bill.");
        let open = self.sell(&Sale::open_fuel().order("F-1"), Status::Open)?;
        let most = open
            .fuel
            .as_ref()
            .and_then(|fuel| fuel.most_fen)
            .unwrap_or(0);
        let running = self
            .station
            .report_fuel(&open.id, Amount::from_fen(12_000))?;
        self.remark(&format!(
            "the pump may give {}, and has given {} so far",
            yuan(most.into()),
            yuan(running.amount_fen.into())
        ));
        let finished = self
            .station
            .finish_fuel(&open.id, Amount::from_fen(23_680))?;
        self.show(finished, Status::Approved).map(drop)
    }

    fn refund(&mut self) -> Result<()> {
        self.chapter(
            "Refund part of the first sale. The issuer lets no more go back than was paid.",
        );
        self.sell(
            &Sale::refund("A-17", Some(Amount::from_fen(250))).order("R-1"),
            Status::Approved,
        )?;
        self.sell(
            &Sale::refund("A-17", Some(Amount::from_fen(1250))).order("R-2"),
            Status::Declined,
        )
        .map(drop)
    }

    fn settle(&mut self) -> Result<()> {
        self.chapter("Settle. The issuer verifies every TAC, and books each transaction once.");
        let counts = self.station.settle()?;
        let ledger = self.home.issuer_access()?.instruct(&Instruction::Ledger)?;
        aligned(&ledger).iter().for_each(|line| self.remark(line));
        self.context.out.emit(&counts, || {
            format!(
                "   accepted {}, rejected {}, pending {}",
                counts.accepted, counts.rejected, counts.pending
            )
        });
        Ok(())
    }
}

pub(super) fn run(context: &Context, arguments: &Arguments) -> Exit {
    let folder = tempfile::Builder::new().prefix("fenpos-demo-").tempdir()?;
    let (card, terminal) = setup::init(folder.path(), None)?;
    let home = Home::open(folder.path())?;
    let lane = LaneChoice {
        wait: Some(Duration::ZERO),
        ..LaneChoice::default()
    };
    let mut station = Station::from(lane.open(&home, context.wiring.clone())?);
    station.set_pin(PIN)?;
    if arguments.serve {
        return open_station(context, station, folder.path(), arguments.listen);
    }
    let mut story = Story {
        context,
        home,
        station,
        chapter: 0,
    };
    context.out.say(
        "fenpos, on simulated cards. Every line below is a live result; --trace shows the APDUs.",
    );
    story.chapter("Issue a card and a PSAM by APDU, from new random master keys.");
    story.remark(&format!("card {card}, and the PSAM of terminal {terminal}"));

    story.chapter("Load. The issuer checks the card's MAC1, and answers with MAC2.");
    story.sell(
        &Sale::load(Amount::from_fen(10_000), Account::Purse),
        Status::Approved,
    )?;
    story.sell(
        &Sale::load(Amount::from_fen(30_000), Account::Fuel),
        Status::Approved,
    )?;

    story.chapter("Pay, offline. The PSAM makes MAC1 and checks MAC2. Asking twice charges once.");
    let sale = Sale::purchase(Amount::from_fen(1250), Account::Purse).order("A-17");
    story.sell(&sale, Status::Approved)?;
    story.sell(&sale, Status::Approved)?;
    story.sell(
        &Sale::purchase(Amount::from_fen(99_900), Account::Purse),
        Status::Declined,
    )?;

    story.torn_purchase()?;
    story.fuel()?;
    story.refund()?;
    story.settle()?;
    context
        .out
        .say("\nNext: `fenpos demo --serve` opens a station's console and back office, and `fenpos init` makes one to keep.");
    Ok(0)
}

fn open_station(context: &Context, mut station: Station, home: &Path, listen: SocketAddr) -> Exit {
    station.run(&Sale::load(Amount::from_fen(20_000), Account::Purse))?;
    drop(station);
    let keys = Home::open(home)?.key_files()?;
    let keys = setup::newest(&keys)?;
    for name in ["window-psam.json", "pump-psam.json"] {
        setup::save(
            &setup::station_psam(setup::random_terminal()?, keys)?,
            &home.join(name),
        )?;
    }
    for (name, forged, balance) in [
        ("nearly-empty.json", false, "1.50"),
        ("forged.json", true, "999"),
    ] {
        let profile = format!(
            "issuer = '8475310000000001'\npin = '{PIN}'\nstart = 2020-01-01\nexpiry = 2099-12-31\nchip.forged = {forged}\n\
             application = [{{ kind = 'purse', purse.balance = '{balance}' }}]"
        );
        setup::save(
            &setup::new_card(
                &setup::parse_profile(&profile)?,
                setup::random_serial()?,
                keys,
            )?,
            &home.join(name),
        )?;
    }
    fenpos_input::replace_private(&home.join(SETTINGS_FILE), STATION.as_bytes())?;
    demo_week::trade(&Home::open(home)?, keys, PIN)?;
    serve::station(
        context,
        &Home::open(home)?,
        Listening::at(listen),
        |url, token| {
            let console = format!("{url}/#token={token}");
            let office = format!("{url}/office/#token={token}");
            let text = || {
                format!(
                    "A demo station is ready. Open its console:\n\n  {console}\n\nIts back office has the week of trade that it has just run:\n\n  {office}\n\nEvery card's PIN is {PIN}. Ctrl-C ends the station, and deletes it."
                )
            };
            context.out.emit(
                &json!({ "listening": url, "console": console, "office": office, "token": token }),
                text,
            );
        },
    )
}

//! The Fudan FM1208: its published transcripts, and issuing, using and servicing one.

use crate::support::{Server, Shop, bytes, shared};
use fenpos_card_sim::{Dialect, Fm1208, Mask};
use fenpos_cos::{Dice, Simulator};
use fenpos_iso7816::{Atr, Chip};
use fenpos_pboc::Block;
use serde_json::{Value, json};

const SERIAL: &str = "00003100000000000077";
const SELECT_PURSE: &str = "00A4040009A00000000386980701";

struct Bench(Simulator<Fm1208>);

impl Bench {
    fn blank() -> Self {
        let mask = Mask {
            chip_serial: Block([9, 9, 9, 9, 0x11, 0x22, 0x33, 0x44]),
            dialect: Dialect::default(),
        };
        let mut chip = Simulator::in_memory(Fm1208::blank(mask));
        chip.power_on().unwrap();
        Self(chip)
    }

    /// An erased MF with a key file, in which no right binds yet. The cryptogram is a real card's.
    fn erased() -> Self {
        let mut bench = Self::blank();
        bench.0.set_dice(Dice::Loaded(bytes("53FD1F262EC4E6E2")));
        bench.send("0084000008");
        bench.run("0082000008A0DBBFC1192FF24A; 800E000000; 80E00000073F020001F0FFFF");
        bench
    }

    /// The same, with a log and a purse.
    fn with_purse() -> Self {
        let mut bench = Self::erased();
        bench.run("80E00018072E0A17F0EFFFFF; 80E00002072F0208F000FF18");
        bench
    }

    fn send(&mut self, command: &str) -> String {
        hex::encode_upper(self.0.process(&bytes(command)).unwrap())
    }

    /// Each step is a command, and after `>` its reply if that is not 9000.
    #[track_caller]
    fn run(&mut self, steps: &str) {
        for step in steps.split(';') {
            let (command, reply) = step.split_once('>').unwrap_or((step, "9000"));
            assert_eq!(self.send(command), reply.trim(), "{command}");
        }
    }

    /// The card is given the random numbers that the real one drew. A reply that the source does not
    /// print was a success, since the card went on.
    #[track_caller]
    fn replay(&mut self, exchanges: &[Value]) {
        for exchange in exchanges {
            let (command, reply) = (
                exchange["command"].as_str().unwrap(),
                exchange["reply"].as_str().unwrap_or("9000"),
            );
            let random = match &command[..6] {
                "008400" => &reply[..reply.len() - 4],
                "805000" => &reply[16..24],
                "805001" => &reply[22..30],
                _ => "00",
            };
            self.0.set_dice(Dice::Loaded(bytes(random)));
            // The source itself doubts that an MF can be created twice.
            let reply = if command.starts_with("80E03F00") {
                "6A86"
            } else {
                reply
            };
            assert_eq!(self.send(command), reply, "{command}");
        }
    }
}

#[test]
fn the_published_transcripts_are_reproduced_byte_for_byte() {
    let Some(text) = shared("data/fmcos-transcripts.json") else {
        return;
    };
    let mut all: Vec<Value> = serde_json::from_str(&text).unwrap();
    let mut take = |name: &str| {
        let place = all.iter().position(|found| found["name"] == name).unwrap();
        all.remove(place)["exchanges"].as_array().unwrap().clone()
    };

    let (mut card, issuing) = (Bench::blank(), take("blank-to-purse-2016"));
    let purse_created = issuing
        .iter()
        .position(|step| step["command"] == "80E00002072F0208F000FF18")
        .unwrap();
    let (creation, rest) = issuing.split_at(purse_created + 1);
    card.replay(creation);
    // By 2017 that card held 26 fen, and had been loaded 23 times.
    card.run("00D682000B 0000001A 0017 0000 000000");
    card.replay(rest);
    card.run("002000000312345F");
    card.replay(&take("load-on-that-card-2017"));
    card.replay(&take("activation-and-mf"));
    assert_eq!(
        Atr::parse(&card.0.atr()).unwrap().historical,
        bytes("209000 00000000 11223344")
    );

    Bench::with_purse().replay(&take("load-and-purchase-2016"));

    // The cipher of algorithm 02 is not published, so of that reply only the MAC1 differs.
    let (mut card, odd) = (Bench::with_purse(), take("unsupported-algorithm-byte"));
    card.replay(&odd[..1]);
    card.0.set_dice(Dice::Loaded(bytes("3948BC11")));
    let quote = card.send(odd[1]["command"].as_str().unwrap());
    assert!(quote.starts_with("00000000000000023948BC11") && !quote.contains("C47312E9"));
    card.run("80D40100153FF0F20103 00112233445566778899AABBCCDDEEFF");
    card.replay(&odd[2..]);

    let mut card = Bench::erased();
    card.run("80D401000D39F0F0AA33FFFFFFFFFFFFFFFF; 80D401010D39F0F0AA33FFFFFFFFFFFFFFFF");
    card.replay(&take("write-key-enciphered"));

    let (mut card, under_mac) = (Bench::erased(), take("read-and-write-under-mac"));
    card.run("80D401001536F0F0FF33FFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFF");
    card.replay(&under_mac[..1]);
    card.run("00A40000020002");
    card.replay(&under_mac[1..]);
    card.run("00B0000010 > 6987; 00D600000111 > 6987");

    let mut card = Bench::erased();
    card.run("80D401010D39F0F0AA330102030405060708; 80D401010D30F0F001001122334455667788");
    card.run("80D401020D31F0F001001122334455667788; 80D401030D32F0F001001122334455667788");
    card.replay(&take("manual-examples"));
    assert_eq!(all, Vec::<Value>::new());
}

#[test]
fn rights_tries_and_directories_follow_the_manual() {
    Bench::blank().run(
        "800E000000 > 6982; 00820000080000000000000000 > 6984; E0CA00001E > 6E00; 80CA000108 > 6D00",
    );
    let mut card = Bench::blank();
    for status in ["63C2", "63C1", "63C0", "6983"] {
        card.send("0084000004");
        assert_eq!(card.send("00820000080000000000000000"), status);
    }

    let mut card = Bench::with_purse();
    card.run(
        "80D401000D3AF0EF013312345FFFFFFFFFFF; 80D401010D3FF0F001000102030405060708;
        80E000050728000131EFFFFF; 80E000060728000101F0FFFF; 80E000050728000131EFFFFF > 6A86;
        80E00007072A0108F0F0FFFF > 6A80; 80E0000807282000F0F0FFFF > 6A84; 00D6850001AA;
        80E03F010D380100F0F095FFFF4141414141; 00A40000023F01 > 6F07840541414141419000;
        80E0000507280001F0F0FFFF > 6A82; 80E00000073F002095F0FFFF;
        80E03F020D380100F0F095FFFF4242424242; 00A40000023F02 > 6F07840542424242429000;
        80E00000073F002095F0FFFF; 80E03F030D380100F0F095FFFF4343434343 > 6A80;
        00A40000023F00 > 6F15840E315041592E5359532E4444463031A5038801019000;
        00A40000023F02 > 6A82; 00B0850001 > 6982; 00B0860001 > 6982; 04B0850004AABBCCDD > 6982;
        805000020B0100000001112233445566 > 6985; 0020000003123456 > 63C2; 002000000312345F;
        00B0850001 > AA9000; 00B0860001 > 009000; 00D6850001BB > 6982; 04B0850004AABBCCDD > 6900;
        805000020B0200000001112233445566 > 9403; 00880001080102030405060708 > 6A88;
        00A40400054141414141 > 6F0D84054141414141A5049F0801029000; 800E000000;
        00A40400054242424242 > 6A82; 00A40400054141414141 > 6F07840541414141419000",
    );
}

fn with_blank() -> Shop {
    let shop = Shop::new();
    shop.ok("sim new-card fm.json --blank --cos fmcos");
    shop
}

fn issue(options: &str) -> String {
    format!("card issue --serial {SERIAL} --yes --card sim:fm.json {options}")
}

/// The tries left on each key of the MF, which the file shows without spending one.
fn tries_in_master_file(shop: &Shop) -> Vec<u64> {
    let file: Value = serde_json::from_str(&shop.read("fm.json")).unwrap();
    let keys = file["chip"]["eeprom"]["image"]["directories"][0]["keys"]
        .as_array()
        .unwrap();
    keys.iter()
        .map(|key| key["header"]["tries"].as_u64().unwrap())
        .filter(|tries| *tries > 0)
        .collect()
}

#[test]
fn a_card_that_its_atr_shows_to_be_an_fm1208_is_issued_and_does_all_that_a_purse_does() {
    let shop = with_blank();
    let reader = Server::start(&shop, "sim serve fm.json --pty pn532");
    let card = format!("--card pn532:{}", reader.address);
    let issued = shop.ok(&format!(
        "card issue --serial {SERIAL} --profile station --yes {card}"
    ));
    assert!(issued.err.contains("others are left out"));
    for (line, balance) in [
        ("load 100", 10_000),
        ("purchase 12.50", 8750),
        ("compound 2 --write 19:010E0001", 8550),
        ("load 300 --account deposit", 30_000),
        ("cash 20", 28_000),
        ("unload 50", 23_000),
        ("overdraft 40", 27_000),
    ] {
        shop.run(&format!("{line} {card}"))
            .is(0, json!({ "card": SERIAL, "balance_fen": balance }));
    }
    shop.run(&format!("fuel 1 {card}"))
        .is(3, json!({ "reason": "foreign_card" }));
    let shown = shop
        .run(&format!("card show {card}"))
        .is(0, json!({ "serial": SERIAL, "balance_fen": 8550 }));
    assert_eq!(shown["log"].as_array().unwrap().len(), 7);

    // The second load of one visit finds that the card has forgotten its PIN.
    shop.ok(&format!("issuer credit {SERIAL} 5 --reference a"));
    shop.ok(&format!(
        "issuer credit {SERIAL} 7 --reference b --account deposit"
    ));
    let collected = shop.ok(&format!("collect {card}")).lines();
    assert_eq!(
        collected
            .iter()
            .map(|load| load["balance_fen"].clone())
            .collect::<Vec<_>>(),
        [27_700, 9050]
    );
    for torn in [
        "purchase 1 --fault card:after:debit-for-purchase",
        "load 1 --fault card:after:credit-for-load",
    ] {
        shop.run(&format!("{torn} --wait 0 {card}"))
            .is(4, json!({ "status": "in_doubt" }));
        shop.run(&format!("recover {card}"))
            .is(0, json!({ "status": "approved" }));
    }
    shop.run("settle")
        .is(0, json!({ "accepted": 11, "rejected": 0 }));
}

#[test]
fn an_issue_that_is_torn_at_any_command_is_finished_by_running_it_again_and_spends_no_try() {
    let (shop, mut tears) = (with_blank(), 0);
    let blank = shop.read("fm.json");
    for kind in ["after", "during=1"] {
        for nth in 1.. {
            shop.write("fm.json", &blank);
            for log in ["issued.log", "tries.log"] {
                std::fs::remove_file(shop.path(log)).ok();
            }
            if shop
                .run(&issue(&format!("--fault card:{kind}:any@{nth}")))
                .code
                == 0
            {
                break;
            }
            // The second run is torn too, unless it has too little left to do.
            if shop
                .run(&issue(&format!("--fault card:after:any@{}", nth / 2 + 1)))
                .code
                != 0
            {
                shop.run(&issue("")).is(0, json!({ "issued": SERIAL }));
            }
            assert_eq!(tries_in_master_file(&shop), [0x33, 0x33], "{kind} {nth}");
            shop.run("purchase 0 --card sim:fm.json")
                .is(0, json!({ "card": SERIAL }));
            tears += 1;
        }
    }
    assert!(tears > 80, "{tears}");
}

#[test]
fn a_card_that_may_hold_money_is_never_erased_and_no_key_is_guessed() {
    let shop = with_blank();
    shop.write(
        "wrong.toml",
        format!(
            "transport_code = '0102030405060708'\n{}[[application]]\nkind = 'purse'",
            crate::support::HOLDER
        ),
    );
    for cause in [
        "transport code is not this card's",
        "transport code is not this card's",
        "was not sent",
    ] {
        shop.run(&issue("--profile wrong.toml")).fails(1, cause);
    }
    assert_eq!(tries_in_master_file(&shop), [0x31]);
    shop.run(&issue("--profile fuel"))
        .fails(1, "only purse applications");

    // It is finished in the moment before the register can say so, and is then loaded.
    shop.run(&issue("--risk-last-try --fault card:after:04D695@2"))
        .fails(1, "removed");
    shop.ok("load 100 --card sim:fm.json");
    shop.ok(&issue(""));
    assert_eq!(shop.balance("--card sim:fm.json"), 10_000);

    let (elsewhere, before) = (Shop::new(), shop.read("fm.json"));
    elsewhere.write("fm.json", &before);
    elsewhere.run(&issue("")).fails(1, "personalised already");
    assert_eq!(elsewhere.read("fm.json"), before);
}

#[test]
fn an_fm1208_is_serviced_and_wrong_keys_spend_none_of_its_tries() {
    let (shop, stranger) = (Shop::new(), Shop::new());
    shop.ok("sim new-card fm.json --cos fmcos");
    let card = format!("--card sim:{}", shop.path("fm.json").display());
    let run = |line: &str| shop.run(&format!("{line} {card}"));
    let fails_with_wrong_keys = |line: &str| {
        let before = shop.read("fm.json");
        stranger
            .run(&format!("{line} {card}"))
            .fails(1, "not the card's keys");
        assert_eq!(shop.read("fm.json"), before);
    };
    let serviced = |line: &str| {
        fails_with_wrong_keys(line);
        assert_eq!(run(line).code, 0, "{line}");
    };
    for tries_left in [2, 1, 0] {
        run("FENPOS_PIN=0000 load 1").is(3, json!({ "tries_left": tries_left }));
    }
    serviced("card unblock-pin");
    run("FENPOS_NEW_PIN=98765 change-pin").is(0, json!({}));
    run("FENPOS_PIN=98765 load 1").is(0, json!({ "balance_fen": 100 }));
    serviced("FENPOS_NEW_PIN=2468 card reload-pin");
    run("FENPOS_PIN=2468 load 1").is(0, json!({ "balance_fen": 200 }));
    serviced("card authenticate");
    serviced("card block-application");
    run("purchase 1").is(3, json!({ "reason": "card_blocked" }));
    serviced("card unblock-application");
    run("purchase 1").is(0, json!({ "balance_fen": 100 }));
    serviced("card block --yes");
    shop.write("script", SELECT_PURSE);
    assert_eq!(run("apdu script").last()["status"], "6A81");
}

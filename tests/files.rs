//! Amounts as people type them, and files as people save them.

use crate::support::{HOLDER, Run, Shop};
use serde_json::json;

fn as_people_save(text: &str) -> [Vec<u8>; 5] {
    let windows = text.replace('\n', "\r\n");
    let utf16 = |order: fn(u16) -> [u8; 2]| {
        format!("\u{FEFF}{windows}")
            .encode_utf16()
            .flat_map(order)
            .collect()
    };
    [
        text.into(),
        format!("\u{FEFF}{windows}").into(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        encoding_rs::GBK.encode(&windows).0.into(),
    ]
}

#[test]
fn amounts_are_taken_as_typed_or_refused_with_the_cause() {
    let shop = Shop::new();
    let load = |amount: &str| Run::of(shop.command("load --json").arg(amount));
    for (typed, fen) in [
        ("¥12.50", 1250),
        ("１２．５", 1250),
        ("12.5元", 1250),
        ("1,234.50", 123_450),
        (" 12 ", 1200),
    ] {
        load(typed).is(0, json!({ "amount_fen": fen }));
    }
    for (typed, cause) in [
        ("1.005", "decimal"),
        ("1e3", "exponent"),
        ("-5", "negative"),
        ("99999999999", "large"),
        ("12,50", "comma"),
    ] {
        load(typed).fails(2, cause);
    }
}

#[test]
fn every_kind_of_file_reads_the_same_in_every_encoding() {
    let shop = Shop::loaded();
    let serial = "00003100000000000001";
    let files = [
        (
            "settings.toml",
            shop.read("settings.toml")
                .replace("fenpos test station", "示范站"),
            "receipt",
        ),
        (
            "saved.toml",
            format!("# 主密钥\n{}", shop.read("keys.toml").to_lowercase()),
            "keys show saved.toml",
        ),
        (
            "script",
            "# 选择\n00 a4 00 00 02 3f 00 = 90 00\n".into(),
            "apdu script",
        ),
        (
            "log",
            "发送: 805c000204\n接收: 00 00 16 c8 90 00\n".into(),
            "trace decode log",
        ),
        (
            "lost.csv",
            format!("挂失名单\n\n备注;卡号\n;\n张三;{serial}\n"),
            "issuer allow --file lost.csv",
        ),
        (
            "bare.csv",
            format!("{serial}\n"),
            "issuer allow --file bare.csv",
        ),
        (
            "profile.toml",
            format!("{HOLDER}name = '张三'\n[[application]]\nkind = 'Resident'\n"),
            "card issue --profile profile.toml --batch none.csv",
        ),
    ];
    shop.write("none.csv", "serial\n");
    for (name, text, line) in files {
        let results = as_people_save(&text).map(|bytes| {
            shop.write(name, bytes);
            shop.ok(line).out
        });
        assert!(
            results
                .iter()
                .all(|result| *result == results[0] && !result.is_empty()),
            "{name}: {results:?}"
        );
    }
}

#[test]
fn a_misspelt_setting_suggests_the_right_one() {
    let shop = Shop::new();
    shop.configure("[limits]\nbacklogg = 5");
    shop.run("purchase 1")
        .fails(1, "`backlogg` is not known here; did you mean `backlog`?");
}

#[test]
fn the_journal_as_csv_is_safe_in_a_spreadsheet() {
    let shop = Shop::loaded();
    let card = shop.ok("purchase 1 --order =SUM(加油)").last()["card"]
        .as_str()
        .unwrap()
        .to_owned();
    let sheet = shop.text("journal --csv").out;
    assert!(
        sheet.starts_with('\u{FEFF}')
            && sheet.contains(",'=SUM(加油),")
            && !sheet.contains(&card)
            && sheet.replace(' ', "").contains(&card),
        "{sheet}"
    );
    shop.write("sheet.csv", sheet);
    shop.run("issuer deny --file sheet.csv")
        .is(0, json!({ "cards": 2, "changed": 1 }));
}

#[test]
fn input_past_its_limit_is_refused_by_name() {
    let shop = Shop::new();
    shop.run("keys show /dev/zero").fails(1, "limit of 1 MB");
    shop.run("apdu /dev/zero").fails(1, "limit of 1 MB");
    shop.run(&format!("purchase 1 --order {}", "a".repeat(129)))
        .fails(2, "128 bytes");
}

#[test]
fn a_damaged_simulator_file_is_refused_by_name_and_left_as_it_is() {
    let shop = Shop::loaded();
    let whole = shop.read("card.json");
    for damaged in [
        whole.replace("\"balance\":10000", "\"balance\":90000"),
        whole[..500].into(),
        String::new(),
    ] {
        shop.write("card.json", &damaged);
        let declined = shop
            .run("purchase 1")
            .is(3, json!({ "reason": "no_reader" }));
        assert!(
            declined["message"]
                .as_str()
                .unwrap()
                .contains("card.json: it is damaged")
        );
        shop.run("sim serve card.json --listen 127.0.0.1:0")
            .fails(1, "card.json");
        assert_eq!(shop.read("card.json"), damaged);
    }
}

#[test]
fn a_newer_format_is_refused_untouched() {
    let sql = |statement: &'static str| {
        move |shop: &Shop, name: &str| {
            rusqlite::Connection::open(shop.path(name))
                .unwrap()
                .execute_batch(statement)
                .unwrap()
        }
    };
    let edit = |old: &'static str| {
        move |shop: &Shop, name: &str| {
            shop.write(
                name,
                shop.read(name).replacen(old, &old.replace('1', "2"), 1),
            )
        }
    };
    let check = |name: &str, line: &str, advance: &dyn Fn(&Shop, &str)| {
        let shop = Shop::new();
        for line in [
            "balance --record recording",
            "batch export batch",
            "card unblock-pin",
            "load 1",
        ] {
            shop.ok(line);
        }
        advance(&shop, name);
        let before = std::fs::read(shop.path(name)).unwrap();
        let run = shop.run(line);
        assert!(
            run.code != 0 && run.out.contains("from a newer fenpos"),
            "{name}: {run:?}"
        );
        assert_eq!(std::fs::read(shop.path(name)).unwrap(), before, "{name}");
    };
    check("journal.db", "purchase 0", &sql("PRAGMA user_version = 5"));
    check(
        "issuer.db",
        "load 1",
        &sql("UPDATE fenpos_issuer SET version = 4"),
    );
    check("journal.db-mark", "purchase 0", &edit("mark 1"));
    check("tries.log", "card unblock-pin", &edit("tries 1"));
    check("card.json", "purchase 0", &edit("\"version\":1"));
    check("psam.json", "purchase 0", &edit("\"version\":1"));
    check("settings.toml", "purchase 0", &edit("format = 1"));
    check("keys.toml", "keys show", &edit("format = 1"));
    check(
        "recording",
        "balance --card replay:recording",
        &edit("recording 1"),
    );
    check(
        "batch",
        "batch import batch --receipts receipts",
        &edit("\"format\":1"),
    );
}

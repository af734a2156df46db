//! Personalising and servicing cards and PSAMs, through readers as real ones would be.

use crate::support::{HOLDER, Server, Shop, Tampered, bytes, holds};
use serde_json::json;

const SERIAL: &str = "00003100000000000001";

#[test]
fn a_blank_card_and_psam_are_issued_over_tcp_and_pay() {
    let shop = Shop::new();
    shop.ok("sim new-card new.json --blank");
    shop.ok("sim new-psam sam.json --blank");
    let [card, psam] = ["new", "sam"].map(|chip| {
        Server::start(
            &shop,
            &format!("sim serve {chip}.json --listen 127.0.0.1:0 --link t0"),
        )
    });
    let readers = format!("--card tcp:{} --psam tcp:{}", card.address, psam.address);
    shop.run(&format!("card issue --serial {SERIAL} {readers}"))
        .is(1, json!({ "reason": "not_confirmed" }));
    let issued = shop.ok(&format!(
        "card issue --serial {SERIAL} --yes --trace {readers}"
    ));
    let key_writes: Vec<&str> = issued
        .err
        .lines()
        .filter(|line| line.contains("WRITE KEY"))
        .collect();
    assert!(
        key_writes.len() > 10
            && key_writes
                .iter()
                .all(|line| line.starts_with("card > 84D4"))
    );
    shop.ok(&format!(
        "psam issue --terminal 310000000009 --yes {readers}"
    ));
    shop.ok(&format!("load 5 {readers}"));
    shop.run(&format!("purchase 1 {readers}")).is(
        0,
        json!({ "card": SERIAL, "terminal_id": "310000000009", "balance_fen": 400 }),
    );
    shop.run(&format!("card issue --serial {SERIAL} --yes {readers}"))
        .is(1, json!({ "reason": "serial_taken" }));
}

#[test]
fn a_card_torn_at_any_step_of_issuing_keeps_its_serial_and_is_finished_later() {
    let shop = Shop::new();
    let steps = (1..).take_while(|step| {
        shop.write(
            "batch.csv",
            format!("serial\n{step:020}\n{:020}", step + 1000),
        );
        let (line, card) = (
            "card issue --profile resident --batch batch.csv --yes --wait 0",
            format!("--card sim:{step}.json"),
        );
        shop.ok(&format!("sim new-card {step}.json --blank"));
        let torn = shop.run(&format!(
            "{line} {card} --fault card:after:any@{}",
            step * 3 - 2
        ));
        let resumed = shop.run(&format!("{line} {card}"));
        assert_eq!(
            (torn.out + &resumed.out)
                .matches(&format!("{{\"issued\":\"{step:020}\"}}"))
                .count(),
            1,
            "{step}: {}",
            resumed.err
        );
        shop.run(&format!("load 1 {card}"))
            .is(0, json!({ "card": format!("{step:020}") }));
        !torn.err.contains("resumes the batch")
    });
    assert!(steps.count() > 20);
}

#[test]
fn a_batch_resumes_and_never_gives_a_serial_to_two_cards() {
    let shop = Shop::new();
    shop.write(
        "batch.csv",
        format!("serial,name,pin\n{SERIAL},张三,2468\n00003100000000000002,,\n"),
    );
    let issue = |card: &str, fault: &str| {
        shop.run(&format!(
            "card issue --batch batch.csv --yes --card sim:{card}.json {fault}"
        ))
    };
    for card in ["a", "b", "c"] {
        shop.ok(&format!("sim new-card {card}.json --blank"));
    }
    issue("a", "--fault card:after:write-key@5").fails(1, "removed");
    assert_eq!(
        issue("b", "").lines()[0],
        json!({ "issued": "00003100000000000002" })
    );
    issue("c", "").fails(1, "every serial has been given");
    issue("a", "").is(0, json!({ "cards": 2, "left": 0 }));
    shop.run("FENPOS_PIN=2468 load 1 --card sim:a.json")
        .is(0, json!({ "card": SERIAL }));
}

#[test]
fn a_bad_profile_or_row_is_reported_with_its_line_before_any_card_is_touched() {
    let shop = Shop::new();
    shop.ok("sim new-card blank.json --blank");
    let before = shop.read("blank.json");
    shop.write("batch.csv", format!("serial,expiry\n{SERIAL},2030-01-01\n3.1E+19,2030-01-01\n{SERIAL},2030-01-01\n00003100000000000002,soon\n"));
    let run = shop.run("card issue --batch batch.csv --yes --card sim:blank.json");
    for fault in [
        "line 3: serial: a spreadsheet has rounded it",
        "line 4: line 2 has the same serial",
        "line 5: expiry",
    ] {
        run.fails(1, fault);
    }
    for (lines, fault) in [
        (
            "[[application]]\nkind = 'prse'",
            "line 6: unknown name; did you mean `purse`",
        ),
        ("chip.kilobytes = 99", "line 5: `kilobytes` is 2 to 16"),
    ] {
        shop.write("bad.toml", format!("{HOLDER}{lines}"));
        shop.run(&format!(
            "card issue --profile bad.toml --serial {SERIAL} --yes --card sim:blank.json"
        ))
        .fails(1, fault);
    }
    assert_eq!(shop.read("blank.json"), before);
}

#[test]
fn a_card_is_serviced_with_the_issuers_keys_or_a_sams() {
    for keys in ["", "--sam sim:sam.json"] {
        let shop = Shop::loaded();
        shop.ok("sim new-card sam.json --profile sam");
        let service = |line: &str| shop.run(&format!("{line} {keys}"));
        service("card authenticate").is(0, json!({ "done": "authenticate" }));
        let stranger = Shop::new();
        service(&format!("card authenticate {}", stranger.card_option()))
            .fails(1, "failed internal authentication");

        service("card block-application").is(0, json!({}));
        shop.run("purchase 1")
            .is(3, json!({ "reason": "card_blocked" }));
        service("card unblock-application").is(0, json!({}));
        for _ in 0..3 {
            shop.run("FENPOS_PIN=1111 load 1");
        }
        shop.run("load 1").is(3, json!({ "reason": "pin_blocked" }));
        service("card unblock-pin").is(0, json!({}));
        shop.ok("load 1");
        service("FENPOS_NEW_PIN=13579 card reload-pin").is(0, json!({}));
        shop.ok("FENPOS_PIN=13579 load 1");

        for irreversible in ["card block-application --for-good", "card block"] {
            service(irreversible).is(1, json!({ "reason": "not_confirmed" }));
        }
        shop.ok("purchase 1");
        service("card block --yes").is(0, json!({}));
        shop.run("fuel 1")
            .is(3, json!({ "reason": "card_blocked" }));
    }
}

#[test]
fn a_locked_psam_is_unblocked() {
    let shop = Shop::loaded();
    let wrong_mac2 = format!(
        "807000002C 00000000 0000 00000001 06 20261221101500 0100 {} = 9000\n8072000004 00000000\n",
        "11".repeat(24)
    );
    shop.write(
        "script",
        format!("00A4000002DF01\n{}", wrong_mac2.repeat(3)),
    );
    shop.run("apdu script --to psam")
        .is(0, json!({ "status": "63C0" }));
    shop.run("purchase 1")
        .is(3, json!({ "reason": "psam_locked" }));
    holds(
        shop.ok("psam show").last()["applications"][0].clone(),
        json!({ "locked": true }),
    );
    assert!(shop.text("doctor").out.contains("fenpos psam unblock"));
    shop.ok("psam unblock");
    shop.ok("purchase 1");
}

#[test]
fn a_load_can_require_external_authentication() {
    let shop = Shop::new();
    let card = shop.card("guarded", HOLDER, "load_needs_authentication = true");
    shop.run(&format!("load 1 {card}"))
        .is(3, json!({ "reason": "card_refused" }));
    shop.write(
        "own.toml",
        "name = 'own'\napplications = ['A00000000386980701']\nkeys.load_authentication = 1",
    );
    shop.write(
        "settings.toml",
        shop.read("settings.toml").replace("\"pboc\"", "'own.toml'"),
    );
    shop.run(&format!("load 1 {card}"))
        .is(0, json!({ "balance_fen": 10_100 }));
}

#[test]
fn the_resident_id_shares_a_card_with_the_purse_and_hides_personal_data() {
    let shop = Shop::new();
    shop.ok("sim new-card id.json --profile resident");
    let (resident, fingerprint) = (
        "card resident --card sim:id.json --link t0",
        "A5".repeat(500),
    );
    let changes = format!(
        "--set name=张三 --set id_number=11010519491231002X --set birth_date=1949年12月31日 --set fingerprint={fingerprint} --set life_cycle=2"
    );
    shop.run(&format!("{resident} {changes}")).is(
        0,
        json!({ "name": "(hidden)", "life_cycle": "2", "height": null }),
    );
    let expected = json!({ "name": "张三", "id_number": "11010519491231002X", "birth_date": "1949-12-31", "fingerprint": fingerprint });
    shop.run(&format!("{resident} --personal")).is(0, expected);
    assert!(
        shop.read("id.json").contains("0FD5C5C8FD00"),
        "张三 is D5C5 C8FD in GBK"
    );
    shop.run(&format!("{resident} --set hieght=170"))
        .fails(2, "did you mean `height`");
    shop.ok("load 1 --card sim:id.json");
}

/// Resident ID, table 2-2.
#[test]
fn the_resident_record_is_selected_with_p1_00() {
    let shop = Shop::new();
    shop.ok("sim new-card id.json --profile resident");
    let trace = shop.ok("card resident --card sim:id.json --trace").err;
    assert!(trace.contains("> 00A40000020018") && !trace.contains("> 00A402"));
}

/// Resident ID, 2.2.5: it refuses GET CHALLENGE while it is blocked.
#[test]
fn a_blocked_resident_id_is_unblocked() {
    let shop = Shop::new();
    shop.ok("sim new-card id.json --profile resident");
    shop.write("id.toml", "name = 'id'\napplications = ['5041592E535A66']");
    shop.ok("card block-application --card sim:id.json --scheme id.toml");
    shop.run("card resident --card sim:id.json")
        .fails(1, "6A81");
    shop.ok("card unblock-application --card sim:id.json --scheme id.toml");
    shop.ok("card resident --card sim:id.json");
}

#[test]
fn a_simulator_is_made_with_its_profiles_transport_code() {
    let shop = Shop::new();
    let head = format!("transport_code = '0102030405060708'\n{HOLDER}");
    shop.ok(&format!("purchase 1 {}", shop.card("own", &head, "")));
    shop.ok("sim new-card fm.json --profile profile.toml --cos fmcos");
    shop.ok("purchase 1 --card sim:fm.json");
    shop.ok(&format!(
        "card issue --profile profile.toml --serial {SERIAL} --simulate cards"
    ));

    // SmartCOS 6.1 and 6.2: the code opens the card, and controls its first key. The key's cipher and
    // MAC are PyCryptodome's.
    shop.ok("sim new-card blank.json --profile profile.toml --blank");
    let blank = Server::start(
        &shop,
        "sim serve blank.json --listen 127.0.0.1:0 --random 11223344",
    );
    shop.write(
        "script",
        "80E00000 0F FFFFFFFFFFFFFFFF FF01 F000000001 = 63C3
         80E00000 0F 0102030405060708 FF01 F000000001 = 9000
         80E00200 07 6F02050F800219 = 9000
         00840000 04 = 11223344 9000
         84D40000 1C 47EF41A3FFC468B7E58540CD01DFBEEA42EE11A853ADA306573D2DD7 = 9000",
    );
    shop.ok(&format!("apdu script --card tcp:{}", blank.address));
}

/// SmartCOS 6.1.
#[test]
fn a_profiles_short_log_is_given_ten_records() {
    let shop = Shop::new();
    let card = shop.card("short", HOLDER, "log_records = 2");
    for _ in 0..11 {
        shop.ok(&format!("purchase 1 {card}"));
    }
    let shown = shop.ok(&format!("card show {card}")).last();
    assert_eq!(shown["log"].as_array().unwrap().len(), 10);
}

/// SmartCOS 2.3: a variable-length file would refuse them.
#[test]
fn a_profiles_records_need_not_be_tag_length_and_value() {
    let shop = Shop::new();
    let file = "file = [{ sfi = 0x19, records = ['01 00 00 AA', '02 00 01'] }]";
    let card = shop.card("plain", HOLDER, file);
    shop.ok(&format!("compound 1 --write 19:010000BB {card}"));
    shop.run(&format!("compound 1 --write 19:020000 {card}"))
        .is(3, json!({ "reason": "record_locked" }));
    shop.write(
        "script",
        "00A4040009A00000000386980701\n00B201CC00 = 010000BB 9000\n00B202CC00 = 02000100 9000",
    );
    shop.ok(&format!("apdu script {card}"));
}

/// PSAM, table B1: ten bytes of serial, the version and the type.
#[test]
fn a_psams_file_0015_of_twelve_bytes_is_shown() {
    for too_long in ["6C0C", "6700"] {
        let shop = Shop::new();
        let file = bytes("00112233445566778899 02 03");
        let psam = Tampered::new(
            &shop.path("psam.json"),
            move |command, chip| match command {
                [0x00, 0xB0, 0x95, 0, le] => Some(match file.get(..usize::from(*le)) {
                    Some(data) => [data, &[0x90, 0x00]].concat(),
                    None => bytes(too_long),
                }),
                _ => chip.process(command),
            },
        );
        let shown = shop
            .ok(&format!("psam show --psam {}", psam.listen()))
            .last();
        assert_eq!(
            shown["identity"],
            json!({ "psam_serial": "00112233445566778899", "version": "02", "key_card_type": "03" }),
        );
    }
}

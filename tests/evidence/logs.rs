//! One purchase of 2.50, in the forms that other programs log it.

use crate::support::{Shop, bytes, holds, shared};
use serde_json::{Value, json};

const INITIALIZE: &str = "805001020B01000000FA3100000000070F";
const QUOTE: &str = "00000BB8002A000000010011C3A7E2";
const DEBIT: &str = "805401000F0000015E202612231015007B19D40C08";
const PROOF: &str = "5A66E1F03C82B947";

fn decode(log: &str) -> Vec<Value> {
    let shop = Shop::empty();
    shop.write("log", log);
    shop.ok("trace decode log").lines()
}

/// Checks that the log holds the purchase and nothing else, and returns the totals.
#[track_caller]
fn has_the_purchase(log: &str, verdict: &str) -> Value {
    let mut lines = decode(log);
    let totals = lines.pop().unwrap();
    assert_eq!(
        totals["transactions"].as_array().unwrap().len(),
        1,
        "{log}\n{lines:#?}"
    );
    assert_eq!(
        totals["transactions"][0]["verdict"], verdict,
        "{log}\n{lines:#?}"
    );
    let purchase = json!({
        "type": "06",
        "amount_fen": 0xFA,
        "card_counter": 0x2A,
        "terminal_id": "310000000007",
        "terminal_sequence": 0x15E,
        "time": "2026-12-23T10:15:00",
        "tac": (verdict == "approved").then_some("5A66E1F0"),
    });
    holds(totals["transactions"][0].clone(), purchase);
    let is_misread = |line: &Value| line["name"] == "UNKNOWN" || line["command"] == "";
    assert!(!lines.iter().any(is_misread), "{log}\n{lines:#?}");
    totals
}

#[test]
fn each_shared_log_holds_the_purchase() {
    for (name, exchanges, assumed) in [
        ("logcat-no-status", 3, 3),
        ("proxmark-apdu", 3, 0),
        ("proxmark-sniff", 3, 0),
        ("t0-wire", 6, 0),
    ] {
        let Some(log) = shared(&format!("data/logs/{name}.txt")) else {
            return;
        };
        let totals = json!({ "exchanges": exchanges, "statuses_assumed": assumed });
        holds(has_the_purchase(&log, "approved"), totals);
    }
}

#[test]
fn an_applications_log_is_read_by_what_each_command_returns() {
    // Each is the lines of one exchange, for the command C and the reply's data R.
    for (form, assumed) in [
        ("D/Till: sendApdu: {C}\nD/Till: apduResp: {R}", 2),
        (
            "10:15:00.1  4410  4467 D POS : 发送数据:{C}\n10:15:00.2  4410  4467 D POS : 指令返回:{R}",
            2,
        ),
        ("{C}\n{R}", 2),
        ("> {C}\n> {C}\n< {R}9000\n< {R}9000", 0),
        ("> {C}\n< {R}\n< {R}9000", 0),
        ("> {C}\n< {C}\n< {R}9000", 0),
        ("> {C}\n< {R}\nSW: 9000", 0),
        (
            "> {C}\n--> mac1 7B19D40C\nkey: 0102030405060708\n< {R}9000\n--> balance 00000BB8",
            0,
        ),
        ("> {C}\namount: 6985\n< {R}\n00000BB8\nrandom = 11C3A7E2", 2),
        ("< {C}\n> {R}9000", 0),
        ("--> {C}\n--> {R}9000", 0),
        (
            "[+] >>> {C}\n[+] <<< {R}9000\n[+] <<< status: 90 00 - Command successfully executed (OK).",
            0,
        ),
    ] {
        let exchange = |command, reply| form.replace("{C}", command).replace("{R}", reply);
        let log = format!(
            "{}\n{}",
            exchange(INITIALIZE, QUOTE),
            exchange(DEBIT, PROOF)
        );
        let totals = has_the_purchase(&log, "approved");
        assert_eq!(
            (&totals["exchanges"], &totals["statuses_assumed"]),
            (&json!(2), &json!(assumed)),
            "{log}"
        );
    }
}

#[test]
fn an_assumed_status_is_said_and_a_mac_that_looks_like_one_is_data() {
    let shop = Shop::empty();
    shop.write(
        "log",
        format!("> {INITIALIZE}\n< {QUOTE}\n> {DEBIT}\n< 5A66E1F03C829000"),
    );
    let text = shop.text("trace decode log").out;
    assert_eq!(text.matches("9000 is assumed").count(), 3, "{text}");
    // What it prints reads the same again.
    let debit = &decode(&text)[1];
    holds(
        debit.clone(),
        json!({ "status_assumed": true, "reply": "5A66E1F03C829000" }),
    );
}

#[test]
fn a_t0_wire_is_joined_and_its_pin_stays_hidden() {
    let log = format!(
        "<= 3B 02 90 00\n=> 00 20 00 00 03\n<= 20\n=> 24 68 13\n<= 60\n<= 90\n<= 00\n\
         => 805001020B\n<= 60\n<= 50\n=> 01000000FA\n<= 50\n=> 310000000007\n<= 60 60 61 0F\n\
         => 00C000000F\n<= C0 {QUOTE}\n<= 9000\n\
         => 805401000F\n<= AB\n=> 00\n<= 54\n=> 00015E202612231015007B19D40C\n<= 6108\n"
    );
    has_the_purchase(&log, "in_doubt");
    let log = format!("{log}=> 00C0000008\n<= C0\n<= 5A66E1F0\n<= 3C82B947\n<= 9000");
    holds(
        has_the_purchase(&log, "approved"),
        json!({ "exchanges": 5, "skipped": 1 }),
    );
    let lines = decode(&log);
    holds(
        lines[0].clone(),
        json!({ "command": "00200000", "status": "9000" }),
    );
    assert!(!json!(lines).to_string().contains("246813"));
}

/// A Proxmark's rows for these frames, each given its CRC and wrapped at 16 bytes.
fn sniffed(frames: &[(&str, String)]) -> String {
    let mut rows = String::new();
    for (source, frame) in frames {
        let mut frame = bytes(frame);
        let crc = crc::Crc::<u16>::new(&crc::CRC_16_ISO_IEC_14443_3_A).checksum(&frame);
        frame.extend(crc.to_le_bytes());
        for (row, part) in frame.chunks(16).enumerate() {
            let (time, source) = if row == 0 {
                ("1152", *source)
            } else {
                ("", "")
            };
            let data: String = part.iter().map(|byte| format!("{byte:02x}! ")).collect();
            rows += &format!("{time:>9} | {time:>9} | {source:3} |{data:64}|  ok |\n");
        }
    }
    rows
}

#[test]
fn a_sniff_is_read_through_cids_chains_waits_and_repeats() {
    let (first, rest) = DEBIT.split_at(20);
    let until_the_debit = sniffed(&[
        ("Rdr", "E081".into()),
        // An ATS whose length is also an I-block's control byte.
        ("Tag", "0A788070020000009000".into()),
        ("Rdr", format!("0A01{INITIALIZE}")),
        ("Tag", format!("1A01{QUOTE}")),
        ("Rdr", "AB01".into()),
        ("Tag", "0B019000".into()),
        ("Rdr", format!("1A01{first}")),
        ("Rdr", format!("1A01{first}")),
        ("Tag", "AA01".into()),
        ("Rdr", format!("0B01{rest}")),
        ("Tag", "FA0101".into()),
        ("Rdr", "FA0101".into()),
    ]);
    let reply = sniffed(&[("Tag", format!("0B01{PROOF}9000"))]);
    let (damaged, nak) = (
        reply.replace("5a!", "5b!"),
        sniffed(&[("Rdr", "BB01".into())]),
    );
    has_the_purchase(&format!("{until_the_debit}{damaged}"), "in_doubt");
    let log = format!("{until_the_debit}{damaged}{nak}{reply}{nak}{reply}");
    holds(
        has_the_purchase(&log, "approved"),
        json!({ "exchanges": 2 }),
    );
}

#[test]
fn only_a_whole_success_and_a_listed_refusal_are_clear() {
    let begun = format!("> {INITIALIZE}\n< {QUOTE}9000\n> {DEBIT}\n");
    has_the_purchase(&format!("{begun}< 9302"), "declined");
    for ending in [
        "",
        "< 6581",
        "< 5A66E1F0",
        "< 5A66E1F03C829000",
        "session key: 0102030405060708",
        &format!("timeout\n> {DEBIT}\n< 6901"),
        // Nothing says that this is the same card.
        &format!("> {INITIALIZE}\n< {QUOTE}9000"),
    ] {
        let ask =
            has_the_purchase(&format!("{begun}{ending}"), "in_doubt")["transactions"][0]["ask"]
                .to_string();
        assert!(
            ask.contains("805A000602002B08, and then 805A000602002A08"),
            "{ask}"
        );
        let command = "card prove --counter 42 --amount 2.50 --terminal 310000000007 --time 2026-12-23T10:15:00";
        assert!(ask.contains(command), "{ask}");
    }
}

#[test]
fn a_recovery_later_in_the_log_gives_the_terminals_own_verdict() {
    let shop = Shop::loaded();
    for (sale, fault, verdict) in [
        ("purchase 1", "after:debit-for-purchase", "approved"),
        ("purchase 2", "before:debit-for-purchase", "voided"),
        (
            "purchase 3 --link t0",
            "after:debit-for-purchase",
            "approved",
        ),
        ("load 4", "before:credit-for-load", "voided"),
        ("fuel 5", "after:debit-for-unlock", "approved"),
    ] {
        let tear = shop
            .run(&format!("{sale} --wait 0 --trace --fault card:{fault}"))
            .err;
        let last = |log: &str| {
            let totals = decode(log).pop().unwrap();
            totals["transactions"]
                .as_array()
                .unwrap()
                .last()
                .unwrap()
                .clone()
        };
        holds(last(&tear), json!({ "verdict": "in_doubt" }));
        let recovery = shop.run("recover --trace");
        let own = holds(recovery.last(), json!({ "status": verdict }));
        let same = json!({ "verdict": verdict, "tac": own["tac"], "card": own["card"] });
        holds(last(&(tear + &recovery.err)), same);
    }
}

#[test]
fn a_message_or_a_filled_buffer_is_never_taken_for_the_cards_reply() {
    for ending in [
        "recv timeout, card 3100000099887766",
        "recv: timeout after 9302 ms",
        "接收超时 3100000099887766",
        "recv: 5A66E1F03C829302",
        "recv: 0000000000000000",
    ] {
        let log = format!("send: {INITIALIZE}\nrecv: {QUOTE}9000\nsend: {DEBIT}\n{ending}");
        has_the_purchase(&log, "in_doubt");
    }
}

#[test]
fn lengths_times_and_durations_are_not_bytes() {
    for [before, after] in [["len=17 ", ""], ["", " 12 ms"], ["", " 10 bytes"]] {
        let line = |marker: &str, hex: &str| format!("{marker} {before}{hex}{after}\n");
        let sent = [INITIALIZE, DEBIT].map(|command| line("send", command));
        let received = [QUOTE, PROOF].map(|data| line("recv", &format!("{data} 90 00")));
        has_the_purchase(
            &[&sent[0], &received[0], &sent[1], &received[1]]
                .map(String::as_str)
                .concat(),
            "approved",
        );
    }
    let stamped = [
        INITIALIZE,
        &format!("{QUOTE}9000"),
        DEBIT,
        &format!("{PROOF}9000"),
    ]
    .map(|hex| format!("20261223101500 {hex}\n"));
    has_the_purchase(&stamped.concat(), "approved");
    if let Some(sniff) = shared("data/logs/proxmark-sniff.txt") {
        let each_row = |changed: fn(&str) -> String| sniff.lines().map(changed).collect::<String>();
        has_the_purchase(&each_row(|row| format!("10:15:00.120 {row}\n")), "approved");
        has_the_purchase(&each_row(|row| format!("{row}\n{row}\n")), "approved");
    }
}

#[test]
fn a_pin_behind_stray_bytes_is_not_shown() {
    for stray in ["02", "0A 00", "00 00 08"] {
        let shown = json!(decode(&format!(
            "> {stray} 00 20 00 00 03 24 68 13\n< 90 00"
        )))
        .to_string();
        assert!(!shown.contains("2468"), "{shown}");
    }
}

//! `trace decode` on the logs of pumps' and readers' lines. Meanings are those stated with each capture.

use crate::{
    captured_frames::{Captured, captured},
    support::{Shop, bytes, holds},
};
use serde_json::{Value, json};

/// What was decoded, and then the totals.
fn decode(log: &str, options: &str) -> (Vec<Value>, Value) {
    let shop = Shop::empty();
    shop.write("line.log", log);
    let mut lines = shop.ok(&format!("trace decode line.log {options}")).lines();
    let totals = lines.pop().unwrap();
    (lines, totals)
}

fn log_of(frames: &[Captured], [sent, received]: [&str; 2]) -> String {
    let line = |frame: &Captured| {
        let bytes: String = frame
            .bytes
            .iter()
            .map(|byte| format!(" {byte:02X}"))
            .collect();
        format!(
            "10:15:00.120 {}{bytes}\n",
            if frame.is_sent { sent } else { received }
        )
    };
    frames.iter().map(line).collect()
}

/// Each value of one name, wherever it is.
fn all_named(value: &Value, name: &str) -> Vec<Value> {
    let inside = |values: Vec<&Value>| {
        values
            .into_iter()
            .flat_map(|it| all_named(it, name))
            .collect()
    };
    match value {
        Value::Object(fields) if fields.contains_key(name) => vec![fields[name].clone()],
        Value::Object(fields) => inside(fields.values().collect()),
        Value::Array(items) => inside(items.iter().collect()),
        _ => Vec::new(),
    }
}

#[test]
fn each_captured_pump_frame_has_its_stated_figures_however_a_sniffer_labels_its_channels() {
    for protocol in ["dart", "two-wire"] {
        let frames = captured(protocol);
        for labels in [["TX", "RX"], ["<", ">"]] {
            let (decoded, totals) = decode(&log_of(&frames, labels), "");
            holds(
                totals,
                json!({ "frames": frames.len(), "spoilt": 0, "skipped": 0 }),
            );
            for (frame, decoded) in frames.iter().zip(decoded) {
                assert_eq!(decoded["sent"], frame.is_sent, "{decoded}");
                let mut amounts = all_named(&frame.meaning, "amount");
                amounts.extend(all_named(&frame.meaning, "running_amount"));
                assert_eq!(all_named(&decoded, "amount"), amounts, "{decoded}");
                for name in ["volume", "price", "preset_amount", "nozzle"] {
                    let stated = all_named(&frame.meaning, name);
                    assert!(
                        all_named(&decoded, name).starts_with(&stated),
                        "{name} of {decoded}"
                    );
                }
            }
        }
    }
}

#[test]
fn a_dart_line_with_no_arrows_is_read_by_its_polls_whatever_its_line_breaks() {
    let log = "52 20 FA 52 3B 01 01\n05 24 BB 03 FA 52 CB FA\n52 30 01 01 05 26 9F 03 FA\n\
               52 20 FA 52 3B 01 01 05 24 BB 03 FA\n52 35 02 08 00 00 00 05 00 00 05 51 DE AD 03 FA";
    let (frames, totals) = decode(log, "");
    holds(
        frames[1].clone(),
        json!({ "sent": false, "parts": [{ "status": "completed" }] }),
    );
    holds(
        frames[2].clone(),
        json!({ "sent": true, "name": "acknowledge", "fields": { "pump": 3, "number": 11 } }),
    );
    holds(
        frames[3].clone(),
        json!({ "sent": true, "parts": [{ "command": "reset" }] }),
    );
    holds(frames[5].clone(), json!({ "name": "repeated block" }));
    holds(frames[6].clone(), json!({ "name": "spoilt", "parts": [] }));
    holds(totals, json!({ "frames": 7, "spoilt": 1, "exchanges": 0 }));
}

#[test]
fn a_two_wire_line_is_read_with_its_echo_or_as_one_stream() {
    let echoed = "> 02\n< 02 62\n> 62\n< 62 E7 E3 E2 E6 E0 E0";
    for log in [echoed, "02 62 62 E7 E3 E2 E6 E0 E0"] {
        let (frames, _) = decode(log, "--protocol two-wire");
        let names = Vec::from_iter(frames.iter().map(|frame| frame["name"].as_str().unwrap()));
        assert_eq!(
            names,
            ["ask status", "idle", "ask running amount", "running amount"]
        );
        assert_eq!(frames[3]["fields"]["amount"], 6237);
    }
}

#[test]
fn each_captured_reader_frame_is_named_and_a_psams_reset_is_read() {
    let frames = captured("pn532");
    let (mut decoded, totals) = decode(&log_of(&frames, ["", ""]), "");
    holds(totals, json!({ "frames": frames.len(), "spoilt": 0 }));
    decoded.retain(|line| line["protocol"] == "pn532");
    for (frame, decoded) in frames.iter().zip(decoded) {
        let uid = |fields: &Value| fields["uid"].as_str().map(bytes);
        let stated = frame.meaning["command"].as_str().unwrap_or("acknowledge");
        assert_eq!(
            (decoded["name"].as_str(), uid(&decoded["fields"])),
            (Some(stated), uid(&frame.meaning))
        );
    }
    for reset in captured("t0") {
        let stated = reset.meaning.clone();
        let (_, totals) = decode(&log_of(&[reset], ["", "RX"]), "");
        holds(
            totals["resets"][0].clone(),
            json!({ "protocol": "T=0", "historical": stated["historical"].as_str().unwrap().replace(' ', "") }),
        );
    }
}

/// By the PN532's user manual, 6.2.1.1.
fn pn532_frame(data: &str) -> String {
    let data = bytes(data);
    let (length, sum) = (
        data.len(),
        data.iter().map(|byte| usize::from(*byte)).sum::<usize>(),
    );
    let data: String = data.iter().map(|byte| format!("{byte:02X}")).collect();
    format!(
        "0000FF{length:02X}{:02X}{data}{:02X}00\n0000FF00FF00\n",
        256 - length,
        (256 - sum % 256) % 256
    )
}

#[test]
fn the_apdus_inside_a_readers_frames_get_their_verdict_and_no_secret_is_shown() {
    let before = [
        "D44001 6004 A1B2C3D4E5F6 901F2AA4",
        "D54100",
        "D44001 0020000003 246813",
        "D54100 9000",
        "D44001 805001020B01000000FA3100000000070F",
        "D54140 00000BB8002A0000",
        "D44001",
        "D54100 00010011C3A7E2 9000",
        "D44001 805401000F0000015E202612231015007B19D40C08",
    ];
    for (ending, verdict) in [
        ("D54100 5A66E1F03C82B947 9000", "approved"),
        ("D54101", "in_doubt"),
    ] {
        let log: String = before
            .into_iter()
            .chain([ending])
            .map(pn532_frame)
            .collect();
        let (decoded, totals) = decode(&log, "");
        holds(
            totals["transactions"][0].clone(),
            json!({ "verdict": verdict, "amount_fen": 250, "card_counter": 42 }),
        );
        assert_eq!(totals["exchanges"], 3);
        let shown = json!(decoded).to_string();
        assert!(
            !shown.contains("A1B2C3") && !shown.contains("246813"),
            "{shown}"
        );
    }
}

#[test]
fn a_phoenix_lines_echo_is_no_reply() {
    let log = "TX 00 20 00 00 03\nRX 00 20 00 00 03 20\nTX 24 68 13\nRX 24 68 13 90 00\n\
               TX 80 5C 00 02 04\nRX 80 5C 00 02 04 5C 00 00 0B B8 90 00\n\
               TX 80 54 01 00 0F\nRX 80 54 01 00 0F\nRX 54\n\
               TX 00 00 01 5E 20 26 12 23 10 15 00 7B 19 D4 0C\nRX 00 00 01 5E 20 26 12 23 10 15 00 7B 19 D4 0C\nRX 61 08\n\
               TX 00 C0 00 00 08\nRX 00 C0 00 00 08 C0 5A 66 E1 F0 3C 82 B9 47 90 00";
    let (decoded, totals) = decode(log, "");
    holds(
        decoded[0].clone(),
        json!({ "command": "00200000", "status": "9000" }),
    );
    assert_eq!(decoded[1]["reply_fields"]["balance_fen"], 3000);
    holds(
        totals["transactions"][0].clone(),
        json!({ "verdict": "approved", "tac": "5A66E1F0" }),
    );
    assert!(!json!(decoded).to_string().contains("246813"));
}

#[test]
fn an_fm1208s_commands_are_named_and_its_transport_code_is_not_shown() {
    let (decoded, _) = decode(
        "> 800E000000\n< 9000\n> 80E03F000D38FFFFF0F0011122334455667788\n< 9000",
        "",
    );
    assert_eq!(
        [&decoded[0]["name"], &decoded[1]["command"]],
        ["ERASE DF", "80E03F00"]
    );
}

#[test]
fn each_sniffers_layout_gives_the_same_frames() {
    let (poll, block) = ("52 20 FA", "52 3D 03 04 01 10 00 12 19 E1 03 FA");
    for log in [
        format!("PC->PUMP (3 bytes): {poll}\nPUMP->PC (12 bytes): {block}"),
        format!("TERMINAL -> PUMP: {poll}\nPUMP -> TERMINAL: {block}"),
        format!("[10:15:00.120]发→◇{poll} □\n[10:15:00.150]收←◆{block} □"),
        format!(
            "> 2026/12/23 10:15:00.123456  length=3 from=10 to=12\n {poll}\n< 2026/12/23 10:15:00.153456  length=12 from=20 to=31\n {block}"
        ),
        "00000000  52 20 fa 52 3d 03 04 01  10 00 12 19 e1 03 fa     |R .R=..........|\n0000000f"
            .into(),
        "00000000: 5220 fa52 3d03 0401 1000 1219 e103 fa    R .R=..........".into(),
    ] {
        let (frames, totals) = decode(&log, "");
        assert_eq!(
            (&totals["frames"], &totals["spoilt"]),
            (&json!(2), &json!(0)),
            "{log}"
        );
        holds(
            frames[1].clone(),
            json!({ "sent": false, "parts": [{ "nozzle": 2, "lifted": true, "price": 11_000 }] }),
        );
    }
}

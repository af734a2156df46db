//! The product against published bytes: vectors, traces of real cards, and a tutorial's script.

use crate::{
    scenarios::blank_card,
    support::{Server, Shop, Tampered, bytes, holds, shared},
};
use fenpos_cos::{Dice, Simulator};
use fenpos_iso7816::Chip;
use fenpos_pboc::{
    Algorithm, Block, Cipher, Key, TransactionType, Wire,
    formula::{self, Change, Offline, Online},
    secure,
};
use serde_json::{Value, json};

fn entries(name: &str) -> Vec<Value> {
    shared(name).map_or_else(Vec::new, |text| serde_json::from_str(&text).unwrap())
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn wire<T: Wire>(value: &Value) -> T {
    T::decode(&bytes(text(value))).unwrap()
}

/// Every result that the product has a formula for.
fn results(kind: &str, inputs: &Value) -> Vec<(&'static str, Vec<u8>)> {
    let key = |name: &str| text(&inputs[name]).parse::<Key>().ok();
    let (cipher, data) = (
        |name: &str| Cipher::des(&key(name).unwrap()),
        bytes(text(&inputs["data"])),
    );
    let block = |name: &str| {
        Block::take(&mut [bytes(text(&inputs[name])), vec![0; 8]].concat().as_slice()).unwrap()
    };
    let tac_key = key("tac_key").unwrap_or_else(Key::factory);
    let (tac, folded) = (
        Cipher::for_tac(Algorithm::Des, &tac_key),
        ("tac_session_key", tac_key.folded().expose().to_vec()),
    );
    match kind {
        "load" => {
            let (kind, change) = (wire(&inputs["type"]), Change::Load(wire(&inputs["amount"])));
            let load = Online {
                kind,
                change,
                balance: wire(&inputs["balance"]),
                counter: wire(&inputs["online_seq"]),
                terminal: wire(&inputs["terminal_id"]),
            };
            let key = cipher("load_key").session_key(formula::online_session_input(
                wire(&inputs["random"]),
                load.counter,
            ));
            let (session, when) = (
                Cipher::des(&key),
                text(&inputs["datetime"]).parse().unwrap_or_default(),
            );
            let macs = [
                ("mac1", session.mac(&load.mac1_input())),
                ("mac2", session.mac(&load.mac2_input(when))),
                ("tac", tac.mac(&load.proof_input(when).unwrap())),
            ];
            let rest = [
                ("session_key", key.expose().to_vec()),
                ("new_balance", load.new_balance().unwrap().encode()),
                folded,
            ];
            macs.map(|(name, mac)| (name, mac.encode()))
                .into_iter()
                .chain(rest)
                .collect()
        }
        "purchase" => {
            let (amount, sequence, when) = (
                wire(&inputs["amount"]),
                wire(&inputs["terminal_seq"]),
                wire(&inputs["datetime"]),
            );
            let sale = Offline {
                kind: wire::<TransactionType>(&inputs["type"]),
                amount,
                terminal: wire(&inputs["terminal_id"]),
                sequence,
                when,
            };
            let key = cipher("purchase_key").session_key(formula::offline_session_input(
                wire(&inputs["random"]),
                wire(&inputs["offline_seq"]),
                sequence,
            ));
            let session = Cipher::des(&key);
            let macs = [
                ("mac1", session.mac(&sale.mac1_input())),
                ("mac2", session.mac(&Offline::mac2_input(amount))),
                ("tac", tac.mac(&sale.tac_input())),
            ];
            macs.map(|(name, mac)| (name, mac.encode()))
                .into_iter()
                .chain([("session_key", key.expose().to_vec()), folded])
                .collect()
        }
        "external_auth" => vec![(
            "cryptogram",
            cipher("key").cryptogram(block("challenge")).encode(),
        )],
        "encrypt" => vec![(
            "ciphertext",
            cipher("key").cryptogram(block("data")).encode(),
        )],
        "mac" | "retail_mac" => ["mac", "mac8"]
            .map(|name| (name, cipher("key").mac_from(block("iv"), &data).encode()))
            .into(),
        "diversify" => {
            let child = key("master_key")
                .unwrap()
                .diversified(Algorithm::Des, &[wire(&inputs["factors"][0])]);
            // An ARQC is the retail MAC under the child key diversified again, by the ATC.
            let atc = [vec![0; 6], bytes(text(&inputs["atc"])), vec![0; 2]].concat();
            let halves =
                [atc[..8].to_vec(), [&atc[..6], &[!atc[6], !atc[7]]].concat()].map(|half| {
                    Cipher::des(&child)
                        .cryptogram(Block::decode(&half).unwrap())
                        .0
                });
            vec![
                ("key", child.expose().to_vec()),
                (
                    "arqc",
                    Cipher::des(&Key::double(halves[0], halves[1]))
                        .mac(&data)
                        .encode(),
                ),
            ]
        }
        "write_key" => {
            let (header, ciphertext) = (
                bytes(text(&inputs["header"])).try_into().unwrap(),
                secure::encipher(&cipher("key"), &bytes(text(&inputs["plaintext"]))),
            );
            let input = secure::mac_input(header, &ciphertext);
            let mac = cipher("key").mac_from(block("challenge"), &input).encode();
            vec![
                ("ciphertext", ciphertext),
                ("apdu", [input, mac.clone()].concat()),
                ("mac", mac),
            ]
        }
        "sm4" => {
            let mut block = data;
            Cipher::new(Algorithm::Sm4, &key("key").unwrap()).encrypt(&mut block);
            vec![("ciphertext", block)]
        }
        other => panic!("no formula for {other}"),
    }
}

#[test]
fn every_vector_reproduces() {
    for vector in entries("data/vectors.json") {
        let results = results(text(&vector["kind"]), &vector["inputs"]);
        for (name, expected) in vector["expected"].as_object().unwrap() {
            // PBOC keeps the first four bytes of a MAC.
            let expected = if ["mac8", "arqc"].contains(&name.as_str()) {
                &text(expected)[..8]
            } else {
                text(expected)
            };
            let found = results
                .iter()
                .find(|(found, _)| found == name)
                .map(|(_, value)| hex::encode_upper(value));
            assert_eq!(
                found.as_deref(),
                Some(expected),
                "{name} of {}",
                vector["id"]
            );
        }
    }
}

#[test]
fn the_simulator_gives_the_real_cards_macs_and_tacs() {
    let (vectors, shop) = (entries("data/vectors.json"), Shop::new());
    let key = "00112233445566778899AABBCCDDEEFF";
    shop.write("profile.toml", format!("{}[[application]]\nkind = 'purse'\nkeys = {{ load = '{key}', purchase = '{key}', tac = '{key}' }}", crate::support::HOLDER));
    shop.ok("sim new-card real.json --profile profile.toml");
    for vector in vectors
        .iter()
        .filter(|vector| ["deng-ep-load", "deng-ep-purchase"].contains(&text(&vector["id"])))
    {
        let card = Server::start(
            &shop,
            &format!(
                "sim serve real.json --listen 127.0.0.1:0 --random {}",
                text(&vector["inputs"]["random"])
            ),
        );
        let mut script =
            "00A4040009A00000000386980701 = 9000\n0020000003123456 = 9000\n".to_owned();
        for exchange in vector["apdus"].as_array().unwrap() {
            // That card's purchase key has version 00, and ours 01.
            script += &format!(
                "{} = {}\n",
                text(&exchange["c"]),
                text(&exchange["r"]).replace("0000584633C9", "0100584633C9")
            );
        }
        shop.write("script", script);
        let last = shop
            .ok(&format!("apdu script --card tcp:{}", card.address))
            .last();
        assert_eq!(last["reply_fields"]["tac"], vector["expected"]["tac"]);
    }
}

fn decode(shop: &Shop, exchanges: &Value, options: &str) -> Vec<Value> {
    // Where a source leaves the second GET BALANCE out, it is the one for the overdraft.
    let line = |exchange: &Value| {
        format!(
            "> {}\n< {}\n",
            exchange["c"].as_str().unwrap_or("805C020204"),
            text(&exchange["r"])
        )
    };
    shop.write(
        "log",
        exchanges
            .as_array()
            .unwrap()
            .iter()
            .map(line)
            .collect::<String>(),
    );
    shop.ok(&format!("trace decode log {options}")).lines()
}

#[test]
fn every_transcript_verifies_in_the_decoder() {
    let shop = Shop::empty();
    for vector in entries("data/vectors.json")
        .iter()
        .filter(|vector| vector["apdus"].is_array())
    {
        let inputs = &vector["inputs"];
        let keys = [
            ("load", "load_key"),
            ("purchase", "purchase_key"),
            ("tac", "tac_key"),
            ("external_auth", "key"),
            ("internal_auth", "key"),
            ("maintenance", "key"),
        ];
        let keys = keys.map(|(role, name)| {
            inputs[name]
                .as_str()
                .map(|key| format!("{role} = '{}'\n", key.repeat(32 / key.len())))
                .unwrap_or_default()
        });
        shop.write(
            "keys.toml",
            format!("version = 1\n[card]\n{}", keys.concat()),
        );
        let decoded = decode(&shop, &vector["apdus"], "--keys keys.toml --card-keys");
        let checked: Vec<&Value> = decoded
            .iter()
            .filter_map(|line| line["checks"].as_array())
            .flatten()
            .map(|check| &check["computed"])
            .collect();
        let sent = vector["apdus"].to_string();
        let results = vector["expected"]
            .as_object()
            .unwrap()
            .iter()
            .filter(|(name, value)| *name != "new_balance" && sent.contains(text(value)));
        let results: Vec<&Value> = results.map(|(_, value)| value).collect();
        assert_eq!(checked, results, "{}", vector["id"]);
    }
}

/// Our name for what a source says, and its value in our spelling. `None` for a remark.
fn in_our_words(
    name: &str,
    said: &Value,
    is_type_code: bool,
) -> Option<(Vec<&'static str>, String)> {
    let value = said
        .as_str()
        .map_or_else(|| said.to_string(), str::to_owned);
    let number = || u64::from_str_radix(&value, 16).unwrap().to_string();
    let date = || format!("{}-{}-{}", &value[..4], &value[4..6], &value[6..]);
    Some(match name {
        "meaning" | "unit" | "layout" | "types" | "rule" | "file" | "9F0C" | "amount_unit"
        | "name_bytes" | "id_number_bytes" => return None,
        "card_number" if value.starts_with("bytes") => (vec!["card_number"], "A3000001".into()),
        "type" if !is_type_code => (vec!["type"], "02 (purse load)".into()),
        "type" => (vec!["type"], format!("{value} (compound purchase)")),
        "card_type" => (vec!["card_type"], value[..2].into()),
        "seq" => (vec!["counter"], number()),
        "amount" => (vec!["amount_fen"], number()),
        "start" | "issue" => (vec!["start"], date()),
        "expiry" => (vec!["expiry"], date()),
        "datetime" => (vec!["time"], value.replace(' ', "T")),
        "card_number" => (vec!["card_number", "serial"], value),
        "df_name" => (vec!["name"], value),
        "aid" => (vec!["application"], value),
        "dir_sfi" => (vec!["directory_file"], value),
        "terminal" => (vec!["terminal_id"], value),
        "debit_fen" => (vec!["amount_fen"], value),
        "displayed_balance_fen" => (vec!["owned_fen"], value),
        "algorithm_id" => (vec!["algorithm"], value),
        same => (vec![String::leak(same.into())], value),
    })
}

#[test]
fn every_trace_decodes_to_what_its_source_says() {
    let shop = Shop::empty();
    for trace in entries("data/card-traces.json") {
        let decoded = decode(&shop, &trace["exchanges"], "");
        for (at, exchange) in trace["exchanges"].as_array().unwrap().iter().enumerate() {
            assert!(
                decoded[at]["name"] != "UNKNOWN" && decoded[at]["reply_fields"] != json!({}),
                "{}: {}",
                trace["id"],
                decoded[at]
            );
            for (name, said) in exchange["source_says"].as_object().into_iter().flatten() {
                let Some((names, expected)) = in_our_words(name, said, text(said).len() == 2)
                else {
                    continue;
                };
                // What is owned is known only after the second GET BALANCE.
                let fields = &decoded[at + usize::from(names == ["owned_fen"])]["reply_fields"];
                let found = names
                    .iter()
                    .map(|name| &fields[name])
                    .find(|found| !found.is_null())
                    .unwrap_or(&Value::Null);
                let found = found
                    .as_str()
                    .map_or_else(|| found.to_string(), str::to_owned);
                assert!(
                    found == expected || (name == "card_number" && found.ends_with(&expected)),
                    "{name} of {}: {fields}",
                    trace["id"]
                );
            }
        }
    }
}

/// Each trace as a card that knows only the commands of that trace.
#[test]
fn card_show_reads_the_published_cards() {
    let (traces, shop) = (entries("data/card-traces.json"), Shop::new());
    let cards = [
        (
            "bus-card-3100-2016",
            json!({ "serial": "31003100000020000001", "balance_fen": 5832 }),
            1,
        ),
        ("etc-yunnan", json!({ "serial": "53010000000000001108" }), 0),
        (
            "etc-heilongjiang-card",
            json!({ "serial": "23011305230902000011" }),
            0,
        ),
        (
            "tunion-shanghai",
            json!({ "serial": "03104770040067000001", "balance_fen": 0 }),
            2,
        ),
        ("tunion-a", json!({ "balance_fen": 740 }), 10),
        ("tunion-unused", json!({ "balance_fen": 0 }), 0),
        ("shenzhen-tong", json!({ "balance_fen": 5710 }), 0),
        (
            "beijing-yikatong",
            json!({ "serial": "1000751511000001" }),
            0,
        ),
        ("lingnan-tong", json!({ "serial": "5100000756000001" }), 0),
    ];
    for (trace, (_, expected, log)) in traces
        .iter()
        .filter_map(|trace| Some((trace, cards.iter().find(|card| trace["id"] == card.0)?)))
    {
        let exchanges: Vec<[Vec<u8>; 2]> = trace["exchanges"]
            .as_array()
            .unwrap()
            .iter()
            .map(|pair| [pair["c"].as_str().unwrap_or("805C020204"), text(&pair["r"])].map(bytes))
            .collect();
        let card = Tampered::new(&shop.path("card.json"), move |command, _| {
            let selects = |[known, reply]: &&[Vec<u8>; 2]| {
                let name = &command[5..5 + usize::from(command[4])];
                known[1] == 0xA4
                    && (known[5..].starts_with(name)
                        || fenpos_iso7816::tlv::find(reply, 0x84) == Some(name))
            };
            let known = exchanges.iter().find(|pair| {
                if command[1] == 0xA4 {
                    selects(pair)
                } else {
                    pair[0][..4] == command[..4]
                }
            });
            Some(known.map_or_else(|| bytes("6A82"), |[_, reply]| reply.clone()))
        });
        let shown = holds(
            shop.ok(&format!("card show --card {}", card.listen()))
                .last(),
            expected.clone(),
        );
        assert_eq!(shown["log"].as_array().unwrap().len(), *log, "{shown}");
    }
}

/// The commands of the tutorial's personalisation, as printed, with each XX of a key as 11.
fn tutorial_commands() -> Vec<Vec<u8>> {
    let text = shared("specs/cpu-sam-tutorial.txt").unwrap_or_default();
    let script = text
        .split("发卡过程")
        .nth(1)
        .and_then(|rest| rest.split("交易过程").next())
        .unwrap_or_default();
    let command = |printed: &str| {
        let printed = fenpos_input::narrow(printed).replace("XX", "11");
        let outside = printed.split('(').enumerate().map(|(at, piece)| {
            if at == 0 {
                piece
            } else {
                piece.split_once(')').map_or("", |(_, after)| after)
            }
        });
        let digits: String = outside
            .flat_map(str::chars)
            .filter(|c| !c.is_whitespace() && *c != ':')
            .take_while(char::is_ascii_hexdigit)
            .collect();
        bytes(&digits)
    };
    script
        .rsplit_once('\n')
        .unwrap_or_default()
        .0
        .split("命令")
        .skip(1)
        .map(command)
        .collect()
}

#[test]
fn the_tutorials_script_runs_as_printed_and_with_its_two_slips_mended_loads_and_pays() {
    let commands = tutorial_commands();
    if commands.is_empty() {
        return;
    }
    assert_eq!(commands.len(), 18);
    for is_mended in [false, true] {
        let mut card = Simulator::in_memory(blank_card());
        card.set_dice(Dice::Loaded(vec![0x11, 0x22, 0x33, 0x44]));
        card.power_on().unwrap();
        for mut command in commands.clone() {
            match command[..] {
                [_, 0xE8, _, _, _, _, _, _, 7, ..] if is_mended => command[8] = 2,
                [_, 0xE8, _, _, _, 2, _, _, 0, ..] if is_mended => command[5] = 1,
                _ => {}
            }
            assert_eq!(
                card.process(&command).unwrap(),
                [0x90, 0],
                "{}",
                hex::encode_upper(&command)
            );
        }
        card.power_on().unwrap();
        // The cryptogram and the MACs are PyCryptodome's, for a key of sixteen 11s.
        let mut status = |command: &str| {
            hex::encode_upper(
                card.process(&bytes(command))
                    .unwrap()
                    .last_chunk::<2>()
                    .unwrap(),
            )
        };
        let load = [
            "00A40000022F01",
            "00200000021234",
            "0084000008",
            "008200010864BE2E84E8C05905",
            "805000020B0100001000000000000001",
            "805200000B200110011200005C622D01",
        ];
        let purchase = [
            "00200000021234",
            "805001020B0100000001000000000001",
            "805401000F000000012001100112000057E9A6B4",
        ];
        let statuses = (load.map(&mut status), purchase.map(&mut status));
        match is_mended {
            true => assert_eq!(
                statuses,
                (["9000"; 6].map(String::from), ["9000"; 3].map(String::from))
            ),
            false => assert_eq!(
                (statuses.0[5].as_str(), statuses.1[1].as_str()),
                ("9403", "9403")
            ),
        }
    }
}

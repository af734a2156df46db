//! The same stories with the issuer embedded, behind a host on SQLite, and behind one on PostgreSQL.

use crate::{
    bank::Bank,
    support::{Cluster, Http, Server, Shop, holds, tool},
};
use serde_json::json;
use std::process::Command;

fn text(value: &serde_json::Value) -> &str {
    value.as_str().unwrap()
}

fn holder_accounts_pay_loads_and_cannot_be_overdrawn(bank: &Bank) {
    let (desk, shop) = (&bank.desk, bank.station("书店"));
    desk.run("issuer fund H 50 --reference R1")
        .fails(1, "open it first");
    desk.ok("issuer open-account H");
    for _ in 0..2 {
        desk.run("issuer fund H 50 --reference R1")
            .is(0, json!({ "balance_fen": 5000 }));
    }
    shop.ok("load 30 --holder H");
    shop.run("load 30 --holder H")
        .is(3, json!({ "reason": "holder_funds" }));
    shop.ok("unload 5 --account fuel --holder H");
    shop.ok("purchase 12.50");
    shop.run("settle")
        .is(0, json!({ "accepted": 3, "rejected": 0, "pending": 0 }));
    assert_eq!(
        [desk.ledger("holder:H"), desk.ledger("merchant:书店")],
        [2500, 1250]
    );
    let purchases = desk
        .ok("issuer settlement")
        .lines()
        .into_iter()
        .find(|row| row["purpose"] == "purchase")
        .unwrap();
    holds(
        purchases,
        json!({ "merchant": "书店", "terminal": shop.terminal(), "count": 1, "amount_fen": 1250 }),
    );
    let sheet = desk.text("issuer settlement --csv").out;
    assert!(
        sheet.starts_with("\u{FEFF}merchant,terminal,purpose,count,amount\r\n书店,")
            && sheet.contains(",purchase,1,12.50\r\n"),
        "{sheet}"
    );
}

fn a_card_locked_at_one_station_is_completed_at_another(bank: &Bank) {
    for (unlock, kind) in [("unlock", "unlock"), ("unlock --online", "online_unlock")] {
        let (first, second) = (bank.station(kind), bank.station("second"));
        let card = first.card_option();
        first
            .run("fuel 30 --wait 0 --fault card:before:debit-for-unlock")
            .is(4, json!({ "status": "owed" }));
        let refused = second
            .run(&format!("fuel 1 {card}"))
            .is(3, json!({ "reason": "card_locked" }));
        assert!(text(&refused["message"]).contains(&first.terminal()));
        first.run("settle").is(0, json!({ "pending": 1 }));
        second.run(&format!("{unlock} {card}")).is(
            0,
            json!({ "kind": kind, "amount_fen": 3000, "balance_fen": 47_000 }),
        );
        second.ok("settle");
        first.run("settle").is(0, json!({ "pending": 0 }));
        first.run("journal").is(0, json!({ "status": "approved" }));
        assert_eq!(bank.desk.ledger(&format!("merchant:{kind}")), 3000);
    }
}

fn a_debit_for_fuel_that_an_operator_had_waived_is_listed(bank: &Bank) {
    let (first, second) = (bank.station("waived"), bank.station("second"));
    let (card, torn) = (first.card_option(), "--wait 0 --fault card:before");
    second
        .run(&format!("fuel 1 {card} {torn}:grey-lock"))
        .is(4, json!({ "status": "in_doubt" }));
    first.run(&format!("fuel 30 --order F {torn}:debit-for-unlock"));
    for shop in [&second, &first] {
        shop.ok("settle");
    }
    let unlock = second
        .run(&format!("unlock {card}"))
        .is(0, json!({ "amount_fen": 3000 }));
    first.ok("resolve F --not-paid --by Operator --reason cash");
    for shop in [&first, &second] {
        shop.ok("settle");
    }
    bank.desk.run("issuer parked").is(
        0,
        json!({ "id": unlock["id"], "reason": "debited_after_waiver" }),
    );
    bank.desk.ok(&format!(
        "issuer decide {} --paid --by Operator --reason refunded",
        text(&unlock["id"])
    ));
}

fn a_clone_is_parked_and_denied_and_a_gap_is_listed(bank: &Bank) {
    let (desk, shop, silent) = (&bank.desk, bank.station("cloned"), bank.station("silent"));
    let serial = shop.ok("load 100").last()["card"].clone();
    shop.write("clone.json", shop.read("card.json"));
    shop.ok("purchase 1");
    silent.ok(&format!("purchase 1 {}", shop.card_option()));
    shop.ok("purchase 1");
    let cloned = shop.ok("purchase 2 --card sim:clone.json").last();
    shop.run("settle")
        .is(0, json!({ "accepted": 3, "rejected": 1, "pending": 0 }));
    desk.run("issuer parked")
        .is(0, json!({ "id": cloned["id"], "reason": "clone" }));
    desk.run("issuer gaps").is(
        0,
        json!({ "card": serial, "first_missing": 1, "last_missing": 1 }),
    );
    shop.run("purchase 1")
        .is(3, json!({ "reason": "card_denied" }));
    desk.run(&format!(
        "issuer decide {} --paid --by Operator --reason goodwill",
        text(&cloned["id"])
    ))
    .is(0, json!({ "state": "booked" }));
    assert_eq!(
        (
            desk.ok("issuer parked").lines().len(),
            desk.ledger("merchant:cloned")
        ),
        (0, 400)
    );
    desk.ok(&format!("issuer allow {}", text(&serial)));
    shop.ok("settle");
    shop.ok("purchase 1");
}

fn a_doubt_is_voided_when_another_record_takes_its_counter(bank: &Bank) {
    let (shop, other) = (bank.station("torn"), bank.station("other"));
    shop.ok("load 10");
    let torn = shop
        .run("purchase 2 --wait 0 --fault card:before:debit-for-purchase")
        .last();
    shop.run("settle").is(0, json!({ "pending": 1 }));
    bank.desk
        .run("issuer doubts")
        .is(0, json!({ "id": torn["id"] }));
    other.ok(&format!("purchase 2 {}", shop.card_option()));
    other.ok("settle");
    holds(
        shop.ok("settle").lines().remove(0),
        json!({ "id": torn["id"], "status": "voided" }),
    );
}

fn a_terminal_with_no_network_settles_by_file(bank: &Bank) {
    let (desk, shop) = (&bank.desk, bank.station("offline"));
    let serial = shop.ok("load 10").last()["card"].clone();
    shop.ok("purchase 1");
    let forged = shop.ok("purchase 2").last();
    shop.run("batch export out.jsonl")
        .is(0, json!({ "exported": 3 }));
    desk.write(
        "in.jsonl",
        format!(
            "{}not a record\n",
            shop.read("out.jsonl")
                .replace(text(&forged["tac"]), "00000000")
        ),
    );
    desk.write("lost.csv", format!("卡号\n{}\n", text(&serial)));
    desk.run("issuer deny --file lost.csv")
        .is(0, json!({ "changed": 1 }));
    for receipts in ["first.jsonl", "again.jsonl"] {
        desk.run(&format!("batch import in.jsonl --receipts {receipts}"))
            .is(0, json!({ "accepted": 2, "rejected": 2 }));
    }
    assert_eq!(
        (
            desk.ledger("merchant:offline"),
            desk.ok("issuer parked").lines().len()
        ),
        (100, 2)
    );
    shop.run(&format!(
        "batch acknowledge {}",
        desk.path("again.jsonl").display()
    ))
    .is(0, json!({ "accepted": 2, "rejected": 1, "pending": 0 }));
    shop.run("purchase 1")
        .is(3, json!({ "reason": "card_denied" }));
    desk.write("cut.jsonl", shop.read("out.jsonl").lines().next().unwrap());
    desk.run("batch import cut.jsonl --receipts none.jsonl")
        .fails(1, "cut short");
}

fn a_torn_lock_or_unlock_beside_a_decided_sale_leaves_the_doubts(bank: &Bank) {
    let torn = "--wait 0 --fault card:before";
    let lists = || ["issuer doubts", "issuer parked"].map(|list| bank.desk.ok(list).out);
    let before = lists();
    for verdict in ["--paid", "--not-paid"] {
        for unlock in ["unlock", "unlock --online"] {
            let [seller, stale, last] = ["seller", "stale", "last"].map(|name| bank.station(name));
            let card = seller.card_option();
            stale.run(&format!("fuel 1 {card} {torn}:grey-lock"));
            seller.run(&format!("fuel 30 --order F {torn}:debit-for-unlock"));
            seller.ok("settle");
            // The card never comes back to the stale station, where both stay in doubt.
            stale.run(&format!("unlock {card} {torn}:debit-for-unlock"));
            let other = bank.station("stale-online");
            other.run(&format!("unlock --online {card} {torn}:grey-unlock"));
            seller.ok(&format!("resolve F {verdict} --by Operator --reason gone"));
            for shop in [&stale, &other, &seller] {
                shop.ok("settle");
            }
            last.ok(&format!("{unlock} {card}"));
            last.ok("settle");
            let case = format!("{verdict}, {unlock}");
            assert_eq!(lists(), before, "{case}");
            for shop in [&stale, &other] {
                shop.run("settle").is(0, json!({ "pending": 0 }));
            }
        }
    }
    assert_eq!(bank.desk.ledger("merchant:seller"), 2 * 3000);
}

fn a_restored_terminal_learns_its_own_orders_and_no_others(bank: &Bank) {
    let (shop, other) = (bank.station("restored"), bank.station("other"));
    other.ok("load 1 --order THEIRS");
    for line in [
        "load 10",
        "backup copy.db",
        "purchase 2 --order A",
        "settle",
    ] {
        shop.ok(line);
    }
    std::fs::copy(shop.path("copy.db"), shop.path("journal.db")).unwrap();
    shop.run("purchase 2 --order A")
        .is(1, json!({ "reason": "order_spent" }));
    shop.ok("purchase 1 --order THEIRS");
}

fn tell_every_story(bank: &Bank) {
    holder_accounts_pay_loads_and_cannot_be_overdrawn(bank);
    a_card_locked_at_one_station_is_completed_at_another(bank);
    a_clone_is_parked_and_denied_and_a_gap_is_listed(bank);
    a_doubt_is_voided_when_another_record_takes_its_counter(bank);
    a_debit_for_fuel_that_an_operator_had_waived_is_listed(bank);
    a_terminal_with_no_network_settles_by_file(bank);
    a_torn_lock_or_unlock_beside_a_decided_sale_leaves_the_doubts(bank);
    a_restored_terminal_learns_its_own_orders_and_no_others(bank);
    bank.desk
        .run("issuer audit")
        .is(0, json!({ "differences": 0 }));
}

#[test]
fn embedded() {
    tell_every_story(&Bank::open(false, None));
}

#[test]
fn hosted_on_sqlite() {
    tell_every_story(&Bank::open(true, None));
}

#[test]
#[ignore = "needs postgresql"]
fn hosted_on_postgresql() {
    let cluster = Cluster::start();
    tell_every_story(&Bank::open(true, Some(&cluster.url())));
}

#[test]
#[ignore = "needs postgresql and pgbouncer"]
fn hosted_on_postgresql_behind_a_pooler() {
    let cluster = Cluster::start();
    let pooler = cluster.pooler();
    let bank = Bank::open(true, Some(&pooler.url));
    tell_every_story(&bank);
    bank.home.ok("issuer backup copy.db");
}

#[test]
fn a_lock_that_no_terminal_reports_is_held_by_an_operator_and_unlocked_online() {
    let bank = Bank::open(false, None);
    let (lost, other) = (bank.station("lost"), bank.station("other"));
    lost.run("fuel 30 --wait 0 --fault card:before:debit-for-unlock");
    let card = lost.ok("card show --pin").last();
    let lock = &card["applications"][1]["lock"];
    let lock = format!(
        "--terminal {} --counter {} --when {}",
        text(&lock["terminal_id"]),
        lock["counter"],
        text(&lock["when"])
    );
    bank.desk.ok(&format!(
        "issuer hold {} 25 {lock} --by Operator --reason pump-log",
        text(&card["serial"])
    ));
    other
        .run(&format!("fuel 1 {}", lost.card_option()))
        .is(0, json!({ "balance_fen": 47_400 }));
    other.ok("settle");
    assert_eq!(bank.desk.ledger("merchant:lost"), 2500);
}

#[test]
fn a_credential_acts_only_as_itself_and_only_until_it_is_revoked() {
    let bank = Bank::open(true, None);
    let (shop, other, url) = (
        bank.station("one"),
        bank.station("other"),
        &bank.host.as_ref().unwrap().address,
    );
    let token = |shop: &Shop| {
        shop.read("credential.toml")
            .rsplit('"')
            .nth(1)
            .unwrap()
            .to_owned()
    };
    shop.ok("load 10");
    shop.ok("batch export out.jsonl");
    let record: serde_json::Value =
        serde_json::from_str(shop.read("out.jsonl").lines().nth(1).unwrap()).unwrap();
    let (own, foreign, operator) = (
        Http::new(url, &token(&shop)),
        Http::new(url, &token(&other)),
        Http::new(url, &token(&bank.desk)),
    );
    own.expect(
        "/v1/verifications",
        record.clone(),
        200,
        json!({ "proof": true }),
    );
    foreign.expect(
        "/v1/verifications",
        record.clone(),
        403,
        json!({ "reason": "forbidden" }),
    );
    holds(
        foreign.post("/v1/uploads", json!({ "records": [record] }))["receipts"][0].clone(),
        json!({ "disposition": "parked" }),
    );
    own.expect(
        "/v1/instructions",
        json!({ "do": "ledger" }),
        403,
        json!({}),
    );
    operator.expect(
        "/v1/authorisations",
        json!({ "record": record, "mac1": "00000000" }),
        403,
        json!({}),
    );
    own.expect(
        "/v1/authorisations",
        json!({ "record": record, "mac1": "00000000" }),
        422,
        json!({ "reason": "card_mac_wrong" }),
    );
    own.expect(
        "/v1/uploads",
        json!({ "records": 1 }),
        400,
        json!({ "reason": "invalid_request" }),
    );
    own.expect(
        "/v1/uploads",
        json!({ "records": vec![0; 1001] }),
        413,
        json!({ "reason": "too_large" }),
    );
    own.expect(
        "/v1/deny-list",
        json!({ "after": " ".repeat(20_000) }),
        413,
        json!({}),
    );
    assert_eq!(bank.desk.ledger("float"), 0);

    let stranger = Http::new(url, "wrong");
    for (path, methods) in stranger.get("/openapi.json")["paths"].as_object().unwrap() {
        assert_eq!(
            stranger
                .try_send(path, methods.get("post").map(|_| "{}"))
                .unwrap()
                .0,
            if path.starts_with("/v1") { 401 } else { 200 },
            "{path}"
        );
    }
    assert!(
        text(&stranger.get("/metrics")).contains("fenpos_issuer_requests_total{status=\"401\"} 15")
    );
    let stored = ["issuer.db", "issuer.db-wal"]
        .map(|file| std::fs::read(bank.home.path(file)).unwrap())
        .concat();
    assert!(!String::from_utf8_lossy(&stored).contains(&own.token));
    bank.desk.ok(&format!("issuer revoke {}", shop.terminal()));
    shop.run("load 1")
        .is(3, json!({ "reason": "issuer_refused" }));
    shop.run("settle").is(1, json!({ "pending": 2 }));
}

#[test]
fn with_the_issuer_away_sales_go_on_within_the_limits() {
    let mut bank = Bank::open(true, None);
    let shop = bank.station("shop");
    shop.configure("[limits]\nsale = 20\nbacklog = 3\ndeny_list_hours = 24");
    shop.ok("load 100");
    shop.run("purchase 1")
        .is(3, json!({ "reason": "deny_list_stale" }));
    shop.ok("settle");
    shop.ok("purchase 30");
    let address = bank.host.take().unwrap().address.replace("http://", "");
    shop.run("settle").is(1, json!({ "pending": 1 }));
    shop.run("purchase 30")
        .is(3, json!({ "reason": "offline_amount" }));
    shop.run("load 1").is(
        3,
        json!({ "status": "declined", "reason": "issuer_unreachable" }),
    );
    shop.ok("purchase 20");
    shop.run("purchase 1")
        .is(3, json!({ "reason": "offline_backlog" }));
    assert!(
        shop.run("doctor")
            .lines()
            .iter()
            .any(|line| line["check"] == "issuer" && line["ok"] == false)
    );
    let _host = Server::start(&bank.home, &format!("issuer serve --listen {address}"));
    shop.run("settle")
        .is(0, json!({ "accepted": 2, "pending": 0 }));
    shop.ok("purchase 30");
}

#[test]
fn over_tls_only_the_configured_authority_is_trusted() {
    let mut bank = Bank::open(false, None);
    let [ours, theirs] =
        [(); 2].map(|()| rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap());
    bank.home.write("certificate.pem", ours.cert.pem());
    bank.home.write("key.pem", ours.signing_key.serialize_pem());
    bank.host = Some(Server::start(
        &bank.home,
        "issuer serve --listen 127.0.0.1:0 --tls-certificate certificate.pem --tls-key key.pem",
    ));
    let shop = bank.station("shop");
    shop.configure("authority = 'authority.pem'");
    shop.write("authority.pem", theirs.cert.pem());
    shop.run("load 1")
        .is(3, json!({ "reason": "issuer_unreachable" }));
    shop.write("authority.pem", ours.cert.pem());
    shop.ok("load 1");
    assert!(shop.read("settings.toml").contains("https://"));
}

#[test]
fn several_key_versions_are_live_at_once() {
    let shop = Shop::loaded();
    shop.ok("keys generate second.toml --key-version 2");
    shop.write(
        "settings.toml",
        shop.read("settings.toml")
            .replace("[\"keys.toml\"]", "['keys.toml', 'second.toml']"),
    );
    shop.ok("sim new-card newer.json");
    shop.ok("load 5 --card sim:newer.json");
    shop.run("purchase 1 --card sim:newer.json")
        .is(3, json!({ "reason": "wrong_key_version" }));
    shop.ok(&format!("psam issue --terminal {} --yes", shop.terminal()));
    shop.ok("purchase 1 --card sim:newer.json");
    shop.ok("purchase 1");
    shop.run("settle")
        .is(0, json!({ "accepted": 4, "rejected": 0 }));
}

#[test]
#[ignore = "needs softhsm2"]
fn master_keys_work_from_a_pkcs11_token_with_their_file_gone() {
    let mut shop = Shop::new();
    std::fs::create_dir(shop.path("tokens")).unwrap();
    shop.write(
        "softhsm2.conf",
        format!("directories.tokendir = {}\n", shop.path("tokens").display()),
    );
    shop.variables = vec![
        (
            "SOFTHSM2_CONF",
            shop.path("softhsm2.conf").display().to_string(),
        ),
        ("FENPOS_TOKEN_PIN", "24682468".into()),
    ];
    let mut utility = Command::new("softhsm2-util");
    shop.prepare(&mut utility);
    tool(utility.args([
        "--init-token",
        "--free",
        "--label",
        "issuer",
        "--pin",
        "24682468",
        "--so-pin",
        "13571357",
    ]));
    shop.configure("token = { module = '/usr/lib/softhsm/libsofthsm2.so', label = 'issuer' }");
    shop.run("keys import keys.toml")
        .is(0, json!({ "imported": 12 }));
    shop.run("keys import keys.toml")
        .is(0, json!({ "imported": 0 }));
    std::fs::remove_file(shop.path("keys.toml")).unwrap();
    for line in [
        "load 10",
        "purchase 1",
        "unload 1 --account fuel",
        "card authenticate",
    ] {
        shop.ok(line);
    }
    shop.run("settle")
        .is(0, json!({ "accepted": 3, "rejected": 0 }));
    shop.run("FENPOS_TOKEN_PIN=11111111 load 1")
        .is(3, json!({ "reason": "issuer_unreachable" }));
}

//! Staff and their roles, in the service and on the command line.

use crate::{
    station::Station,
    support::{Http, Shop, holds},
};
use serde_json::{Value, json};

fn hire(shop: &Shop, name: &str, role: &str) -> String {
    let hired = shop.ok(&format!("staff add {name} --role {role}")).last();
    hired["token"].as_str().unwrap().to_owned()
}

fn approved(http: &Http, approval: &str, path: &str, body: &Value) -> (u16, Value) {
    let request = http.agent.post(format!("{}{path}", http.url));
    let request = request.header("Authorization", format!("Bearer {}", http.token));
    let mut reply = request
        .header("Fenpos-Approval", approval)
        .send(body.to_string())
        .unwrap();
    let text = reply.body_mut().read_to_string().unwrap();
    (
        reply.status().as_u16(),
        serde_json::from_str(&text).unwrap(),
    )
}

#[test]
fn each_role_may_do_what_the_table_says_and_no_more() {
    let station = Station::serve(Shop::loaded().without_waiting());
    let people = ["viewer", "cashier", "supervisor"]
        .map(|role| Http::new(&station.http.url, &hire(&station.shop, role, role)));
    let amount = |kind: &str| json!({ "order": kind, "amount_fen": 1, "kind": kind });
    // Each with the first of `people` who may.
    let routes = [
        ("/v1/today", None, 0),
        ("/v1/transactions", None, 0),
        ("/v1/lanes/1/sales", Some(amount("purchase")), 1),
        ("/v1/lanes/1/fuel", Some(json!({ "order": "F" })), 1),
        ("/v1/lanes/1/recover", Some(json!({})), 1),
        ("/v1/lanes/1/collections", Some(json!({})), 1),
        ("/v1/settle", Some(json!({})), 1),
        ("/v1/lanes/1/sales", Some(amount("cash_withdrawal")), 2),
        ("/v1/lanes/1/loads", Some(amount("load")), 2),
        ("/v1/lanes/1/loads", Some(amount("unload")), 2),
        ("/v1/lanes/1/loads", Some(amount("overdraft_update")), 2),
        (
            "/v1/lanes/1/refunds",
            Some(json!({ "order": "R", "sale": "none" })),
            2,
        ),
        ("/v1/lanes/1/redemptions", Some(json!({ "order": "X" })), 2),
        (
            "/v1/transactions/000000000000000000000000/resolve",
            Some(json!({ "paid": true, "by": "x", "reason": "x" })),
            2,
        ),
        ("/v1/shift/close", Some(json!({})), 2),
        ("/v1/staff", None, 3),
        (
            "/v1/staff",
            Some(json!({ "name": "x", "role": "supervisor" })),
            3,
        ),
        ("/v1/staff/viewer/revoke", Some(json!({})), 3),
        ("/v1/instructions", Some(json!({ "do": "ledger" })), 3),
    ];
    for (path, body, first_allowed) in routes {
        for (rank, person) in people.iter().enumerate() {
            let before = station.http.get("/v1/transactions");
            let (status, reply) = person
                .try_send(path, body.as_ref().map(Value::to_string).as_deref())
                .unwrap();
            assert_eq!(
                status == 403,
                rank < first_allowed,
                "{path}, rank {rank}: {reply}"
            );
            if status == 403 {
                assert_eq!(reply["reason"], "forbidden");
                assert_eq!(station.http.get("/v1/transactions"), before);
            }
        }
    }
    assert!(!station.shop.read("staff.json").contains(&people[0].token));
}

#[test]
fn a_supervisor_approves_one_action_and_a_revoked_token_stops_at_once() {
    let station = Station::serve(Shop::loaded());
    let shop = &station.shop;
    let (cashier, boss, viewer) = (
        hire(shop, "小陈", "cashier"),
        hire(shop, "老王", "supervisor"),
        hire(shop, "v", "viewer"),
    );
    let (till, refunds) = (
        Http::new(&station.http.url, &cashier),
        "/v1/lanes/1/refunds",
    );
    till.expect(
        "/v1/lanes/1/sales",
        json!({ "order": "A", "amount_fen": 900 }),
        200,
        json!({ "by": "小陈", "approved_by": null }),
    );

    let refund = json!({ "order": "R", "sale": "A", "amount_fen": 200, "pin": "123456" });
    for not_enough in [&viewer, &cashier, "unknown"] {
        assert_eq!(approved(&till, not_enough, refunds, &refund).0, 403);
    }
    station
        .http
        .post("/v1/lanes/1/tap", json!({ "card": "card" }));
    let (_, refunded) = approved(&till, &boss, refunds, &refund);
    let refunded = holds(
        refunded,
        json!({ "status": "approved", "balance_fen": 9300, "by": "小陈", "approved_by": "老王" }),
    );
    let receipt = till.get(&format!(
        "/v1/transactions/{}/receipt",
        refunded["id"].as_str().unwrap()
    ));
    assert!(
        ["退款 Refund", "小陈", "老王"]
            .iter()
            .all(|word| receipt.as_str().unwrap().contains(word)),
        "{receipt}"
    );
    till.expect(
        refunds,
        json!({ "order": "S", "sale": "A", "cash": true }),
        403,
        json!({}),
    );

    let mut events = crate::events::listen_as(&till, None);
    shop.ok("staff revoke 小陈");
    till.expect(
        "/v1/settle",
        json!({}),
        401,
        json!({ "reason": "unauthorised" }),
    );
    assert!(events.by_ref().count() < 10);
}

#[test]
fn a_token_on_the_command_line_names_its_person_and_limits_them() {
    let shop = Shop::loaded();
    let cashier = format!("FENPOS_STAFF_TOKEN={}", hire(&shop, "小陈", "cashier"));
    shop.run(&format!("{cashier} purchase 1 --order A"))
        .is(0, json!({ "by": "小陈" }));
    for line in [
        "load 1",
        "refund A",
        "redeem",
        "shift --close",
        "staff add x --role supervisor",
        "issuer ledger",
    ] {
        shop.run(&format!("{cashier} {line}"))
            .is(1, json!({ "reason": "forbidden" }));
    }
    shop.run("staff add 小陈 --role viewer").fails(2, "already");
    shop.run("staff add x --role owner")
        .fails(2, "viewer, cashier or supervisor");
    shop.write("staff.csv", "姓名,角色\n甲,收银员\n乙,boss\n小陈,viewer\n");
    let refusal = shop.run("staff import staff.csv");
    refusal.fails(1, "line 3");
    refusal.fails(1, "line 4");
    assert_eq!(shop.ok("staff list").lines().len(), 1);

    let newer = shop
        .read("staff.json")
        .replace("\"format\": 1", "\"format\": 2");
    shop.write("staff.json", &newer);
    shop.run("staff revoke 小陈").fails(1, "newer fenpos");
    assert_eq!(shop.read("staff.json"), newer);
}

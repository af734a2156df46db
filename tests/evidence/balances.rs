//! Balances as transit cards give them.

use crate::support::{Shop, Tampered, bytes};
use serde_json::json;

#[test]
fn an_overdraft_is_negative_and_all_ones_are_no_balance() {
    // 0x80000000 - 0x7FFFFF38 = 200, and 0x164E = 5710.
    for (reported, fen) in [
        ("7FFFFF38", Some(-200)),
        ("FFFFFF38", Some(-200)),
        ("7FFFFFFF", Some(-1)),
        ("8000164E", Some(5710)),
        ("0000164E", Some(5710)),
        ("FFFFFFFF", None),
    ] {
        let shop = Shop::new();
        let card = Tampered::new(&shop.path("card.json"), move |command, chip| {
            if command.starts_with(&bytes("805C0002")) {
                Some(bytes(&format!("{reported}9000")))
            } else {
                chip.process(command)
            }
        });
        shop.run(&format!("card show --card {}", card.listen()))
            .is(0, json!({ "balance_fen": fen }));

        shop.write("log", format!("> 805C000204\n< {reported}9000"));
        let decoded = shop.ok("trace decode log").lines();
        assert_eq!(decoded[0]["reply_fields"]["balance_fen"], json!(fen));
    }
}

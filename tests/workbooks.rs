//! Lists and statements as .xlsx, in and out.

use crate::support::{Http, Server, Shop, holds};
use calamine::{Data, Reader, Xlsx};
use rust_xlsxwriter::{ExcelDateTime, Format, Formula, Workbook, Worksheet, XlsxError};
use serde_json::{Value, json};

const FIRST: &str = "00003100000012345678";
const SECOND: &str = "31003100000020000001";

type Written = Result<(), XlsxError>;

fn formatted(format: &str) -> Format {
    Format::new().set_num_format(format)
}

/// A workbook with a sheet of notes, a hidden sheet, and then these rows of text from row 3.
fn workbook(rows: &[&[&str]], more: impl FnOnce(&mut Worksheet) -> Written) -> Vec<u8> {
    let mut workbook = Workbook::new();
    workbook.add_worksheet().write(0, 0, "填表说明").unwrap();
    let hidden = workbook.add_worksheet().set_hidden(true);
    hidden
        .write_column(0, 0, ["serial", "00003100000000000009"])
        .unwrap();
    let sheet = workbook.add_worksheet();
    sheet
        .merge_range(0, 0, 0, 3, "十二月名单", &Format::new())
        .unwrap();
    for (row, cells) in (2..).zip(rows) {
        sheet.write_row(row, 0, cells.iter().copied()).unwrap();
    }
    more(sheet).unwrap();
    workbook.save_to_buffer().unwrap()
}

fn cells(bytes: Vec<u8>) -> Vec<Vec<Data>> {
    let mut workbook = Xlsx::new(std::io::Cursor::new(bytes)).unwrap();
    let sheet = workbook.worksheet_range_at(0).unwrap().unwrap();
    sheet.rows().map(<[Data]>::to_vec).collect()
}

fn reasons(shop: &Shop) -> Value {
    let rows = shop.ok("issuer denied").lines();
    let pair = |row: &Value| {
        (
            row["card"].as_str().unwrap().to_owned(),
            row["reason"].clone(),
        )
    };
    Value::Object(rows.iter().map(pair).collect())
}

#[test]
fn credits_are_read_from_numbers_dates_formulas_and_merged_cells() {
    let shop = Shop::new();
    let rows: [&[&str]; 4] = [
        &["卡号", "金额（元）", "批次", "有效期"],
        &[FIRST],
        &[SECOND],
        &["合计"],
    ];
    let list = workbook(&rows, |sheet| {
        sheet.write_with_format(3, 1, 1234.5, &formatted("¥#,##0.00"))?;
        sheet.write(
            4,
            1,
            Formula::new("=0.1+0.2").set_result("0.30000000000000004"),
        )?;
        sheet.write(5, 1, 1234.8)?;
        sheet.merge_range(3, 2, 4, 2, "十二月", &Format::new())?;
        let day = ExcelDateTime::from_ymd(2099, 1, 2)?;
        sheet
            .write_with_format(3, 3, day, &formatted("m/d/yy"))
            .map(drop)
    });
    shop.write("credits.xlsx", list);
    shop.ok("issuer credit --file credits.xlsx");
    for (card, fen, expires) in [(FIRST, 123_450, Some("2099-01-02")), (SECOND, 30, None)] {
        let credit = json!({ "amount_fen": fen, "reference": "十二月", "expires": expires });
        shop.run(&format!("issuer credits {card}")).is(0, credit);
    }
}

#[test]
fn a_serial_that_was_kept_as_a_number_is_refused_by_its_row() {
    let shop = Shop::new();
    let list = workbook(&[&["serial"], &[FIRST]], |sheet| {
        let twenty_digits = formatted(&"0".repeat(20));
        sheet.write_with_format(4, 0, 3_100_000_012_345_670.0, &twenty_digits)?;
        sheet.write(5, 0, 3.100_310_000_002e19)?;
        sheet.write(6, 0, "31003100000020000000").map(drop)
    });
    shop.write("lost.xlsx", list);
    let refusal = shop.run("issuer deny --file lost.xlsx");
    refusal.fails(1, "line 5: serial: a spreadsheet has rounded it");
    refusal.fails(1, "line 6: serial: a spreadsheet has rounded it");
    refusal.fails(1, "line 7: serial: 31003100000020000000 ends in zeros");
    assert_eq!(reasons(&shop), json!({}));
}

#[test]
fn a_deny_list_keeps_its_reasons_and_goes_out_and_in_again() {
    let shop = Shop::new();
    let typed = "００００\u{A0}3100\u{A0}0000\u{A0}1234\u{A0}5678";
    shop.write(
        "lost.csv",
        format!("卡号,原因\r\n{typed},\"丢失，\r\n已报案\"\r\n{SECOND},\r\n"),
    );
    shop.ok("issuer deny --file lost.csv --reason stolen");
    let expected = json!({ FIRST: "丢失， 已报案", SECOND: "stolen" });
    assert_eq!(reasons(&shop), expected);

    shop.run("issuer denied --xlsx out.xlsx")
        .is(0, json!({ "rows": 2 }));
    shop.run("issuer allow --file out.xlsx --xlsx out.xlsx")
        .fails(1, "out.xlsx");
    assert_eq!(reasons(&shop), expected);
    let other = Shop::new();
    other.ok(&format!(
        "issuer deny --file {}",
        shop.path("out.xlsx").display()
    ));
    assert_eq!(reasons(&other), expected);
}

#[test]
fn holders_staff_and_batches_of_cards_are_read_from_workbooks() {
    let shop = Shop::new();
    let rows: [&[&str]; 2] = [
        &["卡号", "姓名", "工号", "密码", "角色"],
        &[FIRST, "甲", "", "", "收银员"],
    ];
    let list = workbook(&rows, |sheet| {
        sheet.write_with_format(3, 2, 12, &formatted("0000"))?;
        sheet
            .write_with_format(3, 3, 24680, &formatted("000000"))
            .map(drop)
    });
    shop.write("list.xlsx", list);
    shop.ok("issuer holder --file list.xlsx");
    shop.run("issuer find 0012")
        .is(0, json!({ "card": FIRST, "name": "甲" }));
    shop.run("staff import list.xlsx")
        .is(0, json!({ "name": "甲", "role": "cashier" }));

    shop.ok("sim new-card new.json --blank");
    shop.ok("card issue --batch list.xlsx --yes --card sim:new.json");
    shop.run("FENPOS_PIN=024680 load 1 --card sim:new.json")
        .is(0, json!({ "card": FIRST }));
}

#[test]
fn two_lists_in_one_workbook_and_an_old_workbook_are_refused_by_name() {
    let (shop, mut two) = (Shop::new(), Workbook::new());
    for (name, card) in [("May", FIRST), ("June", SECOND)] {
        let sheet = two.add_worksheet().set_name(name).unwrap();
        sheet.write_column(0, 0, ["serial", card]).unwrap();
    }
    shop.write("two.xlsx", two.save_to_buffer().unwrap());
    shop.run("issuer deny --file two.xlsx")
        .fails(1, "`May`, `June` each hold a list");
    shop.write("old.xls", b"\xD0\xCF\x11\xE0\xA1\xB1\x1A\xE1");
    shop.run("issuer deny --file old.xls").fails(1, "old .xls");
}

#[test]
fn what_is_written_has_amounts_as_numbers_and_all_else_as_text() {
    let shop = Shop::loaded();
    let sale = shop.ok("purchase 12.30 --order =1+1").last();
    shop.ok("settle");
    let text = |field: &str| Data::String(sale[field].as_str().unwrap().into());
    let written = |line: &str| {
        shop.ok(&format!("{line} --xlsx out.xlsx"));
        let bytes = std::fs::read(shop.path("out.xlsx")).unwrap();
        std::fs::remove_file(shop.path("out.xlsx")).unwrap();
        cells(bytes)
    };
    let expected = [
        Data::Float(12.3),
        Data::Float(87.7),
        text("card"),
        text("order"),
    ];
    assert_eq!(written("journal")[2][4..8], expected);
    let is_the_sale =
        |row: &Vec<Data>| row.contains(&text("terminal_id")) && row.contains(&Data::Float(12.3));
    assert!(written("issuer settlement").iter().any(is_the_sale));

    let server = Server::start(&shop, "serve --listen 127.0.0.1:0");
    let http = Http::new(&server.address, &shop.read("service.token"));
    let day = &sale["time"].as_str().unwrap()[..10];
    let url = format!("{}/v1/statement?from={day}&to={day}&format=xlsx", http.url);
    let request = http
        .agent
        .get(url)
        .header("Authorization", format!("Bearer {}", http.token));
    let statement = cells(request.call().unwrap().body_mut().read_to_vec().unwrap());
    assert_eq!(statement[0][5], "amount");
    assert!(statement.iter().any(is_the_sale), "{statement:?}");
}

#[test]
fn the_list_routes_take_workbooks() {
    let shop = Shop::new();
    let server = Server::start(&shop, "serve --listen 127.0.0.1:0");
    let http = Http::new(&server.address, &shop.read("service.token"));
    let rows: [&[&str]; 3] = [
        &["serial", "name", "role", "amount", "reference", "reason"],
        &[FIRST, "甲", "viewer", "1", "May", "lost"],
        &[SECOND, "乙", "cashier", "2", "May", "broken"],
    ];
    let list = workbook(&rows, |_| Ok(()));
    for route in [
        "lists/credits",
        "lists/holders",
        "lists/denials",
        "staff-list",
    ] {
        let request = http.agent.post(format!("{}/v1/{route}", http.url));
        let request = request.header("Authorization", format!("Bearer {}", http.token));
        let mut reply = request.send(&list).unwrap();
        assert_eq!(
            reply.status(),
            200,
            "{:?}",
            reply.body_mut().read_to_string()
        );
    }
    assert_eq!(reasons(&shop), json!({ FIRST: "lost", SECOND: "broken" }));
    let account = shop.ok(&format!("issuer card {SECOND}")).last();
    holds(account, json!({ "name": "乙", "waiting_fen": 200 }));
    holds(
        http.get("/v1/staff")[1].clone(),
        json!({ "name": "乙", "role": "cashier" }),
    );
}

#[test]
fn a_list_is_the_same_list_as_a_workbook_and_as_its_csv() {
    for (format, as_csv) in [
        ("yyyy-mm", "2026-12"),
        ("mmm-yy", "Dec-26"),
        ("yyyy\"年\"m\"月\"", "2026年12月"),
        ("yyyy/m/d", "2026/12/1"),
    ] {
        let shop = Shop::new();
        let bytes = workbook(
            &[&["卡号", "金额", "批次"], &[FIRST, "300"]],
            |sheet| {
                let day = ExcelDateTime::from_ymd(2026, 12, 1)?;
                sheet
                    .write_with_format(3, 2, &day, &formatted(format))
                    .map(drop)
            },
        );
        shop.write("list.xlsx", bytes);
        shop.write(
            "list.csv",
            format!("卡号,金额,批次\n{FIRST},300,{as_csv}\n"),
        );
        for (file, changed) in [("list.xlsx", 1), ("list.csv", 0)] {
            shop.run(&format!("issuer credit --file {file}"))
                .is(0, json!({ "changed": changed }));
        }
    }
}

#[test]
fn a_formula_that_was_never_worked_out_is_refused() {
    let shop = Shop::new();
    let bytes = workbook(
        &[&["卡号", "金额", "批次"], &[FIRST, "300"]],
        |sheet| {
            sheet
                .write(3, 2, Formula::new("=TEXT(TODAY(),\"yyyy-mm\")"))
                .map(drop)
        },
    );
    shop.write("list.xlsx", bytes);
    shop.run("issuer credit --file list.xlsx")
        .fails(1, "no saved value");
}

#[test]
fn other_headings_and_footers_are_understood_or_refused_by_name() {
    let shop = Shop::new();
    let footers = ",300\n大写：叁佰元整\n制表人：张三,,审核：李四";
    shop.write(
        "list.csv",
        format!(
            "卡号,补贴金额,批次,截止日期,账户类型\n{FIRST},300,A,2099-01-31,deposit\n{footers}"
        ),
    );
    let preview = shop.ok("issuer credit --file list.csv --preview").lines();
    assert_eq!(preview.len(), 1, "{preview:?}");
    holds(
        preview[0].clone(),
        json!({ "amount_fen": 30_000, "expires": "2099-01-31", "account": "deposit" }),
    );

    for (command, list, cause) in [
        (
            "credit",
            format!("卡号,金额（分）,批次\n{FIRST},300,A"),
            "call it `amount`, in yuan",
        ),
        (
            "credit",
            format!("卡号,金额,批次,领取截止\n{FIRST},3,A,2099-01-31"),
            "call it `expiry`",
        ),
        (
            "credit",
            format!("卡号,金额,批次\n,3\n{FIRST},3,A"),
            "no serial",
        ),
        ("deny", format!("{FIRST},{SECOND}"), "a row of its own"),
    ] {
        shop.write("list.csv", list);
        shop.run(&format!("issuer {command} --file list.csv"))
            .fails(1, cause);
    }
}

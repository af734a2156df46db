//! Receipts and shift reports, as text and as ESC/POS.

use crate::{
    failure::{Failure, Result},
    results::Transaction,
    settings::PrinterFormat,
};
use fenpos_input::printable;
pub use fenpos_input::yuan;
use fenpos_journal::Shift;
use fenpos_messages::{Kind, Status};
use fenpos_pboc::Amount;
use std::{
    fs::File,
    io::{Read, Write},
    path::Path,
};
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

/// The columns of 58 mm paper.
const WIDTH: usize = 32;
/// ESC @, and FS & for Chinese characters.
const START: &[u8] = b"\x1B@\x1C&";
/// ESC d 4 to feed, and GS V 1 to cut.
const END: &[u8] = b"\x1Bd\x04\x1DV\x01";

#[derive(Default)]
pub struct Slip(Vec<String>);

fn kind_name(kind: Kind) -> &'static str {
    match kind {
        Kind::CashWithdrawal => "取现 Cash",
        Kind::Load => "圈存 Load",
        Kind::Unload => "圈提 Unload",
        Kind::OverdraftUpdate => "透支限额 Overdraft",
        Kind::Fuel => "加油 Fuel",
        Kind::Unlock | Kind::OnlineUnlock => "解灰 Unlock",
        Kind::CompoundPurchase => "复合消费 Fare",
        Kind::Refund => "退款 Refund",
        Kind::CashRefund => "现金退款 Cash refund",
        Kind::Collection => "领款 Collection",
        Kind::Redemption => "退卡 Redemption",
        _ => "消费 Purchase",
    }
}

fn status_name(status: Status) -> &'static str {
    match status {
        Status::Approved => "成功 APPROVED",
        Status::Declined => "失败 DECLINED",
        Status::Voided => "未扣款 VOIDED",
        Status::Suspect => "可疑 SUSPECT",
        Status::Open => "加油中 OPEN",
        Status::Owed => "待扣款 OWED",
        _ => "待确认 IN DOUBT",
    }
}

pub fn masked(serial: &str) -> String {
    let hidden = serial.len().saturating_sub(4);
    serial
        .chars()
        .enumerate()
        .map(|(at, digit)| if at < hidden { '*' } else { digit })
        .collect()
}

impl Slip {
    /// Text from outside loses its control characters here, so it can never command a printer.
    fn line(&mut self, text: &str) {
        let mut line = String::new();
        for character in printable(text).chars() {
            if line.width() + character.width().unwrap_or(0) > WIDTH {
                self.0.push(std::mem::take(&mut line));
            }
            line.push(character);
        }
        self.0.push(line);
    }

    fn centred(&mut self, text: &str) {
        self.line(&format!(
            "{}{text}",
            " ".repeat(WIDTH.saturating_sub(text.width()) / 2)
        ));
    }

    fn pair(&mut self, label: &str, value: Option<impl ToString>) {
        let Some(value) = value.map(|value| value.to_string()) else {
            return;
        };
        match WIDTH
            .checked_sub(label.width() + value.width())
            .filter(|gap| *gap > 0)
        {
            Some(gap) => self.line(&format!("{label}{}{value}", " ".repeat(gap))),
            None => [label, &value].into_iter().for_each(|text| self.line(text)),
        }
    }

    fn headed(merchant: &str, title: &str) -> Self {
        let mut slip = Self::default();
        slip.centred(merchant);
        slip.centred(title);
        slip.line(&"-".repeat(WIDTH));
        slip
    }

    pub fn receipt(merchant: &str, sale: &Transaction, is_reprint: bool) -> Self {
        let mut slip = Self::headed(
            merchant,
            kind_name(if sale.cash == Some(true) {
                Kind::CashRefund
            } else {
                sale.kind
            }),
        );
        slip.pair("结果 Result", Some(status_name(sale.status)));
        slip.pair("金额 Amount", Some(Amount::from_fen(sale.amount_fen)));
        if let Some(fuel) = &sale.fuel {
            slip.pair("油品 Grade", fuel.grade.as_ref());
            slip.pair(
                "升数 Litres",
                fuel.millilitres
                    .map(|volume| format!("{}.{:03}", volume / 1000, volume % 1000)),
            );
            slip.pair("单价 Price", fuel.price_fen.map(Amount::from_fen));
        }
        slip.pair("余额 Balance", sale.balance_fen.map(Amount::from_fen));
        slip.pair("卡号 Card", sale.card.as_deref().map(masked));
        slip.pair("订单 Order", sale.order.as_ref());
        slip.pair("原交易 Sale", sale.sale.as_ref());
        slip.pair("操作员 By", sale.by.as_ref());
        slip.pair("授权 Approved by", sale.approved_by.as_ref());
        slip.pair("原因 Reason", sale.reason);
        slip.pair("终端 Terminal", sale.terminal_id.as_ref());
        slip.pair(
            "时间 Time",
            sale.time.get(..19).map(|time| time.replace('T', " ")),
        );
        slip.pair("TAC", sale.tac.as_ref());
        slip.pair("ID", Some(&sale.id));
        for (applies, notice) in [
            (sale.refund_due, "** 应退款 REFUND DUE **"),
            (is_reprint, "** 重打 REPRINT **"),
        ] {
            if applies {
                slip.centred(notice);
            }
        }
        slip
    }

    pub fn shift(merchant: &str, shift: &Shift) -> Self {
        let mut slip = Self::headed(merchant, &format!("班次 Shift {}", shift.shift));
        slip.pair(
            "交班 Closed",
            shift.closed.map(|time| time.format("%Y-%m-%d %H:%M:%S")),
        );
        for total in &shift.totals {
            slip.line(kind_name(total.kind));
            slip.pair(
                &format!(" {} x{}", status_name(total.status), total.count),
                Some(yuan(total.amount_fen.cast_signed())),
            );
        }
        let litres =
            |millilitres: u64| format!("{}.{:02} L", millilitres / 1000, millilitres % 1000 / 10);
        for reading in &shift.totalisers {
            slip.line(&format!("泵码 Totaliser {}", reading.pump));
            slip.pair(
                &format!(" 枪 Nozzle {}", reading.nozzle),
                Some(litres(reading.millilitres)),
            );
        }
        for unpaid in &shift.unpaid_fuel {
            let heading = match unpaid.cause {
                fenpos_terminal::UnpaidCause::TotaliserReset => "泵码重置 TOTALISER RESET",
                _ => "未付油款 NOT PAID",
            };
            slip.line(&format!("{heading} {}", unpaid.pump));
            let worth = unpaid
                .amount_fen
                .map_or("?".into(), |fen| yuan(fen.cast_signed()));
            slip.pair(
                &format!(
                    " {} {}",
                    unpaid.time.format("%m-%d %H:%M"),
                    litres(unpaid.millilitres)
                ),
                Some(worth),
            );
        }
        slip
    }

    pub fn text(&self) -> String {
        self.0.iter().flat_map(|line| [line, "\n"]).collect()
    }

    fn bytes(&self, format: PrinterFormat) -> Vec<u8> {
        match format {
            PrinterFormat::Text => format!("{}\n", self.text()).into_bytes(),
            PrinterFormat::EscPos => {
                [START, &encoding_rs::GB18030.encode(&self.text()).0, END].concat()
            }
        }
    }

    /// Whether a file can take another slip: a device, or one that holds nothing but slips.
    pub fn may_follow(printer: &Path) -> bool {
        let mut start = Vec::new();
        !printer.is_file()
            || File::open(printer)
                .and_then(|file| file.take(START.len() as u64).read_to_end(&mut start))
                .is_ok()
                && START.starts_with(&start)
    }

    /// Appends it to a file or a device.
    pub fn print(&self, printer: &Path, format: PrinterFormat) -> Result<()> {
        let file = File::options()
            .append(true)
            .create(!printer.starts_with("/dev"))
            .open(printer);
        file.and_then(|mut file| file.write_all(&self.bytes(format)))
            .map_err(|error| Failure::file(printer, error))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn outside_text_cannot_command_the_printer() {
        let mut slip = Slip::default();
        slip.line("加油\x1Bp\x00");
        assert_eq!(
            slip.bytes(PrinterFormat::EscPos),
            b"\x1B@\x1C&\xBC\xD3\xD3\xCD?p?\n\x1Bd\x04\x1DV\x01"
        );
    }

    #[test]
    fn wide_text_wraps_by_columns() {
        let mut slip = Slip::default();
        slip.line(&"油".repeat(17));
        assert_eq!(slip.text(), format!("{}\n油\n", "油".repeat(16)));
    }
}

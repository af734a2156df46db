#![no_main]

#[allow(dead_code)]
#[path = "../../tests/hostile/line_targets.rs"]
mod line_targets;
#[allow(dead_code)]
#[path = "../../tests/hostile/targets.rs"]
mod targets;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| line_targets::reader_line(bytes));

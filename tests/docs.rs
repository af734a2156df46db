//! The manual against the product: its tables match the code, and its examples run.

use crate::{
    scenarios::{Coverage, coverage},
    support::{PROGRAM, Run, repository},
};
use fenpos_messages::Reason;
use fenpos_pboc::{Declaration, card, psam};
use fenpos_terminal::Rule;
use std::{
    path::Path,
    process::{Command, Stdio},
};

fn read(path: &str) -> String {
    std::fs::read_to_string(repository().join(path)).unwrap()
}

fn pages_in(folder: &str) -> Vec<String> {
    let names = std::fs::read_dir(repository().join(folder))
        .unwrap()
        .map(|file| file.unwrap().file_name());
    names
        .map(|name| format!("{folder}/{}", name.display()))
        .filter(|path| path.ends_with(".md"))
        .collect()
}

fn pages() -> Vec<String> {
    [pages_in("docs"), pages_in("docs/zh")].concat()
}

/// The rows of the first table under a heading, without their header.
fn table(page: &str, heading: &str) -> Vec<String> {
    let text = read(page);
    let lines = text
        .lines()
        .skip_while(|line| *line != heading)
        .skip_while(|line| !line.starts_with('|'));
    lines
        .take_while(|line| line.starts_with('|'))
        .skip(2)
        .map(str::to_owned)
        .collect()
}

fn blocks(text: &str, language: &str) -> String {
    let fence = format!("```{language}\n");
    text.split(&fence)
        .skip(1)
        .map(|rest| rest.split("```").next().unwrap())
        .collect()
}

#[test]
fn the_evidence_table_is_the_codes() {
    let row = |rule: &Rule| {
        let verdict = rule
            .status()
            .map_or("unsettled".into(), |status| format!("`{status}`"));
        format!("| `{}` | {verdict} | {} |", rule.name(), rule.why())
    };
    assert_eq!(
        table("docs/recovery.md", "## Evidence"),
        Rule::ALL.iter().map(row).collect::<Vec<_>>()
    );
}

#[test]
fn every_reason_is_in_the_manual_and_in_the_consoles_chinese() {
    let rows: Vec<_> = Reason::ALL
        .iter()
        .map(|reason| format!("| `{reason}` | {} |", reason.advice()))
        .collect();
    assert_eq!(table("docs/usage.md", "## Reasons"), rows);
    let chinese = read("crates/web/assets/chinese.js");
    let reasons = Reason::ALL.iter().map(|reason| format!("reason_{reason}:"));
    for key in reasons.chain(
        Rule::ALL
            .iter()
            .map(|rule| format!("rule_{}:", rule.name())),
    ) {
        assert!(chinese.contains(&key), "{key}");
    }
}

fn check_commands<'a>(
    heading: &str,
    commands: impl Iterator<Item = &'a Declaration>,
    given: &Coverage,
) {
    let either = |bytes: &[u8]| {
        bytes
            .iter()
            .map(|byte| format!("{byte:02X}"))
            .collect::<Vec<_>>()
            .join("/")
    };
    let row = |command: &Declaration| {
        let header = [command.classes, command.instructions, command.p1.as_slice()]
            .map(either)
            .join(" ");
        let statuses: Vec<&str> = given[command.name].iter().map(String::as_str).collect();
        format!(
            "| {} | {} | {} |",
            command.name,
            header.trim(),
            statuses.join(" ")
        )
    };
    let without_ruling = |row: &String| row.split_inclusive('|').take(4).collect::<String>();
    let written: Vec<String> = table("docs/commands.md", heading)
        .iter()
        .map(without_ruling)
        .collect();
    let expected: Vec<String> = commands.map(row).collect();
    assert!(
        written == expected,
        "{heading} should have:\n{}",
        expected.join("\n")
    );
}

#[test]
fn the_command_tables_are_what_the_scenarios_show() {
    let [of_card, of_psam] = coverage();
    check_commands(
        "## The PSAM",
        psam::Instruction::ALL.iter().map(|(_, command)| *command),
        &of_psam,
    );
    check_commands(
        "## The card",
        card::Instruction::ALL.iter().map(|(_, command)| *command),
        &of_card,
    );
}

#[test]
fn the_sample_settings_are_accepted() {
    let shop = crate::support::Shop::empty();
    shop.write("settings.toml", blocks(&read("docs/settings.md"), "toml"));
    assert!(
        shop.ok("readers")
            .lines()
            .iter()
            .any(|row| row["used_as"] == "lane till-1 psam")
    );
}

#[test]
fn every_page_is_listed_and_every_link_leads_somewhere() {
    let anchor = |heading: &str| {
        let words = heading
            .trim_start_matches(['#', ' '])
            .to_lowercase()
            .replace(' ', "-");
        words.replace(
            |letter: char| !letter.is_alphanumeric() && letter != '-',
            "",
        )
    };
    for page in pages_in("docs/zh") {
        let name = page.trim_start_matches("docs/zh/");
        assert!(
            name == "README.md" || read("docs/zh/README.md").contains(&format!("({name})")),
            "the Chinese contents do not list {page}"
        );
    }
    for page in pages_in("docs") {
        assert!(
            read("README.md").contains(&format!("({page})")),
            "the README does not list {page}"
        );
    }
    for page in pages()
        .into_iter()
        .chain(["README.md".into(), "README.zh.md".into()])
    {
        for link in read(&page)
            .split("](")
            .skip(1)
            .map(|rest| rest.split(')').next().unwrap())
        {
            let (file, place) = link.split_once('#').unwrap_or((link, ""));
            let own = repository().join(&page);
            let target = if file.is_empty() {
                own
            } else {
                own.with_file_name(file)
            };
            let has_place = || {
                let text = std::fs::read_to_string(&target).unwrap();
                text.lines()
                    .any(|line| line.starts_with('#') && anchor(line) == place)
            };
            assert!(
                target.is_file() && (place.is_empty() || has_place()),
                "{page}: {link}"
            );
        }
    }
}

const PRELUDE: &str = r#"set -euo pipefail
trap 'kill $(jobs -p) 2>/dev/null || true' EXIT
trap 'echo "failed: $BASH_COMMAND" >&2' ERR
expect() {
    local output code=0
    output=$(eval "$1" 2>&1) || code=$?
    [[ $code == "$2" && $output == *"$3"* ]] || { echo "$1 exited $code: $output" >&2; exit 1; }
}
"#;

/// Turns a comment such as `# exit 3, prints declined` into a check.
fn checked(line: &str) -> String {
    let Some((command, comment)) = line.split_once("   # ") else {
        return format!("{line}\n");
    };
    let (exit, text) = comment.split_once("prints ").unwrap_or((comment, ""));
    let code = exit
        .strip_prefix("exit ")
        .map_or("0", |code| code.trim_end_matches([',', ' ']));
    let quoted = |text: &str| format!("'{}'", text.replace('\'', r"'\''"));
    format!("expect {} {code} {}\n", quoted(command), quoted(text))
}

#[test]
#[ignore = "needs curl, jq and a network of its own"]
fn every_example_runs_as_written() {
    assert!(
        std::env::var_os("FENPOS_TEST_IS_ISOLATED").is_some(),
        "its ports are fixed; use scripts/test"
    );
    let path = format!(
        "{}:{}",
        Path::new(PROGRAM).parent().unwrap().display(),
        std::env::var("PATH").unwrap()
    );
    let failure = |page: String| {
        let script: String = blocks(&read(&page), "sh").lines().map(checked).collect();
        let folder = tempfile::tempdir().unwrap();
        let mut bash = Command::new("bash");
        bash.args(["-c", &format!("{PRELUDE}{script}")])
            .current_dir(folder.path())
            .stdin(Stdio::null());
        let run = Run::of(
            bash.env_clear()
                .env("PATH", &path)
                .env("HOME", folder.path()),
        );
        (run.code != 0).then(|| format!("{page}:\n{}", run.err))
    };
    let failures: Vec<String> = pages().into_iter().filter_map(failure).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

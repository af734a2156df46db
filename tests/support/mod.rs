//! Running the real program in a temporary home.

mod chips;
mod postgres;
mod server;

pub(crate) use chips::{Tampered, port_to};
pub(crate) use postgres::Cluster;
pub(crate) use server::{Http, Server, eventually};

use serde_json::Value;
use std::{
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

pub(crate) const PROGRAM: &str = env!("CARGO_BIN_EXE_fenpos");
pub(crate) const PIN: &str = "123456";
/// The head of a profile.
pub(crate) const HOLDER: &str =
    "issuer = '8475310000000001'\npin = '123456'\nstart = 2020-01-01\nexpiry = 2099-12-31\n";

pub(crate) fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .parent()
        .unwrap()
        .to_owned()
}

/// A file of the published data beside the repository. Without it a test is skipped, which CI forbids.
pub(crate) fn shared(name: &str) -> Option<String> {
    let text = std::fs::read(repository().join("../shared").join(name)).ok();
    if text.is_none() {
        assert!(
            std::env::var("CI").as_deref() != Ok("true"),
            "../shared/{name} is missing"
        );
        // Written directly, because the test harness hides what `eprintln!` prints.
        std::io::Write::write_all(
            &mut std::io::stderr(),
            format!("SKIPPED: there is no ../shared/{name}\n").as_bytes(),
        )
        .unwrap();
    }
    text.map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
}

pub(crate) fn bytes(hex: &str) -> Vec<u8> {
    fenpos_input::parse_hex(hex).unwrap()
}

/// Runs another program, which must succeed.
pub(crate) fn tool(command: &mut Command) -> String {
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let text = format!(
        "{}{}",
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr)
    );
    assert!(output.status.success(), "{command:?}: {text}");
    text
}

/// Runs a command, and kills it at its `nth` such system call. `false` if it made fewer.
pub(crate) fn killed_at(shop: &Shop, call: &str, nth: usize, line: &str) -> bool {
    let (mut strace, kill) = (
        Command::new("strace"),
        format!("inject={call}:signal=KILL:when={nth}"),
    );
    shop.prepare(&mut strace);
    strace.args(["-o", "/dev/null", "-e", &kill, PROGRAM]);
    let run = Run::of(strace.args(line.split(' ')));
    assert!(run.code <= 0, "{line}: {run:?}");
    run.code != 0
}

#[derive(Debug)]
pub(crate) struct Run {
    pub(crate) code: i32,
    pub(crate) out: String,
    pub(crate) err: String,
}

impl Run {
    pub(crate) fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let [out, err] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert!(!err.contains("panicked"), "{err}");
        Self {
            code: output.status.code().unwrap_or(-1),
            out,
            err,
        }
    }

    pub(crate) fn lines(&self) -> Vec<Value> {
        self.out
            .lines()
            .map(|line| serde_json::from_str(line).unwrap_or_else(|_| panic!("not JSON: {self:?}")))
            .collect()
    }

    pub(crate) fn last(&self) -> Value {
        self.lines()
            .pop()
            .unwrap_or_else(|| panic!("no output: {self:?}"))
    }

    /// Checks the exit code, and these fields of the last line.
    #[track_caller]
    pub(crate) fn is(&self, code: i32, fields: Value) -> Value {
        assert_eq!(self.code, code, "{self:?}");
        holds(self.last(), fields)
    }

    #[track_caller]
    pub(crate) fn fails(&self, code: i32, cause: &str) {
        assert!(
            self.code == code && self.err.contains(cause),
            "expected {code} and `{cause}`: {self:?}"
        );
    }
}

#[track_caller]
pub(crate) fn holds(found: Value, fields: Value) -> Value {
    for (name, value) in fields.as_object().unwrap() {
        assert_eq!(&found[name], value, "`{name}` of {found}");
    }
    found
}

/// A temporary folder that is both the home and the working folder of each command.
pub(crate) struct Shop {
    folder: tempfile::TempDir,
    pub(crate) variables: Vec<(&'static str, String)>,
}

impl Shop {
    pub(crate) fn empty() -> Self {
        Self {
            folder: tempfile::tempdir().unwrap(),
            variables: Vec::new(),
        }
    }

    pub(crate) fn new() -> Self {
        let shop = Self::empty();
        shop.ok("init");
        shop
    }

    /// With 100.00 in the purse.
    pub(crate) fn loaded() -> Self {
        let shop = Self::new();
        shop.ok("load 100");
        shop
    }

    /// Another station with the same keys.
    pub(crate) fn sibling(&self) -> Self {
        let shop = Self::empty();
        shop.ok(&format!("init --keys {}", self.path("keys.toml").display()));
        shop
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn card_option(&self) -> String {
        format!("--card sim:{}", self.path("card.json").display())
    }

    pub(crate) fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), contents).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// Its sales do not wait for a card.
    pub(crate) fn without_waiting(self) -> Self {
        let settings = self.read("settings.toml");
        self.write(
            "settings.toml",
            settings.replace("wait_seconds = 30", "wait_seconds = 0"),
        );
        self
    }

    /// Adds lines to the settings, whose last table is `[issuer]`.
    pub(crate) fn configure(&self, lines: &str) {
        self.write(
            "settings.toml",
            format!("{}{lines}\n", self.read("settings.toml")),
        );
    }

    pub(crate) fn prepare(&self, command: &mut Command) {
        command
            .current_dir(self.folder.path())
            .env("FENPOS_HOME", self.folder.path())
            .env("FENPOS_PIN", PIN)
            .stdin(Stdio::null());
        command.envs(self.variables.iter().cloned());
    }

    /// Leading `NAME=value` words go into the environment.
    pub(crate) fn command(&self, line: &str) -> Command {
        let mut command = Command::new(PROGRAM);
        self.prepare(&mut command);
        let variables = line
            .split_whitespace()
            .map_while(|word| word.split_once('=').filter(|_| word.starts_with("FENPOS_")));
        command
            .envs(variables.clone())
            .args(line.split_whitespace().skip(variables.count()));
        command
    }

    pub(crate) fn text(&self, line: &str) -> Run {
        Run::of(&mut self.command(line))
    }

    pub(crate) fn run(&self, line: &str) -> Run {
        Run::of(self.command(line).arg("--json"))
    }

    #[track_caller]
    pub(crate) fn ok(&self, line: &str) -> Run {
        let run = self.run(line);
        assert_eq!(run.code, 0, "{line}: {run:?}");
        run
    }

    /// Makes `NAME.json`, with 100.00 in its purse, and returns the option that presents it.
    pub(crate) fn card(&self, name: &str, head: &str, purse: &str) -> String {
        self.write(
            "profile.toml",
            format!("{head}\n[[application]]\nkind = 'purse'\npurse.balance = 100\n{purse}"),
        );
        self.ok(&format!("sim new-card {name}.json --profile profile.toml"));
        format!("--card sim:{name}.json")
    }

    pub(crate) fn balance(&self, options: &str) -> i64 {
        self.ok(&format!("balance {options}")).last()["balance_fen"]
            .as_i64()
            .unwrap()
    }

    /// The balance of an account in the issuer's ledger.
    pub(crate) fn ledger(&self, account: &str) -> i64 {
        let rows = self.ok("issuer ledger").lines();
        assert_eq!(
            rows.iter()
                .map(|row| row["balance_fen"].as_i64().unwrap())
                .sum::<i64>(),
            0
        );
        rows.iter()
            .filter(|row| row["account"].as_str().unwrap().starts_with(account))
            .map(|row| row["balance_fen"].as_i64().unwrap())
            .sum()
    }

    pub(crate) fn terminal(&self) -> String {
        self.ok("psam show").last()["terminal_id"]
            .as_str()
            .unwrap()
            .to_owned()
    }
}

//! Long-running commands, and HTTP to them. Everything stays on loopback.

use super::{Shop, holds};
use serde_json::Value;
use std::{
    io::{BufRead, BufReader},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

/// Waits for something that must come. The deadline only keeps a failing test from hanging.
#[track_caller]
pub(crate) fn eventually<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = check() {
            return found;
        }
        assert!(
            start.elapsed() < Duration::from_secs(90),
            "{what} never came"
        );
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// It is killed when it is dropped.
pub(crate) struct Server {
    pub(crate) child: Child,
    pub(crate) address: String,
}

impl Server {
    /// Returns once it has said where it is. Its log is added to `server.log`.
    pub(crate) fn start(shop: &Shop, line: &str) -> Self {
        let log = std::fs::File::options()
            .append(true)
            .create(true)
            .open(shop.path("server.log"))
            .unwrap();
        let mut child = shop
            .command(line)
            .arg("--json")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(log)
            .spawn()
            .unwrap();
        let first = BufReader::new(child.stdout.take().unwrap())
            .lines()
            .next()
            .and_then(Result::ok)
            .unwrap_or_default();
        let first: Value = serde_json::from_str(&first).unwrap_or_default();
        let address = first["listening"]
            .as_str()
            .or(first["inserted"].as_str())
            .map(str::to_owned);
        let mut server = Self {
            child,
            address: String::new(),
        };
        server.address = address.unwrap_or_else(|| panic!("{line}: {}", shop.read("server.log")));
        server
    }

    pub(crate) fn signal(&self, name: &str) {
        super::tool(Command::new("sh").args(["-c", &format!("kill -{name} {}", self.child.id())]));
    }

    pub(crate) fn exit_code(&mut self) -> Option<i32> {
        eventually("its exit", || self.child.try_wait().unwrap()).code()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

#[derive(Clone)]
pub(crate) struct Http {
    pub(crate) agent: ureq::Agent,
    pub(crate) url: String,
    pub(crate) token: String,
}

impl Http {
    pub(crate) fn new(url: &str, token: &str) -> Self {
        let config = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .timeout_global(Some(Duration::from_secs(90)));
        Self {
            agent: config.build().into(),
            url: url.into(),
            token: token.trim().into(),
        }
    }

    /// A body makes it a POST. The reply is JSON, or else a string.
    pub(crate) fn try_send(&self, path: &str, body: Option<&str>) -> Option<(u16, Value)> {
        let (url, token) = (
            format!("{}{path}", self.url),
            format!("Bearer {}", self.token),
        );
        let mut reply = match body {
            Some(body) => self
                .agent
                .post(url)
                .header("Authorization", token)
                .send(body),
            None => self.agent.get(url).header("Authorization", token).call(),
        }
        .ok()?;
        let text = reply.body_mut().read_to_string().ok()?;
        Some((
            reply.status().as_u16(),
            serde_json::from_str(&text).unwrap_or(Value::String(text)),
        ))
    }

    #[track_caller]
    pub(crate) fn get(&self, path: &str) -> Value {
        let (status, value) = self.try_send(path, None).unwrap();
        assert_eq!(status, 200, "{path}: {value}");
        value
    }

    /// Checks the status, and these fields of the reply.
    #[track_caller]
    pub(crate) fn expect(&self, path: &str, body: Value, status: u16, fields: Value) -> Value {
        let (found, value) = self.try_send(path, Some(&body.to_string())).unwrap();
        assert_eq!(found, status, "{path}: {value}");
        holds(value, fields)
    }

    #[track_caller]
    pub(crate) fn post(&self, path: &str, body: Value) -> Value {
        self.expect(path, body, 200, serde_json::json!({}))
    }
}

//! This same program, run as a server on loopback.

use crate::timing::{failed, peak_megabytes};
use fenpos_station::failure::Result;
use std::{
    io::{BufRead, BufReader},
    path::Path,
    process::{Child, Command, Stdio},
};

/// It is killed when this is dropped.
pub(crate) struct Server {
    process: Child,
    pub(crate) url: String,
}

impl Server {
    pub(crate) fn start(command: &[&str], home: &Path, database: &str) -> Result<Self> {
        let process = Command::new(std::env::current_exe()?)
            .args(command)
            .args(["--listen", "127.0.0.1:0", "--json", "--home"])
            .arg(home)
            .env("FENPOS_DATABASE", database)
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()?;
        let mut server = Self {
            process,
            url: String::new(),
        };
        let mut announced = || {
            let line = BufReader::new(server.process.stdout.take()?)
                .lines()
                .next()?
                .ok()?;
            let announcement: serde_json::Value = serde_json::from_str(&line).ok()?;
            Some(announcement.get("listening")?.as_str()?.to_owned())
        };
        server.url = announced().ok_or_else(|| failed("the server did not start"))?;
        Ok(server)
    }

    pub(crate) fn peak_megabytes(&self) -> f64 {
        peak_megabytes(self.process.id())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).ok();
    }
}

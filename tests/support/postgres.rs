//! A throw-away PostgreSQL cluster on loopback.

use super::tool;
use std::{
    net::TcpListener,
    os::unix::fs::{MetadataExt, PermissionsExt},
    process::Command,
};

pub(crate) struct Cluster {
    folder: tempfile::TempDir,
    port: u16,
}

impl Cluster {
    pub(crate) fn start() -> Self {
        let port = TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap()
            .port();
        let cluster = Self {
            folder: tempfile::tempdir().unwrap(),
            port,
        };
        std::fs::set_permissions(
            cluster.folder.path(),
            std::fs::Permissions::from_mode(0o777),
        )
        .unwrap();
        tool(
            cluster
                .command("initdb")
                .args(["--auth=trust", "--username=fenpos", "--no-sync"]),
        );
        cluster.control("start");
        cluster
    }

    /// PostgreSQL refuses to run as root.
    fn command(&self, program: &str) -> Command {
        let versions = std::fs::read_dir("/usr/lib/postgresql")
            .expect("install postgresql")
            .map(|version| version.unwrap().path());
        let program = versions
            .map(|version| version.join("bin").join(program))
            .filter(|path| path.exists())
            .max()
            .unwrap();
        let is_root = self.folder.path().metadata().unwrap().uid() == 0;
        let mut command = Command::new(if is_root {
            "runuser".as_ref()
        } else {
            program.as_path()
        });
        if is_root {
            command.args(["-u", "postgres", "--"]).arg(program);
        }
        command.current_dir(self.folder.path()).args(["-D", "data"]);
        command
    }

    /// An immediate stop is a crash: the database recovers from its log.
    pub(crate) fn control(&self, action: &str) {
        let options = format!(
            "-p {} -c listen_addresses=127.0.0.1 -c unix_socket_directories=''",
            self.port
        );
        tool(self.command("pg_ctl").args([
            "-w",
            "-l",
            "log",
            "-m",
            "immediate",
            "-o",
            &options,
            action,
        ]));
    }

    pub(crate) fn url(&self) -> String {
        format!("postgres://fenpos@127.0.0.1:{}/postgres", self.port)
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.command("pg_ctl")
            .args(["-m", "immediate", "stop"])
            .output()
            .ok();
    }
}

//! Throw-away PostgreSQL clusters, and a pooler, on loopback.

use super::{eventually, tool};
use std::{
    io::Write,
    net::{TcpListener, TcpStream},
    os::unix::{
        fs::{MetadataExt, PermissionsExt, chown},
        process::CommandExt,
    },
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

fn free_port() -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.local_addr().unwrap().port()
}

fn installed(program: &str) -> PathBuf {
    let versions = std::fs::read_dir("/usr/lib/postgresql").expect("install postgresql");
    let paths = versions.map(|version| version.unwrap().path().join("bin").join(program));
    paths.filter(|path| path.exists()).max().unwrap()
}

pub(crate) struct Cluster {
    folder: tempfile::TempDir,
    pub(crate) port: u16,
}

impl Cluster {
    fn empty() -> Self {
        let folder = tempfile::tempdir().unwrap();
        // PostgreSQL refuses to run as root.
        if folder.path().metadata().unwrap().uid() == 0 {
            let id = |option| tool(Command::new("id").args([option, "postgres"]));
            let [user, group] = ["-u", "-g"].map(|option| id(option).trim().parse().ok());
            chown(folder.path(), user, group).unwrap();
        }
        Self {
            folder,
            port: free_port(),
        }
    }

    pub(crate) fn start() -> Self {
        let cluster = Self::empty();
        let options = [
            "-Ddata",
            "--auth=trust",
            "--username=fenpos",
            "--no-sync",
            "--encoding=UTF8",
        ];
        tool(cluster.command(installed("initdb")).args(options));
        cluster.control("start");
        cluster
    }

    /// From now on, no commit here is answered before the standby has it.
    pub(crate) fn synchronous_standby(&self) -> Self {
        let standby = Self::empty();
        let options = [
            "-Ddata",
            "--write-recovery-conf",
            "--checkpoint=fast",
            "--no-sync",
            "-d",
            &self.url(),
        ];
        tool(standby.command(installed("pg_basebackup")).args(options));
        standby.control("start");
        self.sql("ALTER SYSTEM SET synchronous_standby_names = '*'");
        self.control("reload");
        eventually("the standby", || {
            (self.sql("SELECT sync_state FROM pg_stat_replication") == "sync").then_some(())
        });
        standby
    }

    /// It runs as the folder's owner.
    fn command(&self, program: impl AsRef<Path>) -> Command {
        let (owner, mut command) = (
            self.folder.path().metadata().unwrap(),
            Command::new(program.as_ref()),
        );
        command.uid(owner.uid()).gid(owner.gid());
        command.current_dir(self.folder.path());
        command
    }

    /// An immediate stop is a crash: the database recovers from its log.
    pub(crate) fn control(&self, action: &str) {
        let options = format!(
            "-p {} -c listen_addresses=127.0.0.1 -c unix_socket_directories=''",
            self.port
        );
        let arguments = [
            "-Ddata",
            "-w",
            "-l",
            "log",
            "-m",
            "immediate",
            "-o",
            &options,
            action,
        ];
        tool(self.command(installed("pg_ctl")).args(arguments));
    }

    /// Adds to a file in the data folder, which only the server may read.
    pub(crate) fn append(&self, name: &str, text: &str) {
        let path = self.folder.path().join("data").join(name);
        let mut options = std::fs::File::options();
        let mut file = options.append(true).create(true).open(&path).unwrap();
        file.write_all(text.as_bytes()).unwrap();
        file.set_permissions(PermissionsExt::from_mode(0o600))
            .unwrap();
        let owner = self.folder.path().metadata().unwrap();
        chown(path, Some(owner.uid()), Some(owner.gid())).unwrap();
    }

    /// Replaces the rules of `pg_hba.conf`, from the next start.
    pub(crate) fn admit_only(&self, rules: &str) {
        std::fs::remove_file(self.folder.path().join("data/pg_hba.conf")).unwrap();
        self.append("pg_hba.conf", rules);
    }

    pub(crate) fn url(&self) -> String {
        format!("postgres://fenpos@127.0.0.1:{}/postgres", self.port)
    }

    /// Makes an empty database, and returns its URL.
    pub(crate) fn database(&self, name: &str) -> String {
        self.sql(&format!("CREATE DATABASE {name}"));
        format!("postgres://fenpos@127.0.0.1:{}/{name}", self.port)
    }

    /// What psql prints, with no headings.
    pub(crate) fn sql(&self, statements: &str) -> String {
        self.psql("-c", statements)
    }

    pub(crate) fn restore(&self, dump: &Path) {
        self.psql("-f", dump.to_str().unwrap());
    }

    fn psql(&self, option: &str, value: &str) -> String {
        let options = ["-XAtq", "-v", "ON_ERROR_STOP=1", option, value, &self.url()];
        tool(Command::new(installed("psql")).args(options))
            .trim()
            .into()
    }

    /// pgbouncer in transaction mode. It has few server connections, takes them in turn, and wipes
    /// each after a transaction, so nothing that a client leaves in a session can go unnoticed.
    pub(crate) fn pooler(&self) -> Pooler {
        let port = free_port();
        self.append("users.txt", "\"fenpos\" \"\"\n");
        let settings = format!(
            "[databases]\npostgres = host=127.0.0.1 port={}\n\
            [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
            auth_type = trust\nauth_file = data/users.txt\n\
            pool_mode = transaction\ndefault_pool_size = 3\nserver_round_robin = 1\n\
            server_reset_query_always = 1\nserver_login_retry = 1\n",
            self.port
        );
        self.append("pgbouncer.ini", &settings);
        let mut command = self.command("/usr/sbin/pgbouncer");
        let child = command.arg("data/pgbouncer.ini").stderr(Stdio::null());
        let pooler = Pooler {
            child: child.spawn().expect("install pgbouncer"),
            url: format!("postgres://fenpos@127.0.0.1:{port}/postgres"),
        };
        eventually("pgbouncer", || TcpStream::connect(("127.0.0.1", port)).ok());
        pooler
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let stop = ["-Ddata", "-m", "immediate", "stop"];
        self.command(installed("pg_ctl")).args(stop).output().ok();
    }
}

pub(crate) struct Pooler {
    child: Child,
    pub(crate) url: String,
}

impl Drop for Pooler {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

//! A real PostgreSQL server for one test. The tests and `loadtest` include this file.

use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use tempfile::TempDir;

pub struct Postgres {
    folder: TempDir,
    port: u16,
}

impl Postgres {
    /// Its only role is `postgres`, with no password. It listens on a Unix socket and, given a port,
    /// on loopback, where with `certificates` it takes only TLS.
    pub fn start(tcp: Option<u16>, certificates: Option<&Path>) -> Self {
        let server = Self { folder: tempfile::tempdir().unwrap(), port: tcp.unwrap_or(5432) };
        let (folder, data) = (server.folder.path(), server.folder.path().join("data"));
        chown(folder, owner(), None).unwrap();
        server.run("initdb", &["--auth=trust", "--username=postgres", "--no-sync", "--encoding=UTF8", "--locale=C"]);
        let mut settings = format!(
            "port = {}\nunix_socket_directories = '{}'\nlisten_addresses = ''\n",
            server.port,
            folder.display()
        );
        settings.extend(tcp.map(|_| "listen_addresses = '127.0.0.1'\n"));
        if let Some(certificates) = certificates {
            for name in ["server.pem", "server.key"] {
                std::fs::copy(certificates.join(name), data.join(name)).unwrap();
                std::fs::set_permissions(data.join(name), PermissionsExt::from_mode(0o600)).unwrap();
                chown(data.join(name), owner(), None).unwrap();
            }
            settings += "ssl = on\nssl_cert_file = 'server.pem'\n";
            std::fs::write(data.join("pg_hba.conf"), "local all all trust\nhostssl all all 127.0.0.1/32 trust\n")
                .unwrap();
        }
        std::fs::write(data.join("postgresql.auto.conf"), settings).unwrap();
        server.control("start");
        server
    }

    #[allow(dead_code, reason = "only the tests ask")]
    pub fn socket_url(&self) -> String {
        format!("postgres://postgres@localhost:{}/postgres?host={}", self.port, self.folder.path().display())
    }

    /// `start`, `stop` or `restart`. Stopping is a crash, from which the server has to recover.
    pub fn control(&self, action: &str) {
        self.run("pg_ctl", &[action, "--wait", "--mode=immediate", "--log=log"]);
    }

    fn command(&self, program: &str) -> Command {
        let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        let binary: Option<PathBuf> =
            versions.map(|version| version.path().join("bin").join(program)).filter(|path| path.exists()).max();
        let mut command = Command::new(binary.expect("PostgreSQL is missing; run scripts/install-tools"));
        command.current_dir(self.folder.path()).env("PGDATA", self.folder.path().join("data")).stdout(Stdio::null());
        if let Some(user) = owner() {
            command.uid(user).gid(user);
        }
        command
    }

    fn run(&self, program: &str, args: &[&str]) {
        let status = self.command(program).args(args).status().unwrap();
        assert!(
            status.success(),
            "{program}: {}",
            std::fs::read_to_string(self.folder.path().join("log")).unwrap_or_default()
        );
    }
}

/// PostgreSQL refuses to run as root, so then it runs as `nobody`.
fn owner() -> Option<u32> {
    use std::os::unix::fs::MetadataExt;
    (std::fs::metadata("/proc/self").unwrap().uid() == 0).then_some(65_534)
}

impl Drop for Postgres {
    fn drop(&mut self) {
        let _ = self.command("pg_ctl").args(["stop", "--mode=immediate"]).stderr(Stdio::null()).status();
    }
}

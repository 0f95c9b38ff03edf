//! Other programs that a test starts, and always stops.

use std::io::{Seek, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Command, Output};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

/// Below the range that the system hands out, so it stays free while a server restarts. So is the one 10,000 above,
/// which a Redis cluster node also uses.
pub fn free_port() -> u16 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let candidates =
        std::iter::repeat_with(|| 10_000 + ((std::process::id() * 499 + TAKEN.fetch_add(1, SeqCst)) % 10_000) as u16);
    let is_free = |port: u16| TcpStream::connect(("127.0.0.1", port)).is_err();
    candidates.take(10_000).find(|port| is_free(*port) && is_free(port + 10_000)).unwrap()
}

pub struct Process {
    pub child: Child,
    output: [NamedTempFile; 2],
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let output = [(); 2].map(|()| NamedTempFile::new().unwrap());
        let child = command.stdout(output[0].reopen().unwrap()).stderr(output[1].reopen().unwrap()).spawn();
        Self {
            child: child.unwrap_or_else(|error| panic!("{command:?}: {error}; tests/run installs what tests need")),
            output,
        }
    }

    pub fn listening(command: &mut Command, port: u16) -> Self {
        let mut process = Self::start(command);
        super::eventually(|| {
            assert!(process.is_running(), "{command:?} ended: {}", process.output());
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        process
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.output[0].path()).unwrap()).into_owned()
    }

    pub fn output(&self) -> String {
        self.stdout() + &String::from_utf8_lossy(&std::fs::read(self.output[1].path()).unwrap())
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn exit_code(&mut self) -> Option<i32> {
        super::eventually(|| !self.is_running());
        self.child.wait().unwrap().code()
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("output of process {}:\n{}", self.child.id(), self.output());
        }
    }
}

/// Runs a program to its end, and returns its exit code and all that it printed.
pub fn run(command: &mut Command, input: &[u8]) -> (i32, String) {
    let mut stdin = tempfile::tempfile().unwrap();
    stdin.write_all(input).and_then(|()| stdin.rewind()).unwrap();
    let Output { status, stdout, stderr } =
        command.stdin(stdin).output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    (status.code().unwrap_or(-1), String::from_utf8_lossy(&[stdout, stderr].concat()).into_owned())
}

/// An nginx with one server block, which writes `access.log` in `folder`.
pub fn nginx(folder: &Path, listen_options: &str, server: &str) -> (Process, std::net::SocketAddr) {
    let (port, root) = (free_port(), folder.display());
    let temporary =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path {root};")).concat();
    let config = format!(
        "daemon off; master_process off; pid {root}/nginx.pid; error_log stderr; events {{}}\n\
         http {{ access_log {root}/access.log; {temporary} server {{ listen 127.0.0.1:{port} {listen_options};\n{server}\n}} }}"
    );
    std::fs::write(folder.join("nginx.conf"), config).unwrap();
    let process =
        Process::listening(Command::new("nginx").args(["-e", "stderr", "-c"]).arg(folder.join("nginx.conf")), port);
    (process, ([127, 0, 0, 1], port).into())
}

//! A suite in a temporary folder, a fleet on loopback, and ways to wait for what they do.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

/// No test waits this out unless it is failing.
const WAIT_TIMEOUT: Duration = Duration::from_secs(120);

#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + WAIT_TIMEOUT;
    loop {
        match probe() {
            Some(found) => return found,
            None => assert!(Instant::now() < deadline, "gave up waiting for {what}"),
        }
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A test with one shell that runs these lines.
pub fn test(name: &str, lines: &[&str]) -> String {
    format!(
        "test \"{name}\" {{\n    shell s {{\n        {}\n    }}\n}}\n",
        lines.join("\n        ")
    )
}

/// A test that passes if `command` succeeds.
pub fn runs(name: &str, command: &str) -> String {
    test(
        name,
        &[
            &format!("> {command}"),
            "match_prompt()",
            "> echo status=$?",
            r"<? ^status=(\d+)$",
            "$1 = 0",
        ],
    )
}

/// The binary, with none of this process's environment but `PATH`.
pub fn relux(home: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_relux"));
    command
        .env_clear()
        .env("PATH", std::env::var_os("PATH").unwrap())
        .env("HOME", home)
        .stdin(Stdio::null());
    command
}

/// The same command, run by way of another such as `unshare -m`.
pub fn by_way_of(wrapper: &[&str], command: &Command) -> Command {
    let mut wrapped = Command::new(wrapper[0]);
    wrapped
        .args(&wrapper[1..])
        .arg(command.get_program())
        .args(command.get_args())
        .stdin(Stdio::null());
    wrapped.env_clear().envs(
        command
            .get_envs()
            .filter_map(|(name, value)| Some((name, value?))),
    );
    wrapped.current_dir(command.get_current_dir().unwrap_or(Path::new("/")));
    wrapped
}

/// A running process whose output goes to a file. Dropping it kills the process.
pub struct Process {
    child: Child,
    output: tempfile::NamedTempFile,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let output = tempfile::NamedTempFile::new().unwrap();
        let sink = File::options().append(true).open(output.path()).unwrap();
        Self {
            child: command
                .stdout(sink.try_clone().unwrap())
                .stderr(sink)
                .spawn()
                .unwrap(),
            output,
        }
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.output.path()).unwrap()).into_owned()
    }

    /// Returns the rest of the first whole line that holds `text`.
    #[track_caller]
    pub fn await_output(&mut self, text: &str) -> String {
        wait_for(text, || {
            let has_ended = self.child.try_wait().unwrap().is_some();
            let output = self.output();
            let found = output
                .split_once(text)
                .and_then(|(_, rest)| rest.split_once('\n'));
            assert!(
                found.is_some() || !has_ended,
                "it ended without printing {text:?}:\n{output}"
            );
            found.map(|(rest, _)| rest.to_owned())
        })
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    #[track_caller]
    pub fn finish(mut self) -> Ending {
        let deadline = Instant::now() + WAIT_TIMEOUT;
        let status = wait_for("a process to end", || {
            assert!(
                Instant::now() < deadline,
                "it has not ended:\n{}",
                self.output()
            );
            self.child.try_wait().unwrap()
        });
        let ending = Ending {
            code: status.code(),
            output: self.output(),
        };
        assert!(!ending.output.contains("panicked"), "{}", ending.output);
        ending
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- process {} printed:\n{}", self.id(), self.output());
        }
    }
}

pub struct Ending {
    pub code: Option<i32>,
    pub output: String,
}

impl Ending {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{}", self.output);
        self
    }

    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(
            self.output.contains(text),
            "the output lacks {text:?}:\n{}",
            self.output
        );
        self
    }

    #[track_caller]
    pub fn never_says(self, text: &str) -> Self {
        assert!(
            !self.output.contains(text),
            "the output has {text:?}:\n{}",
            self.output
        );
        self
    }
}

pub trait Finish {
    fn finish(&mut self) -> Ending;
}

impl Finish for Command {
    #[track_caller]
    fn finish(&mut self) -> Ending {
        Process::start(self).finish()
    }
}

pub struct Suite {
    pub root: PathBuf,
    /// Outside the suite, so it is not shipped. Tests on any agent of this machine can meet there,
    /// as `${MEET}`.
    pub outside: PathBuf,
    _folder: TempDir,
}

impl Suite {
    /// With `tests` as `relux/tests/a.relux`, and match timeouts that a loaded machine cannot trip.
    pub fn new(tests: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let base = folder.path().canonicalize().unwrap();
        let suite = Self {
            root: base.join("suite"),
            outside: base.join("outside"),
            _folder: folder,
        };
        fs::create_dir(&suite.outside).unwrap();
        suite.manifest("").write("relux/tests/a.relux", tests);
        suite
    }

    pub fn manifest(&self, text: &str) -> &Self {
        self.write(
            "Relux.toml",
            &format!("{text}\n[timeout]\nmatch = \"100s\"\n"),
        )
    }

    /// A file that starts with `#!` gets its run bits.
    pub fn write(&self, path: &str, text: &str) -> &Self {
        let path = self.root.join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, text).unwrap();
        if text.starts_with("#!") {
            fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
        }
        self
    }

    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = relux(&self.outside);
        command
            .current_dir(&self.root)
            .env("MEET", &self.outside)
            .args(args);
        command
    }

    #[track_caller]
    pub fn run(&self, args: &[&str]) -> Ending {
        self.command(&["run"]).args(args).finish()
    }

    /// Waits for a test to write a line into `${MEET}/name`.
    #[track_caller]
    pub fn await_note(&self, name: &str) -> String {
        wait_for(name, || {
            fs::read_to_string(self.outside.join(name))
                .ok()?
                .strip_suffix('\n')
                .map(str::to_owned)
        })
    }

    pub fn leave_note(&self, name: &str) {
        fs::write(self.outside.join(name), "\n").unwrap();
    }

    pub fn has_run_dir(&self) -> bool {
        let runs = relux_report::StoredRun::list(&self.root.join("relux/out"), 1);
        runs.is_ok_and(|runs| !runs.is_empty())
    }

    pub fn latest(&self) -> PathBuf {
        self.root.join("relux/out/latest")
    }

    #[track_caller]
    pub fn read_latest(&self, path: &str) -> String {
        fs::read_to_string(self.latest().join(path)).unwrap()
    }

    pub fn summary(&self) -> relux_report::Summary {
        relux_report::Summary::read(&self.latest()).unwrap()
    }

    #[track_caller]
    pub fn entry(&self, name: &str) -> relux_report::summary::TestEntry {
        self.summary()
            .tests
            .into_iter()
            .find(|test| test.name == name)
            .unwrap()
    }
}

/// A shell command that waits until someone has left this note.
pub fn until_note(name: &str) -> String {
    format!("until test -e ${{MEET}}/{name}; do sleep 0.02; done")
}

/// A port below those that the system hands out, so that nothing takes it while a coordinator is
/// being restarted.
fn own_address() -> String {
    static CLAIMED: std::sync::Mutex<Vec<relux_terminal::Port>> = std::sync::Mutex::new(Vec::new());
    let port = relux_terminal::Port::claim(relux_terminal::default_port_range())
        .unwrap()
        .unwrap();
    let address = format!("127.0.0.1:{}", port.number());
    CLAIMED.lock().unwrap().push(port);
    address
}

pub struct Fleet {
    pub address: String,
    pub coordinator: Process,
    folder: TempDir,
    command: Command,
}

impl Fleet {
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// With more options for the coordinator.
    pub fn start_with(options: &[&str]) -> Self {
        Self::start_in(tempfile::tempdir().unwrap(), options)
    }

    pub fn start_in(folder: TempDir, options: &[&str]) -> Self {
        Self::start_at(&own_address(), &["env"], folder, options)
    }

    /// With the coordinator run [`by_way_of`] the wrapper.
    pub fn start_at(address: &str, wrapper: &[&str], folder: TempDir, options: &[&str]) -> Self {
        let mut command = relux(folder.path());
        let state = folder.path().join("coordinator");
        command
            .args(["coordinator", "--listen", address, "--state"])
            .arg(state)
            .args(options);
        Self::launch(by_way_of(wrapper, &command), folder)
    }

    fn launch(mut command: Command, folder: TempDir) -> Self {
        let mut coordinator = Process::start(&mut command);
        Self {
            address: coordinator.await_output("listening on "),
            coordinator,
            folder,
            command,
        }
    }

    /// Stops the coordinator with `signal`, and starts another on the same state and port.
    pub fn restart(self, signal: Signal) -> Self {
        self.coordinator.signal(signal);
        self.coordinator.finish();
        Self::launch(self.command, self.folder)
    }

    /// The state folder of the coordinator, or of an agent.
    pub fn state(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn token(&self, role: &str) -> String {
        fs::read_to_string(self.state("coordinator").join(format!("{role}.token"))).unwrap()
    }

    /// Tests see the agent's name as `$AGENT`.
    pub fn agent_command(&self, name: &str) -> Command {
        let mut command = relux(&self.state(name));
        command
            .args([
                "agent",
                "--coordinator",
                &self.address,
                "--name",
                name,
                "--state",
            ])
            .arg(self.state(name));
        command
            .env("RELUX_TOKEN", self.token("agent"))
            .env("AGENT", name);
        command
    }

    pub fn agent(&self, name: &str) -> Process {
        Self::ready(self.agent_command(name).args(["--slots", "1"]))
    }

    pub fn ready(agent: &mut Command) -> Process {
        let mut agent = Process::start(agent);
        agent.await_output(" ready");
        agent
    }

    pub fn run_command(&self, suite: &Suite, args: &[&str]) -> Command {
        let mut command = suite.command(&["run", "--remote", &self.address]);
        command.args(args).env("RELUX_TOKEN", self.token("client"));
        command
    }

    /// `relux fleet …` with the token of this role.
    pub fn manage(&self, suite: &Suite, role: &str, args: &[&str]) -> Command {
        let mut command = suite.command(&["fleet", "--remote", &self.address]);
        command.args(args).env("RELUX_TOKEN", self.token(role));
        command
    }

    #[track_caller]
    pub fn run(&self, suite: &Suite, args: &[&str]) -> Ending {
        self.run_command(suite, args).finish()
    }
}

/// A zombie counts as gone: in a container, nobody may be there to reap it.
pub fn is_alive(pid: &str) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

//! A program on a pseudo-terminal.

use std::cell::{Cell, Ref, RefCell};
use std::ffi::{CString, OsStr};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use portable_pty::{PtySize, native_pty_system};
use rustix::io::Errno;
use rustix::process::{Pid, Signal, kill_process_group, test_kill_process_group};
use rustix::termios::{
    LocalModes, OptionalActions, OutputModes, Winsize, tcgetattr, tcgetpgrp, tcgetsid, tcsetattr,
    tcsetwinsize,
};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::Notify;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use crate::linux::{duplicate_master, watch};
use crate::log_file::LogFile;
use crate::supervisor::{Child, Launch};
use crate::{Buffer, Exit, LogRules, Supervisor, which};

/// In canonical mode the system keeps this many bytes of a line, and drops the rest without a word.
pub const CANONICAL_LINE_LIMIT: usize = 4095;

/// A regex for what may stand before a prompt that has just been set, from the start of its line: escape sequences, such
/// as bash's switch for bracketed paste; and the own prompt of a plain shell that began with a banner, and so shows that
/// only after the echo of the command.
pub const BEFORE_FIRST_PROMPT: &str =
    r"^(?:\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\x07\x1b]*(?:\x07|\x1b\\)|[ -/]*[0-~]))*(?:[$#] )?";

/// The system hands over no more than this at a time.
const READ_SIZE: usize = 4096;

/// How many reads in a row a terminal gets before the others on its thread, and the timers, have their turn.
const READS_PER_TURN: usize = 16;

/// How long a killed program may take to die. Past that, the sweep deals with it.
const KILL_TIMEOUT: Duration = Duration::from_secs(5);

/// What to run, and how.
pub struct Program<'a> {
    /// A path, or a name to look up on the `PATH` in `env`.
    pub command: &'a str,
    pub args: &'a [&'a str],
    pub env: &'a [(&'a OsStr, &'a OsStr)],
    pub cwd: &'a Path,
    pub rows: u16,
    pub columns: u16,
    /// The file that gets the raw output. Unconsumed output spills into its folder.
    pub log: &'a Path,
    pub log_rules: &'a LogRules,
    /// A file for all that is typed.
    pub input_log: Option<&'a Path>,
    pub output: Output,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Output {
    /// As a screen would get it: UTF-8, with CR before each LF.
    Text,
    /// As the program wrote it.
    Bytes,
}

#[derive(Debug, thiserror::Error)]
pub enum SpawnError {
    /// The program cannot be run as it was asked for.
    #[error("{0}")]
    Program(io::Error),
    /// The host is out of something, or cannot write the log.
    #[error("{0}")]
    Host(io::Error),
}

/// Dropping it hangs the terminal up, but only [`Self::close`] waits for the program to be gone.
pub struct Terminal {
    shared: Rc<Shared>,
    reader: Cell<Option<JoinHandle<()>>>,
    supervisor: Supervisor,
    child: Child,
    /// How many bytes have been sent since the last line end.
    line_length: Cell<usize>,
    input_log: RefCell<Option<LogFile>>,
}

/// What the reading task fills.
struct Shared {
    /// `None` once closed.
    master: RefCell<Option<Rc<AsyncFd<OwnedFd>>>>,
    buffer: RefCell<Buffer>,
    /// The log, and then any copy of it. Empty once closed.
    logs: RefCell<Vec<LogFile>>,
    length: Rc<Cell<u64>>,
    ended: Cell<bool>,
    fault: RefCell<Option<io::Error>>,
    changed: Notify,
}

impl Terminal {
    pub async fn spawn(supervisor: &Supervisor, program: Program<'_>) -> Result<Self, SpawnError> {
        let size = PtySize {
            rows: program.rows,
            cols: program.columns,
            ..PtySize::default()
        };
        let no_terminal = |error| {
            SpawnError::Host(io::Error::other(format!(
                "cannot open a pseudo-terminal: {error:#}"
            )))
        };
        let pair = native_pty_system().openpty(size).map_err(no_terminal)?;
        let name = pair
            .master
            .tty_name()
            .ok_or_else(|| SpawnError::Host(io::Error::other("the terminal has no name")))?;
        let launch = launch(&program, &name).map_err(SpawnError::Program)?;
        let shared = Rc::new(Shared::new(&*pair.master, &program).map_err(SpawnError::Host)?);
        let input_log = program
            .input_log
            .map(|path| LogFile::create(path, program.log_rules))
            .transpose();
        let input_log = RefCell::new(input_log.map_err(SpawnError::Host)?);
        let child = supervisor
            .spawn(launch)
            .await
            .map_err(SpawnError::Program)?
            .map_err(|error| match Errno::from_io_error(&error) {
                Some(Errno::AGAIN | Errno::NOMEM | Errno::NFILE | Errno::MFILE) => {
                    SpawnError::Host(error)
                }
                _ => SpawnError::Program(error),
            })?;
        // Only now: with no slave side open the master reads as ended, and with ours open it never would.
        drop(pair);
        let reader = Cell::new(Some(tokio::task::spawn_local(
            shared.clone().keep_reading(),
        )));
        Ok(Self {
            shared,
            reader,
            supervisor: supervisor.clone(),
            child,
            line_length: Cell::new(0),
            input_log,
        })
    }

    /// Do not hold it across an `await`: the reading task needs it.
    pub fn output(&self) -> Ref<'_, Buffer> {
        self.shared.buffer.borrow()
    }

    /// A live count of the bytes of output so far, which outlasts the terminal.
    pub fn output_length(&self) -> Rc<Cell<u64>> {
        self.shared.length.clone()
    }

    pub fn consume(&self, offset: u64) {
        self.shared.buffer.borrow_mut().consume(offset);
    }

    /// Takes in what the program has written but the reading task has not got to yet.
    pub fn catch_up(&self) {
        self.shared.read_some();
    }

    /// Writes the output from the cursor on to a second file too, until [`Self::end_copy`].
    pub fn begin_copy(&self, path: &Path, rules: &LogRules) -> io::Result<()> {
        let (mut copy, output) = (LogFile::create(path, rules)?, self.output());
        for start in (output.cursor()..output.end()).step_by(1 << 20) {
            copy.append(&output.read(start..start + (1 << 20))?)?;
        }
        self.shared.logs.borrow_mut().push(copy);
        Ok(())
    }

    pub fn end_copy(&self) -> io::Result<()> {
        let mut logs = self.shared.logs.borrow_mut();
        let own = logs.len().min(1);
        logs.drain(own..).try_for_each(LogFile::finish)
    }

    /// Drops all the output so far, and has `text` arrive as if the program had written it.
    pub fn replace_output(&self, text: &str) -> io::Result<()> {
        self.catch_up();
        self.shared.buffer.borrow_mut().consume(u64::MAX);
        self.shared.store(text.as_bytes())
    }

    /// Logs output that the program has sent elsewhere as if it had come here, and consumes it.
    pub fn show(&self, raw: &[u8]) -> io::Result<()> {
        self.shared.store(raw).map(|()| self.consume(u64::MAX))
    }

    /// Sends TERM to the program's process group, and gives that `grace` to end. Not for a program in a sandbox.
    pub async fn terminate_group(&self, grace: Duration) {
        let Some(group) = Pid::from_raw(self.child.pid).filter(|_| self.exit().is_none()) else {
            return;
        };
        let _ = kill_process_group(group, Signal::TERM);
        let gone = async {
            while test_kill_process_group(group).is_ok() {
                tokio::time::sleep(grace / 200).await;
            }
        };
        let _ = timeout(grace, gone).await;
    }

    /// For somebody who reads the logs while the program runs.
    pub fn flush_logs(&self) -> io::Result<()> {
        self.shared
            .logs
            .borrow_mut()
            .iter_mut()
            .chain(&mut *self.input_log.borrow_mut())
            .try_for_each(LogFile::flush)
    }

    pub fn resize(&self, rows: u16, columns: u16) -> io::Result<()> {
        let size = Winsize {
            ws_row: rows,
            ws_col: columns,
            ws_xpixel: 0,
            ws_ypixel: 0,
        };
        self.shared
            .master()
            .map_or(Ok(()), |master| Ok(tcsetwinsize(&*master, size)?))
    }

    /// The job that has the terminal, or `None` if the program itself has it.
    pub fn foreground_job(&self) -> Option<i32> {
        let master = self.shared.master()?;
        let job = tcgetpgrp(&*master).ok()?;
        (tcgetsid(&*master) != Ok(job)).then(|| job.as_raw_pid())
    }

    /// Whether no more output can come: everything that held the terminal has let go of it, or it cannot be stored.
    pub fn has_ended(&self) -> bool {
        self.shared.ended.get()
    }

    /// Waits until the output has grown or ended. Cancel-safe.
    pub async fn changed(&self) {
        self.shared.changed.notified().await;
    }

    /// Why output could not be stored. Whatever is matched after that cannot be trusted.
    pub fn take_fault(&self) -> Option<io::Error> {
        self.shared.fault.take()
    }

    pub fn exit(&self) -> Option<Exit> {
        *self.child.exit.borrow()
    }

    /// Waits for the program itself to end, whether or not its jobs have. `None` if that can no longer be known.
    pub async fn exited(&self) -> Option<Exit> {
        *self
            .child
            .exit
            .clone()
            .wait_for(Option::is_some)
            .await
            .ok()?
    }

    /// Whether sending `input` now would make a line that the terminal cuts short.
    pub fn would_cut(&self, input: &[u8]) -> bool {
        let mut lengths = input.split(ends_line).map(<[u8]>::len);
        let first = lengths.next().unwrap_or(0) + self.line_length.get();
        lengths.fold(first, usize::max) > CANONICAL_LINE_LIMIT
            && self.shared.master().is_some_and(|master| {
                tcgetattr(&*master)
                    .is_ok_and(|modes| modes.local_modes.contains(LocalModes::ICANON))
            })
    }

    /// Types as much of `input` as the terminal takes, waiting until that is something, and returns how much it was.
    /// Input to a terminal that has ended goes nowhere. Cancel-safe.
    pub async fn send_some(&self, input: &[u8]) -> io::Result<usize> {
        let written = loop {
            let Some(master) = self.shared.master().filter(|_| !self.has_ended()) else {
                return Ok(input.len());
            };
            match rustix::io::write(&*master, input) {
                Ok(written) => break written,
                Err(Errno::IO) => return Ok(input.len()),
                Err(Errno::AGAIN | Errno::INTR) => {
                    // Only for now: to watch for room all the time is to be woken whenever the program reads.
                    let room = watch(master.get_ref().try_clone()?, Interest::WRITABLE)?;
                    tokio::select! {
                        ready = room.writable() => if ready?.ready().is_write_closed() {
                            return Ok(input.len());
                        },
                        () = self.changed() => {}
                    }
                }
                Err(error) => return Err(error.into()),
            }
        };
        self.input_log
            .borrow_mut()
            .iter_mut()
            .try_for_each(|log| log.append(&input[..written]))?;
        match input[..written].iter().rev().position(ends_line) {
            Some(length) => self.line_length.set(length),
            None => self.line_length.update(|length| length + written),
        }
        Ok(written)
    }

    /// Kills the program and hangs the terminal up, which signals its foreground job. Background jobs live on.
    /// The output stays readable. Fails if the log is not complete.
    pub async fn close(&self) -> io::Result<()> {
        if self.shared.master().is_none() {
            return Ok(());
        }
        self.kill().await;
        self.let_go().await
    }

    /// As [`Self::close`], but it hangs up first, and the program has `grace` to end by itself.
    pub async fn hang_up(&self, grace: Duration) -> io::Result<()> {
        let logged = self.let_go().await;
        let _ = timeout(grace, self.exited()).await;
        self.kill().await;
        logged
    }

    async fn kill(&self) {
        if self.exit().is_none() && self.supervisor.kill(&self.child).await.is_ok() {
            let _ = timeout(KILL_TIMEOUT, self.exited()).await;
        }
    }

    async fn let_go(&self) -> io::Result<()> {
        self.catch_up();
        self.shared.end();
        self.shared.master.take();
        // The reading task holds the last handle on the master.
        if let Some(reader) = self.reader.take() {
            reader.abort();
            let _ = reader.await;
        }
        self.shared
            .logs
            .take()
            .into_iter()
            .chain(self.input_log.take())
            .try_for_each(LogFile::finish)?;
        self.take_fault().map_or(Ok(()), Err)
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        if let Some(reader) = self.reader.take() {
            reader.abort();
        }
    }
}

/// A line feed, a carriage return, or a key that ends or discards the line.
fn ends_line(byte: &u8) -> bool {
    matches!(byte, b'\n' | b'\r' | 0x03 | 0x04 | 0x15 | 0x1a | 0x1c)
}

fn launch(program: &Program<'_>, terminal: &Path) -> io::Result<Launch> {
    let text = |bytes: &[u8]| {
        CString::new(bytes)
            .map_err(|_| io::Error::other("its command or environment holds a NUL character"))
    };
    let path = |path: &Path| text(path.as_os_str().as_bytes());
    let search_path = program
        .env
        .iter()
        .find(|(name, _)| *name == "PATH")
        .map(|(_, value)| *value);
    let file = match program.command.contains('/') {
        true => PathBuf::from(program.command),
        false => which(
            program.command,
            search_path.unwrap_or(OsStr::new("/usr/bin:/bin")),
            program.cwd,
        )
        .ok_or_else(|| io::Error::new(io::ErrorKind::NotFound, "it is not on the PATH"))?,
    };
    let variable = |(name, value): &(&OsStr, &OsStr)| {
        text(&[name.as_bytes(), b"=", value.as_bytes()].concat())
    };
    Ok(Launch {
        program: path(&file)?,
        args: [program.command]
            .iter()
            .chain(program.args)
            .map(|arg| text(arg.as_bytes()))
            .collect::<Result<_, _>>()?,
        env: program.env.iter().map(variable).collect::<Result<_, _>>()?,
        cwd: path(program.cwd)?,
        terminal: path(terminal)?,
    })
}

impl Shared {
    fn new(master: &dyn portable_pty::MasterPty, program: &Program<'_>) -> io::Result<Self> {
        let (master, log, rules) = (duplicate_master(master)?, program.log, program.log_rules);
        let mut buffer = Buffer::new(log.parent().unwrap_or(log).to_owned());
        if program.output == Output::Bytes {
            let mut modes = tcgetattr(&master)?;
            modes.output_modes.remove(OutputModes::ONLCR);
            tcsetattr(&master, OptionalActions::Now, &modes)?;
            buffer = buffer.undecoded();
        }
        Ok(Self {
            master: RefCell::new(Some(Rc::new(watch(master, Interest::READABLE)?))),
            buffer: RefCell::new(buffer),
            logs: RefCell::new(vec![LogFile::create(log, rules)?]),
            length: Rc::default(),
            ended: Cell::new(false),
            fault: RefCell::new(None),
            changed: Notify::new(),
        })
    }

    fn master(&self) -> Option<Rc<AsyncFd<OwnedFd>>> {
        self.master.borrow().clone()
    }

    async fn keep_reading(self: Rc<Self>) {
        let Some(master) = self.master() else { return };
        while !self.ended.get() {
            match master.readable().await {
                Ok(mut ready) if self.read_some() => ready.clear_ready(),
                Ok(_) => tokio::task::yield_now().await,
                Err(error) => self.fail(error),
            }
        }
    }

    /// Reads for one turn. Returns whether that left nothing to read.
    fn read_some(&self) -> bool {
        let Some(master) = self.master().filter(|_| !self.ended.get()) else {
            return true;
        };
        let mut chunk = [0; READ_SIZE];
        for _ in 0..READS_PER_TURN {
            match rustix::io::read(&*master, &mut chunk) {
                Err(Errno::INTR) => continue,
                Err(Errno::AGAIN) => {}
                // EIO is how a terminal says that its other side is closed.
                Ok(0) | Err(Errno::IO) => self.end(),
                Err(error) => self.fail(error.into()),
                Ok(length) => match self.store(&chunk[..length]) {
                    Ok(()) => continue,
                    Err(error) => self.fail(error),
                },
            }
            return true;
        }
        false
    }

    fn store(&self, raw: &[u8]) -> io::Result<()> {
        self.logs
            .borrow_mut()
            .iter_mut()
            .try_for_each(|log| log.append(raw))?;
        self.buffer.borrow_mut().push(raw)?;
        self.announce();
        Ok(())
    }

    fn fail(&self, error: io::Error) {
        self.fault.replace(Some(io::Error::new(
            error.kind(),
            format!("cannot store a shell's output: {error}"),
        )));
        self.end();
    }

    fn end(&self) {
        self.buffer.borrow_mut().finish();
        self.ended.set(true);
        self.announce();
    }

    fn announce(&self) {
        self.length.set(self.buffer.borrow().end());
        self.changed.notify_waiters();
    }
}

//! A program on a pseudo-terminal.

mod answers;
mod error;
mod keys;
mod program;
mod reader;
mod screen;
mod sequences;
mod settle;

use std::cell::{Cell, Ref, RefCell};
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use portable_pty::{PtySize, native_pty_system};
use rustix::io::Errno;
use rustix::process::{Pid, Signal, kill_process_group, test_kill_process_group};
use rustix::termios::{LocalModes, Winsize, tcgetpgrp, tcgetsid, tcsetwinsize};
use tokio::io::Interest;
use tokio::task::JoinHandle;
use tokio::time::timeout;

pub use error::{ProgramError, StartError, TerminalError};
pub use keys::{Key, UnknownKey};
pub use program::{Output, Program};

use crate::linux::watch;
use crate::log_file::LogFile;
use crate::supervisor::{Child, SpawnReply};
use crate::{Buffer, Exit, LogRules, Supervisor};
use reader::Reader;
use screen::Screen;
pub use settle::PROMPTING_KEYS;
use settle::Turns;

/// The most bytes of a line that the system keeps in canonical mode. It drops the rest without a
/// word.
pub const CANONICAL_LINE_LIMIT: usize = 4095;

/// A regex for what may stand before a prompt that has just been set, from the start of its line.
///
/// That is escape sequences, such as bash's switch for bracketed paste; and the own prompt of a
/// plain shell that began with a banner, and so shows that only after the echo of the command.
pub const BEFORE_FIRST_PROMPT: &str =
    r"^(?:\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\x07\x1b]*(?:\x07|\x1b\\)|[ -/]*[0-~]))*(?:[$#] )?";

/// How long a killed program may take to die. Past that, the sweep deals with it.
const KILL_TIMEOUT: Duration = Duration::from_secs(5);

/// How much unconsumed output is in memory at a time while it is copied to a second log.
const COPY_SIZE: usize = 1 << 20;

/// How often, within its grace period, a process group is checked for having ended.
const CHECKS_PER_GRACE: u32 = 200;

/// A running program on a pseudo-terminal of its own.
///
/// Dropping it hangs the terminal up, but only [`Self::close`] waits for the program to be
/// gone.
pub struct Terminal {
    reader: Rc<Reader>,
    reading_task: Cell<Option<JoinHandle<()>>>,
    supervisor: Supervisor,
    child: Child,
    /// How many bytes have been sent since the last line end.
    line_length: Cell<usize>,
    turns: Turns,
    input_log: RefCell<Option<LogFile>>,
}

impl Terminal {
    /// Opens a terminal, and has `supervisor` start `program` on it.
    pub async fn start(supervisor: &Supervisor, program: Program<'_>) -> Result<Self, StartError> {
        let size = PtySize {
            rows: program.rows,
            cols: program.columns,
            ..PtySize::default()
        };
        let pair = native_pty_system()
            .openpty(size)
            .map_err(|error| TerminalError::Open(format!("{error:#}")))?;
        let name = pair.master.tty_name().ok_or(TerminalError::Unnamed)?;

        let request = program.spawn_request(&name, &supervisor.settings())?;
        let reader = Rc::new(Reader::new(&*pair.master, &program)?);
        let input_log = program
            .input_log
            .map(|path| LogFile::create(path, program.log_rules))
            .transpose()
            .map_err(TerminalError::CreateLog)?;

        let reply = supervisor.spawn(request).await;
        let child = match reply.map_err(ProgramError::Supervisor)? {
            SpawnReply::Started(child) => child,
            SpawnReply::Refused(cause) => return Err(StartError::from_refusal(cause)),
            SpawnReply::NoTempFolder(why) => return Err(TerminalError::NoTempFolder(why).into()),
        };

        // Only now: with no slave side open the master reads as ended, and with ours open it never
        // would.
        drop(pair);
        let reading_task = tokio::task::spawn_local(reader.clone().keep_reading());
        Ok(Self {
            reader,
            reading_task: Cell::new(Some(reading_task)),
            supervisor: supervisor.clone(),
            child,
            line_length: Cell::new(0),
            turns: Turns::default(),
            input_log: RefCell::new(input_log),
        })
    }

    /// The output so far. Do not hold it across an `await`: the reading task needs it.
    pub fn output(&self) -> Ref<'_, Buffer> {
        self.reader.buffer.borrow()
    }

    /// A live count of the bytes of output so far, which outlasts the terminal.
    pub fn output_length(&self) -> Rc<Cell<u64>> {
        self.reader.length.clone()
    }

    /// What a person would see: the rows, joined by line feeds, without blanks at their ends. It is
    /// empty unless the terminal was started with [`Output::Screen`].
    pub fn screen_text(&self) -> String {
        self.reader.with_screen(Screen::text).unwrap_or_default()
    }

    /// What pressing `key` would type now.
    pub fn text_of_key(&self, key: Key) -> String {
        match key {
            Key::Fixed(text) => text,
            Key::Cursor(letter) => match self.reader.with_screen(Screen::has_application_cursor) {
                Some(true) => format!("\x1bO{letter}"),
                _ => format!("\x1b[{letter}"),
            },
        }
    }

    /// Whether the program has asked the terminal something, and the answer is still held back.
    pub fn owes_answer(&self) -> bool {
        self.reader.has_answers()
    }

    /// Moves the output's cursor on to `offset`.
    pub fn consume(&self, offset: u64) {
        self.reader.buffer.borrow_mut().consume(offset);
    }

    /// Takes in what the program has written but the reading task has not got to yet.
    pub fn catch_up(&self) {
        self.reader.read_one_turn();
    }

    /// Writes the output from the cursor on to a second file too, until [`Self::end_copy`].
    pub fn begin_copy(&self, path: &Path, rules: &LogRules) -> Result<(), TerminalError> {
        let mut copy = LogFile::create(path, rules)?;
        let output = self.output();
        for start in (output.cursor()..output.end()).step_by(COPY_SIZE) {
            copy.append(&output.read(start..start + COPY_SIZE as u64)?)?;
        }
        self.reader.logs.borrow_mut().push(copy);
        Ok(())
    }

    /// Completes the second file, and goes on with the terminal's own log alone.
    pub fn end_copy(&self) -> Result<(), TerminalError> {
        let mut logs = self.reader.logs.borrow_mut();
        let first_copy = logs.len().min(1);
        for copy in logs.drain(first_copy..) {
            copy.finish()?;
        }
        Ok(())
    }

    /// Drops all the output so far, and has `text` arrive as if the program had written it.
    pub fn replace_output(&self, text: &str) -> Result<(), TerminalError> {
        self.catch_up();
        self.consume(u64::MAX);
        // A job that is still running relies on what it has drawn.
        if self.foreground_job().is_none() {
            self.reader.with_screen(|screen| screen.replace(text));
        }
        self.reader.store(text.as_bytes())
    }

    /// Logs output that the program has sent elsewhere as if it had come here, and consumes it.
    pub fn show(&self, raw: &[u8]) -> Result<(), TerminalError> {
        self.reader.store(raw)?;
        self.consume(u64::MAX);
        Ok(())
    }

    /// Sends TERM to the program's process group, and gives that `grace` to end. It is not for a
    /// program in a sandbox.
    pub async fn terminate_group(&self, grace: Duration) {
        if self.exit().is_some() {
            return;
        }
        let Some(group) = Pid::from_raw(self.child.pid) else {
            return;
        };

        // The group may have just ended. Whatever outlasts the grace is left to the sweep.
        let _ = kill_process_group(group, Signal::TERM);
        let gone = async {
            while test_kill_process_group(group).is_ok() {
                tokio::time::sleep(grace / CHECKS_PER_GRACE).await;
            }
        };
        let _ = timeout(grace, gone).await;
    }

    /// Writes out what the logs have buffered, for somebody who reads them while the program runs.
    pub fn flush_logs(&self) -> Result<(), TerminalError> {
        for log in self.reader.logs.borrow_mut().iter_mut() {
            log.flush()?;
        }
        if let Some(log) = &mut *self.input_log.borrow_mut() {
            log.flush()?;
        }
        Ok(())
    }

    /// Changes the terminal's size, unless it has been closed.
    pub fn resize(&self, rows: u16, columns: u16) -> Result<(), TerminalError> {
        let size = Winsize {
            ws_row: rows,
            ws_col: columns,
            ws_xpixel: 0,
            ws_ypixel: 0,
        };
        if let Some(master) = self.reader.master() {
            tcsetwinsize(&*master, size)?;
            self.reader
                .with_screen(|screen| screen.resize(rows, columns));
        }
        Ok(())
    }

    /// The job that has the terminal, or `None` if the program itself has it.
    pub fn foreground_job(&self) -> Option<i32> {
        let master = self.reader.master()?;
        let job = tcgetpgrp(&*master).ok()?;
        let is_program_itself = tcgetsid(&*master) == Ok(job);
        (!is_program_itself).then(|| job.as_raw_pid())
    }

    /// Whether no more output can come: everything that held the terminal has let go of it, or the
    /// output cannot be stored.
    pub fn has_ended(&self) -> bool {
        self.reader.has_ended.get()
    }

    /// Waits until the output has grown or ended. Cancel-safe.
    pub async fn changed(&self) {
        self.reader.changed.notified().await;
    }

    /// Why output could not be stored. Whatever is matched after that cannot be trusted.
    pub fn take_fault(&self) -> Option<TerminalError> {
        self.reader.fault.take()
    }

    /// How the program ended, if it is known to have.
    pub fn exit(&self) -> Option<Exit> {
        *self.child.exit.borrow()
    }

    /// Waits for the program itself to end, whether or not its jobs have. Returns `None` if that
    /// can no longer be known.
    pub async fn exited(&self) -> Option<Exit> {
        let mut exit = self.child.exit.clone();
        *exit.wait_for(Option::is_some).await.ok()?
    }

    /// Whether sending `input` now would make a line that the terminal cuts short.
    pub fn would_cut(&self, input: &[u8]) -> bool {
        longest_line(self.line_length.get(), input) > CANONICAL_LINE_LIMIT && self.is_canonical()
    }

    /// Whether the terminal gathers input into lines before the program gets it.
    fn is_canonical(&self) -> bool {
        self.reader
            .modes()
            .is_some_and(|modes| modes.local_modes.contains(LocalModes::ICANON))
    }

    /// Types as much of `input` as the terminal takes, waiting until that is something, and returns
    /// how much it was. Input to a terminal that has ended goes nowhere. Cancel-safe.
    pub async fn send_some(&self, input: &[u8]) -> Result<usize, TerminalError> {
        let Some(written) = self.write_some(input).await? else {
            return Ok(input.len());
        };
        let typed = &input[..written];
        self.turns.note_typed(typed, self.output().end());

        if let Some(log) = &mut *self.input_log.borrow_mut() {
            log.append(typed)?;
        }
        match typed.iter().rev().position(ends_line) {
            Some(length) => self.line_length.set(length),
            None => self.line_length.update(|length| length + written),
        }
        Ok(written)
    }

    /// Returns how many bytes the terminal took, or `None` if it has ended.
    async fn write_some(&self, input: &[u8]) -> Result<Option<usize>, TerminalError> {
        while let Some(master) = self.reader.live_master() {
            match rustix::io::write(&*master, input) {
                Ok(written) => return Ok(Some(written)),
                Err(Errno::IO) => break,
                Err(Errno::AGAIN | Errno::INTR) => {}
                Err(error) => return Err(error.into()),
            }

            // Only for now: to watch for room all the time is to be woken whenever the program
            // reads.
            let room = watch(master.get_ref().try_clone()?, Interest::WRITABLE)?;
            let is_closed = tokio::select! {
                ready = room.writable() => ready?.ready().is_write_closed(),
                () = self.changed() => false,
            };
            if is_closed {
                break;
            }
        }
        Ok(None)
    }

    /// Kills the program and hangs the terminal up, which signals its foreground job. Background
    /// jobs live on. The output stays readable. It fails if the log is not complete.
    pub async fn close(&self) -> Result<(), TerminalError> {
        if self.reader.master().is_none() {
            return Ok(());
        }
        self.kill().await;
        self.release().await
    }

    /// As [`Self::close`], but it hangs up first, and the program has `grace` to end by
    /// itself.
    pub async fn hang_up(&self, grace: Duration) -> Result<(), TerminalError> {
        let released = self.release().await;
        // A program that is still there after this is killed.
        let _ = timeout(grace, self.exited()).await;
        self.kill().await;
        released
    }

    /// Kills the program. If that fails, the sweep ends it or reports it.
    async fn kill(&self) {
        if self.exit().is_some() {
            return;
        }
        if self.supervisor.kill(&self.child).await.is_ok() {
            let _ = timeout(KILL_TIMEOUT, self.exited()).await;
        }
    }

    /// Closes the master side, and completes the logs.
    async fn release(&self) -> Result<(), TerminalError> {
        self.catch_up();
        self.reader.end();
        self.reader.master.take();

        // The reading task holds the last handle on the master.
        if let Some(task) = self.reading_task.take() {
            task.abort();
            let _ = task.await;
        }

        let logs = self.reader.logs.take();
        for log in logs.into_iter().chain(self.input_log.take()) {
            log.finish()?;
        }
        match self.take_fault() {
            Some(fault) => Err(fault),
            None => Ok(()),
        }
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        if let Some(task) = self.reading_task.take() {
            task.abort();
        }
    }
}

/// Whether this is a line feed, a carriage return, or a key that ends or discards the line.
fn ends_line(byte: &u8) -> bool {
    matches!(byte, b'\n' | b'\r' | 0x03 | 0x04 | 0x15 | 0x1a | 0x1c)
}

/// The length of the longest line that `input` makes, when it follows `already_typed` bytes of an
/// unfinished line.
fn longest_line(already_typed: usize, input: &[u8]) -> usize {
    let mut lengths = input.split(ends_line).map(<[u8]>::len);
    let first = already_typed + lengths.next().unwrap_or(0);
    lengths.fold(first, usize::max)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_first_line_continues_what_was_typed_before() {
        assert_eq!(longest_line(10, b"ab\ncdef"), 12);
        assert_eq!(longest_line(1, b"ab\ncdef"), 4);
        assert_eq!(longest_line(0, b"abc\x03de"), 3);
    }
}

//! Reading a terminal's output into its buffer and its logs.

use std::cell::{Cell, RefCell};
use std::os::fd::OwnedFd;
use std::rc::Rc;

use portable_pty::MasterPty;
use rustix::io::Errno;
use rustix::termios::{OptionalActions, OutputModes, Termios, tcgetattr, tcsetattr};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::Notify;

use super::screen::Screen;
use super::{Output, Program, TerminalError};
use crate::Buffer;
use crate::linux::{duplicate_master, watch};
use crate::log_file::LogFile;

/// The system hands over no more than this at a time.
const READ_SIZE: usize = 4096;

/// How many reads in a row a terminal gets before the others on its thread, and the timers, have
/// their turn.
const READS_PER_TURN: usize = 16;

/// The output side of a terminal, which the terminal shares with its reading task.
pub(super) struct Reader {
    /// The terminal's master side. `None` once closed.
    pub master: RefCell<Option<Rc<AsyncFd<OwnedFd>>>>,
    pub buffer: RefCell<Buffer>,
    /// The log, and then any copy of it. Empty once closed.
    pub logs: RefCell<Vec<LogFile>>,
    /// How many bytes of output there have been.
    pub length: Rc<Cell<u64>>,
    pub has_ended: Cell<bool>,
    /// The error that ended the reading, until it is taken.
    pub fault: RefCell<Option<TerminalError>>,
    /// Wakes those who wait for the output to grow or end.
    pub changed: Notify,
    /// The screen, if the terminal has one.
    screen: Option<RefCell<Screen>>,
    /// Wakes [`Self::keep_answering`].
    pub answers_held: Notify,
}

/// How a turn of reading ended.
#[derive(PartialEq)]
pub(super) enum TurnEnd {
    /// There is nothing more to read, for now or for good.
    Drained,
    /// The turn's reads are used up, and more output may be waiting.
    OutOfReads,
}

impl Reader {
    pub fn new(master: &dyn MasterPty, program: &Program<'_>) -> Result<Self, TerminalError> {
        let master = duplicate_master(master)?.ok_or(TerminalError::NoDescriptor)?;
        let spill_folder = program.log.parent().unwrap_or(program.log);
        let mut buffer = Buffer::new(spill_folder.to_owned());

        if program.output == Output::Bytes {
            let mut modes = tcgetattr(&master)?;
            modes.output_modes.remove(OutputModes::ONLCR);
            tcsetattr(&master, OptionalActions::Now, &modes)?;
            buffer = buffer.undecoded();
        }

        let mut screen = None;
        if let Output::Screen { strips_escapes } = program.output {
            screen = Some(RefCell::new(Screen::new(program.rows, program.columns)));
            if strips_escapes {
                buffer = buffer.stripping_escapes();
            }
        }

        Ok(Self {
            master: RefCell::new(Some(Rc::new(watch(master, Interest::READABLE)?))),
            buffer: RefCell::new(buffer),
            logs: RefCell::new(vec![LogFile::create(program.log, program.log_rules)?]),
            length: Rc::default(),
            has_ended: Cell::new(false),
            fault: RefCell::new(None),
            changed: Notify::new(),
            screen,
            answers_held: Notify::new(),
        })
    }

    /// Does `work` on the screen, if the terminal has one.
    pub fn with_screen<T>(&self, work: impl FnOnce(&mut Screen) -> T) -> Option<T> {
        let mut screen = self.screen.as_ref()?.borrow_mut();
        Some(work(&mut screen))
    }

    /// The master side, unless the terminal has been closed.
    pub fn master(&self) -> Option<Rc<AsyncFd<OwnedFd>>> {
        self.master.borrow().clone()
    }

    /// The terminal's modes, unless it has been closed.
    pub fn modes(&self) -> Option<Termios> {
        tcgetattr(&*self.master()?).ok()
    }

    /// The master side, unless the output has ended.
    pub fn live_master(&self) -> Option<Rc<AsyncFd<OwnedFd>>> {
        if self.has_ended.get() {
            return None;
        }
        self.master()
    }

    /// The reading task, which runs until the output ends.
    pub async fn keep_reading(self: Rc<Self>) {
        tokio::select! {
            biased;
            () = self.read_to_end() => {}
            () = self.keep_answering() => {}
        }
    }

    async fn read_to_end(&self) {
        let Some(master) = self.master() else {
            // The terminal was closed before this task first ran.
            return;
        };
        while !self.has_ended.get() {
            match master.readable().await {
                Ok(mut ready) => match self.read_one_turn() {
                    TurnEnd::Drained => ready.clear_ready(),
                    TurnEnd::OutOfReads => tokio::task::yield_now().await,
                },
                Err(error) => self.fail(error.into()),
            }
        }
    }

    /// Reads what is waiting, up to [`READS_PER_TURN`] times, and answers any queries in it.
    pub fn read_one_turn(&self) -> TurnEnd {
        let turn_end = self.read_waiting();
        self.answer_queries();
        turn_end
    }

    fn read_waiting(&self) -> TurnEnd {
        let Some(master) = self.live_master() else {
            return TurnEnd::Drained;
        };
        let mut chunk = [0; READ_SIZE];
        for _ in 0..READS_PER_TURN {
            match rustix::io::read(&*master, &mut chunk) {
                Err(Errno::INTR) => continue,
                Err(Errno::AGAIN) => {}
                // EIO is how a terminal says that its other side is closed.
                Ok(0) | Err(Errno::IO) => self.end(),
                Err(error) => self.fail(error.into()),
                Ok(length) => match self.receive(&chunk[..length]) {
                    Ok(()) => continue,
                    Err(error) => self.fail(error),
                },
            }
            return TurnEnd::Drained;
        }
        TurnEnd::OutOfReads
    }

    /// Takes in what the program has written.
    fn receive(&self, raw: &[u8]) -> Result<(), TerminalError> {
        self.with_screen(|screen| screen.push(raw));
        self.store(raw)
    }

    /// Adds output to the logs and the buffer.
    pub fn store(&self, raw: &[u8]) -> Result<(), TerminalError> {
        for log in self.logs.borrow_mut().iter_mut() {
            log.append(raw)?;
        }
        self.buffer.borrow_mut().push(raw)?;
        self.announce();
        Ok(())
    }

    /// Marks the end of the output.
    pub fn end(&self) {
        self.buffer.borrow_mut().finish();
        self.has_ended.set(true);
        self.announce();
    }

    fn fail(&self, cause: TerminalError) {
        self.fault
            .replace(Some(TerminalError::OutputLost(Box::new(cause))));
        self.end();
    }

    fn announce(&self) {
        self.length.set(self.buffer.borrow().end());
        self.changed.notify_waiters();
    }
}

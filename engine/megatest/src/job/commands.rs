//! Runs a job's commands under its supervisor, and shows what they write to their logs.

use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use relux_engine::Env;
use relux_files::FileError;
use relux_model::log::{Step, Text};
use relux_terminal::{Exit, Output, Program, Terminal};
use tokio::time::sleep;

use super::{Interruption, JobError, LAUNCH_LOG, RunningJob};

/// How often a command's log is copied to those who watch, and the record looked at for triggers.
const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// The time between TERM and KILL.
pub(super) const GRACE_PERIOD: Duration = Duration::from_secs(4);

/// A log is copied in pieces of this size, so that other tasks get their turn.
const PIECE_SIZE: usize = 64 << 10;

/// The script that starts each command. A command has no terminal to use, and what it leaves
/// running must survive its end, for the steps after it.
const WRAPPER: &str = r#"trap '' HUP; log=$1; shift; exec "$@" </dev/null >>"$log" 2>&1"#;

impl RunningJob<'_> {
    /// Starts `SHELL -c COMMAND` in the job's folder. The test's log shows it as `name`.
    pub(super) async fn spawn(
        &self,
        name: &str,
        shell: &str,
        command: &str,
        env: &Env,
    ) -> Result<Rc<Terminal>, JobError> {
        let attempt = self.context.attempt;
        let (id, output_file) = attempt.log.add_shell(name, "");
        let env = env.with("relux", attempt.folder_variables());
        let program = Program {
            command: "/bin/sh",
            args: &["-c", WRAPPER, "sh", LAUNCH_LOG, shell, "-c", command],
            env: &env.flatten(),
            cwd: &self.job.folder,
            rows: 24,
            columns: 80,
            log: &output_file,
            log_rules: &attempt.log.rules,
            input_log: None,
            output: Output::Text,
        };
        let terminal = attempt.start_terminal(name, program).await?;

        attempt.log.follow_output(id, 0, terminal.output_length());
        attempt.log.record(0, None, Step::Spawn { shell: id });
        let text = Text(command);
        attempt.log.record(0, None, Step::Send { shell: id, text });
        Ok(terminal)
    }

    /// Runs a command to its end, and returns its exit code. What it writes to the file `log` in
    /// the job's folder is shown as its output. Triggers fire meanwhile.
    pub(super) async fn run_command(
        &mut self,
        name: &str,
        shell: &str,
        command: &str,
        log: &str,
    ) -> Result<i32, Interruption> {
        let mut tail = if log == LAUNCH_LOG {
            LogTail::from_end(self.job.folder.join(log))
        } else {
            LogTail::afresh(self.job.folder.join(log))
        };
        let mut search_path = self.job.env.get("PATH").unwrap_or_default().to_owned();
        search_path.push(":.");
        let env = self.job.env.with("megatest", [("PATH", search_path)]);
        let terminal = self.spawn(name, shell, command, &env).await?;
        self.commands.push(terminal.clone());

        let mut has_reported_waiting = false;
        loop {
            let ending = tokio::select! {
                biased;
                cause = self.stop.fired() => {
                    terminal.terminate_group(GRACE_PERIOD).await;
                    Some(Err(Interruption::Stopped(cause)))
                }
                exit = terminal.exited() => Some(Ok(exit_code(exit))),
                () = sleep(POLL_INTERVAL) => None,
            };
            tail.show_on(&terminal).await?;
            self.fire_triggers().await?;

            if let Some(ending) = ending {
                return ending;
            }
            if !has_reported_waiting {
                has_reported_waiting = true;
                (self.context.attempt.report_waiting)(format!("{name}: {command}"));
            }
        }
    }

    /// Ends whatever the triggers and the commands have left running.
    pub(super) async fn close_terminals(&mut self) -> Result<(), JobError> {
        for terminal in self.triggers.drain(..).chain(self.commands.drain(..)) {
            terminal.close().await?;
        }
        Ok(())
    }
}

/// The code that a shell would report.
fn exit_code(exit: Option<Exit>) -> i32 {
    match exit {
        Some(Exit::Code(code)) => code,
        Some(Exit::Signal(signal)) => 128 + signal,
        None => 1,
    }
}

/// Follows a log file while a command writes it.
struct LogTail {
    path: PathBuf,
    /// How far into the file has been shown.
    shown: u64,
}

impl LogTail {
    /// Follows a file that is added to, and passes over what it has already.
    fn from_end(path: PathBuf) -> Self {
        let shown = path.metadata().map_or(0, |file| file.len());
        Self { path, shown }
    }

    /// Follows a file that is written anew. One from an earlier attempt is removed.
    fn afresh(path: PathBuf) -> Self {
        // Mostly there is none. One that cannot be removed is for the command to overwrite.
        let _ = fs::remove_file(&path);
        Self { path, shown: 0 }
    }

    /// Shows what has been added since the last call, as the terminal's output.
    async fn show_on(&mut self, terminal: &Terminal) -> Result<(), JobError> {
        // The command may not have made the file yet, and may do with it as it likes.
        if !self.path.is_file() {
            return Ok(());
        }
        let Ok(mut file) = File::open(&self.path) else {
            return Ok(());
        };

        let end = file.metadata().map_err(FileError::at(&self.path))?.len();
        file.seek(SeekFrom::Start(self.shown))
            .map_err(FileError::at(&self.path))?;
        let mut piece = vec![0; PIECE_SIZE];
        while self.shown < end {
            let length = file.read(&mut piece).map_err(FileError::at(&self.path))?;
            if length == 0 {
                break;
            }
            terminal.show(&piece[..length])?;
            self.shown += length as u64;
            tokio::task::yield_now().await;
        }
        Ok(())
    }
}

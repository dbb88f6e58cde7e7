//! Runs a job's commands under its supervisor, and fires its triggers meanwhile.

use std::fs::File;
use std::io::{Read, Seek};
use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use relux_engine::Env;
use relux_model::log::{Step, Text};
use relux_model::verdict::StopCause;
use relux_terminal::{Exit, Output, Program, Terminal};
use tokio::time::{sleep, timeout};

use super::{LAUNCH_LOG, Running};
use crate::records::now;
use crate::shell::quote;

/// How often a command's log is copied to those who watch, and the record looked at for triggers.
const GLANCE: Duration = Duration::from_millis(200);

/// Between TERM and KILL.
const GRACE: Duration = Duration::from_secs(4);

const TRIGGER_PATIENCE: Duration = Duration::from_secs(600);

/// A command has no terminal to use, and what it leaves running must survive its end, for the steps after it.
const WRAPPER: &str = r#"trap '' HUP; log=$1; shift; exec "$@" </dev/null >>"$log" 2>&1"#;

impl Running<'_> {
    async fn start(
        &self,
        name: &str,
        shell: &str,
        command: &str,
        env: &Env,
    ) -> Result<Rc<Terminal>> {
        let (id, log) = self.attempt.log.add_shell(name, "");
        let program = Program {
            command: "/bin/sh",
            args: &["-c", WRAPPER, "sh", LAUNCH_LOG, shell, "-c", command],
            env: &env.flatten(),
            cwd: &self.ready.folder,
            rows: 24,
            columns: 80,
            log: &log,
            log_rules: &self.attempt.log.rules,
            input_log: None,
            output: Output::Text,
        };
        let terminal = self.attempt.open_terminal(name, program).await?;
        self.attempt
            .log
            .follow_output(id, 0, terminal.output_length());
        self.attempt.log.record(0, None, Step::Spawn { shell: id });
        self.attempt.log.record(
            0,
            None,
            Step::Send {
                shell: id,
                text: Text(command),
            },
        );
        Ok(terminal)
    }

    /// Returns its exit code, or why it was stopped. What it writes to the file `log` is shown as its output.
    pub(super) async fn command(
        &mut self,
        name: &str,
        shell: &str,
        command: &str,
        log: &str,
    ) -> Result<Result<i32, StopCause>> {
        let (path, mut search_path) = (
            self.ready.folder.join(log),
            self.ready.env.get("PATH").unwrap_or_default().to_owned(),
        );
        let mut shown = match log {
            LAUNCH_LOG => path.metadata().map_or(0, |it| it.len()),
            _ => std::fs::remove_file(&path).map_or(0, |()| 0),
        };
        search_path.push(":.");
        let terminal = self
            .start(
                name,
                shell,
                command,
                &self.ready.env.with("megatest", [("PATH", search_path)]),
            )
            .await?;
        self.terminals.push(terminal.clone());
        let mut has_reported = false;
        loop {
            let ending = tokio::select! {
                biased;
                cause = self.stop.fired() => {
                    terminal.terminate_group(GRACE).await;
                    Some(Err(cause))
                }
                exit = terminal.exited() => Some(Ok(match exit {
                    Some(Exit::Code(code)) => code,
                    Some(Exit::Signal(signal)) => 128 + signal,
                    None => 1,
                })),
                () = sleep(GLANCE) => None,
            };
            if let Some(mut file) = path.is_file().then(|| File::open(&path).ok()).flatten() {
                let (end, mut piece) = (file.metadata()?.len(), vec![0; 64 << 10]);
                file.seek(std::io::SeekFrom::Start(shown))?;
                while let Some(length @ 1..) =
                    (shown < end).then(|| file.read(&mut piece)).transpose()?
                {
                    terminal.show(&piece[..length])?;
                    shown += length as u64;
                    tokio::task::yield_now().await;
                }
            }
            self.fire_triggers().await?;
            match ending {
                Some(ending) => return Ok(ending),
                None if !std::mem::replace(&mut has_reported, true) => {
                    (self.attempt.report_waiting)(format!("{name}: {command}"))
                }
                None => {}
            }
        }
    }

    /// For each change since the last call, the test's own calls included.
    pub(super) async fn fire_triggers(&mut self) -> Result<()> {
        let (own, areas) = (&self.ready.test.config, &self.suite.area.config);
        if own.entries("triggers").is_empty() && areas.entries("triggers").is_empty() {
            return Ok(());
        }
        let Some(record) = self.records.get(&self.key)? else {
            return Ok(());
        };
        for (state, status) in record
            .changes
            .iter()
            .skip(std::mem::replace(&mut self.fired, record.changes.len()))
        {
            for trigger in [
                format!("{state}/{status}"),
                format!("{state}/"),
                format!("/{status}"),
            ] {
                let Some(command) = own
                    .get("triggers", &trigger)
                    .or(areas.get("triggers", &trigger))
                else {
                    continue;
                };
                let folder = self
                    .suite
                    .area
                    .link_of(&self.key)
                    .to_string_lossy()
                    .into_owned();
                let args = [
                    &record.id.to_string(),
                    &folder,
                    &trigger,
                    &self.key.test,
                    &self.key.item,
                    state,
                    status,
                    &now().to_string(),
                ];
                let command = format!("{command} {}", args.map(|it| quote(it)).join(" "));
                self.triggers.push(
                    self.start("trigger", "sh", &command, &self.ready.env)
                        .await?,
                );
            }
        }
        Ok(())
    }

    pub(super) async fn close(&mut self) -> Result<()> {
        let all_ended =
            futures_util::future::join_all(self.triggers.iter().map(|trigger| trigger.exited()));
        let waited = tokio::select! {
            waited = timeout(TRIGGER_PATIENCE, all_ended) => waited.is_ok(),
            _ = async { (self.attempt.stop.fired().await, sleep(GRACE).await) } => false,
        };
        if !waited {
            self.attempt.log.warn(
                0,
                None,
                "a trigger had not ended, and was stopped".to_owned(),
            );
        }
        for terminal in self.triggers.drain(..).chain(self.terminals.drain(..)) {
            terminal.close().await?;
        }
        Ok(())
    }
}

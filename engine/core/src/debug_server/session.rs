//! Answers one visitor.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Read, Seek};
use std::rc::Rc;
use std::time::Duration;

use relux_files::frame;
use relux_model::attach::{DebugRequest, DebugResponse, MAX_MESSAGE, Offset, ShellKey, Size};
use relux_model::log::clip;
use relux_terminal::{Output, Program, Terminal};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::{AttachClient, DebugServer, MAX_TEXT, shells};
use crate::Attempt;
use crate::test_log::list_files;

/// For a program to take what is typed.
const TYPING: Duration = Duration::from_secs(5);

/// For a visitor's own shell to end after its hang-up.
const HANG_UP: Duration = Duration::from_secs(1);

const MAX_TAIL: u64 = 256 << 10;

struct Session<'a> {
    debug_server: &'a DebugServer,
    attempt: &'a Attempt,
    may_act: bool,
    own_shell: Option<Rc<Terminal>>,
    /// A patient `Read` that has not been answered.
    reading: Option<(Rc<Terminal>, u64)>,
}

pub(super) async fn serve(
    debug_server: &DebugServer,
    attempt: &Attempt,
    AttachClient { pipe, may_act }: AttachClient,
) {
    let ((mut from, mut to), (heard, mut asks)) = (tokio::io::split(pipe), mpsc::channel(1));
    let mut session = Session {
        debug_server,
        attempt,
        may_act,
        own_shell: None,
        reading: None,
    };
    let listen = async move {
        while let Ok(ask) = frame::receive(&mut from, MAX_MESSAGE).await {
            let _ = heard.send(ask).await;
        }
    };
    let answer = async {
        let mut scenes = debug_server.scene.subscribe();
        scenes.mark_changed();
        loop {
            let tell = tokio::select! {
                biased;
                Ok(()) = scenes.changed(), if may_act => {
                    scenes.borrow().as_ref().map(|scene| DebugResponse::Paused(Box::new(scene.place.clone())))
                }
                ask = asks.recv() => match ask {
                    Some(ask) => session.answer(ask).await.unwrap_or_else(|why| Some(DebugResponse::Refused(why))),
                    None => return io::Result::Ok(()),
                },
                Some(output) = session.more_output() => Some(output),
            };
            if let Some(tell) = tell {
                frame::send(&mut to, &tell).await?;
            }
        }
    };
    let _ = tokio::select! {
        ending = answer => ending,
        ((), never) = futures_util::future::join(listen, std::future::pending()) => never,
    };
    if let Some(shell) = session.own_shell {
        let _ = shell.hang_up(HANG_UP).await;
    }
}

impl Session<'_> {
    /// Cancel-safe.
    async fn more_output(&mut self) -> Option<DebugResponse> {
        loop {
            let (terminal, offset) = self.reading.as_ref()?;
            let output = shells::read(
                terminal,
                Offset::At(*offset),
                &self.attempt.host.mask,
                !self.may_act,
            );
            if !output.bytes.is_empty() || output.is_last {
                self.reading = None;
                return Some(DebugResponse::Output(output));
            }
            terminal.changed().await;
        }
    }

    async fn answer(&mut self, ask: DebugRequest) -> Result<Option<DebugResponse>, String> {
        let (debug_server, shells) = (self.debug_server, &self.debug_server.shells);
        let only_looks = matches!(ask, DebugRequest::Shells | DebugRequest::Read { .. });
        // What is done to a test that has not failed could decide its verdict.
        if !(only_looks
            || self.may_act
                && (debug_server.is_debugging() || debug_server.scene.borrow().is_some()))
        {
            return Err("that needs a test that is held or is being debugged".to_owned());
        }
        if matches!(
            ask,
            DebugRequest::Type { .. } | DebugRequest::Discard { .. } | DebugRequest::Open { .. }
        ) && !debug_server.has_failed.get()
        {
            debug_server.was_meddled_with.set(true);
        }
        Ok(Some(match ask {
            DebugRequest::Shells => DebugResponse::Shells(shells.list()),
            DebugRequest::Read {
                shell,
                from,
                wait_for_output,
            } => {
                let terminal = shells.get(shell)?;
                let output = shells::read(&terminal, from, &self.attempt.host.mask, !self.may_act);
                if wait_for_output {
                    self.reading = Some((terminal, output.start));
                    return Ok(None);
                }
                DebugResponse::Output(output)
            }
            DebugRequest::Open { size, term } => {
                let key = self.open(size, &term).await?;
                DebugResponse::Shells(
                    shells
                        .list()
                        .into_iter()
                        .filter(|shell| Some(shell.key) == key)
                        .collect(),
                )
            }
            DebugRequest::Type { shell, bytes } => {
                let (terminal, mut rest) = (shells.get(shell)?, &bytes[..]);
                while !rest.is_empty() {
                    let sent = timeout(TYPING, terminal.send_some(rest)).await;
                    rest = &rest[sent
                        .map_err(|_| "nothing reads that shell's input")?
                        .map_err(say)?..];
                }
                DebugResponse::Done
            }
            DebugRequest::Resize { shell, size } => shells
                .get(shell)?
                .resize(size.rows, size.columns)
                .map(|()| DebugResponse::Done)
                .map_err(say)?,
            DebugRequest::Discard { shell } => {
                shells.get(shell)?.consume(u64::MAX);
                DebugResponse::Done
            }
            DebugRequest::Go {
                motion,
                breakpoints,
            } => {
                debug_server.go(motion, breakpoints);
                DebugResponse::Done
            }
            DebugRequest::Unread { shell } => {
                let output = shells::read(
                    &*shells.get(shell)?,
                    Offset::Unread,
                    &self.attempt.host.mask,
                    false,
                );
                DebugResponse::Text(String::from_utf8_lossy(&output.bytes).into_owned())
            }
            DebugRequest::Try { shell, pattern } => {
                DebugResponse::Text(self.try_pattern(&*shells.get(shell)?, &pattern)?)
            }
            DebugRequest::Logs => DebugResponse::Logs(self.logs().map_err(say)?),
            DebugRequest::Tail { file, lines } => {
                DebugResponse::Text(self.tail(&file, lines).map_err(say)?)
            }
        }))
    }

    /// It is started by the test's supervisor, and so inside its sandbox.
    async fn open(&mut self, size: Size, term: &str) -> Result<Option<ShellKey>, String> {
        let setting = self
            .debug_server
            .scene
            .borrow()
            .as_ref()
            .map(|it| (it.command.clone(), it.cwd.clone(), it.env.clone()));
        let (command, cwd, env) = setting
            .filter(|_| self.own_shell.is_none())
            .ok_or("no shell can be opened now")?;
        let (words, env) = (
            Vec::from_iter(command.iter().map(String::as_str)),
            env.with("attach", [("TERM", OsStr::new(term))]),
        );
        let (log, (command, args)) = (
            &self.attempt.log,
            words.split_first().ok_or("the test has no shell")?,
        );
        let mut files = (1..).map(|number| log.folder().join(format!("attach-{number}.txt")));
        let program = Program {
            command,
            args,
            env: &env.flatten(),
            cwd: &cwd,
            rows: size.rows,
            columns: size.columns,
            log: &files.find(|file| !file.exists()).unwrap_or_default(),
            log_rules: &log.rules,
            input_log: None,
            output: Output::Text,
        };
        let terminal = self
            .attempt
            .open_terminal("attach", program)
            .await
            .map_err(|error| format!("cannot start {command}: {error}"))?;
        Ok(self
            .debug_server
            .shells
            .key_of(self.own_shell.insert(terminal)))
    }

    fn try_pattern(&self, terminal: &Terminal, pattern: &str) -> Result<String, String> {
        let trial = self
            .debug_server
            .scene
            .borrow()
            .as_ref()
            .map(|scene| scene.trial)
            .ok_or("the test is not paused")?;
        let Some(groups) = trial(pattern, &terminal.output())? else {
            return Ok("No match in the unread output.".to_owned());
        };
        let describe = |(number, group): (usize, &String)| {
            let mut text = clip(group, MAX_TEXT).into_owned();
            self.attempt.host.mask.apply(vec![&mut text]);
            if number == 0 {
                format!("It matches {text:?}.")
            } else {
                format!("\n  ${number} = {text:?}")
            }
        };
        Ok(groups
            .iter()
            .take(super::MAX_ITEMS)
            .enumerate()
            .map(describe)
            .collect())
    }

    fn logs(&self) -> io::Result<Vec<(String, u64)>> {
        let (log, shells) = (&self.attempt.log, &self.debug_server.shells);
        log.flush()?;
        shells
            .list()
            .iter()
            .flat_map(|shell| shells.get(shell.key))
            .try_for_each(|terminal| terminal.flush_logs())?;
        let size = |name: &String| {
            fs::symlink_metadata(log.folder().join(name))
                .ok()
                .filter(|it| it.is_file())
                .map(|it| it.len())
        };
        Ok(list_files(log.folder())
            .into_iter()
            .filter_map(|name| size(&name).map(|size| (name, size)))
            .collect())
    }

    fn tail(&self, name: &str, lines: usize) -> io::Result<String> {
        let (_, size) = self
            .logs()?
            .into_iter()
            .find(|(it, _)| it == name)
            .ok_or(io::ErrorKind::NotFound)?;
        let (mut file, mut end) = (
            File::open(self.attempt.log.folder().join(name))?,
            Vec::new(),
        );
        file.seek(io::SeekFrom::Start(size.saturating_sub(MAX_TAIL)))?;
        file.take(MAX_TAIL).read_to_end(&mut end)?;
        let text = String::from_utf8_lossy(&end);
        let all = Vec::from_iter(text.lines());
        let mut tail = all[all.len().saturating_sub(lines)..].join("\n");
        self.attempt.host.mask.apply(vec![&mut tail]);
        Ok(tail)
    }
}

fn say(error: io::Error) -> String {
    error.to_string()
}

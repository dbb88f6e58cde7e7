//! `--debug`: the user's end of the one debugger, for every language, here or on an agent.
//!
//! It keeps the breakpoints and reads the commands. The test's `DebugServer` does the pausing, and is reached by a visit.

mod commands;
mod input;
mod obey;
mod sources;

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use relux_engine::CompositeSuite;
use relux_model::attach::{
    Breakpoint, DebugRequest, DebugResponse, Offset, Output, Pause, PausedState, ShellInfo,
    StepMode,
};
use relux_model::output::visible;
use relux_model::plan::{Plan, ResourceClaim};
use relux_model::running::UnderWay;
use relux_model::verdict::StopCause;
use tokio::sync::watch;

use crate::console;
use input::Input;
use relux_client::attach::AttachTarget;
use relux_client::attach::{AttachSession, Gone};
use sources::Sources;

/// Before visiting a test again whose visit has failed.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// Lux pauses before every script, and its `quit` ends only the one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    Relux,
    Lux,
}

pub struct Debugger<'a> {
    manner: Dialect,
    sources: Sources<'a>,
    input: Input,
    /// `--debug_file`'s commands.
    opening: Vec<String>,
    /// Each with whether it goes once it is hit.
    breakpoints: Vec<(Breakpoint, bool)>,
    last_command: String,
    /// What the test was last told. With `traces`, `Continue` is carried out as a series of `Next`s.
    motion: StepMode,
    traces: bool,
    wants_to_quit: bool,
    /// These are about the present test. `place` is `None` while it runs.
    place: Option<PausedState>,
    is_new: bool,
    connected: Option<Connected>,
    /// Where `list` goes on, and the sizes that `tail` last saw.
    listed: Option<(String, usize)>,
    logs: Vec<(String, u64)>,
}

struct Connected {
    shell: ShellInfo,
    is_foreground: bool,
}

/// A test's text is never replayed as it is.
fn say(text: &str) {
    console::print(
        &text
            .lines()
            .map(|line| format!("{}\n", visible(&line.replace('\t', "    "))))
            .collect::<String>(),
    );
}

impl<'a> Debugger<'a> {
    /// Also has the plan's tests take turns, on however many agents.
    pub fn new(
        suite: &'a CompositeSuite,
        plan: &mut Plan,
        manner: Dialect,
        file: Option<&Path>,
    ) -> Result<Self> {
        let turn = ResourceClaim {
            name: format!("the debugger {}", relux_report::RunDir::new_name().1),
            amount: 1,
            limit: 1,
            stays: false,
        };
        plan.tests
            .iter_mut()
            .for_each(|test| test.requirements.claims.push(turn.clone()));
        plan.keep_order = true;
        Ok(Self {
            manner,
            sources: Sources {
                all: suite.listings(),
                main: String::new(),
                present: String::new(),
            },
            opening: file
                .map(input::read_commands)
                .transpose()?
                .unwrap_or_default(),
            input: Input::new()?,
            breakpoints: Vec::new(),
            last_command: "help".to_owned(),
            motion: StepMode::Next,
            traces: false,
            wants_to_quit: false,
            place: None,
            is_new: true,
            connected: None,
            listed: None,
            logs: Vec::new(),
        })
    }

    /// Hands it to the run driver.
    pub fn for_driver(self) -> relux_client::driver::Debugger<'a> {
        Box::new(move |link| {
            Box::pin(async move {
                self.serve(
                    &link.run_id,
                    &link.plan,
                    &link.target,
                    link.under_way,
                    &link.stop,
                )
                .await;
            })
        })
    }

    /// Visits each test that pauses, for as long as it is polled.
    async fn serve(
        mut self,
        run: &str,
        plan: &Plan,
        attach_target: &AttachTarget,
        mut under_way: watch::Receiver<UnderWay>,
        stop: &watch::Sender<Option<StopCause>>,
    ) {
        say("Debugger. Try help or continue.");
        let mut last_lease = None;
        let paused = |all: &UnderWay| {
            all.0
                .iter()
                .find(|(_, it)| it.pause == Some(Pause::Debugger))
                .map(|(test, it)| (*test, it.lease))
        };
        while let Some((test, lease)) = under_way
            .wait_for(|all| paused(all).is_some())
            .await
            .ok()
            .and_then(|all| paused(&all))
        {
            if let Ok(pipe) = attach_target.enter(run, test, lease).await {
                (self.place, self.connected, self.is_new) =
                    (None, None, last_lease.replace(lease) != Some(lease));
                let title = plan.tests.get(test).map_or("", |test| &test.id);
                let Err(error) = self
                    .attend(&mut AttachSession::new(pipe), title, stop)
                    .await;
                if !error.is::<Gone>() {
                    console::warning(&format!("the debugger has lost the test: {error:#}"));
                }
            }
            // The news that it has gone on, or has ended, may still be on its way.
            let _ = tokio::time::timeout(
                RETRY_PAUSE,
                under_way.wait_for(|all| paused(all) != Some((test, lease))),
            )
            .await;
        }
    }

    async fn attend(
        &mut self,
        visit: &mut AttachSession,
        title: &str,
        stop: &watch::Sender<Option<StopCause>>,
    ) -> Result<std::convert::Infallible> {
        loop {
            let is_paused = self.place.is_some();
            let line = async {
                if is_paused {
                    Some(self.input.next().await)
                } else {
                    self.input.interruption().await.map(Some)
                }
            };
            let done = tokio::select! {
                biased;
                tell = visit.next() => match tell? {
                    DebugResponse::Paused(place) => self.paused(visit, *place, title).await,
                    DebugResponse::Output(output) => self.show_output(visit, &output).await,
                    _ => continue,
                },
                Some(line) = line => match line {
                    Some(line) => self.obey(visit, &line).await,
                    None => {
                        (self.breakpoints, self.manner) = (Vec::new(), Dialect::Relux);
                        self.go(visit, StepMode::Continue).await
                    }
                },
            };
            if self.wants_to_quit {
                stop.send_if_modified(|it| {
                    it.is_none()
                        && it
                            .replace(StopCause::Cancel {
                                by: "the debugger".to_owned(),
                            })
                            .is_none()
                });
            }
            match done {
                Err(error) if error.is::<Gone>() => return Err(error),
                Err(error) => say(&format!("error: {error:#}")),
                Ok(()) => {}
            }
            let is_foreground = self.connected.as_ref().is_some_and(|it| it.is_foreground);
            if self.place.is_some()
                && self.input.is_terminal
                && !self.input.has_queued()
                && !is_foreground
            {
                console::print("(debug) ");
            }
        }
    }

    async fn paused(
        &mut self,
        visit: &mut AttachSession,
        place: PausedState,
        title: &str,
    ) -> Result<()> {
        let (file, line) = place
            .location
            .as_ref()
            .map_or((String::new(), 0), |at| (at.file.clone(), at.line));
        let is_new = std::mem::take(&mut self.is_new);
        if is_new {
            self.sources.main = place
                .stack
                .last()
                .map_or(&file, |frame| &frame.location.file)
                .clone();
            self.input.put_first(&self.opening);
        }
        let hit = self
            .breakpoints
            .iter()
            .position(|(it, _)| it.spot.is_at(&place))
            .filter(|_| place.failure.is_none());
        if let Some(hit) = hit.filter(|&hit| self.breakpoints[hit].1) {
            self.breakpoints.remove(hit);
        }
        let goes_on = self.motion == StepMode::Continue && !(is_new && self.manner == Dialect::Lux);
        if self.wants_to_quit {
            return self.go(visit, StepMode::Quit).await;
        } else if goes_on && hit.is_none() && place.failure.is_none() {
            if self.traces {
                say(&format!(
                    "{file}:{}",
                    self.sources.list(&file, line, 1, None)?.trim_start()
                ));
            }
            return self.go(visit, StepMode::Continue).await;
        }
        let is_news = is_new || goes_on || file != self.sources.present;
        match &place.failure {
            Some(failure) => say(&format!(
                "Failed at \"{file}:{line}\": {failure}\nIts cleanup runs once you continue."
            )),
            None if is_new && self.manner == Dialect::Relux => {
                say(&format!("Test {title}\nBreak at \"{file}:{line}\""))
            }
            None if is_news || hit.is_some() => say(&format!("Break at \"{file}:{line}\"")),
            None => {}
        }
        let (before, count) = if is_news || place.failure.is_some() {
            (2, 7)
        } else {
            (0, 1)
        };
        (self.place, self.listed, self.sources.present) = (Some(place), None, file);
        say(&self.sources.list(
            &self.sources.present,
            line.saturating_sub(before),
            count,
            Some(line),
        )?);
        Ok(())
    }

    async fn go(&mut self, visit: &mut AttachSession, motion: StepMode) -> Result<()> {
        (self.place, self.motion) = (None, motion.clone());
        let motion = if motion == StepMode::Continue && self.traces {
            StepMode::Next
        } else {
            motion
        };
        let breakpoints = self
            .breakpoints
            .iter()
            .map(|(breakpoint, _)| breakpoint.clone())
            .collect();
        visit
            .ask(&DebugRequest::Go {
                motion,
                breakpoints,
            })
            .await
            .map(drop)
    }

    async fn show_output(&mut self, visit: &mut AttachSession, output: &Output) -> Result<()> {
        let Some(Connected { shell, .. }) = &self.connected else {
            return Ok(());
        };
        let text = String::from_utf8_lossy(&output.bytes);
        console::print(if self.input.is_terminal { "\r" } else { "" });
        say(&text
            .lines()
            .map(|line| format!("{}(recv): {}\n", shell.name, line.trim_matches('\r')))
            .collect::<String>());
        if output.is_last {
            say(&format!("Disconnect from shell \"{}\".", shell.name));
            self.connected = None;
            return Ok(());
        }
        visit
            .tell(&DebugRequest::Read {
                shell: shell.key,
                from: Offset::At(output.end()),
                wait_for_output: true,
            })
            .await
    }
}

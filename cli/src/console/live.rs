//! The live display: a bar, and a line for each running test, below the result lines.
//!
//! After drawing, the cursor goes back to the display's first line, and the next drawing erases from there down. So
//! however a resize has re-wrapped the old lines, none is left behind; counting lines up from the bottom cannot do that.

use std::collections::BTreeMap;
use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use anstyle::Style;
use relux_model::event::EventKind;
use relux_model::output::visible;
use relux_model::plan::{Plan, TestIndex};
use relux_model::verdict::Verdict;
use tokio::time::Instant;
use unicode_width::UnicodeWidthChar;

use super::{BAD, FAINT, GOOD, STRONG, for_stderr, size};
use relux_client::Shipping;

const REDRAW_EVERY: Duration = Duration::from_millis(100);

/// The line, and then from its second column down. From the screen's corner, tmux would copy it all into its history.
const ERASE_DOWN: &str = "\r\x1b[K\x1b[C\x1b[J\r";

/// Wrapping is off while drawing, in case the terminal has narrowed since it was measured.
const WRAP_OFF: &str = "\x1b[?7l";
const WRAP_ON: &str = "\x1b[?7h";

type Line = Vec<(Style, String)>;

struct Running {
    agent: String,
    since: Instant,
    step: String,
}

pub(super) struct Live {
    plan: Arc<Plan>,
    shows_agents: bool,
    pub shipping: Option<Shipping>,
    running: BTreeMap<TestIndex, Running>,
    finished: usize,
    failed: usize,
    /// How many tests have really run, and the time that they held their slots for.
    measured: (u32, Duration),
    last_drawn: Instant,
}

impl Live {
    pub fn new(plan: Arc<Plan>, shows_agents: bool) -> Self {
        let (running, measured) = (BTreeMap::new(), (0, Duration::ZERO));
        Self {
            plan,
            shows_agents,
            shipping: None,
            running,
            finished: 0,
            failed: 0,
            measured,
            last_drawn: Instant::now(),
        }
    }

    pub fn next_redraw(&self) -> Instant {
        self.last_drawn + REDRAW_EVERY
    }

    pub fn update(&mut self, event: &EventKind) {
        match event {
            EventKind::TestStarted { test, place, .. } => {
                self.running.insert(
                    *test,
                    Running {
                        agent: place.agent.clone(),
                        since: Instant::now(),
                        step: String::new(),
                    },
                );
            }
            EventKind::TestWaiting { test, step } => {
                self.running
                    .entry(*test)
                    .and_modify(|running| running.step = step.clone());
            }
            EventKind::TestPaused {
                test,
                pause: Some(_),
            } => {
                self.running
                    .entry(*test)
                    .and_modify(|running| running.step = "held".to_owned());
            }
            EventKind::AttemptLost { test, .. } => drop(self.running.remove(test)),
            EventKind::TestFinished { test, result } => {
                let verdict = &result.outcome.verdict;
                self.finished += 1;
                self.failed += usize::from(
                    result.waiver.is_none()
                        && !matches!(
                            verdict,
                            Verdict::Pass
                                | Verdict::Skipped(_)
                                | Verdict::NotStarted(_)
                                | Verdict::Blocked { .. }
                        ),
                );
                if let Some(running) = self
                    .running
                    .remove(test)
                    .filter(|_| !matches!(verdict, Verdict::Skipped(_)))
                {
                    self.measured = (
                        self.measured.0 + 1,
                        self.measured.1 + running.since.elapsed(),
                    );
                }
            }
            _ => {}
        }
    }

    /// Writes lasting text, and the display below it.
    pub fn write_above(&mut self, styled: &str) {
        let size = rustix::termios::tcgetwinsize(std::io::stderr())
            .ok()
            .filter(|size| size.ws_col > 0 && size.ws_row > 0);
        let (columns, rows) = size.map_or((80, 24), |size| {
            (usize::from(size.ws_col), usize::from(size.ws_row))
        });
        let lines: Vec<String> = self
            .lines(columns, rows)
            .iter()
            .map(|line| fit(line, columns - 1))
            .collect();
        let back_up = if lines.len() > 1 {
            format!("\x1b[{}A", lines.len() - 1)
        } else {
            String::new()
        };
        let (text, display) = (for_stderr(styled), for_stderr(&lines.join("\n")));
        let _ = write!(
            std::io::BufWriter::new(std::io::stderr()),
            "{ERASE_DOWN}{text}{WRAP_OFF}{display}{WRAP_ON}{back_up}\r"
        );
        self.last_drawn = Instant::now();
    }

    fn lines(&self, columns: usize, rows: usize) -> Vec<Line> {
        if let Some(Shipping {
            bytes_sent,
            bytes_wanted,
            files_wanted,
            ..
        }) = &self.shipping
        {
            let text = format!(
                "sending {} of {} in {files_wanted} files",
                size(*bytes_sent),
                size(*bytes_wanted)
            );
            return vec![
                bar(*bytes_sent as f64 / *bytes_wanted as f64, columns, GOOD)
                    .into_iter()
                    .chain([(Style::new(), text)])
                    .collect(),
            ];
        }
        let mut status = bar(
            self.finished as f64 / self.plan.tests.len() as f64,
            columns,
            if self.failed > 0 { BAD } else { GOOD },
        );
        status.push((
            STRONG,
            format!("{}/{}", self.finished, self.plan.tests.len()),
        ));
        status.extend((self.failed > 0).then(|| (BAD, format!("  {} failed", self.failed))));
        status.extend(
            self.time_left()
                .map(|left| (Style::new(), format!("  about {} left", clock(left)))),
        );
        status.push((FAINT, format!("  {} running", self.running.len())));

        // Half the screen at most, for those that have run longest.
        let mut running: Vec<_> = self.running.iter().collect();
        running.sort_by_key(|(_, running)| running.since);
        let line = |(&test, Running { agent, since, step }): (&TestIndex, &Running)| {
            let agent = if self.shows_agents {
                format!("{agent} ")
            } else {
                String::new()
            };
            let lead = format!("{:>5} {agent}", clock(since.elapsed()));
            // The step is what the line is for, so on a narrow screen the id gives way to it.
            let room = columns.saturating_sub(lead.len() + 3);
            let id = last_characters(
                &self.plan.tests[test].id,
                room - step.chars().count().min(room * 3 / 5),
            );
            vec![
                (FAINT, lead),
                (Style::new(), id),
                (FAINT, format!("  {step}")),
            ]
        };
        [status]
            .into_iter()
            .chain(
                running
                    .into_iter()
                    .take((rows / 2).saturating_sub(1))
                    .map(line),
            )
            .collect()
    }

    /// Takes the tests to come to be like those that have run, in as many slots as are busy now.
    fn time_left(&self) -> Option<Duration> {
        let typical = self.measured.1.checked_div(self.measured.0)?;
        let waiting = self
            .plan
            .tests
            .len()
            .saturating_sub(self.finished + self.running.len());
        let under_way: Duration = self
            .running
            .values()
            .map(|it| typical.saturating_sub(it.since.elapsed()))
            .sum();
        Some(
            (typical.saturating_mul(waiting as u32) + under_way) / self.running.len().max(1) as u32,
        )
    }
}

impl Drop for Live {
    fn drop(&mut self) {
        let _ = std::io::stderr().write_all(ERASE_DOWN.as_bytes());
    }
}

fn bar(share: f64, columns: usize, style: Style) -> Line {
    let width = (columns / 4).min(30);
    let full = ((share * width as f64) as usize).min(width);
    vec![
        (style, "█".repeat(full)),
        (FAINT, "░".repeat(width - full) + " "),
    ]
}

fn clock(time: Duration) -> String {
    match time.as_secs() {
        seconds @ 0..60 => format!("{seconds}s"),
        seconds => format!("{}m{:02}s", seconds / 60, seconds % 60),
    }
}

fn last_characters(text: &str, count: usize) -> String {
    match text.chars().count().saturating_sub(count) {
        0 => text.to_owned(),
        excess => ['…']
            .into_iter()
            .chain(text.chars().skip(excess + 1))
            .collect(),
    }
}

/// The line with its styles, cut to `room` columns.
fn fit(line: &Line, mut room: usize) -> String {
    let mut fitted = String::new();
    for (style, text) in line {
        let mut fits = |c: &char| {
            room.checked_sub(c.width().unwrap_or(0))
                .map(|left| room = left)
                .is_some()
        };
        fitted += &format!(
            "{style}{}{style:#}",
            visible(text)
                .chars()
                .take_while(|c| fits(c))
                .collect::<String>()
        );
    }
    fitted
}

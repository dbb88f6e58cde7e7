//! The live display: a bar, and a line for each running test, below the result lines.
//!
//! After drawing, the cursor goes back to the display's first line, and the next drawing erases
//! from there down. So however a resize has re-wrapped the old lines, none is left behind; counting
//! lines up from the bottom cannot do that.

use std::collections::BTreeMap;
use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use anstyle::Style;
use relux_model::event::{EventKind, TestResult};
use relux_model::output::visible;
use relux_model::plan::{Plan, TestIndex};
use relux_model::verdict::Verdict;
use tokio::time::Instant;
use unicode_width::UnicodeWidthChar;

use super::{BAD, FAINT, GOOD, STRONG, for_stderr, size};
use relux_client::Shipping;

const REDRAW_EVERY: Duration = Duration::from_millis(100);

/// The line, and then from its second column down. From the screen's corner, tmux would copy it all
/// into its history.
const ERASE_DOWN: &str = "\r\x1b[K\x1b[C\x1b[J\r";

/// Wrapping is off while drawing, in case the terminal has narrowed since it was measured.
const WRAP_OFF: &str = "\x1b[?7l";
const WRAP_ON: &str = "\x1b[?7h";

type Line = Vec<(Style, String)>;

/// A running test, as its line shows it.
struct LiveTest {
    agent: String,
    since: Instant,
    step: String,
}

pub(super) struct Live {
    plan: Arc<Plan>,
    shows_agents: bool,
    pub shipping: Option<Shipping>,
    running: BTreeMap<TestIndex, LiveTest>,
    finished: usize,
    failed: usize,
    /// How many tests have really run.
    measured_tests: u32,
    /// The time that they held their slots for.
    measured_time: Duration,
    last_drawn: Instant,
}

impl Live {
    pub fn new(plan: Arc<Plan>, shows_agents: bool) -> Self {
        Self {
            plan,
            shows_agents,
            shipping: None,
            running: BTreeMap::new(),
            finished: 0,
            failed: 0,
            measured_tests: 0,
            measured_time: Duration::ZERO,
            last_drawn: Instant::now(),
        }
    }

    pub fn next_redraw(&self) -> Instant {
        self.last_drawn + REDRAW_EVERY
    }

    pub fn update(&mut self, event: &EventKind) {
        match event {
            EventKind::TestStarted { test, place, .. } => {
                let started = LiveTest {
                    agent: place.agent.clone(),
                    since: Instant::now(),
                    step: String::new(),
                };
                self.running.insert(*test, started);
            }
            EventKind::TestWaiting { test, step } => self.set_step(*test, step),
            EventKind::TestPaused {
                test,
                pause: Some(_),
            } => self.set_step(*test, "held"),
            EventKind::AttemptLost { test, .. } => {
                self.running.remove(test);
            }
            EventKind::TestFinished { test, result } => self.finish(*test, result),
            _ => {}
        }
    }

    fn set_step(&mut self, test: TestIndex, step: &str) {
        if let Some(running) = self.running.get_mut(&test) {
            running.step = step.to_owned();
        }
    }

    fn finish(&mut self, test: TestIndex, result: &TestResult) {
        let verdict = &result.outcome.verdict;
        self.finished += 1;
        let was_not_started = matches!(verdict, Verdict::NotStarted(_) | Verdict::Blocked { .. });
        if !result.is_ok() && !was_not_started {
            self.failed += 1;
        }
        if let Some(running) = self.running.remove(&test)
            && !matches!(verdict, Verdict::Skipped(_))
        {
            self.measured_tests += 1;
            self.measured_time += running.since.elapsed();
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
        let text = for_stderr(styled);
        let display = for_stderr(&lines.join("\n"));
        let _ = write!(
            std::io::BufWriter::new(std::io::stderr()),
            "{ERASE_DOWN}{text}{WRAP_OFF}{display}{WRAP_ON}{back_up}\r"
        );
        self.last_drawn = Instant::now();
    }

    fn lines(&self, columns: usize, rows: usize) -> Vec<Line> {
        if let Some(shipping) = &self.shipping {
            return vec![shipping_line(shipping, columns)];
        }
        // Half the screen at most, for the tests that have run longest.
        let mut running = Vec::from_iter(&self.running);
        running.sort_by_key(|(_, running)| running.since);
        running.truncate((rows / 2).saturating_sub(1));

        let mut lines = vec![self.status_line(columns)];
        for (&test, running) in running {
            lines.push(self.test_line(test, running, columns));
        }
        lines
    }

    fn status_line(&self, columns: usize) -> Line {
        let total = self.plan.tests.len();
        let style = if self.failed > 0 { BAD } else { GOOD };
        let mut line = bar(self.finished as f64 / total as f64, columns, style);
        line.push((STRONG, format!("{}/{total}", self.finished)));
        if self.failed > 0 {
            line.push((BAD, format!("  {} failed", self.failed)));
        }
        if let Some(left) = self.time_left() {
            line.push((Style::new(), format!("  about {} left", clock(left))));
        }
        line.push((FAINT, format!("  {} running", self.running.len())));
        line
    }

    fn test_line(&self, test: TestIndex, running: &LiveTest, columns: usize) -> Line {
        let mut lead = format!("{:>5} ", clock(running.since.elapsed()));
        if self.shows_agents {
            lead += &format!("{} ", running.agent);
        }
        // The step is what the line is for, so on a narrow screen the id gives way to it.
        let room = columns.saturating_sub(lead.len() + 3);
        let step_room = running.step.chars().count().min(room * 3 / 5);
        let id = last_characters(&self.plan.tests[test].id, room - step_room);
        vec![
            (FAINT, lead),
            (Style::new(), id),
            (FAINT, format!("  {}", running.step)),
        ]
    }

    /// Takes the tests to come to be like those that have run, in as many slots as are busy now.
    fn time_left(&self) -> Option<Duration> {
        let typical = self.measured_time.checked_div(self.measured_tests)?;
        let waiting = self
            .plan
            .tests
            .len()
            .saturating_sub(self.finished + self.running.len());
        let under_way: Duration = self
            .running
            .values()
            .map(|test| typical.saturating_sub(test.since.elapsed()))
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

fn shipping_line(shipping: &Shipping, columns: usize) -> Line {
    let share = shipping.bytes_sent as f64 / shipping.bytes_wanted as f64;
    let text = format!(
        "sending {} of {} in {} files",
        size(shipping.bytes_sent),
        size(shipping.bytes_wanted),
        shipping.files_wanted
    );
    let mut line = bar(share, columns, GOOD);
    line.push((Style::new(), text));
    line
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
        let mut kept = String::new();
        for character in visible(text).chars() {
            let Some(left) = room.checked_sub(character.width().unwrap_or(0)) else {
                break;
            };
            room = left;
            kept.push(character);
        }
        fitted += &format!("{style}{kept}{style:#}");
    }
    fitted
}

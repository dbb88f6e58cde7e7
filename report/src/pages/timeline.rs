//! Who ran what when: a lane for each slot of each agent.

use std::collections::{BTreeMap, HashSet};
use std::ptr;

use maud::{Markup, html};
use relux_model::output::visible;

use super::milliseconds;
use crate::Summary;
use crate::summary::{AttemptSpan, RunInfo, TestEntry};

/// How many parts the time axis is divided into.
const TICKS: u64 = 4;

/// A bar has room for its test's name if it is longer than one such part of the axis.
const NAMED_BAR_FRACTION: u64 = 25;

/// The slot that a lane shows. In a merge each part's time begins at 0, as if they had all started
/// together.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct LaneKey<'a> {
    /// The id of the part, in a merge.
    run: Option<&'a str>,
    agent: &'a str,
    slot: usize,
}

/// One attempt at one test.
#[derive(Clone, Copy)]
struct Bar<'a> {
    test: &'a TestEntry,
    attempt: &'a AttemptSpan,
}

/// The bars of each lane, in the order of time.
type Lanes<'a> = BTreeMap<LaneKey<'a>, Vec<Bar<'a>>>;

/// An attempt's address, since two attempts may be equal in every field.
type BarId = *const AttemptSpan;

impl<'a> Bar<'a> {
    fn id(&self) -> BarId {
        ptr::from_ref(self.attempt)
    }

    fn lane(&self) -> LaneKey<'a> {
        LaneKey {
            run: self.test.run.as_deref(),
            agent: &self.attempt.agent,
            slot: self.attempt.slot,
        }
    }

    fn order_in_lane(&self) -> (u64, u64) {
        (self.attempt.start_ms, self.attempt.end_ms)
    }

    fn length_ms(&self) -> u64 {
        self.attempt.end_ms.saturating_sub(self.attempt.start_ms)
    }

    fn render(&self, total_ms: u64, critical: &HashSet<BarId>) -> Markup {
        let Self { test, attempt } = self;
        let class = if attempt.lost.is_some() {
            "lost"
        } else {
            test.outcome.name()
        };
        let left = percent(attempt.start_ms, total_ms);
        let width = percent(self.length_ms(), total_ms);
        let name = visible(&test.name);
        let why_lost = attempt.lost.as_deref().unwrap_or("");
        html! {
            a.bar.(class).critical[critical.contains(&self.id())]
                style=(format!("left:{left:.3}%;width:{width:.3}%"))
                href=[test.link()]
                title={ (name) "\n" (milliseconds(self.length_ms())) " " (why_lost) }
            {
                @if self.length_ms() > total_ms / NAMED_BAR_FRACTION { (name) }
            }
        }
    }
}

/// The timeline's section of a run's page. It is empty if no test has started.
pub(super) fn render(summary: &Summary) -> Markup {
    let lanes = lanes(summary);
    let Some(total_ms) = lanes
        .values()
        .flatten()
        .map(|bar| bar.attempt.end_ms.max(1))
        .max()
    else {
        return html! {};
    };
    let critical = critical_path(summary, &lanes);

    let parts: BTreeMap<Option<&str>, &RunInfo> = summary
        .parts
        .iter()
        .map(|part| (Some(part.run.run_id.as_str()), &part.run))
        .collect();
    // Shards come first, by their numbers.
    let mut in_order = Vec::from_iter(&lanes);
    in_order.sort_by_key(|(key, _)| {
        let shard = parts.get(&key.run)?.origin.shard;
        Some((shard.is_none(), shard))
    });

    html! {
        section #timeline {
            h2 { "Timeline" }
            p.muted {
                "Empty stretches are idle time. " span.key {} " marks the critical path: the "
                (critical.len())
                " attempts, one waiting for the next, that decide when the run ends."
            }
            div.lanes {
                @for (key, bars) in in_order {
                    span.label {
                        @if let Some(part) = parts.get(&key.run) { (part.title()) " · " }
                        (key.agent) " · " (key.slot + 1)
                    }
                    div.lane { @for bar in bars { (bar.render(total_ms, &critical)) } }
                    span.muted.time { (idle_text(bars, total_ms)) }
                }
                span {}
                div.axis {
                    @for tick in 0..=TICKS { span { (milliseconds(tick_ms(tick, total_ms))) } }
                }
            }
        }
    }
}

fn lanes(summary: &Summary) -> Lanes<'_> {
    let mut lanes = Lanes::new();
    for test in summary.results() {
        for attempt in &test.timeline {
            let bar = Bar { test, attempt };
            lanes.entry(bar.lane()).or_default().push(bar);
        }
    }
    for bars in lanes.values_mut() {
        bars.sort_by_key(Bar::order_in_lane);
    }
    lanes
}

fn percent(ms: u64, total_ms: u64) -> f64 {
    ms as f64 * 100.0 / total_ms as f64
}

fn idle_text(bars: &[Bar<'_>], total_ms: u64) -> String {
    let idle_ms = total_ms.saturating_sub(bars.iter().map(Bar::length_ms).sum());
    format!("{:.0}% idle", percent(idle_ms, total_ms))
}

/// `total_ms * tick / TICKS`, without overflow.
fn tick_ms(tick: u64, total_ms: u64) -> u64 {
    total_ms / TICKS * tick + total_ms % TICKS * tick / TICKS
}

/// The attempts from the one that ended last, back through what each had to wait for: its own lost
/// attempt, a prerequisite, or the one before it in its slot, whichever ended last.
fn critical_path(summary: &Summary, lanes: &Lanes<'_>) -> HashSet<BarId> {
    let by_id: BTreeMap<String, &TestEntry> =
        summary.tests.iter().map(|test| (test.id(), test)).collect();
    let mut path = HashSet::new();
    let mut current = last_to_end(lanes.values().flatten().copied());
    while let Some(bar) = current {
        // A damaged summary could lead round in a circle.
        if !path.insert(bar.id()) {
            break;
        }
        let waited_for = [
            previous_in_lane(bar, lanes),
            previous_attempt(bar),
            prerequisite(bar, &by_id),
        ];
        current = last_to_end(waited_for.into_iter().flatten());
    }
    path
}

fn last_to_end<'a>(bars: impl Iterator<Item = Bar<'a>>) -> Option<Bar<'a>> {
    bars.max_by_key(|bar| bar.attempt.end_ms)
}

fn previous_in_lane<'a>(bar: Bar<'a>, lanes: &Lanes<'a>) -> Option<Bar<'a>> {
    let lane = &lanes[&bar.lane()];
    let before = lane.partition_point(|other| other.order_in_lane() < bar.order_in_lane());
    lane[..before].last().copied()
}

fn previous_attempt(bar: Bar<'_>) -> Option<Bar<'_>> {
    let attempts = bar.test.timeline.iter();
    let attempt = attempts
        .take_while(|other| !ptr::eq(*other, bar.attempt))
        .last()?;
    Some(Bar { attempt, ..bar })
}

/// The last attempt at the prerequisite that the test waited for.
fn prerequisite<'a>(bar: Bar<'a>, by_id: &BTreeMap<String, &'a TestEntry>) -> Option<Bar<'a>> {
    let test = *by_id.get(bar.test.waited_for.as_ref()?)?;
    let attempt = test.timeline.last()?;
    Some(Bar { test, attempt })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_critical_path_follows_a_lost_attempt_to_the_agent_that_lost_it() {
        let test = |name: &str, attempts: &[(&str, u64, u64)]| {
            let attempt = |&(agent, start_ms, end_ms): &(&str, u64, u64)| AttemptSpan {
                agent: agent.into(),
                start_ms,
                end_ms,
                ..AttemptSpan::default()
            };
            TestEntry {
                name: name.into(),
                timeline: attempts.iter().map(attempt).collect(),
                ..TestEntry::default()
            }
        };
        let tests = vec![
            test("first", &[("a", 0, 10)]),
            test("beside", &[("b", 0, 20)]),
            test("moved", &[("a", 10, 50), ("b", 50, 90)]),
        ];
        let html = render(&Summary {
            tests,
            ..Summary::default()
        })
        .0;
        let marked: Vec<&str> = html
            .split("<a ")
            .filter(|bar| bar.contains("critical\""))
            .collect();
        assert_eq!(marked.len(), 3);
        assert!(marked.iter().all(|bar| !bar.contains("beside")));
        assert!(
            html.contains("44% idle") && html.contains("33% idle"),
            "{html}"
        );
    }
}

//! Who ran what when: a lane for each slot of each agent.

use std::collections::BTreeMap;

use maud::{Markup, html};
use relux_model::output::visible;

use super::milliseconds;
use crate::Summary;
use crate::summary::{AttemptSpan, TestEntry};

const TICKS: u64 = 4;

type Lane<'a> = Vec<(&'a TestEntry, &'a AttemptSpan)>;

/// The part of a merge, the agent and the slot. Each part's time begins at 0, as if they had all started together.
type Place<'a> = (Option<&'a str>, &'a str, usize);

fn place<'a>(test: &'a TestEntry, stint: &'a AttemptSpan) -> Place<'a> {
    (test.run.as_deref(), &stint.agent, stint.slot)
}

pub(super) fn render(summary: &Summary) -> Markup {
    let mut lanes: BTreeMap<Place<'_>, Lane<'_>> = BTreeMap::new();
    for test in summary.results() {
        for stint in &test.timeline {
            lanes
                .entry(place(test, stint))
                .or_default()
                .push((test, stint));
        }
    }
    lanes
        .values_mut()
        .for_each(|lane| lane.sort_by_key(|(_, stint)| (stint.start_ms, stint.end_ms)));
    let Some(total) = lanes
        .values()
        .flatten()
        .map(|(_, stint)| stint.end_ms.max(1))
        .max()
    else {
        return html! {};
    };
    let critical = critical_path(summary, &lanes);
    let share = |ms: u64| format!("{:.3}%", ms as f64 * 100.0 / total as f64);
    let length = |stint: &AttemptSpan| stint.end_ms.saturating_sub(stint.start_ms);
    let idle =
        |lane: &Lane<'_>| total.saturating_sub(lane.iter().map(|(_, stint)| length(stint)).sum());
    let parts: BTreeMap<_, _> = summary
        .parts
        .iter()
        .map(|part| (Some(part.run.run_id.as_str()), &part.run))
        .collect();
    let mut in_order = Vec::from_iter(&lanes);
    in_order.sort_by_key(|((run, ..), _)| {
        parts
            .get(run)
            .map(|it| (it.origin.shard.is_none(), it.origin.shard))
    });
    html! {
        section #timeline {
            h2 { "Timeline" }
            p.muted {
                "Empty stretches are idle time. " span.key {} " marks the critical path: the " (critical.len())
                " attempts, one waiting for the next, that decide when the run ends."
            }
            div.lanes {
                @for ((run, agent, slot), lane) in in_order {
                    span.label { @if let Some(part) = parts.get(run) { (part.title()) " · " } (agent) " · " (slot + 1) }
                    div.lane {
                        @for (test, stint) in lane {
                            a.bar.(if stint.lost.is_some() { "lost" } else { test.outcome.name() })
                                .critical[critical.contains(&std::ptr::from_ref(*stint))]
                                style={ "left:" (share(stint.start_ms)) ";width:" (share(length(stint))) }
                                href=[test.link()]
                                title={ (visible(&test.name)) "\n" (milliseconds(length(stint))) " " (stint.lost.as_deref().unwrap_or("")) }
                            {
                                @if length(stint) > total / 25 { (visible(&test.name)) }
                            }
                        }
                    }
                    span.muted.time { (format!("{:.0}% idle", idle(lane) as f64 * 100.0 / total as f64)) }
                }
                span {}
                div.axis { @for tick in 0..=TICKS { span { (milliseconds(total / TICKS * tick + total % TICKS * tick / TICKS)) } } }
            }
        }
    }
}

/// From the attempt that ended last, back through what each had to wait for: its own lost attempt, a prerequisite,
/// or the one before it in its slot, whichever ended last.
fn critical_path(
    summary: &Summary,
    lanes: &BTreeMap<Place<'_>, Lane<'_>>,
) -> std::collections::HashSet<*const AttemptSpan> {
    let by_id: BTreeMap<String, &TestEntry> =
        summary.tests.iter().map(|test| (test.id(), test)).collect();
    let mut path = std::collections::HashSet::new();
    let mut current = lanes
        .values()
        .flatten()
        .copied()
        .max_by_key(|(_, stint)| stint.end_ms);
    while let Some((test, stint)) =
        current.filter(|(_, stint)| path.insert(std::ptr::from_ref(*stint)))
    {
        let lane = &lanes[&place(test, stint)];
        let before = lane.partition_point(|(_, other)| {
            (other.start_ms, other.end_ms) < (stint.start_ms, stint.end_ms)
        });
        let own_earlier = test
            .timeline
            .iter()
            .take_while(|other| !std::ptr::eq(*other, stint))
            .last();
        let waited_for = lane[..before]
            .last()
            .copied()
            .into_iter()
            .chain(own_earlier.map(|earlier| (test, earlier)));
        let prerequisite = test
            .waited_for
            .as_ref()
            .and_then(|id| by_id.get(id))
            .and_then(|it| Some((*it, it.timeline.last()?)));
        current = waited_for
            .chain(prerequisite)
            .max_by_key(|(_, stint)| stint.end_ms);
    }
    path
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_critical_path_follows_a_lost_attempt_to_the_agent_that_lost_it() {
        let test = |name: &str, stints: &[(&str, u64, u64)]| {
            let stint = |&(agent, start_ms, end_ms): &(&str, u64, u64)| AttemptSpan {
                agent: agent.into(),
                start_ms,
                end_ms,
                ..AttemptSpan::default()
            };
            TestEntry {
                name: name.into(),
                timeline: stints.iter().map(stint).collect(),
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

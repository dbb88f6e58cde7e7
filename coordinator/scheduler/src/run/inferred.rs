//! Stands in for the answers of a run that the first release began, which stored none.
//!
//! Every agent that the run's events show owes an answer anew, for all its conditions.

use std::collections::{BTreeMap, BTreeSet};

use relux_model::event::{Event, EventKind};
use relux_model::ids::Instance;
use relux_model::plan::TestIndex;
use relux_model::verdict::Verdict;

use crate::memo::AnswerRecord;
use crate::queue::Queue;

/// The records that follow from a run's events alone.
pub(super) fn infer_answers(history: &[Event], queue: &Queue) -> Vec<AnswerRecord> {
    let mut names: BTreeMap<Instance, &str> = BTreeMap::new();
    let mut holders: BTreeMap<TestIndex, Instance> = BTreeMap::new();
    let mut has_run: BTreeMap<Instance, BTreeSet<TestIndex>> = BTreeMap::new();
    let mut set_aside: BTreeMap<&str, &str> = BTreeMap::new();
    for event in history {
        match &event.kind {
            EventKind::TestStarted {
                test,
                place,
                holder,
                ..
            } => {
                names.insert(*holder, &place.agent);
                holders.insert(*test, *holder);
            }
            EventKind::TestFinished { test, result } => {
                let verdict = &result.outcome.verdict;
                if (*verdict == Verdict::Pass || verdict.is_failure())
                    && let Some(&holder) = holders.get(test)
                    && let Some(partition) = queue.partition_of(*test)
                    && let Some(probe) = queue.probe(partition)
                {
                    has_run.entry(holder).or_default().insert(probe);
                }
            }
            EventKind::Notice(text) => set_aside.extend(agent_set_aside(text)),
            _ => {}
        }
    }

    let mut records = Vec::new();
    for (&agent, name) in &names {
        records.push(owes(agent, name));
        set_aside.remove(name);
    }
    for (agent, probes) in has_run {
        let tests = probes.into_iter().collect();
        records.push(AnswerRecord::WouldRun { agent, tests });
    }
    // A notice does not give the instance, so these agents cannot be known again.
    for (name, reason) in set_aside {
        let agent = Instance::of(&[name.as_bytes()]);
        let why = Some(reason.to_owned());
        records.push(owes(agent, name));
        records.push(AnswerRecord::Unavailable { agent, why });
    }
    records
}

fn owes(agent: Instance, name: &str) -> AnswerRecord {
    AnswerRecord::Owes {
        agent,
        name: name.to_owned(),
        labels: None,
        launcher: None,
    }
}

/// The agent's name and the reason, if this is the first release's notice of setting one aside.
fn agent_set_aside(notice: &str) -> Option<(&str, &str)> {
    notice.strip_prefix("agent ")?.split_once(" is set aside: ")
}

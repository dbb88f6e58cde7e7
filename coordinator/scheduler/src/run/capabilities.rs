//! Agents that are too old for a run, because they lack a capability that its plan asks for.
//!
//! Such an agent would drop a setting in silence, so it is given nothing of the run. Nor can it be
//! asked whether it would skip a test. A test that it might have run is therefore never skipped:
//! unless another agent runs the test, it ends as incomplete.

use std::collections::BTreeMap;

use relux_model::agent::AgentInfo;
use relux_model::event::WARNING_PREFIX;
use relux_model::plan::Plan;

use super::ActiveRun;
use crate::messages::Outbox;
use crate::queue::PartitionId;

/// How many agents of one build a message names. The message is stored with each test's result,
/// and a fleet may have a thousand agents.
const MAX_AGENTS_NAMED: usize = 10;

/// Whether the agent can do all that the plan asks for.
pub(super) fn is_capable(plan: &Plan, agent: &AgentInfo) -> bool {
    plan.capabilities.is_subset(&agent.capabilities)
}

fn describe_build(build: Option<&str>) -> String {
    match build {
        Some(build) => format!("build {build}"),
        None => "a release that speaks wire version 1".to_owned(),
    }
}

/// What some agents have in common that makes them too old.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Shortfall<'a> {
    build: Option<&'a str>,
    missing: Vec<&'a str>,
}

impl Shortfall<'_> {
    fn describe(&self, names: &[&str]) -> String {
        let build = describe_build(self.build);
        let missing = self.missing.join(", ");

        let named = names.len().min(MAX_AGENTS_NAMED);
        let mut list = names[..named].join(", ");
        if names.len() > named {
            list += &format!(" and {} more", names.len() - named);
        }

        let (subject, verb) = match names {
            [_] => ("agent", "is"),
            _ => ("agents", "are"),
        };
        format!(
            "{subject} {list} {verb} too old and should be upgraded \
             ({build}, which lacks {missing})"
        )
    }
}

impl ActiveRun {
    /// Warns of each thing that the run would like, and that a new member cannot do.
    pub(super) fn warn_of_older_build(&self, agent: &AgentInfo, out: &mut Outbox) {
        for preferred in &self.plan.preferred_capabilities {
            if !agent.capabilities.contains(&preferred.name) {
                let text = format!(
                    "{WARNING_PREFIX}agent {} should be upgraded: it runs {}, so there {}",
                    agent.name,
                    describe_build(agent.build.as_deref()),
                    preferred.consequence
                );
                self.notice(text, out);
            }
        }
    }

    /// The agents that have the partition's labels, and would be of use if they were newer.
    fn too_old_for(&self, partition: PartitionId) -> impl Iterator<Item = &AgentInfo> {
        let labels = &self.queue.requirements(partition).labels;
        self.too_old
            .iter()
            .filter_map(|agent| self.members.get(agent))
            .map(|member| &member.info)
            .filter(|info| labels.is_subset(&info.labels))
    }

    /// Whether an upgrade of some agent might let it run the partition's tests.
    pub(super) fn upgrade_might_help(&self, partition: PartitionId) -> bool {
        self.too_old_for(partition).next().is_some()
    }

    /// Names the agents to upgrade for the partition's sake, with their builds and what they lack.
    pub(super) fn describe_too_old(&self, partition: PartitionId) -> String {
        let mut groups: BTreeMap<Shortfall, Vec<&str>> = BTreeMap::new();
        for info in self.too_old_for(partition) {
            let missing = self.plan.capabilities.difference(&info.capabilities);
            let shortfall = Shortfall {
                build: info.build.as_deref(),
                missing: missing.map(String::as_str).collect(),
            };
            groups.entry(shortfall).or_default().push(&info.name);
        }

        let sentences: Vec<String> = groups
            .iter()
            .map(|(shortfall, names)| shortfall.describe(names))
            .collect();
        sentences.join("; ")
    }
}

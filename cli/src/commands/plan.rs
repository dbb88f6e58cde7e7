//! `relux plan`: what the scheduler would be given, and what it would make of it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Write};
use std::time::Duration;

use anyhow::{Result, anyhow};
use relux_client::overview::Overview;
use relux_model::output::visible;
use relux_model::plan::{Plan, PlannedEffect, ResourceClaim, TestIndex};
use relux_model::status::Status;
use relux_report::{StoredRun, format_duration};
use relux_scheduler::{estimates, forecast, partitions};
use serde::Serialize;

use crate::args::{self, PlanFormat};
use crate::console::{self, Diagnostics, counted};
use crate::exit::wrong_usage;
use crate::selection::{ProjectContext, Selection, caller_env};
use crate::sharding::Sharding;

const FORMAT_VERSION: u32 = 1;

/// The text form lists this many of a partition's tests.
const TESTS_SHOWN: usize = 5;

/// The keys of `--format json`. An estimate is `null` while nothing has been recorded.
#[derive(Serialize)]
struct Report<'a> {
    format_version: u32,
    suite: &'a str,
    slots: usize,
    total_ms: Option<u64>,
    wall_ms: Option<u64>,
    partitions: Vec<Partition<'a>>,
    effects: &'a [PlannedEffect],
}

#[derive(Serialize)]
struct Partition<'a> {
    effects: &'a BTreeSet<String>,
    warm: Vec<&'a String>,
    conditions: &'a BTreeSet<String>,
    labels: BTreeMap<&'a str, &'a str>,
    limits: &'a [ResourceClaim],
    estimate_ms: Option<u64>,
    tests: Vec<Test<'a>>,
}

#[derive(Serialize)]
struct Test<'a> {
    id: &'a str,
    name: &'a str,
    estimate_ms: Option<u64>,
    /// Whether the estimate is the test's own last duration, and not that of others like it.
    recorded: bool,
    priority: i32,
    after: Vec<&'a str>,
    invalid: bool,
}

pub fn plan(args: &args::Plan) -> Result<Status> {
    let context = ProjectContext::open(args.project.manifest.as_deref())?;
    let selection = context.select(&args.files, &[])?;
    let manifest = &context.project.manifest;
    let sharding = Sharding::new(&args.sharding)?;
    let load = |part: &Selection| context.load(part, manifest.clone(), 1.0, caller_env());
    let (suite, _) = sharding.narrow(&context, &selection, load(&selection)?, load)?;
    Diagnostics::new(&suite).show_findings();
    let status = if selection.errors(&suite) == 0 {
        Status::Ok
    } else {
        Status::Failed
    };
    if args.shipping {
        let overview = Overview::of(
            &context.project,
            manifest,
            &context.cwd,
            &suite.needs(),
            &[],
            console::warning,
        )?;
        show_overview(&overview, args.format)?;
        return Ok(status);
    }

    let mut plan = context.plan(&suite, manifest);
    sharding.apply_durations(&mut plan);
    StoredRun::recall_durations(&context.project.out(), &mut plan.tests);

    let effects = suite.effects();
    let report = report(&plan, &effects, args.slots.map_or(plan.jobs, usize::from));
    console::print(&match args.format {
        PlanFormat::Text => report.to_string(),
        PlanFormat::Json => serde_json::to_string_pretty(&report)? + "\n",
        PlanFormat::Dot => dot(&report)?,
    });
    Ok(status)
}

fn show_overview(overview: &Overview, format: PlanFormat) -> Result<()> {
    #[derive(Serialize)]
    struct Versioned<'a> {
        format_version: u32,
        #[serde(flatten)]
        overview: &'a Overview,
    }

    match format {
        PlanFormat::Text => console::show_shipping(overview),
        PlanFormat::Json => {
            let versioned = Versioned {
                format_version: FORMAT_VERSION,
                overview,
            };
            console::print(&(serde_json::to_string_pretty(&versioned)? + "\n"));
        }
        PlanFormat::Dot => {
            return Err(wrong_usage(anyhow!(
                "--shipping takes --format text or json"
            )));
        }
    }
    Ok(())
}

fn report<'a>(plan: &'a Plan, effects: &'a [PlannedEffect], slots: usize) -> Report<'a> {
    let estimates = estimates(&plan.tests);
    let estimate = |test: TestIndex| estimates.as_ref().map(|all| all[test].as_millis() as u64);
    let test = |index: TestIndex| {
        let test = &plan.tests[index];
        let after = test
            .after
            .iter()
            .flat_map(|&gate| &plan.gates[gate])
            .map(|&other| plan.tests[other].id.as_str())
            .collect();

        Test {
            id: &test.id,
            name: &test.name,
            estimate_ms: estimate(index),
            recorded: test.recorded.is_some(),
            priority: test.priority,
            after,
            invalid: test.invalid.is_some(),
        }
    };
    let partition = |members: Vec<TestIndex>| {
        let requirements = &plan.tests[members[0]].requirements;
        Partition {
            effects: &requirements.effects,
            warm: requirements
                .effects
                .intersection(&requirements.warm)
                .collect(),
            conditions: &requirements.conditions,
            labels: requirements
                .labels
                .iter()
                .map(|(key, value)| (key.as_str(), value.as_str()))
                .collect(),
            limits: &requirements.claims,
            estimate_ms: members.iter().copied().map(estimate).sum(),
            tests: members.into_iter().map(test).collect(),
        }
    };
    Report {
        format_version: FORMAT_VERSION,
        suite: &plan.suite,
        slots,
        total_ms: (0..plan.tests.len()).map(estimate).sum(),
        wall_ms: forecast(plan, slots).map(|wall| wall.as_millis() as u64),
        partitions: partitions(&plan.tests).into_iter().map(partition).collect(),
        effects,
    }
}

fn time(milliseconds: u64) -> String {
    format_duration(Duration::from_millis(milliseconds))
}

impl fmt::Display for Report<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tests = self
            .partitions
            .iter()
            .map(|partition| partition.tests.len())
            .sum();
        writeln!(
            f,
            "{}: {} in {}",
            visible(self.suite),
            counted(tests, "test"),
            counted(self.partitions.len(), "partition")
        )?;
        for (partition, number) in self.partitions.iter().zip(1..) {
            let estimate = partition
                .estimate_ms
                .map_or(String::new(), |ms| format!(", about {}", time(ms)));
            write!(
                f,
                "\npartition {number}: {}{estimate}\n{partition}",
                counted(partition.tests.len(), "test")
            )?;
        }
        match self.wall_ms.zip(self.total_ms) {
            Some((wall, total)) => writeln!(
                f,
                "\nexpected wall time on {}: {}, for {} of tests{}",
                counted(self.slots, "slot"),
                time(wall),
                time(total),
                if self
                    .partitions
                    .iter()
                    .all(|partition| partition.warm.is_empty())
                {
                    ""
                } else {
                    ", plus each warm set-up"
                }
            ),
            None => writeln!(
                f,
                "\nno durations are recorded in relux/out yet, so tests would start in source order"
            ),
        }
    }
}

impl fmt::Display for Partition<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let effect = |name: &String| {
            if self.warm.contains(&name) {
                format!("{name} (warm)")
            } else {
                name.clone()
            }
        };
        let facts: [(&str, Vec<String>); 4] = [
            ("effects", self.effects.iter().map(effect).collect()),
            ("conditions", self.conditions.iter().cloned().collect()),
            (
                "labels",
                self.labels
                    .iter()
                    .map(|(key, value)| format!("{key}={value}"))
                    .collect(),
            ),
            (
                "limits",
                self.limits
                    .iter()
                    .map(|claim| format!("{} of {} for {}", claim.amount, claim.limit, claim.name))
                    .collect(),
            ),
        ];
        for (title, items) in facts.iter().filter(|(_, items)| !items.is_empty()) {
            writeln!(
                f,
                "  {:<12}{}",
                format!("{title}:"),
                visible(&items.join(", "))
            )?;
        }
        for test in self.tests.iter().take(TESTS_SHOWN) {
            let notes: String = test
                .notes()
                .iter()
                .map(|note| format!("  [{note}]"))
                .collect();
            writeln!(f, "    {}", visible(&format!("{}{notes}", test.id)))?;
        }
        match self.tests.len().saturating_sub(TESTS_SHOWN) {
            0 => Ok(()),
            more => writeln!(f, "    and {more} more"),
        }
    }
}

impl Test<'_> {
    /// What the text form says after the test's id.
    fn notes(&self) -> Vec<String> {
        let mut notes = Vec::new();
        if let Some(ms) = self.estimate_ms {
            let guessed = if self.recorded { "" } else { "guessed " };
            notes.push(format!("{guessed}{}", time(ms)));
        }
        if self.priority != 0 {
            notes.push(format!("priority {}", self.priority));
        }
        match &self.after[..] {
            [] => {}
            [only] => notes.push(format!("after {only}")),
            [first, rest @ ..] => notes.push(format!("after {first} and {} more", rest.len())),
        }
        if self.invalid {
            notes.push("invalid".to_owned());
        }
        notes
    }
}

/// The effect graph, for Graphviz.
fn dot(report: &Report<'_>) -> Result<String, fmt::Error> {
    let escape = |text: &str| visible(text).replace('\\', "\\\\").replace('"', "\\\"");
    let mut dot = "digraph effects {\n  rankdir=LR;\n  node [shape=box];\n".to_owned();
    for effect in report.effects {
        let uses_it = |partition: &&Partition<'_>| partition.effects.contains(&effect.name);
        let partitions = report.partitions.iter().filter(uses_it);
        let users = counted(
            partitions.map(|partition| partition.tests.len()).sum(),
            "test",
        );
        let name = escape(&effect.name);
        let warm = if effect.reuse { ", warm" } else { "" };
        writeln!(dot, "  \"{name}\" [label=\"{name}\\n{users}{warm}\"];")?;
        for needed in &effect.starts {
            writeln!(dot, "  \"{name}\" -> \"{}\";", escape(needed))?;
        }
    }
    Ok(dot + "}\n")
}

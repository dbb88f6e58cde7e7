//! `index.html`: a whole run, with what went wrong first. It reads well without its script, which only filters.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use maud::{Markup, html};
use relux_files::FileError;
use relux_model::log;
use relux_model::output::visible;

use super::{INDEX_PAGE, effects, filters, milliseconds, page, timeline};
use crate::summary::{self, Outcome, TestEntry};
use crate::{Summary, junit, tap};
use relux_model::status::Status;

pub fn write_index(folder: &Path, summary: &Summary) -> Result<(), crate::ReportError> {
    let files = [
        summary::FILE_NAME,
        tap::FILE_NAME,
        junit::FILE_NAME,
        log::ARTIFACTS,
    ];
    let links = html! { @for file in files.into_iter().filter(|file| folder.join(file).exists()) { a href=(file) { (file) } } };
    let (title, heading) = heading(summary, false, links);
    let (path, body) = (
        folder.join(INDEX_PAGE),
        html! { (heading) main { (results(summary, false)) } },
    );
    fs::write(&path, page(&title, "", &["filter.js"], body).0).map_err(FileError::at(&path))?;
    Ok(())
}

/// The page's title, and its header. `more` follows the facts.
pub fn heading(summary: &Summary, is_live: bool, more: Markup) -> (String, Markup) {
    let suite = visible(summary.run.suite.as_deref().unwrap_or("relux"));
    let (verdict, class) = match summary.status() {
        _ if is_live => ("Running", "running"),
        Status::Ok => ("Passed", "pass"),
        Status::Failed => ("Failed", "fail"),
        Status::Incomplete => ("Incomplete", "incomplete"),
    };
    let header = html! { header #heading data-live { h1 { span.badge.(class) { (verdict) } " " (suite) } (facts(summary, more)) } };
    (format!("{verdict}: {suite}"), header)
}

/// Of a run that `is_live`, it leaves out the tests that have no verdict yet. The dashboard renews each `[data-live]`.
pub fn results(summary: &Summary, is_live: bool) -> Markup {
    let outcomes = || {
        Outcome::ALL
            .into_iter()
            .filter(|&outcome| summary.count(outcome) > 0)
    };
    let toggles = html! {
        @for outcome in outcomes().filter(|_| !is_live) {
            label.toggle.(outcome.name()) {
                input type="checkbox" checked data-show=(outcome.name());
                (summary.count(outcome)) " " (outcome.participle())
            }
        }
    };
    let is_pending =
        |test: &TestEntry| is_live && test.outcome == Outcome::Incomplete && test.detail.is_none();
    let is_trouble = |test: &&TestEntry| test.outcome < Outcome::Skipped && !is_pending(test);
    html! {
        div #notices data-live {
            @for file in &summary.rejected {
                p.callout.fail { strong { (file.path) } " was left out: " (visible(&file.message)) }
            }
            @for notice in &summary.run.notices { p.callout.incomplete { (visible(notice)) } }
        }
        (filters(summary.tests.iter().filter_map(|test| test.agent.as_deref()), toggles))
        div #causes data-live { @for tests in by_cause(summary.tests.iter().filter(is_trouble)) { (cause(&tests)) } }
        div #times .running[is_live] data-live { (timeline::render(summary)) (effects::render(&summary.effects)) }
        div #rest data-live {
            @for outcome in outcomes().filter(|&outcome| outcome >= Outcome::Skipped) {
                section data-group {
                    h2 { (summary.count(outcome)) " " (outcome.participle()) }
                    (table(summary.tests.iter().filter(|test| test.outcome == outcome), None))
                }
            }
        }
    }
}

fn facts(summary: &Summary, more: Markup) -> Markup {
    let run = &summary.run;
    html! {
        p.facts {
            @if let Some(name) = &run.name { span { strong { (name) } } }
            span { "run " code { (run.run_id) } }
            @if let Some(revision) = &run.revision { span { "revision " code { (revision) } } }
            span { (run.timestamp.get(..19).unwrap_or(&run.timestamp).replace('T', " ")) " UTC" }
            @if let Some(wall) = run.wall_ms { span { (milliseconds(wall)) ", with " (milliseconds(run.duration_ms)) " of tests" } }
            @if let Some(shard) = run.origin.shard { span { "shard " (shard) } }
            @if !summary.parts.is_empty() { span { "merged from " (summary.parts.len()) " runs" } }
            @if let Some(trace) = &run.origin.trace { span { "trace " code { (trace.id) } } }
            @if let Some(reason) = &run.stopped { span { "stopped by " (reason) } }
            (more)
        }
    }
}

/// Tests that went wrong in the same way at the same statement share a cause. The widest cause of each outcome leads.
fn by_cause<'a>(tests: impl Iterator<Item = &'a TestEntry>) -> Vec<Vec<&'a TestEntry>> {
    let mut groups: BTreeMap<_, Vec<&TestEntry>> = BTreeMap::new();
    for test in tests {
        // Ports, ids and times differ from test to test when the cause does not.
        let gist: String = test
            .explanation()
            .unwrap_or_default()
            .chars()
            .filter(|c| !c.is_ascii_digit())
            .collect();
        groups
            .entry((test.outcome, &test.file, test.line, gist))
            .or_default()
            .push(test);
    }
    let mut groups: Vec<_> = groups.into_values().collect();
    groups.sort_by_key(|group| (group[0].outcome, Reverse(group.len())));
    groups
}

fn cause(tests: &[&TestEntry]) -> Markup {
    let (first, explanation) = (tests[0], tests[0].explanation().unwrap_or_default());
    html! {
        section.cause.(first.outcome.name()) data-group {
            h2 { span.badge { (tests.len()) " " (first.outcome.participle()) } " " code { (visible(&explanation)) } }
            @if let (Some(file), Some(line)) = (&first.file, first.line) { p.muted { (file) ":" (line) } }
            (table(tests.iter().copied(), Some(&explanation)))
        }
    }
}

/// `said` is an explanation that the heading has already given.
fn table<'a>(tests: impl Iterator<Item = &'a TestEntry>, said: Option<&str>) -> Markup {
    html! {
        div.tests {
            @for test in tests {
                div.row data-row data-outcome=(test.outcome.name()) data-agent=[&test.agent] {
                    span.name {
                        span.dot.(test.outcome.name()) {}
                        @match test.link() {
                            Some(link) => a href=(link) { (visible(&test.name)) },
                            None => (visible(&test.name)),
                        }
                        @if test.flaky_retries > 0 { span.tag { "flaky, " (test.flaky_retries + 1) " tries" } }
                        @if test.timeline.iter().any(|stint| stint.lost.is_some()) { span.tag { "lost an attempt" } }
                        @for note in test.explanation().iter().filter(|it| Some(it.as_str()) != said).chain(&test.warnings) {
                            small { (visible(note)) }
                        }
                        @for other in &test.earlier { (other_result(other)) }
                    }
                    span.muted { (test.path) }
                    span.muted { (test.agent.as_deref().unwrap_or("")) }
                    span.time { @if test.outcome <= Outcome::Cancelled || test.outcome == Outcome::Pass { (milliseconds(test.duration_ms)) } }
                }
            }
        }
    }
}

fn other_result(test: &TestEntry) -> Markup {
    let what = format!(
        "{} in run {}",
        test.outcome.participle(),
        test.run.as_deref().unwrap_or_default()
    );
    html! {
        small.earlier {
            @match test.link() {
                Some(link) => a href=(link) { (what) },
                None => (what),
            }
            @if let Some(why) = test.explanation() { ": " (visible(&why)) }
        }
    }
}

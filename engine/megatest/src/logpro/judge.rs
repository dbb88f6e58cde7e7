//! Judges a log by its rules, in one pass.

use std::collections::HashSet;
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result};
use maud::{DOCTYPE, html};
use pcre2::bytes::Regex;
use relux_model::log::clip;
use relux_model::output::visible;

use super::{Bound, Rule, Rules, VERDICTS};

/// A longer line is judged in pieces.
const MAX_LINE: u64 = 16 << 20;

/// Of each rule, this many lines are shown.
const SHOWN: usize = 10;

#[derive(Default)]
struct Tally {
    count: u64,
    /// For `value`, only those that are out of bounds.
    lines: Vec<String>,
}

pub struct Judgement {
    pub code: i32,
    /// For each broken rule: what was wrong, and the lines that it counted.
    pub broken: Vec<(String, Vec<String>)>,
}

impl Rules {
    /// Judges `STEP.log` in `folder`, and writes `STEP.html` beside it.
    pub fn judge(&self, folder: &Path, step: &str) -> Result<Judgement> {
        let log = format!("{step}.log");
        let tallies = self.count(
            BufReader::new(
                File::open(folder.join(&log)).with_context(|| format!("cannot read {log}"))?,
            ),
            &log,
        )?;
        let all = || self.rules.iter().zip(&tallies);
        let broken = VERDICTS.iter().flat_map(|&(_, code, kinds)| {
            all()
                .filter(move |(rule, tally)| {
                    kinds.contains(&rule.kind.as_str()) && rule.is_broken(tally)
                })
                .map(move |it| (code, it))
        });
        let (codes, broken): (Vec<i32>, Vec<_>) = broken
            .map(|(code, (rule, tally))| (code, (rule.describe(tally), tally.lines.clone())))
            .unzip();
        let code = codes.first().copied().unwrap_or(0);
        let page = html! {
            (DOCTYPE) meta charset="utf-8"; title { (step) }
            h1 { (step) ": " (super::status_of(code)) }
            p { "The whole log is " (log) "." }
            @for (rule, tally) in all() {
                h2 { @if rule.is_broken(tally) { "Broken: " } (visible(&rule.describe(tally))) }
                pre { @for line in &tally.lines { (visible(line)) "\n" } }
            }
        };
        std::fs::write(folder.join(format!("{step}.html")), page.0)?;
        Ok(Judgement { code, broken })
    }

    fn count(&self, mut log: impl BufRead, name: &str) -> Result<Vec<Tally>> {
        let mut tallies = Vec::from_iter(self.rules.iter().map(|_| Tally::default()));
        let (mut fired, mut bytes, mut number) = (HashSet::new(), Vec::new(), 0);
        while log.by_ref().take(MAX_LINE).read_until(b'\n', &mut bytes)? > 0 {
            number += 1;
            let line = bytes
                .strip_suffix(b"\n")
                .map_or(&bytes[..], |line| line.strip_suffix(b"\r").unwrap_or(line));
            let find = |patterns| {
                first_match(patterns, line)
                    .with_context(|| format!("a regex gives up on {name}:{number}"))
            };
            for (trigger, patterns) in &self.triggers {
                if !fired.contains(trigger) && find(patterns)?.is_some() {
                    fired.insert(trigger);
                }
            }
            for (rule, tally) in self.rules.iter().zip(&mut tallies) {
                let is_open = self
                    .sections
                    .get(&rule.section)
                    .is_none_or(|[from, to]| fired.contains(from) && !fired.contains(to));
                let Some(regex) = (is_open == rule.is_inside)
                    .then(|| find(&rule.patterns))
                    .transpose()?
                    .flatten()
                else {
                    continue;
                };
                let value = || {
                    std::str::from_utf8(regex.captures(line).ok()??.get(1)?.as_bytes())
                        .ok()?
                        .trim()
                        .parse()
                        .ok()
                };
                tally.count += 1;
                if tally.lines.len() < SHOWN
                    && !(rule.kind == "value" && value().is_some_and(|it| rule.bound.holds(it)))
                {
                    tally.lines.push(format!(
                        "{name}:{number}: {}",
                        clip(&String::from_utf8_lossy(line), 500)
                    ));
                }
                break;
            }
            bytes.clear();
        }
        Ok(tallies)
    }
}

fn first_match<'a>(patterns: &'a [Regex], line: &[u8]) -> Result<Option<&'a Regex>, pcre2::Error> {
    patterns
        .iter()
        .find_map(|regex| {
            regex
                .is_match(line)
                .map(|is_match| is_match.then_some(regex))
                .transpose()
        })
        .transpose()
}

impl Rule {
    fn is_broken(&self, tally: &Tally) -> bool {
        match self.kind.as_str() {
            "ignore" | "note" => false,
            "value" => tally.count == 0 || !tally.lines.is_empty(),
            _ => !self.bound.holds(tally.count as f64),
        }
    }

    fn describe(&self, Tally { count, .. }: &Tally) -> String {
        let (
            Self {
                kind, name, place, ..
            },
            what,
        ) = (
            self,
            if self.kind == "value" {
                "values"
            } else {
                "a count"
            },
        );
        let wanted = match self.bound {
            Bound::Compare(operator, number) => format!("{operator} {number}"),
            Bound::Near(value, tolerance) => format!("of {value} ± {tolerance}"),
        };
        format!("the {kind} rule \"{name}\" ({place}) wants {what} {wanted}, and matched {count}")
    }
}

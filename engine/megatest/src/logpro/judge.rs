//! Judges a log by its rules, in one pass.

use std::collections::HashSet;
use std::fs;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use maud::{DOCTYPE, html};
use pcre2::bytes::Regex;
use relux_files::FileError;
use relux_model::log::clip;
use relux_model::output::visible;

use super::{HARMLESS_KINDS, JudgeError, Rule, Rules, VERDICTS, status_of};

/// A longer line is judged in pieces, so that it cannot take the host's memory.
const MAX_LINE: u64 = 16 << 20;

/// Of each rule, this many lines are shown.
const SHOWN_LINES: usize = 10;

/// A line that is shown is cut to this length.
const SHOWN_LENGTH: usize = 500;

/// What a step's rules make of its log.
pub struct Judgement {
    /// The verdict, as the exit code that stands for it.
    pub code: i32,
    /// The rules that were broken. The first has given the verdict.
    pub broken: Vec<BrokenRule>,
}

/// A rule that a log has broken.
pub struct BrokenRule {
    /// What the rule wanted, and what it found.
    pub description: String,
    /// The first of the lines that it counted, each with its place in the log.
    pub lines: Vec<String>,
}

/// What one rule has matched.
#[derive(Default)]
struct RuleMatches {
    count: u64,
    /// The first few lines. For `value`, only those that are out of bounds.
    shown: Vec<String>,
}

impl Rules {
    /// Judges `STEP.log` in `folder`, and writes `STEP.html` beside it.
    pub fn judge(&self, folder: &Path, step: &str) -> Result<Judgement, JudgeError> {
        let log = format!("{step}.log");
        let matches = self.scan(folder, &log)?;
        let judgement = self.judgement(&matches);

        let page = html! {
            (DOCTYPE) meta charset="utf-8"; title { (step) }
            h1 { (step) ": " (status_of(judgement.code)) }
            p { "The whole log is " (log) "." }
            @for (rule, found) in self.rules.iter().zip(&matches) {
                h2 { @if rule.is_broken(found) { "Broken: " } (visible(&rule.describe(found))) }
                pre { @for line in &found.shown { (visible(line)) "\n" } }
            }
        };
        let file = folder.join(format!("{step}.html"));
        fs::write(&file, page.into_string())
            .map_err(FileError::at(&file))
            .map_err(JudgeError::Page)?;
        Ok(judgement)
    }

    fn judgement(&self, matches: &[RuleMatches]) -> Judgement {
        let mut code = 0;
        let mut broken = Vec::new();
        for verdict in &VERDICTS {
            for (rule, found) in self.rules.iter().zip(matches) {
                if !verdict.kinds.contains(&rule.kind.as_str()) || !rule.is_broken(found) {
                    continue;
                }
                if broken.is_empty() {
                    code = verdict.exit_code;
                }
                broken.push(BrokenRule {
                    description: rule.describe(found),
                    lines: found.shown.clone(),
                });
            }
        }
        Judgement { code, broken }
    }

    /// Reads the file `log` in `folder`, and returns what each rule has matched.
    fn scan(&self, folder: &Path, log: &str) -> Result<Vec<RuleMatches>, JudgeError> {
        let unreadable = |cause| JudgeError::Unreadable {
            log: log.to_owned(),
            cause,
        };
        let mut reader =
            BufReader::new(relux_files::open_regular(folder.join(log)).map_err(unreadable)?);
        let mut scan = Scan {
            rules: self,
            log,
            line_number: 0,
            fired: HashSet::new(),
            matches: self.rules.iter().map(|_| RuleMatches::default()).collect(),
        };

        let mut line = Vec::new();
        loop {
            line.clear();
            let mut limited = reader.by_ref().take(MAX_LINE);
            if limited.read_until(b'\n', &mut line).map_err(unreadable)? == 0 {
                return Ok(scan.matches);
            }
            scan.take_line(without_line_end(&line))
                .map_err(|cause| JudgeError::RegexGaveUp {
                    log: log.to_owned(),
                    line: scan.line_number,
                    cause,
                })?;
        }
    }
}

/// A pass over one log.
struct Scan<'a> {
    rules: &'a Rules,
    /// The log's name.
    log: &'a str,
    line_number: usize,
    /// The names of the triggers that have matched a line.
    fired: HashSet<&'a str>,
    /// One for each rule.
    matches: Vec<RuleMatches>,
}

impl Scan<'_> {
    /// Fires the triggers that match the next line, and counts it for the first rule that does.
    fn take_line(&mut self, line: &[u8]) -> Result<(), pcre2::Error> {
        self.line_number += 1;
        for trigger in &self.rules.triggers {
            let has_fired = self.fired.contains(trigger.name.as_str());
            if !has_fired && first_match(&trigger.patterns, line)?.is_some() {
                self.fired.insert(&trigger.name);
            }
        }

        for (index, rule) in self.rules.rules.iter().enumerate() {
            if self.is_in_section(&rule.section) != rule.is_inside {
                continue;
            }
            let Some(regex) = first_match(&rule.patterns, line)? else {
                continue;
            };
            let found = &mut self.matches[index];
            found.count += 1;
            if found.shown.len() < SHOWN_LINES && !rule.accepts_value(regex, line) {
                let text = String::from_utf8_lossy(line);
                let text = clip(&text, SHOWN_LENGTH);
                let shown = format!("{}:{}: {text}", self.log, self.line_number);
                found.shown.push(shown);
            }
            break;
        }
        Ok(())
    }

    /// Whether the current line is in this section. Only the whole log's has no triggers.
    fn is_in_section(&self, name: &str) -> bool {
        self.rules.sections.get(name).is_none_or(|section| {
            self.fired.contains(section.start_trigger.as_str())
                && !self.fired.contains(section.end_trigger.as_str())
        })
    }
}

fn without_line_end(line: &[u8]) -> &[u8] {
    match line {
        [text @ .., b'\r', b'\n'] | [text @ .., b'\n'] => text,
        _ => line,
    }
}

fn first_match<'a>(patterns: &'a [Regex], line: &[u8]) -> Result<Option<&'a Regex>, pcre2::Error> {
    for regex in patterns {
        if regex.is_match(line)? {
            return Ok(Some(regex));
        }
    }
    Ok(None)
}

/// The number that the first group of `regex` captures in `line`.
fn captured_number(regex: &Regex, line: &[u8]) -> Option<f64> {
    let groups = regex.captures(line).ok()??;
    let text = std::str::from_utf8(groups.get(1)?.as_bytes()).ok()?;
    text.trim().parse().ok()
}

impl Rule {
    fn is_on_values(&self) -> bool {
        self.kind == "value"
    }

    /// Whether this is a `value` rule, and `line` has a number that is within its bound.
    fn accepts_value(&self, regex: &Regex, line: &[u8]) -> bool {
        self.is_on_values()
            && captured_number(regex, line).is_some_and(|number| self.bound.holds(number))
    }

    fn is_broken(&self, found: &RuleMatches) -> bool {
        if HARMLESS_KINDS.contains(&self.kind.as_str()) {
            false
        } else if self.is_on_values() {
            found.count == 0 || !found.shown.is_empty()
        } else {
            !self.bound.holds(found.count as f64)
        }
    }

    fn describe(&self, found: &RuleMatches) -> String {
        let what = if self.is_on_values() {
            "values"
        } else {
            "a count"
        };
        format!(
            "the {} rule \"{}\" ({}) wants {what} {}, and matched {}",
            self.kind, self.name, self.location, self.bound, found.count
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn judge(rules: &str, log: &str) -> Judgement {
        let folder = tempfile::tempdir().unwrap();
        let folder = folder.path();
        fs::write(folder.join("s.logpro"), rules).unwrap();
        fs::write(folder.join("s.log"), log).unwrap();
        let rules = Rules::load(&folder.join("s.logpro"), folder).unwrap();
        rules.judge(folder, "s").unwrap()
    }

    #[test]
    fn a_line_counts_only_for_the_first_rule_that_matches_it() {
        let rules = r#"(expect:ignore in "LogFileBody" < 9 "known" #/ERROR 1/)
            (expect:warning in "LogFileBody" = 0 "odd" #/odd/)
            (expect:error in "LogFileBody" = 0 "errors" #/error/i)"#;
        assert_eq!(judge(rules, "ERROR 1\n").code, 0);
        assert_eq!(judge(rules, "odd ERROR\n").code, 2);

        let judgement = judge(rules, "odd\r\nERROR 2\r\n");
        assert_eq!(judgement.code, 1);
        assert_eq!(judgement.broken[0].lines, ["s.log:2: ERROR 2"]);
        let wanted = r#"the error rule "errors" (s.logpro:3) wants a count = 0, and matched 1"#;
        assert_eq!(judgement.broken[0].description, wanted);
    }

    #[test]
    fn a_section_has_its_first_line_and_not_its_last() {
        let rules = r#"(trigger "A" #/begin/) (trigger "B" #/end/) (section "S" "A" "B")
            (expect:error in "S" = 0 "n" #/x/)"#;
        let judgement = judge(rules, "x\nbegin x\nend x\n");
        assert_eq!(judgement.broken[0].lines, ["s.log:2: begin x"]);
    }

    #[test]
    fn a_value_rule_needs_a_match_and_every_value_within_its_bound() {
        let rules = r#"(expect:value in "LogFileBody" 10 1 "n" #/v=(.*)/)"#;
        assert_eq!(judge(rules, "v=9\nv=11").code, 0);
        for log in ["", "v=10\nv=12", "v=ten"] {
            assert_eq!(judge(rules, log).code, 1, "{log}");
        }
    }
}

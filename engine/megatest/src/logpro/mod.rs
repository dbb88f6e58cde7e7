//! Logpro's rules: reading them here, and judging a log by them in `judge`.

mod judge;

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use chrono::{Local, NaiveDate};
use pcre2::bytes::{Regex, RegexBuilder};

pub use judge::Judgement;

use crate::config::Place;
use crate::sexp::{self, Sexp};

/// Files that load each other would go on for ever.
const MAX_LOADS: usize = 100;

/// A text that doubles with each definition must not take the host's memory.
const MAX_TEXT: usize = 1 << 20;

const WHOLE_LOG: &str = "LogFileBody";

/// Each verdict with its exit code and its kinds of rule. Of those with a broken rule, the first counts.
const VERDICTS: [(&str, i32, &[&str]); 6] = [
    ("SKIP", 6, &["skip"]),
    ("ABORT", 5, &["abort"]),
    ("CHECK", 3, &["check"]),
    ("FAIL", 1, &["error", "required", "value"]),
    ("WARN", 2, &["warning", "warn", "required-warn"]),
    ("WAIVED", 4, &["waive"]),
];

/// A fault that may be gone when the job runs, with its item's variables and the files that its steps have made.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Unknowable(String);

/// The status that an exit code stands for.
pub(crate) fn status_of(code: i32) -> &'static str {
    if code == 0 {
        "PASS"
    } else {
        VERDICTS
            .iter()
            .find(|it| it.1 == code)
            .map_or("FAIL", |it| it.0)
    }
}

#[derive(Clone, Copy)]
enum Bound {
    /// An operator, and what is on its right.
    Compare(&'static str, f64),
    /// A value and a tolerance.
    Near(f64, f64),
}

impl Bound {
    fn holds(self, number: f64) -> bool {
        match self {
            Self::Compare(operator, right) => {
                compare(number, operator, right).unwrap_or(number == right)
            }
            Self::Near(value, tolerance) => {
                value - tolerance <= number && number <= value + tolerance
            }
        }
    }
}

/// `None` unless the operator is an inequality.
pub(crate) fn compare(left: f64, operator: &str, right: f64) -> Option<bool> {
    [
        ("<", left < right),
        (">", left > right),
        ("<=", left <= right),
        (">=", left >= right),
    ]
    .into_iter()
    .find(|it| it.0 == operator)
    .map(|it| it.1)
}

struct Rule {
    kind: String,
    name: String,
    place: Place,
    section: String,
    is_inside: bool,
    /// On the count of lines, or for `value` on each one's number.
    bound: Bound,
    patterns: Vec<Regex>,
}

#[derive(Default)]
pub struct Rules {
    rules: Vec<Rule>,
    triggers: Vec<(String, Vec<Regex>)>,
    /// The triggers that begin and end each.
    sections: HashMap<String, [String; 2]>,
    defined: HashMap<String, String>,
    loads: usize,
}

impl Rules {
    /// Files are named from `root` in messages.
    pub fn load(file: &Path, root: &Path) -> Result<Self> {
        let mut rules = Self::default();
        rules.read_file(file, root).and_then(|()| rules.checked())
    }

    pub fn parse(text: &str, start: &Place, folder: &Path, root: &Path) -> Result<Self> {
        let mut rules = Self::default();
        rules
            .read(text, start, folder, root)
            .and_then(|()| rules.checked())
    }

    /// A rule that could never see a line would pass in silence.
    fn checked(self) -> Result<Self> {
        for Rule { section, place, .. } in
            self.rules.iter().filter(|rule| rule.section != WHOLE_LOG)
        {
            let triggers = self
                .sections
                .get(section)
                .with_context(|| format!("{place}: there is no section \"{section}\""))?;
            ensure!(
                self.triggers.iter().any(|it| it.0 == triggers[0]),
                "{place}: its section begins at \"{}\", which is no trigger",
                triggers[0]
            );
        }
        Ok(self)
    }

    fn read_file(&mut self, file: &Path, root: &Path) -> Result<()> {
        self.loads += 1;
        ensure!(
            self.loads <= MAX_LOADS,
            "files load each other more than {MAX_LOADS} times"
        );
        let name = file.strip_prefix(root).unwrap_or(file).to_string_lossy();
        let text = relux_engine::text::read_bytes(file)
            .map_err(|error| Unknowable(format!("cannot read {name}: {error}")))?;
        let text = relux_engine::text::decode(&text)
            .unwrap_or_else(|_| String::from_utf8_lossy(&text).into_owned());
        self.read(
            &text,
            &Place {
                file: name.into(),
                line: 1,
            },
            file.parent().unwrap_or(file),
            root,
        )
    }

    fn read(&mut self, text: &str, start: &Place, folder: &Path, root: &Path) -> Result<()> {
        for (lines_before, form) in sexp::read_all(text) {
            let place = Place {
                line: start.line + lines_before,
                ..start.clone()
            };
            form.map_err(|why| anyhow!(why))
                .and_then(|form| self.form(&form, &place, folder, root))
                .with_context(|| place.to_string())?;
        }
        Ok(())
    }

    fn form(&mut self, form: &Sexp, place: &Place, folder: &Path, root: &Path) -> Result<()> {
        match form.as_call() {
            Some(("define", [Sexp::Word(name), value])) => {
                drop(self.defined.insert(name.clone(), self.text(value)?))
            }
            Some(("load", [file])) => self.read_file(&folder.join(self.text(file)?), root)?,
            Some(("trigger", [name, pattern])) => self
                .triggers
                .push((self.text(name)?, self.patterns(pattern)?)),
            Some(("section", [name, from, to])) => drop(
                self.sections
                    .insert(self.text(name)?, [self.text(from)?, self.text(to)?]),
            ),
            Some((head, args)) if let Some(kind) = head.strip_prefix("expect:") => {
                self.rules.extend(self.rule(kind, args, place)?)
            }
            _ => bail!("the logpro form `{form}` is not supported"),
        }
        Ok(())
    }

    /// `None` once it has expired.
    fn rule(&self, kind: &str, args: &[Sexp], place: &Place) -> Result<Option<Rule>> {
        let is_known =
            matches!(kind, "ignore" | "note") || VERDICTS.iter().any(|it| it.2.contains(&kind));
        ensure!(is_known, "the logpro form `expect:{kind}` is not supported");
        let [
            Sexp::Word(side),
            section,
            first,
            second,
            name,
            pattern,
            rest @ ..,
        ] = args
        else {
            bail!("expected (expect:{kind} in SECTION OPERATOR COUNT \"name\" PATTERN)");
        };
        ensure!(
            side == "in" || side == "not-in",
            "expected `in` or `not-in`, not `{side}`"
        );
        let operator = |form: &Sexp| {
            ["=", "<", ">", "<=", ">="]
                .into_iter()
                .find(|it| *form == Sexp::Word((*it).to_owned()))
        };
        let bound = match (kind == "value", operator(first), operator(second)) {
            (false, Some(operator), _) => Bound::Compare(operator, self.number(second)?),
            (false, None, _) => bail!("the comparison `{first}` is not supported"),
            (true, _, Some(operator)) => Bound::Compare(operator, self.number(first)?),
            (true, _, None) => Bound::Near(self.number(first)?, self.number(second)?),
        };
        let (name, section, patterns) = (
            self.text(name)?,
            self.text(section)?,
            self.patterns(pattern)?,
        );
        let rule = Rule {
            kind: kind.to_owned(),
            name,
            place: place.clone(),
            section,
            is_inside: side == "in",
            bound,
            patterns,
        };
        match rest {
            [] => Ok(Some(rule)),
            [Sexp::Word(word), day] if word == "expires:" => {
                let day = NaiveDate::parse_from_str(&self.text(day)?, "%m/%d/%Y")
                    .with_context(|| format!("{day} is not MM/DD/YYYY"))?;
                Ok((Local::now().date_naive() < day).then_some(rule))
            }
            [other, ..] => bail!("`{other}` in a rule is not supported"),
        }
    }

    fn text(&self, form: &Sexp) -> Result<String> {
        let text = match (form, form.as_call()) {
            (Sexp::Text(text), _) => text.clone(),
            (Sexp::Word(word), _) if word == "#f" || word.parse::<f64>().is_ok() => word.clone(),
            (Sexp::Word(word), _) => self
                .defined
                .get(word)
                .with_context(|| format!("`{word}` is not defined"))?
                .clone(),
            (_, Some(("conc", parts))) => parts.iter().try_fold(String::new(), |text, part| {
                ensure!(
                    text.len() <= MAX_TEXT,
                    "a text is longer than {MAX_TEXT} bytes"
                );
                Ok(text + &self.text(part)?)
            })?,
            (_, Some(("get-host-name", []))) => rustix::system::uname()
                .nodename()
                .to_string_lossy()
                .into_owned(),
            _ => bail!("the logpro form `{form}` is not supported"),
        };
        Ok(text)
    }

    fn number(&self, form: &Sexp) -> Result<f64> {
        let text = self.text(form)?;
        ensure!(
            text != "#f",
            Unknowable("a number comes from a variable that is not set".to_owned())
        );
        text.parse()
            .ok()
            .with_context(|| format!("`{text}` is not a number"))
    }

    fn patterns(&self, form: &Sexp) -> Result<Vec<Regex>> {
        let (source, ignores_case) = match (form, form.as_call()) {
            (
                Sexp::Regex {
                    source,
                    ignores_case,
                },
                _,
            ) => (source.clone(), *ignores_case),
            (_, Some(("regexp", [source]))) => (self.text(source)?, false),
            (_, Some(("regexp", [source, Sexp::Word(flag)]))) => (self.text(source)?, flag != "#f"),
            (_, Some(("list", all))) => {
                return Ok(all
                    .iter()
                    .map(|it| self.patterns(it))
                    .collect::<Result<Vec<_>>>()?
                    .concat());
            }
            _ => bail!(
                "the pattern `{form}` is not supported; expected #/regex/, (regexp …) or a (list …) of them"
            ),
        };
        let regex = RegexBuilder::new()
            .caseless(ignores_case)
            .jit_if_available(true)
            .max_jit_stack_size(Some(8 << 20))
            .build(&source);
        Ok(vec![
            regex.with_context(|| format!("in the regex `{source}`"))?,
        ])
    }
}

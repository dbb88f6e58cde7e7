//! Reads logpro's rules from their S-expressions.

use std::collections::HashMap;
use std::path::Path;

use chrono::{Local, NaiveDate};
use pcre2::bytes::{Regex, RegexBuilder};
use relux_engine::text;

use super::{
    Bound, HARMLESS_KINDS, LogSection, Operator, Rule, Rules, RulesError, Trigger, VERDICTS,
    WHOLE_LOG,
};
use crate::config::FileLine;
use crate::sexp::{self, Sexp};

/// Files that load each other would go on for ever.
pub(super) const MAX_LOADS: usize = 100;

/// A text that doubles with each definition must not take the host's memory.
pub(super) const MAX_TEXT: usize = 1 << 20;

/// With the small default, a regex that backtracks gives up on a long line.
const MAX_JIT_STACK: usize = 8 << 20;

impl Rules {
    /// Reads the rules in `file`. Messages name files from `root`.
    pub fn load(file: &Path, root: &Path) -> Result<Self, RulesError> {
        let mut reader = RulesReader::new(root);
        reader.read_file(file)?;
        reader.finish()
    }

    /// Reads rules that stand in a config, from the line `start` on. `(load …)` looks in `folder`,
    /// and messages name files from `root`.
    pub fn parse(
        text: &str,
        start: &FileLine,
        folder: &Path,
        root: &Path,
    ) -> Result<Self, RulesError> {
        let mut reader = RulesReader::new(root);
        reader.read_text(text, start, folder)?;
        reader.finish()
    }
}

/// Builds one set of [`Rules`] from a text and all that it loads.
struct RulesReader<'a> {
    root: &'a Path,
    rules: Rules,
    /// The value of each `(define …)` so far.
    definitions: HashMap<String, String>,
    files_loaded: usize,
}

impl<'a> RulesReader<'a> {
    fn new(root: &'a Path) -> Self {
        Self {
            root,
            rules: Rules::default(),
            definitions: HashMap::new(),
            files_loaded: 0,
        }
    }

    /// Refuses a rule that could never see a line, since that would pass in silence.
    fn finish(self) -> Result<Rules, RulesError> {
        let all = self.rules;
        for rule in all.rules.iter().filter(|rule| rule.section != WHOLE_LOG) {
            let Some(section) = all.sections.get(&rule.section) else {
                return Err(RulesError::NoSuchSection(rule.section.clone()).at(&rule.location));
            };
            let start = &section.start_trigger;
            if !all.triggers.iter().any(|trigger| trigger.name == *start) {
                return Err(RulesError::NoSuchTrigger(start.clone()).at(&rule.location));
            }
        }
        Ok(all)
    }

    fn read_file(&mut self, file: &Path) -> Result<(), RulesError> {
        self.files_loaded += 1;
        if self.files_loaded > MAX_LOADS {
            return Err(RulesError::TooManyLoads);
        }

        let name = file.strip_prefix(self.root).unwrap_or(file);
        let name = name.to_string_lossy();
        let bytes = text::read_bytes(file).map_err(|cause| RulesError::Unreadable {
            file: name.to_string(),
            cause,
        })?;
        let text =
            text::decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into_owned());

        self.rules.files_read.push(file.to_owned());

        let start = FileLine {
            file: name.into(),
            line: 1,
        };
        self.read_text(&text, &start, file.parent().unwrap_or(file))
    }

    fn read_text(&mut self, text: &str, start: &FileLine, folder: &Path) -> Result<(), RulesError> {
        for form in sexp::read_all(text) {
            let location = FileLine {
                file: start.file.clone(),
                line: start.line + form.lines_before,
            };
            let read = match form.parsed {
                Ok(form) => self.read_form(&form, &location, folder),
                Err(error) => Err(error.into()),
            };
            read.map_err(|error| error.at(&location))?;
        }
        Ok(())
    }

    fn read_form(
        &mut self,
        form: &Sexp,
        location: &FileLine,
        folder: &Path,
    ) -> Result<(), RulesError> {
        match form.as_call() {
            Some(("define", [Sexp::Word(name), value])) => {
                let value = self.text(value)?;
                self.definitions.insert(name.clone(), value);
            }
            Some(("load", [file])) => self.read_file(&folder.join(self.text(file)?))?,
            Some(("trigger", [name, pattern])) => {
                let name = self.text(name)?;
                let patterns = self.patterns(pattern)?;
                self.rules.triggers.push(Trigger { name, patterns });
            }
            Some(("section", [name, start, end])) => {
                let name = self.text(name)?;
                let section = LogSection {
                    start_trigger: self.text(start)?,
                    end_trigger: self.text(end)?,
                };
                self.rules.sections.insert(name, section);
            }
            Some((head, args)) if let Some(kind) = head.strip_prefix("expect:") => {
                self.read_rule(kind, args, location)?;
            }
            _ => return Err(RulesError::UnsupportedForm(form.to_string())),
        }
        Ok(())
    }

    /// Adds the rule `(expect:KIND ARGS…)`, unless it has expired.
    fn read_rule(
        &mut self,
        kind: &str,
        args: &[Sexp],
        location: &FileLine,
    ) -> Result<(), RulesError> {
        let gives_a_verdict = VERDICTS.iter().any(|verdict| verdict.kinds.contains(&kind));
        if !gives_a_verdict && !HARMLESS_KINDS.contains(&kind) {
            return Err(RulesError::UnsupportedForm(format!("expect:{kind}")));
        }
        let Some(([Sexp::Word(side), section, first, second, name, pattern], options)) =
            args.split_first_chunk()
        else {
            return Err(RulesError::MalformedRule(kind.to_owned()));
        };
        let is_inside = match side.as_str() {
            "in" => true,
            "not-in" => false,
            _ => return Err(RulesError::NeitherInNorNotIn(side.clone())),
        };

        let bound = if kind == "value" {
            self.bound_on_value(first, second)?
        } else {
            self.bound_on_count(first, second)?
        };
        let rule = Rule {
            kind: kind.to_owned(),
            name: self.text(name)?,
            location: location.clone(),
            section: self.text(section)?,
            is_inside,
            bound,
            patterns: self.patterns(pattern)?,
        };
        if !self.has_expired(options)? {
            self.rules.rules.push(rule);
        }
        Ok(())
    }

    /// Reads `OPERATOR COUNT`.
    fn bound_on_count(&self, operator: &Sexp, count: &Sexp) -> Result<Bound, RulesError> {
        let Some(operator) = as_operator(operator) else {
            return Err(RulesError::UnsupportedComparison(operator.to_string()));
        };
        let right = self.number(count)?;
        Ok(Bound::Compare { operator, right })
    }

    /// Reads `VALUE TOLERANCE`, where the tolerance may be an operator.
    fn bound_on_value(&self, value: &Sexp, tolerance: &Sexp) -> Result<Bound, RulesError> {
        let value = self.number(value)?;
        Ok(match as_operator(tolerance) {
            Some(operator) => Bound::Compare {
                operator,
                right: value,
            },
            None => Bound::Near {
                value,
                tolerance: self.number(tolerance)?,
            },
        })
    }

    /// Reads what follows a rule's pattern, which can only be `expires: "MM/DD/YYYY"`.
    fn has_expired(&self, options: &[Sexp]) -> Result<bool, RulesError> {
        match options {
            [] => Ok(false),
            [Sexp::Word(option), day] if option == "expires:" => {
                let parsed = NaiveDate::parse_from_str(&self.text(day)?, "%m/%d/%Y");
                let expiry = parsed.map_err(|cause| RulesError::ExpiryDay {
                    day: day.to_string(),
                    cause,
                })?;
                Ok(Local::now().date_naive() >= expiry)
            }
            [other, ..] => Err(RulesError::UnsupportedOption(other.to_string())),
        }
    }

    /// Evaluates a form that gives a text.
    fn text(&self, form: &Sexp) -> Result<String, RulesError> {
        match (form, form.as_call()) {
            (Sexp::Text(text), _) => Ok(text.clone()),
            (Sexp::Word(word), _) if word == "#f" || word.parse::<f64>().is_ok() => {
                Ok(word.clone())
            }
            (Sexp::Word(name), _) => match self.definitions.get(name) {
                Some(value) => Ok(value.clone()),
                None => Err(RulesError::Undefined(name.clone())),
            },
            (_, Some(("conc", parts))) => {
                let mut joined = String::new();
                for part in parts {
                    if joined.len() > MAX_TEXT {
                        return Err(RulesError::TextTooLong);
                    }
                    joined += &self.text(part)?;
                }
                Ok(joined)
            }
            (_, Some(("get-host-name", []))) => {
                let system = rustix::system::uname();
                Ok(system.nodename().to_string_lossy().into_owned())
            }
            _ => Err(RulesError::UnsupportedForm(form.to_string())),
        }
    }

    /// Evaluates a form that gives a number.
    fn number(&self, form: &Sexp) -> Result<f64, RulesError> {
        let text = self.text(form)?;
        if text == "#f" {
            return Err(RulesError::UnsetNumber);
        }
        text.parse().map_err(|_| RulesError::NotANumber(text))
    }

    /// Evaluates a form that gives a regex or a list of them.
    fn patterns(&self, form: &Sexp) -> Result<Vec<Regex>, RulesError> {
        if let Sexp::Regex {
            source,
            ignores_case,
        } = form
        {
            return Ok(vec![compile(source, *ignores_case)?]);
        }
        match form.as_call() {
            Some(("regexp", [source])) => Ok(vec![compile(&self.text(source)?, false)?]),
            Some(("regexp", [source, Sexp::Word(ignores_case)])) => {
                Ok(vec![compile(&self.text(source)?, ignores_case != "#f")?])
            }
            Some(("list", members)) => {
                let mut all = Vec::new();
                for member in members {
                    all.extend(self.patterns(member)?);
                }
                Ok(all)
            }
            _ => Err(RulesError::UnsupportedPattern(form.to_string())),
        }
    }
}

fn as_operator(form: &Sexp) -> Option<Operator> {
    match form {
        Sexp::Word(word) => Operator::from_symbol(word),
        _ => None,
    }
}

fn compile(source: &str, ignores_case: bool) -> Result<Regex, RulesError> {
    RegexBuilder::new()
        .caseless(ignores_case)
        .jit_if_available(true)
        .max_jit_stack_size(Some(MAX_JIT_STACK))
        .build(source)
        .map_err(|cause| RulesError::Regex {
            regex: source.to_owned(),
            cause,
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Rules, RulesError> {
        let folder = tempfile::tempdir().unwrap();
        let start = FileLine {
            file: "f".into(),
            line: 10,
        };
        Rules::parse(text, &start, folder.path(), folder.path())
    }

    #[test]
    fn a_rule_that_could_never_see_a_line_is_refused() {
        let rule = r#"(expect:error in "S" = 0 "n" #/x/)"#;
        let error = parse(rule).err().unwrap();
        assert_eq!(error.to_string(), r#"f:10: there is no section "S""#);

        let error = parse(&format!("(section \"S\" \"A\" \"B\")\n{rule}"));
        let wanted = r#"f:11: its section begins at "A", which is no trigger"#;
        assert_eq!(error.err().unwrap().to_string(), wanted);
    }

    #[test]
    fn only_a_missing_file_or_variable_may_be_gone_at_run_time() {
        let may_be_gone = |text| parse(text).err().unwrap().may_be_gone_at_run_time();
        assert!(may_be_gone(r#"(load "absent")"#));
        assert!(may_be_gone(r#"(expect:error in "S" = #f "n" #/x/)"#));
        assert!(!may_be_gone(r#"(expect:error in "S" = "x" "n" #/x/)"#));
    }

    #[test]
    fn a_rule_is_dropped_once_it_has_expired() {
        for (day, count) in [("01/01/2000", 0), ("01/01/2999", 1)] {
            let text = format!(r#"(expect:error in "LogFileBody" = 0 "n" #/x/ expires: "{day}")"#);
            assert_eq!(parse(&text).unwrap().rules.len(), count);
        }
    }
}

//! The other dialects that a file may be meant in, and what to say where that changes its meaning.
//!
//! One forgotten colon can change a file's dialect, and turn its assertions into reassignments.
//! Suites may mix dialects, so the reading stands, and each statement that it decides is named.

use relux_engine::{Source, Span, error, warning};
use relux_model::diagnostic::{Diagnostic, Label};

use super::evidence::Question;
use super::{Dialect, DialectEvidence, Setting};

/// What one piece of code does in each dialect, as words that follow "this".
#[derive(Debug, Clone, Copy)]
pub(crate) struct Meanings {
    span: Span,
    v04: &'static str,
    open: &'static str,
    v07: &'static str,
    v08: &'static str,
}

impl Meanings {
    /// The meanings of the code at `span`. Equal words must stand for equal behaviour.
    pub fn new(span: Span, meaning: impl Fn(Dialect) -> &'static str) -> Self {
        Self {
            span,
            v04: meaning(Dialect::V04),
            open: meaning(Dialect::Open),
            v07: meaning(Dialect::V07),
            v08: meaning(Dialect::V08),
        }
    }

    /// Whether the dialect makes any difference.
    pub fn differ(&self) -> bool {
        [self.open, self.v07, self.v08] != [self.v04; 3]
    }

    fn of(&self, dialect: Dialect) -> &'static str {
        match dialect {
            Dialect::V04 => self.v04,
            Dialect::Open => self.open,
            Dialect::V07 => self.v07,
            Dialect::V08 => self.v08,
        }
    }
}

/// How many files answer a question each way. A file with evidence on both sides has no vote.
#[derive(Debug, Default)]
struct Votes {
    yes: usize,
    no: usize,
}

impl Votes {
    fn add(&mut self, question: &Question) {
        match question.answer() {
            Some(true) => self.yes += 1,
            Some(false) => self.no += 1,
            None => {}
        }
    }

    fn is_empty(&self) -> bool {
        self.yes == 0 && self.no == 0
    }
}

/// The dialects of a suite's files, counted.
#[derive(Debug, Default)]
pub(crate) struct Poll {
    /// The votes of the files that tests use.
    is_08: Votes,
    /// The votes of those among them that are not 0.8.
    is_04: Votes,
    /// The number of unused files that are 0.8. Older ones are more likely left over than meant.
    unused_08: usize,
    /// The first unused file that has any evidence.
    unused_witness: Option<String>,
}

impl Poll {
    /// Counts a file that holds tests, or that such a file imports, directly or not.
    pub fn add_used(&mut self, evidence: &DialectEvidence) {
        self.is_08.add(&evidence.is_08);
        if evidence.is_08.yes.is_none() {
            self.is_04.add(&evidence.is_04);
        }
    }

    /// Counts any other file.
    pub fn add_unused(&mut self, file: &str, evidence: &DialectEvidence) {
        if evidence.is_08.answer() == Some(true) {
            self.unused_08 += 1;
        }
        if self.unused_witness.is_none() && !evidence.is_empty() {
            self.unused_witness = Some(file.to_owned());
        }
    }

    /// The dialects that the suite leads a reader to expect of a file that is `read_as` this one.
    /// A tie goes to the newer dialect, since old syntax is the likelier slip.
    fn expected(&self, read_as: Dialect) -> Vec<(Dialect, Reason)> {
        let Self { is_08, is_04, .. } = self;
        if is_08.yes > 0 && is_08.yes >= is_08.no {
            return vec![(Dialect::V08, Reason::Outvoted)];
        }

        let unsettled = || Reason::Unsettled {
            witness: self.unused_witness.clone(),
        };
        let mut expected = Vec::new();
        if is_08.is_empty() {
            expected.push((Dialect::V08, unsettled()));
        } else if is_08.yes + self.unused_08 >= is_08.no {
            expected.push((Dialect::V08, Reason::Outvoted));
        }

        let is_outvoted_08 = read_as == Dialect::V08 && !is_08.is_empty();
        if is_04.yes > is_04.no {
            expected.push((Dialect::V04, Reason::Outvoted));
        } else if is_04.no > 0 && is_08.is_empty() {
            expected.push((Dialect::V07, unsettled()));
        } else if is_04.no > 0 || is_outvoted_08 {
            expected.push((Dialect::V07, Reason::Outvoted));
        } else {
            expected.push((Dialect::V07, unsettled()));
            expected.push((Dialect::V04, unsettled()));
        }
        expected
    }
}

/// Why a file may be meant in another dialect than it is read in.
#[derive(Debug)]
enum Reason {
    /// It has syntax of that dialect, against the manifest's `language`.
    AgainstLanguage,
    /// That dialect is the manifest's `default_language`.
    AgainstDefault,
    /// It has syntax of both.
    Mixed,
    /// Most of the suite is in that dialect.
    Outvoted,
    /// No file that the tests use rules that dialect out.
    Unsettled {
        /// An unused file that has had a say.
        witness: Option<String>,
    },
}

/// A dialect that a file may be meant in.
#[derive(Debug)]
struct Rival {
    dialect: Dialect,
    reason: Reason,
    /// The syntax in the file that explains the difference, if there is any.
    evidence: Option<Label>,
}

/// The dialect that a file is read in, and the others that it may be meant in.
#[derive(Debug)]
pub(crate) struct Doubt {
    read_as: Dialect,
    rivals: Vec<Rival>,
}

impl Doubt {
    /// The doubt about a file with the evidence `own`. `poll` is called only if it is needed.
    pub fn new<'a>(
        setting: Setting,
        read_as: Dialect,
        own: &DialectEvidence,
        poll: impl FnOnce() -> &'a Poll,
    ) -> Self {
        let mut candidates = Vec::new();
        let is_declared = matches!(setting, Setting::Declared(_));
        if own.is_mixed() && !is_declared {
            for dialect in own.points_to() {
                candidates.push((dialect, Reason::Mixed));
            }
        }
        match setting {
            Setting::Declared(dialect) if own.against(dialect).is_some() => {
                for dialect in own.points_to() {
                    candidates.push((dialect, Reason::AgainstLanguage));
                }
            }
            Setting::Declared(_) => {}
            Setting::Default(dialect) => candidates.push((dialect, Reason::AgainstDefault)),
            Setting::Unset => candidates.extend(poll().expected(read_as)),
        }

        let rivals = candidates.into_iter().map(|(dialect, reason)| {
            let ruled_out = if is_declared { read_as } else { dialect };
            Rival {
                dialect,
                reason,
                evidence: own.against(ruled_out).cloned(),
            }
        });
        Self {
            read_as,
            rivals: rivals.collect(),
        }
    }

    /// What to say about code in `source`, if it would mean something else in a rival dialect.
    /// Where the manifest declares the dialect it is an error, and otherwise a warning.
    pub fn judge(&self, source: &Source, meanings: &Meanings) -> Option<Diagnostic> {
        let here = meanings.of(self.read_as);
        let mut rivals = self.rivals.iter();
        let rival = rivals.find(|rival| meanings.of(rival.dialect) != here)?;

        let other = rival.dialect.name();
        let there = meanings.of(rival.dialect);
        let contrast = format!("here this {here}, but in {other} it {there}");
        let mut labels = vec![source.label(meanings.span, contrast)];
        labels.extend(rival.evidence.clone());

        let why = match &rival.reason {
            Reason::AgainstLanguage => return Some(self.contradiction(other, labels)),
            Reason::AgainstDefault => format!("the suite's `default_language` is {other}"),
            Reason::Mixed => "the file mixes the syntax of two dialects".to_owned(),
            Reason::Outvoted => format!("much of the suite is {other}, and this file is not"),
            Reason::Unsettled { witness: None } => "nothing settles it".to_owned(),
            Reason::Unsettled {
                witness: Some(file),
            } => format!("no file in use settles it, and nothing imports {file}"),
        };
        let message = format!("the meaning of this hangs on a guessed dialect: {why}");
        let help = "say which is meant at the top of Relux.toml, with `language = \"0.8\"`, \
                    `\"0.7\"` or `\"0.4\"`";
        Some(warning(message, labels, Some(help.to_owned())))
    }

    fn contradiction(&self, other: &str, labels: Vec<Label>) -> Diagnostic {
        let declared = self.read_as.name();
        let message = format!(
            "the meaning of this is unclear: the file has syntax of {other}, and Relux.toml says \
             `language = \"{declared}\"`"
        );
        let help = format!(
            "write the whole file as {declared}; or, to mix dialects, use `default_language` in \
             place of `language`"
        );
        error(message, labels, Some(help))
    }
}

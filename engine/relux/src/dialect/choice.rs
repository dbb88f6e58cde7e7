//! The dialect that a file is read in.

use relux_engine::warning;
use relux_model::diagnostic::{Diagnostic, Label};

use super::{Dialect, DialectEvidence, Setting};

/// The dialect that a file is read in, and what is to be said about that.
pub(crate) struct DialectChoice {
    /// The dialect.
    pub dialect: Dialect,
    /// Any evidence that clashes. It is `Some` only if nothing says whether `NAME = expr` asserts.
    pub undecided: Option<Vec<Label>>,
    /// A warning that the file does not look like the dialect which the manifest declares.
    pub warning: Option<Diagnostic>,
}

impl DialectChoice {
    fn settled(dialect: Dialect) -> Self {
        Self {
            dialect,
            undecided: None,
            warning: None,
        }
    }
}

/// Chooses a file's dialect: by the manifest's `setting`, else by the file's `own` evidence, else
/// by that of the whole suite. `suite` is called only if it is needed.
pub(crate) fn choose<'a>(
    setting: Setting,
    own: &'a DialectEvidence,
    suite: impl FnMut() -> &'a DialectEvidence,
) -> DialectChoice {
    match setting {
        Setting::Declared(dialect) => declared(dialect, own),
        Setting::Default(dialect) if own.against(dialect).is_none() => {
            DialectChoice::settled(dialect)
        }
        Setting::Default(_) | Setting::Unset => by_syntax(own, suite),
    }
}

/// The choice where the manifest does not settle the dialect.
fn by_syntax<'a>(
    own: &'a DialectEvidence,
    mut suite: impl FnMut() -> &'a DialectEvidence,
) -> DialectChoice {
    let is_08 = if own.is_08.has_evidence() {
        &own.is_08
    } else {
        &suite().is_08
    };
    let undecided = match is_08.answer() {
        Some(true) => return DialectChoice::settled(Dialect::V08),
        Some(false) => None,
        None => Some(is_08.yes.iter().chain(&is_08.no).cloned().collect()),
    };

    let is_04 = if own.is_04.has_evidence() {
        &own.is_04
    } else {
        &suite().is_04
    };
    let dialect = match is_04.answer() {
        Some(true) => Dialect::V04,
        Some(false) => Dialect::V07,
        None => Dialect::Open,
    };
    DialectChoice {
        undecided,
        ..DialectChoice::settled(dialect)
    }
}

/// The choice where the manifest names the dialect of every file.
fn declared(dialect: Dialect, own: &DialectEvidence) -> DialectChoice {
    let name = dialect.name();
    let warning = own.against(dialect).map(|label| {
        let message =
            format!("this file does not look like the `language = \"{name}\"` of Relux.toml");
        let help = format!(
            "it is read as {name} all the same; with `default_language` in place of `language`, \
             such a file goes by its own syntax"
        );
        warning(message, vec![label.clone()], Some(help))
    });
    DialectChoice {
        warning,
        ..DialectChoice::settled(dialect)
    }
}

#[cfg(test)]
mod tests {
    use relux_engine::Source;

    use super::*;
    use crate::syntax::{Equals, parse};

    const NEUTRAL: &str = "fn f() {\n}\n";
    const BINDS_AS_08: &str = "fn f() {\nlet x := 1\n}\n";
    const BINDS_AS_BEFORE: &str = "fn g() {\nlet x = 1\n}\n";
    const EXPOSES_AS_04: &str = "effect E {\nexpose s\n}\n";

    fn evidence(text: &str) -> DialectEvidence {
        let source = Source::new("a.relux".into(), text.to_owned());
        DialectEvidence::of(&source, &parse(text, Equals::Reassigns).evidence)
    }

    fn chosen_under(setting: Setting, own: &str, suite: &str) -> DialectChoice {
        let suite = evidence(suite);
        choose(setting, &evidence(own), || &suite)
    }

    fn chosen(own: &str, suite: &str) -> DialectChoice {
        chosen_under(Setting::Unset, own, suite)
    }

    #[test]
    fn a_file_goes_by_its_own_syntax_and_then_by_the_suites() {
        assert_eq!(chosen(EXPOSES_AS_04, BINDS_AS_08).dialect, Dialect::V04);
        assert_eq!(chosen(NEUTRAL, BINDS_AS_08).dialect, Dialect::V08);
        assert_eq!(chosen(BINDS_AS_BEFORE, BINDS_AS_08).dialect, Dialect::V07);
        assert_eq!(chosen(NEUTRAL, NEUTRAL).dialect, Dialect::Open);
    }

    #[test]
    fn evidence_on_both_sides_leaves_equals_undecided() {
        let choice = chosen(NEUTRAL, &[BINDS_AS_08, BINDS_AS_BEFORE].concat());
        assert_eq!(choice.undecided.unwrap().len(), 2);
    }

    #[test]
    fn the_manifest_wins_with_a_warning() {
        let choice = chosen_under(Setting::Declared(Dialect::V07), BINDS_AS_08, NEUTRAL);
        assert_eq!(choice.dialect, Dialect::V07);
        assert_eq!(choice.warning.unwrap().labels[0].text, "this is 0.8 syntax");
    }

    #[test]
    fn a_default_comes_after_a_files_own_syntax_and_before_the_suites() {
        let dialect =
            |own| chosen_under(Setting::Default(Dialect::V08), own, EXPOSES_AS_04).dialect;
        assert_eq!(dialect(NEUTRAL), Dialect::V08);
        assert_eq!(dialect(BINDS_AS_BEFORE), Dialect::V04);
    }
}

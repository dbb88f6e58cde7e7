//! Judges the code of a program whose meaning depends on the dialect.

use std::cell::OnceCell;

use relux_model::diagnostic::Diagnostic;

use crate::dialect::{Doubt, Meanings, Setting};
use crate::load::Survey;
use crate::program::{DefId, Program};

/// The doubts about the dialects of a program's modules. Each is worked out when it is first
/// needed, since that may take reading the whole suite.
pub(super) struct DialectJudge<'a> {
    program: &'a Program,
    setting: Setting,
    survey: &'a Survey,
    /// The doubt about each module, in their order.
    doubts: Vec<OnceCell<Doubt>>,
}

impl<'a> DialectJudge<'a> {
    /// A judge that has looked at no module yet.
    pub fn new(program: &'a Program, setting: Setting, survey: &'a Survey) -> Self {
        Self {
            program,
            setting,
            survey,
            doubts: program.modules.iter().map(|_| OnceCell::new()).collect(),
        }
    }

    /// The warning or error for some code of the definition `id`, if its meaning is in doubt.
    pub fn judge(&self, id: DefId, meanings: &Meanings) -> Option<Diagnostic> {
        let module = self.program.module(id);
        // A syntax error can pass for evidence, and none of the file runs anyway.
        if !module.syntax_errors.is_empty() {
            return None;
        }

        let doubt = self.doubts[id.module].get_or_init(|| {
            let poll = || self.survey.poll();
            Doubt::new(self.setting, module.dialect, &module.evidence, poll)
        });
        doubt.judge(&module.source, meanings)
    }
}

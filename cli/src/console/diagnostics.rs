//! Messages with a source excerpt.

use std::collections::HashSet;

use annotate_snippets::{AnnotationKind, Group, Level, Origin, Renderer, Snippet};
use relux_engine::{Admission, CompositeSuite, Suite};
use relux_model::diagnostic::{Diagnostic, Label, Severity};
use relux_model::output::visible;

/// Shows each of a suite's diagnostics once, whether it was found here or on an agent.
/// The default has no sources, and gives places without excerpts.
#[derive(Default)]
pub struct Diagnostics<'a> {
    suite: Option<&'a CompositeSuite>,
    shown: HashSet<String>,
}

impl<'a> Diagnostics<'a> {
    pub fn new(suite: &'a CompositeSuite) -> Self {
        Self {
            suite: Some(suite),
            shown: HashSet::new(),
        }
    }

    pub fn show_findings(&mut self) {
        for diagnostic in self
            .suite
            .map(CompositeSuite::diagnostics)
            .unwrap_or_default()
        {
            self.shown.insert(diagnostic.cause.clone());
            super::write(&self.render(diagnostic));
        }
    }

    /// Those about no file, such as that a rule matches no test, which only the whole suite can show.
    pub fn show_remarks_not_in(&self, part: &CompositeSuite) {
        let remarks = self
            .suite
            .map(CompositeSuite::diagnostics)
            .unwrap_or_default()
            .iter()
            .filter(|it| it.labels.is_empty());
        remarks
            .filter(|it| !part.diagnostics().contains(it))
            .for_each(|it| super::write(&self.render(it)));
    }

    pub fn show_skips(&mut self) {
        let Some(suite) = self.suite else { return };
        for test in 0..suite.tests().len() {
            if let Admission::Skip(why) = suite.admission(test) {
                super::write(&self.render_if_new(why));
            }
        }
    }

    pub(super) fn render_if_new(&mut self, diagnostic: &Diagnostic) -> String {
        if self.shown.insert(diagnostic.cause.clone()) {
            self.render(diagnostic)
        } else {
            String::new()
        }
    }

    fn render(
        &self,
        Diagnostic {
            severity,
            cause,
            message,
            labels,
            help,
        }: &Diagnostic,
    ) -> String {
        let level = match severity {
            Severity::Error => Level::ERROR.with_name(format!("[{}] Error", visible(cause))),
            Severity::Warning => Level::WARNING.with_name(format!("[{}] Warning", visible(cause))),
        };
        self.excerpt(
            level,
            message,
            labels,
            help.iter().map(|help| (Level::HELP, help)),
        ) + "\n"
    }

    /// The first label is the culprit.
    pub(super) fn excerpt<'t>(
        &'t self,
        level: Level<'t>,
        message: &'t str,
        labels: &'t [Label],
        footers: impl Iterator<Item = (Level<'t>, &'t String)>,
    ) -> String {
        let mut group = Group::with_title(level.primary_title(visible(message)));
        let mut is_first = true;
        for same_file in labels.chunk_by(|a, b| a.location.file == b.location.file) {
            let file = &same_file[0].location.file;
            // An agent's locations are a peer's word, and are checked like one.
            let fits = |text: &&str| {
                same_file
                    .iter()
                    .all(|it| text.get(it.location.start..it.location.end).is_some())
            };
            let Some(text) = self
                .suite
                .and_then(|suite| suite.source(file))
                .map(|source| source.text.as_str())
                .filter(fits)
            else {
                group = group.element(Origin::path(visible(file)).line(same_file[0].location.line));
                continue;
            };
            // The renderer walks all the text that it is given, so it gets only the lines that matter.
            let first = same_file
                .iter()
                .map(|it| &it.location)
                .min_by_key(|it| it.start)
                .unwrap_or(&same_file[0].location);
            let last = same_file
                .iter()
                .map(|it| it.location.end)
                .max()
                .unwrap_or(first.end);
            let start = text[..first.start].rfind('\n').map_or(0, |at| at + 1);
            let end = text[last..].find('\n').map_or(text.len(), |at| last + at);
            let mut snippet = Snippet::source(&text[start..end])
                .line_start(first.line.min(text.len() + 1))
                .path(visible(file));
            for Label { location, text } in same_file {
                let kind = if std::mem::take(&mut is_first) {
                    AnnotationKind::Primary
                } else {
                    AnnotationKind::Context
                };
                let label = Some(visible(text)).filter(|text| !text.is_empty());
                snippet = snippet.annotation(
                    kind.span(location.start - start..location.end - start)
                        .label(label),
                );
            }
            group = group.element(snippet);
        }
        let group = group.elements(footers.map(|(level, text)| level.message(visible(text))));
        Renderer::styled().render(&[group]) + "\n"
    }
}

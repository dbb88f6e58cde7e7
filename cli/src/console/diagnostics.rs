//! Messages with a source excerpt.

use std::collections::HashSet;

use annotate_snippets::{Annotation, AnnotationKind, Group, Level, Origin, Renderer, Snippet};
use relux_engine::manifest::Lint;
use relux_engine::{Admission, CompositeSuite, Suite};
use relux_model::diagnostic::{Diagnostic, Label, Severity};
use relux_model::output::visible;
use relux_model::verdict::Warning;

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

    /// Shows the suite's warnings and errors.
    pub fn show_findings(&mut self) {
        for diagnostic in self.findings() {
            self.shown.insert(diagnostic.cause.clone());
            super::write(&self.render(diagnostic));
        }
    }

    fn findings(&self) -> &'a [Diagnostic] {
        self.suite.map_or(&[], CompositeSuite::diagnostics)
    }

    /// Shows the findings that are about no file and that only the whole suite can show, such as
    /// that a rule matches no test.
    pub fn show_remarks_not_in(&self, part: &CompositeSuite) {
        for diagnostic in self.findings() {
            if diagnostic.labels.is_empty() && !part.diagnostics().contains(diagnostic) {
                super::write(&self.render(diagnostic));
            }
        }
    }

    /// Shows why tests are skipped on this machine.
    pub fn show_skips(&mut self) {
        let Some(suite) = self.suite else { return };
        for test in 0..suite.tests().len() {
            if let Admission::Skip(why) = suite.admission(test) {
                super::write(&self.render_if_new(why));
            }
        }
    }

    /// Whether loading the suite has already shown the trap that a test now warns of.
    pub(super) fn has_shown_trap(&self, lint: Lint, warning: &Warning) -> bool {
        let is_there = |label: &Label| warning.location.as_ref() == Some(&label.location);
        self.findings().iter().any(|finding| {
            finding.labels.iter().any(is_there)
                && Lint::named_in(&finding.message) == Some(lint)
                && self.shown.contains(&finding.cause)
        })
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

    /// A message with the source that its labels point at. The first label is the culprit.
    pub(super) fn excerpt<'t>(
        &'t self,
        level: Level<'t>,
        message: &'t str,
        labels: &'t [Label],
        footers: impl Iterator<Item = (Level<'t>, &'t String)>,
    ) -> String {
        let mut group = Group::with_title(level.primary_title(visible(message)));
        let mut first_kind = AnnotationKind::Primary;
        for same_file in labels.chunk_by(|a, b| a.location.file == b.location.file) {
            let location = &same_file[0].location;
            if let Some(text) = self.text_under(same_file) {
                group = group.element(snippet(text, same_file, first_kind));
                first_kind = AnnotationKind::Context;
            } else {
                group = group.element(Origin::path(visible(&location.file)).line(location.line));
            }
        }
        let group = group.elements(footers.map(|(level, text)| level.message(visible(text))));
        Renderer::styled().render(&[group]) + "\n"
    }

    /// The text of the file that these labels are in, if it is here and they all fit it. An agent's
    /// locations are a peer's word, and are checked like one.
    fn text_under(&self, labels: &[Label]) -> Option<&str> {
        let text = self
            .suite?
            .source(&labels.first()?.location.file)?
            .text
            .as_str();
        let fits = |label: &Label| text.get(label.location.start..label.location.end).is_some();
        labels.iter().all(fits).then_some(text)
    }
}

/// The lines of `text` that `labels` are on. The renderer walks all the text that it is given, so
/// it gets no more.
fn snippet<'t>(
    text: &'t str,
    labels: &'t [Label],
    first_kind: AnnotationKind,
) -> Snippet<'t, Annotation<'t>> {
    let locations = || labels.iter().map(|label| &label.location);
    let first = locations()
        .min_by_key(|location| location.start)
        .unwrap_or(&labels[0].location);
    let last_end = locations()
        .map(|location| location.end)
        .max()
        .unwrap_or(first.end);
    let start = text[..first.start].rfind('\n').map_or(0, |at| at + 1);
    let end = text[last_end..]
        .find('\n')
        .map_or(text.len(), |at| last_end + at);

    let mut snippet = Snippet::source(&text[start..end])
        .line_start(first.line.min(text.len() + 1))
        .path(visible(&first.file));
    let mut kind = first_kind;
    for Label { location, text } in labels {
        let span = location.start - start..location.end - start;
        let label = Some(visible(text)).filter(|text| !text.is_empty());
        snippet = snippet.annotation(kind.span(span).label(label));
        kind = AnnotationKind::Context;
    }
    snippet
}

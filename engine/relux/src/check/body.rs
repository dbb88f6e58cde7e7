//! Checks the statements and expressions of one definition.

use std::collections::HashMap;

use relux_engine::{Span, error, warning};
use relux_model::diagnostic::Label;
use relux_terminal::Pattern as CompiledPattern;

use super::arguments::KnownValue;
use super::meanings::Spelling;
use super::{Facts, Findings, Use};
use crate::dialect::{Dialect, Reading};
use crate::program::{DefId, Module, Program, Purity};
use crate::syntax::ast::{
    Comparison, Condition, DefinitionKind, Expr, ExprKind, Function, Name, Owner, Part, Pattern,
    Reference, Stmt, StmtKind, Template,
};

/// The message of every error about something that pure code may not do.
pub(super) const IMPURE: &str = "shell operation in pure context";

/// The kind of construct that code stands in, which decides what the code may do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Enclosing {
    /// A shell block or a cleanup.
    Block,
    /// A `fn`.
    Function,
    /// A `pure fn`.
    PureFunction,
    /// The `let`s and assertions at the top of a test or effect.
    Preamble,
    /// A value in an overlay.
    Overlay,
    /// An argument of a call in an overlay.
    OverlayArgument,
    /// The condition of a marker.
    Marker,
}

impl Enclosing {
    /// Whether code here may use a shell.
    pub fn purity(self) -> Purity {
        match self {
            Self::Block | Self::Function => Purity::Impure,
            _ => Purity::Pure,
        }
    }

    /// Its name in messages.
    fn describe(self) -> &'static str {
        match self {
            Self::Block => "a shell block",
            Self::Function => "a `fn`",
            Self::PureFunction => "a `pure fn`",
            Self::Preamble => "a `let` or an assertion outside a shell block",
            Self::Overlay | Self::OverlayArgument => "an overlay",
            Self::Marker => "a marker",
        }
    }
}

/// The state of a walk through one definition's body, or through its markers.
pub(super) struct Checker<'a> {
    /// The whole program.
    pub program: &'a Program,
    /// The module that holds the definition.
    pub module: &'a Module,
    /// The test or effect whose aliases the code can use.
    pub owner: Option<&'a Owner>,
    /// The variables that are certain to exist at this point.
    pub declared: Vec<&'a str>,
    /// The other variables that may exist here: those of earlier blocks, or of the effect that a
    /// function resets.
    pub maybe_declared: Vec<&'a str>,
    /// The variables whose values are known at this point.
    pub values: HashMap<&'a str, KnownValue>,
    /// The result so far.
    pub found: Findings,
}

/// Checks one definition, without following its calls and starts.
pub(super) fn check_definition(program: &Program, id: DefId) -> Facts {
    let definition = program.definition(id);
    let checker = |owner| Checker {
        program,
        module: program.module(id),
        owner,
        declared: Vec::new(),
        maybe_declared: Vec::new(),
        values: HashMap::new(),
        found: Findings::default(),
    };

    let mut markers = checker(None);
    for marker in &definition.markers {
        if let Some(condition) = &marker.condition {
            markers.condition(condition);
        }
    }

    let mut body = checker(program.owner(id));
    match &definition.kind {
        DefinitionKind::Function(function) => {
            body.maybe_declared = variables_of_effects_reset_by(program, id);
            body.function(function);
        }
        DefinitionKind::Effect(effect) => {
            body.owner(effect);
            body.note_implied_export(&definition.name, effect);
            if let Some(&reset) = program.resets.get(&id) {
                body.note_use(reset, definition.name.span);
            }
        }
        DefinitionKind::Test(test) => {
            body.owner(test);
            body.require_shell(&definition.name, test);
        }
    }

    Facts {
        body: body.found,
        markers: markers.found,
        ..Facts::default()
    }
}

/// The variables that a function can change because it is the `reset` of their effect.
fn variables_of_effects_reset_by(program: &Program, function: DefId) -> Vec<&str> {
    let mut names = Vec::new();
    for (&effect, &reset) in &program.resets {
        if reset == function
            && let Some(owner) = program.owner(effect)
        {
            names.extend(owner.variables().map(|name| name.text.as_str()));
        }
    }
    names
}

impl<'a> Checker<'a> {
    /// A label for a place in this module.
    pub fn label(&self, span: Span, text: impl Into<String>) -> Label {
        self.module.source.label(span, text)
    }

    /// Records an error.
    pub fn report(&mut self, message: String, labels: Vec<Label>, help: impl Into<String>) {
        let diagnostic = error(message, labels, Some(help.into()));
        self.found.errors.push(diagnostic);
    }

    /// Records a mistake that fails a test only when the test gets to it.
    pub fn report_latent(&mut self, message: String, labels: Vec<Label>, help: impl Into<String>) {
        let diagnostic = error(message, labels, Some(help.into()));
        self.found.latent_errors.push(diagnostic);
    }

    /// Records a warning.
    pub fn warn(&mut self, message: String, labels: Vec<Label>, help: impl Into<String>) {
        let diagnostic = warning(message, labels, Some(help.into()));
        self.found.warnings.push(diagnostic);
    }

    /// Records that the code calls or starts `target`.
    pub fn note_use(&mut self, target: DefId, span: Span) {
        self.found.uses.push(Use { target, span });
    }

    fn condition(&mut self, condition: &Condition) {
        self.expr(&condition.subject, Enclosing::Marker);
        match &condition.comparison {
            Comparison::NotEmpty => {}
            Comparison::Equals(other) => self.expr(other, Enclosing::Marker),
            Comparison::Matches(pattern) => self.pattern(pattern, Enclosing::Marker),
        }
    }

    fn function(&mut self, function: &'a Function) {
        for (position, param) in function.params.iter().enumerate() {
            self.declared.push(&param.text);
            self.values
                .insert(&param.text, KnownValue::Parameter(position));
        }
        self.warn_of_repeats("parameter", &function.params);
        let enclosing = if function.pure {
            Enclosing::PureFunction
        } else {
            Enclosing::Function
        };
        self.statements(&function.body, enclosing);
    }

    /// Checks statements, and declares the variables of their `let`s.
    pub fn statements(&mut self, statements: &'a [Stmt], enclosing: Enclosing) {
        for (position, Stmt { span, kind }) in statements.iter().enumerate() {
            match kind {
                StmtKind::Let { name, value } => {
                    if let Some(value) = value {
                        self.expr(value, enclosing);
                    }
                    self.declared.push(&name.text);
                    self.note_value(name, value.as_ref());
                }
                StmtKind::Assign { name, value } => {
                    self.note_bare_equals(*span);
                    self.expr(value, enclosing);
                    self.assignment(name, value, enclosing);
                }
                StmtKind::Expr(value) => {
                    self.expr(value, enclosing);
                    let is_last = position + 1 == statements.len();
                    if is_last && enclosing != Enclosing::Block {
                        self.warn_if_uncalled(value);
                    } else {
                        self.warn_if_unused(value);
                    }
                }
                StmtKind::Assert { subject, pattern } => {
                    self.note_bare_equals(*span);
                    self.expr(subject, enclosing);
                    self.pattern(pattern, enclosing);
                    if pattern.regex {
                        self.note_if_may_be_empty(&pattern.text);
                    }
                }
                StmtKind::Comment => {}

                // All the others use the shell.
                _ if enclosing.purity() == Purity::Pure => {
                    self.needs_shell(*span, "this", enclosing);
                }
                StmtKind::Send { text, .. } => {
                    self.template(text, enclosing);
                    self.note_shell_variables(text);
                    self.note_sent_names(text);
                }
                StmtKind::Match { pattern, .. } | StmtKind::FailPattern(Some(pattern)) => {
                    self.pattern(pattern, enclosing);
                    self.note_if_may_be_empty(&pattern.text);
                }
                StmtKind::MultiMatch { patterns, .. } => {
                    for pattern in patterns {
                        self.pattern(pattern, enclosing);
                        self.note_if_may_be_empty(&pattern.text);
                    }
                }
                StmtKind::FailPattern(None) | StmtKind::Discard | StmtKind::Timeout(_) => {}
            }
        }
    }

    /// Checks that the variable which a reassignment changes can exist.
    fn assignment(&mut self, name: &'a Name, value: &Expr, enclosing: Enclosing) {
        let Name { text, span } = name;
        if self.declared.contains(&text.as_str()) || self.maybe_declared.contains(&text.as_str()) {
            self.note_value(name, Some(value));
            return;
        }

        let message = format!("assignment to undeclared variable `{text}`");
        let help = "declare it with `let`; a function sees only its own variables";
        if enclosing == Enclosing::PureFunction {
            self.warn(message, vec![self.label(*span, "nothing is stored")], help);
        } else {
            self.report_latent(message, vec![self.label(*span, "not declared")], help);
        }
    }

    /// Checks an expression.
    pub fn expr(&mut self, expr: &Expr, enclosing: Enclosing) {
        match &expr.kind {
            ExprKind::Text(template) => self.template(template, enclosing),
            ExprKind::Reference(reference) => {
                self.note_reference(reference, expr.span, Spelling::Bare, enclosing);
                self.reference(reference, expr.span, enclosing);
            }
            ExprKind::Call { name, args } => self.call(expr.span, name, args, enclosing),
        }
    }

    fn template(&mut self, template: &Template, enclosing: Enclosing) {
        for part in &template.parts {
            let Part::Reference(reference, span) = part else {
                continue;
            };
            self.note_reference(reference, *span, Spelling::InText, enclosing);
            if self.module.dialect.reading(reference) == Reading::Reference {
                self.reference(reference, *span, enclosing);
            }
        }
    }

    fn note_shell_variables(&mut self, command: &Template) {
        for part in &command.parts {
            if let Part::Text(text) = part {
                let names = shell_variables(text).map(str::to_owned);
                self.found.shell_names.extend(names);
            }
        }
    }

    fn reference(&mut self, reference: &Reference, span: Span, enclosing: Enclosing) {
        match reference {
            Reference::Name(name) => {
                if !self.declared.contains(&name.as_str()) {
                    self.found.env_names.insert(name.clone());
                }
            }
            Reference::Capture(_) => {}
            Reference::Export { alias, name } => self.export(alias, name, span, enclosing),
        }
    }

    /// Checks a use of `alias.name`.
    fn export(&mut self, alias: &str, name: &str, span: Span, enclosing: Enclosing) {
        let help = match enclosing {
            Enclosing::Function => return,
            Enclosing::Block | Enclosing::Overlay => {
                if self.module.dialect == Dialect::V08 {
                    self.require_variable(alias, name, span);
                }
                return;
            }
            Enclosing::OverlayArgument => {
                "pass it on as it is, and make the call in the effect's own `let`"
            }
            Enclosing::PureFunction | Enclosing::Preamble | Enclosing::Marker => {
                "read it in a shell block, or pass it to another effect in an overlay"
            }
        };
        let problem = format!("`{alias}.{name}` has no value until its effect has started");
        self.report(IMPURE.to_owned(), vec![self.label(span, problem)], help);
    }

    fn pattern(&mut self, pattern: &Pattern, enclosing: Enclosing) {
        self.template(&pattern.text, enclosing);
        // A regex with references can only be checked when it runs.
        if pattern.regex
            && let Some(regex) = self.constant_text(&pattern.text)
        {
            self.regex(&regex, pattern.text.span);
        }
    }

    /// The text of a template that refers to nothing in this dialect.
    fn constant_text(&self, template: &Template) -> Option<String> {
        let mut constant = String::new();
        for part in &template.parts {
            match part {
                Part::Text(text) => constant += text,
                Part::Reference(reference, span) => {
                    if self.module.dialect.reading(reference) != Reading::Text {
                        return None;
                    }
                    constant += self.module.source.slice(*span);
                }
            }
        }
        Some(constant)
    }

    /// Checks the regex that the text at `whole` comes to.
    fn regex(&mut self, regex: &str, whole: Span) {
        let Err(error) = CompiledPattern::validate(regex) else {
            return;
        };

        // A `$$` shifts what follows it, so then only the whole pattern can be marked.
        let is_as_written = regex == self.module.source.slice(whole);
        let span = match error.span {
            Some(part) if is_as_written => {
                Span::new(whole.start + part.start, whole.start + part.end)
            }
            _ => whole,
        };
        let label = self.label(span, error.message);
        let help = "put `\\` before a character to match it as it is, or use `=` in place of `?` \
                    for plain text";
        self.report(format!("invalid regex `{regex}`"), vec![label], help);
    }

    /// Reports that `what`, which stands in pure code, needs a shell.
    pub fn needs_shell(&mut self, span: Span, what: &str, enclosing: Enclosing) {
        let place = enclosing.describe();
        let label = self.label(span, format!("{what} needs a shell, and {place} has none"));
        let help = if enclosing == Enclosing::PureFunction {
            "remove `pure`, and call the function from a shell block"
        } else {
            "move this into a shell block"
        };
        self.report(IMPURE.to_owned(), vec![label], help);
    }
}

/// The names after `$` or `${` in a command, but for those of one character, such as `$1` or a
/// loop's `$i`.
fn shell_variables(command: &str) -> impl Iterator<Item = &str> {
    let ends_name = |c: char| !c.is_ascii_alphanumeric() && c != '_';
    command
        .split('$')
        .skip(1)
        .filter_map(move |rest| rest.trim_start_matches('{').split(ends_name).next())
        .filter(|name| name.len() > 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_commands_shell_variables_are_found() {
        let names: Vec<&str> = shell_variables("cd $HOME/x; echo ${A_1:-z} $i $? $").collect();
        assert_eq!(names, ["HOME", "A_1"]);
    }
}

//! Statements and expressions.

use std::cell::RefCell;

use relux_engine::Span;
use relux_engine::manifest::Lint;
use relux_model::log::{Step, Text};
use relux_terminal::{Pattern as CompiledPattern, PatternError};

use super::frame::{Frame, Scope};
use super::halt::{Flow, Halt};
use super::traps::{EMPTY_PATTERN_CURE, Trap, empty_pattern_problem};
use crate::builtin::{MAX_VALUE, too_large};
use crate::dialect::Reading;
use crate::syntax::ast::{
    Expr, ExprKind, Name, Part, Pattern, Reference, Stmt, StmtKind, Template,
};

/// Calls can fan out into hours of work without ever waiting. A test lets its shells be read after
/// this many statements.
const STEPS_PER_YIELD: u64 = 1024;

/// A marker has no time limit, so it is given up on after this many statements.
const MAX_MARKER_STEPS: u64 = 1_000_000;

impl Frame<'_> {
    /// Runs statements, and returns the value of the last.
    pub(super) async fn statements(&self, statements: &[Stmt]) -> Flow<String> {
        let mut value = String::new();
        for statement in statements {
            let at = statement.span;
            self.count_step(at).await?;
            let is_comment = matches!(statement.kind, StmtKind::Comment);
            if !is_comment && !self.debugger_lets_run(at).await {
                continue;
            }

            self.check_interrupted(at)?;
            self.check_fail_pattern(at)?;
            value = self.statement(statement).await?;
        }
        Ok(value)
    }

    /// Keeps code that never waits from holding the thread for ever.
    async fn count_step(&self, at: Span) -> Flow<()> {
        let steps = self.interpreter.steps.get() + 1;
        self.interpreter.steps.set(steps);

        let is_marker = self.interpreter.attempt.is_none();
        if is_marker && steps >= MAX_MARKER_STEPS {
            let message = format!("the condition takes over {MAX_MARKER_STEPS} steps");
            return Err(self.runtime_error(at, &message));
        }
        if !is_marker && steps.is_multiple_of(STEPS_PER_YIELD) {
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    /// Runs one statement, and returns its value.
    async fn statement(&self, statement: &Stmt) -> Flow<String> {
        let at = statement.span;
        match &statement.kind {
            StmtKind::Expr(expr) => self.expr(expr).await,
            StmtKind::Let { name, value } => {
                let value = match value {
                    Some(value) => self.expr(value).await?,
                    None => String::new(),
                };
                Ok(self.bind(at, self.scope, name, value))
            }
            StmtKind::Assign { name, value } => self.assign(at, name, self.expr(value).await?),
            StmtKind::Assert { subject, pattern } => {
                self.assert(at, self.expr(subject).await?, pattern)
            }
            StmtKind::Send { text, newline } => {
                let mut text = self.template(text)?;
                let without_newline = text.len();
                if *newline {
                    text.push('\n');
                }
                self.send(at, &text).await?;
                text.truncate(without_newline);
                Ok(text)
            }
            StmtKind::Match { timeout, pattern } => {
                let pattern = self.output_pattern(at, pattern)?;
                self.match_one(at, pattern, *timeout).await
            }
            StmtKind::MultiMatch { timeout, patterns } => {
                let compile = |pattern: &Pattern| self.output_pattern(pattern.text.span, pattern);
                let patterns = patterns.iter().map(compile).collect::<Flow<Vec<_>>>()?;
                self.match_all(at, &patterns, *timeout).await?;
                Ok(String::new())
            }
            StmtKind::FailPattern(pattern) => {
                let pattern = match pattern {
                    Some(pattern) => Some(self.output_pattern(at, pattern)?),
                    None => None,
                };
                self.set_fail_pattern(at, pattern)?;
                Ok(String::new())
            }
            StmtKind::Timeout(timeout) => {
                self.set_timeout(at, *timeout)?;
                Ok(String::new())
            }
            StmtKind::Discard => {
                self.discard(at)?;
                Ok(String::new())
            }
            StmtKind::Comment => Ok(String::new()),
        }
    }

    /// Sets a variable in `scope`, and returns its value.
    fn bind(&self, at: Span, scope: &RefCell<Scope>, name: &Name, value: String) -> String {
        let step = Step::Bind {
            name: &name.text,
            value: Text(&value),
            outer: !std::ptr::eq(scope, self.scope),
        };
        self.record(at, step);

        let variables = &mut scope.borrow_mut().variables;
        variables.insert(name.text.clone(), value.clone());
        value
    }

    /// Changes a variable in the nearest scope that has it.
    fn assign(&self, at: Span, name: &Name, value: String) -> Flow<String> {
        let declares_it =
            |scope: &&RefCell<Scope>| scope.borrow().variables.contains_key(&name.text);
        match self.scopes().find(declares_it) {
            Some(scope) => Ok(self.bind(at, scope, name, value)),
            None if self.is_pure_function() => Ok(value),
            None => {
                let message = format!("assignment to undeclared variable `{}`", name.text);
                Err(self.runtime_error(at, &message))
            }
        }
    }

    /// Fails unless `value` equals the pattern's text, or its regex occurs in `value`.
    fn assert(&self, at: Span, value: String, pattern: &Pattern) -> Flow<String> {
        let compiled = self.value_pattern(at, pattern)?;
        if pattern.regex && compiled.source().is_empty() {
            self.report_empty_pattern(&pattern.text)?;
        }
        let groups = if pattern.regex {
            compiled.captures_in(&value)
        } else if value == compiled.source() {
            Some(Vec::new())
        } else {
            None
        };
        let Some(groups) = groups else {
            return Err(self.assertion_failed(at, &value, &compiled));
        };

        let step = Step::Assert {
            value: Text(&value),
            pattern: Text(compiled.source()),
            regex: pattern.regex,
            captures: groups.iter().map(|group| Text(group)).collect(),
        };
        self.record(at, step);

        if pattern.regex {
            Ok(self.set_captures(groups))
        } else {
            Ok(value)
        }
    }

    /// Makes `groups` the values of `$0`, `$1` and so on, and returns the whole match.
    pub(super) fn set_captures(&self, groups: Vec<String>) -> String {
        let whole = groups.first().cloned().unwrap_or_default();
        self.scope.borrow_mut().captures = groups;
        whole
    }

    /// Compiles a pattern that is to be looked for in a shell's output.
    fn output_pattern(&self, at: Span, pattern: &Pattern) -> Flow<CompiledPattern> {
        let compiled = self.compile(at, pattern, CompiledPattern::regex)?;
        if compiled.source().is_empty() {
            self.report_empty_pattern(&pattern.text)?;
        }
        Ok(compiled)
    }

    /// Reports a pattern that has come out empty, if that is because a name in it is unset.
    fn report_empty_pattern(&self, pattern: &Template) -> Flow<()> {
        for part in &pattern.parts {
            if let Part::Reference(reference, span) = part
                && self.look_up(reference).is_none()
            {
                return self.report_trap(&Trap {
                    lint: Lint::EmptyPattern,
                    place: self.place(*span),
                    problem: empty_pattern_problem(self.module.source.slice(*span)),
                    cure: EMPTY_PATTERN_CURE,
                });
            }
        }
        Ok(())
    }

    /// Compiles a pattern that is to be looked for in a value.
    pub(super) fn value_pattern(&self, at: Span, pattern: &Pattern) -> Flow<CompiledPattern> {
        self.compile(at, pattern, CompiledPattern::value_regex)
    }

    fn compile(
        &self,
        at: Span,
        pattern: &Pattern,
        compile_regex: fn(&str) -> Result<CompiledPattern, PatternError>,
    ) -> Flow<CompiledPattern> {
        let text = self.template(&pattern.text)?;
        if !pattern.regex {
            return Ok(CompiledPattern::literal(&text));
        }
        compile_regex(&text)
            .map_err(|error| self.runtime_error(at, &format!("invalid regex `{text}`: {error}")))
    }

    /// The text of a template, with its references filled in. One that is unset is empty.
    fn template(&self, template: &Template) -> Flow<String> {
        let mut text = String::new();
        for part in &template.parts {
            match part {
                Part::Text(plain) => text += plain,
                Part::Reference(reference, span) => {
                    let reading = self.module.dialect.reading(reference);
                    match (reading, self.look_up(reference)) {
                        (Reading::Text, _) | (Reading::IfExposed, None) => {
                            text += self.module.source.slice(*span);
                        }
                        (_, Some(value)) => text += &value,
                        (Reading::Reference, None) => {}
                    }
                }
            }
            if text.len() > MAX_VALUE {
                return Err(self.value_too_large(template.span));
            }
        }
        Ok(text)
    }

    /// The failure for a value that would be over [`MAX_VALUE`].
    pub(super) fn value_too_large(&self, at: Span) -> Halt {
        self.runtime_error(at, &too_large())
    }

    fn look_up(&self, reference: &Reference) -> Option<String> {
        match reference {
            Reference::Capture(group) => self.scope.borrow().captures.get(*group).cloned(),
            Reference::Export { alias, name } => self.owner?.exposed_variable(alias, name),
            Reference::Name(name) => {
                for scope in self.scopes() {
                    if let Some(value) = scope.borrow().variables.get(name) {
                        return Some(value.clone());
                    }
                }
                Some(self.env.get(name)?.to_string_lossy().into_owned())
            }
        }
    }

    /// The value of an expression. A name that is unset is empty.
    pub(super) async fn expr(&self, expr: &Expr) -> Flow<String> {
        self.check_fail_pattern(expr.span)?;
        match &expr.kind {
            ExprKind::Text(template) => self.template(template),
            ExprKind::Reference(reference) => Ok(self.look_up(reference).unwrap_or_default()),
            // Boxed, because a call evaluates expressions in turn.
            ExprKind::Call { name, args } => Box::pin(self.call(expr.span, &name.text, args)).await,
        }
    }
}

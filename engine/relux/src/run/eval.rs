//! Statements, expressions and calls.

use std::cell::RefCell;

use futures_util::future::LocalBoxFuture;
use relux_engine::Span;
use relux_model::log::{Step, Text};
use relux_terminal::{Pattern as Compiled, PatternError, Port, which};

use super::Flow;
use super::frame::{Frame, Scope, What};
use crate::builtin::{Builtin, MAX_VALUE};
use crate::dialect::Reading;
use crate::program::{Callee, DefId};
use crate::syntax::ast::{
    Expr, ExprKind, Function, Name, Part, Pattern, Reference, Stmt, StmtKind, Template,
};

/// Calls can fan out into hours of work without ever waiting. A test then lets its shells be read this often, and a
/// marker, which has no time limit, is given up on.
const STEPS_PER_TURN: u64 = 1024;
const MAX_MARKER_STEPS: u64 = 1_000_000;

impl Frame<'_> {
    /// Returns the last statement's value.
    pub(super) async fn statements(&self, statements: &[Stmt]) -> Flow<String> {
        let mut value = String::new();
        for statement in statements {
            self.pace(statement.span).await?;
            if !matches!(statement.kind, StmtKind::Comment) && !self.may_run(statement.span).await {
                continue;
            }
            self.check_interrupted(statement.span)?;
            self.check_fail_pattern(statement.span)?;
            value = self.statement(statement).await?;
        }
        Ok(value)
    }

    async fn pace(&self, at: Span) -> Flow<()> {
        self.run.steps.update(|steps| steps + 1);
        match (self.run.attempt, self.run.steps.get()) {
            (None, MAX_MARKER_STEPS..) => {
                return Err(self.runtime_error(
                    at,
                    format!("the condition takes over {MAX_MARKER_STEPS} steps"),
                ));
            }
            (Some(_), steps) if steps.is_multiple_of(STEPS_PER_TURN) => {
                tokio::task::yield_now().await
            }
            _ => {}
        }
        Ok(())
    }

    async fn statement(&self, &Stmt { span: at, ref kind }: &Stmt) -> Flow<String> {
        match kind {
            StmtKind::Expr(expr) => return self.expr(expr).await,
            StmtKind::Let { name, value: None } => {
                return Ok(self.bind(at, self.scope, name, String::new()));
            }
            StmtKind::Let {
                name,
                value: Some(value),
            } => {
                return Ok(self.bind(at, self.scope, name, self.expr(value).await?));
            }
            StmtKind::Assign { name, value } => {
                return self.assign(at, name, self.expr(value).await?);
            }
            StmtKind::Assert { subject, pattern } => {
                return self.assert(at, self.expr(subject).await?, pattern);
            }
            StmtKind::Send { text, newline } => {
                let text = self.template(text)?;
                self.send(
                    at,
                    &if *newline {
                        format!("{text}\n")
                    } else {
                        text.clone()
                    },
                )
                .await?;
                return Ok(text);
            }
            StmtKind::Match { timeout, pattern } => {
                return self
                    .match_one(at, self.pattern(at, pattern, Compiled::regex)?, *timeout)
                    .await;
            }
            StmtKind::MultiMatch { timeout, patterns } => {
                let patterns = patterns
                    .iter()
                    .map(|it| self.pattern(it.text.span, it, Compiled::regex));
                self.match_all(at, patterns.collect::<Flow<_>>()?, *timeout)
                    .await?;
            }
            StmtKind::FailPattern(pattern) => {
                self.set_fail_pattern(
                    at,
                    pattern
                        .as_ref()
                        .map(|it| self.pattern(at, it, Compiled::regex))
                        .transpose()?,
                )?;
            }
            StmtKind::Timeout(timeout) => self.set_timeout(at, *timeout)?,
            StmtKind::Discard => self.discard(at)?,
            StmtKind::Comment => {}
        }
        Ok(String::new())
    }

    fn bind(&self, at: Span, scope: &RefCell<Scope>, name: &Name, value: String) -> String {
        self.record(
            at,
            Step::Bind {
                name: &name.text,
                value: Text(&value),
                outer: !std::ptr::eq(scope, self.scope),
            },
        );
        scope
            .borrow_mut()
            .variables
            .insert(name.text.clone(), value.clone());
        value
    }

    /// The scopes that names are looked up in, nearest first.
    pub(super) fn scopes(&self) -> impl DoubleEndedIterator<Item = &RefCell<Scope>> {
        [self.scope]
            .into_iter()
            .chain(self.owner.map(|owner| &owner.scope))
    }

    fn assign(&self, at: Span, name: &Name, value: String) -> Flow<String> {
        match self
            .scopes()
            .find(|scope| scope.borrow().variables.contains_key(&name.text))
        {
            Some(scope) => Ok(self.bind(at, scope, name, value)),
            None if matches!(self.what, What::Call { pure: true, .. }) => Ok(value),
            None => Err(self.runtime_error(
                at,
                format!("assignment to undeclared variable `{}`", name.text),
            )),
        }
    }

    fn assert(&self, at: Span, value: String, pattern: &Pattern) -> Flow<String> {
        let compiled = self.pattern(at, pattern, Compiled::value_regex)?;
        let groups = match pattern.regex {
            true => compiled.captures_in(&value),
            false => (value == compiled.source()).then(Vec::new),
        };
        let groups = groups.ok_or_else(|| self.assertion_failed(at, &value, &compiled))?;
        let (captures, regex) = (
            groups.iter().map(|group| Text(group)).collect(),
            pattern.regex,
        );
        self.record(
            at,
            Step::Assert {
                value: Text(&value),
                pattern: Text(compiled.source()),
                regex,
                captures,
            },
        );
        Ok(if regex {
            self.set_captures(groups)
        } else {
            value
        })
    }

    /// Returns the whole match.
    pub(super) fn set_captures(&self, groups: Vec<String>) -> String {
        let whole = groups.first().cloned().unwrap_or_default();
        self.scope.borrow_mut().captures = groups;
        whole
    }

    pub(super) fn pattern(
        &self,
        at: Span,
        pattern: &Pattern,
        compile: fn(&str) -> Result<Compiled, PatternError>,
    ) -> Flow<Compiled> {
        let text = self.template(&pattern.text)?;
        if !pattern.regex {
            return Ok(Compiled::literal(&text));
        }
        compile(&text)
            .map_err(|error| self.runtime_error(at, format!("invalid regex `{text}`: {error}")))
    }

    fn template(&self, template: &Template) -> Flow<String> {
        let mut text = String::new();
        for part in &template.parts {
            match part {
                Part::Text(plain) => text += plain,
                Part::Reference(reference, span) => {
                    match (
                        self.module.dialect.reading(reference),
                        self.look_up(reference),
                    ) {
                        (Reading::Text, _) | (Reading::IfExposed, None) => {
                            text += self.module.source.slice(*span)
                        }
                        (_, value) => text += &value.unwrap_or_default(),
                    }
                }
            }
            if text.len() > MAX_VALUE {
                return Err(self.value_too_large(template.span));
            }
        }
        Ok(text)
    }

    fn value_too_large(&self, at: Span) -> super::Halt {
        self.runtime_error(
            at,
            format!(
                "the value is larger than the limit of {} MiB",
                MAX_VALUE >> 20
            ),
        )
    }

    fn look_up(&self, reference: &Reference) -> Option<String> {
        match reference {
            Reference::Capture(group) => self.scope.borrow().captures.get(*group).cloned(),
            Reference::Export(alias, name) => self.owner?.exposed_variable(alias, name),
            Reference::Name(name) => {
                let variable = self
                    .scopes()
                    .find_map(|scope| scope.borrow().variables.get(name).cloned());
                variable.or_else(|| Some(self.env.get(name)?.to_string_lossy().into_owned()))
            }
        }
    }

    pub(super) async fn expr(&self, expr: &Expr) -> Flow<String> {
        self.check_fail_pattern(expr.span)?;
        match &expr.kind {
            ExprKind::Text(template) => self.template(template),
            ExprKind::Reference(reference) => Ok(self.look_up(reference).unwrap_or_default()),
            ExprKind::Call { name, args } => self.call(expr.span, name, args).await,
        }
    }

    fn call<'f>(
        &'f self,
        at: Span,
        name: &'f Name,
        arguments: &'f [Expr],
    ) -> LocalBoxFuture<'f, Flow<String>> {
        Box::pin(async move {
            let (inside, mut args) = (
                Frame {
                    depth: self.depth + 1,
                    ..*self
                },
                Vec::new(),
            );
            for argument in arguments {
                args.push(inside.expr(argument).await?);
            }
            let context = self.run.context;
            let is_pure_place =
                self.shell.is_none() || matches!(self.what, What::Call { pure: true, .. });
            match context
                .program
                .callee(self.module, &name.text, args.len(), is_pure_place)
            {
                None => Err(self.runtime_error(at, format!("undefined function `{}`", name.text))),
                Some(Callee::Defined(id, function)) => {
                    self.call_function(at, &name.text, id, function, &args)
                        .await
                }
                Some(Callee::Builtin(Builtin::Shell(builtin))) => {
                    self.shell_builtin(at, builtin, &args).await
                }
                Some(Callee::Builtin(Builtin::Text(compute))) => {
                    compute(&args).ok_or_else(|| self.value_too_large(at))
                }
                Some(Callee::Builtin(Builtin::Which)) => {
                    let found = which(
                        &args[0],
                        context.caller.get("PATH").unwrap_or_default(),
                        &context.cwd,
                    );
                    Ok(found.unwrap_or_default().to_string_lossy().into_owned())
                }
                Some(Callee::Builtin(Builtin::AvailablePort)) => {
                    let range = context.manifest.available_ports.range();
                    let port = match self.run.attempt {
                        Some(attempt) => attempt.claim_port(range)?,
                        None => Port::claim(range)?.map(|port| port.number()),
                    };
                    Ok(port.map_or(-1, i32::from).to_string())
                }
            }
        })
    }

    async fn call_function(
        &self,
        at: Span,
        name: &str,
        id: DefId,
        function: &Function,
        args: &[String],
    ) -> Flow<String> {
        let Function { pure, params, body } = function;
        let named = || params.iter().map(|param| param.text.as_str()).zip(args);
        let variables = named()
            .map(|(param, arg)| (param.to_owned(), arg.clone()))
            .collect();
        let scope = RefCell::new(Scope {
            variables,
            captures: Vec::new(),
        });
        let what = What::Call {
            name,
            params,
            args,
            pure: *pure,
        };
        let frame = Frame {
            module: self.run.context.program.module(id),
            scope: &scope,
            owner: None,
            // Only a call from a preamble or overlay sees the owner's environment.
            env: if self.shell.is_none() {
                self.env
            } else {
                &self.run.env
            },
            ..self.enter(
                what,
                at,
                named().map(|(param, arg)| (param, Text(arg))).collect(),
            )?
        };
        let settings = self
            .shell
            .map(|(shell, _)| (shell, shell.settings.borrow().clone()));
        let value = frame.statements(body).await;
        if let Some((shell, settings)) = settings {
            shell.settings.replace(settings);
        }
        frame.leave(value.as_deref().unwrap_or(""));
        value
    }
}

//! Files, cleanups, macros, loops and variables.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use relux_engine::Stop;
use relux_model::log::{SpanKind, Step, Text};
use relux_model::verdict::StackFrame;

use super::{Case, Flow, Halt};
use crate::syntax::{At, File, Op, Scope, Statement};
use crate::variables;

/// Macros, loops and includes inside each other. Each level takes stack.
const MAX_DEPTH: usize = 1000;

/// A loop that waits for nothing still has to let the terminals be read.
const STATEMENTS_PER_TURN: u64 = 64;

impl<'a> Case<'a> {
    pub(super) async fn whole(&mut self, main: &'a File) -> Flow {
        let settings = &self.script.settings;
        let [case, suite] = ["case_timeout", "suite_timeout"].map(|name| settings.number(name));
        match (case, suite) {
            (None, None) => self.warn("Infinite timer".to_owned()),
            (_, Some(suite)) if case.is_some_and(|case| case > suite) => {
                self.warn("case_timeout > suite_timeout".to_owned())
            }
            _ => {}
        }
        let mut ending = self.file(main, 1).await;
        if ending.is_ok() {
            ending = self.wind_down().await;
        }
        if ending.is_ok() {
            self.warn_if_risky(
                "case_timeout",
                self.attempt.log.elapsed(),
                self.scaled(case),
            );
        }
        for (file, number) in self.script.post_cases.iter().zip(1..) {
            (self.here.file, self.here.at) = (file, At::default());
            ending = self
                .afterwards(ending, numbered("post_case", number), &file.body, 1)
                .await;
        }
        ending
    }

    /// `level` is 1 for the main script. Whatever ends a file early leads to its cleanup, if it has one.
    fn file(&mut self, file: &'a File, level: usize) -> LocalBoxFuture<'_, Flow> {
        self.here.file = file;
        Box::pin(self.with_cleanup(&file.body, level))
    }

    fn with_cleanup(&mut self, body: &'a [Statement], level: usize) -> LocalBoxFuture<'_, Flow> {
        Box::pin(async move {
            let marker = body
                .iter()
                .position(|statement| matches!(statement.op, Op::Cleanup(_)));
            let (before, after) = body.split_at(marker.unwrap_or(body.len()));
            let mut ending = self.statements(before, level).await;
            let [
                Statement {
                    at,
                    op: Op::Cleanup(name),
                },
                cleanup @ ..,
            ] = after
            else {
                return ending;
            };
            self.here.at = *at;
            if ending.is_ok() {
                ending = self.wind_down().await;
            }
            let name = name
                .as_ref()
                .map(|name| format!("cleanup_{}", self.expand(name).unwrap_or(name.clone())));
            self.afterwards(
                ending,
                name.unwrap_or(numbered("cleanup", level)),
                cleanup,
                level,
            )
            .await
        })
    }

    /// Runs a cleanup or a `post_case` in a new shell, with time of its own. If it fails, that is the result.
    async fn afterwards(
        &mut self,
        so_far: Flow,
        shell: String,
        body: &'a [Statement],
        level: usize,
    ) -> Flow {
        self.start_reason = match &so_far {
            Err(Halt::Host(_)) => return so_far,
            Err(Halt::Failed(_)) => "fail",
            Err(Halt::Succeeded) => "success",
            _ => self.start_reason,
        };
        self.linger_if_failed(&so_far).await;
        self.retire_shells(so_far.is_err()).await?;
        let settings = &self.script.settings;
        (self.captures, self.pending, self.default_timeout) =
            (Vec::new(), None, settings.number("cleanup_timeout"));
        let limit = self
            .scaled(settings.number("case_timeout"))
            .max(self.scaled(self.default_timeout));
        let stop = std::mem::replace(&mut self.stop, Stop::default().with_limit(limit));
        let inner = self.attempt.log.enter(
            self.log_span,
            (&self.here.file.source, self.here.at.span),
            SpanKind::Cleanup,
            &shell,
            Vec::new(),
        );
        let outer = std::mem::replace(&mut self.log_span, inner);
        let was_cleaning_up = std::mem::replace(&mut self.is_cleaning_up, true);
        let ending = async {
            self.start_shell(shell).await?;
            self.with_cleanup(body, level).await?;
            // The main script goes on after the cleanup of an include.
            if level == 1 || so_far.is_err() {
                self.wind_down().await
            } else {
                Ok(())
            }
        };
        let ending = ending.await;
        self.attempt
            .log
            .record(inner, None, Step::Leave { value: Text("") });
        (self.stop, self.log_span, self.is_cleaning_up) = (stop, outer, was_cleaning_up);
        match (so_far, ending) {
            (Err(Halt::Failed(first)), ending @ Err(Halt::Failed(_))) => {
                self.warn_at(first.lines.clone(), first.headline("FAIL"));
                ending
            }
            (so_far @ Err(_), Ok(()) | Err(Halt::Succeeded)) => so_far,
            (_, ending) => ending,
        }
    }

    fn statements(&mut self, body: &'a [Statement], level: usize) -> LocalBoxFuture<'_, Flow> {
        Box::pin(async move {
            for statement in body {
                self.here.at = statement.at;
                let may_run = self.may_run().await;
                self.take_turn().await?;
                if may_run {
                    self.statement(&statement.op, level).await?;
                }
            }
            Ok(())
        })
    }

    async fn take_turn(&mut self) -> Flow {
        self.statements_run += 1;
        if self.statements_run.is_multiple_of(STATEMENTS_PER_TURN) {
            tokio::task::yield_now().await;
        }
        self.check_stop()
    }

    async fn statement(&mut self, op: &'a Op, level: usize) -> Flow {
        match op {
            Op::Include => {
                let Some((name, file)) = self.script.included(self.here.file, self.here.at) else {
                    return Ok(());
                };
                self.inside(&format!("include {name}"), &[], async |case| {
                    case.file(file, level + 1).await
                })
                .await
            }
            Op::Invoke { name, args } => self.invoke(name, args, level).await,
            Op::Loop { over, body, end } => self.repeat(over.as_ref(), body, *end, level).await,
            // Boxed, so that the levels of a recursion do not each pay for what these need.
            other => Box::pin(self.simple_statement(other)).await,
        }
    }

    async fn simple_statement(&mut self, op: &Op) -> Flow {
        match op {
            Op::Include | Op::Invoke { .. } | Op::Loop { .. } | Op::Cleanup(_) => Ok(()),
            Op::Send { text, ends_line } => {
                let end = if *ends_line {
                    self.script.settings.text("line_term")
                } else {
                    ""
                };
                self.send(&(self.expand(text)? + end)).await
            }
            Op::Expect(kind, text) => self.expect(*kind, text).await,
            Op::Flush => self.flush().await,
            Op::Watch(which, text) => self.set_watch(*which, &self.expand(text)?),
            Op::Shell(None) => {
                self.active = None;
                Ok(())
            }
            Op::Shell(Some(name)) => self.select_shell(self.expand(name)?, false).await,
            Op::NewShell(name) => self.select_shell(self.expand(name)?, true).await,
            Op::EndShell(status) => self.end_shell(&self.expand(status)?).await,
            Op::Assign { scope, name, value } => {
                self.assign(*scope, self.expand(name)?, self.expand(value)?)
            }
            Op::Timeout(seconds) => self.set_timeout(seconds.as_deref()),
            Op::Sleep(seconds) => {
                let (_, seconds) = (self.shell()?, self.whole_number(&self.expand(seconds)?)?);
                self.record(Step::Sleep {
                    ms: seconds.saturating_mul(1000),
                });
                self.pause(Duration::from_secs(seconds)).await
            }
            Op::Progress(text) => {
                let (_, text) = (self.shell()?, decode_escapes(&self.expand(text)?));
                self.record(Step::Log { text: Text(&text) });
                Ok(())
            }
            Op::PatternMode(mode) => {
                let shell = self.shell()?;
                let mode = self.expand(
                    mode.as_deref()
                        .unwrap_or(self.script.settings.text("pattern_mode")),
                )?;
                if !matches!(mode.as_str(), "all" | "skip") {
                    return Err(self.fail(format!(
                        "Bad pattern_mode: '{mode}' is neither all nor skip"
                    )));
                }
                self.shells[shell].watches_matches = mode == "all";
                Ok(())
            }
        }
    }

    /// Runs `work` one level down in the chain of lines.
    async fn inside(
        &mut self,
        what: &str,
        args: &[(String, String)],
        work: impl AsyncFnOnce(&mut Self) -> Flow,
    ) -> Flow {
        let (file, at) = (self.here.file, self.here.at);
        if self.here.stack.len() >= MAX_DEPTH {
            return Err(self.fail(format!(
                "Macros are nested more than {MAX_DEPTH} deep; does the recursion ever end?"
            )));
        }
        let args = args
            .iter()
            .map(|(name, value)| (name.as_str(), Text(value)))
            .collect();
        let inner = self.attempt.log.enter(
            self.log_span,
            (&file.source, at.span),
            SpanKind::Call,
            what,
            args,
        );
        let outer = std::mem::replace(&mut self.log_span, inner);
        self.here.callers.push(at.line as i64);
        self.here.stack.push(StackFrame {
            what: format!("in {what}"),
            location: file.source.location(at.span),
        });
        let ending = work(self).await;
        self.here.callers.pop();
        self.here.stack.pop();
        self.attempt
            .log
            .record(inner, None, Step::Leave { value: Text("") });
        (self.here.file, self.here.at, self.log_span) = (file, at, outer);
        ending
    }

    async fn invoke(&mut self, name: &str, args: &[String], level: usize) -> Flow {
        let name = self.expand(name)?;
        let (file, found) = self
            .script
            .macros
            .get(&name)
            .ok_or_else(|| self.fail(format!("No such macro: {name}")))?;
        if args.len() != found.params.len() {
            return Err(self.fail(format!("Argument mismatch in macro: {name}")));
        }
        let bind = |(param, arg): (&String, &String)| Ok((param.clone(), self.expand(arg)?));
        let args: Vec<_> = found
            .params
            .iter()
            .zip(args)
            .map(bind)
            .collect::<Flow<_>>()?;
        let callers = std::mem::replace(&mut self.mine, HashMap::from_iter(args.clone()));
        let run_body = async |case: &mut Self| {
            case.here.file = file;
            case.statements(&found.body, level).await
        };
        let ending = self.inside(&name, &args, run_body).await;
        self.mine = callers;
        ending
    }

    async fn repeat(
        &mut self,
        over: Option<&(String, String)>,
        body: &'a [Statement],
        end: At,
        level: usize,
    ) -> Flow {
        let list = over
            .map(|(_, items)| self.expand(items))
            .transpose()?
            .unwrap_or_default();
        let mut items = list
            .split(' ')
            .filter(|word| !word.is_empty())
            .flat_map(variables::items);
        let (depth, at) = (self.loops.len(), self.here.at);
        self.loops.push(Vec::new());
        let rounds = async |case: &mut Self| {
            for round in 1.. {
                case.here.at = at;
                if let Some((name, _)) = over {
                    let Some(item) = items.next() else { break };
                    case.assign(Scope::My, name.clone(), item)?;
                }
                case.here.callers.push(-round);
                let ending = async {
                    case.take_turn().await?;
                    case.statements(body, level).await
                };
                let ending = ending.await;
                case.here.callers.pop();
                ending?;
            }
            Ok(())
        };
        let ending = self.inside("loop", &[], rounds).await;
        self.here.at = end;
        match (ending, self.loops.pop().and_then(|mut breaks| breaks.pop())) {
            (Err(Halt::Break(broken)), _) if broken == depth => Ok(()),
            (Ok(()), Some((shell, unmet))) => Err(self.fail_in(
                shell,
                format!(
                    "Loop ended without match of break pattern \"{}\"",
                    unmet.pattern.text
                ),
            )),
            (ending, _) => ending,
        }
    }

    fn assign(&mut self, scope: Scope, name: String, value: String) -> Flow {
        let shell = (scope == Scope::Local).then(|| self.shell()).transpose()?;
        self.record(Step::Bind {
            name: &name,
            value: Text(&value),
            outer: false,
        });
        if scope == Scope::Global {
            self.shells
                .iter_mut()
                .for_each(|shell| _ = shell.locals.remove(&name));
        }
        match (scope, shell) {
            (_, Some(shell)) => &mut self.shells[shell].locals,
            (Scope::Global, _) => &mut self.globals,
            _ => &mut self.mine,
        }
        .insert(name, value);
        Ok(())
    }

    pub(super) fn expand(&self, text: &str) -> Flow<String> {
        variables::expand(text, &|name| self.value_of(name)).map_err(|why| self.fail(why))
    }

    fn value_of(&self, name: &str) -> Option<String> {
        let shell = self.active.map(|shell| &self.shells[shell]);
        let capture = name
            .parse::<usize>()
            .ok()
            .and_then(|number| self.captures.get(number.checked_sub(1)?)?.as_ref());
        let stored = capture
            .or(self.mine.get(name))
            .or(shell.and_then(|it| it.locals.get(name)))
            .or(self.globals.get(name));
        stored
            .cloned()
            .or_else(|| shell?.built_in(name))
            .or_else(|| variables::outermost(name, self.env))
    }

    pub(super) fn whole_number(&self, text: &str) -> Flow<u64> {
        text.parse()
            .map_err(|_| self.fail(format!("'{text}' integer expected")))
    }
}

/// `cleanup`, `cleanup2` and so on.
fn numbered(name: &str, number: usize) -> String {
    if number == 1 {
        name.to_owned()
    } else {
        format!("{name}{number}")
    }
}

fn decode_escapes(text: &str) -> String {
    Vec::from_iter(
        text.split(r"\\")
            .map(|part| part.replace(r"\n", "\n").replace(r"\t", "\t")),
    )
    .join("\\")
}

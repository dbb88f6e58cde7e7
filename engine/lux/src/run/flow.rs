//! Runs statements one after another, and goes into includes, macros and loops.
//!
//! A `level` says how deep the present file is included, from 1. It names that file's cleanup.

use std::collections::HashMap;
use std::mem;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use relux_model::log::{SpanId, SpanKind, Step, Text};
use relux_model::verdict::StackFrame;

use super::{Flow, Halt, Interpreter};
use crate::script::LinkedMacro;
use crate::syntax::{Loop, Op, Scope, Statement};
use crate::variables;

/// How deep macros, loops and includes may run inside each other. Each level takes stack.
const MAX_DEPTH: usize = 1000;

/// A loop that waits for nothing still has to let the terminals be read.
const STATEMENTS_PER_TURN: u64 = 64;

impl<'a> Interpreter<'a> {
    pub(super) fn run_statements(
        &mut self,
        body: &'a [Statement],
        level: usize,
    ) -> LocalBoxFuture<'_, Flow> {
        Box::pin(async move {
            for statement in body {
                self.here.at = statement.at;
                let may_run = self.debugger_lets_run().await;
                self.take_turn().await?;
                if may_run {
                    self.run_statement(&statement.op, level).await?;
                }
            }
            Ok(())
        })
    }

    /// Lets other tasks run now and then, and halts if the script has been stopped.
    async fn take_turn(&mut self) -> Flow {
        self.statements_run += 1;
        if self.statements_run.is_multiple_of(STATEMENTS_PER_TURN) {
            tokio::task::yield_now().await;
        }
        self.check_stop()
    }

    async fn run_statement(&mut self, op: &'a Op, level: usize) -> Flow {
        match op {
            Op::Include => self.run_include(level).await,
            Op::Invoke { name, args } => self.invoke(name, args, level).await,
            Op::Loop(definition) => self.run_loop(definition, level).await,
            // Boxed, so that the levels of a recursion do not each pay for what these need.
            other => Box::pin(self.run_simple_statement(other)).await,
        }
    }

    /// Runs a statement that holds no others.
    async fn run_simple_statement(&mut self, op: &Op) -> Flow {
        match op {
            Op::Include | Op::Invoke { .. } | Op::Loop(_) | Op::Cleanup(_) => Ok(()),
            Op::Send { text, ends_line } => {
                let mut text = self.expand(text)?;
                if *ends_line {
                    text += self.script.settings.text("line_term");
                }
                self.send(&text).await
            }
            Op::Expect(kind, text) => self.expect(*kind, text).await,
            Op::Flush => self.flush().await,
            Op::Watch(kind, text) => self.set_watch(*kind, &self.expand(text)?),
            Op::Shell(None) => {
                self.active = None;
                Ok(())
            }
            Op::Shell(Some(name)) => self.select_shell(self.expand(name)?).await,
            Op::NewShell(name) => self.new_shell(self.expand(name)?).await,
            Op::EndShell(status) => self.end_shell(&self.expand(status)?).await,
            Op::Assign { scope, name, value } => {
                self.assign(*scope, self.expand(name)?, self.expand(value)?)
            }
            Op::Timeout(seconds) => self.set_timeout(seconds.as_deref()),
            Op::Sleep(seconds) => self.sleep(seconds).await,
            Op::Progress(text) => self.show_progress(text),
            Op::PatternMode(mode) => self.set_pattern_mode(mode.as_deref()),
        }
    }

    async fn sleep(&self, seconds: &str) -> Flow {
        self.active_shell()?;
        let seconds = self.whole_number(&self.expand(seconds)?)?;
        self.record(Step::Sleep {
            ms: seconds.saturating_mul(1000),
        });
        self.pause(Duration::from_secs(seconds)).await
    }

    fn show_progress(&self, text: &str) -> Flow {
        self.active_shell()?;
        let text = decode_escapes(&self.expand(text)?);
        self.record(Step::Log { text: Text(&text) });
        Ok(())
    }

    /// Opens a span of the test's log at the present statement. Returns the span that it is in.
    pub(super) fn enter_span(
        &mut self,
        kind: SpanKind,
        name: &str,
        args: &[(String, String)],
    ) -> SpanId {
        let at = (&self.here.file.source, self.here.at.span);
        let args = args
            .iter()
            .map(|(name, value)| (name.as_str(), Text(value)))
            .collect();
        let inner = self.attempt.log.enter(self.log_span, at, kind, name, args);
        mem::replace(&mut self.log_span, inner)
    }

    /// Closes the present span of the test's log, and goes back to `outer`.
    pub(super) fn leave_span(&mut self, outer: SpanId) {
        let step = Step::Leave { value: Text("") };
        self.attempt.log.record(self.log_span, None, step);
        self.log_span = outer;
    }

    /// Runs `work` one level down in the chain of lines. `what` names it in the log and the stack.
    async fn call(
        &mut self,
        what: &str,
        args: &[(String, String)],
        work: impl AsyncFnOnce(&mut Self) -> Flow,
    ) -> Flow {
        if self.here.stack.len() >= MAX_DEPTH {
            return Err(self.fail(format!(
                "Macros are nested more than {MAX_DEPTH} deep; does the recursion ever end?"
            )));
        }
        let file = self.here.file;
        let at = self.here.at;

        let outer_span = self.enter_span(SpanKind::Call, what, args);
        self.here.callers.push(at.line as i64);
        self.here.stack.push(StackFrame {
            what: format!("in {what}"),
            location: file.source.location(at.span),
        });

        let ending = work(self).await;

        self.here.stack.pop();
        self.here.callers.pop();
        self.leave_span(outer_span);
        self.here.file = file;
        self.here.at = at;
        ending
    }

    async fn run_include(&mut self, level: usize) -> Flow {
        // The linker has resolved every include of a script that runs.
        let Some(include) = self.script.included(self.here.file, self.here.at) else {
            return Ok(());
        };
        let run_file = async |this: &mut Self| this.run_file(&include.file, level + 1).await;
        self.call(&format!("include {}", include.name), &[], run_file)
            .await
    }

    async fn invoke(&mut self, name: &str, args: &[String], level: usize) -> Flow {
        let name = self.expand(name)?;
        let Some(LinkedMacro { file, definition }) = self.script.macros.get(&name) else {
            return Err(self.fail(format!("No such macro: {name}")));
        };
        if args.len() != definition.params.len() {
            return Err(self.fail(format!("Argument mismatch in macro: {name}")));
        }
        let mut bindings = Vec::new();
        for (param, arg) in definition.params.iter().zip(args) {
            bindings.push((param.clone(), self.expand(arg)?));
        }

        let own_variables = HashMap::from_iter(bindings.clone());
        let callers_variables = mem::replace(&mut self.my_variables, own_variables);
        let run_body = async |this: &mut Self| {
            this.here.file = file;
            this.run_statements(&definition.body, level).await
        };
        let ending = self.call(&name, &bindings, run_body).await;
        self.my_variables = callers_variables;
        ending
    }

    async fn run_loop(&mut self, definition: &'a Loop, level: usize) -> Flow {
        let items = match &definition.over {
            Some(over) => self.expand(&over.items)?,
            None => String::new(),
        };

        let depth = self.loops.len();
        self.loops.push(Vec::new());
        let run_rounds = async |this: &mut Self| this.run_rounds(definition, &items, level).await;
        let ending = self.call("loop", &[], run_rounds).await;
        let unmatched_break = self.loops.pop().and_then(|mut breaks| breaks.pop());
        self.here.at = definition.end;

        match (ending, unmatched_break) {
            (Err(Halt::Break(broken)), _) if broken == depth => Ok(()),
            (Ok(()), Some(unmatched)) => {
                let pattern = &unmatched.watch.pattern.text;
                let reason = format!("Loop ended without match of break pattern \"{pattern}\"");
                Err(self.fail_in(unmatched.shell, reason))
            }
            (ending, _) => ending,
        }
    }

    /// Runs a loop's body once for each of `items`, or until it halts if the loop has no variable.
    async fn run_rounds(&mut self, definition: &'a Loop, items: &str, level: usize) -> Flow {
        let head = self.here.at;
        let mut items = items
            .split(' ')
            .filter(|word| !word.is_empty())
            .flat_map(variables::loop_items);

        for round in 1.. {
            self.here.at = head;
            if let Some(over) = &definition.over {
                let Some(item) = items.next() else { break };
                self.assign(Scope::My, over.variable.clone(), item)?;
            }

            self.here.callers.push(-round);
            let mut ending = self.take_turn().await;
            if ending.is_ok() {
                ending = self.run_statements(&definition.body, level).await;
            }
            self.here.callers.pop();
            ending?;
        }
        Ok(())
    }
}

/// Decodes `\n`, `\t` and `\\`, as only `[progress]` does.
fn decode_escapes(text: &str) -> String {
    let parts: Vec<String> = text
        .split(r"\\")
        .map(|part| part.replace(r"\n", "\n").replace(r"\t", "\t"))
        .collect();
    parts.join("\\")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_escaped_backslash_begins_no_escape() {
        assert_eq!(decode_escapes(r"a\nb\t\\n\x"), "a\nb\t\\n\\x");
    }
}

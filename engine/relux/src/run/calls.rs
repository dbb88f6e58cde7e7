//! Calls of the suite's functions, and of the built-ins that need no shell.

use std::cell::RefCell;

use relux_engine::Span;
use relux_model::log::Text;
use relux_terminal::Port;

use super::frame::{Frame, FrameKind, Scope};
use super::halt::{Flow, Halt};
use crate::builtin::{Builtin, ShellBuiltin};
use crate::program::{Callee, DefId, Purity};
use crate::syntax::ast::{Expr, Function};

impl Frame<'_> {
    /// Evaluates the arguments from left to right, and makes the call.
    pub(super) async fn call(&self, at: Span, name: &str, arguments: &[Expr]) -> Flow<String> {
        // A call among the arguments takes stack too.
        let deeper = Frame {
            depth: self.depth + 1,
            ..*self
        };
        let mut args = Vec::new();
        for argument in arguments {
            args.push(deeper.expr(argument).await?);
        }

        let purity = if self.active.is_none() || self.is_pure_function() {
            Purity::Pure
        } else {
            Purity::Impure
        };
        match self.program().callee(self.module, name, args.len(), purity) {
            Some(Callee::Defined(id, function)) => {
                self.call_function(at, name, id, function, &args).await
            }
            Some(Callee::Builtin(builtin)) => match builtin {
                Builtin::Shell(builtin) => {
                    if matches!(builtin, ShellBuiltin::MatchScreen) {
                        // A look at the screen is a check of the command that drew it.
                        self.active_shell(at)?.echoes.forget();
                    }
                    self.shell_builtin(at, builtin, &args).await
                }
                Builtin::Text(compute) => compute(&args).ok_or_else(|| self.value_too_large(at)),
                Builtin::Which => Ok(self.which(&args[0])),
                Builtin::AvailablePort => self.available_port(at),
            },
            None => Err(self.runtime_error(at, &format!("undefined function `{name}`"))),
        }
    }

    /// The path of a program on the caller's `PATH`, or "" if there is none.
    fn which(&self, program: &str) -> String {
        let context = self.interpreter.context;
        let search_path = context.caller.get("PATH").unwrap_or_default();
        let alias = context.alias.as_ref();
        let Some(mut path) =
            relux_terminal::which_through(alias, program, search_path, &context.cwd)
        else {
            return String::new();
        };
        if let Some(alias) = alias {
            path = alias.to_shown(&path);
        }
        path.to_string_lossy().into_owned()
    }

    /// The number of a free port, or "-1" if there is none. A test holds the port until it ends.
    fn available_port(&self, at: Span) -> Flow<String> {
        let range = self.interpreter.context.manifest.available_ports.range();
        let number = match self.interpreter.attempt {
            Some(attempt) => attempt.claim_port(range).map_err(Halt::host)?,
            None => {
                let port = Port::claim(range).map_err(Halt::host)?;
                port.map(|port| port.number())
            }
        };
        if number.is_none() {
            let message = "no port of `[available_ports]` is free, so this gives -1";
            self.warn(at, message.to_owned());
        }
        Ok(number.map_or(-1, i32::from).to_string())
    }

    async fn call_function(
        &self,
        at: Span,
        name: &str,
        id: DefId,
        function: &Function,
        args: &[String],
    ) -> Flow<String> {
        let mut scope = Scope::default();
        let mut logged_args = Vec::with_capacity(args.len());
        for (param, arg) in function.params.iter().zip(args) {
            scope.variables.insert(param.text.clone(), arg.clone());
            logged_args.push((param.text.as_str(), Text(arg)));
        }
        let scope = RefCell::new(scope);

        let kind = FrameKind::Call {
            name,
            params: &function.params,
            args,
            pure: function.pure,
        };
        // Only a call from a preamble or overlay sees the owner's environment.
        let env = match self.active {
            None => self.env,
            Some(_) => &self.interpreter.env,
        };
        let frame = Frame {
            module: self.program().module(id),
            scope: &scope,
            owner: None,
            env,
            ..self.enter(kind, at, logged_args)?
        };

        // A timeout or fail pattern that the function sets ends with it.
        let settings = self.active.map(|active| &active.shell.settings);
        let saved = settings.map(|settings| settings.borrow().clone());
        let mut value = frame.statements(&function.body).await;
        if value.is_ok() && self.interpreter.watches_idle_shells() {
            // This is the last chance to look for a fail pattern that the function has set.
            value = frame.check_fail_pattern(at).and(value);
        }
        if let Some(settings) = settings
            && let Some(saved) = saved
        {
            settings.replace(saved);
        }

        frame.leave(value.as_deref().unwrap_or(""));
        value
    }
}

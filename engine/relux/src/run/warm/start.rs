//! A `start` of a warm effect: finding or setting up its instance, and lending its shells to the
//! test.

use std::rc::Rc;

use relux_model::log::{Step, Text};

use super::WarmStack;
use crate::run::effects::{Exports, Instance, StartRequest};
use crate::run::frame::{Frame, ROOT_SPAN};
use crate::run::halt::{Flow, Halt, HostError};
use crate::run::owners::OwnerState;
use crate::run::shell::OpenShell;
use crate::syntax::ast::Name;

impl Frame<'_> {
    /// Starts an effect that the present test keeps warm.
    pub(in crate::run) async fn start_warm(
        &self,
        starter: &OwnerState,
        request: &StartRequest<'_>,
    ) -> Flow<Rc<Exports>> {
        let cache = self.interpreter.warm;
        let exclusive = cache.stack_lock.lock().await;
        let stack = self.stack_for(request).await?;

        // One warm effect that starts another is already running in the stack.
        if self.interpreter.is_warm() {
            let instance = self.claim_instance(&stack, request);
            drop(exclusive);
            instance.hold_for(starter);
            return self.set_up_once(&instance, request).await;
        }

        let interpreter = stack.interpreter(self.interpreter.context, cache);
        let in_stack = Frame {
            interpreter: &interpreter,
            log_span: ROOT_SPAN,
            ..*self
        };
        let instance = in_stack.claim_instance(&stack, request);
        drop(exclusive);

        let result = in_stack.set_up_once(&instance, request).await;
        if let Err(halt) = &result {
            stack.note_halt(halt);
        }
        self.record_warm_start(&stack, &instance, request.name, &result);
        if let Some(fault) = interpreter.teardown_fault.take() {
            return Err(Halt::Host(fault));
        }

        let exports = result?;
        for shell in exports.shells.values() {
            self.borrow_shell(shell, request.name)?;
        }
        Ok(exports)
    }

    /// The stack's instance for `request`, marked as in use with all that it depends on.
    fn claim_instance(&self, stack: &WarmStack, request: &StartRequest<'_>) -> Rc<Instance> {
        let instance = self.instance_for(&stack.instances, request);
        for used in instance.with_dependencies() {
            used.is_in_use.set(true);
        }
        instance
    }

    /// Points from the test's log to the stack's, and repeats a failure of the set-up there.
    fn record_warm_start(
        &self,
        stack: &WarmStack,
        instance: &Instance,
        effect: &Name,
        result: &Flow<Rc<Exports>>,
    ) {
        let step = Step::Warm {
            name: &effect.text,
            log_dir: &stack.log_dir.to_string(),
            reused: !instance.is_new.get(),
        };
        self.record(effect.span, step);

        if let Err(Halt::Failed(failure)) = result {
            let text = Text(&failure.summary);
            self.record(effect.span, Step::Failure { shell: None, text });
        }
    }

    /// Copies a warm shell's output to the test's log from now on, unless that has begun.
    fn borrow_shell(&self, shell: &OpenShell, effect: &Name) -> Flow<()> {
        if shell.lent_as.get().is_some() {
            return Ok(());
        }
        let log = &self.interpreter.attempt()?.log;
        let terminal = &shell.terminal;
        let (id, file) = log.add_shell(&shell.name, &effect.text);
        let cursor = terminal.output().cursor();
        terminal.begin_copy(&file, &log.rules).map_err(Halt::host)?;
        log.follow_output(id, cursor, terminal.output_length());
        shell.lent_as.set(Some(id));

        self.record(effect.span, Step::Spawn { shell: id });
        let ready = Step::Ready {
            shell: id,
            end: cursor,
        };
        self.record(effect.span, ready);
        Ok(())
    }

    /// The stack, with nothing left in it that is this effect under another overlay.
    async fn stack_for(&self, request: &StartRequest<'_>) -> Flow<Rc<WarmStack>> {
        let context = self.interpreter.context;
        let cache = self.interpreter.warm;
        let test = cache.test.borrow().clone().ok_or(HostError::NoTest)?;

        if let Some(stack) = cache.stack() {
            let same = stack.instances.get(&request.identity);
            let has_fitting = same.is_some_and(|instance| {
                instance.is_in_use.get() || instance.state.overlay == request.overlay
            });
            let is_stale = |instance: &Instance| {
                let is_same_effect = instance.state.id == request.identity.effect;
                !has_fitting && is_same_effect && !instance.is_in_use.get()
            };

            let instances = stack.instances.all();
            let has_stale = instances.iter().any(|instance| is_stale(instance));
            let is_in_use = instances.iter().any(|instance| instance.is_in_use.get());
            if has_stale && is_in_use {
                // This test needs the rest of the stack, so the stale instances go alone.
                stack.is_spoilt.set(true);
                stack.tear_down_where(context, cache, is_stale).await;
            }
            if !has_stale || is_in_use {
                stack.warm.replace(test.warm);
                return Ok(stack);
            }
        }

        cache.teardown(context).await;
        let attempt = self.interpreter.attempt()?;
        let stack = Rc::new(WarmStack::new(context, test, attempt, &request.name.text)?);
        cache.stack.replace(Some(stack.clone()));
        Ok(stack)
    }
}

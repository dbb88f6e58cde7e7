//! Tests and effect instances: the things that own variables, shells and other effects.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{LocalBoxFuture, join_all};
use relux_engine::{Env, Stop, clock};

use super::effects::{Exports, Instance, Overlay};
use super::frame::{ActiveShell, Frame, FrameKind, ROOT_SPAN, Scope};
use super::halt::{Flow, Halt, HostError};
use super::interpreter::Interpreter;
use super::shell::OpenShell;
use crate::program::DefId;
use crate::syntax::ast::{Owner, ShellBlock};

/// All that a running test or effect instance owns.
pub(super) struct OwnerState {
    /// Its definition.
    pub id: DefId,
    /// Its own overlay and those above it, as one.
    pub overlay: Overlay,
    /// The test's environment, with `overlay` on top.
    pub env: Env,
    /// The variables of its preamble.
    pub scope: RefCell<Scope>,
    /// The shells that it opened and has not closed, in that order.
    pub shells: RefCell<Vec<Rc<OpenShell>>>,
    /// Its variables in each shell. Each owner has its own, so a shell that is handed over starts
    /// with none.
    shell_scopes: RefCell<HashMap<*const OpenShell, Rc<RefCell<Scope>>>>,
    /// What the effects that it started expose, by their aliases.
    pub aliases: RefCell<BTreeMap<String, Rc<Exports>>>,
    /// The instances that it holds, and releases when it is torn down.
    pub dependencies: RefCell<Vec<Rc<Instance>>>,
    /// The time in its shell blocks. It is `None` unless its preamble and starts succeeded: only
    /// then is there anything for its cleanup to undo.
    pub own_time: Cell<Option<Duration>>,
}

impl OwnerState {
    /// The state of an owner that has not begun, with `overlay` on top of `test_env`.
    pub fn new(id: DefId, test_env: &Env, overlay: Overlay) -> Self {
        Self {
            id,
            env: test_env.with("an overlay", &overlay),
            overlay,
            scope: RefCell::default(),
            shells: RefCell::default(),
            shell_scopes: RefCell::default(),
            aliases: RefCell::default(),
            dependencies: RefCell::default(),
            own_time: Cell::new(None),
        }
    }

    /// The value of `alias.name`.
    pub fn exposed_variable(&self, alias: &str, name: &str) -> Option<String> {
        let aliases = self.aliases.borrow();
        aliases.get(alias)?.variables.get(name).cloned()
    }

    /// The shell that `alias.name`, or `name` alone, stands for here.
    pub fn shell(&self, alias: Option<&str>, name: &str) -> Option<Rc<OpenShell>> {
        let aliases = self.aliases.borrow();
        if let Some(alias) = alias {
            return aliases.get(alias)?.shells.get(name).cloned();
        }
        // The short form: an alias stands for its effect's only shell.
        if let Some(exports) = aliases.get(name)
            && exports.shells.len() == 1
        {
            return exports.shells.values().next().cloned();
        }

        let own = self.shells.borrow();
        own.iter().find(|shell| shell.name == name).cloned()
    }

    /// This owner's variables in `shell`.
    fn scope_in(&self, shell: &Rc<OpenShell>) -> Rc<RefCell<Scope>> {
        let mut scopes = self.shell_scopes.borrow_mut();
        scopes.entry(Rc::as_ptr(shell)).or_default().clone()
    }
}

impl<'a> Interpreter<'a> {
    /// The outermost frame of a test, or of a warm effect outside any test.
    pub(super) fn outermost_frame(
        &'a self,
        state: &'a OwnerState,
        stop: Option<&'a Stop>,
    ) -> Frame<'a> {
        let module = self.context.program.module(state.id);
        let name = &self.context.program.definition(state.id).name;
        let kind = if self.is_warm() {
            FrameKind::Effect(&name.text)
        } else {
            FrameKind::Test(&name.text)
        };
        Frame {
            interpreter: self,
            parent: None,
            kind,
            entered_from: &module.source,
            entered_at: name.span,
            depth: 0,
            log_span: ROOT_SPAN,
            module,
            scope: &state.scope,
            owner: Some(state),
            env: &state.env,
            active: None,
            stop,
        }
    }
}

impl<'a> Frame<'a> {
    /// The code of a test or effect instance.
    pub(super) fn definition_of(&self, state: &OwnerState) -> Result<&'a Owner, HostError> {
        let owner = self.program().owner(state.id);
        owner.ok_or(HostError::FunctionStarted)
    }

    /// This frame, moved into the code and variables of `state`.
    pub(super) fn within(self, state: &'a OwnerState) -> Self {
        Frame {
            module: self.program().module(state.id),
            scope: &state.scope,
            owner: Some(state),
            env: &state.env,
            ..self
        }
    }

    /// Runs all of a test or effect but its cleanup.
    pub(super) async fn set_up(&self, state: &OwnerState) -> Flow<()> {
        let owner = self.definition_of(state)?;
        self.statements(&owner.preamble).await?;
        self.start_all(state, owner).await?;

        let began = clock::now();
        let result = self.shell_blocks(state, &owner.shells).await;
        state.own_time.set(Some(clock::now() - began));
        result
    }

    async fn shell_blocks(&self, state: &OwnerState, blocks: &[ShellBlock]) -> Flow<()> {
        for block in blocks {
            if self.debugger_lets_run(block.span).await {
                self.shell_block(state, block).await?;
            }
        }
        Ok(())
    }

    async fn shell_block(&self, state: &OwnerState, block: &ShellBlock) -> Flow<()> {
        self.check_interrupted(block.span)?;
        let alias = block.alias.as_ref().map(|alias| alias.text.as_str());
        let name = &block.name.text;
        let existing = state.shell(alias, name);
        let full_name = match alias {
            Some(alias) if existing.is_none() => {
                return Err(self.not_exposed(state, block, alias));
            }
            Some(alias) => format!("{alias}.{name}"),
            None => name.clone(),
        };

        let frame = self.enter(FrameKind::Shell(&full_name), block.span, Vec::new())?;
        let result = frame.run_block(state, block, existing, &full_name).await;
        frame.leave("");
        result
    }

    /// The failure for a block whose `alias` gives no shell of its name.
    fn not_exposed(&self, state: &OwnerState, block: &ShellBlock, alias: &str) -> Halt {
        let message = if state.aliases.borrow().contains_key(alias) {
            let name = &block.name.text;
            format!("effect alias `{alias}` does not expose shell `{name}`")
        } else {
            format!("unknown effect alias `{alias}`; name the effect with `start … as {alias}`")
        };
        self.runtime_error(block.span, &message)
    }

    /// Runs a block's statements in the `existing` shell, or else in a new one.
    async fn run_block(
        &self,
        state: &OwnerState,
        block: &ShellBlock,
        existing: Option<Rc<OpenShell>>,
        full_name: &str,
    ) -> Flow<()> {
        let at = block.span;
        let is_new = existing.is_none();
        let shell = match existing {
            Some(shell) => shell,
            None => {
                let owner = self.program().name(state.id);
                let shell = self.spawn_shell(at, &block.name.text, owner).await?;
                state.shells.borrow_mut().push(shell.clone());
                shell
            }
        };

        let scope = state.scope_in(&shell);
        let _exclusive = shell.block_lock.lock().await;
        let frame = Frame {
            scope: &scope,
            active: Some(ActiveShell {
                shell: &shell,
                name: full_name,
            }),
            ..*self
        };
        if is_new {
            frame.set_prompt(at).await?;
        }
        let first_cursor = shell.terminal.output().cursor();
        frame.statements(&block.body).await?;

        // After the test's last block, only a warm shell has any failure left to explain.
        if shell.lent_as.get().is_some() || !self.ends_test(state, block)? {
            frame.note_job_left(at, first_cursor).await?;
        }
        Ok(())
    }

    /// Whether `block`, which this frame runs for `state`, is the last one of the test itself.
    fn ends_test(&self, state: &OwnerState, block: &ShellBlock) -> Flow<bool> {
        let is_in_test = self
            .parent
            .is_some_and(|parent| matches!(parent.kind, FrameKind::Test(_)));
        let last = self.definition_of(state)?.shells.last();
        Ok(is_in_test && last.is_some_and(|last| std::ptr::eq(last, block)))
    }

    /// Closes shells side by side.
    pub(super) async fn close_shells(&self, shells: Vec<Rc<OpenShell>>) {
        join_all(shells.iter().map(|shell| self.close_shell(shell))).await;
    }

    /// Closes an owner's shells, runs its cleanup, and then releases what it started.
    pub(super) fn tear_down<'f>(&'f self, state: &'f OwnerState) -> LocalBoxFuture<'f, ()> {
        Box::pin(async move {
            self.close_shells(state.shells.take()).await;
            if let Err(fault) = self.clean_up(state).await {
                self.interpreter.note_teardown_fault(fault);
            }
            self.release_all(&state.dependencies.take()).await;
        })
    }

    /// Lets go of instances, and tears down side by side those that nothing else holds.
    pub(super) async fn release_all(&self, instances: &[Rc<Instance>]) {
        join_all(instances.iter().map(|instance| self.release(instance))).await;
    }

    async fn release(&self, instance: &Instance) {
        instance.holders.update(|holders| holders - 1);
        if instance.holders.get() > 0 {
            return;
        }

        let state = &instance.state;
        let frame = Frame {
            kind: FrameKind::Effect(self.program().name(state.id)),
            ..self.within(state)
        };
        frame.tear_down(state).await;
    }
}

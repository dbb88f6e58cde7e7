//! Tests and effect instances: the things that own variables, shells and other effects.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{LocalBoxFuture, join_all};
use relux_engine::manifest::FailPatterns;
use relux_engine::{Env, Span, Stop, clock};

use super::effects::{Exports, Instance, Overlay};
use super::frame::{Frame, Scope, What};
use super::shell::Shell;
use super::{Flow, Halt, Run};
use crate::program::DefId;
use crate::syntax::ast::{Owner, ShellBlock};

pub(super) struct OwnerState {
    pub id: DefId,
    /// Its own overlay and those above it, as one. `env` is this on top of the test's.
    pub overlay: Overlay,
    env: Env,
    pub scope: RefCell<Scope>,
    /// The shells that it opened and has not closed, in that order.
    pub shells: RefCell<Vec<Rc<Shell>>>,
    /// Each owner has its own variables in a shell, so one that is handed over starts empty.
    shell_scopes: RefCell<HashMap<*const Shell, Rc<RefCell<Scope>>>>,
    pub aliases: RefCell<BTreeMap<String, Rc<Exports>>>,
    pub dependencies: RefCell<Vec<Rc<Instance>>>,
    /// The time in its shell blocks. `None` unless its preamble and starts succeeded: only then is there anything for
    /// its cleanup to undo.
    pub own_time: Cell<Option<Duration>>,
}

impl OwnerState {
    pub fn new(id: DefId, below: &Env, overlay: Overlay) -> Self {
        Self {
            id,
            env: below.with("an overlay", &overlay),
            overlay,
            scope: RefCell::default(),
            shells: RefCell::default(),
            shell_scopes: RefCell::default(),
            aliases: RefCell::default(),
            dependencies: RefCell::default(),
            own_time: Cell::new(None),
        }
    }

    pub fn exposed_variable(&self, alias: &str, name: &str) -> Option<String> {
        self.aliases
            .borrow()
            .get(alias)?
            .variables
            .get(name)
            .cloned()
    }

    /// The shell that `alias.name`, or `name` alone, stands for here.
    pub fn shell(&self, alias: Option<&str>, name: &str) -> Option<Rc<Shell>> {
        let aliases = self.aliases.borrow();
        match (alias, aliases.get(alias.unwrap_or(name))) {
            (Some(_), exports) => exports?.shells.get(name).cloned(),
            // The short form: an alias stands for its effect's only shell.
            (None, Some(exports)) if exports.shells.len() == 1 => {
                exports.shells.values().next().cloned()
            }
            (None, _) => self
                .shells
                .borrow()
                .iter()
                .find(|shell| shell.name == name)
                .cloned(),
        }
    }
}

impl<'a> Run<'a> {
    /// The outermost frame of a test, or of a warm effect outside any test.
    pub(super) fn frame_of(&'a self, state: &'a OwnerState, stop: Option<&'a Stop>) -> Frame<'a> {
        let (definition, module) = (
            self.context.program.definition(state.id),
            self.context.program.module(state.id),
        );
        let name = &definition.name;
        Frame {
            run: self,
            parent: None,
            what: if self.stack.is_some() {
                What::Effect(&name.text)
            } else {
                What::Test(&name.text)
            },
            entered_at: (&module.source, name.span),
            depth: 0,
            log_span: 0,
            module,
            scope: &state.scope,
            owner: Some(state),
            env: &state.env,
            shell: None,
            stop,
        }
    }

    pub(super) async fn test(&self, id: DefId, stop: &Stop) -> Flow<()> {
        let state = OwnerState::new(id, &self.env, Overlay::new());
        let frame = self.frame_of(&state, Some(stop));
        let result = frame
            .set_up(&state)
            .await
            .and_then(|()| frame.check_unwatched_shells(&state));
        frame.linger_if_failed(&result).await;
        Frame {
            stop: None,
            ..frame
        }
        .tear_down(&state)
        .await;
        result
    }
}

impl<'a> Frame<'a> {
    pub(super) fn definition_of(&self, state: &OwnerState) -> Flow<&'a Owner> {
        self.run
            .context
            .program
            .owner(state.id)
            .ok_or_else(|| Halt::Host("a function cannot be started".to_owned()))
    }

    /// This frame, moved into the code and variables of `state`.
    pub(super) fn within(self, state: &'a OwnerState) -> Self {
        let module = self.run.context.program.module(state.id);
        Frame {
            module,
            scope: &state.scope,
            owner: Some(state),
            env: &state.env,
            ..self
        }
    }

    pub(super) async fn set_up(&self, state: &OwnerState) -> Flow<()> {
        let owner = self.definition_of(state)?;
        self.statements(&owner.preamble).await?;
        self.start_all(state, owner).await?;
        let (began, mut result) = (clock::now(), Ok(()));
        for block in &owner.shells {
            result = self.shell_block(state, block).await;
            if result.is_err() {
                break;
            }
        }
        state.own_time.set(Some(clock::now() - began));
        result
    }

    /// With `fail_patterns = "always"`, output that arrived during the last statement counts too.
    fn check_unwatched_shells(&self, test: &OwnerState) -> Flow<()> {
        if self.run.context.manifest.run.fail_patterns == FailPatterns::Always {
            let instances = [self.run.instances.all(), self.run.keeper.instances()].concat();
            for state in instances
                .iter()
                .map(|instance| &instance.state)
                .chain([test])
            {
                for shell in state.shells.borrow().iter() {
                    shell.terminal.catch_up();
                    shell.sound(&self.run.keeper.alarm);
                }
            }
        }
        let hit = self.run.keeper.alarm.borrow().clone();
        hit.map_or(Ok(()), |hit| {
            Err(self.fail_pattern_matched(self.entered_at.1, &hit))
        })
    }

    async fn shell_block(&self, state: &OwnerState, block: &ShellBlock) -> Flow<()> {
        let (at, alias, name) = (
            block.span,
            block.alias.as_ref().map(|it| &*it.text),
            &block.name.text,
        );
        if !self.may_run(at).await {
            return Ok(());
        }
        self.check_interrupted(at)?;
        let known = state.shell(alias, name);
        if let (None, Some(alias)) = (&known, alias) {
            return Err(self.runtime_error(
                at,
                match state.aliases.borrow().contains_key(alias) {
                    true => format!("effect alias `{alias}` does not expose shell `{name}`"),
                    false => format!(
                        "unknown effect alias `{alias}`; name the effect with `start … as {alias}`"
                    ),
                },
            ));
        }
        let full_name = alias.map_or(name.clone(), |alias| format!("{alias}.{name}"));
        let frame = self.enter(What::Shell(&full_name), at, Vec::new())?;
        let result = async {
            let shell = match &known {
                Some(shell) => shell.clone(),
                None => frame.open_shell(state, at, name).await?,
            };
            let scope = state
                .shell_scopes
                .borrow_mut()
                .entry(Rc::as_ptr(&shell))
                .or_default()
                .clone();
            let _turn = shell.turn.lock().await;
            let frame = Frame {
                scope: &scope,
                shell: Some((&shell, &full_name)),
                ..frame
            };
            if known.is_none() {
                frame.greet(at).await?;
            }
            frame.statements(&block.body).await
        };
        let result = result.await;
        frame.leave("");
        result.map(drop)
    }

    pub(super) async fn open_shell(
        &self,
        state: &OwnerState,
        at: Span,
        name: &str,
    ) -> Flow<Rc<Shell>> {
        let owner = &self.run.context.program.definition(state.id).name.text;
        let shell = self.spawn_shell(at, name, owner).await?;
        state.shells.borrow_mut().push(shell.clone());
        Ok(shell)
    }

    pub(super) async fn close_shells(&self, state: &OwnerState) {
        join_all(
            state
                .shells
                .take()
                .iter()
                .map(|shell| self.close_shell(shell)),
        )
        .await;
    }

    /// Closes an owner's shells, runs its cleanup, and then releases what it started.
    fn tear_down<'f>(&'f self, state: &'f OwnerState) -> LocalBoxFuture<'f, ()> {
        Box::pin(async move {
            self.close_shells(state).await;
            if let Err(Halt::Host(fault)) = self.clean_up(state).await {
                self.run.fault.borrow_mut().get_or_insert(fault);
            }
            self.release(&state.dependencies.take()).await;
        })
    }

    /// Lets go of instances, and tears down those that nothing else holds.
    pub(super) async fn release(&self, instances: &[Rc<Instance>]) {
        let release = async |instance: &Rc<Instance>| {
            if instance.holders.replace(instance.holders.get() - 1) == 1 {
                let name = &self.run.context.program.definition(instance.state.id).name;
                let frame = Frame {
                    what: What::Effect(&name.text),
                    ..self.within(&instance.state)
                };
                frame.tear_down(&instance.state).await;
            }
        };
        join_all(instances.iter().map(release)).await;
    }
}

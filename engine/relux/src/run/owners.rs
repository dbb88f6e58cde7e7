//! Tests and effect instances: the things that own variables, shells and other effects.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use futures_util::future::{LocalBoxFuture, join_all};
use relux_engine::manifest::FailPatterns;
use relux_engine::{Env, Span, Stop};
use relux_protocol::log::{ShellId, Text};
use tokio::sync::{OnceCell, SetOnce};

use super::frame::{Frame, Scope, What};
use super::shell::Shell;
use super::{Flow, Halt, Run};
use crate::check::awaited_siblings;
use crate::dialect::Dialect;
use crate::program::DefId;
use crate::syntax::ast::{ExportKind, Owner, ShellBlock, Start};

/// A test's effect instances, by definition and the values of their `expect`ed names.
pub(super) type Instances = HashMap<(DefId, Vec<String>), Rc<Instance>>;

pub(super) struct Instance {
    state: OwnerState,
    /// Set by the first start to arrive. The others wait for it, and share its failure.
    set_up: OnceCell<Flow<Rc<Exports>>>,
    /// The starts that have not yet released it.
    starters: Cell<usize>,
}

#[derive(Default)]
struct Exports {
    shells: BTreeMap<String, Rc<Shell>>,
    variables: BTreeMap<String, String>,
}

pub(super) struct OwnerState {
    id: DefId,
    env: Env,
    pub scope: RefCell<Scope>,
    /// The shells that it opened and has not closed, in that order.
    shells: RefCell<Vec<Rc<Shell>>>,
    /// Each owner has its own variables in a shell, so one that is handed over starts empty.
    shell_scopes: RefCell<HashMap<ShellId, Rc<RefCell<Scope>>>>,
    aliases: RefCell<BTreeMap<String, Rc<Exports>>>,
    dependencies: RefCell<Vec<Rc<Instance>>>,
    /// Whether its preamble and starts succeeded. Only then is there anything for its cleanup to undo.
    began: Cell<bool>,
}

impl OwnerState {
    fn new(id: DefId, env: Env) -> Self {
        Self {
            id,
            env,
            scope: RefCell::default(),
            shells: RefCell::default(),
            shell_scopes: RefCell::default(),
            aliases: RefCell::default(),
            dependencies: RefCell::default(),
            began: Cell::new(false),
        }
    }

    pub fn exposed_variable(&self, alias: &str, name: &str) -> Option<String> {
        self.aliases.borrow().get(alias)?.variables.get(name).cloned()
    }

    /// The shell that `alias.name`, or `name` alone, stands for here.
    fn shell(&self, alias: Option<&str>, name: &str) -> Option<Rc<Shell>> {
        let aliases = self.aliases.borrow();
        match (alias, aliases.get(alias.unwrap_or(name))) {
            (Some(_), exports) => exports?.shells.get(name).cloned(),
            // The short form: an alias stands for its effect's only shell.
            (None, Some(exports)) if exports.shells.len() == 1 => exports.shells.values().next().cloned(),
            (None, _) => self.shells.borrow().iter().find(|shell| shell.name == name).cloned(),
        }
    }
}

impl Run<'_> {
    pub(super) async fn test(&self, id: DefId, stop: &Stop) -> Flow<()> {
        let (state, program) = (OwnerState::new(id, self.env.clone()), &self.context.program);
        let (name, module) = (&program.definition(id).name, program.module(id));
        let frame = Frame {
            run: self,
            parent: None,
            what: What::Test(&name.text),
            entered_at: (&module.source, name.span),
            depth: 0,
            log_span: 0,
            module,
            scope: &state.scope,
            owner: Some(&state),
            env: &state.env,
            shell: None,
            stop: Some(stop),
        };
        let result = frame.set_up(&state).await.and_then(|()| frame.check_unwatched_shells(&state, name.span));
        Frame { stop: None, ..frame }.tear_down(&state).await;
        result
    }
}

impl<'a> Frame<'a> {
    fn definition_of(&self, state: &OwnerState) -> Flow<&'a Owner> {
        self.run.context.program.owner(state.id).ok_or_else(|| Halt::Host("a function cannot be started".to_owned()))
    }

    /// This frame, moved into the code and variables of `state`.
    fn within(self, state: &'a OwnerState) -> Self {
        let module = self.run.context.program.module(state.id);
        Frame { module, scope: &state.scope, owner: Some(state), env: &state.env, ..self }
    }

    async fn set_up(&self, state: &OwnerState) -> Flow<()> {
        let owner = self.definition_of(state)?;
        self.statements(&owner.preamble).await?;
        self.start_all(state, owner).await?;
        state.began.set(true);
        for block in &owner.shells {
            self.shell_block(state, block).await?;
        }
        Ok(())
    }

    /// With `fail_patterns = "always"`, output that arrived during the last statement counts too.
    fn check_unwatched_shells(&self, test: &OwnerState, at: Span) -> Flow<()> {
        if self.run.context.manifest.run.fail_patterns == FailPatterns::Always {
            let instances = self.run.instances.borrow();
            for state in instances.values().map(|instance| &instance.state).chain([test]) {
                for shell in state.shells.borrow().iter() {
                    shell.terminal.catch_up();
                    shell.sound(&self.run.alarm);
                }
            }
        }
        self.run.alarm.borrow().as_ref().map_or(Ok(()), |hit| Err(self.fail_pattern_matched(at, hit)))
    }

    async fn start_all(&self, state: &OwnerState, owner: &Owner) -> Flow<()> {
        let publish = |start: &Start, exports: Rc<Exports>| {
            state.aliases.borrow_mut().extend(start.alias.as_ref().map(|alias| (alias.text.clone(), exports)));
        };
        if self.module.dialect.follows_04() {
            for start in &owner.starts {
                publish(start, self.start(state, start).await?);
            }
            return Ok(());
        }
        // For each start: its exports, once it has finished, or `None` if it failed or never began.
        let finished: Vec<SetOnce<Option<Rc<Exports>>>> = owner.starts.iter().map(|_| SetOnce::new()).collect();
        let start_when_ready = async |start: &Start| {
            let siblings =
                if self.module.dialect == Dialect::V08 { awaited_siblings(owner, start) } else { Vec::new() };
            for (sibling, _) in siblings {
                let Some(exports) = finished[sibling].wait().await else { return Ok(None) };
                publish(&owner.starts[sibling], exports.clone());
            }
            self.start(state, start).await.map(Some)
        };
        let results = join_all(owner.starts.iter().zip(&finished).map(async |(start, finished)| {
            let result = start_when_ready(start).await;
            let _ = finished.set(result.as_ref().ok().cloned().flatten());
            result
        }));
        for (start, result) in owner.starts.iter().zip(results.await) {
            result?.into_iter().for_each(|exports| publish(start, exports));
        }
        Ok(())
    }

    fn start<'f>(&'f self, starter: &'f OwnerState, start: &'f Start) -> LocalBoxFuture<'f, Flow<Rc<Exports>>> {
        Box::pin(async move {
            let (at, name) = (start.effect.span, &start.effect.text);
            let undefined = || self.runtime_error(at, format!("undefined effect `{name}`"));
            let (id, effect) = self.run.context.program.effect(self.module, start).ok_or_else(undefined)?;
            let mut overlay = BTreeMap::new();
            for (key, value) in &start.overlay {
                overlay.insert(key.text.as_str(), self.expr(value).await?);
            }
            let identity =
                effect.expects.iter().map(|it| overlay.get(&*it.text).cloned().unwrap_or_default()).collect();
            let create = || {
                let state = OwnerState::new(id, self.env.with("an overlay", overlay.iter()));
                Rc::new(Instance { state, set_up: OnceCell::new(), starters: Cell::new(0) })
            };
            let instance = self.run.instances.borrow_mut().entry((id, identity)).or_insert_with(create).clone();
            instance.starters.update(|starters| starters + 1);
            starter.dependencies.borrow_mut().push(instance.clone());

            let set_up = async || {
                let args = overlay.iter().map(|(key, value)| (*key, Text(value))).collect();
                let frame = self.enter(What::Effect(name), at, args)?.within(&instance.state);
                let exports = async {
                    frame.set_up(&instance.state).await?;
                    frame.export(&instance.state).await
                }
                .await;
                frame.leave("");
                exports
            };
            instance.set_up.get_or_init(set_up).await.clone()
        })
    }

    /// Collects what an effect exposes, and closes its other shells.
    async fn export(&self, state: &OwnerState) -> Flow<Rc<Exports>> {
        let mut exports = Exports::default();
        for export in self.run.context.program.exports(state.id) {
            let (from, inner, name) = (export.from.map(|it| &*it.text), &export.inner.text, export.name.text.clone());
            let missing = || self.runtime_error(export.inner.span, format!("there is no `{inner}` to expose"));
            match (export.kind, from) {
                (ExportKind::Shell, _) => {
                    exports.shells.insert(name, state.shell(from, inner).ok_or_else(missing)?);
                }
                (ExportKind::Variable, Some(alias)) => {
                    exports.variables.insert(name, state.exposed_variable(alias, inner).ok_or_else(missing)?);
                }
                (ExportKind::Variable, None) => {
                    let value = state.scope.borrow().variables.get(inner).cloned();
                    exports.variables.insert(name, value.ok_or_else(missing)?);
                }
            }
        }
        let is_exposed = |shell: &Rc<Shell>| exports.shells.values().any(|exposed| Rc::ptr_eq(exposed, shell));
        let (kept, hidden): (Vec<_>, Vec<_>) = state.shells.take().into_iter().partition(is_exposed);
        state.shells.replace(kept);
        join_all(hidden.iter().map(|shell| self.close_shell(shell))).await;
        Ok(Rc::new(exports))
    }

    async fn shell_block(&self, state: &OwnerState, block: &ShellBlock) -> Flow<()> {
        let (at, alias, name) = (block.span, block.alias.as_ref().map(|it| &*it.text), &block.name.text);
        self.check_interrupted(at)?;
        let known = state.shell(alias, name);
        if let (None, Some(alias)) = (&known, alias) {
            return Err(self.runtime_error(
                at,
                match state.aliases.borrow().contains_key(alias) {
                    true => format!("effect alias `{alias}` does not expose shell `{name}`"),
                    false => format!("unknown effect alias `{alias}`; name the effect with `start … as {alias}`"),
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
            let scope = state.shell_scopes.borrow_mut().entry(shell.id).or_default().clone();
            let _turn = shell.turn.lock().await;
            let frame = Frame { scope: &scope, shell: Some((&shell, &full_name)), ..frame };
            if known.is_none() {
                frame.greet(at).await?;
            }
            frame.statements(&block.body).await
        };
        let result = result.await;
        frame.leave("");
        result.map(drop)
    }

    async fn open_shell(&self, state: &OwnerState, at: Span, name: &str) -> Flow<Rc<Shell>> {
        let owner = &self.run.context.program.definition(state.id).name.text;
        let shell = self.spawn_shell(at, name, owner).await?;
        state.shells.borrow_mut().push(shell.clone());
        Ok(shell)
    }

    async fn close_shells(&self, state: &OwnerState) {
        join_all(state.shells.take().iter().map(|shell| self.close_shell(shell))).await;
    }

    /// Closes an owner's shells, runs its cleanup, and then releases what it started.
    fn tear_down<'f>(&'f self, state: &'f OwnerState) -> LocalBoxFuture<'f, ()> {
        Box::pin(async move {
            self.close_shells(state).await;
            if let Err(Halt::Host(fault)) = self.clean_up(state).await {
                self.run.fault.borrow_mut().get_or_insert(fault);
            }
            let release = async |instance: &Rc<Instance>| {
                if instance.starters.replace(instance.starters.get() - 1) == 1 {
                    let name = &self.run.context.program.definition(instance.state.id).name;
                    let frame = Frame { what: What::Effect(&name.text), ..self.within(&instance.state) };
                    frame.tear_down(&instance.state).await;
                }
            };
            join_all(state.dependencies.take().iter().map(release)).await;
        })
    }

    async fn clean_up(&self, state: &OwnerState) -> Flow<()> {
        let Some(cleanup) = self.definition_of(state)?.cleanup.as_ref().filter(|_| state.began.get()) else {
            return Ok(());
        };
        let (at, owner) = (cleanup.span, &self.run.context.program.definition(state.id).name.text);
        let frame = self.enter(What::Cleanup, at, vec![("of", Text(owner))])?;
        let result = async {
            let (shell, scope) = (frame.open_shell(state, at, "cleanup").await?, RefCell::default());
            let frame = Frame { scope: &scope, shell: Some((&shell, "cleanup")), ..frame };
            frame.greet(at).await?;
            let ran = frame.statements(&cleanup.body).await;
            ran.and(frame.let_finish(at).await)
        };
        let result = result.await;
        if let Err(Halt::Failed(failure)) = &result {
            let line = failure.location.as_ref().map_or(String::new(), |it| format!(" at {}:{}", it.file, it.line));
            let why = failure.notes.first().map_or(String::new(), |note| format!(" ({note})"));
            let message = format!("the cleanup of `{owner}` failed{line}: {}{why}", failure.summary);
            self.run.attempt()?.log.warn(frame.log_span, None, message);
        }
        frame.close_shells(state).await;
        frame.leave("");
        result
    }
}

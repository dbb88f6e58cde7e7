//! Starting effects: overlays, sharing, and what an instance exposes.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use futures_util::future::{LocalBoxFuture, join_all};
use relux_model::log::Text;
use tokio::sync::{OnceCell, SetOnce};

use super::frame::{Frame, FrameKind};
use super::halt::Flow;
use super::owners::OwnerState;
use super::shell::OpenShell;
use crate::dialect::Dialect;
use crate::program::DefId;
use crate::syntax::ast::{ExportKind, Name, Owner, Start};

/// The variables that starts add to an effect's environment.
pub(super) type Overlay = BTreeMap<String, String>;

/// What two starts must agree on to share one instance.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Identity {
    /// The effect.
    pub effect: DefId,
    /// The values that the start's own overlay gives the effect's `expect`ed names.
    expected: Vec<String>,
}

/// One running copy of an effect.
pub(super) struct Instance {
    /// The starts that it serves.
    pub identity: Identity,
    /// Its variables, shells and dependencies.
    pub state: OwnerState,
    /// The result of its set-up, which the first start to arrive runs. The others wait for it, and
    /// share its failure.
    set_up: OnceCell<Flow<Rc<Exports>>>,
    /// The number of starts that have not yet released it. The stack of a warm one counts too.
    pub holders: Cell<usize>,
    /// For a warm instance, whether the present test has started it, directly or not.
    pub is_in_use: Cell<bool>,
    /// For a warm instance, whether the present test was the first to start it.
    pub is_new: Cell<bool>,
}

impl Instance {
    /// Keeps this instance alive until `starter` is torn down.
    pub fn hold_for(self: &Rc<Self>, starter: &OwnerState) {
        self.holders.update(|holders| holders + 1);
        starter.dependencies.borrow_mut().push(self.clone());
    }

    /// This instance, and all that it has started, directly or not.
    pub fn with_dependencies(self: &Rc<Self>) -> Vec<Rc<Self>> {
        let mut all = vec![self.clone()];
        let mut next = 0;
        while let Some(instance) = all.get(next).cloned() {
            for dependency in instance.state.dependencies.borrow().iter() {
                if !all.iter().any(|known| Rc::ptr_eq(known, dependency)) {
                    all.push(dependency.clone());
                }
            }
            next += 1;
        }
        all
    }
}

/// A set of instances, in the order of their first starts.
#[derive(Default)]
pub(super) struct Instances(RefCell<Vec<Rc<Instance>>>);

impl Instances {
    /// A copy of the list, which may be held across a wait.
    pub fn all(&self) -> Vec<Rc<Instance>> {
        self.0.borrow().clone()
    }

    /// The instance with this identity.
    pub fn get(&self, identity: &Identity) -> Option<Rc<Instance>> {
        let instances = self.0.borrow();
        instances
            .iter()
            .find(|instance| instance.identity == *identity)
            .cloned()
    }

    /// Takes out the instances that `picks` chooses.
    pub fn remove(&self, picks: impl Fn(&Rc<Instance>) -> bool) -> Vec<Rc<Instance>> {
        let mut instances = self.0.borrow_mut();
        instances
            .extract_if(.., |instance| picks(instance))
            .collect()
    }
}

/// All that an instance publishes, by the names that it is exposed under.
#[derive(Default)]
pub(super) struct Exports {
    /// The shells.
    pub shells: BTreeMap<String, Rc<OpenShell>>,
    /// The values that the variables had at the end of set-up.
    pub variables: BTreeMap<String, String>,
}

/// A `start`, with its overlay evaluated.
pub(super) struct StartRequest<'a> {
    /// The effect's name in the `start` line.
    pub name: &'a Name,
    /// The instance that it asks for.
    pub identity: Identity,
    own_overlay: Overlay,
    /// Its own overlay, on top of the one that it inherits from its starter.
    pub overlay: Overlay,
}

/// The end of one of several starts that run side by side: its exports, or `None` if it failed or
/// never began.
type Finished = SetOnce<Option<Rc<Exports>>>;

/// Makes the exports of `start` known to `starter` under its alias, if it has one.
fn bind_alias(starter: &OwnerState, start: &Start, exports: Rc<Exports>) {
    if let Some(alias) = &start.alias {
        let mut aliases = starter.aliases.borrow_mut();
        aliases.insert(alias.text.clone(), exports);
    }
}

impl Frame<'_> {
    /// Runs the `start` lines of a test or effect: in order in 0.4, and later side by side.
    pub(super) async fn start_all(&self, state: &OwnerState, owner: &Owner) -> Flow<()> {
        if self.module.dialect.follows_04() {
            for start in &owner.starts {
                bind_alias(state, start, self.start(state, start).await?);
            }
            return Ok(());
        }

        let finished: Vec<Finished> = owner.starts.iter().map(|_| SetOnce::new()).collect();
        let starts = owner.starts.iter().zip(&finished);
        let results = join_all(starts.map(async |(start, own_end)| {
            let result = self.start_when_ready(state, owner, start, &finished).await;
            let exports = result.clone().unwrap_or(None);
            // Only this start sets its cell, so that cannot fail.
            let _ = own_end.set(exports);
            result
        }))
        .await;

        for (start, result) in owner.starts.iter().zip(results) {
            if let Some(exports) = result? {
                bind_alias(state, start, exports);
            }
        }
        Ok(())
    }

    /// Starts an effect once the siblings whose variables its overlay reads have finished. It
    /// returns `None` if one of them has failed, which then fails the starter.
    async fn start_when_ready(
        &self,
        state: &OwnerState,
        owner: &Owner,
        start: &Start,
        finished: &[Finished],
    ) -> Flow<Option<Rc<Exports>>> {
        if self.module.dialect == Dialect::V08 {
            for read in owner.sibling_reads(start) {
                let Some(exports) = finished[read.sibling].wait().await else {
                    return Ok(None);
                };
                bind_alias(state, &owner.starts[read.sibling], exports.clone());
            }
        }
        self.start(state, start).await.map(Some)
    }

    fn start<'f>(
        &'f self,
        starter: &'f OwnerState,
        start: &'f Start,
    ) -> LocalBoxFuture<'f, Flow<Rc<Exports>>> {
        Box::pin(async move {
            let request = self.evaluate_start(starter, start).await?;
            if self.interpreter.warm.keeps(request.identity.effect) {
                return self.start_warm(starter, &request).await;
            }

            let instance = self.instance_for(&self.interpreter.instances, &request);
            instance.hold_for(starter);
            self.set_up_once(&instance, &request).await
        })
    }

    async fn evaluate_start<'s>(
        &self,
        starter: &OwnerState,
        start: &'s Start,
    ) -> Flow<StartRequest<'s>> {
        let name = &start.effect;
        let Some((effect, definition)) = self.program().effect(self.module, start) else {
            let message = format!("undefined effect `{}`", name.text);
            return Err(self.runtime_error(name.span, &message));
        };

        let mut own_overlay = Overlay::new();
        for entry in &start.overlay {
            own_overlay.insert(entry.key.text.clone(), self.expr(&entry.value).await?);
        }
        let mut overlay = starter.overlay.clone();
        overlay.extend(own_overlay.clone());

        // A name that the start leaves to its surroundings counts as empty.
        let value_of = |name: &Name| own_overlay.get(&name.text).cloned().unwrap_or_default();
        let expected = definition.expects.iter().map(value_of).collect();
        Ok(StartRequest {
            name,
            identity: Identity { effect, expected },
            own_overlay,
            overlay,
        })
    }

    /// The one among `instances` that serves `request`. It adds a new one if there is none.
    pub(super) fn instance_for(
        &self,
        instances: &Instances,
        request: &StartRequest<'_>,
    ) -> Rc<Instance> {
        if let Some(existing) = instances.get(&request.identity) {
            self.warn_of_lost_values(&existing, request);
            return existing;
        }

        let identity = request.identity.clone();
        let overlay = request.overlay.clone();
        let is_held_by_stack = self.interpreter.is_warm();
        let env = match self.interpreter.stack {
            Some(stack) => stack.env_for_new_instance(),
            None => self.interpreter.env.clone(),
        };
        let instance = Rc::new(Instance {
            state: OwnerState::new(identity.effect, &env, overlay),
            identity,
            set_up: OnceCell::new(),
            holders: Cell::new(usize::from(is_held_by_stack)),
            is_in_use: Cell::new(true),
            is_new: Cell::new(true),
        });
        instances.0.borrow_mut().push(instance.clone());
        instance
    }

    /// Warns if `request` gives its effect a value that the `shared` instance, which another start
    /// has made, does not have.
    fn warn_of_lost_values(&self, shared: &Instance, request: &StartRequest<'_>) {
        let expects = self.program().expects(request.identity.effect);
        let expected = expects.iter().map(|name| &name.text);
        for key in request.own_overlay.keys().chain(expected) {
            if let Some(wanted) = request.overlay.get(key)
                && shared.state.env.get(key) != Some(wanted.as_ref())
            {
                let Name { text: effect, span } = request.name;
                let message = format!(
                    "this start shares an instance of `{effect}` that has another `{key}`; for one \
                     of its own, `expect {key}` in the effect, and pass it in this start's overlay"
                );
                self.warn(*span, message);
            }
        }
    }

    /// Warns of each `expect`ed name that has no value. The checker lets a starter's variable of
    /// that name pass, though only an overlay hands it on.
    fn warn_of_unset_expects(&self, state: &OwnerState, start: &Name) {
        for Name { text: name, .. } in self.program().expects(state.id) {
            if state.env.get(name).is_none() {
                let effect = &start.text;
                let message = format!(
                    "effect `{effect}` expects `{name}`, and gets no value; a variable reaches it \
                     only through an overlay, as in `start {effect} {{ {name} }}`"
                );
                self.warn(start.span, message);
            }
        }
    }

    /// Sets an instance up, or waits for the start that is doing so.
    pub(super) async fn set_up_once(
        &self,
        instance: &Instance,
        request: &StartRequest<'_>,
    ) -> Flow<Rc<Exports>> {
        let set_up = || self.set_up_effect(&instance.state, request);
        instance.set_up.get_or_init(set_up).await.clone()
    }

    async fn set_up_effect(
        &self,
        state: &OwnerState,
        request: &StartRequest<'_>,
    ) -> Flow<Rc<Exports>> {
        self.warn_of_unset_expects(state, request.name);
        let Name { text: name, span } = request.name;
        let args = request
            .own_overlay
            .iter()
            .map(|(key, value)| (key.as_str(), Text(value)))
            .collect();
        let frame = self.enter(FrameKind::Effect(name), *span, args)?;
        let frame = frame.within(state);

        let exports = frame.set_up_and_export(state).await;
        frame.leave("");
        exports
    }

    async fn set_up_and_export(&self, state: &OwnerState) -> Flow<Rc<Exports>> {
        self.set_up(state).await?;
        let exports = self.exports(state)?;
        self.close_hidden_shells(state, &exports).await;
        if self.interpreter.is_warm() {
            self.take_snapshots(state).await;
        }
        Ok(Rc::new(exports))
    }

    /// Collects what an effect exposes.
    fn exports(&self, state: &OwnerState) -> Flow<Exports> {
        let mut exports = Exports::default();
        for export in self.program().exports(state.id) {
            let from = export.from.map(|alias| alias.text.as_str());
            let inner = &export.inner.text;
            let name = export.name.text.clone();
            let missing = || {
                let message = format!("there is no `{inner}` to expose");
                self.runtime_error(export.inner.span, &message)
            };

            match export.kind {
                ExportKind::Shell => {
                    let shell = state.shell(from, inner).ok_or_else(missing)?;
                    exports.shells.insert(name, shell);
                }
                ExportKind::Variable => {
                    let value = match from {
                        Some(alias) => state.exposed_variable(alias, inner),
                        None => state.scope.borrow().variables.get(inner).cloned(),
                    };
                    exports.variables.insert(name, value.ok_or_else(missing)?);
                }
            }
        }
        Ok(exports)
    }

    /// Closes the shells of an effect that it does not expose.
    async fn close_hidden_shells(&self, state: &OwnerState, exports: &Exports) {
        let is_exposed = |shell: &Rc<OpenShell>| {
            let mut exposed = exports.shells.values();
            exposed.any(|other| Rc::ptr_eq(other, shell))
        };
        let (exposed, hidden) = state.shells.take().into_iter().partition(is_exposed);
        state.shells.replace(exposed);
        self.close_shells(hidden).await;
    }
}

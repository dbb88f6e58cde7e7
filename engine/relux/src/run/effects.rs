//! Starting effects: overlays, sharing, and what an instance exposes.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use futures_util::future::{LocalBoxFuture, join_all};
use relux_model::log::Text;
use tokio::sync::{OnceCell, SetOnce};

use super::Flow;
use super::frame::{Frame, What};
use super::owners::OwnerState;
use super::shell::Shell;
use crate::check::awaited_siblings;
use crate::dialect::Dialect;
use crate::program::DefId;
use crate::syntax::ast::{ExportKind, Name, Owner, Start};

pub(super) type Overlay = BTreeMap<String, String>;

/// An effect, and the values that a start's own overlay gives its `expect`ed names.
pub(super) type Identity = (DefId, Vec<String>);

pub(super) struct Instance {
    pub identity: Identity,
    pub state: OwnerState,
    /// Set by the first start to arrive. The others wait for it, and share its failure.
    pub set_up: OnceCell<Flow<Rc<Exports>>>,
    /// The starts that have not yet released it, and for a warm one its stack.
    pub holders: Cell<usize>,
    /// For a warm one: whether the present test has started it, directly or not, and whether it was the first to.
    pub is_in_use: Cell<bool>,
    pub is_new: Cell<bool>,
}

/// In the order of their first starts.
#[derive(Default)]
pub(super) struct Instances(pub RefCell<Vec<Rc<Instance>>>);

impl Instances {
    pub fn all(&self) -> Vec<Rc<Instance>> {
        self.0.borrow().clone()
    }

    pub fn get(&self, identity: &Identity) -> Option<Rc<Instance>> {
        self.0
            .borrow()
            .iter()
            .find(|instance| instance.identity == *identity)
            .cloned()
    }
}

#[derive(Default)]
pub(super) struct Exports {
    pub shells: BTreeMap<String, Rc<Shell>>,
    pub variables: BTreeMap<String, String>,
}

/// A `start`, with its overlay evaluated.
pub(super) struct Request<'a> {
    pub name: &'a Name,
    pub identity: Identity,
    own_overlay: Overlay,
    /// With what it inherits.
    pub overlay: Overlay,
}

impl Frame<'_> {
    pub(super) async fn start_all(&self, state: &OwnerState, owner: &Owner) -> Flow<()> {
        let publish = |start: &Start, exports: Rc<Exports>| {
            state.aliases.borrow_mut().extend(
                start
                    .alias
                    .as_ref()
                    .map(|alias| (alias.text.clone(), exports)),
            );
        };
        if self.module.dialect.follows_04() {
            for start in &owner.starts {
                publish(start, self.start(state, start).await?);
            }
            return Ok(());
        }
        // For each start: its exports, once it has finished, or `None` if it failed or never began.
        let finished: Vec<SetOnce<Option<Rc<Exports>>>> =
            owner.starts.iter().map(|_| SetOnce::new()).collect();
        let start_when_ready = async |start: &Start| {
            let siblings = if self.module.dialect == Dialect::V08 {
                awaited_siblings(owner, start)
            } else {
                Vec::new()
            };
            for (sibling, _) in siblings {
                let Some(exports) = finished[sibling].wait().await else {
                    return Ok(None);
                };
                publish(&owner.starts[sibling], exports.clone());
            }
            self.start(state, start).await.map(Some)
        };
        let results = join_all(owner.starts.iter().zip(&finished).map(
            async |(start, finished)| {
                let result = start_when_ready(start).await;
                let _ = finished.set(result.as_ref().ok().cloned().flatten());
                result
            },
        ));
        for (start, result) in owner.starts.iter().zip(results.await) {
            result?
                .into_iter()
                .for_each(|exports| publish(start, exports));
        }
        Ok(())
    }

    fn start<'f>(
        &'f self,
        starter: &'f OwnerState,
        start: &'f Start,
    ) -> LocalBoxFuture<'f, Flow<Rc<Exports>>> {
        Box::pin(async move {
            let name = &start.effect;
            let undefined =
                || self.runtime_error(name.span, format!("undefined effect `{}`", name.text));
            let (id, effect) = self
                .run
                .context
                .program
                .effect(self.module, start)
                .ok_or_else(undefined)?;
            let mut own_overlay = Overlay::new();
            for (key, value) in &start.overlay {
                own_overlay.insert(key.text.clone(), self.expr(value).await?);
            }
            let expected = effect
                .expects
                .iter()
                .map(|it| own_overlay.get(&it.text).cloned().unwrap_or_default());
            let (identity, overlay) = (
                (id, expected.collect()),
                starter
                    .overlay
                    .clone()
                    .into_iter()
                    .chain(own_overlay.clone())
                    .collect(),
            );
            let request = Request {
                name,
                identity,
                own_overlay,
                overlay,
            };
            if self.run.keeper.keeps(id) {
                return self.start_warm(starter, &request).await;
            }
            let instance = self.instance(&self.run.instances, &request);
            instance.hold_for(starter);
            self.set_up_once(&instance, &request).await
        })
    }

    pub(super) fn instance(&self, instances: &Instances, request: &Request<'_>) -> Rc<Instance> {
        instances.get(&request.identity).unwrap_or_else(|| {
            let instance = Rc::new(Instance {
                identity: request.identity.clone(),
                state: OwnerState::new(request.identity.0, &self.run.env, request.overlay.clone()),
                set_up: OnceCell::new(),
                holders: Cell::new(usize::from(self.run.stack.is_some())),
                is_in_use: Cell::new(true),
                is_new: Cell::new(true),
            });
            instances.0.borrow_mut().push(instance.clone());
            instance
        })
    }

    pub(super) async fn set_up_once(
        &self,
        instance: &Instance,
        request: &Request<'_>,
    ) -> Flow<Rc<Exports>> {
        let (Name { text: name, span }, state) = (request.name, &instance.state);
        let set_up = async || {
            let args = request
                .own_overlay
                .iter()
                .map(|(key, value)| (key.as_str(), Text(value)))
                .collect();
            let frame = self.enter(What::Effect(name), *span, args)?.within(state);
            let exports = match frame.set_up(state).await {
                Ok(()) => frame.export(state).await,
                Err(halt) => Err(halt),
            };
            if self.run.stack.is_some() && exports.is_ok() {
                frame.remember_shells(state).await;
            }
            frame.leave("");
            exports
        };
        instance.set_up.get_or_init(set_up).await.clone()
    }

    /// Collects what an effect exposes, and closes its other shells.
    async fn export(&self, state: &OwnerState) -> Flow<Rc<Exports>> {
        let mut exports = Exports::default();
        for export in self.run.context.program.exports(state.id) {
            let (from, inner, name) = (
                export.from.map(|it| &*it.text),
                &export.inner.text,
                export.name.text.clone(),
            );
            let missing = || {
                self.runtime_error(
                    export.inner.span,
                    format!("there is no `{inner}` to expose"),
                )
            };
            match (export.kind, from) {
                (ExportKind::Shell, _) => {
                    exports
                        .shells
                        .insert(name, state.shell(from, inner).ok_or_else(missing)?);
                }
                (ExportKind::Variable, Some(alias)) => {
                    exports.variables.insert(
                        name,
                        state.exposed_variable(alias, inner).ok_or_else(missing)?,
                    );
                }
                (ExportKind::Variable, None) => {
                    let value = state.scope.borrow().variables.get(inner).cloned();
                    exports.variables.insert(name, value.ok_or_else(missing)?);
                }
            }
        }
        let is_exposed = |shell: &Rc<Shell>| {
            exports
                .shells
                .values()
                .any(|exposed| Rc::ptr_eq(exposed, shell))
        };
        let (kept, hidden): (Vec<_>, Vec<_>) =
            state.shells.take().into_iter().partition(is_exposed);
        state.shells.replace(kept);
        join_all(hidden.iter().map(|shell| self.close_shell(shell))).await;
        Ok(Rc::new(exports))
    }
}

impl Instance {
    pub fn hold_for(self: &Rc<Self>, starter: &OwnerState) {
        self.holders.update(|holders| holders + 1);
        starter.dependencies.borrow_mut().push(self.clone());
    }
}

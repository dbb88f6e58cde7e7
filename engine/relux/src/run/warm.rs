//! Effects with `reuse = true`, which a slot keeps alive from one test to the next.
//!
//! They and the effects below them form a stack with a log, a supervisor and ports of its own, so that the end of a
//! test leaves them alone. A test borrows the shells that it is handed.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeSet;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use relux_engine::{Attempt, Env, Stop};
use relux_model::log::{Step, Text};
use relux_model::verdict::{EffectUse, Verdict, WarmUse};
use relux_model::{Digest, RelPath};
use tokio::sync::{Mutex, watch};

use super::effects::{Exports, Instance, Instances, Request};
use super::frame::{Frame, What};
use super::owners::OwnerState;
use super::shell::{Hit, Settings, Shell};
use super::{Context, Flow, Halt, Run, Subject, inject};
use crate::program::{DefId, Program};

/// The most unconsumed output from set-up that each later test is shown again.
const REPLAYED_OUTPUT: u64 = 256 << 10;

/// Set-up ends on some output, not on a prompt. A job that is about to start or to exit gets this long to do so.
const SETTLING: Duration = Duration::from_millis(50);

/// A warm shell as it was at the end of set-up.
pub(super) struct Snapshot {
    output: String,
    settings: Settings,
    /// Usually the service. If that has changed, it has died, or a test has left something running. It is left open
    /// until the first test has ended if the shell was then neither at its prompt nor running a job.
    job: OnceCell<Option<i32>>,
}

pub(super) struct Stack {
    attempt: Attempt,
    log_dir: RelPath,
    name: String,
    env: Env,
    instances: Instances,
    /// Only a test whose own set includes this one may use the stack.
    warm: RefCell<BTreeSet<String>>,
    /// Whether an instance was torn down alone. Its daemons are ended only with the stack, so that must go soon.
    is_spoilt: Cell<bool>,
    /// The first failure in its own code, for its log.
    verdict: RefCell<Verdict>,
}

/// What a slot keeps between the tests of one run.
#[derive(Default)]
pub(crate) struct Keeper {
    stack: RefCell<Option<Rc<Stack>>>,
    test: RefCell<Option<Subject>>,
    /// Starts run side by side, and one of them may have to replace the stack.
    turn: Mutex<()>,
    /// With `fail_patterns = "always"`, the present test's first hit in any shell.
    pub(super) alarm: watch::Sender<Option<Hit>>,
    warnings: RefCell<Vec<String>>,
}

impl Stack {
    fn run<'a>(&'a self, context: &'a Context, keeper: &'a Keeper) -> Run<'a> {
        Run {
            stack: Some(self),
            ..Run::new(context, keeper, Some(&self.attempt), self.env.clone())
        }
    }

    fn shells(&self) -> Vec<Rc<Shell>> {
        self.instances
            .all()
            .iter()
            .flat_map(|instance| instance.state.shells.borrow().clone())
            .collect()
    }

    fn note(&self, halt: &Halt) {
        if let (Halt::Failed(failure), verdict @ Verdict::Pass) =
            (halt, &mut *self.verdict.borrow_mut())
        {
            *verdict = Verdict::Fail(failure.clone());
        }
    }

    /// Tears down the instances that `picks`, and those that depend on them.
    async fn retire(&self, context: &Context, keeper: &Keeper, picks: impl Fn(&Instance) -> bool) {
        let is_doomed =
            |instance: &mut Rc<Instance>| with_dependencies(instance).iter().any(|it| picks(it));
        let doomed: Vec<Rc<Instance>> = self
            .instances
            .0
            .borrow_mut()
            .extract_if(.., is_doomed)
            .collect();
        if let Some(first) = doomed.first() {
            let run = self.run(context, keeper);
            run.frame_of(&first.state, None).release(&doomed).await;
            keeper.warnings.borrow_mut().extend(run.fault.take());
        }
    }

    /// Runs each `reset`, those of dependencies first, and puts the shells back as they were. Says why it could not.
    async fn renew(&self, context: &Context, keeper: &Keeper, stop: &Stop) -> Result<(), String> {
        let (run, mut instances) = (self.run(context, keeper), self.instances.all());
        let stop = stop.with_limit(run.test_limit());
        self.check_shells()?;
        instances.sort_by_cached_key(|instance| with_dependencies(instance).len());
        for state in instances.iter().map(|instance| &instance.state) {
            let Some((&id, function)) = context
                .program
                .resets
                .get(&state.id)
                .and_then(|id| Some((id, context.program.function(*id)?)))
            else {
                continue;
            };
            let (frame, name) = (
                run.frame_of(state, Some(&stop)),
                &context.program.definition(id).name.text,
            );
            let reset = frame.in_own_shell(
                state,
                What::Reset(name),
                frame.entered_at.1,
                context.program.module(id),
                &function.body,
            );
            reset
                .await
                .inspect_err(|halt| self.note(halt))
                .map_err(|halt| match halt {
                    Halt::Failed(failure) => {
                        format!("its reset `{name}` failed: {}", failure.summary)
                    }
                    Halt::Stopped(cause, _) => {
                        format!("its reset `{name}` was cancelled ({})", cause.reason())
                    }
                    Halt::Host(fault) => fault,
                })?;
        }
        self.check_shells()?;
        // What an earlier test made the service print must not satisfy this one's matches.
        for shell in self.shells() {
            if let Some(snapshot) = &*shell.as_set_up.borrow() {
                shell
                    .terminal
                    .replace_output(&snapshot.output)
                    .map_err(|error| error.to_string())?;
                shell.settings.replace(snapshot.settings.clone());
            }
        }
        Ok(())
    }

    fn check_shells(&self) -> Result<(), String> {
        self.shells().iter().try_for_each(|shell| {
            let terminal = &shell.terminal;
            terminal.catch_up();
            let job = terminal.foreground_job();
            if terminal.has_ended() || terminal.exit().is_some() {
                Err(format!("its shell `{}` has died", shell.name))
            } else if shell
                .as_set_up
                .borrow()
                .as_ref()
                .is_some_and(|it| *it.job.get_or_init(|| job) != job)
            {
                Err(format!(
                    "its shell `{}` no longer runs what it ran after set-up",
                    shell.name
                ))
            } else if shell.retired.get() {
                Err(format!(
                    "the fail pattern of its shell `{}` has matched",
                    shell.name
                ))
            } else {
                Ok(())
            }
        })
    }
}

fn with_dependencies(instance: &Rc<Instance>) -> Vec<Rc<Instance>> {
    let (mut all, mut next) = (vec![instance.clone()], 0);
    while let Some(dependencies) = all
        .get(next)
        .map(|it| it.state.dependencies.borrow().clone())
    {
        for dependency in dependencies {
            if !all.iter().any(|known| Rc::ptr_eq(known, &dependency)) {
                all.push(dependency);
            }
        }
        next += 1;
    }
    all
}

impl Keeper {
    fn stack(&self) -> Option<Rc<Stack>> {
        self.stack.borrow().clone()
    }

    pub(super) fn instances(&self) -> Vec<Rc<Instance>> {
        self.stack()
            .map(|stack| stack.instances.all())
            .unwrap_or_default()
    }

    pub(super) fn keeps(&self, effect: DefId) -> bool {
        self.test
            .borrow()
            .as_ref()
            .is_some_and(|test| test.kept.contains(&effect))
    }

    /// As [`relux_engine::Runner::prepare_fixtures`].
    pub async fn prepare_fixtures(
        &self,
        context: &Context,
        test: &Subject,
        will_run: bool,
        stop: &Stop,
    ) -> bool {
        let Some(stack) = self.stack() else {
            return false;
        };
        self.alarm.send_replace(None);
        let is_wanted = stack.warm.borrow().is_subset(&test.warm);
        let renewed = if is_wanted && will_run {
            stack.renew(context, self, stop).await
        } else {
            Ok(())
        };
        if let Err(why) = &renewed {
            self.warnings
                .borrow_mut()
                .push(format!("the warm `{}` was dropped: {why}", stack.name));
        }
        drop(stack);
        if !is_wanted || renewed.is_err() {
            self.teardown(context).await;
        }
        self.stack().is_some()
    }

    pub async fn teardown(&self, context: &Context) {
        let Some(stack) = self.stack.take() else {
            return;
        };
        stack.retire(context, self, |_| true).await;
        stack.attempt.sweep().await;
        let Some(Stack {
            attempt,
            log_dir,
            name,
            verdict,
            ..
        }) = Rc::into_inner(stack)
        else {
            return;
        };
        let (host, log_dir, title) = (
            attempt.host.clone(),
            log_dir.to_string(),
            format!("warm {name}"),
        );
        let warnings = match attempt.conclude(
            host.info(&log_dir, &title, &log_dir, 1),
            &verdict.into_inner(),
        ) {
            Ok(warnings) => warnings
                .into_iter()
                .map(|warning| warning.message)
                .collect(),
            Err(error) => vec![error.to_string()],
        };
        self.warnings.borrow_mut().extend(
            warnings
                .iter()
                .map(|warning| format!("in the warm `{name}`: {warning}")),
        );
    }

    pub fn take_warnings(&self) -> Vec<String> {
        self.warnings.take()
    }

    pub(super) fn begin_test(&self, test: &Subject) {
        self.alarm.send_replace(None);
        self.test
            .replace(Some(test.clone()).filter(|test| !test.kept.is_empty()));
    }

    /// The warm instances that the present test has used.
    pub(super) fn uses(&self, program: &Program) -> Vec<EffectUse> {
        let Some(stack) = self.stack() else {
            return Vec::new();
        };
        let describe = |instance: &Rc<Instance>| EffectUse {
            name: program.qualified(instance.state.id),
            setup: instance
                .is_new
                .get()
                .then(|| instance.state.own_time.get().unwrap_or_default()),
            warm: Some(WarmUse {
                log_dir: stack.log_dir.clone(),
                overlay: Digest::of(format!("{:?}", instance.state.overlay).as_bytes()),
            }),
        };
        stack
            .instances
            .all()
            .iter()
            .filter(|instance| instance.is_in_use.get())
            .map(describe)
            .collect()
    }

    /// A test that did not pass may have left the effects in any state, so they go.
    pub(super) async fn end_test(&self, context: &Context, has_passed: bool) -> io::Result<()> {
        let Some(stack) = self.stack() else {
            return Ok(());
        };
        for instance in stack.instances.all() {
            instance.is_in_use.set(false);
            instance.is_new.set(false);
        }
        let mut returned = Ok(());
        for shell in stack
            .shells()
            .iter()
            .filter(|shell| shell.lent_as.take().is_some())
        {
            shell.terminal.catch_up();
            returned = returned.and(shell.terminal.end_copy());
        }
        let is_fit = has_passed && !stack.is_spoilt.get();
        drop(stack);
        if !is_fit {
            self.teardown(context).await;
        }
        returned
    }
}

impl Frame<'_> {
    pub(super) async fn start_warm(
        &self,
        starter: &OwnerState,
        request: &Request<'_>,
    ) -> Flow<Rc<Exports>> {
        let (context, keeper) = (self.run.context, self.run.keeper);
        let turn = keeper.turn.lock().await;
        let stack = self.stack_for(request).await?;
        let run = stack.run(context, keeper);
        let is_inside = self.run.stack.is_some();
        let frame = if is_inside {
            *self
        } else {
            Frame {
                run: &run,
                log_span: 0,
                ..*self
            }
        };
        let instance = frame.instance(&stack.instances, request);
        with_dependencies(&instance)
            .iter()
            .for_each(|it| it.is_in_use.set(true));
        drop(turn);
        if is_inside {
            instance.hold_for(starter);
            return self.set_up_once(&instance, request).await;
        }

        let (at, name) = (request.name.span, &request.name.text);
        let exports = frame
            .set_up_once(&instance, request)
            .await
            .inspect_err(|halt| stack.note(halt));
        self.record(
            at,
            Step::Warm {
                name,
                log_dir: &stack.log_dir.to_string(),
                reused: !instance.is_new.get(),
            },
        );
        if let Err(Halt::Failed(failure)) = &exports {
            self.record(
                at,
                Step::Failure {
                    shell: None,
                    text: Text(&failure.summary),
                },
            );
        }
        run.fault
            .take()
            .map_or(Ok(()), |fault| Err(Halt::Host(fault)))?;
        for shell in exports
            .iter()
            .flat_map(|exports| exports.shells.values())
            .filter(|it| it.lent_as.get().is_none())
        {
            let log = &self.run.attempt()?.log;
            let ((id, file), cursor) = (
                log.add_shell(&shell.name, name),
                shell.terminal.output().cursor(),
            );
            shell.terminal.begin_copy(&file, &log.rules)?;
            log.follow_output(id, cursor, shell.terminal.output_length());
            shell.lent_as.set(Some(id));
            self.record(at, Step::Spawn { shell: id });
            self.record(
                at,
                Step::Ready {
                    shell: id,
                    end: cursor,
                },
            );
        }
        exports
    }

    /// The stack, with nothing left in it that is this effect under another overlay.
    async fn stack_for(&self, request: &Request<'_>) -> Flow<Rc<Stack>> {
        let (context, keeper) = (self.run.context, self.run.keeper);
        let test = keeper
            .test
            .borrow()
            .clone()
            .ok_or_else(|| Halt::Host("no test is running".to_owned()))?;
        if let Some(stack) = keeper.stack() {
            let fits = stack
                .instances
                .get(&request.identity)
                .is_some_and(|it| it.is_in_use.get() || it.state.overlay == request.overlay);
            let is_stale =
                |it: &Instance| !fits && it.state.id == request.identity.0 && !it.is_in_use.get();
            let instances = stack.instances.all();
            let has_stale = instances.iter().any(|instance| is_stale(instance));
            if !has_stale || instances.iter().any(|instance| instance.is_in_use.get()) {
                stack.is_spoilt.update(|is_spoilt| is_spoilt || has_stale);
                stack.retire(context, keeper, is_stale).await;
                stack.warm.replace(test.warm);
                return Ok(stack);
            }
        }
        keeper.teardown(context).await;
        let name = request.name.text.clone();
        let (attempt, log_dir) = self.run.attempt()?.for_warm_effects(&name)?;
        let env = inject(context, &test, &attempt, &log_dir.to_string());
        let (instances, warm, verdict) =
            (Instances::default(), test.warm.into(), Verdict::Pass.into());
        let stack = Rc::new(Stack {
            attempt,
            log_dir,
            name,
            env,
            instances,
            warm,
            is_spoilt: Cell::new(false),
            verdict,
        });
        keeper.stack.replace(Some(stack.clone()));
        Ok(stack)
    }

    /// Notes the state that this warm effect's set-up has left its own shells in, and those that it was handed.
    pub(super) async fn remember_shells(&self, state: &OwnerState) {
        let handed = state
            .aliases
            .borrow()
            .values()
            .flat_map(|exports| exports.shells.values().cloned())
            .collect();
        let shells: Vec<Rc<Shell>> = [state.shells.borrow().clone(), handed].concat();
        if !shells.is_empty() {
            tokio::time::sleep(SETTLING).await;
        }
        let prompt = &self.run.context.manifest.shell.prompt;
        for shell in shells {
            shell.terminal.catch_up();
            let output = shell
                .terminal
                .output()
                .tail(REPLAYED_OUTPUT)
                .unwrap_or_default();
            let job = shell.terminal.foreground_job();
            let job = if job.is_some() || shell.is_at_prompt(prompt) {
                job.into()
            } else {
                OnceCell::new()
            };
            let snapshot = Snapshot {
                output,
                settings: shell.settings.borrow().clone(),
                job,
            };
            shell.as_set_up.replace(Some(snapshot));
        }
    }
}

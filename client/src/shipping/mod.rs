//! What goes to the fleet beside the plan: the suite's files, and some of the caller's variables.
//!
//! The aim is that an agent's copy behaves as the caller's checkout does, and that nothing which
//! may be secret leaves this machine unasked.
//!
//! | Module | Its job |
//! |---|---|
//! | `places` | The folder that is sent, and where paths lead |
//! | `rules` | `[fleet] include` and `exclude` |
//! | `listing`, `git`, `ignore_files` | The files that git does not ignore |
//! | `mentions` | The words in a suite's sources that may name files |
//! | `additions` | The programs that are sent although git ignores them |
//! | `variables` | The variables that travel, and those that are to point into the copy |
//! | `inventory` | All of that together, and the snapshot of it |
//! | `advice`, `hints` | What the user is told before the run, and after a failure |
//! | `overview` | What `--shipping` shows |

mod additions;
mod advice;
mod digest_cache;
mod error;
mod git;
mod hints;
mod ignore_files;
mod inventory;
mod listing;
mod mentions;
pub mod overview;
mod places;
mod rules;
mod variables;

use std::ffi::OsString;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use relux_engine::Round;
use relux_engine::manifest::{Fleet, Project};
use relux_model::RelPath;
use relux_model::plan::{Plan, PreferredCapability, dependency_order};
use relux_wire::capabilities;
use relux_wire::workspace::{SetupCommand, Waiter, WorkspaceSpec};
use rustix::fs::Mode;

pub use error::{ShippingError, SnapshotError};
pub(crate) use hints::Hints;
pub(crate) use inventory::Inventory;
use inventory::Selection;

use crate::Warn;
use crate::environment::SearchPath;

/// What an agent or a coordinator of the first release cannot do.
pub(crate) const WITHOUT_WORKSPACE: &str = "files lose their times and some modes, variables do not \
    point into the copy, and prerequisites hand no files on";

/// All that agents need to load and run a round's tests.
pub(crate) struct SuiteUpload {
    selection: Selection,
    /// It is taken while the run is submitted, since that may take a while.
    inventory: Arc<OnceLock<Inventory>>,
    /// The folder that shells start in, from the folder that is sent. `None` is that itself.
    pub cwd: Option<RelPath>,
    /// It lacks the variables, which depend on the inventory.
    pub workspace: WorkspaceSpec,
    /// Tells the formats which tests to load.
    pub load_spec: String,
}

impl SuiteUpload {
    /// Adds to the round's plan what it asks of agents. `given` has the variables that the user has
    /// named on the command line.
    pub fn new(
        project: &Project,
        cwd: &Path,
        round: &mut Round,
        given: &[(OsString, OsString)],
        warn: Warn,
    ) -> Result<Self, ShippingError> {
        let selection = Selection::new(
            project,
            &round.manifest,
            cwd,
            &round.suite.needs(),
            given,
            warn,
        )?;
        let places = &selection.places;
        let fleet = &round.manifest.fleet;
        if fleet.same_path && places.top.to_str().is_none() {
            return Err(ShippingError::PathNotUtf8);
        }

        // The top itself is no `RelPath`.
        let from_top = |folder: &Path| RelPath::new(places.inside(folder)?).ok();
        let mut workspace = WorkspaceSpec {
            suite_folder: from_top(&places.root),
            same_path: fleet.same_path,
            setup: setup_command(fleet),
            umask: Some(umask()),
            ..WorkspaceSpec::default()
        };
        add_prerequisites(&mut workspace, &round.plan);
        ask_of_agents(&mut round.plan, &workspace);

        Ok(Self {
            cwd: from_top(&places.cwd),
            selection,
            inventory: Arc::default(),
            workspace,
            load_spec: round.suite.load_spec().map_err(ShippingError::LoadSpec)?,
        })
    }

    /// The folder that is sent.
    pub fn top(&self) -> &Path {
        &self.selection.places.top
    }

    /// The caller's search paths, less what an agent on another host would not have.
    pub fn search_paths_for_agents(&self) -> Vec<SearchPath> {
        variables::search_paths_for_agents(&self.selection.places)
    }

    /// The source of hints about the tests that fail on the fleet.
    pub fn hints(&self) -> Hints {
        Hints::new(self.inventory.clone())
    }

    /// Finds all that is to be sent. It blocks.
    pub fn take_inventory(&self) -> Result<&Inventory, SnapshotError> {
        let inventory = self.selection.take_inventory()?;
        Ok(self.inventory.get_or_init(|| inventory))
    }
}

fn setup_command(fleet: &Fleet) -> Option<SetupCommand> {
    Some(SetupCommand {
        command: fleet.setup.clone()?,
        timeout: fleet.setup_timeout.0,
        secrets: fleet.secrets.clone(),
    })
}

/// This process's umask. It can be read only by setting another, so that is a strict one.
fn umask() -> u32 {
    let own = rustix::process::umask(Mode::RWXG | Mode::RWXO);
    rustix::process::umask(own);
    let bit = |number: &u32| own.contains(Mode::from_bits_truncate(1 << number));
    (0..9).filter(bit).map(|number| 1 << number).sum()
}

/// Tells agents which tests wait for which.
fn add_prerequisites(workspace: &mut WorkspaceSpec, plan: &Plan) {
    // A plan with a cycle is refused before this.
    let Ok(order) = dependency_order(&plan.tests, &plan.gates) else {
        return;
    };
    for gate in &plan.gates {
        workspace.gates.push(
            gate.iter()
                .map(|&test| plan.tests[test].log_dir.clone())
                .collect(),
        );
    }
    for test in order.into_iter().map(|test| &plan.tests[test]) {
        if !test.after.is_empty() {
            workspace.waiters.push(Waiter {
                log_dir: test.log_dir.clone(),
                after: test.after.clone(),
            });
        }
    }
}

/// A key that the user has set must be obeyed. The rest only makes an older agent less exact.
fn ask_of_agents(plan: &mut Plan, workspace: &WorkspaceSpec) {
    for (is_used, capability) in [
        (workspace.suite_folder.is_some(), capabilities::ROOT),
        (workspace.same_path, capabilities::SAME_PATH),
        (workspace.setup.is_some(), capabilities::SETUP),
    ] {
        if is_used {
            plan.capabilities.insert(capability.to_owned());
        }
    }
    plan.preferred_capabilities.push(PreferredCapability {
        name: capabilities::WORKSPACE.to_owned(),
        consequence: WITHOUT_WORKSPACE.to_owned(),
    });

    plan.passes_artifacts |= !workspace.waiters.is_empty();
    if let Some(setup) = &workspace.setup {
        plan.setup_timeout = setup.timeout;
    }
}

//! The interpreter. It walks the syntax tree on one thread; effects that start together are futures
//! joined on it.
//!
//! | Module | Its job |
//! |---|---|
//! | `attempt`, `markers` | the two ways in: one attempt at a test, and one marker's condition |
//! | `interpreter`, `frame` | the state of the whole evaluation, and of one place in it |
//! | `owners` | a test or an effect instance: set-up, shell blocks, teardown |
//! | `effects`, `warm` | starts and what they share, within a test and between tests |
//! | `cleanup` | the blocks that get a shell of their own |
//! | `eval`, `calls` | statements and expressions; calls of functions and built-ins |
//! | `shell`, `fail_patterns` | a shell's life and sends; the output that fails a test |
//! | `matches`, `shell_builtins` | the waits for output, and the built-ins made of them |
//! | `settle`, `screen` | the wait before a send; the rendered screen, and keys |
//! | `traps`, `echoes` | the named warnings; a match that finds only the echo of its command |
//! | `debug` | pauses for the debugger, and for a held test |
//! | `halt`, `failure`, `hints` | why code stops; its wording; why a match found nothing |

mod attempt;
mod calls;
mod cleanup;
mod debug;
mod echoes;
mod effects;
mod eval;
mod fail_patterns;
mod failure;
mod frame;
mod halt;
mod hints;
mod interpreter;
mod markers;
mod matches;
mod owners;
mod screen;
mod settle;
mod shell;
mod shell_builtins;
mod traps;
mod warm;

use std::collections::BTreeSet;
use std::path::PathBuf;

use relux_engine::Env;
use relux_engine::manifest::Manifest;
use relux_terminal::Alias;

pub(crate) use attempt::run_test;
pub(crate) use markers::decide_marker;
pub(crate) use traps::{EMPTY_PATTERN_CURE, empty_pattern_problem};
pub(crate) use warm::WarmCache;

use crate::program::{DefId, Program};

/// All that the tests of a suite share on one host.
pub(crate) struct SuiteContext {
    /// The loaded modules.
    pub program: Program,
    /// The suite's root.
    pub root: PathBuf,
    /// The folder that shells start in.
    pub cwd: PathBuf,
    /// The caller's environment, which lies below any `.env`.
    pub caller: Env,
    /// The other path at which programs see the suite, if there is one.
    pub alias: Option<Alias>,
    /// The suite's settings.
    pub manifest: Manifest,
    /// The factor by which the run scales every `~` timeout.
    pub multiplier: f64,
}

/// A test, and what it runs in.
#[derive(Clone)]
pub(crate) struct RunnableTest {
    /// Its definition.
    pub id: DefId,
    /// Its name, with the values of its matrix.
    pub name: String,
    /// Its environment, before the `__RELUX_*` variables are added.
    pub env: Env,
    /// The effects that it keeps warm, with those below them.
    pub kept: BTreeSet<DefId>,
    /// Its [`relux_model::plan::Requirements::warm`].
    pub warm: BTreeSet<String>,
}

//! What a build is called, and what it can do.
//!
//! A peer skips a field that it does not know. So a run that depends on a new field must name a
//! capability for it in [`Plan::capabilities`](relux_model::plan::Plan::capabilities):
//!
//! | Name | Stands for | Who must have it |
//! |---|---|---|
//! | `plan:NAME` | A field of the plan | The coordinator |
//! | `job:NAME` | A field of the job | The coordinator, which passes it on, and the agent |
//! | Any other, such as `format:lux` | Something that the engine obeys | The agent |

use std::fs::File;
use std::io::{self, Read};
use std::sync::LazyLock;

use relux_model::Digest;
use relux_model::plan::Capabilities;

use crate::messages::Announcement;
use crate::v1;
use crate::version::Version;

const PLAN_PREFIX: &str = "plan:";
const JOB_PREFIX: &str = "job:";

/// The names for what has been added to version 2 since it was first released. Add one here with
/// each field or kind that an older peer must not skip, and never remove one.
const ADDITIONS: &[&str] = &[WORKSPACE, ROOT, SAME_PATH, SETUP];

/// To give a copy its times and modes, point variables into it, apply the caller's umask, and hand
/// shared artifacts on.
pub const WORKSPACE: &str = "job:workspace";

/// To find a suite below the folder that is sent.
pub const ROOT: &str = "job:root";

/// To show a copy at the caller's path.
pub const SAME_PATH: &str = "job:same_path";

/// To run a set-up command.
pub const SETUP: &str = "job:setup";

/// The start of an executable has its section sizes and the linker's build id.
const EXECUTABLE_HEAD: u64 = 4096;

/// The name of this build: its version, and then its commit, as in `0.1.0+7eecad2`. A build that
/// does not know its commit has a mark of its executable there, as in `0.1.0+exe.1a2b3c4`.
pub fn build() -> &'static str {
    static BUILD: LazyLock<String> = LazyLock::new(|| {
        let version = env!("CARGO_PKG_VERSION");
        if let Some(commit) = option_env!("RELUX_COMMIT") {
            return format!("{version}+{commit}");
        }
        match executable_digest() {
            Ok(digest) => format!("{version}+exe.{:.7}", digest.to_string()),
            // An executable need not be readable.
            Err(_) => version.to_owned(),
        }
    });
    &BUILD
}

fn executable_digest() -> io::Result<Digest> {
    let mut head = Vec::new();
    let executable = File::open(std::env::current_exe()?)?;
    executable.take(EXECUTABLE_HEAD).read_to_end(&mut head)?;
    Ok(Digest::of(&head))
}

/// What this build understands of the messages themselves. An agent adds what its engine can do.
pub fn of_this_build() -> Capabilities {
    ADDITIONS.iter().map(|&name| name.to_owned()).collect()
}

/// Those of [`of_this_build`] that a run needs of its coordinator alone. The coordinator credits
/// every agent with them, so that they keep no run from an older agent.
pub fn of_coordinator_alone() -> Capabilities {
    let mut own = of_this_build();
    own.retain(|name| name.starts_with(PLAN_PREFIX));
    own
}

/// Those of a run's `needed` capabilities for want of which a coordinator cannot take the run.
/// The coordinator speaks `version`, and has announced `announced`.
pub fn lacked_by_coordinator(
    needed: &Capabilities,
    version: Version,
    announced: &Capabilities,
) -> Vec<String> {
    let concerns_coordinator = |name: &&String| match version {
        // It cannot tell which agents have a capability, so it is as able as the oldest of them.
        Version::V1 => true,
        Version::V2 => name.starts_with(PLAN_PREFIX) || name.starts_with(JOB_PREFIX),
    };
    let lacked = needed.difference(announced).filter(concerns_coordinator);
    lacked.cloned().collect()
}

impl Announcement {
    /// What this process says of itself.
    pub(crate) fn of_this_build() -> Self {
        Self {
            build: Some(build().to_owned()),
            capabilities: of_this_build(),
        }
    }

    /// What is known of a peer that speaks version 1, which announces nothing.
    pub(crate) fn of_version_1() -> Self {
        Self {
            build: None,
            capabilities: v1::capabilities(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn named(names: &[&str]) -> Capabilities {
        names.iter().map(|&name| name.to_owned()).collect()
    }

    #[test]
    fn a_coordinator_needs_only_the_fields_that_pass_through_it() {
        let needed = named(&["format:new", "job:known", "job:new", "plan:new"]);
        let lacked = lacked_by_coordinator(&needed, Version::V2, &named(&["job:known"]));
        assert_eq!(lacked, ["job:new", "plan:new"]);
    }

    #[test]
    fn a_coordinator_of_version_1_lacks_all_that_its_release_lacked() {
        let needed = named(&["format:lux", "setting:shell.new", "setting:shell.prompt"]);
        let announced = Announcement::of_version_1().capabilities;
        let lacked = lacked_by_coordinator(&needed, Version::V1, &announced);
        assert_eq!(lacked, ["setting:shell.new"]);
    }

    #[test]
    fn a_build_is_named_by_more_than_its_version() {
        let (version, mark) = build().split_once('+').unwrap();
        assert_eq!(version, env!("CARGO_PKG_VERSION"));
        assert!(mark.len() >= 7, "{mark}");
    }
}

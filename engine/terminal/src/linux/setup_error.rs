//! Why a sandbox could not be set up, and what its user can do about that.

use std::{fs, io};

use rustix::io::Errno;

/// Why a sandbox could not be set up.
#[derive(Debug, thiserror::Error)]
pub(super) enum SetupError {
    #[error("cannot make a folder: {0}; set TMPDIR")]
    NoScratchFolder(io::Error),
    #[error("cannot {}: {cause}. {cure}", step.describe())]
    Refused {
        step: SetupStep,
        cause: io::Error,
        cure: &'static str,
    },
}

/// A step of the set-up that the system may refuse.
#[derive(Debug, Clone, Copy)]
pub(super) enum SetupStep {
    CreateNamespaces,
    MapUser,
    CreateMountNamespace,
    MakeMountsPrivate,
    RaiseLoopback,
    MountOverlay,
    BindFolders,
    MountProc,
    BindAlias,
}

impl SetupStep {
    /// Turns this step's failure into an error that gives the cure.
    pub fn check(self, result: io::Result<()>) -> Result<(), SetupError> {
        // A kernel that lacks a setting does not restrict anything by it.
        let setting =
            |name: &str| fs::read_to_string(format!("/proc/sys/kernel/{name}")).unwrap_or_default();
        result.map_err(|cause| SetupError::Refused {
            step: self,
            cure: self.cure(Errno::from_io_error(&cause), setting),
            cause,
        })
    }

    fn describe(self) -> &'static str {
        match self {
            Self::CreateNamespaces => "create user namespaces",
            Self::MapUser => "map the user into its namespace",
            Self::CreateMountNamespace => "make a mount namespace",
            Self::MakeMountsPrivate => "make the mounts private",
            Self::RaiseLoopback => "bring up the loopback device",
            Self::MountOverlay => "mount an overlay on the suite's folder",
            Self::BindFolders => "set up /tmp and the shared folders",
            Self::MountProc => "mount /proc",
            Self::BindAlias => "mount the suite at the caller's path",
        }
    }

    /// The cure for the likeliest cause of `errno`. `setting` reads one of the kernel's settings.
    fn cure(self, errno: Option<Errno>, setting: impl Fn(&str) -> String) -> &'static str {
        let makes_namespace = matches!(
            self,
            Self::CreateNamespaces | Self::MapUser | Self::CreateMountNamespace
        );
        let is_denied = matches!(errno, Some(Errno::PERM | Errno::ACCESS | Errno::NOSYS));

        if makes_namespace && errno == Some(Errno::NOSPC) {
            "The limit on namespaces is reached or is 0: raise it with \
             `sysctl user.max_user_namespaces=15000`"
        } else if !is_denied {
            "It needs Linux 5.11 or later, and a suite's folder with nothing else mounted inside it"
        } else if setting("unprivileged_userns_clone").trim() == "0" {
            "They are turned off: allow them with `sysctl kernel.unprivileged_userns_clone=1`"
        } else if setting("apparmor_restrict_unprivileged_userns").trim() == "1" {
            "Ubuntu's AppArmor rule denies it: give relux a profile with `userns,`, or lift the \
             rule with `sysctl kernel.apparmor_restrict_unprivileged_userns=0`"
        } else {
            "In a container, Docker's default seccomp profile, AppArmor profile and masked /proc \
             each forbid it: start it with `--security-opt` `seccomp=unconfined`, \
             `apparmor=unconfined` and `systempaths=unconfined`. On Ubuntu, see \
             `sysctl kernel.apparmor_restrict_unprivileged_userns`"
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_space_means_the_limit_only_when_a_namespace_is_made() {
        let cure = |step: SetupStep| step.cure(Some(Errno::NOSPC), |_| String::new());
        assert!(cure(SetupStep::CreateNamespaces).contains("max_user_namespaces"));
        assert!(cure(SetupStep::MountOverlay).starts_with("It needs Linux 5.11"));
    }

    #[test]
    fn a_denial_is_traced_to_the_setting_that_causes_it() {
        let cure = |value: &str| SetupStep::MapUser.cure(Some(Errno::PERM), |_| value.to_owned());
        assert!(cure("0\n").starts_with("They are turned off"));
        assert!(cure("1\n").starts_with("Ubuntu's AppArmor rule"));
        assert!(cure("").starts_with("In a container"));
    }
}

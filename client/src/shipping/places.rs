//! The folders that matter for shipping, and where a path really leads.

use std::ffi::OsString;
use std::fs::{self, Metadata};
use std::path::{Component, Path, PathBuf};

use relux_engine::manifest::Project;
use relux_engine::{normalise, relative_path};

/// The system gives up on a path after as many links.
const MAX_LINKS: usize = 40;

/// The caller's folders. All are absolute, and have no link in them.
#[derive(Debug, Clone)]
pub(super) struct Places {
    /// The folder that is sent.
    pub top: PathBuf,
    /// The suite's root, which is `top` or lies below it.
    pub root: PathBuf,
    /// The folder that shells start in, which lies in `top`.
    pub cwd: PathBuf,
    /// The top of the git checkout that holds `top`, if there is one.
    pub checkout: Option<PathBuf>,
}

/// Where a path leads.
pub(super) struct Resolved {
    /// The path with no link in it.
    pub real: PathBuf,
    pub metadata: Metadata,
    /// The links on the way, each by its own real path.
    pub links: Vec<PathBuf>,
    /// Whether one of those has an absolute target.
    pub has_absolute_link: bool,
}

impl Places {
    /// Shells start in the suite's root if `cwd` is not sent.
    pub fn new(project: &Project, cwd: &Path) -> Self {
        let top = project.top();
        let checkout = top.ancestors().find(|folder| folder.join(".git").exists());
        Self {
            root: project.root.clone(),
            cwd: if cwd.starts_with(&top) {
                cwd
            } else {
                &project.root
            }
            .to_owned(),
            checkout: checkout.map(Path::to_owned),
            top,
        }
    }

    /// A real path from the top, if it lies there. The top itself gives the empty path.
    pub fn inside<'a>(&self, real: &'a Path) -> Option<&'a Path> {
        real.strip_prefix(&self.top).ok()
    }

    /// As [`Self::inside`], for an absolute path that need not exist, and that may get to the top
    /// by way of links. The links inside keep their names.
    pub fn locate(&self, path: &Path) -> Option<PathBuf> {
        if !path.is_absolute() {
            return None;
        }
        if let Some(inside) = self.inside(&normalise(path)) {
            return Some(inside.to_owned());
        }

        let mut start = PathBuf::new();
        let mut rest = path.components();
        while let Some(name) = rest.next() {
            start.push(name);
            start = start.canonicalize().ok()?;
            if start.starts_with(&self.top) {
                return self
                    .inside(&normalise(&start.join(rest)))
                    .map(Path::to_owned);
            }
        }
        None
    }

    /// Whether a real path lies outside the top, but in its checkout. A home folder that is under
    /// git does not count as a checkout.
    pub fn is_elsewhere_in_checkout(&self, real: &Path) -> bool {
        let checkout = self
            .checkout
            .as_ref()
            .filter(|checkout| Some(*checkout) != std::env::home_dir().as_ref());
        checkout.is_some_and(|checkout| real.starts_with(checkout)) && !real.starts_with(&self.top)
    }

    /// What the user calls a path from the top, or an absolute one: the way from the suite's root.
    pub fn name_of(&self, path: &Path) -> String {
        relative_path(&self.root, &self.top.join(path))
            .display()
            .to_string()
    }

    /// The value of `[fleet] root` with which the real path `outside` would be sent. `None` if that
    /// would be the whole machine.
    pub fn root_that_holds(&self, outside: &Path) -> Option<String> {
        let common = self
            .top
            .ancestors()
            .find(|folder| outside.starts_with(folder))?;
        common.parent().map(|_| self.name_of(common))
    }
}

/// Follows `path` from the real folder `base`, as the system would. `None` if it leads nowhere.
pub(super) fn resolve(base: &Path, path: &Path) -> Option<Resolved> {
    let mut real = base.to_owned();
    let mut links = Vec::new();
    let mut has_absolute_link = false;
    let mut pending = names_backwards(path);
    while let Some(name) = pending.pop() {
        if name == ".." {
            real.pop();
            continue;
        }
        real.push(name);
        if fs::symlink_metadata(&real).ok()?.is_symlink() {
            let target = fs::read_link(&real).ok()?;
            has_absolute_link |= target.is_absolute();
            pending.extend(names_backwards(&target));
            links.push(real.clone());
            real.pop();
        }
        if links.len() > MAX_LINKS {
            return None;
        }
    }

    let metadata = fs::symlink_metadata(&real).ok()?;
    Some(Resolved {
        real,
        metadata,
        links,
        has_absolute_link,
    })
}

fn names_backwards(path: &Path) -> Vec<OsString> {
    let names = path
        .components()
        .rev()
        .filter(|name| *name != Component::CurDir);
    names.map(|name| name.as_os_str().to_owned()).collect()
}

impl Resolved {
    /// Whether it is a regular file with an execute bit.
    pub fn is_program(&self) -> bool {
        use std::os::unix::fs::PermissionsExt;
        self.metadata.is_file() && self.metadata.permissions().mode() & 0o111 != 0
    }

    /// All that must be sent for the path to lead to the same place on an agent, from the top.
    pub fn parts<'a>(&'a self, places: &'a Places) -> impl Iterator<Item = &'a Path> {
        let all = self.links.iter().chain([&self.real]);
        all.filter_map(|path| places.inside(path))
            .filter(|path| !path.as_os_str().is_empty())
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn a_path_is_followed_through_links_but_not_round_a_circle() {
        let folder = tempfile::tempdir().unwrap();
        let base = folder.path().canonicalize().unwrap();
        fs::create_dir_all(base.join("build/v2")).unwrap();
        fs::write(base.join("build/app"), "").unwrap();
        symlink(base.join("build/v2"), base.join("current")).unwrap();
        symlink("circle", base.join("circle")).unwrap();

        let found = resolve(&base, Path::new("./current/../app")).unwrap();
        assert_eq!(found.real, base.join("build/app"));
        assert_eq!(found.links, [base.join("current")]);
        assert!(resolve(&base, Path::new("circle")).is_none());
    }
}

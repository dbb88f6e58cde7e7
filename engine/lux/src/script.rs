//! Follows a script's directives in order, through its includes, as Lux's parser meets them.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use relux_engine::Env;
use relux_model::diagnostic::Label;

use crate::files::{Files, normalise, shown};
use crate::settings::Settings;
use crate::syntax::{At, Directive, File, Macro};
use crate::{Pattern, bytes, variables};

const MAX_INCLUDE_DEPTH: usize = 64;

/// A few files that each include the next twice would otherwise never end.
const MAX_INCLUDES: usize = 10_000;

/// A place, after the includes that lead to it. It is empty for what a flag says.
#[derive(Clone, Default)]
pub struct Trail(Vec<(Arc<File>, At)>);

impl Trail {
    /// Such as `8:3`.
    pub fn lines(&self) -> String {
        if self.0.is_empty() {
            "0".to_owned()
        } else {
            Vec::from_iter(self.0.iter().map(|it| it.1.line.to_string())).join(":")
        }
    }

    /// The place itself comes first.
    pub fn labels(&self, text: &str) -> Vec<Label> {
        let texts = [text].into_iter().chain(std::iter::repeat("included here"));
        self.0
            .iter()
            .rev()
            .zip(texts)
            .map(|((file, at), text)| file.source.label(at.span, text))
            .collect()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Error,
    Skip,
    /// A `require` is not met.
    Fail,
}

/// Why a script does not run.
#[derive(Clone)]
pub struct Refusal {
    pub kind: Kind,
    pub trail: Trail,
    /// For an error the reason, and otherwise the whole result, such as `SKIP as variable X is set`.
    pub text: String,
}

#[derive(Default)]
pub struct Script {
    pub main: Option<Arc<File>>,
    pub post_cases: Vec<Arc<File>>,
    pub settings: Settings,
    pub macros: HashMap<String, (Arc<File>, Arc<Macro>)>,
    /// By the including file's address, and the statement's place.
    includes: HashMap<(usize, At), (String, Arc<File>)>,
    pub is_newshell: bool,
    /// Such as `variable X is set`.
    pub unstable: Option<String>,
    pub docs: Vec<(usize, String)>,
    pub warnings: Vec<(Trail, String)>,
    /// The first reason. Reading goes on after a skip, because another host may get further.
    pub refusal: Option<Refusal>,
    /// All that could make hosts disagree on whether to skip it.
    pub conditions: BTreeSet<String>,
}

impl Script {
    /// The name as it was written, and the file.
    pub fn included(&self, by: &File, at: At) -> Option<&(String, Arc<File>)> {
        self.includes.get(&(std::ptr::from_ref(by).addr(), at))
    }
}

pub struct Linker<'a> {
    files: &'a mut Files,
    env: &'a Env,
    script: Script,
    trail: Trail,
    open: Vec<PathBuf>,
    includes_read: usize,
    has_cleanup: bool,
}

impl<'a> Linker<'a> {
    pub fn new(files: &'a mut Files, env: &'a Env, settings: Settings) -> Self {
        let script = Script {
            settings,
            ..Script::default()
        };
        Self {
            files,
            env,
            script,
            trail: Trail::default(),
            open: Vec::new(),
            includes_read: 0,
            has_cleanup: false,
        }
    }

    /// Of a `.luxcfg` file only the settings count, and its conditions are for the scripts.
    pub fn configuration(mut self, path: &Path) -> Result<crate::settings::Layer, String> {
        let name = shown(path, &self.files.caller_cwd);
        self.file(path, false)
            .map_err(|why| format!("{name}:{}: {why}", self.trail.lines()))?;
        Ok(self.script.settings.script)
    }

    pub fn link(mut self, path: &Path) -> Script {
        let linked = self.script_and_post_cases(path);
        let at_error = std::mem::take(&mut self.trail);
        self.judge(path);
        if let Err(text) = linked {
            self.script
                .conditions
                .insert(format!("{} parses", shown(path, &self.files.caller_cwd)));
            self.script.refusal.get_or_insert(Refusal {
                kind: Kind::Error,
                trail: at_error,
                text,
            });
        }
        self.script.is_newshell |= self.script.settings.is_on("newshell");
        self.script
    }

    fn script_and_post_cases(&mut self, path: &Path) -> Result<(), String> {
        self.script.main = Some(self.file(path, false)?);
        let outside = Settings {
            script: Default::default(),
            ..self.script.settings.clone()
        };
        for name in outside.all("post_case").filter(|name| !name.is_empty()) {
            let (path, own_macros) = (
                self.files.caller_cwd.join(name),
                std::mem::take(&mut self.script.macros),
            );
            self.has_cleanup = false;
            let file = self
                .file(&path, false)
                .map_err(|why| format!("post_case {name}: {why}"))?;
            // It may well include a library that the script has included too.
            self.script.macros.extend(own_macros);
            self.script.post_cases.push(file);
        }
        Ok(())
    }

    /// After an error, the trail leads to it.
    fn file(&mut self, path: &Path, is_nested: bool) -> Result<Arc<File>, String> {
        let (normal, name) = (normalise(path), || shown(path, &self.files.caller_cwd));
        self.includes_read += 1;
        if self.open.contains(&normal) {
            return Err(format!("{} includes itself", name()));
        } else if self.open.len() > MAX_INCLUDE_DEPTH || self.includes_read > MAX_INCLUDES {
            return Err(format!(
                "includes are more than {MAX_INCLUDE_DEPTH} deep, or more than {MAX_INCLUDES} in all"
            ));
        }
        let prefix = if self.open.is_empty() {
            String::new()
        } else {
            name() + ": "
        };
        let file = self.files.get(path)?;
        self.open.push(normal);
        for (at, directive) in &file.directives {
            self.trail.0.push((file.clone(), *at));
            match directive {
                Directive::Include {
                    name,
                    is_nested: here,
                } => {
                    let name = self.expand(name).map_err(|why| prefix.clone() + &why)?;
                    let target = path
                        .with_file_name("")
                        .join(OsString::from_vec(bytes::from_text(&name)));
                    self.script.conditions.insert(format!(
                        "include {}",
                        shown(&target, &self.files.caller_cwd)
                    ));
                    let included = self.file(&target, is_nested || *here)?;
                    self.script
                        .includes
                        .insert((Arc::as_ptr(&file).addr(), *at), (name, included));
                }
                // The clash is between files, and its message names them.
                Directive::Macro(_) => self.take(&file, directive, is_nested)?,
                other => self
                    .take(&file, other, is_nested)
                    .map_err(|why| prefix.clone() + &why)?,
            }
            self.trail.0.pop();
        }
        self.open.pop();
        Ok(file)
    }

    fn take(
        &mut self,
        file: &Arc<File>,
        directive: &Directive,
        is_nested: bool,
    ) -> Result<(), String> {
        let line = self.trail.0.last().map_or(0, |it| it.1.line);
        match directive {
            Directive::Include { .. } => {}
            Directive::Error(message) => return Err(message.clone()),
            Directive::Warning(text) => self
                .script
                .warnings
                .push((self.trail.clone(), text.clone())),
            Directive::Doc { level, text } => self.script.docs.push((*level, text.clone())),
            Directive::NewShell => self.script.is_newshell = true,
            Directive::Cleanup if is_nested => {
                return Err(format!(
                    "Syntax error at line {line}: [cleanup] cannot be in a macro or a loop"
                ));
            }
            Directive::Cleanup if std::mem::replace(&mut self.has_cleanup, true) => {
                return Err(format!(
                    "Syntax error at line {line}: only one cleanup allowed"
                ));
            }
            Directive::Cleanup => {}
            Directive::Macro(defined) => {
                if let Some((other, _)) = self
                    .script
                    .macros
                    .insert(defined.name.clone(), (file.clone(), defined.clone()))
                {
                    let name = &defined.name;
                    return Err(format!(
                        "Ambiguous macro '{name}': {} has it, and so has {}",
                        other.source.file, file.source.file
                    ));
                }
            }
            Directive::Config { name, value } => {
                let value = value
                    .as_deref()
                    .map(|value| self.expand(value))
                    .transpose()?;
                self.script.settings.script.set(name, value.as_deref())?;
                self.test_condition(name, &value.unwrap_or_default());
            }
        }
        Ok(())
    }

    fn value_of(&self, name: &str) -> Option<String> {
        self.script
            .settings
            .latest_variable(name)
            .map(str::to_owned)
            .or_else(|| variables::outermost(name, self.env))
    }

    fn expand(&self, text: &str) -> Result<String, String> {
        variables::expand(text, &|name| self.value_of(name))
    }

    /// Whether `NAME` is set, or `NAME=VALUE` holds; and that in words.
    fn holds(&mut self, setting: &str, condition: &str) -> (bool, String) {
        let (name, wanted) = condition
            .split_once('=')
            .map_or((condition, None), |(name, it)| (name, Some(it)));
        let own = self
            .script
            .settings
            .script
            .all("var")
            .filter(|var| var.split('=').next() == Some(name));
        let own: String = own.map(|var| format!(" with {var}")).collect();
        self.script
            .conditions
            .insert(format!("{setting} {condition}{own}"));
        let holds = self
            .value_of(name)
            .is_some_and(|value| wanted.is_none_or(|wanted| wanted == value));
        let value = wanted.map_or(String::new(), |wanted| format!(" to \"{wanted}\""));
        (
            holds,
            format!(
                "variable {name} is {}set{value}",
                if holds { "" } else { "not " }
            ),
        )
    }

    fn refuse(&mut self, kind: Kind, text: String) {
        self.script.refusal.get_or_insert_with(|| Refusal {
            kind,
            trail: self.trail.clone(),
            text,
        });
    }

    fn test_condition(&mut self, setting: &str, condition: &str) {
        let settings = &self.script.settings;
        let (may_skip, is_executing) = (
            !settings.is_on("skip_skip"),
            settings.text("mode") == "execute",
        );
        let skips_unstable = may_skip && settings.is_on("skip_unstable");
        if !matches!(
            setting,
            "skip" | "skip_unless" | "unstable" | "unstable_unless" | "require"
        ) {
            return;
        }
        let (holds, why) = self.holds(setting, condition);
        match (setting, holds) {
            ("skip", true) | ("skip_unless", false) if may_skip => {
                self.refuse(Kind::Skip, format!("SKIP as {why}"))
            }
            ("require", false) if is_executing => {
                self.refuse(Kind::Fail, format!("FAIL as required {why}"))
            }
            ("unstable", true) | ("unstable_unless", false) if skips_unstable => {
                self.refuse(Kind::Skip, format!("SKIP UNSTABLE as {why}"))
            }
            _ => {}
        }
    }

    /// What can be decided only with all the script's variables known.
    fn judge(&mut self, path: &Path) {
        let settings = self.script.settings.clone();
        for setting in [
            "skip",
            "skip_unless",
            "require",
            "unstable",
            "unstable_unless",
        ] {
            let is_left = |layer: &&crate::settings::Layer| {
                setting.starts_with("unstable") || !std::ptr::eq(*layer, &settings.script)
            };
            let layers = [
                &settings.flags,
                &settings.script,
                &settings.host,
                &settings.common,
            ];
            for condition in layers
                .into_iter()
                .filter(is_left)
                .flat_map(|layer| layer.all(setting))
            {
                self.test_condition(setting, condition);
                if let ("unstable", (true, why)) | ("unstable_unless", (false, why)) =
                    (setting, self.holds(setting, condition))
                {
                    self.script.unstable.get_or_insert(why);
                }
            }
        }
        let (subsets, name) = (
            Vec::from_iter(settings.all("case_subset")),
            normalise(path).display().to_string(),
        );
        let relative = shown(path, &self.files.caller_cwd);
        let picks = |regex: &&str| {
            Pattern::regex(regex).is_ok_and(|it| it.is_in(&relative) || it.is_in(&name))
        };
        if !subsets.is_empty() && !subsets.iter().any(picks) {
            self.script
                .conditions
                .insert("outside the case_subset".to_owned());
            self.refuse(
                Kind::Skip,
                "SKIP as the script matches no case_subset".to_owned(),
            );
        }
    }
}

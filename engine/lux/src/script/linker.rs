//! Follows a script's directives in order, through its includes, as Lux's parser meets them.

use std::ffi::OsString;
use std::mem;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use relux_engine::{Env, normalise};

use super::{
    Condition, Include, IncludeChain, IncludeKey, LinkedMacro, ParseWarning, Refusal, RefusalKind,
    Script,
};
use crate::bytes;
use crate::error::LoadError;
use crate::files::{FileCache, ReadError};
use crate::settings::{Layer, SettingError, Settings};
use crate::syntax::{Directive, Macro, ParsedFile, SourceLine, SyntaxError};
use crate::variables::{self, ExpandError};

/// How deep includes may stand in each other. Each level takes stack.
const MAX_INCLUDE_DEPTH: usize = 64;

/// A few files that each include the next twice would otherwise never end.
const MAX_INCLUDES: usize = 10_000;

/// A mistake that gives a script the result ERROR.
#[derive(Debug, thiserror::Error)]
enum LinkError {
    #[error(transparent)]
    Read(#[from] ReadError),
    #[error(transparent)]
    Syntax(#[from] SyntaxError),
    #[error(transparent)]
    Expand(#[from] ExpandError),
    #[error(transparent)]
    Setting(#[from] SettingError),
    #[error("{0} includes itself")]
    IncludesItself(String),
    #[error("includes are more than {MAX_INCLUDE_DEPTH} deep, or more than {MAX_INCLUDES} in all")]
    TooManyIncludes,
    #[error("Ambiguous macro '{name}': {first} has it, and so has {second}")]
    AmbiguousMacro {
        name: String,
        first: String,
        second: String,
    },
    #[error("{file}: {cause}")]
    InInclude { file: String, cause: Box<Self> },
    #[error("post_case {name}: {cause}")]
    InPostCase { name: String, cause: Box<Self> },
}

type Result<T> = std::result::Result<T, LinkError>;

/// A file whose directives are being followed.
struct OpenFile<'a> {
    path: &'a Path,
    parsed: &'a Arc<ParsedFile>,
    /// Whether a macro or a loop lies on the way to it.
    is_nested: bool,
}

/// Makes a [`Script`] of a file and all that the file includes.
pub struct Linker<'a> {
    pub(super) files: &'a mut FileCache,
    env: &'a Env,
    /// What has been found so far.
    pub(super) script: Script,
    /// The directive that is being followed. After an error, the chain leads to the error.
    pub(super) chain: IncludeChain,
    /// The files that are being read, outermost first.
    open_paths: Vec<PathBuf>,
    files_entered: usize,
    has_cleanup: bool,
}

impl<'a> Linker<'a> {
    /// Makes a linker for one script. `settings` are those that hold before the script is read.
    pub fn new(files: &'a mut FileCache, env: &'a Env, settings: Settings) -> Self {
        Self {
            files,
            env,
            script: Script {
                settings,
                ..Script::default()
            },
            chain: IncludeChain::default(),
            open_paths: Vec::new(),
            files_entered: 0,
            has_cleanup: false,
        }
    }

    /// Reads a `.luxcfg` file. Only its settings count, and its conditions are for the scripts.
    pub(super) fn configuration(mut self, path: &Path) -> std::result::Result<Layer, LoadError> {
        match self.follow_file(path, false) {
            Ok(_) => Ok(self.script.settings.script),
            Err(error) => Err(LoadError::ConfigFile {
                file: self.files.name_of(path),
                lines: self.chain.lines(),
                cause: error.into(),
            }),
        }
    }

    /// Reads a script. A mistake in it becomes its [`Refusal`].
    pub fn link(mut self, path: &Path) -> Script {
        let linked = self.follow_script(path);
        let chain_to_error = mem::take(&mut self.chain);
        self.test_remaining_conditions();
        self.test_case_subset(path);

        if let Err(error) = linked {
            let condition = format!("{} parses", self.files.name_of(path));
            self.script.conditions.insert(condition);
            self.script.refusal.get_or_insert(Refusal {
                kind: RefusalKind::Error,
                chain: chain_to_error,
                text: error.to_string(),
            });
        }
        self.script.is_newshell |= self.script.settings.is_on("newshell");
        self.script
    }

    /// Follows the script, and then each `post_case` file.
    fn follow_script(&mut self, path: &Path) -> Result<()> {
        self.script.main = Some(self.follow_file(path, false)?);

        let post_cases = self.script.settings.all_outside_script("post_case");
        let names: Vec<String> = post_cases.map(str::to_owned).collect();
        for name in names.into_iter().filter(|name| !name.is_empty()) {
            let path = self.files.caller_cwd.join(&name);
            // It may well include a library that the script has included too.
            let earlier_macros = mem::take(&mut self.script.macros);
            self.has_cleanup = false;
            let file = self
                .follow_file(&path, false)
                .map_err(|cause| LinkError::InPostCase {
                    name,
                    cause: Box::new(cause),
                })?;
            self.script.macros.extend(earlier_macros);
            self.script.post_cases.push(file);
        }
        Ok(())
    }

    /// Follows the directives of one file. It is nested if it is included in a macro or a loop.
    fn follow_file(&mut self, path: &Path, is_nested: bool) -> Result<Arc<ParsedFile>> {
        let normal = normalise(path);
        self.files_entered += 1;
        if self.open_paths.contains(&normal) {
            return Err(LinkError::IncludesItself(self.files.name_of(path)));
        }
        if self.open_paths.len() > MAX_INCLUDE_DEPTH || self.files_entered > MAX_INCLUDES {
            return Err(LinkError::TooManyIncludes);
        }

        let parsed = self.files.get(path)?;
        let file = OpenFile {
            path,
            parsed: &parsed,
            is_nested,
        };
        self.open_paths.push(normal);
        for (at, directive) in &parsed.directives {
            self.chain.0.push((parsed.clone(), *at));
            self.follow_directive(&file, *at, directive)?;
            self.chain.0.pop();
        }
        self.open_paths.pop();
        Ok(parsed)
    }

    fn follow_directive(
        &mut self,
        file: &OpenFile<'_>,
        at: SourceLine,
        directive: &Directive,
    ) -> Result<()> {
        match directive {
            Directive::Include { name, is_nested } => {
                let name = self
                    .expand(name)
                    .map_err(|error| self.error_in(file, error))?;
                self.include(file, at, name, *is_nested)?;
            }
            // A clash is between files, and its message names them both.
            Directive::Macro(definition) => self.define_macro(file, definition)?,
            Directive::Config { name, value } => {
                self.apply_setting(name, value.as_deref())
                    .map_err(|error| self.error_in(file, error))?;
            }
            Directive::Cleanup => {
                self.count_cleanup(file, at)
                    .map_err(|error| self.error_in(file, error))?;
            }
            Directive::NewShell => self.script.is_newshell = true,
            Directive::Doc(line) => self.script.docs.push(line.clone()),
            Directive::Warning(text) => self.script.warnings.push(ParseWarning {
                chain: self.chain.clone(),
                text: text.clone(),
            }),
            Directive::Error(error) => return Err(self.error_in(file, error.clone())),
        }
        Ok(())
    }

    /// Adds the name of the innermost open file to an error in it, if that file is an include.
    fn error_in(&self, file: &OpenFile<'_>, error: impl Into<LinkError>) -> LinkError {
        if self.open_paths.len() == 1 {
            return error.into();
        }
        LinkError::InInclude {
            file: self.files.name_of(file.path),
            cause: Box::new(error.into()),
        }
    }

    fn include(
        &mut self,
        parent: &OpenFile<'_>,
        at: SourceLine,
        name: String,
        is_nested: bool,
    ) -> Result<()> {
        let folder = parent.path.with_file_name("");
        let target = folder.join(OsString::from_vec(bytes::from_text(&name)));
        let condition = format!("include {}", self.files.name_of(&target));
        self.script.conditions.insert(condition);

        let file = self.follow_file(&target, parent.is_nested || is_nested)?;
        let key = IncludeKey::new(parent.parsed, at);
        self.script.includes.insert(key, Include { name, file });
        Ok(())
    }

    fn define_macro(&mut self, file: &OpenFile<'_>, definition: &Arc<Macro>) -> Result<()> {
        let linked = LinkedMacro {
            file: file.parsed.clone(),
            definition: definition.clone(),
        };
        match self.script.macros.insert(definition.name.clone(), linked) {
            None => Ok(()),
            Some(earlier) => Err(LinkError::AmbiguousMacro {
                name: definition.name.clone(),
                first: earlier.file.source.file.clone(),
                second: file.parsed.source.file.clone(),
            }),
        }
    }

    fn apply_setting(&mut self, name: &str, value: Option<&str>) -> Result<()> {
        let value = value.map(|value| self.expand(value)).transpose()?;
        self.script.settings.script.set(name, value.as_deref())?;
        self.script.settings.script.check_executes()?;
        if let Some(condition) = Condition::named(name) {
            self.test_condition(condition, value.as_deref().unwrap_or(""));
        }
        Ok(())
    }

    fn count_cleanup(&mut self, file: &OpenFile<'_>, at: SourceLine) -> Result<()> {
        if file.is_nested {
            return Err(SyntaxError::nested_cleanup(at).into());
        }
        if self.has_cleanup {
            return Err(SyntaxError::new(at, "only one cleanup allowed").into());
        }
        self.has_cleanup = true;
        Ok(())
    }

    /// The value that a variable has while the script is being read.
    pub(super) fn value_of(&self, name: &str) -> Option<String> {
        match self.script.settings.latest_variable(name) {
            Some(value) => Some(value.to_owned()),
            None => variables::outermost(name, self.env),
        }
    }

    fn expand(&self, text: &str) -> Result<String> {
        Ok(variables::expand(text, &|name| self.value_of(name))?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Links `a.lux`, beside which lies `b.inc`.
    fn link(main: &str, included: &str) -> Script {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path();
        std::fs::write(root.join("a.lux"), main).unwrap();
        std::fs::write(root.join("b.inc"), included).unwrap();
        let mut files = FileCache::new(root, root, root);
        let env = Env::new("none", []);
        Linker::new(&mut files, &env, Settings::default()).link(&root.join("a.lux"))
    }

    #[test]
    fn an_error_in_an_include_has_the_files_name_and_the_chain_of_lines() {
        let refusal = link("[cleanup]\n[include b.inc]", "\n\n[cleanup]")
            .refusal
            .unwrap();
        assert_eq!(
            refusal.text,
            "b.inc: Syntax error at line 3: only one cleanup allowed"
        );
        assert_eq!(refusal.chain.lines(), "2:3");
    }

    #[test]
    fn a_skip_before_an_error_is_the_result() {
        let script = link("[config skip_unless=X=1]\noops", "");
        let refusal = script.refusal.unwrap();
        assert_eq!(refusal.text, "SKIP as variable X is not set to \"1\"");
        assert_eq!(
            Vec::from_iter(script.conditions),
            ["a.lux parses", "skip_unless X=1"]
        );
    }

    #[test]
    fn unstable_sees_a_variable_that_is_set_later() {
        let script = link("[config unstable=X]\n[config var=X=1]", "");
        assert_eq!(script.unstable.as_deref(), Some("variable X is set"));
        assert!(script.refusal.is_none());
    }

    #[test]
    fn an_expanded_script_has_its_includes_in_place() {
        let script = link("!a\n[include b.inc]\n!c", "!b");
        assert_eq!(script.expanded(), "!a\n### Include file: b.inc\n!b\n!c\n");
    }
}

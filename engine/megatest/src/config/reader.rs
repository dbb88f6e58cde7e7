//! Reads a config's lines and includes.

use std::collections::{BTreeMap, HashMap};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use relux_engine::{Env, normalise, text};

use super::{Config, ConfigError, Entry, FileLine, ReadContext, Section, TAINT};
use crate::shell::{self, CommandOutput, ShellError};

/// Includes are read by recursion, which must not exhaust the stack.
pub(super) const MAX_INCLUDE_DEPTH: usize = 64;

/// A few files that each include the next twice would otherwise never end.
pub(super) const MAX_INCLUDES: usize = 10_000;

/// Builds one [`Config`] from a file and all that it includes.
pub(super) struct Reader<'a> {
    pub context: ReadContext<'a>,
    /// What has been read so far.
    pub config: Config,
    /// The length of the values of all `#{…}` so far.
    pub expanded_bytes: usize,
    env: Env,
    /// The variables that the lines so far have set.
    exported: BTreeMap<String, String>,
    /// The files that are being read, outermost first. A `[scriptinc]` stands as its command.
    include_chain: Vec<PathBuf>,
    include_count: usize,
    entry_count: usize,
    trims_line_ends: bool,
}

/// Where the reading of one file, or of one script's output, has got to.
struct Cursor<'a> {
    /// The folder that includes are relative to.
    folder: &'a Path,
    section: String,
    open_value: Option<OpenValue>,
}

/// The value that an indented line would add to.
struct OpenValue {
    key: String,
    /// The indent of the first line that did.
    indent: Option<String>,
}

impl<'a> Reader<'a> {
    pub fn new(context: ReadContext<'a>, env: &Env) -> Self {
        Self {
            context,
            config: Config::default(),
            expanded_bytes: 0,
            env: env.clone(),
            exported: BTreeMap::new(),
            include_chain: Vec::new(),
            include_count: 0,
            entry_count: 0,
            trims_line_ends: true,
        }
    }

    pub fn read(mut self, file: &Path) -> Result<Config, ConfigError> {
        self.include(file, "default")?;
        Ok(self.config)
    }

    /// Looks a variable up, and notes that the config depends on it.
    pub fn variable(&mut self, name: &str) -> Option<String> {
        self.config.variables_read.insert(name.to_owned());
        if let Some(value) = self.exported.get(name) {
            return Some(value.clone());
        }
        Some(self.env.get(name)?.to_string_lossy().into_owned())
    }

    /// Runs a command in the area. Where none may run, the command stands for its own output.
    pub fn run(&self, command: &str) -> Result<CommandOutput, ShellError> {
        if !self.context.may_act {
            return Ok(CommandOutput {
                code: 0,
                text: command.to_owned(),
            });
        }
        shell::run(command, self.context.area, &self.env_so_far())
    }

    fn env_so_far(&self) -> Env {
        self.env.with("a config", &self.exported)
    }

    /// Reads `file`, starting in `section`. Like Megatest, it skips a file that is not there.
    fn include(&mut self, file: &Path, section: &str) -> Result<(), ConfigError> {
        let real = match file.canonicalize() {
            Ok(real) if !real.is_dir() && real != Path::new("/dev/null") => real,
            Err(error)
                if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                return Err(ConfigError::Unreadable {
                    file: file.display().to_string(),
                    cause: error.into(),
                });
            }
            _ => return Ok(()),
        };
        let name = real.strip_prefix(self.context.area).unwrap_or(&real);
        let name = name.to_string_lossy().into_owned();

        let bytes = text::read_bytes(&real).map_err(|cause| ConfigError::Unreadable {
            file: name.clone(),
            cause,
        })?;
        let text =
            text::decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into_owned());
        self.config.files_read.insert(normalise(file));

        let cursor = Cursor::new(file.parent().unwrap_or(file), section);
        self.read_text(real, &name, &text, cursor)
    }

    /// Reads what `command` prints, as if that were a file beside the including one.
    fn include_output(&mut self, command: &str, outer: &Cursor<'_>) -> Result<(), ConfigError> {
        let output = self.run(command)?;
        if output.code != 0 {
            return Err(ConfigError::ScriptFailed {
                command: command.to_owned(),
                code: output.code,
            });
        }
        let name = format!("[scriptinc {command}]");
        let cursor = Cursor::new(outer.folder, &outer.section);
        self.read_text(command.into(), &name, &output.text, cursor)
    }

    /// Reads the lines of `text`. A loop is found by `identity`, and messages show `name`.
    fn read_text(
        &mut self,
        identity: PathBuf,
        name: &str,
        text: &str,
        mut cursor: Cursor<'_>,
    ) -> Result<(), ConfigError> {
        self.enter(identity, name)?;
        if text.contains(TAINT) {
            return Err(ConfigError::HasNul(name.to_owned()));
        }

        let file = Arc::<str>::from(name);
        let mut lines = text.lines().zip(1..);
        while let Some((first, number)) = lines.next() {
            let mut joined = first.to_owned();
            while joined.ends_with('\\') {
                joined.pop();
                let Some((next, _)) = lines.next() else { break };
                joined += next;
            }
            let location = FileLine {
                file: file.clone(),
                line: number,
            };
            self.read_line(joined, &location, &mut cursor)
                .map_err(|error| error.at(&location))?;
        }

        self.include_chain.pop();
        Ok(())
    }

    /// Adds a file to the chain of includes, within the limits.
    fn enter(&mut self, identity: PathBuf, name: &str) -> Result<(), ConfigError> {
        self.include_count += 1;
        if self.include_chain.contains(&identity) {
            return Err(ConfigError::IncludeLoop(name.to_owned()));
        }
        if self.include_chain.len() >= MAX_INCLUDE_DEPTH {
            return Err(ConfigError::IncludesTooDeep);
        }
        if self.include_count > MAX_INCLUDES {
            return Err(ConfigError::TooManyIncludes);
        }
        self.include_chain.push(identity);
        Ok(())
    }

    fn read_line(
        &mut self,
        line: String,
        location: &FileLine,
        cursor: &mut Cursor<'_>,
    ) -> Result<(), ConfigError> {
        let line = self.expand(line, location)?;
        let line = if self.trims_line_ends {
            line.trim_end()
        } else {
            &line
        };

        // Any line but an indented one ends the value above.
        let open_value = cursor.open_value.take();
        let body = line.trim_start();
        if body.is_empty() || body.starts_with('#') {
            return Ok(());
        }
        if let Some(inside) = bracketed(line, "[") {
            return self.read_directive(inside, location, cursor);
        }
        if body.len() == line.len() {
            return self.read_entry(line, location, cursor);
        }
        // An indented line with no value above it is dropped, as in Megatest.
        if let Some(mut open_value) = open_value {
            self.continue_value(line, &cursor.section, &mut open_value);
            cursor.open_value = Some(open_value);
        }
        Ok(())
    }

    /// Adds an indented line to a value, less the indent of the first such line.
    fn continue_value(&mut self, line: &str, section: &str, open_value: &mut OpenValue) {
        let body = line.trim_start();
        let own_indent = &line[..line.len() - body.len()];
        let indent = open_value
            .indent
            .get_or_insert_with(|| own_indent.to_owned());

        if let Some(section) = self.config.sections.get_mut(section)
            && let Some(entry) = section.entries.get_mut(&open_value.key)
        {
            entry.value.push('\n');
            entry.value += line.strip_prefix(indent.as_str()).unwrap_or(body);
        }
    }

    /// Reads `key`, `key value` or `key [system COMMAND]`.
    fn read_entry(
        &mut self,
        line: &str,
        location: &FileLine,
        cursor: &mut Cursor<'_>,
    ) -> Result<(), ConfigError> {
        let (key, rest) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
        // Where line ends are not trimmed, a value may be all blanks.
        let written = if rest.trim().is_empty() {
            rest
        } else {
            rest.trim_start()
        };

        let command = bracketed(written, "[system ");
        let lists_items = matches!(cursor.section.as_str(), "items" | "itemstable");
        let is_deferred = command.is_some() && lists_items;
        let value = match command {
            Some(command) if is_deferred || command.contains(TAINT) => command.to_owned(),
            Some(command) => self.run(command)?.on_one_line(),
            None => written.to_owned(),
        };

        let is_exported = (self.context.exports)(&cursor.section);
        if is_exported && self.context.may_act && !line.contains(TAINT) {
            let echoed = shell::echo(&value, self.context.area, &self.env_so_far())?;
            self.exported.insert(key.to_owned(), echoed);
        }

        self.entry_count += 1;
        let entry = Entry {
            key: key.to_owned(),
            value,
            location: location.clone(),
            is_deferred,
            order: self.entry_count,
        };
        let section = self.open_section(&cursor.section, location);
        section.entries.insert(key.to_owned(), entry);
        cursor.open_value = Some(OpenValue {
            key: key.to_owned(),
            indent: None,
        });
        Ok(())
    }

    /// Reads what stands between the brackets of a line: an include, a setting or a section's name.
    fn read_directive(
        &mut self,
        inside: &str,
        location: &FileLine,
        cursor: &mut Cursor<'_>,
    ) -> Result<(), ConfigError> {
        if let Some(scheme) = self.config.taint_in(inside) {
            return Err(ConfigError::UnsupportedConstruct(scheme.construct.clone()));
        }
        match inside.split_once(char::is_whitespace) {
            Some(("include", file)) => {
                self.include(&cursor.folder.join(file.trim()), &cursor.section)?;
            }
            Some(("scriptinc", command)) if self.context.may_act => {
                self.include_output(command.trim(), cursor)?;
            }
            Some(("configf:settings", setting)) => {
                let words = Vec::from_iter(setting.split_whitespace());
                if let ["trim-trailing-spaces", value] = words[..] {
                    self.trims_line_ends = value != "no";
                }
            }
            _ => {
                self.open_section(inside, location);
                cursor.section = inside.to_owned();
            }
        }
        Ok(())
    }

    fn open_section(&mut self, name: &str, location: &FileLine) -> &mut Section {
        let section = self.config.sections.entry(name.to_owned());
        section.or_insert_with(|| Section {
            location: location.clone(),
            entries: HashMap::new(),
        })
    }
}

impl<'a> Cursor<'a> {
    fn new(folder: &'a Path, section: &str) -> Self {
        Self {
            folder,
            section: section.to_owned(),
            open_value: None,
        }
    }
}

/// What `text` has between `opening` at its start and a `]` at its end.
fn bracketed<'a>(text: &'a str, opening: &str) -> Option<&'a str> {
    text.trim_end().strip_prefix(opening)?.strip_suffix(']')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn indented_lines_add_to_the_value_until_a_blank_line() {
        let config = Config::of_text("a one \\\ntwo\n  three\n    four\n\n  stray\nb");
        assert_eq!(config.get("default", "a"), Some("one two\nthree\n  four"));
        assert_eq!(config.get("default", "b"), Some(""));
    }

    #[test]
    fn a_repeated_key_moves_to_the_end() {
        let config = Config::of_text("[s]\na 1\nb 2\n[t]\n[s]\na 3");
        assert_eq!(config.to_ini(), "[s]\nb 2\na 3\n\n[t]\n\n");
    }

    #[test]
    fn the_section_resumes_after_an_include() {
        let outer = "[s]\n[include g]\n[include absent]\nc 3";
        let config = Config::of_files(&[("f", outer), ("g", "a 1\n[t]\nb 2")]).unwrap();
        assert_eq!(config.to_ini(), "[s]\na 1\nc 3\n\n[t]\nb 2\n\n");
    }

    #[test]
    fn an_error_names_each_include_that_leads_to_it() {
        let files = [("f", "\n[include g]"), ("g", "[include f]")];
        let error = Config::of_files(&files).unwrap_err();
        let wanted = "f:2: g:1: f includes itself; break the loop";
        assert_eq!(error.to_string(), wanted);
    }

    #[test]
    fn a_command_among_the_items_is_not_run_yet() {
        let config = Config::of_text("a [system echo now]\n[items]\nb [system echo later]");
        assert_eq!(config.get("default", "a"), Some("now"));
        assert_eq!(config.get("items", "b"), Some("echo later"));
        assert!(config.entry("items", "b").unwrap().is_deferred);
    }
}

//! Reads a config's lines, with their expansions and includes.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use relux_engine::{Env, text};

use super::{Config, Entry, Place, Setting, TAINT, is_for_target};
use crate::{scheme, shell};

const MAX_INCLUDE_DEPTH: usize = 64;

/// A few files that each include the next twice would otherwise never end.
const MAX_INCLUDES: usize = 10_000;

/// A value that doubles on each line must not take the host's memory.
const MAX_EXPANDED: usize = 64 << 20;
const MAX_FORMS_PER_LINE: usize = 1000;

const NOTHING: &str = "#f";

pub(crate) struct Reader<'a> {
    pub setting: Setting<'a>,
    env: Env,
    exported: std::collections::BTreeMap<String, String>,
    config: Config,
    /// The files that are being read, outermost first. A `[scriptinc]` stands as its command.
    open: Vec<PathBuf>,
    includes: usize,
    lines: usize,
    expanded: usize,
    trims: bool,
}

impl<'a> Reader<'a> {
    pub fn new(setting: Setting<'a>, env: &Env) -> Self {
        let (env, exported, config, open) = (
            env.clone(),
            Default::default(),
            Config::default(),
            Vec::new(),
        );
        Self {
            setting,
            env,
            exported,
            config,
            open,
            includes: 0,
            lines: 0,
            expanded: 0,
            trims: true,
        }
    }

    pub fn read(mut self, file: &Path) -> Result<Config> {
        self.include(file, "default").map(|()| self.config)
    }

    pub fn variable(&mut self, name: &str) -> Option<String> {
        self.config.names.insert(name.to_owned());
        self.exported
            .get(name)
            .cloned()
            .or_else(|| Some(self.env.get(name)?.to_string_lossy().into_owned()))
    }

    fn run(&self, command: &str) -> Result<shell::Said> {
        match self.setting.may_act {
            true => shell::run(
                command,
                self.setting.area,
                &self.env.with("a config", &self.exported),
            ),
            false => Ok(shell::Said {
                code: 0,
                text: command.to_owned(),
            }),
        }
    }

    fn include(&mut self, file: &Path, section: &str) -> Result<()> {
        let Some(real) = file.canonicalize().ok().filter(|real| real.is_file()) else {
            return Ok(());
        };
        let shown = real
            .strip_prefix(self.setting.area)
            .unwrap_or(&real)
            .to_string_lossy()
            .into_owned();
        let text = text::read_bytes(&real).with_context(|| format!("cannot read {shown}"))?;
        let text =
            text::decode(&text).unwrap_or_else(|_| String::from_utf8_lossy(&text).into_owned());
        self.config.files.insert(relux_engine::normalise(file));
        self.nested(real, &shown, &text, file.parent().unwrap_or(file), section)
    }

    fn nested(
        &mut self,
        identity: PathBuf,
        name: &str,
        text: &str,
        folder: &Path,
        section: &str,
    ) -> Result<()> {
        self.includes += 1;
        ensure!(
            !self.open.contains(&identity),
            "{name} includes itself; break the loop"
        );
        ensure!(
            self.open.len() < MAX_INCLUDE_DEPTH,
            "includes are nested more than {MAX_INCLUDE_DEPTH} deep"
        );
        ensure!(
            self.includes <= MAX_INCLUDES,
            "there are more than {MAX_INCLUDES} includes"
        );
        ensure!(
            !text.contains(TAINT),
            "{name} holds a NUL character; save it as UTF-8 text"
        );
        self.open.push(identity);
        let mut text_of = Text {
            folder,
            section: section.to_owned(),
            continued: None,
        };
        let (mut lines, file) = (text.lines().zip(1..), std::sync::Arc::<str>::from(name));
        while let Some((first, line)) = lines.next() {
            let mut joined = first.to_owned();
            while joined.ends_with('\\') {
                joined.pop();
                let Some((next, _)) = lines.next() else { break };
                joined += next;
            }
            let place = Place {
                file: file.clone(),
                line,
            };
            self.line(joined, &place, &mut text_of)
                .with_context(|| place.to_string())?;
        }
        self.open.pop();
        Ok(())
    }

    fn line(&mut self, line: String, place: &Place, text: &mut Text<'_>) -> Result<()> {
        let line = self.expand(line, place)?;
        let line = if self.trims { line.trim_end() } else { &line };
        let (body, continued) = (line.trim_start(), text.continued.take());
        if body.is_empty() || body.starts_with('#') {
            return Ok(());
        }
        if let Some(inside) = line
            .trim_end()
            .strip_prefix('[')
            .and_then(|it| it.strip_suffix(']'))
        {
            return self.directive(inside, place, text);
        }
        if body.len() < line.len() {
            let Some((key, indent)) = continued else {
                return Ok(());
            };
            let indent = indent.unwrap_or_else(|| line[..line.len() - body.len()].to_owned());
            if let Some(entry) = self
                .config
                .sections
                .get_mut(&text.section)
                .and_then(|it| it.1.get_mut(&key))
            {
                entry
                    .value
                    .extend(["\n", line.strip_prefix(&indent).unwrap_or(body)]);
            }
            text.continued = Some((key, Some(indent)));
            return Ok(());
        }
        let (key, rest) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
        let value = if rest.trim().is_empty() {
            rest
        } else {
            rest.trim_start()
        };
        let command = value
            .trim_end()
            .strip_prefix("[system ")
            .and_then(|it| it.strip_suffix(']'));
        let is_deferred =
            command.is_some() && matches!(text.section.as_str(), "items" | "itemstable");
        let value = match command {
            Some(command) if is_deferred || command.contains(TAINT) => command.to_owned(),
            Some(command) => self.run(command)?.on_one_line(),
            None => value.to_owned(),
        };
        if (self.setting.exports)(&text.section) && self.setting.may_act && !line.contains(TAINT) {
            let env = self.env.with("a config", &self.exported);
            self.exported.insert(
                key.to_owned(),
                shell::echo(&value, self.setting.area, &env)?,
            );
        }
        self.lines += 1;
        let entry = Entry {
            key: key.to_owned(),
            value,
            place: place.clone(),
            is_deferred,
            order: self.lines,
        };
        self.open_section(&text.section, place)
            .insert(key.to_owned(), entry);
        text.continued = Some((key.to_owned(), None));
        Ok(())
    }

    fn open_section(
        &mut self,
        name: &str,
        place: &Place,
    ) -> &mut std::collections::HashMap<String, Entry> {
        &mut self
            .config
            .sections
            .entry(name.to_owned())
            .or_insert_with(|| (place.clone(), Default::default()))
            .1
    }

    fn directive(&mut self, inside: &str, place: &Place, text: &mut Text<'_>) -> Result<()> {
        if let Some((_, what)) = self.config.taint_in(inside) {
            bail!("{what} is not supported");
        }
        match inside
            .split_once(char::is_whitespace)
            .map(|(word, rest)| (word, rest.trim()))
        {
            Some(("include", file)) => self.include(&text.folder.join(file), &text.section)?,
            Some(("scriptinc", command)) if self.setting.may_act => {
                let said = self.run(command)?;
                ensure!(
                    said.code == 0,
                    "`{command}` exited with {}, so what it printed may not be whole",
                    said.code
                );
                self.nested(
                    command.into(),
                    &format!("[scriptinc {command}]"),
                    &said.text,
                    text.folder,
                    &text.section,
                )?;
            }
            Some(("configf:settings", setting)) => {
                if let ["trim-trailing-spaces", value] =
                    Vec::from_iter(setting.split_whitespace())[..]
                {
                    self.trims = value != "no";
                }
            }
            _ => {
                self.open_section(inside, place);
                text.section = inside.to_owned();
            }
        }
        Ok(())
    }

    /// Rightmost first, so that forms nest. What a form gives is not expanded again.
    fn expand(&mut self, mut line: String, place: &Place) -> Result<String> {
        let (mut before, mut forms) = (line.len(), 0);
        while let Some(start) = line[..before].rfind("#{") {
            (before, forms) = (start, forms + 1);
            ensure!(
                forms <= MAX_FORMS_PER_LINE,
                "the line has more than {MAX_FORMS_PER_LINE} expansions"
            );
            let inside = &line[start + 2..];
            let Some(length) = inside
                .find(['{', '}'])
                .filter(|&at| inside[at..].starts_with('}'))
            else {
                continue;
            };
            let Some((name, argument)) = inside[..length].split_once(char::is_whitespace) else {
                continue;
            };
            if let Some(value) = self.form(name, argument.trim(), place)? {
                self.expanded += value.len();
                ensure!(
                    self.expanded <= MAX_EXPANDED,
                    "its expansions come to more than {} MiB",
                    MAX_EXPANDED >> 20
                );
                line.replace_range(start..start + length + 3, &value);
            }
        }
        Ok(line)
    }

    /// `None` for a name that we do not know.
    fn form(&mut self, name: &str, argument: &str, place: &Place) -> Result<Option<String>> {
        let or_nothing = |found: Option<&str>| found.unwrap_or(NOTHING).to_owned();
        Ok(Some(match name {
            _ if argument.contains(TAINT) => argument.to_owned(),
            "getenv" | "gv" => or_nothing(self.variable(argument).as_deref()),
            "get" | "g" => or_nothing(
                argument
                    .split_once(char::is_whitespace)
                    .and_then(|(section, key)| self.config.get(section, key.trim())),
            ),
            "rget" | "runconfigs-get" => {
                let is_targets = |section: &&str| {
                    self.setting
                        .target
                        .is_some_and(|target| is_for_target(section, target))
                };
                let found = self
                    .config
                    .section_names()
                    .filter(is_targets)
                    .filter_map(|it| self.config.entry(it, argument));
                or_nothing(
                    found
                        .max_by_key(|entry| entry.order)
                        .or(self.config.entry("default", argument))
                        .map(|it| &*it.value),
                )
            }
            "shell" | "sh" => Some(self.run(argument)?)
                .filter(|said| said.code == 0)
                .map(|said| said.on_one_line())
                .unwrap_or_default(),
            "system" => self.run(argument)?.code.to_string(),
            "mtrah" => format!("{}/{argument}", self.setting.area.display()),
            "realpath" | "rp" => {
                let path = self.setting.area.join(argument);
                path.canonicalize()
                    .unwrap_or_else(|_| relux_engine::normalise(&path))
                    .to_string_lossy()
                    .into_owned()
            }
            "scheme" | "scm" => scheme::evaluate(argument, self).unwrap_or_else(|what| {
                self.config.unsupported.push((place.clone(), what));
                format!("{TAINT}{}{TAINT}", self.config.unsupported.len() - 1)
            }),
            _ => return Ok(None),
        }))
    }
}

/// Where one file, or one script's output, has got to.
struct Text<'a> {
    folder: &'a Path,
    section: String,
    /// The key that an indented line would add to, and the indent of the first that did.
    continued: Option<(String, Option<String>)>,
}

//! The suite's files, as the debugger names and shows their lines.

use std::path::Path;

use anyhow::{Context, Result, bail};
use relux_engine::{CompositeSuite, DebugSource};
use relux_model::attach::BreakpointLocation;

/// The files of the run.
pub(super) struct Sources<'a> {
    files: Vec<DebugSource<'a>>,
    /// The file of the present test.
    pub main: String,
    /// The file of the present statement.
    pub present: String,
}

/// A line of a file.
pub(super) struct SourceLine {
    pub file: String,
    pub line: usize,
}

impl<'a> Sources<'a> {
    pub fn new(suite: &'a CompositeSuite) -> Self {
        Self {
            files: suite.debug_sources(),
            main: String::new(),
            present: String::new(),
        }
    }

    /// Finds a file by its whole name, the end of its path, or the beginning of its last name,
    /// whichever first finds any.
    fn find(&self, name: &str) -> Result<&DebugSource<'a>> {
        let name = name.trim_start_matches("./");
        let ends_so = |file: &str| {
            let path = Path::new(file);
            path.ends_with(name) || path.with_extension("").ends_with(name)
        };
        let begins_so = |file: &str| {
            file.rsplit('/')
                .next()
                .is_some_and(|last| last.starts_with(name))
        };
        let rules: [&dyn Fn(&str) -> bool; 4] = [
            &|file| file == name,
            &ends_so,
            &|file| file == self.main && begins_so(file),
            &begins_so,
        ];
        for fits in rules {
            let found = Vec::from_iter(self.files.iter().filter(|file| fits(&file.source.file)));
            match found[..] {
                [] => {}
                [only] => return Ok(only),
                _ => {
                    let names = found.iter().take(5).map(|file| file.source.file.as_str());
                    bail!("`{name}` could be {}", Vec::from_iter(names).join(" or "));
                }
            }
        }
        bail!("no file of this run is called `{name}`")
    }

    /// Reads a LINE argument, just as it was given.
    pub fn line(&self, text: &str) -> Result<BreakpointLocation> {
        let head = text.split_once(':').map_or(text, |(head, _)| head);
        let (file, numbers) = match text.split_once(':') {
            _ if head.parse::<usize>().is_ok() => (self.present.as_str(), text),
            Some(("", numbers)) => (self.main.as_str(), numbers),
            Some(file_and_numbers) => file_and_numbers,
            None => (text, "1"),
        };
        let numbers: Result<Vec<usize>, _> = numbers.split(':').map(str::parse).collect();
        let Ok(mut callers) = numbers else {
            bail!("`{text}` is no line; `help LINE` has the forms");
        };
        let line = callers.pop().unwrap_or(1);
        let file = &self.find(file)?.source.file;
        Ok(BreakpointLocation {
            // Calls may lead into any file.
            file: callers.is_empty().then(|| file.clone()),
            line,
            callers,
        })
    }

    /// The first statement at or after that line.
    pub fn statement(&self, text: &str) -> Result<BreakpointLocation> {
        let mut location = self.line(text)?;
        if let Some(file) = &location.file {
            let given = location.line;
            let next = self.find(file)?.pausable_lines.range(given..).next();
            location.line = *next
                .with_context(|| format!("{file} has no statement at or after line {given}"))?;
        }
        Ok(location)
    }

    /// Some numbered lines of a file, with a mark at `here`.
    pub fn list(
        &self,
        file: &str,
        first: usize,
        count: usize,
        here: Option<usize>,
    ) -> Result<String> {
        let numbered = self.find(file)?.source.text.lines().zip(1..);
        let mut lines = Vec::new();
        for (text, number) in numbered.skip(first.saturating_sub(1)).take(count) {
            let mark = if Some(number) == here { '>' } else { ':' };
            lines.push(format!("{number:>4}{mark} {text}"));
        }
        Ok(lines.join("\n"))
    }
}

/// A location as [`Sources::line`] reads it.
pub(super) fn name(location: &BreakpointLocation) -> String {
    let mut parts = Vec::from_iter(location.file.clone());
    parts.extend(location.callers.iter().map(usize::to_string));
    parts.push(location.line.to_string());
    parts.join(":")
}

//! The suite's files, as the debugger names and shows their lines.

use std::path::Path;

use anyhow::{Context, Result, bail};
use relux_engine::Listing;
use relux_model::attach::BreakpointLocation;

pub(super) struct Sources<'a> {
    pub all: Vec<Listing<'a>>,
    /// That of the test, and that of the present statement.
    pub main: String,
    pub present: String,
}

impl Sources<'_> {
    /// By its whole name, the end of its path, or the beginning of its last name, whichever first finds any.
    fn find(&self, name: &str) -> Result<&Listing<'_>> {
        let name = name.trim_start_matches("./");
        let last = |file: &str| {
            Path::new(file)
                .file_name()
                .unwrap_or_default()
                .to_string_lossy()
                .into_owned()
        };
        let tests: [&dyn Fn(&str) -> bool; 4] = [
            &|file| file == name,
            &|file| {
                Path::new(file).ends_with(name)
                    || Path::new(file).with_extension("").ends_with(name)
            },
            &|file| file == self.main && last(file).starts_with(name),
            &|file| last(file).starts_with(name),
        ];
        let mut found = tests
            .iter()
            .map(|fits| Vec::from_iter(self.all.iter().filter(|(source, _)| fits(&source.file))));
        match &found
            .find(|files| !files.is_empty())
            .with_context(|| format!("no file of this run is called `{name}`"))?[..]
        {
            [only] => Ok(only),
            several => {
                bail!(
                    "`{name}` could be {}",
                    Vec::from_iter(several.iter().take(5).map(|it| &*it.0.file)).join(" or ")
                )
            }
        }
    }

    /// The line just as it was given.
    pub fn line(&self, text: &str) -> Result<BreakpointLocation> {
        let (head, rest) = text
            .split_once(':')
            .map_or((text, None), |(head, rest)| (head, Some(rest)));
        let (file, numbers) = match (head.parse::<usize>(), rest) {
            (Ok(_), _) => (self.present.as_str(), text),
            (_, Some(rest)) if head.is_empty() => (self.main.as_str(), rest),
            (_, rest) => (head, rest.unwrap_or("1")),
        };
        let numbers: Result<Vec<usize>, _> = numbers.split(':').map(str::parse).collect();
        let mut callers = numbers
            .ok()
            .with_context(|| format!("`{text}` is no line; `help LINE` has the forms"))?;
        let (line, file) = (callers.pop().unwrap_or(1), &self.find(file)?.0.file);
        Ok(BreakpointLocation {
            file: callers.is_empty().then(|| file.clone()),
            line,
            callers,
        })
    }

    /// The first statement at or after that line.
    pub fn statement(&self, text: &str) -> Result<BreakpointLocation> {
        let mut spot = self.line(text)?;
        if let Some(file) = &spot.file {
            let next = self.find(file)?.1.range(spot.line..).next();
            spot.line = *next.with_context(|| {
                format!("{file} has no statement at or after line {}", spot.line)
            })?;
        }
        Ok(spot)
    }

    /// With a mark at `here`.
    pub fn list(
        &self,
        file: &str,
        first: usize,
        count: usize,
        here: Option<usize>,
    ) -> Result<String> {
        let lines = self
            .find(file)?
            .0
            .text
            .lines()
            .zip(1..)
            .skip(first.saturating_sub(1))
            .take(count);
        let show = |(text, number)| {
            format!(
                "{number:>4}{} {text}",
                if Some(number) == here { '>' } else { ':' }
            )
        };
        Ok(Vec::from_iter(lines.map(show)).join("\n"))
    }
}

/// As [`Sources::line`] reads it.
pub(super) fn name(
    BreakpointLocation {
        file,
        line,
        callers,
    }: &BreakpointLocation,
) -> String {
    Vec::from_iter(
        file.iter()
            .cloned()
            .chain(callers.iter().chain([line]).map(usize::to_string)),
    )
    .join(":")
}

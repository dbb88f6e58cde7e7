//! `relux history`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use relux_report::file_url;
use relux_report::history::{Analysis, History};
use relux_report::pages::write_history;

use crate::args::{self, Format};
use crate::console;
use crate::selection::ProjectContext;

pub fn history(args: &args::History) -> Result<()> {
    let ProjectContext { project, cwd } = ProjectContext::open(args.project.manifest.as_deref())?;
    // By the recorded paths, not by what is on disk: a test's file may be long gone.
    let wanted: Vec<String> = args
        .tests
        .iter()
        .map(|path| relux_engine::discover::file_of(&project.root, cwd.join(path)))
        .collect();
    let keeps = |path: &str| {
        let file = PathBuf::from(relux_engine::discover::file_of(&project.root, path));
        wanted.is_empty()
            || wanted
                .iter()
                .any(|path| file.starts_with(path) || file.with_extension("") == Path::new(path))
    };
    let history = History::load(&project.out(), args.last, keeps)?;
    if args.html {
        let page = project.out().join("history.html");
        write_history(&page, &project.name(), &history)?;
        console::print(&format!("{}\n", file_url(&page)));
        return Ok(());
    }
    let flags = [
        (args.flaky, Analysis::Flaky),
        (args.failures, Analysis::Failures),
        (args.first_fail, Analysis::FirstFail),
        (args.durations, Analysis::Durations),
    ];
    let analysis = flags
        .into_iter()
        .find_map(|(is_set, analysis)| is_set.then_some(analysis));
    let report = history.analyse(
        analysis.unwrap_or(Analysis::Runs),
        args.top.unwrap_or(usize::MAX),
    );
    console::print(&match args.format {
        Format::Human => report.to_string(),
        Format::Toml => report.to_toml()?,
    });
    Ok(())
}

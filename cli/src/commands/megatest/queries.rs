//! The commands that show or change an area's records and configs.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use relux_megatest::config::Config;
use relux_megatest::records::{JobRecord, NOT_STARTED, RecordStore, RunName, StepRecord};
use relux_megatest::{Area, TestPattern, Wildcard};
use relux_model::output::visible;

use crate::args::megatest::Flags;
use crate::console;

/// A command that needs an area, and starts no test.
type Query = fn(&Area, &Flags) -> Result<()>;

/// Each command with the flag that asks for it. Of several that are given, the first here is done.
const QUERIES: [(&str, Query); 8] = [
    ("-list-runs", list_runs),
    ("-list-targets", list_targets),
    ("-show-config", |area, flags| show(&area.config, flags)),
    ("-show-runconfig", |area, flags| {
        show(&area.runconfigs, flags)
    }),
    ("-test-paths", list_paths),
    ("-test-files", list_paths),
    ("-set-state-status", set_state_and_status),
    ("-remove-runs", remove_runs),
];

/// Does the command that `flags` ask for.
pub(super) fn answer(flags: &Flags) -> Result<()> {
    if let Some((_, query)) = QUERIES.iter().find(|(flag, _)| flags.has(flag)) {
        if flags.has("-tagexpr") {
            console::warning("-tagexpr is ignored, since it works only with -run");
        }
        return query(&super::open_area(flags)?, flags);
    }
    // Scripts use these alone, to tidy up and to wait. There is nothing for them to do.
    ensure!(
        flags.has_any(&["-clean-cache", "-run-wait"]),
        "say what to do, such as -run; `megatest -h` lists it all"
    );
    Ok(())
}

/// Prints a line that may hold a test's own words, with its control characters made visible.
fn print_line(line: &str) {
    console::print(&format!("{}\n", visible(line)));
}

/// The jobs that `-testpatt`, `-state` and `-status` ask for.
struct JobFilter<'a> {
    pattern: TestPattern,
    /// A comma list, or `None` for any.
    states: Option<&'a str>,
    /// A comma list, or `None` for any.
    statuses: Option<&'a str>,
}

impl<'a> JobFilter<'a> {
    fn new(flags: &'a Flags) -> Self {
        Self {
            pattern: TestPattern::new(flags.get("-testpatt").unwrap_or("%")),
            states: flags.get("-state"),
            statuses: flags.get("-status"),
        }
    }

    fn takes(&self, record: &JobRecord) -> bool {
        let allows = |list: Option<&str>, value: &str| {
            list.is_none_or(|list| list.split(',').any(|allowed| allowed == value))
        };
        self.pattern.matches(&record.key.test, &record.key.item)
            && allows(self.states, &record.state)
            && allows(self.statuses, &record.status)
    }
}

/// The records of each run that `-target` and `run_pattern` match, sorted by test and item.
fn matching_runs(
    store: &RecordStore,
    flags: &Flags,
    run_pattern: &str,
) -> Result<Vec<Vec<JobRecord>>> {
    let targets = Wildcard::new(flags.target().unwrap_or("%"));
    let names = Wildcard::new(run_pattern);
    let mut runs = Vec::new();
    for RunName { target, run } in store.runs()? {
        if targets.matches(&target) && names.matches(&run) {
            runs.push(store.of_run(&target, &run)?.into_values().collect());
        }
    }
    Ok(runs)
}

/// The records that the flags ask for, of all the runs that `run_pattern` matches.
fn matching_jobs(store: &RecordStore, flags: &Flags, run_pattern: &str) -> Result<Vec<JobRecord>> {
    let filter = JobFilter::new(flags);
    let jobs = matching_runs(store, flags, run_pattern)?
        .into_iter()
        .flatten();
    Ok(jobs.filter(|record| filter.takes(record)).collect())
}

fn list_targets(area: &Area, _: &Flags) -> Result<()> {
    for name in area.runconfigs.section_names() {
        print_line(name);
    }
    Ok(())
}

/// Prints a whole config, or with `-var` one value.
fn show(config: &Config, flags: &Flags) -> Result<()> {
    let Some(wanted_key) = flags.get("-var") else {
        console::print(&config.to_ini());
        return Ok(());
    };
    let wanted_section = flags.get("-section");
    config.check(|section, key| {
        key == wanted_key && wanted_section.is_none_or(|wanted| wanted == section)
    })?;

    let value = match wanted_section {
        Some(section) => config.get(section, wanted_key),
        None => flags
            .target()
            .and_then(|target| config.get(target, wanted_key))
            .or(config.get("default", wanted_key)),
    };
    if let Some(value) = value {
        console::print(&format!("{value}\n"));
    }
    Ok(())
}

fn list_runs(area: &Area, flags: &Flags) -> Result<()> {
    let store = RecordStore::open(&area.root)?;
    let filter = JobFilter::new(flags);
    for jobs in matching_runs(&store, flags, flags.need("-list-runs")?)? {
        // Another process may have removed the run just now.
        let Some(first) = jobs.first() else { continue };

        let whole_tests: Vec<JobRecord> = jobs
            .chunk_by(|one, other| one.key.test == other.key.test)
            .filter(|test| test.iter().all(|job| !job.key.item.is_empty()))
            .map(JobRecord::roll_up)
            .collect();
        let mut shown = Vec::from_iter(jobs.iter().chain(&whole_tests));
        shown.retain(|record| filter.takes(record));
        shown.sort_by(|one, other| other.key.cmp(&one.key));

        let run = format!("{}/{}", first.key.target, first.key.run);
        print_line(&format!("Run: {run} tests: {}", shown.len()));
        for record in shown {
            print_record(area, record);
        }
    }
    Ok(())
}

/// Prints a job's line and, if it has started and not gone well, its folder and its steps.
fn print_record(area: &Area, record: &JobRecord) {
    let JobRecord {
        state,
        status,
        runtime,
        started,
        ..
    } = record;
    let name = record.key.name();
    let host = match record.host.as_str() {
        "" => "n/a",
        host => host,
    };
    print_line(&format!(
        "  Test: {name:<25} State: {state:<15} Status: {status:<15} Runtime: {runtime:>5}s \
         Time: {started:<22} Host: {host:<10}"
    ));
    if matches!(status.as_str(), "PASS" | "WARN") || state == NOT_STARTED {
        return;
    }

    let folder = area.link_of(&record.key);
    print_line(&format!("         rundir:   {}", folder.display()));
    for step in &record.steps {
        let StepRecord {
            name,
            state,
            status,
            time,
        } = step;
        print_line(&format!(
            "    Step: {name:<20} State: {state:<10} Status: {status:<10} Time {time:<22}"
        ));
    }
}

/// Prints the folders of the matching jobs, or with `-test-files` the matching files in them.
fn list_paths(area: &Area, flags: &Flags) -> Result<()> {
    flags.need_target()?;
    let store = RecordStore::open(&area.root)?;
    let glob = flags.get("-test-files").unwrap_or("");

    let mut paths = Vec::new();
    for job in matching_jobs(&store, flags, flags.get("-runname").unwrap_or("%"))? {
        paths.extend(expand_glob(area.link_of(&job.key), glob)?);
    }
    for path in paths {
        print_line(&path.to_string_lossy());
    }
    Ok(())
}

/// What `glob` matches in `folder`. An empty glob matches that folder itself.
fn expand_glob(folder: PathBuf, glob: &str) -> Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    if folder.is_dir() {
        found.push(folder);
    }
    for part in Path::new(glob) {
        let matcher = globset::Glob::new(&part.to_string_lossy())?.compile_matcher();
        // As in a shell, what cannot be listed has no matches.
        let entries = found.iter().flat_map(fs::read_dir).flatten().flatten();
        found = entries
            .filter(|entry| matcher.is_match(entry.file_name()))
            .map(|entry| entry.path())
            .collect();
    }
    found.sort();
    Ok(found)
}

/// Opens the records, and finds the jobs to change. Nothing is taken by default here.
fn jobs_to_change(area: &Area, flags: &Flags) -> Result<(RecordStore, Vec<JobRecord>)> {
    flags.need_target()?;
    flags.need("-testpatt")?;
    let run_pattern = flags.need("-runname")?;
    let store = RecordStore::open(&area.root)?;
    let jobs = matching_jobs(&store, flags, run_pattern)?;
    Ok((store, jobs))
}

fn set_state_and_status(area: &Area, flags: &Flags) -> Result<()> {
    let (store, mut jobs) = jobs_to_change(area, flags)?;
    let (state, status) = flags
        .need("-set-state-status")?
        .split_once(',')
        .context("-set-state-status takes STATE,STATUS")?;
    for job in &mut jobs {
        job.set(state, status);
    }
    store.change(&jobs, [])?;

    let count = console::counted(jobs.len(), "job");
    console::line(&format!("set {count} to {state}/{status}"));
    Ok(())
}

fn remove_runs(area: &Area, flags: &Flags) -> Result<()> {
    let (store, jobs) = jobs_to_change(area, flags)?;
    for job in &jobs {
        area.remove_folder(&job.key)?;
    }
    store.change([], jobs.iter().map(|job| &job.key))?;

    console::line(&format!("removed {}", console::counted(jobs.len(), "job")));
    Ok(())
}

//! The commands that show or change an area's records and configs.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use relux_megatest::config::Config;
use relux_megatest::records::{NOT_STARTED, Record, Records};
use relux_megatest::{Area, TestPattern, Wildcard};
use relux_model::output::visible;

use crate::args::megatest::Flags;
use crate::console;

pub(super) fn answer(flags: &Flags) -> Result<()> {
    let actions = [
        "-list-runs",
        "-list-targets",
        "-show-config",
        "-show-runconfig",
        "-test-paths",
        "-test-files",
        "-remove-runs",
        "-set-state-status",
    ];
    let Some(action) = actions.into_iter().find(|action| flags.has(&[action])) else {
        // Scripts use these alone, to tidy up and to wait. There is nothing for them to do.
        return if flags.has(&["-clean-cache", "-run-wait"]) {
            Ok(())
        } else {
            bail!("say what to do, such as -run; `megatest -h` lists it all")
        };
    };
    let area = super::open_area(flags)?;
    match action {
        "-list-targets" => area.runconfigs.section_names().for_each(say),
        "-show-config" => show(&area.config, flags)?,
        "-show-runconfig" => show(&area.runconfigs, flags)?,
        "-list-runs" => runs(&area, flags, flags.need(action)?)?
            .iter()
            .for_each(|jobs| list(&area, flags, jobs)),
        "-test-paths" | "-test-files" => {
            flags.target().context("-target is missing")?;
            let folders = jobs(&area, flags, flags.get("-runname").unwrap_or("%"))?
                .into_iter()
                .map(|it| area.link_of(&it.key));
            let found =
                folders.map(|folder| files(folder, flags.get("-test-files").unwrap_or_default()));
            found
                .collect::<Result<Vec<_>>>()?
                .concat()
                .iter()
                .for_each(|path| say(&path.to_string_lossy()));
        }
        _ => change(&area, flags)?,
    }
    Ok(())
}

fn say(line: &str) {
    console::print(&format!("{}\n", visible(line)));
}

fn show(config: &Config, flags: &Flags) -> Result<()> {
    let (section, Some(key)) = (flags.get("-section"), flags.get("-var")) else {
        console::print(&config.to_ini());
        return Ok(());
    };
    config.check(|its_section, its_key| {
        its_key == key && section.is_none_or(|it| it == its_section)
    })?;
    let found = section
        .map_or(vec![flags.target().unwrap_or("default"), "default"], |it| {
            vec![it]
        })
        .into_iter()
        .find_map(|it| config.get(it, key));
    found
        .into_iter()
        .for_each(|value| console::print(&format!("{value}\n")));
    Ok(())
}

/// The records of each run that `-target` and `name` match.
fn runs(area: &Area, flags: &Flags, name: &str) -> Result<Vec<Vec<Record>>> {
    let (records, targets, names) = (
        Records::open(&area.root)?,
        Wildcard(flags.target().unwrap_or("%").to_owned()),
        Wildcard(name.to_owned()),
    );
    let wanted = records
        .runs()?
        .into_iter()
        .filter(|(target, run)| targets.matches(target) && names.matches(run));
    wanted
        .map(|(target, run)| Ok(records.of_run(&target, &run)?.into_values().collect()))
        .collect()
}

fn is_wanted(flags: &Flags, record: &Record) -> bool {
    let allows = |flag, value: &String| {
        flags
            .get(flag)
            .is_none_or(|list| list.split(',').any(|it| it == value))
    };
    let pattern = TestPattern::new(flags.get("-testpatt").unwrap_or("%"));
    pattern.matches(&record.key.test, &record.key.item)
        && allows("-state", &record.state)
        && allows("-status", &record.status)
}

fn jobs(area: &Area, flags: &Flags, run: &str) -> Result<Vec<Record>> {
    Ok(runs(area, flags, run)?
        .into_iter()
        .flatten()
        .filter(|record| is_wanted(flags, record))
        .collect())
}

fn list(area: &Area, flags: &Flags, jobs: &[Record]) {
    let tests = jobs
        .chunk_by(|one, other| one.key.test == other.key.test)
        .filter(|test| test.iter().all(|it| !it.key.item.is_empty()));
    let rolled_up = Vec::from_iter(tests.map(|items| Record::roll_up(&Vec::from_iter(items))));
    let mut lines = Vec::from_iter(
        jobs.iter()
            .chain(&rolled_up)
            .filter(|record| is_wanted(flags, record)),
    );
    lines.sort_by(|one, other| other.key.cmp(&one.key));
    jobs.iter().take(1).for_each(|it| {
        say(&format!(
            "Run: {}/{} tests: {}",
            it.key.target,
            it.key.run,
            lines.len()
        ))
    });
    for Record {
        key,
        state,
        status,
        runtime,
        started,
        host,
        steps,
        ..
    } in lines
    {
        let (name, host) = (key.name(), if host.is_empty() { "n/a" } else { host });
        say(&format!(
            "  Test: {name:<25} State: {state:<15} Status: {status:<15} Runtime: {runtime:>5}s Time: {started:<22} Host: {host:<10}"
        ));
        if !matches!(status.as_str(), "PASS" | "WARN") && state != NOT_STARTED {
            say(&format!(
                "         rundir:   {}",
                area.link_of(key).display()
            ));
            steps.iter().for_each(|it| {
                say(&format!(
                    "    Step: {:<20} State: {:<10} Status: {:<10} Time {:<22}",
                    it.name, it.state, it.status, it.time
                ))
            });
        }
    }
}

/// What `glob` matches in `folder`, or with an empty one that folder itself.
fn files(folder: PathBuf, glob: &str) -> Result<Vec<PathBuf>> {
    let mut found = Vec::from_iter(folder.is_dir().then_some(folder));
    for part in Path::new(glob).iter().filter_map(|part| part.to_str()) {
        let matcher = globset::Glob::new(part)?.compile_matcher();
        let entries = found.iter().flat_map(std::fs::read_dir).flatten().flatten();
        found = entries
            .filter(|entry| matcher.is_match(entry.file_name()))
            .map(|entry| entry.path())
            .collect();
    }
    found.sort();
    Ok(found)
}

fn change(area: &Area, flags: &Flags) -> Result<()> {
    flags.target().context("-target is missing")?;
    flags.need("-testpatt")?;
    let (mut jobs, records) = (
        jobs(area, flags, flags.need("-runname")?)?,
        Records::open(&area.root)?,
    );
    let count = console::counted(jobs.len(), "job");
    if let Some(given) = flags.get("-set-state-status") {
        let (state, status) = given
            .split_once(',')
            .context("-set-state-status takes STATE,STATUS")?;
        jobs.iter_mut().for_each(|record| record.set(state, status));
        records.change(&jobs, [])?;
        console::line(&format!("set {count} to {state}/{status}"));
    } else {
        jobs.iter()
            .try_for_each(|record| area.remove_folder(&record.key))?;
        records.change([], jobs.iter().map(|record| &record.key))?;
        console::line(&format!("removed {count}"));
    }
    Ok(())
}

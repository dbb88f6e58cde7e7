//! `--shipping`: what a fleet would be sent, as text.

use std::collections::BTreeMap;

use relux_client::overview::{Omission, Overview, Reason, SentFile};
use relux_model::output::visible;

use super::{counted, size};

/// A longer list of files is given by folder.
const MAX_FILES_SHOWN: usize = 100;

/// Any other list is cut to this many lines.
const MAX_LINES: usize = 20;

/// Prints the overview, and shows its warnings.
pub fn show_shipping(overview: &Overview) {
    let bytes = overview.sent.iter().map(|file| file.bytes).sum();
    let files = counted(overview.sent.len(), "file");
    let mut text = format!(
        "sent from {}: {files}, {}\n",
        visible(&overview.root),
        size(bytes)
    );

    let mut by_reason: BTreeMap<&str, Vec<&SentFile>> = BTreeMap::new();
    for file in &overview.sent {
        by_reason
            .entry(heading(&file.reason))
            .or_default()
            .push(file);
    }
    for (heading, files) in by_reason {
        text += &section(heading, file_lines(&files), MAX_FILES_SHOWN);
    }

    let left = overview.left_behind.iter().map(|left| {
        let why = match left.reason {
            Omission::Ignored => "git ignores it",
            Omission::Excluded => "excluded",
            Omission::Special => "not a regular file",
        };
        format!("{:>10}  {}  ({why})", size(left.bytes), left.path)
    });
    text += &section("left behind, the largest first", left.collect(), MAX_LINES);

    let links = overview
        .links_leading_out
        .iter()
        .map(|link| format!("{} -> {}", link.path, link.target));
    text += &section(
        "links that lead out of what is sent",
        links.collect(),
        MAX_LINES,
    );

    let paths = overview
        .absolute_paths
        .iter()
        .map(|path| format!("{}  ({})", path.path, path.named_by));
    text += &section(
        "absolute paths, which an agent looks up on its own host",
        paths.collect(),
        MAX_LINES,
    );

    let variables = overview
        .variables
        .iter()
        .map(|variable| match &variable.paths[..] {
            [] => variable.name.clone(),
            paths => format!(
                "{}  (points into the copy: {})",
                variable.name,
                paths.join(", ")
            ),
        });
    text += &section("variables that travel", variables.collect(), usize::MAX);

    super::print(&text);
    for warning in &overview.warnings {
        super::warning(warning);
    }
}

fn heading(reason: &Reason) -> &'static str {
    match reason {
        Reason::NotIgnored => "because git does not ignore them",
        Reason::Source => "because the tests are loaded from them, or judged by them",
        Reason::Named(_) => "because they are programs that the suite names",
        Reason::OnPath => "because they are programs on your PATH",
        Reason::Included(_) => "because of `[fleet] include`",
    }
}

/// A line for each file or, if they are many, for each of the outermost folders.
fn file_lines(files: &[&SentFile]) -> Vec<String> {
    if files.len() <= MAX_FILES_SHOWN {
        let line = |file: &&SentFile| match &file.reason {
            Reason::Named(namer) => format!("{:>10}  {}  ({namer})", size(file.bytes), file.path),
            _ => format!("{:>10}  {}", size(file.bytes), file.path),
        };
        return files.iter().map(line).collect();
    }

    let mut folders: BTreeMap<&str, Vec<u64>> = BTreeMap::new();
    for file in files {
        let name = file.path.trim_start_matches("../");
        let end = name.find('/').map_or(file.path.len(), |slash| {
            file.path.len() - name.len() + slash + 1
        });
        folders
            .entry(&file.path[..end])
            .or_default()
            .push(file.bytes);
    }
    let line = |(name, sizes): (&str, Vec<u64>)| {
        let count = if name.ends_with('/') {
            format!("  ({})", counted(sizes.len(), "file"))
        } else {
            String::new()
        };
        format!("{:>10}  {name}{count}", size(sizes.iter().sum()))
    };
    folders.into_iter().map(line).collect()
}

fn section(heading: &str, lines: Vec<String>, most: usize) -> String {
    if lines.is_empty() {
        return String::new();
    }
    let mut text = format!("\n{heading}:\n");
    for line in lines.iter().take(most) {
        text += &format!("  {}\n", visible(line));
    }
    if lines.len() > most {
        text += &format!("  and {} more\n", lines.len() - most);
    }
    text
}

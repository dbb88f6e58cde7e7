//! `relux trace`.

use std::fs::File;
use std::io::BufWriter;

use anyhow::{Context, Result};
use relux_report::{Summary, trace};

use crate::args::Trace;
use crate::console::{self, counted};
use crate::selection::ProjectContext;
use relux_client::otlp::Collector;

pub async fn trace(args: Trace) -> Result<()> {
    let folder = match args.run {
        Some(folder) if folder.is_dir() => folder,
        wanted => {
            let out = ProjectContext::open(args.project.manifest.as_deref())?
                .project
                .out();
            super::runs::find(
                &out,
                wanted
                    .as_ref()
                    .map(|name| name.to_string_lossy())
                    .as_deref(),
            )?
            .path
        }
    };
    let summary = Summary::recover(&folder, crate::formats::FOREIGN_LOGS)
        .context("that is not a run directory")?;
    if let Some(file) = args.output {
        let written = File::create(&file)
            .and_then(|to| trace::write_perfetto(&folder, &summary, BufWriter::new(to)));
        let spans = counted(
            written.with_context(|| format!("cannot write {}", file.display()))?,
            "span",
        );
        console::line(&format!(
            "wrote {spans} to {}; https://ui.perfetto.dev opens it",
            file.display()
        ));
        return Ok(());
    }
    let collector = Collector::configured(args.otlp.endpoint.as_deref()).context(
        "there is nowhere to send it: give --otlp ENDPOINT, set OTEL_EXPORTER_OTLP_ENDPOINT, \
         or write a file with -o",
    )?;
    let id = trace::context(&summary).id;
    let spans = counted(collector.export(&folder, summary).await?, "span");
    console::line(&format!("sent {spans}\n  Trace: {id}"));
    Ok(())
}

//! The logs of the coordinator and the agents.

use anyhow::{Context, Result};
use tracing::Level;
use tracing_subscriber::Layer;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

/// `RELUX_LOG` is a list of words: a level for relux, `TARGET=LEVEL` for a module or a library, and `text` or `json`.
pub fn log_to_stderr(default: Level) -> Result<()> {
    // Libraries are off unless named: they report as errors what is routine here, such as the end
    // of a connection.
    let mut filter = Targets::new().with_target("relux", default);
    let mut is_json = false;
    let setting = std::env::var("RELUX_LOG").unwrap_or_default();
    for word in setting
        .split(',')
        .map(str::trim)
        .filter(|word| !word.is_empty())
    {
        if let "text" | "json" = word {
            is_json = word == "json";
            continue;
        }
        let (target, level) = word.split_once('=').unwrap_or(("relux", word));
        let level: LevelFilter = level.parse().ok().with_context(|| {
            format!(
                "RELUX_LOG has `{word}`; expected off, error, warn, info, debug, trace, \
                 TARGET=LEVEL, text or json"
            )
        })?;
        filter = filter.with_target(target, level);
    }
    let lines = tracing_subscriber::fmt::layer()
        .log_internal_errors(false)
        .with_writer(std::io::stderr);
    let lines = if is_json {
        lines.json().flatten_event(true).boxed()
    } else {
        lines.with_target(false).boxed()
    };
    Ok(tracing_subscriber::registry()
        .with(lines)
        .with(filter)
        .try_init()?)
}

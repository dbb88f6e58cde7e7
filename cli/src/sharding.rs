//! `--shard` and `--durations`, for `run` and `plan`.

use std::time::Duration;

use anyhow::{Result, anyhow};
use relux_engine::{CompositeSuite, Suite};
use relux_model::plan::Plan;
use relux_report::shard::{Durations, Shard, ShardPlan};

use crate::args;
use crate::console::{self, Diagnostics, counted};
use crate::selection::{ProjectContext, Selection};

pub struct Sharding {
    pub shard: Option<Shard>,
    durations: Durations,
}

impl Sharding {
    pub fn new(args: &args::Sharding) -> Result<Self> {
        let read = |file: &std::path::PathBuf| {
            let text = relux_engine::text::read(file).map_err(|error| error.to_string());
            text.and_then(|text| Durations::parse(&text)).map_err(|why| {
                let advice = "`relux history --durations --format toml` writes such a file, and an empty one will do";
                anyhow!("cannot use {}: {why}\n{advice}", file.display())
            })
        };
        Ok(Self {
            shard: args.shard,
            durations: args
                .durations
                .as_ref()
                .map(read)
                .transpose()?
                .unwrap_or_default(),
        })
    }

    /// Loads the selection, or the shard of it.
    pub fn load(
        &self,
        context: &ProjectContext,
        selection: &Selection,
        load: impl Fn(&Selection) -> Result<CompositeSuite>,
    ) -> Result<(CompositeSuite, Option<ShardPlan>)> {
        let whole = load(selection)?;
        let Some(shard) = self.shard else {
            return Ok((whole, None));
        };
        let shard_plan = self.cut(&whole, shard);
        let part = load(&context.select_shard(selection, &shard_plan, shard))?;
        Diagnostics::new(&whole).show_remarks_not_in(&part);
        Ok((part, Some(shard_plan)))
    }

    pub fn cut(&self, whole: &CompositeSuite, shard: Shard) -> ShardPlan {
        let plan = Plan {
            tests: whole.tests().to_vec(),
            gates: whole.gates().to_vec(),
            ..Plan::default()
        };
        let shard_plan = ShardPlan::cut(&plan, shard.of, &self.durations);
        let (own, all) = (shard_plan.tests_of(shard).count(), plan.tests.len());
        console::line(&format!(
            "shard {shard} has {own} of {}",
            counted(all, "test")
        ));
        if own == 0 && all >= shard.of {
            console::line("tests that are tied by `after` or a warm effect stay in one shard");
        }
        shard_plan
    }

    /// They come before those in `relux/out`.
    pub fn apply_durations(&self, plan: &mut Plan) {
        plan.tests
            .iter_mut()
            .for_each(|test| test.recorded = self.durations.of(test).map(Duration::from_millis));
    }
}

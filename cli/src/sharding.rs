//! `--shard` and `--durations`, for `run` and `plan`.

use std::time::Duration;

use anyhow::{Result, anyhow};
use relux_engine::{CompositeSuite, Suite};
use relux_model::plan::Plan;
use relux_report::shard::{Durations, Shard, ShardPlan};

use crate::args;
use crate::console::{self, Diagnostics, counted};
use crate::selection::{ProjectContext, Selection};

/// Which part of the selection to take, and the durations that the parts are balanced by.
pub struct Sharding {
    pub shard: Option<Shard>,
    durations: Durations,
}

fn read_durations(file: &std::path::Path) -> Result<Durations> {
    Ok(Durations::from_toml(&relux_engine::text::read_argument(
        file,
    )?)?)
}

impl Sharding {
    pub fn new(args: &args::Sharding) -> Result<Self> {
        let durations = match &args.durations {
            Some(file) => read_durations(file).map_err(|why| {
                anyhow!(
                    "cannot use {}: {why}\n`relux history --durations --format toml` writes such a \
                     file, and an empty one will do",
                    file.display()
                )
            })?,
            None => Durations::default(),
        };
        Ok(Self {
            shard: args.shard,
            durations,
        })
    }

    /// Narrows the loaded selection to the shard, if there is one.
    pub fn narrow(
        &self,
        context: &ProjectContext,
        selection: &Selection,
        whole: CompositeSuite,
        load: impl Fn(&Selection) -> Result<CompositeSuite>,
    ) -> Result<(CompositeSuite, Option<ShardPlan>)> {
        let Some(shard) = self.shard else {
            return Ok((whole, None));
        };
        let shard_plan = self.cut(&whole, shard);
        let part = load(&context.select_shard(selection, &shard_plan, shard))?;
        Diagnostics::new(&whole).show_remarks_not_in(&part);
        Ok((part, Some(shard_plan)))
    }

    /// Cuts the whole selection into shards, and says how large `shard` is.
    pub fn cut(&self, whole: &CompositeSuite, shard: Shard) -> ShardPlan {
        let plan = Plan {
            tests: whole.tests().to_vec(),
            gates: whole.gates().to_vec(),
            ..Plan::default()
        };
        let shard_plan = ShardPlan::cut(&plan, shard.of, &self.durations);
        let own = shard_plan.tests_of(shard).count();
        let all = plan.tests.len();
        console::line(&format!(
            "shard {shard} has {own} of {}",
            counted(all, "test")
        ));
        if own == 0 && all >= shard.of {
            console::line("tests that are tied by `after` or a warm effect stay in one shard");
        }
        shard_plan
    }

    /// Gives the plan's tests the durations of `--durations`, which come before those in
    /// `relux/out`.
    pub fn apply_durations(&self, plan: &mut Plan) {
        for test in &mut plan.tests {
            test.recorded = self.durations.of(test).map(Duration::from_millis);
        }
    }
}

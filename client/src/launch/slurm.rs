//! `slurm:N`: one job array. The token is in its script, which only its owner and Slurm's admins
//! can read.

use super::LaunchError;
use super::batch::{Batch, JobState};
use super::context::{LaunchContext, Lifetime, quote_all};
use super::tools::{output_of, words};

pub(super) async fn launch(context: &LaunchContext, count: usize) -> Result<(), LaunchError> {
    let name = context.job_name();
    let by_name = format!("--name={name}");
    let batch = Batch {
        label: "slurm",
        list: words([
            "squeue",
            "--noheader",
            "--states=all",
            &by_name,
            "--format=%T|%r|%k",
        ]),
        read,
        cancel: words(["scancel", "--quiet", &by_name]),
    };

    // Of two values for an option, the later counts.
    let mut sbatch = words(["sbatch", "--parsable", "--output=/dev/null", "--chdir=/"]);
    sbatch.extend(context.spec.settings.slurm.args.iter().cloned());
    sbatch.push(format!("--job-name={name}"));
    sbatch.push(format!("--array=1-{count}"));
    let submit = async {
        output_of(&sbatch, &script(context)).await?;
        Ok(())
    };
    batch.launch(context, submit).await
}

/// With no shared folder for its output, a job leaves its last words in its comment. The shell
/// outlasts SIGTERM, so that the agent gets to clear up.
fn script(context: &LaunchContext) -> String {
    let head = context.script_head(context.spec.settings.slurm.relux.as_deref());
    let args = quote_all(&context.agent_args("slurm", Lifetime::Link));
    format!(
        r#"{head}trap : TERM
said=$("$relux" {args} --name="slurm-$SLURM_ARRAY_TASK_ID" 2>&1 >/dev/null) && exit
printf '%s\n' "$said" >&2
scontrol update JobId="$SLURM_JOB_ID" Comment="$(printf %s "$said" | tail -c 900 | tr '\n' ' ')"
exit 1
"#
    )
}

/// Reads what `squeue` prints.
fn read(listing: &str) -> Vec<JobState> {
    listing.lines().filter_map(job_state).collect()
}

fn job_state(line: &str) -> Option<JobState> {
    let [state, reason, comment] = Vec::from_iter(line.splitn(3, '|')).try_into().ok()?;
    let has_last_words = !matches!(comment, "" | "(null)");
    Some(match state {
        "PENDING" => JobState::Queued(reason.to_owned()),
        "COMPLETED" => JobState::Done,
        "FAILED" if has_last_words => JobState::Failed(comment.trim().to_owned()),
        "BOOT_FAIL" | "CANCELLED" | "DEADLINE" | "FAILED" | "NODE_FAIL" | "OUT_OF_MEMORY"
        | "PREEMPTED" | "TIMEOUT" => JobState::Failed(format!("Slurm says {state} ({reason})")),
        _ => JobState::Running,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_job_is_explained_by_its_comment_or_else_by_slurm() {
        let listing =
            "PENDING|Resources|(null)\nFAILED|None|no a|b \nTIMEOUT|TimeLimit|\nRUNNING|None|";
        let wanted = [
            JobState::Queued("Resources".to_owned()),
            JobState::Failed("no a|b".to_owned()),
            JobState::Failed("Slurm says TIMEOUT (TimeLimit)".to_owned()),
            JobState::Running,
        ];
        assert_eq!(read(listing), wanted);
    }
}

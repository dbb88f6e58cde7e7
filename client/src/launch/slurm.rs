//! `slurm:N`: one job array. The token is in its script, which only its owner and Slurm's admins can read.

use anyhow::Result;

use super::batch::{Batch, JobState};
use super::context::{LaunchContext, quote_all};
use super::tools::{ask, words};

pub(super) async fn launch(context: &LaunchContext, count: usize) -> Result<()> {
    let (name, settings) = (context.job_name(), &context.spec.settings.slurm);
    let batch = Batch {
        label: "slurm",
        look: words([
            "squeue",
            "--noheader",
            "--states=all",
            &format!("--name={name}"),
            "--format=%T|%r|%k",
        ]),
        read,
        cancel: words(["scancel", "--quiet", &format!("--name={name}")]),
    };
    // With no shared folder for its output, a job leaves its last words in its comment. The shell outlasts SIGTERM, so
    // that the agent gets to clear up.
    let script = format!(
        r#"{}trap : TERM
said=$("$relux" {} --name="slurm-$SLURM_ARRAY_TASK_ID" 2>&1 >/dev/null) && exit
printf '%s\n' "$said" >&2
scontrol update JobId="$SLURM_JOB_ID" Comment="$(printf %s "$said" | tail -c 900 | tr '\n' ' ')"
exit 1
"#,
        context.script_head(settings.relux.as_deref()),
        quote_all(&context.agent_args("slurm", "link")),
    );
    // Of two values for an option, the later counts.
    let (name, array) = (format!("--job-name={name}"), format!("--array=1-{count}"));
    let defaults = words(["sbatch", "--parsable", "--output=/dev/null", "--chdir=/"]);
    let submit = [defaults, settings.args.clone(), vec![name, array]].concat();
    batch
        .launch(context, async { ask(&submit, &script).await.map(drop) })
        .await
}

fn read(listing: &str) -> Vec<JobState> {
    let read_line = |line: &str| {
        let [state, reason, comment] = Vec::from_iter(line.splitn(3, '|')).try_into().ok()?;
        Some(match state {
            "PENDING" => JobState::Queued(reason.to_owned()),
            "COMPLETED" => JobState::Done,
            "FAILED" if !matches!(comment, "" | "(null)") => {
                JobState::Failed(comment.trim().to_owned())
            }
            "BOOT_FAIL" | "CANCELLED" | "DEADLINE" | "FAILED" | "NODE_FAIL" | "OUT_OF_MEMORY"
            | "PREEMPTED" | "TIMEOUT" => JobState::Failed(format!("Slurm says {state} ({reason})")),
            _ => JobState::Running,
        })
    };
    listing.lines().filter_map(read_line).collect()
}

//! `kubernetes:N`: a Job, and a Secret with the token that goes when the Job does.

use std::time::Duration;

use relux_engine::launch::Kubernetes;
use serde_json::{Value, json};

use super::LaunchError;
use super::batch::{Batch, JobState};
use super::context::{LaunchContext, Lifetime};
use super::tools::{output_of, words};

const RUN_LABEL: &str = "relux/run";

/// The cluster ends the Job this long after the run must have ended, in case nobody else is left
/// to.
const MARGIN: Duration = Duration::from_secs(3600);

pub(super) fn image(settings: &Kubernetes) -> Result<&str, LaunchError> {
    settings.image.as_deref().ok_or(LaunchError::NoImage)
}

pub(super) async fn launch(context: &LaunchContext, count: usize) -> Result<(), LaunchError> {
    let name = context.job_name();
    let kubectl = |rest: &[&str]| {
        let given = context.spec.settings.kubernetes.args.clone();
        [words(["kubectl"]), given, words(rest.iter().copied())].concat()
    };
    let selector = format!("--selector={RUN_LABEL}={name}");
    let batch = Batch {
        label: "kubernetes",
        list: kubectl(&["get", "jobs,pods", &selector, "--output=json"]),
        read,
        // By name, which needs no right to list secrets.
        cancel: kubectl(&[
            "delete",
            &format!("job/{name}"),
            &format!("secret/{name}"),
            "--ignore-not-found",
        ]),
    };
    let create = kubectl(&[
        "create",
        "--filename=-",
        "--output=jsonpath={.metadata.uid}",
    ]);
    let submit = async {
        // The pods wait for the Secret. It comes second, so that it is never without its owner.
        let job_uid = output_of(&create, &job(context, count)?.to_string()).await?;
        output_of(&create, &secret(context, job_uid.trim()).to_string()).await?;
        Ok(())
    };
    batch.launch(context, submit).await
}

fn metadata(name: &str) -> Value {
    json!({ "name": name, "labels": { "app.kubernetes.io/managed-by": "relux", RUN_LABEL: name } })
}

fn secret(context: &LaunchContext, job_uid: &str) -> Value {
    let name = context.job_name();
    let mut metadata = metadata(&name);
    metadata["ownerReferences"] =
        json!([{ "apiVersion": "batch/v1", "kind": "Job", "name": name, "uid": job_uid }]);
    json!({
        "apiVersion": "v1",
        "kind": "Secret",
        "metadata": metadata,
        "stringData": { "token": context.spec.token },
    })
}

fn job(context: &LaunchContext, count: usize) -> Result<Value, LaunchError> {
    let metadata = metadata(&context.job_name());
    let deadline = context
        .spec
        .settings
        .wait
        .0
        .saturating_add(context.spec.suite_timeout)
        .saturating_add(MARGIN);
    Ok(json!({
        "apiVersion": "batch/v1",
        "kind": "Job",
        "metadata": metadata,
        "spec": {
            "parallelism": count,
            // A pod that is evicted is replaced; one that cannot work is not tried for ever.
            "backoffLimit": count,
            "activeDeadlineSeconds": deadline.as_secs().min(i32::MAX as u64),
            "ttlSecondsAfterFinished": 60,
            "template": { "metadata": { "labels": metadata["labels"] }, "spec": pod(context)? },
        },
    }))
}

/// The spec of an agent's pod, with the manifest's additions.
fn pod(context: &LaunchContext) -> Result<Value, LaunchError> {
    let settings = &context.spec.settings.kubernetes;
    // Kubernetes would read `$(NAME)` in an argument.
    let args = context.agent_args("kubernetes", Lifetime::Link);
    let args = Vec::from_iter(args.iter().map(|arg| arg.replace('$', "$$")));
    let token = json!({ "secretKeyRef": { "name": context.job_name(), "key": "token" } });
    let mut container = json!({
        "name": "agent",
        "image": image(settings)?,
        "command": [settings.relux.as_deref().unwrap_or("relux")],
        "args": args,
        "env": [{ "name": "RELUX_TOKEN", "valueFrom": token }],
        "terminationMessagePolicy": "FallbackToLogsOnError",
    });
    merge(&mut container, serde_json::to_value(&settings.container)?);
    let mut pod = json!({
        "restartPolicy": "Never",
        "automountServiceAccountToken": false,
        "enableServiceLinks": false,
        "containers": [container],
    });
    merge(&mut pod, serde_json::to_value(&settings.pod)?);
    Ok(pod)
}

/// Tables are joined key by key, and lists end to end.
fn merge(base: &mut Value, more: Value) {
    match (base, more) {
        (Value::Object(base), Value::Object(more)) => {
            for (key, value) in more {
                merge(base.entry(key).or_insert(Value::Null), value);
            }
        }
        (Value::Array(base), Value::Array(more)) => base.extend(more),
        (base, more) => *base = more,
    }
}

/// Reads what `kubectl get jobs,pods` prints.
fn read(listing: &str) -> Vec<JobState> {
    let listing: Value = match serde_json::from_str(listing) {
        Ok(listing) => listing,
        Err(error) => {
            tracing::debug!(%error, "kubectl's listing is not JSON");
            return Vec::new();
        }
    };
    let state = |item: &Value| match item["kind"].as_str() {
        Some("Job") => job_state(&item["status"]),
        _ => pod_state(&item["status"]),
    };
    listing["items"]
        .as_array()
        .into_iter()
        .flatten()
        .map(state)
        .collect()
}

fn job_state(status: &Value) -> JobState {
    if let Some(failure) = condition(status, "Failed", "True") {
        JobState::Failed(explain(&[failure]))
    } else if condition(status, "Complete", "True").is_some() {
        JobState::Done
    } else if status["active"].as_u64().is_some_and(|pods| pods > 0) {
        JobState::Queued(String::new())
    } else {
        JobState::Queued("the Job has no pods; `kubectl describe job` says why".to_owned())
    }
}

fn pod_state(status: &Value) -> JobState {
    let container = &status["containerStatuses"][0]["state"];
    match status["phase"].as_str() {
        Some("Succeeded") => JobState::Done,
        Some("Failed") => JobState::Failed(explain(&[status, &container["terminated"]])),
        Some("Running") => JobState::Running,
        _ => {
            let unscheduled = condition(status, "PodScheduled", "False").unwrap_or(status);
            JobState::Queued(explain(&[&container["waiting"], unscheduled]))
        }
    }
}

/// The condition of this type, if it has this value.
fn condition<'a>(status: &'a Value, kind: &str, value: &str) -> Option<&'a Value> {
    let mut conditions = status["conditions"].as_array()?.iter();
    conditions.find(|condition| condition["type"] == kind && condition["status"] == value)
}

/// The reason and message of the first source that has some.
fn explain(sources: &[&Value]) -> String {
    for source in sources {
        let texts = ["reason", "message"]
            .iter()
            .filter_map(|key| source[key].as_str());
        let text = Vec::from_iter(texts).join(": ");
        if !text.is_empty() {
            return text.trim().to_owned();
        }
    }
    "no reason is given".to_owned()
}

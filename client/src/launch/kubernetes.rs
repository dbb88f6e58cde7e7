//! `kubernetes:N`: a Job, and a Secret with the token that goes when the Job does.

use std::time::Duration;

use anyhow::{Context, Result};
use relux_engine::launch::Kubernetes;
use serde_json::{Value, json};

use super::batch::{Batch, JobState};
use super::context::LaunchContext;
use super::tools::{ask, words};

const RUN_LABEL: &str = "relux/run";

/// The cluster ends the Job this long after the run must have ended, in case nobody else is left to.
const MARGIN: Duration = Duration::from_secs(3600);

pub(super) fn image(settings: &Kubernetes) -> Result<&str> {
    let advice = "--launch kubernetes needs `[launch.kubernetes] image` in Relux.toml: one with relux and your tests' tools";
    settings.image.as_deref().context(advice)
}

pub(super) async fn launch(context: &LaunchContext, count: usize) -> Result<()> {
    let name = context.job_name();
    let kubectl = |rest: &[&str]| {
        [
            words(["kubectl"]),
            context.spec.settings.kubernetes.args.clone(),
            words(rest.iter().copied()),
        ]
        .concat()
    };
    let selector = format!("--selector={RUN_LABEL}={name}");
    let batch = Batch {
        label: "kubernetes",
        look: kubectl(&["get", "jobs,pods", &selector, "--output=json"]),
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
        let uid = ask(&create, &job(context, count)?.to_string()).await?;
        let mut metadata = metadata(&name);
        metadata["ownerReferences"] =
            json!([{ "apiVersion": "batch/v1", "kind": "Job", "name": name, "uid": uid.trim() }]);
        let secret = json!({
            "apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": { "token": context.spec.token },
        });
        ask(&create, &secret.to_string()).await.map(drop)
    };
    batch.launch(context, submit).await
}

fn metadata(name: &str) -> Value {
    json!({ "name": name, "labels": { "app.kubernetes.io/managed-by": "relux", RUN_LABEL: name } })
}

fn job(context: &LaunchContext, count: usize) -> Result<Value> {
    let (name, launch) = (context.job_name(), &context.spec.settings);
    let settings = &launch.kubernetes;
    // Kubernetes would read `$(NAME)` in an argument.
    let args = Vec::from_iter(
        context
            .agent_args("kubernetes", "link")
            .iter()
            .map(|arg| arg.replace('$', "$$")),
    );
    let mut container = json!({
        "name": "agent",
        "image": image(settings)?,
        "command": [settings.relux.as_deref().unwrap_or("relux")],
        "args": args,
        "env": [{ "name": "RELUX_TOKEN", "valueFrom": { "secretKeyRef": { "name": name, "key": "token" } } }],
        "terminationMessagePolicy": "FallbackToLogsOnError",
    });
    merge(&mut container, serde_json::to_value(&settings.container)?);
    let mut pod = json!({
        "restartPolicy": "Never", "automountServiceAccountToken": false, "enableServiceLinks": false, "containers": [container],
    });
    merge(&mut pod, serde_json::to_value(&settings.pod)?);
    let deadline = launch
        .wait
        .0
        .saturating_add(context.spec.suite_timeout)
        .saturating_add(MARGIN);
    Ok(json!({
        "apiVersion": "batch/v1",
        "kind": "Job",
        "metadata": metadata(&name),
        "spec": {
            "parallelism": count,
            // A pod that is evicted is replaced; one that cannot work is not tried for ever.
            "backoffLimit": count,
            "activeDeadlineSeconds": deadline.as_secs().min(i32::MAX as u64),
            "ttlSecondsAfterFinished": 60,
            "template": { "metadata": { "labels": metadata(&name)["labels"] }, "spec": pod },
        },
    }))
}

/// Tables are joined key by key, and lists end to end.
fn merge(base: &mut Value, more: Value) {
    match (base, more) {
        (Value::Object(base), Value::Object(more)) => more
            .into_iter()
            .for_each(|(key, value)| merge(base.entry(key).or_insert(Value::Null), value)),
        (Value::Array(base), Value::Array(more)) => base.extend(more),
        (base, more) => *base = more,
    }
}

fn read(listing: &str) -> Vec<JobState> {
    let listing: Value = serde_json::from_str(listing).unwrap_or_default();
    let read_item = |item: &Value| {
        let status = &item["status"];
        let conditions = || status["conditions"].as_array().into_iter().flatten();
        let holds = |kind: &str, value: &str| {
            conditions().find(|it| it["type"] == kind && it["status"] == value)
        };
        let container = &status["containerStatuses"][0]["state"];
        match (item["kind"].as_str(), status["phase"].as_str()) {
            (Some("Job"), _) => match holds("Failed", "True") {
                Some(failure) => JobState::Failed(explain(&[failure])),
                None if holds("Complete", "True").is_some() => JobState::Done,
                None if status["active"].as_u64().is_some_and(|pods| pods > 0) => {
                    JobState::Queued(String::new())
                }
                None => JobState::Queued(
                    "the Job has no pods; `kubectl describe job` says why".to_owned(),
                ),
            },
            (_, Some("Succeeded")) => JobState::Done,
            (_, Some("Failed")) => JobState::Failed(explain(&[status, &container["terminated"]])),
            (_, Some("Running")) => JobState::Running,
            _ => JobState::Queued(explain(&[
                &container["waiting"],
                holds("PodScheduled", "False").unwrap_or(status),
            ])),
        }
    };
    listing["items"]
        .as_array()
        .into_iter()
        .flatten()
        .map(read_item)
        .collect()
}

/// The reason and message of the first that has some.
fn explain(sources: &[&Value]) -> String {
    let texts = |source: &&Value| {
        Vec::from_iter(
            ["reason", "message"]
                .iter()
                .filter_map(|key| source[key].as_str()),
        )
        .join(": ")
    };
    sources
        .iter()
        .map(texts)
        .find(|text| !text.is_empty())
        .map_or("no reason is given".to_owned(), |it| it.trim().to_owned())
}

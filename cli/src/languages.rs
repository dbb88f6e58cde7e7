//! The one place that knows every input language: what loads which file, here and on an agent.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, anyhow, bail};
use relux_engine::rules::{Rules, variant_name};
use relux_engine::{CompositeSuite, Env, LogFolders, Members, Suite};
use relux_lang::{Filter, ReluxSuite, Request};
use relux_lux::settings::Layer;
use relux_lux::{Case, LuxSuite};
use relux_megatest::MegatestSuite;
use relux_protocol::log::LOGS;

use crate::console;

pub const RELUX: &str = "relux";
pub const LUX: &str = "lux";
pub const MEGATEST: &str = "megatest";

pub fn is_lux(file: &str) -> bool {
    file.ends_with(".lux")
}

/// The request's files may be of any language.
pub fn load(root: &Path, cwd: &Path, mut request: Request, env: Env) -> Result<CompositeSuite> {
    let scripts: BTreeSet<String> = request.files.extract_if(.., |file| is_lux(file)).collect();
    let (manifest, is_whole_suite, mut members) = (
        request.manifest.clone(),
        request.is_whole_suite,
        Members::new(),
    );
    if !scripts.is_empty() {
        members.push((
            LUX,
            Arc::new(load_scripts(root, &scripts, &request, env.clone())?),
        ));
    }
    if let Filter::ByFile(files) = &mut request.filter {
        files.retain(|file, _| !scripts.contains(file));
    }
    if !request.files.is_empty() || members.iter().all(|(_, suite)| suite.tests().is_empty()) {
        let suite = ReluxSuite::load(root, cwd, request, env)?;
        suite
            .unmatched()
            .iter()
            .for_each(|name| console::warning(&format!("there is no test {name}")));
        members.push((RELUX, Arc::new(suite)));
    }
    CompositeSuite::new(members)
        .under_rules(&manifest, is_whole_suite)
        .map_err(|why| anyhow!("invalid Relux.toml: {why}"))
}

/// Each script is one test, named after its file.
fn load_scripts(
    root: &Path,
    scripts: &BTreeSet<String>,
    request: &Request,
    env: Env,
) -> Result<LuxSuite> {
    let invalid = |why: String| anyhow!("invalid Relux.toml: {why}");
    let (rules, mut cases) = (
        Rules::new(&request.manifest.rule).map_err(invalid)?,
        Vec::new(),
    );
    for file in scripts {
        let (path, mut folders) = (relux_lang::reported_path(file), LogFolders::default());
        let plain = Path::new(file)
            .file_stem()
            .unwrap_or_default()
            .to_string_lossy();
        let combinations = rules
            .combinations(&rules.subject([file, &path], &[&plain]))
            .map_err(invalid)?;
        for (position, combination) in combinations.into_iter().enumerate() {
            let name = variant_name(&plain, &combination);
            let log_dir = format!("{LOGS}/{file}/{}", folders.assign(&name, |_| false));
            if request.filter.keeps(file, &plain) || request.filter.keeps(file, &name) {
                cases.push(Case {
                    script: root.join(file),
                    path: path.clone(),
                    name,
                    position,
                    log_dir,
                    combination,
                });
            }
        }
    }
    let flags = Layer::from_flags(&request.manifest.lux.flags)
        .map_err(|why| invalid(format!("[lux] flags: {why}")))?;
    let (root, manifest, multiplier) = (
        root.to_owned(),
        request.manifest.clone(),
        request.multiplier,
    );
    let request = relux_lux::Request {
        cases,
        flags,
        cwd: root.clone(),
        root,
        manifest,
        multiplier,
    };
    LuxSuite::load(request, env).map_err(anyhow::Error::msg)
}

/// An agent's [`relux_agent::remote::Loader`].
pub fn load_shipped(root: &Path, cwd: &Path, load_spec: &str, env: Env) -> Result<Arc<dyn Suite>> {
    let mut members = Members::new();
    for (language, load_spec) in
        serde_json::from_str::<BTreeMap<String, serde_json::Value>>(load_spec)?
    {
        members.push(match language.as_str() {
            LUX => (
                LUX,
                Arc::new(
                    LuxSuite::load_shipped(root, load_spec, env.clone())
                        .map_err(anyhow::Error::msg)?,
                ),
            ),
            RELUX => (
                RELUX,
                Arc::new(ReluxSuite::load_shipped(root, cwd, load_spec, env.clone())?),
            ),
            MEGATEST => (
                MEGATEST,
                Arc::new(MegatestSuite::load_shipped(root, load_spec, env.clone())?),
            ),
            other => bail!("this agent does not know the language `{other}`; upgrade it"),
        });
    }
    Ok(Arc::new(CompositeSuite::new(members)))
}

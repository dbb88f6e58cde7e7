//! Lux in the list of formats: the scripts that `relux run` finds in `relux/tests`.

use std::path::Path;
use std::sync::Arc;

use relux_engine::discover::reported_path;
use relux_engine::rules::{Rules, variant_name};
use relux_engine::{ClientSuite, EngineError, Format, LoadContext, LoadRequest, LogFolders};
use relux_model::log::LOGS;

use crate::error::LoadError;
use crate::settings::Layer;
use crate::suite::{LuxRequest, LuxSuite, ScriptCase};

/// The format of `.lux` scripts.
pub struct Lux;

impl Format for Lux {
    fn name(&self) -> &'static str {
        "lux"
    }

    fn owns(&self, file: &Path) -> bool {
        file.as_os_str().as_encoded_bytes().ends_with(b".lux")
    }

    /// Lux leaves out the scripts whose names begin with a dot.
    fn discovers(&self, file: &Path) -> bool {
        let is_hidden = file
            .file_name()
            .is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        self.owns(file) && !is_hidden
    }

    fn load(
        &self,
        context: LoadContext<'_>,
        request: LoadRequest,
    ) -> Result<Option<Arc<dyn ClientSuite>>, EngineError> {
        if request.files.is_empty() {
            return Ok(None);
        }
        let cases = cases(context.root, &request)?;
        let flags =
            Layer::from_flags(&request.manifest.lux.flags).map_err(LoadError::ManifestFlags)?;
        flags.check_executes().map_err(LoadError::ManifestFlags)?;
        let idle_flags: Vec<&str> = flags.for_the_command().collect();
        let request = LuxRequest {
            cases,
            flags,
            root: context.root.to_owned(),
            cwd: context.root.to_owned(),
            manifest: request.manifest,
            multiplier: request.multiplier,
        };
        let mut suite = LuxSuite::load(request, context.env.clone())?;
        for name in idle_flags {
            suite.add_remark(format!(
                "--{name} in `[lux] flags` does nothing, since only `relux lux` acts on it"
            ));
        }
        if let Err(empty) = suite.check_subset() {
            suite.add_remark(empty.to_string());
        }
        Ok(Some(Arc::new(suite)))
    }

    fn load_shipped(
        &self,
        context: LoadContext<'_>,
        spec: serde_json::Value,
    ) -> Result<Arc<dyn ClientSuite>, EngineError> {
        let suite = LuxSuite::load_shipped(context.root, spec, context.env.clone())?;
        Ok(Arc::new(suite))
    }
}

/// Each script is one test, named after its file, for each combination of its matrix.
fn cases(root: &Path, request: &LoadRequest) -> Result<Vec<ScriptCase>, LoadError> {
    let rules = Rules::compile(&request.manifest.rule).map_err(LoadError::Rules)?;
    let mut cases = Vec::new();
    for file in &request.files {
        let path = reported_path(file);
        let stem = Path::new(file)
            .file_stem()
            .unwrap_or_default()
            .to_string_lossy();
        let subject = rules.subject([file, &path], &[&stem]);
        let combinations = rules.combinations(&subject).map_err(LoadError::Rules)?;

        let mut folders = LogFolders::default();
        for (position, combination) in combinations.into_iter().enumerate() {
            let name = variant_name(&stem, &combination);
            let log_dir = format!("{LOGS}/{file}/{}", folders.assign(&name, |_| false));
            if request.filter.keeps(file, &stem) || request.filter.keeps(file, &name) {
                cases.push(ScriptCase {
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
    Ok(cases)
}

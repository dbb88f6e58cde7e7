//! The seam between test formats and everything else.
//!
//! A format is one [`Format`], and one line in the binary's list of [`Formats`].

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use relux_model::plan::Capabilities;
use relux_model::{Blame, Fault};
use relux_terminal::Alias;

use crate::{
    ClientSuite, CompositeSuite, EngineError, Env, Filter, LoadRequest, Members, RUN_ARTIFACTS,
    TEST_TMP, capabilities,
};

/// Where a suite is loaded, on the client or on an agent.
#[derive(Clone, Copy)]
pub struct LoadContext<'a> {
    /// The suite's root.
    pub root: &'a Path,
    /// The folder that shells start in.
    pub cwd: &'a Path,
    /// The variables that the tests inherit.
    pub env: &'a Env,
    /// The other path at which programs will see the suite, if there is one.
    pub alias: Option<&'a Alias>,
}

/// A kind of test, such as Relux or Lux: how its tests are found, loaded and shipped.
pub trait Format: Sync {
    /// Its name in a stored run and on the wire. It can never change.
    fn name(&self) -> &'static str;

    /// Whether a file that has been selected is one of its own.
    fn owns(&self, _file: &Path) -> bool {
        false
    }

    /// The extension, without its dot, that a path on the command line may leave out. Only the
    /// default format is asked.
    fn implied_extension(&self) -> Option<&'static str> {
        None
    }

    /// Whether a search of a folder selects this file.
    fn discovers(&self, file: &Path) -> bool {
        self.owns(file)
    }

    /// Loads the request's files, all of which it owns. `None` if it has nothing to load.
    fn load(
        &self,
        _context: LoadContext<'_>,
        _request: LoadRequest,
    ) -> Result<Option<Arc<dyn ClientSuite>>, EngineError> {
        Ok(None)
    }

    /// Loads on an agent, from a copy of the suite's folder, what [`ClientSuite::load_spec`]
    /// describes.
    fn load_shipped(
        &self,
        context: LoadContext<'_>,
        spec: serde_json::Value,
    ) -> Result<Arc<dyn ClientSuite>, EngineError>;

    /// All that [`ClientSuite::capabilities`] may ask for in this build.
    fn capabilities(&self) -> Capabilities {
        Capabilities::new()
    }
}

/// The formats that a binary knows.
#[derive(Clone, Copy)]
pub struct Formats {
    /// The format that gets every selected file which no other owns.
    pub default: &'static dyn Format,
    /// All the others.
    pub others: &'static [&'static dyn Format],
}

/// Why an agent cannot read the description of a run's tests.
#[derive(Debug, thiserror::Error)]
enum SpecError {
    #[error("the description of the run's tests cannot be read: {0}")]
    Malformed(serde_json::Error),
    #[error("this agent does not know the language `{0}`; upgrade it")]
    UnknownFormat(String),
}

impl Blame for SpecError {
    fn fault(&self) -> Fault {
        Fault::Host
    }
}

impl Formats {
    fn all(&self) -> impl Iterator<Item = &'static dyn Format> {
        self.others.iter().copied().chain([self.default])
    }

    /// Whether a search of a folder selects this file, for any format.
    pub fn discovers(&self, file: &Path) -> bool {
        self.all().any(|format| format.discovers(file))
    }

    /// What an agent of this build can do.
    pub fn capabilities(&self) -> Capabilities {
        let mut known = capabilities::known_settings();
        known.extend([RUN_ARTIFACTS, TEST_TMP].map(capabilities::of_variable));
        for format in self.all() {
            known.insert(capabilities::of_format(format.name()));
            known.extend(format.capabilities());
        }
        known
    }

    /// Loads a selection whose files may be of any format, and applies the manifest's rules.
    pub fn load(
        &self,
        context: LoadContext<'_>,
        mut request: LoadRequest,
    ) -> Result<CompositeSuite, EngineError> {
        let mut members = Members::new();
        for format in self.others {
            let share = take_share(&mut request, *format);
            if let Some(suite) = format.load(context, share)? {
                members.push((format.name(), suite));
            }
        }

        // Even with no files, the default format says which selected names match nothing.
        let has_no_tests = members.iter().all(|(_, suite)| suite.tests().is_empty());
        if (has_no_tests || !request.files.is_empty())
            && let Some(suite) = self.default.load(context, request.clone())?
        {
            members.push((self.default.name(), suite));
        }
        CompositeSuite::new(members)
            .under_rules(&request.manifest, request.is_whole_suite)
            .map_err(|why| EngineError::test(format!("invalid Relux.toml: {why}")))
    }

    /// Loads on an agent what [`CompositeSuite::load_spec`] describes.
    pub fn load_shipped(
        &self,
        context: LoadContext<'_>,
        spec: &str,
    ) -> Result<CompositeSuite, EngineError> {
        let specs: BTreeMap<String, serde_json::Value> =
            serde_json::from_str(spec).map_err(SpecError::Malformed)?;
        let mut members = Members::new();
        for (name, spec) in specs {
            let Some(format) = self.all().find(|format| format.name() == name) else {
                return Err(SpecError::UnknownFormat(name).into());
            };
            members.push((format.name(), format.load_shipped(context, spec)?));
        }
        Ok(CompositeSuite::new(members))
    }
}

/// Moves the files that `format` owns out of `request`, into a request of their own.
fn take_share(request: &mut LoadRequest, format: &dyn Format) -> LoadRequest {
    let is_own = |file: &String| format.owns(Path::new(file));
    let files: BTreeSet<String> = request.files.extract_if(.., is_own).collect();
    let filter = match &mut request.filter {
        Filter::ByFile(names) => Filter::ByFile(
            names
                .extract_if(.., |file, _| files.contains(file))
                .collect(),
        ),
        for_all_files => for_all_files.clone(),
    };
    LoadRequest {
        files,
        filter,
        is_whole_suite: request.is_whole_suite,
        manifest: request.manifest.clone(),
        multiplier: request.multiplier,
    }
}

//! Which of a program's tests a request asks for, with each matrix expanded.

use std::path::Path;

use relux_engine::discover::reported_path;
use relux_engine::rules::{self, Combination, Rules, variant_name};
use relux_engine::{Filter, LogFolders};

use super::LoadError;
use crate::program::{DefId, Program};

use crate::syntax::ast::DefinitionKind;

/// A test that the filter keeps, in one combination of its matrix.
pub(super) struct SelectedTest {
    /// Its definition.
    pub id: DefId,
    /// Its name, with the values of its matrix.
    pub name: String,
    /// Its position among all the tests of its file, selected or not.
    pub position: usize,
    /// The values of its matrix.
    pub combination: Combination,
    /// The name of its log folder, which no other test of its file has.
    pub log_folder: String,
    /// The test as the manifest's rules see it.
    pub subject: rules::Subject,
}

/// The tests that `filter` keeps, in the order of their modules and definitions.
pub(super) fn select(
    program: &Program,
    root: &Path,
    rules: &Rules,
    filter: &Filter,
) -> Result<Vec<SelectedTest>, LoadError> {
    let mut selected = Vec::new();
    for (module_index, module) in program.modules.iter().enumerate() {
        let file = &module.source.file;
        let path = reported_path(file);

        // The logs of `a/b.relux` go into `a/b/`, which the test "b" of `a.relux` must then not
        // take for its own.
        let namesake = root.join("relux").join(&module.name);
        let has_namesake = namesake.is_dir();
        let is_reserved = |name: &str| has_namesake && holds_tests_named(&namesake, name);

        let mut log_folders = LogFolders::default();
        let mut position = 0;
        for (index, definition) in module.definitions.iter().enumerate() {
            if !matches!(definition.kind, DefinitionKind::Test(_)) {
                continue;
            }
            let plain_name = &definition.name.text;
            let combinations = rules
                .combinations(&rules.subject([file, &path], &[plain_name]))
                .map_err(LoadError::Rules)?;

            for combination in combinations {
                // A test gets the same folder and position whichever others are selected.
                let name = variant_name(plain_name, &combination);
                let log_folder = log_folders.assign(&name, is_reserved);
                if filter.keeps(file, plain_name) || filter.keeps(file, &name) {
                    selected.push(SelectedTest {
                        id: DefId {
                            module: module_index,
                            index,
                        },
                        subject: rules.subject([file, &path], &[plain_name, &name]),
                        name,
                        position,
                        combination,
                        log_folder,
                    });
                }
                position += 1;
            }
        }
    }
    Ok(selected)
}

/// Whether `folder` holds a folder or a module called `name`.
fn holds_tests_named(folder: &Path, name: &str) -> bool {
    folder.join(name).is_dir() || folder.join(format!("{name}.relux")).exists()
}

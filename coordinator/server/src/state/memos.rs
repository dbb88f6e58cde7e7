//! The scheduler's memos: the roster of agents, and what each run's agents have answered.

use relux_model::ids::RunKey;
use relux_scheduler::{AnswerRecord, KnownAgent, Memo};
use rusqlite::{Params, Transaction, params};
use serde::de::DeserializeOwned;

use super::{State, StateError};

impl State {
    /// The agents that a new run would have been offered to, as last stored.
    pub(crate) fn roster(&self) -> Result<Vec<KnownAgent>, StateError> {
        self.select_json("SELECT json FROM roster", [])
    }

    /// The records of the answers of a run that is under way, oldest first.
    pub(crate) fn answers(&self, run: RunKey) -> Result<Vec<AnswerRecord>, StateError> {
        let sql = "SELECT json FROM answers WHERE run = ? ORDER BY number";
        self.select_json(sql, [run.0])
    }

    /// The rows of a query whose one column is JSON.
    pub(super) fn select_json<T: DeserializeOwned>(
        &self,
        sql: &str,
        values: impl Params,
    ) -> Result<Vec<T>, StateError> {
        let database = self.database();
        let mut query = database.prepare_cached(sql)?;
        let mut rows = query.query(values)?;

        let mut items = Vec::new();
        while let Some(row) = rows.next()? {
            let json = row.get_ref(0)?.as_str().map_err(rusqlite::Error::from)?;
            items.push(serde_json::from_str(json)?);
        }
        Ok(items)
    }
}

/// Makes the change that a memo asks for. An instance takes all 64 bits, and SQLite's integers have
/// a sign.
pub(super) fn store_memo(transaction: &Transaction<'_>, memo: &Memo) -> Result<(), StateError> {
    match memo {
        Memo::AgentPresent(agent) => {
            let json = serde_json::to_string(agent)?;
            transaction
                .prepare_cached("INSERT OR REPLACE INTO roster VALUES (?, ?)")?
                .execute(params![agent.instance.0.cast_signed(), json])?;
        }
        Memo::AgentGone(instance) => {
            transaction
                .prepare_cached("DELETE FROM roster WHERE instance = ?")?
                .execute([instance.0.cast_signed()])?;
        }
        Memo::Answer(run, record) => {
            transaction
                .prepare_cached("INSERT INTO answers (run, json) VALUES (?, ?)")?
                .execute(params![run.0, serde_json::to_string(record)?])?;
        }
    }
    Ok(())
}

/// Removes the answers of a run that has finished, and so will never be resumed.
pub(super) fn forget_answers(transaction: &Transaction<'_>, run: RunKey) -> Result<(), StateError> {
    transaction.execute("DELETE FROM answers WHERE run = ?", [run.0])?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use relux_model::ids::Instance;

    use super::*;
    use crate::fixtures::{known_agent, new_run, run_finished, state};
    use crate::state::Durability;

    #[test]
    fn the_roster_outlasts_a_restart_without_those_who_have_gone() {
        let (state, folder) = state();
        let memos = [
            Memo::AgentPresent(known_agent(1)),
            Memo::AgentPresent(known_agent(u64::MAX)),
            Memo::AgentPresent(known_agent(u64::MAX)),
            Memo::AgentGone(Instance(1)),
            Memo::AgentGone(Instance(2)),
        ];
        state.append(&memos, &[], |_, _| None).unwrap();
        drop(state);

        let state = State::open(folder.path(), Durability::ThrowAway).unwrap();
        assert_eq!(state.roster().unwrap(), [known_agent(u64::MAX)]);
    }

    #[test]
    fn answers_keep_their_order_are_no_events_and_end_with_their_run() {
        let (state, _folder) = state();
        let run = state.add_run(&new_run("r1")).unwrap();
        let records = [2, 1].map(|number| AnswerRecord::Answered {
            agent: Instance(number),
        });
        let memos = records.clone().map(|record| Memo::Answer(run, record));
        state.append(&memos, &[], |_, _| None).unwrap();
        assert_eq!(state.answers(run).unwrap(), records);
        assert_eq!(state.events(run, 0, 10).unwrap(), []);

        let last = [(run, run_finished())];
        state.append(&memos, &last, |_, _| None).unwrap();
        assert_eq!(state.answers(run).unwrap(), []);
    }

    /// A later release must read these very bytes.
    #[test]
    fn memos_keep_their_stored_form() {
        let agent = r#"{"instance":1,"name":"a","labels":[["gpu","yes"]]}"#;
        assert_eq!(serde_json::to_string(&known_agent(1)).unwrap(), agent);

        for json in [
            r#"{"Owes":{"agent":1,"name":"a","labels":[["gpu","yes"]],"launcher":"ssh:a"}}"#,
            r#"{"Answered":{"agent":1}}"#,
            r#"{"WouldRun":{"agent":1,"tests":[2]}}"#,
            r#"{"FindsInvalid":{"agent":1,"tests":[2]}}"#,
            r#"{"Unavailable":{"agent":1,"why":"it was lost"}}"#,
        ] {
            let record: AnswerRecord = serde_json::from_str(json).unwrap();
            assert_eq!(serde_json::to_string(&record).unwrap(), json);
        }
    }
}

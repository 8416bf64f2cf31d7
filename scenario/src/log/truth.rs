use std::{collections::BTreeMap, sync::Arc};

use millman_estimation::{Reading, State, Target, Time, Vector};

use super::{Log, LogSpec, Readings};
use crate::LogError;

/// Known true values of some states, read forwards in time.
pub struct Truth {
    log: Log,
    states: Vec<usize>,
    state: Arc<State>,
    rows: Readings,
    before: Option<Reading>,
    after: Option<Reading>,
}

impl Truth {
    pub(crate) fn open(spec: &LogSpec, state: &State) -> Result<Self, LogError> {
        let log = Log::open(spec)?;
        let states =
            (0..state.names.len()).filter(|&index| log.survey().columns[index].is_some()).collect();
        Ok(Self {
            rows: log.readings()?,
            log,
            states,
            state: state.clone().into(),
            before: None,
            after: None,
        })
    }

    /// The same truth from its beginning, without another survey of its file.
    pub fn rewound(&self) -> Result<Self, LogError> {
        Ok(Self {
            log: self.log.clone(),
            states: self.states.clone(),
            state: self.state.clone(),
            rows: self.log.readings()?,
            before: None,
            after: None,
        })
    }

    /// Reads the rest into memory, as one truth per target.
    pub fn by_target(self) -> Result<BTreeMap<Target, Self>, LogError> {
        let Self { log, states, state, rows, .. } = self;
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for row in rows {
            let row = row?;
            groups.entry(row.1.target.clone()).or_default().push(row);
        }
        let truth = |rows: Vec<_>| Self {
            log: log.clone(),
            states: states.clone(),
            state: state.clone(),
            rows: Box::new(rows.into_iter().map(Ok)),
            before: None,
            after: None,
        };
        Ok(groups.into_iter().map(|(target, rows)| (target, truth(rows))).collect())
    }

    /// The file that it comes from.
    pub fn log(&self) -> &Log {
        &self.log
    }

    /// Indices of the states that are known.
    pub fn states(&self) -> &[usize] {
        &self.states
    }

    /// The state by linear interpolation, with zeros for what is not known. `None` outside the
    /// log's span. Times must not go back from call to call.
    pub fn at(&mut self, time: Time) -> Result<Option<Vector>, LogError> {
        while self.after.as_ref().is_none_or(|after| after.time < time) {
            let Some((_, row)) = self.rows.next().transpose()? else { return Ok(None) };
            if row.degrees() == self.states.len() {
                self.before = self.after.replace(row);
            }
        }
        Ok(match (&self.before, &self.after) {
            (_, Some(after)) if after.time == time => Some(after.values.clone()),
            (Some(before), Some(after)) if before.time <= time => {
                let mut change = &after.values - &before.values;
                self.state.wrap(&mut change);
                let share = time.seconds_since(before.time) / after.time.seconds_since(before.time);
                Some(change.scaled(share) + &before.values)
            }
            _ => None,
        })
    }
}

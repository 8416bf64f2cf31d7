//! Which readings are taken, and what is said of them. Only this is common to all the targets.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use millman_estimation::{Model, Reading, Time};

use crate::{
    Note,
    center::{self, Loss, Registry, rules},
    node::{Notice, Notices},
};

/// What the filters have to say about the readings of the sensor with an index.
pub(crate) enum Remark {
    /// Its node would have logged this.
    Notice(usize, Notice),
    /// So many more of them had no effect.
    Lost(usize, Loss, u64),
    /// Its gate at the center gave way.
    GaveWay(usize, Time),
    /// It floods a scene with clutter.
    Flooded(usize, Time),
}

#[derive(Clone, Default)]
struct Account {
    /// The time of its last reading, and how many of its readings have that time.
    last: Option<(Time, u32)>,
    notices: Notices,
    losses: BTreeMap<Loss, u64>,
}

#[derive(Clone)]
pub(crate) struct Intake {
    model: Arc<Model>,
    /// One per sensor.
    accounts: Vec<Account>,
    /// The named targets.
    registry: Registry,
    notes: VecDeque<Note>,
}

impl Intake {
    pub fn new(model: Arc<Model>) -> Self {
        let accounts = vec![Account::default(); model.sensors().len()];
        Self { model, accounts, registry: Registry::default(), notes: VecDeque::new() }
    }

    /// Drops the readings that a node would skip or the center reject.
    pub fn admit(&mut self, readings: &mut Vec<(usize, Reading)>) {
        readings.retain(|(sensor, reading)| self.admits(*sensor, reading));
    }

    /// The same for one reading.
    #[inline]
    pub fn admits(&mut self, sensor: usize, reading: &Reading) -> bool {
        let Err((loss, notice)) = self.check(sensor, reading) else { return true };
        self.remark(Remark::Lost(sensor, loss, 1));
        self.remark(Remark::Notice(sensor, notice));
        false
    }

    #[inline]
    fn check(&mut self, sensor: usize, reading: &Reading) -> Result<(), (Loss, Notice)> {
        let (time, last) = (reading.time, self.accounts[sensor].last);
        let skipped = |why| Notice::Skipped(format!("at {time}, {why}"));
        if let Err(why) = self.model.check_reading(sensor, reading) {
            return Err((Loss::Skipped, skipped(why.to_string())));
        }
        rules::check_flood(&self.model, last, reading)
            .map_err(|(loss, why)| (loss, Notice::Refused(why)))?;
        if let Some(targets) = self.model.targets() {
            let has_room = self.registry.len() < targets.limit
                || self.registry.get(&reading.target).is_some()
                || self.registry.pop_before(time - targets.idle).is_some();
            if !has_room {
                let why = format!("its target `{}` is past `targets.limit`", reading.target);
                return Err((Loss::Surplus, skipped(why)));
            }
            self.registry.note(&reading.target, time, 0);
        }
        if let Some(notice) = last.is_none().then(|| Notice::of_first(&self.model, time)).flatten()
        {
            self.remark(Remark::Notice(sensor, notice));
        }
        let earlier = last.filter(|(last, _)| *last == time).map_or(0, |(_, count)| count);
        self.accounts[sensor].last = Some((time, earlier + 1));
        Ok(())
    }

    pub fn remark(&mut self, remark: Remark) {
        let (sensor, message) = match remark {
            Remark::Lost(sensor, loss, count) => {
                return *self.accounts[sensor].losses.entry(loss).or_default() += count;
            }
            Remark::Notice(sensor, notice) => {
                let notices = &mut self.accounts[sensor].notices;
                notices.push(notice);
                (sensor, notices.pop().map(|notice| notice.to_string()))
            }
            Remark::GaveWay(sensor, time) => (sensor, Some(Notice::Recovered(time).to_string())),
            Remark::Flooded(sensor, time) => (sensor, Some(center::Notice::flooded(time))),
        };
        let sensor = &self.model.sensors()[sensor].name;
        self.notes.extend(message.map(|message| Note { sensor: sensor.clone(), message }));
    }

    #[inline]
    pub fn poll_note(&mut self) -> Option<Note> {
        self.notes.pop_front()
    }

    /// For each sensor, how many of its readings had no effect, by reason.
    pub fn losses(&self) -> Vec<BTreeMap<String, u64>> {
        let named =
            |own: &Account| own.losses.iter().map(|(loss, &count)| (loss.name(), count)).collect();
        self.accounts.iter().map(named).collect()
    }
}
